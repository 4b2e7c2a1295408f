//! The trains of a slow start, each of which answers the ACKs of the round before.

use super::path::Sample;
use crate::Report;

#[derive(Clone, Copy, Debug)]
pub struct Train {
    /// At least as long as the uplink took for the ACKs that it answers.
    pub length_ns: f64,
    /// Those ACKs, which are unknown and 0 for the first train.
    pub answered: u32,
}

#[derive(Clone, Debug, Default)]
pub struct Trains {
    last_acks: u32,
}

impl Trains {
    /// Notes a round of slow start, and returns its train.
    pub fn note(&mut self, report: &Report, sample: &Sample) -> Option<Train> {
        // Such a round is no train of this slow start.
        if report.number == 1 || report.has(Report::AFTER_IDLE) {
            return None;
        }
        Some(Train {
            length_ns: report.duration_ns() as f64 - f64::from(report.longest_gap_ns),
            answered: core::mem::replace(&mut self.last_acks, sample.acks.advancing),
        })
    }
}
