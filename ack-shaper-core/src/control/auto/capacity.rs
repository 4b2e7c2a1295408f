//! How many ACKs the uplink is known to carry, which tells a hiccup from a queue of ACKs.

use crate::Report;
use crate::control::path::Sample;

/// Rates that differ by less than this count as the same.
const SAME_RATE: f64 = 1.25;
/// A queue shows up to two rounds after the one whose ACKs caused it.
const RECENT_ROUNDS: usize = 3;
/// Outside a recovery the stack sends one ACK for this many segments.
pub const SEGMENTS_PER_ACK: f64 = 2.0;

/// All rates are in ACKs per nanosecond.
#[derive(Clone, Debug, Default)]
pub struct Capacity {
    /// The highest that has met no queue.
    known_rate: f64,
    last_rate: f64,
    recent: [Load; RECENT_ROUNDS],
}

/// What one round asked of the uplink.
#[derive(Clone, Copy, Debug, Default)]
struct Load {
    /// What the stack sends for as many segments in order.
    usual_rate: f64,
    /// The most that can have left.
    sent_rate: f64,
}

impl Capacity {
    pub fn note(&mut self, report: &Report, sample: &Sample, is_queued: bool) {
        let rate = rate_of(sample.acks.advancing, report);
        // The queue was measured with the ACKs of the round before.
        if !is_queued {
            self.known_rate = self.known_rate.max(rate.min(self.last_rate));
        }
        self.last_rate = rate;

        let segment_rate = rate_of(report.round.segments, report);
        self.recent.rotate_right(1);
        self.recent[0] = Load {
            usual_rate: segment_rate / SEGMENTS_PER_ACK,
            // Duplicates are not counted, and each segment of a recovery may draw one.
            sent_rate: if sample.is_recovery(report) {
                segment_rate
            } else {
                rate
            },
        };
    }

    /// Whether the uplink would carry all the ACKs that the stack sends for such a round.
    pub fn suffices(&self, report: &Report, sample: &Sample) -> bool {
        let is_recovery = sample.is_recovery(report);
        let segments_per_ack = if is_recovery { 1.0 } else { SEGMENTS_PER_ACK };
        self.carries(rate_of(report.round.segments, report) / segments_per_ack)
    }

    /// Whether our ACKs are unlikely to have caused a queue that shows now: the uplink has carried
    /// all that the stack usually sends, or clearly more than have left. The present round alone
    /// would mislead, because a flood slows the download to what the uplink carries.
    pub fn had_room(&self) -> bool {
        self.recent.iter().all(|load| {
            self.carries(load.usual_rate) || SAME_RATE * load.sent_rate < self.known_rate
        })
    }

    fn carries(&self, rate: f64) -> bool {
        rate < SAME_RATE * self.known_rate
    }
}

fn rate_of(count: u32, report: &Report) -> f64 {
    f64::from(count) / report.duration_ns().max(1) as f64
}
