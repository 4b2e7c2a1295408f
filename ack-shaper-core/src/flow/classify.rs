//! Which ACKs may be held at all, whatever the policy.

use bytemuck::{Pod, Zeroable};

use super::{Candidate, Flow};
use crate::{Flags, Guidance, Reason, SackBlock, Segment, Seq};

/// RFC 5681, section 3.2.
const DUPLICATE_THRESHOLD: u8 = 3;
/// This many segments are acknowledged as usual after a start, a pause or a request.
const THIN_SEGMENTS: u32 = 16;
/// Linux offers at most this much by default. Data further ahead, and beyond the window, is forged.
const USUAL_WINDOW_BYTES: u32 = 32 << 20;

/// What the stack said last, whether or not that has left.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Stack {
    pub ack: Seq,
    /// The end of what it has sent.
    next_seq: Seq,
    first_block: SackBlock,
    /// How far data had arrived beyond `ack` at the last duplicates. Without SACK, nothing else
    /// tells which ACKs fill gaps.
    bytes_in_doubt: u32,
    /// The count of arrived segments when the stack last sent data.
    segments_at_request: u32,
    pub window: u16,
    duplicates: u8,
    /// Retransmissions have begun to fill the gaps.
    filling: u8,
    ece: u8,
    /// The count of CWRs when ECE went up.
    cwrs_at_ece: u8,
    /// The stack reports each congestion mark (Accurate ECN, DCTCP), so each ACK counts.
    counts_marks: u8,
    pub reset: u8,
}

impl Stack {
    #[inline(always)]
    pub fn start(&mut self, candidate: &Candidate, ack: &Segment) {
        self.ack = ack.ack;
        self.next_seq = ack.seq;
        self.window = ack.window;
        self.first_block = ack.sack[0];
        self.ece = u8::from(ack.flags.any(Flags::ECE));
        self.counts_marks = candidate.accurate_ecn;
    }

    /// Whether `segment` is a probe or a retransmission, which the peer may discard unread.
    #[inline(always)]
    pub const fn is_behind(&self, segment: &Segment) -> bool {
        self.next_seq.is_after(segment.seq)
    }

    /// Whether the stack is waiting for a missing segment.
    #[inline(always)]
    pub const fn in_gap(&self) -> bool {
        self.duplicates != 0 || !self.first_block.is_empty()
    }

    /// How far beyond its acknowledgment `segment` reports data, once the first duplicates have
    /// left. Some senders count those only if their windows are equal.
    #[inline(always)]
    pub const fn arrived_past_gap(&self, segment: &Segment) -> u32 {
        if self.duplicates >= DUPLICATE_THRESHOLD
            && !self.first_block.is_empty()
            && segment.has_sack()
        {
            segment.sack[0].end.since(segment.ack)
        } else {
            0
        }
    }

    /// Makes the next duplicates and the next ACK that narrows a gap count as the first.
    #[inline(always)]
    fn leave_gap(&mut self) {
        (self.duplicates, self.filling) = (0, 0);
    }

    /// Whether `segment` is the first with SACK. Whatever looked like duplicates before it were
    /// replies to probes or to forged segments.
    #[inline(always)]
    const fn begins_sack(&self, segment: &Segment) -> bool {
        segment.has_sack() && self.first_block.is_empty()
    }
}

impl Flow {
    /// Notes a pure ACK, and says why it must pass, if it must.
    #[inline(always)]
    pub(super) fn classify(&mut self, ack: &Segment) -> Result<(), Reason> {
        let advance = ack.ack.since(self.stack.ack);
        let retreats = self.window.retreats(self.stack.window, ack.window, advance);
        let progress = self.note_progress(ack, advance);
        let ecn = self.note_ecn(ack);
        // Keep-alives and window probes draw their reply with an old sequence number.
        let is_probe = self.stack.is_behind(ack);
        self.note_position(ack);

        ecn?;
        if ack.flags != Flags::ACK && ack.flags != Flags::ACK | Flags::ECE {
            return Err(Reason::Flags);
        }
        if !ack.options.are_plain() {
            return Err(Reason::Options);
        }
        progress?;
        if is_probe {
            return Err(Reason::NotAdvancing);
        }
        if ack.window == 0 || retreats {
            return Err(Reason::Window);
        }
        self.is_bulk(self.stack.ack)
    }

