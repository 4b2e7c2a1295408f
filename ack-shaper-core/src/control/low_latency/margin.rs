//! The window that a link with jitter needs beyond its base RTT.
//!
//! On Wi-Fi, LTE and cable a packet waits for its turn, and the base is the RTT of one that was
//! lucky. A window that lasts only that long leaves the link idle in every other wait.

use super::TARGET_NS;
use crate::Report;
use crate::control::{MS, median::Median, path::Sample};

/// The RTTs of one round differ by this much on a steady link too,
const STEADY_SPREAD_NS: f64 = MS;
/// and the rounding of the sender's timestamps feigns this wait on the uplink.
const STEADY_WAIT_NS: f64 = 0.5 * MS;
/// The long waits, which the window must outlast, are this multiple of the usual spread
const SPREAD_REACH: f64 = 2.5;
/// or of the usual wait.
const WAIT_REACH: f64 = 3.0;
/// A larger spread is not worth the queue that would cover it. A longer wait is a queue of other
/// traffic, which becomes part of the base.
const MAX_JITTER_NS: f64 = 10.0 * MS;

#[derive(Clone, Debug, Default)]
pub struct Margin {
    /// How far the other RTTs of a round are above its shortest.
    spread: Median,
    /// ACKs that leave together have similar RTTs, so the spread misses much of the uplink's jitter.
    uplink_wait: Median,
}

impl Margin {
    /// Notes a round in which even the shortest RTT was `queue_ns` above the base.
    pub fn note(&mut self, report: &Report, sample: &Sample, queue_ns: f64) {
        if let Some(wait_ns) = sample.uplink_queue_ns {
            // A paced sender answers an ACK only with its next segment.
            self.uplink_wait.note(wait_ns - sample.isat_ns);
        }
        let round = &report.round;
        if round.rtt_samples < 2 {
            return;
        }
        let samples = f64::from(round.rtt_samples);
        let spread_ns = (round.rtt_sum_ns as f64 - samples * sample.rtt_ns) / (samples - 1.0);
        // A queue that grows or drains spreads the RTTs too, and must not justify a longer one.
        if queue_ns <= TARGET_NS || spread_ns <= STEADY_SPREAD_NS {
            self.spread.note(spread_ns.min(MAX_JITTER_NS));
        }
    }

    pub fn ns(&self) -> f64 {
        let for_spread_ns = SPREAD_REACH * (self.spread.ns() - STEADY_SPREAD_NS).max(0.0);
        if self.uplink_wait.ns() > MAX_JITTER_NS {
            for_spread_ns
        } else {
            for_spread_ns.max(WAIT_REACH * (self.uplink_wait.ns() - STEADY_WAIT_NS))
        }
    }
}
