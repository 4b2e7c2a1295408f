//! What the steered flows of one interface know of each other.
//!
//! A flow alone cannot tell a rival's queue from that of other steered flows. If each took the
//! others' queue into its base, they would push each other until the buffer is full.

use super::drain::Schedule;
use crate::{MILLISECOND, Report, control::path::Sample};

/// The weight of the latest round in the others' number, rate and share.
const GAIN: f64 = 0.25;
/// A sender that has been over its cap for longer ignores it, as MPTCP does, and counts as a rival.
const GRACE_ROUNDS: u32 = 8;
/// An older queue says nothing of a new flow's first RTT.
const QUEUE_LIFE_NS: u64 = 500 * MILLISECOND;

/// The part that all flows share.
#[derive(Clone, Debug, Default)]
pub struct Steered {
    sums: Sums,
    /// When a sender last had more in flight than its cap, and was expected to come down.
    pub(super) overdrawn: LastSeen,
    /// The queue in the last rounds of any flows.
    queue_ns: f64,
    queue_measured: LastSeen,
    pub(super) drains: Schedule,
}

/// When something last happened in any flow. Their reports do not come in order.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct LastSeen(Option<u64>);

impl LastSeen {
    fn note(&mut self, now_ns: u64) {
        self.0 = self.0.max(Some(now_ns));
    }

    pub fn is_since(self, since_ns: u64) -> bool {
        self.0.is_some_and(|at_ns| at_ns >= since_ns)
    }
}

/// Running totals of all flows' rounds, so that a flow that ends or pauses need not sign off.
#[derive(Clone, Copy, Debug, Default)]
struct Sums {
    bytes: f64,
    time_ns: f64,
    /// Each round's queue times its length.
    queue_time: f64,
    /// The part of `time_ns` in which data flowed.
    busy_ns: f64,
    /// Each round's bytes times its RTT.
    flight_time: f64,
}

impl Steered {
    /// The queue that the flows have just seen, or 0 if there are none.
    pub(super) fn queue_ns(&self, now_ns: u64) -> f64 {
        let oldest_ns = now_ns.saturating_sub(QUEUE_LIFE_NS);
        if self.queue_measured.is_since(oldest_ns) {
            self.queue_ns
        } else {
            0.0
        }
    }
}

/// One flow's view of the rest.
#[derive(Clone, Debug, Default)]
pub(super) struct Others {
    /// A mean over the last rounds.
    pub flows: f64,
    /// Of all of them, in bytes per nanosecond.
    pub rate: f64,
    /// What they have in flight together.
    pub flight_bytes: f64,
    /// The share of the time that their data has the link.
    pub busy_share: f64,
    /// The mean of the queues that they see.
    pub queue_ns: f64,
    /// The totals after this flow's last round.
    seen: Option<Sums>,
    /// Rises while this flow's sender is over its cap, and falls while it is not.
    overdrawn_rounds: u32,
}

impl Others {
    pub fn exist(&self) -> bool {
        self.flows > 0.5
    }

    pub fn are_gone(&self) -> bool {
        self.flows < GAIN
    }

    /// Reads what the others have added during this flow's round, and adds that round.
    pub fn exchange(
        &mut self,
        steered: &mut Steered,
        report: &Report,
        sample: &Sample,
        queue_ns: f64,
        is_overdrawn: bool,
    ) {
        let sums = &mut steered.sums;
        let duration_ns = report.duration_ns().max(1) as f64;
        if let Some(seen) = self.seen {
            let time_ns = sums.time_ns - seen.time_ns;
            self.flows += GAIN * (time_ns / duration_ns - self.flows);
            self.rate += GAIN * ((sums.bytes - seen.bytes) / duration_ns - self.rate);
            let flight_bytes = (sums.flight_time - seen.flight_time) / duration_ns;
            self.flight_bytes += GAIN * (flight_bytes - self.flight_bytes);
            let busy_share = (sums.busy_ns - seen.busy_ns) / duration_ns;
            self.busy_share += GAIN * (busy_share - self.busy_share);
            if time_ns > 0.0 {
                self.queue_ns = (sums.queue_time - seen.queue_time) / time_ns;
            } else if self.are_gone() {
                self.queue_ns = 0.0;
            }
        }

        self.overdrawn_rounds = if is_overdrawn {
            (self.overdrawn_rounds + 1).min(2 * GRACE_ROUNDS)
        } else {
            self.overdrawn_rounds.saturating_sub(1)
        };
        let is_steered = report.has(Report::TIMESTAMPS)
            && report.window_bytes != 0
            && self.overdrawn_rounds <= GRACE_ROUNDS;
        if is_steered && !report.has(Report::AFTER_IDLE) {
            sums.bytes += sample.rate * duration_ns;
            sums.flight_time += sample.rate * duration_ns * sample.rtt_ns;
            sums.time_ns += duration_ns;
            sums.busy_ns += (1.0 - sample.starved) * duration_ns;
            sums.queue_time += queue_ns * duration_ns;
            if report.round.rtt_samples != 0 {
                steered.queue_ns = steered.queue_ns(report.end_ns).midpoint(queue_ns);
                steered.queue_measured.note(report.end_ns);
            }
            if is_overdrawn {
                steered.overdrawn.note(report.end_ns);
            }
        }
        self.seen = Some(steered.sums);
    }
}
