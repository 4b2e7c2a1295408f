//! Short ways to the verdict on most ACKs of a download: the next one in order, which takes the
//! held one's place, or passes while none is held.
//!
//! They need no clock, which in the kernel costs as much as finding the flow. The arrival of the
//! data tells the time well enough, because they set no deadline and time no round trip.

use super::Flow;
use crate::{Flags, Guidance, Options, Policy, Reason, Segment, Settings};

impl Flow {
    /// The time that [`Flow::replace_held`] goes by, or `None` if nothing is held.
    #[inline(always)]
    pub const fn routine_clock_ns(&self) -> Option<u64> {
        if self.hold.deadline_ns().is_some() {
            Some(self.arrivals.last_ns)
        } else {
            None
        }
    }

    /// The first step of [`Flow::on_egress`], for a segment that meets no obstacle. Either it
    /// holds `ack` just as [`Flow::judge`] would have when the last data arrived, or it changes
    /// nothing and returns false.
    #[inline(always)]
    pub fn replace_held(&mut self, settings: &Settings, ack: &Segment) -> bool {
        let now_ns = self.arrivals.last_ns;
        let is_routine = self.is_routine(settings, ack)
            && self.hold.waits_for(now_ns, ack)
            // Turns and breaks are rare, and would take stack that the hook does not have.
            && !(self.hold.takes_turn() || self.takes_turns())
            && !self.guidance.has(Guidance::BREAK_TRAINS)
            && self
                .choose_deadline(settings, now_ns, ack)
                .is_ok_and(|at_ns| self.hold.has_deadline(at_ns, settings.max_hold_ns));
        if is_routine {
            self.acks_in += 1;
            (self.stack.ack, self.stack.window) = (ack.ack, ack.window);
            (self.hold.ack, self.hold.tsval) = (ack.ack, ack.tsval);
        }
        is_routine
    }

    /// Notes that an ACK which [`Flow::replace_held`] took leaves after all, because another CPU
    /// crossed the [`crate::Latch`] meanwhile.
    #[inline(always)]
    pub fn note_crossed(&mut self) {
        self.acks_out += 1;
        self.reason = Reason::Contended as u64;
        self.note_sent(self.arrivals.last_ns, self.hold.ack, self.hold.tsval);
        self.hold.clear();
        // The other CPU may have passed a later ACK, whose number this one then overwrote.
        self.stack.ack = self.wire.last_acked;
    }

    /// Why [`Flow::judge`] would have passed `ack` when the last data arrived, if nothing is held
    /// and [`Flow::note_routine_pass`] can do the rest. It only reads, so it needs no lock.
    #[inline(always)]
    pub fn routine_pass(&self, settings: &Settings, ack: &Segment) -> Option<Reason> {
        let now_ns = self.arrivals.last_ns;
        let is_routine = !self.hold.is_occupied()
            && self.born_ns != 0
            && !self.guidance.has(Guidance::BREAK_TRAINS)
            && self.is_routine(settings, ack)
            // The ACK of a single segment may have waited for the stack's timer.
            && ack.ack.since(self.wire.last_acked) > self.arrivals.mss
            && !self.wants_probe(now_ns, ack.tsval);
        if is_routine {
            self.choose_deadline(settings, now_ns, ack).err()
        } else {
            None
        }
    }

    /// Notes that `ack` leaves for the reason that [`Flow::routine_pass`] gave. Changes nothing and
    /// returns false if another CPU has held an ACK or passed a later one since.
    #[inline(always)]
    pub fn note_routine_pass(&mut self, ack: &Segment, reason: Reason) -> bool {
        if self.hold.is_occupied() || !ack.ack.is_after(self.stack.ack) {
            return false;
        }
        self.acks_in += 1;
        self.acks_out += 1;
        self.reason = reason as u64;
        (self.stack.ack, self.stack.window) = (ack.ack, ack.window);
        self.note_sent(self.arrivals.last_ns, ack.ack, ack.tsval);
        self.hold.clear();
        true
    }

    #[inline(always)]
    fn is_routine(&self, settings: &Settings, ack: &Segment) -> bool {
        // The papers' policies move the deadline with each ACK, and `observe` times each one.
        matches!(settings.policy, Policy::Auto)
            && !settings.low_latency
            && ack.flags == Flags::ACK
            && ack.payload_len == 0
            && ack.options.0 & !Options::TIMESTAMPS.0 == 0
            // If the ingress hook has missed data, its clock has stopped.
            && !ack.ack.is_after(self.arrivals.last_end)
            && self.only_advances(ack)
    }
}
