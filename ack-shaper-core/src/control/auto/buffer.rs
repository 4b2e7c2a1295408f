//! How deep the downlink's buffer is known to be.

use crate::Report;
use crate::control::path::Sample;

#[derive(Clone, Debug, Default)]
pub struct Buffer {
    deepest_ns: f64,
    has_lost: bool,
}

impl Buffer {
    pub fn note(&mut self, report: &Report, sample: &Sample) {
        self.deepest_ns = self.deepest_ns.max(sample.downlink_queue_ns());
        // Without timestamps no queue ever shows, however long it is.
        self.has_lost |= sample.acks.losses != 0 && report.has(Report::TIMESTAMPS);
    }

    /// Whether segments were lost though no queue has ever been as long as this burst. Holds would
    /// then make each overflow lose more of them.
    pub fn is_too_small_for(&self, burst_ns: f64) -> bool {
        self.has_lost && self.deepest_ns < burst_ns
    }
}
