//! How many ACKs the uplink is known to carry, which tells a hiccup from a queue of ACKs.

use crate::Report;
use crate::control::path::Sample;

/// Rates that differ by less than this count as the same.
const SAME_RATE: f64 = 1.25;

/// Both rates are in ACKs per nanosecond.
#[derive(Clone, Debug, Default)]
pub struct Capacity {
    /// The highest that has met no queue.
    known_rate: f64,
    last_rate: f64,
}

impl Capacity {
    pub fn note(&mut self, report: &Report, sample: &Sample, is_queued: bool) {
        let rate = f64::from(sample.acks.advancing) / report.duration_ns().max(1) as f64;
        // The queue was measured with the ACKs of the round before.
        if !is_queued {
            self.known_rate = self.known_rate.max(rate.min(self.last_rate));
        }
        self.last_rate = rate;
    }

    /// Whether the uplink would carry all the ACKs that the stack sends for such a round.
    pub fn suffices(&self, report: &Report, sample: &Sample) -> bool {
        let is_recovery = sample.is_recovery(report);
        let acks = f64::from(report.round.segments) / if is_recovery { 1.0 } else { 2.0 };
        acks < SAME_RATE * self.known_rate * report.duration_ns() as f64
    }
}
