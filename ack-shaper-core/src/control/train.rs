//! The trains of a slow start, each of which answers the ACKs of the round before.

use super::path::Sample;
use crate::Report;

/// Each train has this many times the segments of the one before.
pub const GROWTH: f64 = 2.0;
/// A round of this many round trips has waited for more than its own train.
const OVERLONG_TRIPS: f64 = 1.25;

#[derive(Clone, Copy, Debug)]
pub struct Train {
    /// At least as long as the uplink took for the ACKs that it answers.
    pub length_ns: f64,
    /// Those ACKs, or 0 if they are unknown, as for the first train.
    pub answered: u32,
    pub segments: f64,
}

#[derive(Clone, Debug, Default)]
pub struct Trains {
    last_acks: u32,
}

impl Trains {
    /// Notes a round of slow start, and returns its last train.
    pub fn note(&mut self, report: &Report, sample: &Sample) -> Option<Train> {
        // Such a round is no train of this slow start.
        if report.number == 1 || report.has(Report::AFTER_IDLE) {
            return None;
        }
        let (duration_ns, trip_ns) = (report.duration_ns() as f64, sample.min_rtt_ns);
        let silence_ns = f64::from(report.longest_gap_ns);
        // Segments on two CPUs can tear a report, and leave it a silence longer than the round.
        let length_ns = (duration_ns - silence_ns).max(0.0);
        let segments = f64::from(report.round.segments);
        // A round lasts at least the average RTT. After one late sample a short train is over
        // before that, and the round takes in another silence and the next train.
        if duration_ns >= OVERLONG_TRIPS * trip_ns && silence_ns.min(length_ns) >= trip_ns / 2.0 {
            self.last_acks = 0;
            return Some(Train {
                length_ns: (length_ns - silence_ns).max(0.0),
                answered: 0,
                segments: segments * GROWTH / (1.0 + GROWTH),
            });
        }
        Some(Train {
            length_ns,
            answered: core::mem::replace(&mut self.last_acks, sample.acks.advancing),
            segments,
        })
    }
}
