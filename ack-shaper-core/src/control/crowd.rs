//! What else uses the link, which no single flow can see.

use super::{
    MS, head_start::Verdict, low_latency::Steered, outflow::Outflow, path::Sample, upload::Upload,
};
use crate::Report;

/// The count is a mean over about this time. Downloads that start together flood the uplink until
/// it has risen.
const MEMORY_NS: f64 = 250.0 * MS;
/// A round with fewer segments draws few ACKs, and counts only in part.
const FULL_ROUND_SEGMENTS: f64 = 8.0;
/// More flows stay thinned beside an upload. Their ACKs would take most of the uplink from it, and
/// a burst's loss slows only one of them.
const FEW_FLOWS: f64 = 2.5;

/// What the flows of one interface know of each other.
///
/// It adds up the time that their rounds last, so a flow that ends or pauses need not sign off.
#[derive(Clone, Debug, Default)]
pub struct Crowd {
    flows: f64,
    at_ns: u64,
    pub(super) outflow: Outflow,
    upload: Upload,
    pub(super) steered: Steered,
}

impl Crowd {
    /// Notes how many bytes the interface has [uploaded](crate::records::Counters::bytes_uploaded)
    /// so far. Call it several times a second.
    pub fn note_uploaded(&mut self, now_ns: u64, total_bytes: u64) {
        self.outflow.note(now_ns, total_bytes);
    }

    /// Counts a round of a flow whose ACKs may be too many for the uplink, and returns the number
    /// of such flows.
    pub(super) fn join(&mut self, report: &Report) -> f64 {
        // Reports from different CPUs may come out of order.
        let elapsed_ns = report.end_ns.saturating_sub(self.at_ns);
        self.at_ns += elapsed_ns;
        self.flows *= (1.0 - elapsed_ns as f64 / MEMORY_NS).max(0.0);

        let weight = (f64::from(report.round.segments) / FULL_ROUND_SEGMENTS).min(1.0);
        self.flows += weight * (report.duration_ns() as f64 / MEMORY_NS).min(1.0);
        self.flows
    }

    /// Notes a round, after any [`join`](Self::join), and returns whether the flow should send as
    /// many ACKs as the stack does because of an [`Upload`].
    pub(super) fn needs_all_acks(
        &mut self,
        report: &Report,
        sample: &Sample,
        start: Verdict,
    ) -> bool {
        if self.flows > FEW_FLOWS {
            self.upload = Upload::default();
            return false;
        }
        self.upload.update(report, sample, &self.outflow, start) || start.needs_every_ack()
    }
}
