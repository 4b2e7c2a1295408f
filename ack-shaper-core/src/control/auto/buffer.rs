//! How deep the downlink's buffer is known to be.

use super::jitter::Jitter;
use crate::Report;
use crate::control::path::Sample;

/// The share of the buffer that a burst may take. The rest is for ACKs that come late, whose delay
/// adds to the burst.
const BURST_SHARE: f64 = 1.0 / 3.0;
/// Only slow start, or a probe for more, lengthens the round trip by this factor in one round.
const FILLING: f64 = 1.125;

#[derive(Clone, Debug, Default)]
pub struct Buffer {
    /// The longest queue that stood throughout a round.
    deepest_ns: f64,
    /// The longest queue, with the burst on top that our hold caused.
    peak_ns: f64,
    /// What the bursts that jitter causes take of it.
    jitter_ns: f64,
    has_lost: bool,
    last_rtt_ns: f64,
    is_filling: bool,
}

impl Buffer {
    /// Notes a round in which a queue of `queue_ns` stood, and ACKs were held for `held_ns`.
    pub fn note(
        &mut self,
        report: &Report,
        sample: &Sample,
        queue_ns: f64,
        held_ns: f64,
        jitter: &Jitter,
    ) {
        self.is_filling = sample.rtt_ns > FILLING * self.last_rtt_ns;
        self.last_rtt_ns = sample.rtt_ns;
        self.deepest_ns = self.deepest_ns.max(queue_ns);
        // A hold that left the link idle made no burst of its whole length.
        let burst_ns = if sample.is_smooth() { held_ns } else { 0.0 };
        self.peak_ns = self.peak_ns.max(queue_ns + burst_ns);
        self.jitter_ns = self.jitter_ns.max(jitter.burst_ns());
        // Without timestamps no queue ever shows, however long it is.
        self.has_lost |= sample.acks.losses != 0 && report.has(Report::TIMESTAMPS);
    }

    pub fn deepest_ns(&self) -> f64 {
        self.deepest_ns
    }

    /// Whether the queue grows so fast that it may be about to overflow.
    pub fn is_filling(&self) -> bool {
        self.is_filling
    }

    /// Whether segments were lost though no queue has ever been as long as this burst, on top of
    /// jitter's. Holds would then make each overflow lose more of them.
    pub fn is_too_small_for(&self, burst_ns: f64) -> bool {
        self.has_lost && self.deepest_ns < burst_ns + self.jitter_ns
    }

    /// The longest burst that leaves room to spare. Nothing limits it before the first loss.
    pub fn room_ns(&self) -> f64 {
        if self.has_lost {
            BURST_SHARE * self.peak_ns
        } else {
            f64::INFINITY
        }
    }
}
