//! A connection that has not earned a place in the flow table yet.
//!
//! Candidates are small and live in a table that forgets the oldest, so a flood of connections
//! costs bulk flows nothing.

use bytemuck::{Pod, Zeroable};

use super::elapsed_ns;
use crate::{Flags, Options, Report, Segment, Seq};

/// A flow is tracked once it has received and acknowledged this much.
const TRACK_AFTER_BYTES: u32 = 8 * 1024;

/// What the handshake said, and how much has arrived since.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct Candidate {
    /// When our SYN left, or 0 if it was repeated (Karn's rule) or never seen.
    syn_ns: u64,
    pub(super) rtt_ns: u64,
    pub(super) bytes: u64,
    syn_seq: Seq,
    first_ack: Seq,
    last_ack: Seq,
    pub(super) acks: u32,
    pub(super) advancing_acks: u32,
    pub(super) segments: u32,
    pub(super) mss: u32,
    /// See [`crate::Report::first_way_up_us`].
    pub(super) way_up_us: u32,
    padding: u32,
    window_scale: u8,
    /// Our SYN was seen, and the answer to it is awaited.
    opening: u8,
    /// Both sides' SYNs are accounted for in `window_scale`.
    scale_known: u8,
    pub(super) accurate_ecn: u8,
}

impl Candidate {
    /// The local window's shift, if the handshake was seen.
    #[inline(always)]
    pub(super) fn window_scale(&self) -> Option<u8> {
        (self.scale_known != 0).then_some(self.window_scale)
    }

    /// Notes an incoming segment.
    #[inline(always)]
    pub fn on_ingress(&mut self, now_ns: u64, segment: &Segment) {
        self.bytes += u64::from(segment.payload_len);
        self.segments = self.segments.wrapping_add(segment.wire_count());
        self.mss = self.mss.max(segment.wire_size());
        if self.opening == 0 || !segment.flags.any(Flags::ACK) {
            return;
        }
        // Whoever has not seen our SYN cannot guess this; Fast Open may acknowledge data too.
        if !(1..=1 << 16).contains(&segment.ack.since(self.syn_seq)) {
            return;
        }
        self.opening = 0;
        if self.syn_ns != 0 {
            self.rtt_ns = elapsed_ns(now_ns, self.syn_ns).max(1);
            if segment.has_timestamps() {
                self.way_up_us = Report::way_up_us(self.syn_ns, segment.tsval);
            }
        }
        if segment.flags.any(Flags::SYN) {
            self.note_syn_ack(segment);
        }
    }

    /// Notes an outgoing SYN or pure ACK. Returns whether the flow should now be tracked.
    #[inline(always)]
    pub fn on_egress(&mut self, now_ns: u64, segment: &Segment) -> bool {
        if segment.flags.any(Flags::SYN) {
            self.open(now_ns, segment);
            return false;
        }
        if self.acks == 0 {
            self.first_ack = segment.ack;
        } else if segment.ack.is_after(self.last_ack) {
            self.advancing_acks = self.advancing_acks.wrapping_add(1);
        }
        self.last_ack = segment.ack;
        self.acks = self.acks.wrapping_add(1);
        self.bytes >= u64::from(TRACK_AFTER_BYTES)
            && segment.ack.since(self.first_ack) >= TRACK_AFTER_BYTES
    }

    /// Forgets the traffic but not the handshake, which the flow needs again if it is expired
    /// for being idle and then resumes.
    #[inline(always)]
    pub fn restart(&mut self) {
        (self.bytes, self.segments, self.acks, self.advancing_acks) = (0, 0, 0, 0);
    }

    #[inline(always)]
    fn open(&mut self, now_ns: u64, syn: &Segment) {
        let repeated = self.opening != 0 && self.syn_seq == syn.seq;
        *self = Self {
            syn_ns: if repeated { 0 } else { now_ns.max(1) },
            syn_seq: syn.seq,
            window_scale: syn.window_scale as u8,
            opening: 1,
            ..Self::zeroed()
        };
        if syn.flags.any(Flags::ACK) {
            self.note_syn_ack(syn);
        }
    }

    /// The SYN-ACK settles what both sides use, whichever side sent it.
    #[inline(always)]
    fn note_syn_ack(&mut self, syn_ack: &Segment) {
        if !syn_ack.options.any(Options::WINDOW_SCALE) {
            self.window_scale = 0;
        }
        self.scale_known = 1;
        // Classic ECN answers with ECE alone.
        self.accurate_ecn = u8::from(syn_ack.flags.any(Flags::AE | Flags::CWR));
    }
}
