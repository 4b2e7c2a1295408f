//! What has left, and so what the sender knows.

use bytemuck::{Pod, Zeroable};

use super::{Candidate, Flow, elapsed_ns, handover::Departed};
use crate::{AckTally, Segment, Seq};

/// The number of RTT samples per round trip. A power of two, so that the counts may wrap.
const PROBES: u8 = 4;

/// An ACK whose echo is awaited.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Probe {
    pub sent_ns: u64,
    pub tsval: Seq,
    /// What the ACK before it had acknowledged.
    pub acked_before: Seq,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Wire {
    /// When the last ACK left, with or without data. In a pause, only one that advances counts.
    pub sent_ns: u64,
    probed_ns: u64,
    probes: [Probe; PROBES as usize],
    pub tally: AckTally,
    /// The paper's LastACKed.
    pub last_acked: Seq,
    tsval: Seq,
    /// The timestamp that left at `sent_ns`.
    pub sent_tsval: Seq,
    /// The count of arrived segments at `sent_ns`.
    pub segments: u32,
    /// See [`crate::Report::first_way_up_us`].
    pub first_way_up_us: u32,
    /// The fields above also count the ACKs that were handed over to the daemon.
    pub departed: Departed,
    pub has_handed_over: u8,
    pub probes_sent: u8,
    padding: [u8; 6],
}

impl Wire {
    #[inline(always)]
    pub fn start(&mut self, now_ns: u64, candidate: &Candidate, ack: &Segment) {
        self.sent_ns = now_ns;
        self.last_acked = ack.ack;
        self.departed = Departed::of(ack);
        (self.tsval, self.sent_tsval) = (ack.tsval, ack.tsval);
        self.segments = candidate.segments;
        self.first_way_up_us = candidate.way_up_us;
        self.tally.advancing = candidate.advancing_acks;
    }

    /// The first probe after the `done` that have been dealt with.
    #[inline(always)]
    pub fn oldest_probe(&self, done: u8) -> Option<&Probe> {
        (done != self.probes_sent).then(|| &self.probes[usize::from(done % PROBES)])
    }
}

impl Flow {
    /// Notes that a segment with this acknowledgment and timestamp is leaving.
    #[inline(always)]
    pub(super) fn note_sent(&mut self, now_ns: u64, ack: Seq, tsval: Seq) {
        self.wire.departed = Departed { ack, tsval };
        self.note_gone(now_ns, ack, tsval);
    }

    /// The same for one that may make no older ACK needless: it is yet to leave, or may go unread.
    #[inline(always)]
    pub(super) fn note_gone(&mut self, now_ns: u64, ack: Seq, tsval: Seq) {
        self.probe(now_ns, tsval, self.wire.last_acked);
        let covered = ack.since(self.wire.last_acked);
        // A keep-alive or a window update does not end a pause in the data.
        if covered != 0 || !self.is_idle(now_ns) {
            (self.wire.sent_ns, self.wire.sent_tsval) = (now_ns, tsval);
        }
        let wire = &mut self.wire;
        if covered != 0 {
            wire.last_acked = ack;
            wire.tally.advancing = wire.tally.advancing.wrapping_add(1);
            wire.tally.single = wire
                .tally
                .single
                .wrapping_add(u32::from(covered <= self.arrivals.mss));
        }
        wire.segments = self.arrivals.segments;
    }

    /// Whether a segment with this timestamp would be timed if it left now.
    #[inline(always)]
    pub(super) fn wants_probe(&self, now_ns: u64, tsval: Seq) -> bool {
        let (wire, arrivals) = (&self.wire, &self.arrivals);
        // Timestamps tick slowly. Only the first segment that carries one can be timed.
        tsval.is_after(wire.tsval)
            && elapsed_ns(now_ns, wire.probed_ns) >= arrivals.srtt_ns / u64::from(PROBES)
            && wire.probes_sent.wrapping_sub(arrivals.probes_done) < PROBES
    }

    /// Starts timing a segment that is leaving, if a sample is due.
    #[inline(always)]
    pub(super) fn probe(&mut self, now_ns: u64, tsval: Seq, acked_before: Seq) {
        if self.wants_probe(now_ns, tsval) {
            let wire = &mut self.wire;
            wire.probes[usize::from(wire.probes_sent % PROBES)] = Probe {
                sent_ns: now_ns,
                tsval,
                acked_before,
            };
            wire.probes_sent = wire.probes_sent.wrapping_add(1);
            wire.probed_ns = now_ns;
        }
        self.wire.tsval = self.wire.tsval + tsval.since(self.wire.tsval);
    }
}