    /// Whether [`Flow::classify`] would let `ack`, which has no other flag and no option but
    /// timestamps, be held, and would note only its acknowledgment and window.
    #[inline(always)]
    pub(super) fn only_advances(&self, ack: &Segment) -> bool {
        let stack = &self.stack;
        let advance = ack.ack.since(stack.ack);
        advance != 0
            && ack.seq == stack.next_seq
            && !stack.in_gap()
            && stack.bytes_in_doubt == 0
            && stack.ece | stack.counts_marks == 0
            && ack.window != 0
            && (ack.window >= stack.window
                || !self.window.retreats(stack.window, ack.window, advance))
            && self.is_bulk(ack.ack).is_ok()
    }

    /// Whether [`Flow::classify`] would let `ack` be held, as a duplicate after the third whose
    /// only news is its first SACK block.
    #[inline(always)]
    pub(super) fn only_reports_a_block(&self, ack: &Segment) -> bool {
        let stack = &self.stack;
        ack.flags == Flags::ACK
            && ack.payload_len == 0
            && ack.options.are_plain()
            && (ack.seq, ack.ack) == (stack.next_seq, stack.ack)
            && ack.has_sack()
            && !ack.has_dsack()
            && !stack.first_block.is_empty()
            && ack.sack[0] != stack.first_block
            && stack.duplicates >= DUPLICATE_THRESHOLD
            && stack.ece | stack.counts_marks == 0
            && ack.window >= stack.window.max(1)
            && self.is_bulk(ack.ack).is_ok()
    }

    /// Does what [`Flow::classify`] does for such an ACK.
    #[inline(always)]
    pub(super) fn note_block(&mut self, ack: &Segment) {
        self.stack.duplicates = self.stack.duplicates.saturating_add(1);
        (self.stack.first_block, self.stack.window) = (ack.sack[0], ack.window);
    }

    /// Notes a segment that has the ACK flag but is no pure ACK.
    #[inline(always)]
    pub(super) fn note_data_sent(&mut self, segment: &Segment) {
        if segment.ack.is_after(self.stack.ack) || self.stack.begins_sack(segment) {
            self.stack.leave_gap();
        }
        self.stack.ece = u8::from(segment.flags.any(Flags::ECE));
        self.stack.segments_at_request = self.arrivals.segments;
        self.note_position(segment);
    }

    /// Whether `ack` is a duplicate that a sender without SACK counts towards fast retransmit.
    #[inline(always)]
    pub(super) fn is_bare_duplicate(&self, ack: &Segment) -> bool {
        ack.ack == self.stack.ack && !ack.has_sack() && self.arrivals.last_end.is_after(ack.ack)
    }

    #[inline(always)]
    fn note_position(&mut self, segment: &Segment) {
        let stack = &mut self.stack;
        stack.next_seq = stack.next_seq + (segment.seq + segment.payload_len).since(stack.next_seq);
        stack.bytes_in_doubt = stack
            .bytes_in_doubt
            .saturating_sub(segment.ack.since(stack.ack));
        // A router can see ACKs out of order.
        if !self.stack.ack.is_after(segment.ack) {
            self.stack.ack = segment.ack;
            self.stack.window = segment.window;
            self.stack.first_block = if segment.has_dsack() {
                segment.sack[1]
            } else {
                segment.sack[0]
            };
        }
    }

