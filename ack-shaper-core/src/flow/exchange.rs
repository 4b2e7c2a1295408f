//! One ACK on the wire for each new gap, instead of two.
//!
//! A header has room for three or four SACK blocks. With more gaps than that, the ACK that reports
//! a new one drops the oldest block, so it cannot replace the held ACK. If both left, a burst of
//! losses would flood a thin uplink. Instead the held one leaves and the new one waits.

use super::Flow;
use crate::{Policy, Segment, Settings};

impl Flow {
    /// Whether [`Flow::exchange`] would save an ACK. It only reads, so it needs no lock.
    #[inline(always)]
    pub fn wants_exchange(&self, settings: &Settings, ack: &Segment) -> bool {
        matches!(settings.policy, Policy::Auto | Policy::Observe)
            && !settings.low_latency
            && self.hold.is_occupied()
            && !self.hold.is_covered_by(ack)
    }

    /// A step before [`Flow::on_egress`], for a caller that can send the held frame in place of
    /// `ack`'s. If this returns a time, it must do that, keep `ack` and set the timer to that
    /// time. If not, nothing has changed.
    #[inline(always)]
    pub fn exchange(&mut self, settings: &Settings, now_ns: u64, ack: &Segment) -> Option<u64> {
        let is_safe = self.is_guided()
            && self.hold.deadline_ns().is_some_and(|at_ns| now_ns < at_ns)
            && self.only_reports_a_block(ack);
        if !is_safe {
            return None;
        }
        self.note_held_sent(now_ns);
        if matches!(settings.policy, Policy::Observe) {
            self.probe(now_ns, ack.tsval, self.stack.ack);
        }
        self.acks_in += 1;
        self.note_block(ack);
        let deadline_ns = self
            .choose_deadline(settings, now_ns, ack)
            .unwrap_or(now_ns);
        self.hold.keep(
            now_ns,
            ack,
            deadline_ns,
            settings.max_hold_ns,
            self.takes_turns(),
        );
        self.hold.deadline_ns()
    }
}
