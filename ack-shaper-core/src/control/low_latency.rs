//! Window steering: advertise about rate × RTTmin (Westwood, section II).
//!
//! The cap is the delivery rate times the base RTT plus a small target queue. That alone is stable
//! only while the base is right, so two things correct it. A queue that does not shrink when we
//! yield is not ours, and becomes part of the base. And now and then all flows yield for a round,
//! to see whether the base has such a queue in it, or a rival has left us too little.

use super::{MS, path::Sample};
use crate::{MILLISECOND, Report};

/// The queue that keeps the link busy.
const TARGET_NS: f64 = 3.0 * MS;
/// Each flow may queue this many segments more, which draws flows towards equal shares.
const OWN_SEGMENTS: f64 = 1.5;
/// Fewer segments could not trigger a fast retransmit.
const MIN_SEGMENTS: f64 = 4.0;
/// Flows drain at multiples of this on the shared clock, and so all at once.
const DRAIN_PERIOD_NS: u64 = 2500 * MILLISECOND;
const DRAIN_SHARE: f64 = 0.75;
/// Of a link that a rival keeps full we claim this share, by at most this factor at each drain.
const LEAST_SHARE: f64 = 0.25;
const MAX_CLAIM: f64 = 4.0;
/// A change of the cap shows in the RTT samples within this many rounds.
const LAG_ROUNDS: u32 = 3;

#[derive(Clone, Debug, Default)]
pub struct LowLatency {
    /// 0 until the flow first builds a queue.
    cap_bytes: f64,
    base_rtt_ns: f64,
    /// Rounds in a row without a queue.
    empty_rounds: u32,
    excess: Option<Excess>,
    drain_period: u64,
    drain: Option<Drain>,
}

/// A run of rounds with more queue than the target.
#[derive(Clone, Debug)]
struct Excess {
    rounds: u32,
    best_rate: f64,
    peak_rtt_ns: f64,
}

#[derive(Clone, Debug)]
struct Drain {
    rounds: u32,
    base_before_ns: f64,
    rtt_before_ns: f64,
    least_rtt_ns: f64,
}

impl Drain {
    /// Our share of a queue that has outlasted the drain, in which we kept this many `segments`.
    fn share_of_standing_queue(&self, segments: f64) -> Option<f64> {
        // A flow at the least window could not yield, and the queue may be that of many like it.
        let least_queue_ns = if segments < MIN_SEGMENTS {
            self.base_before_ns
        } else {
            2.0 * TARGET_NS
        };
        // If all that is in flight were ours, the round trip would shrink as the windows do.
        (self.least_rtt_ns > self.base_before_ns + least_queue_ns)
            .then(|| (1.0 - self.least_rtt_ns / self.rtt_before_ns) / (1.0 - DRAIN_SHARE))
    }
}

impl LowLatency {
    /// The window to advertise for the next round, or 0 to leave it alone.
    pub fn window_cap_bytes(&mut self, report: &Report, sample: &Sample, hold_ns: f64) -> u32 {
        if self.base_rtt_ns == 0.0 {
            self.base_rtt_ns = sample.min_rtt_ns;
        }
        if report.round.rtt_samples == 0 || report.has(Report::AFTER_IDLE) {
            return self.cap_bytes as u32;
        }
        self.base_rtt_ns = self.base_rtt_ns.min(sample.rtt_ns);
        if self.cap_bytes == 0.0 && sample.rtt_ns < self.base_rtt_ns + 2.0 * TARGET_NS {
            return 0;
        }
        if self.drain.is_none() {
            self.follow(sample, hold_ns);
        }
        let share = if self.drains(report.end_ns, sample) {
            DRAIN_SHARE
        } else {
            1.0
        };
        (share * self.cap_bytes).max(MIN_SEGMENTS * sample.mss) as u32
    }

