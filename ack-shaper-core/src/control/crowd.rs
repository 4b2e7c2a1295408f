//! What else uses the link, which no single flow can see.

use super::{
    MS,
    interleave::{Interleave, Member},
    low_latency::Steered,
    onset,
    outflow::Outflow,
    path::Sample,
    roster::Roster,
    upload::Upload,
    verdict::Verdict,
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
    interleave: Interleave,
    roster: Roster,
    passes_until_ns: u64,
    pub(super) steered: Steered,
}

impl Crowd {
    /// Notes how many bytes the interface has [uploaded](crate::records::Counters::bytes_uploaded)
    /// so far. Call it several times a second, and more often while [exposed](Self::is_exposed).
    pub fn note_uploaded(&mut self, now_ns: u64, total_bytes: u64) {
        let bytes = self.outflow.bytes_since(total_bytes);
        if self.outflow.note(now_ns, total_bytes) {
            self.passes_until_ns = self.roster.few_until_ns(now_ns).unwrap_or(0);
        }
        self.interleave.note_uploaded(bytes, &self.outflow);
    }

    /// Whether an ACK that [takes turns](crate::Guidance::TAKE_TURNS) may leave before the
    /// upload's next packet.
    pub fn has_room_for_ack(&self) -> bool {
        self.interleave.has_room()
    }

    /// Notes that such an ACK leaves after `wait_ns`, with the [bytes](crate::flow::Ticket::bytes)
    /// on its ticket.
    pub fn note_ack(&mut self, bytes: u64, wait_ns: u64) {
        self.interleave.note_ack(bytes, wait_ns);
    }

    /// Notes a round, after [`enrol`](Self::enrol). Returns the time between the flow's ACKs if they
    /// are to take turns.
    pub(super) fn turn_ns(
        &mut self,
        report: &Report,
        sample: &Sample,
        member: Member,
    ) -> Option<f64> {
        let (now_ns, outflow) = (report.end_ns, &self.outflow);
        let is_wanted = self.interleave.update(report, sample, member, outflow);
        (is_wanted && onset::could_pause(sample) && !self.is_exposed(now_ns))
            .then(|| self.interleave.hold_ns(self.flows_at(now_ns), outflow))
    }

    /// Whether an upload that began now would harm a download before its next guidance.
    pub fn is_exposed(&self, now_ns: u64) -> bool {
        self.roster.few_until_ns(now_ns).is_some()
    }

    /// Until when every ACK must pass, because an upload has begun since the last guidance.
    pub fn passes_until_ns(&self) -> u64 {
        self.passes_until_ns
    }

    /// Counts a round of a flow whose ACKs may be too many for the uplink, and returns the number
    /// of such flows.
    pub(super) fn join(&mut self, report: &Report) -> f64 {
        self.flows = self.flows_at(report.end_ns);
        // Reports from different CPUs may come out of order.
        self.at_ns = self.at_ns.max(report.end_ns);

        let weight = (f64::from(report.round.segments) / FULL_ROUND_SEGMENTS).min(1.0);
        self.flows += weight * (report.duration_ns() as f64 / MEMORY_NS).min(1.0);
        self.flows
    }

    fn flows_at(&self, now_ns: u64) -> f64 {
        self.flows * (1.0 - now_ns.saturating_sub(self.at_ns) as f64 / MEMORY_NS).max(0.0)
    }

    /// Notes a round, and returns whether its flow is one of the [exposed](Self::is_exposed).
    pub(super) fn enrol(&mut self, report: &Report, sample: &Sample) -> bool {
        if !onset::could_pause(sample) {
            return false;
        }
        self.roster.note(report, sample);
        self.is_exposed(report.end_ns)
    }

    /// Notes a round, after any [`join`](Self::join), and returns whether the flow should hold no
    /// ACK because of an [`Upload`].
    pub(super) fn needs_all_acks(
        &mut self,
        report: &Report,
        sample: &Sample,
        verdict: Verdict,
    ) -> bool {
        if self.flows_at(report.end_ns) > FEW_FLOWS {
            self.upload = Upload::default();
            return false;
        }
        self.upload.update(report, sample, &self.outflow, verdict) || verdict.needs_every_ack()
    }
}
