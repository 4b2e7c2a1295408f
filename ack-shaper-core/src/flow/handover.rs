//! ACKs that the daemon sends in turn with an upload's packets.
//!
//! Several of a flow's may wait for their turn at once. So each goes to the daemon for good when its
//! hold ends, and the flow goes on as if it had left. Those that must pass overtake them.

use bytemuck::{Pod, Zeroable};

use super::{Flow, Released};
use crate::{Segment, Seq, Settings};

/// What the daemon must know to choose an ACK's turn.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Ticket {
    /// When it must leave, turn or not.
    pub deadline_ns: u64,
    /// The data that has arrived since the ACK before it. The sender answers with about as much.
    pub bytes: u64,
}

/// The numbers of the last segment that really left.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Departed {
    pub ack: Seq,
    pub tsval: Seq,
}

impl Departed {
    #[inline(always)]
    pub const fn of(segment: &Segment) -> Self {
        Self {
            ack: segment.ack,
            tsval: segment.tsval,
        }
    }
}

impl Flow {
    /// The held ACK's ticket, if it is to wait for a turn once it is released.
    #[inline(always)]
    pub fn ticket(&self, settings: &Settings) -> Option<Ticket> {
        let segments = self.arrivals.segments.wrapping_sub(self.wire.segments);
        self.hold.takes_turn().then_some(Ticket {
            deadline_ns: self.hold.latest_ns(settings.max_hold_ns),
            bytes: u64::from(segments) * u64::from(self.arrivals.mss),
        })
    }

    /// Notes that the daemon has the released ACK and its ticket, unless a newer one has ended the
    /// hold meanwhile.
    #[inline(always)]
    pub fn note_handed_over(&mut self, now_ns: u64) {
        self.wire.has_handed_over = 1;
        if self.hold.is_with_daemon() {
            self.hold.clear();
            self.note_gone(now_ns, self.hold.ack, self.hold.tsval);
        }
    }

    /// Notes a segment of the stack's that leaves, before any data in it is noted.
    #[inline(always)]
    pub(super) fn note_departed(&mut self, segment: &Segment) {
        if !self.stack.is_behind(segment) {
            self.wire.departed = Departed::of(segment);
        }
    }

    /// Decides on an ACK from the daemon that is not the held one. After a handover no newer ACK
    /// has vouched for it, so it leaves unless the last one to leave said more.
    #[inline(always)]
    pub(super) fn on_turn(&mut self, ack: &Segment) -> Released {
        let last = self.wire.departed;
        let is_overtaken = last.ack.is_after(ack.ack);
        let has_news = (ack.has_timestamps() && ack.tsval.is_after(last.tsval))
            || ack
                .sack
                .iter()
                .any(|block| !block.is_empty() && block.end.is_after(last.ack));
        if self.wire.has_handed_over == 0 || (is_overtaken && !has_news) {
            return Released::Stale;
        }
        if (last.ack, last.tsval) == (ack.ack, ack.tsval) && !ack.has_sack() {
            return Released::Again;
        }
        if !is_overtaken {
            self.wire.departed = Departed::of(ack);
        }
        self.acks_out += 1;
        Released::First
    }
}
