//! Telling a queue on the downlink from a stall.
//!
//! A radio that scans, or a host that pauses, delivers nothing for a while and then all at once.
//! That lengthens a round trip as a queue does, but says nothing about the bottleneck's buffer.

use crate::Report;
use crate::control::{MS, outflow::Outflow, path::Sample};

/// A shorter silence is jitter, or the turn of another flow.
const LEAST_SILENCE_NS: f64 = 40.0 * MS;
/// One stall can make this many rounds late: the one that it ends, and the next.
const LATE_ROUNDS: usize = 2;

#[derive(Clone, Debug, Default)]
pub struct Stalls {
    recent_queues_ns: [f64; LATE_ROUNDS],
    /// The silence that ended the last round. What it has delayed arrives in this one.
    last_quiet_ns: f64,
}

impl Stalls {
    /// Notes a round, and returns the part of its downlink queue that no stall explains.
    pub fn standing_queue_ns(
        &mut self,
        report: &Report,
        sample: &Sample,
        outflow: &Outflow,
    ) -> f64 {
        let queue_ns = sample.downlink_queue_ns();
        let silence_ns = core::mem::replace(&mut self.last_quiet_ns, report.quiet_ns as f64)
            .max(report.longest_gap_ns.into());
        // A flow with a small share of the link is often silent, and the others' queue is real.
        let lasting_ns = self.recent_queues_ns.into_iter().fold(queue_ns, f64::min);
        self.recent_queues_ns.rotate_right(1);
        self.recent_queues_ns[0] = queue_ns;
        // An upload bunches the ACKs, so most rounds have a silence and a real queue seldom lasts.
        if silence_ns < LEAST_SILENCE_NS || outflow.is_upload() {
            queue_ns
        } else {
            lasting_ns.max(queue_ns - silence_ns)
        }
    }
}