    fn follow(&mut self, sample: &Sample, hold_ns: f64) {
        let rate = self.rate_if_rebased(sample).unwrap_or(sample.rate);
        let queue_ns = sample.rtt_ns - self.base_rtt_ns;
        let wanted = rate * (self.base_rtt_ns + TARGET_NS + hold_ns) + OWN_SEGMENTS * sample.mss;

        let is_empty = queue_ns < TARGET_NS / 3.0 + sample.isat_ns.min(TARGET_NS / 3.0);
        self.empty_rounds = if is_empty {
            self.empty_rounds.saturating_add(1)
        } else {
            0
        };
        self.cap_bytes = if queue_ns <= TARGET_NS {
            // A sender that pauses keeps its cap. While no queue forms, the headroom doubles each
            // round, so that a faster link is found soon even on a long path.
            let headroom = f64::from(1_u32 << self.empty_rounds.min(5)) / 100.0;
            self.cap_bytes.max(wanted * (0.99 + headroom))
        } else if self.cap_bytes == 0.0 || rate != sample.rate {
            wanted
        } else {
            // One round's rate is noisy when flows take turns.
            self.cap_bytes.midpoint(wanted)
        };
    }

    /// Takes the present RTT as the base if we have yielded and it has not fallen: the path has
    /// grown longer, or another flow fills the queue. Returns the rate to go back to.
    fn rate_if_rebased(&mut self, sample: &Sample) -> Option<f64> {
        if sample.rtt_ns < self.base_rtt_ns + 2.0 * TARGET_NS {
            self.excess = None;
            return None;
        }
        let excess = self.excess.get_or_insert(Excess {
            rounds: 0,
            best_rate: 0.0,
            peak_rtt_ns: 0.0,
        });
        // After a sudden rise, as when the link slows down, yielding needs its time again.
        let has_jumped =
            sample.rtt_ns - self.base_rtt_ns > 2.0 * (excess.peak_rtt_ns - self.base_rtt_ns);
        excess.rounds = if has_jumped {
            1
        } else {
            excess.rounds.saturating_add(1)
        };
        excess.best_rate = excess.best_rate.max(sample.rate);
        excess.peak_rtt_ns = excess.peak_rtt_ns.max(sample.rtt_ns);
        let has_fallen =
            sample.rtt_ns - self.base_rtt_ns < 0.75 * (excess.peak_rtt_ns - self.base_rtt_ns);
        if has_fallen {
            self.excess = None;
        } else if excess.rounds > LAG_ROUNDS && sample.rate < 0.7 * excess.best_rate {
            self.base_rtt_ns = sample.rtt_ns;
            return self.excess.take().map(|excess| excess.best_rate);
        }
        None
    }

    /// Whether to yield in the next round.
    fn drains(&mut self, now_ns: u64, sample: &Sample) -> bool {
        let period = now_ns / DRAIN_PERIOD_NS;
        let mut starts = self.drain_period != 0 && period != self.drain_period;
        self.drain_period = period;
        if let Some(drain) = &mut self.drain {
            drain.rounds += 1;
            drain.least_rtt_ns = drain.least_rtt_ns.min(sample.rtt_ns);
            if drain.rounds < LAG_ROUNDS {
                return false;
            }
            // Where there was a hidden queue there may be more.
            starts = self.base_rtt_ns < drain.base_before_ns - TARGET_NS;
            if starts {
                self.cap_bytes *= self.base_rtt_ns / drain.base_before_ns;
            } else if let Some(share) = drain
                .share_of_standing_queue(DRAIN_SHARE * self.cap_bytes / sample.mss)
                .filter(|&share| share < LEAST_SHARE)
            {
                // A sender that does not fill its window gains nothing from a larger one.
                let used_bytes = self.cap_bytes.min(sample.flight_bytes / DRAIN_SHARE);
                self.cap_bytes = used_bytes * (LEAST_SHARE / share).min(MAX_CLAIM);
                self.base_rtt_ns = drain.least_rtt_ns;
                self.excess = None;
            }
        }
        self.drain = starts.then_some(Drain {
            rounds: 0,
            base_before_ns: self.base_rtt_ns,
            rtt_before_ns: sample.rtt_ns,
            least_rtt_ns: sample.rtt_ns,
        });
        starts
    }
}
