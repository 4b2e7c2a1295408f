//! The first rounds of slow start on a long path, in which a thin uplink may pace the sender.
//!
//! The sender answers a train of ACKs at twice its pace, which overflows a small buffer long before
//! the window fills the path. ACKs that the uplink has spaced out prevent that, and delay nothing
//! as long as they are through before the next train. So that many of them pass.

use super::capacity::SEGMENTS_PER_ACK;
use crate::Report;
use crate::control::{MS, path::Sample};

/// Spaced ACKs make HyStart end slow start at about half the window that the path takes, as it does
/// without us. That price is not worth paying on a shorter path, where the usual buffers are a
/// larger share of the round trip.
const LONG_PATH_NS: f64 = 60.0 * MS;
/// Each round of slow start has this many times the segments of the one before.
const GROWTH: f64 = 2.0;
/// If even a train's first ACK waits for this share of the RTT, other flows fill the uplink.
const STANDING_SHARE: f64 = 1.0 / 8.0;

#[derive(Clone, Debug)]
pub struct Opening {
    /// The ACKs that the present train answers.
    last_acks: u32,
    /// The least time that a segment has taken on the downlink.
    segment_ns: f64,
    /// The least time that a train has taken for each ACK. The uplink needs no longer for one.
    ack_ns: f64,
    is_over: bool,
}

impl Default for Opening {
    fn default() -> Self {
        Self {
            last_acks: 0,
            segment_ns: f64::INFINITY,
            ack_ns: f64::INFINITY,
            is_over: false,
        }
    }
}

impl Opening {
    /// Notes a round of slow start. Returns the most segments for each ACK in the next one, on
    /// average, unless the opening is over.
    pub fn update(&mut self, report: &Report, sample: &Sample) -> Option<f64> {
        // Such a round is no train of this slow start.
        if report.number == 1 || report.has(Report::AFTER_IDLE) {
            return None;
        }
        let train_ns = report.duration_ns() as f64 - f64::from(report.longest_gap_ns);
        self.is_over |= sample.min_rtt_ns < LONG_PATH_NS
            || GROWTH * train_ns >= sample.min_rtt_ns
            || sample.rtt_ns > (1.0 + STANDING_SHARE) * sample.min_rtt_ns;
        if self.is_over {
            return None;
        }
        if sample.isat_ns > 0.0 {
            self.segment_ns = self.segment_ns.min(sample.isat_ns);
        }
        let answered = core::mem::replace(&mut self.last_acks, sample.acks.advancing);
        if answered == 0 {
            return Some(1.0);
        }
        self.ack_ns = self.ack_ns.min(train_ns / f64::from(answered));

        // With fewer the sender would stay below the downlink's rate, and HyStart end even sooner.
        let at_link_rate = (self.ack_ns / (GROWTH * self.segment_ns)).clamp(1.0, SEGMENTS_PER_ACK);
        let next_segments = GROWTH * f64::from(report.round.segments);
        Some(at_link_rate.max(next_segments * self.ack_ns / sample.min_rtt_ns))
    }
}
