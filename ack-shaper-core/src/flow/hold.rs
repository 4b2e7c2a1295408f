//! The one ACK that a flow may hold, and when it may be forgotten.

use bytemuck::{Pod, Zeroable};

use crate::{SackBlock, Segment, Seq};

const EMPTY: u16 = 0;
/// Empty, and the last ACK to leave was the held one. The daemon sends it again if a qdisc drops it.
const RELEASED: u16 = 1;
/// Waiting for a newer ACK or for the deadline.
const WAITING: u16 = 2;
/// Handed to the daemon, and not yet back at the egress hook.
const RELEASING: u16 = 3;

/// What to do when a flow's timer fires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Nothing,
    /// The deadline has moved to this later time.
    Rearm(u64),
    /// Send the held frame.
    Release,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Hold {
    /// When the oldest ACK that the held one stands for was taken.
    pub since_ns: u64,
    deadline_ns: u64,
    /// When the timer is set to fire.
    timer_ns: u64,
    sack: [SackBlock; 4],
    pub ack: Seq,
    pub tsval: Seq,
    seq: Seq,
    state: u16,
    has_sack: u8,
    /// Once released, it waits in the daemon for a turn.
    takes_turn: u8,
}

impl Hold {
    #[inline(always)]
    pub const fn is_occupied(&self) -> bool {
        self.state >= WAITING
    }

    #[inline(always)]
    pub const fn deadline_ns(&self) -> Option<u64> {
        if self.state == WAITING {
            Some(self.deadline_ns)
        } else {
            None
        }
    }

    /// Whether the held ACK should have left already.
    #[inline(always)]
    pub const fn is_overdue(&self, now_ns: u64) -> bool {
        self.state == RELEASING || (self.state == WAITING && now_ns >= self.deadline_ns)
    }

    /// The time beyond which neither a newer ACK nor a turn may prolong the hold.
    #[inline(always)]
    pub const fn latest_ns(&self, max_hold_ns: u64) -> u64 {
        self.since_ns + max_hold_ns
    }

    /// Whether a newer ACK must leave in the held one's place. One that takes turns would overtake
    /// those that wait, so it is held too while the timer is about to fire.
    #[inline(always)]
    pub const fn is_late(&self, now_ns: u64, max_hold_ns: u64) -> bool {
        if self.state == WAITING && self.takes_turn() {
            now_ns >= self.latest_ns(max_hold_ns)
        } else {
            self.is_overdue(now_ns)
        }
    }

    #[inline(always)]
    pub const fn takes_turn(&self) -> bool {
        self.takes_turn != 0
    }

    #[inline(always)]
    pub const fn is_with_daemon(&self) -> bool {
        self.state == RELEASING
    }

    /// Whether `newer` says everything that the held ACK says.
    #[inline(always)]
    pub fn is_covered_by(&self, newer: &Segment) -> bool {
        // The peer may discard a probe or a retransmission unread (RFC 9293, section 3.10.7.4).
        if self.seq.is_after(newer.seq)
            || self.ack.is_after(newer.ack)
            || (newer.has_timestamps() && self.tsval.is_after(newer.tsval))
        {
            return false;
        }
        self.has_sack == 0
            || self.sack.iter().all(|&block| {
                block.is_empty()
                    || !block.end.is_after(newer.ack)
                    || newer.sack.iter().any(|outer| outer.contains(block))
            })
    }

    /// Whether an ACK without SACK is held and has time left, and `newer` follows on from it.
    #[inline(always)]
    pub fn waits_for(&self, now_ns: u64, newer: &Segment) -> bool {
        self.state == WAITING
            && now_ns < self.timer_ns
            && self.has_sack == 0
            && self.seq == newer.seq
            && self.is_covered_by(newer)
    }

    /// Whether [`Hold::keep`] with these limits would leave the deadline where it is.
    #[inline(always)]
    pub fn has_deadline(&self, deadline_ns: u64, max_hold_ns: u64) -> bool {
        self.deadline_ns == deadline_ns.min(self.latest_ns(max_hold_ns))
    }

    /// Holds `ack` in place of any that it covers, until `deadline_ns` or for `max_hold_ns` from
    /// the first of them. Returns when the timer must fire, if that has changed.
    #[inline(always)]
    pub fn keep(
        &mut self,
        now_ns: u64,
        ack: &Segment,
        deadline_ns: u64,
        max_hold_ns: u64,
        takes_turn: bool,
    ) -> Option<u64> {
        let first = !self.is_occupied();
        if first {
            self.since_ns = now_ns;
        }
        self.state = WAITING;
        self.deadline_ns = deadline_ns.min(self.latest_ns(max_hold_ns));
        self.seq = ack.seq;
        self.ack = ack.ack;
        self.tsval = ack.tsval;
        self.has_sack = u8::from(ack.has_sack());
        self.takes_turn = u8::from(takes_turn);
        self.sack = ack.sack;
        // A timer that fires too early sets itself again, which is cheaper than moving it often.
        // The daemon, standing in for a timer, does so without noting the new time here.
        (first || self.deadline_ns < self.timer_ns || now_ns >= self.timer_ns)
            .then(|| self.set_timer())
    }

    /// Moves the deadline to now. Returns when the timer must fire, if that has changed.
    #[inline(always)]
    pub fn hurry(&mut self, now_ns: u64) -> Option<u64> {
        self.takes_turn = 0;
        (self.state == WAITING && now_ns < self.deadline_ns).then(|| {
            self.deadline_ns = now_ns;
            self.set_timer()
        })
    }

    #[inline(always)]
    pub fn clear(&mut self) {
        self.state = EMPTY;
    }

    #[inline(always)]
    pub fn finish_release(&mut self) {
        self.state = RELEASED;
    }

    #[inline(always)]
    pub fn on_timer(&mut self, now_ns: u64) -> Expiry {
        if self.state != WAITING {
            Expiry::Nothing
        } else if now_ns < self.deadline_ns {
            Expiry::Rearm(self.set_timer())
        } else {
            self.state = RELEASING;
            Expiry::Release
        }
    }

    /// Takes back a release that could not be handed over. It stays overdue.
    #[inline(always)]
    pub fn undo_release(&mut self) {
        if self.state == RELEASING {
            self.state = WAITING;
        }
    }

    /// Whether `ack`, which comes from the daemon, is the one being released.
    #[inline(always)]
    pub fn is_releasing(&self, now_ns: u64, ack: &Segment) -> bool {
        (self.is_overdue(now_ns) || self.state == RELEASED) && self.took_last(ack)
    }

    /// Whether no other ACK has been held since `ack`.
    #[inline(always)]
    pub fn took_last(&self, ack: &Segment) -> bool {
        self.ack == ack.ack && self.tsval == ack.tsval && self.sack[0] == ack.sack[0]
    }

    #[inline(always)]
    fn set_timer(&mut self) -> u64 {
        self.timer_ns = self.deadline_ns;
        self.timer_ns
    }
}