    #[inline(always)]
    fn note_progress(&mut self, ack: &Segment, advance: u32) -> Result<(), Reason> {
        let begins_sack = self.stack.begins_sack(ack);
        if begins_sack {
            self.stack.leave_gap();
        }
        if ack.has_dsack() {
            if advance != 0 {
                self.stack.leave_gap();
            }
            return Err(Reason::Dsack);
        }
        if advance == 0 {
            return self.note_standstill(ack);
        }
        let stack = &mut self.stack;
        if begins_sack {
            return Err(Reason::Duplicate);
        }
        if !stack.in_gap() && stack.bytes_in_doubt == 0 {
            return Ok(());
        }
        // An ACK that goes no further than the segment it answers has only narrowed the gap. A
        // router may have seen later ones by now, but no full segment fits into so small an advance
        // beside a gap.
        let arrivals = &self.arrivals;
        let skips_nothing = ack.ack == arrivals.last_end
            || (advance <= arrivals.mss && !arrivals.uneven_end.is_after(stack.ack));
        // One that closes a gap passes, unless it would only queue behind the others that do.
        let may_wait = skips_nothing || self.guidance.has(Guidance::TIGHT_UPLINK);
        // A sender with SACK needs the first of a recovery and the last, which has no block left;
        // without SACK it retransmits one segment for each.
        let continues = may_wait && ack.has_sack() && stack.filling != 0;
        // Both count for the whole recovery. Starting anew at each gap would flood a thin uplink.
        stack.filling = u8::from(ack.has_sack());
        if !ack.has_sack() {
            stack.duplicates = 0;
        }
        if continues {
            Ok(())
        } else {
            Err(Reason::GapFilled)
        }
    }

    #[inline(always)]
    fn note_standstill(&mut self, ack: &Segment) -> Result<(), Reason> {
        let is_duplicate = self.is_bare_duplicate(ack);
        let ahead = self.arrivals.last_end.since(ack.ack);
        // A forged segment far outside the window draws a duplicate too.
        let window = self.window.bytes(ack.window).unwrap_or(0);
        if is_duplicate && ahead <= window.max(USUAL_WINDOW_BYTES) {
            self.stack.bytes_in_doubt = self.stack.bytes_in_doubt.max(ahead);
        }
        let bare = is_duplicate && ack.window == self.stack.window;
        let stack = &mut self.stack;
        let news = ack.ack == stack.ack && ack.has_sack() && ack.sack[0] != stack.first_block;
        if !bare && !news {
            return Err(Reason::NotAdvancing);
        }
        stack.duplicates = stack.duplicates.saturating_add(1);
        if stack.duplicates == DUPLICATE_THRESHOLD {
            self.wire.tally.losses = self.wire.tally.losses.wrapping_add(1);
        }
        if bare || stack.duplicates <= DUPLICATE_THRESHOLD {
            Err(Reason::Duplicate)
        } else {
            Ok(())
        }
    }

    #[inline(always)]
    fn note_ecn(&mut self, ack: &Segment) -> Result<(), Reason> {
        let stack = &mut self.stack;
        let ece = u8::from(ack.flags.any(Flags::ECE));
        let changed = ece != stack.ece;
        stack.ece = ece;
        if changed && ece != 0 {
            stack.cwrs_at_ece = self.arrivals.cwrs;
        }
        // Classic ECN keeps ECE up until a CWR arrives, and sets neither other bit on a pure ACK.
        let dropped_unasked = changed && ece == 0 && stack.cwrs_at_ece == self.arrivals.cwrs;
        if dropped_unasked || ack.flags.any(Flags::AE | Flags::CWR) {
            stack.counts_marks = 1;
        }
        if changed || stack.counts_marks != 0 {
            Err(Reason::Ecn)
        } else {
            Ok(())
        }
    }

    #[inline(always)]
    fn is_bulk(&self, ack: Seq) -> Result<(), Reason> {
        let arrivals = &self.arrivals;
        if arrivals.closed != 0 || arrivals.after_fin == ack {
            Err(Reason::Closing)
        } else if arrivals.segments.wrapping_sub(arrivals.segments_at_idle) <= THIN_SEGMENTS
            || arrivals
                .segments
                .wrapping_sub(self.stack.segments_at_request)
                <= THIN_SEGMENTS
        {
            Err(Reason::Thin)
        } else if arrivals.short != 0 {
            // Nagle's algorithm may be waiting for this very ACK.
            Err(Reason::ShortSegment)
        } else {
            Ok(())
        }
    }
}
