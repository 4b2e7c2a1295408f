//! The queue that the senders' answers to our ACKs will build on the downlink.
//!
//! Its clock is our upload. ACKs reach the senders as far apart as the upload's packets between
//! them take to leave the uplink's queue, however far apart they joined it.

use super::{MS, mean_rate, outflow::Outflow, path::Sample};
use crate::Report;

/// The downloads' rate is a mean over about this time.
const SMOOTHING_NS: f64 = 500.0 * MS;
/// The downlink is taken to be faster than that mean by this much, so that a poor ISAT never caps it.
const HEADROOM: f64 = 1.1;
/// The ISAT of a smaller round is chance.
const LEAST_SEGMENTS: u32 = 8;
/// The best ISAT worsens by this much with each round, in case the link has slowed.
const AGEING: f64 = 1.02;

#[derive(Clone, Debug, Default)]
pub struct Backlog {
    /// The time that a byte takes on the downlink.
    byte_ns: Option<f64>,
    /// The rate of all downloads, and the end of the last round in it.
    bytes_per_ns: f64,
    at_ns: u64,
    queue_ns: f64,
}

impl Backlog {
    /// Notes a round of any download.
    pub fn note_round(&mut self, report: &Report, sample: &Sample) {
        let byte_ns = sample.isat_ns / sample.mss;
        if report.round.segments >= LEAST_SEGMENTS && byte_ns > 0.0 {
            self.byte_ns = Some(
                self.byte_ns
                    .map_or(byte_ns, |best| byte_ns.min(AGEING * best)),
            );
        }
        let elapsed_ns = report.end_ns.saturating_sub(self.at_ns) as f64;
        // Reports from different CPUs may come out of order.
        self.at_ns = self.at_ns.max(report.end_ns);
        let bytes = report.round.bytes as f64;
        self.bytes_per_ns = mean_rate(self.bytes_per_ns, SMOOTHING_NS, bytes, elapsed_ns);
    }

    /// Notes that the upload has sent `bytes` more, which `outflow` has counted already.
    pub fn note_uploaded(&mut self, bytes: u64, outflow: &Outflow) {
        if bytes != 0 {
            self.queue_ns = (self.queue_ns - bytes as f64 / outflow.bytes_per_ns()).max(0.0);
        }
    }

    /// Notes an ACK for `bytes`. The queue is no longer than `limit_ns`, as a real one overflows.
    pub fn note_ack(&mut self, bytes: u64, limit_ns: f64) {
        let byte_ns = self
            .byte_ns
            .unwrap_or(0.0)
            .min(1.0 / (HEADROOM * self.bytes_per_ns));
        self.queue_ns = (self.queue_ns + bytes as f64 * byte_ns).min(limit_ns);
    }

    pub fn queue_ns(&self) -> f64 {
        self.queue_ns
    }
}
