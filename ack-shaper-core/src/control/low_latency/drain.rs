//! The round in which all steered flows yield, to see whose queue it is.

use super::{LAG_ROUNDS, MIN_SEGMENTS, TARGET_NS};
use crate::MILLISECOND;
use crate::control::{MS, path::Sample};

/// The share of its cap that a flow usually keeps in a drain.
const KEPT_SHARE: f64 = 0.75;
/// On a short path it yields more, or the RTT would not fall below the base whatever that hides.
const MIN_BELOW_BASE_NS: f64 = 2.0 * TARGET_NS;
/// That includes its queue up to this length. A longer one is not for it to empty.
const OWN_QUEUE_NS: f64 = 2.0 * TARGET_NS;
const MIN_KEPT_SHARE: f64 = 0.4;
/// On a long path it yields less until it finds something, because the link idles for that time.
const MAX_BELOW_BASE_NS: f64 = 20.0 * MS;
/// The window that comes back is sent in one burst, which a buffer of less than this may not hold.
const SMALL_BUFFER_NS: f64 = OWN_QUEUE_NS + MAX_BELOW_BASE_NS;
const PERIOD_NS: u64 = 2500 * MILLISECOND;
/// A drain idles the link for a part of a round, so one is brought forward only this many
/// rounds after the last.
const GAP_ROUNDS: f64 = 12.0;

/// When the flows of one interface drain, and what they see.
#[derive(Clone, Debug, Default)]
pub struct Schedule {
    /// Of the last drain, from 1.
    number: u64,
    start_ns: u64,
    deepest_fall_ns: f64,
}

impl Schedule {
    /// A number that grows whenever all flows should drain.
    pub fn number(&mut self, now_ns: u64) -> u64 {
        if self.number == 0 || now_ns.saturating_sub(self.start_ns) >= PERIOD_NS {
            self.start(now_ns);
        }
        self.number
    }

    /// Makes all flows drain now, and returns true, unless they have just done so.
    pub fn bring_forward(&mut self, now_ns: u64, rtt_ns: f64) -> bool {
        let is_due = now_ns.saturating_sub(self.start_ns) as f64 >= GAP_ROUNDS * rtt_ns;
        if is_due {
            self.start(now_ns);
        }
        is_due
    }

    fn start(&mut self, now_ns: u64) {
        *self = Self {
            number: self.number + 1,
            start_ns: now_ns,
            deepest_fall_ns: 0.0,
        };
    }
}

/// What a flow has seen of the downlink's buffer.
#[derive(Clone, Copy, Debug, Default)]
pub struct Room {
    longest_rtt_ns: f64,
    has_lost: bool,
}

impl Room {
    pub fn note(&mut self, sample: &Sample) {
        self.longest_rtt_ns = self.longest_rtt_ns.max(sample.rtt_ns);
        self.has_lost |= sample.acks.losses != 0;
    }

    fn is_small(self, base_rtt_ns: f64) -> bool {
        self.has_lost && self.longest_rtt_ns - base_rtt_ns < SMALL_BUFFER_NS
    }
}

/// One flow's part in a drain.
#[derive(Clone, Debug)]
pub struct Drain {
    pub start_ns: u64,
    pub base_before_ns: f64,
    pub least_rtt_ns: f64,
    /// Of its cap, in the first round.
    pub kept_share: f64,
    /// Whether the rest comes back in two halves.
    is_gentle: bool,
    rtt_before_ns: f64,
    /// The most that any flow's RTT has fallen. The dip is short, and a flow with few RTT samples
    /// can miss it.
    fall_ns: f64,
    rounds: u32,
}

impl Drain {
    /// `is_sequel` if the last drain has just found a hidden queue.
    pub fn new(now_ns: u64, base_rtt_ns: f64, rtt_ns: f64, is_sequel: bool, room: Room) -> Self {
        let is_gentle = room.is_small(base_rtt_ns);
        let queue_ns = rtt_ns - base_rtt_ns;
        let mut yield_ns =
            ((1.0 - KEPT_SHARE) * rtt_ns).max(queue_ns.min(OWN_QUEUE_NS) + MIN_BELOW_BASE_NS);
        if !is_sequel {
            let below_base_ns = if is_gentle {
                MIN_BELOW_BASE_NS
            } else {
                MAX_BELOW_BASE_NS
            };
            yield_ns = yield_ns.min(queue_ns + below_base_ns);
        }
        Self {
            kept_share: (1.0 - yield_ns / rtt_ns).max(MIN_KEPT_SHARE),
            is_gentle,
            start_ns: now_ns,
            base_before_ns: base_rtt_ns,
            least_rtt_ns: rtt_ns,
            rtt_before_ns: rtt_ns,
            fall_ns: 0.0,
            rounds: 0,
        }
    }

    pub fn add_round(&mut self, rtt_ns: f64, schedule: &mut Schedule) {
        self.rounds += 1;
        self.least_rtt_ns = self.least_rtt_ns.min(rtt_ns);
        self.fall_ns = (self.rtt_before_ns - self.least_rtt_ns).max(schedule.deepest_fall_ns);
        schedule.deepest_fall_ns = self.fall_ns;
    }

    /// The share of its cap that the flow keeps in the next round.
    pub fn next_share(&self) -> f64 {
        match self.rounds {
            0 => self.kept_share,
            1 if self.is_gentle => self.kept_share.midpoint(1.0),
            _ => 1.0,
        }
    }

    pub fn is_over(&self) -> bool {
        self.rounds >= LAG_ROUNDS
    }

    /// Our share of a queue that has outlasted the drain, if our cap is this many `segments`.
    pub fn share_of_standing_queue(&self, segments: f64) -> Option<f64> {
        let (least_queue_ns, kept_share) = if KEPT_SHARE * segments >= MIN_SEGMENTS {
            (
                2.0 * TARGET_NS,
                self.kept_share.max(MIN_SEGMENTS / segments),
            )
        } else {
            // A flow at the least window could not yield, and the queue may be that of many like it.
            (self.base_before_ns, KEPT_SHARE)
        };
        // If all that is in flight were ours, the round trip would shrink as the windows do.
        (self.least_rtt_ns > self.base_before_ns + least_queue_ns)
            .then(|| self.fall_ns / self.rtt_before_ns / (1.0 - kept_share))
    }
}
