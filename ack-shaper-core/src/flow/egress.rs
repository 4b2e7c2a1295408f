//! The fate of each outgoing segment.

use super::{Expiry, Flow};
use crate::{Flags, Policy, Reason, Segment, Settings};

/// What happens to an outgoing segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It is no pure ACK, and leaves.
    Forward,
    /// It is a pure ACK, and leaves.
    Pass(Reason),
    /// It is kept, in place of the ACK kept before.
    Hold,
}

/// A verdict and what goes with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outcome {
    pub verdict: Verdict,
    /// The window that the segment must leave with, now or later.
    pub window: u16,
    /// When the flow's timer must now fire, if that has changed.
    pub timer_ns: Option<u64>,
}

/// What an ACK from the daemon turns out to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Released {
    /// The held ACK, or one that has waited for its turn. It leaves.
    First,
    /// The same again, after a failed send. It leaves.
    Again,
    /// One that a newer ACK has overtaken. It is dropped.
    Stale,
}

impl Flow {
    /// Decides on an outgoing segment other than a SYN. `obstacle` is a reason outside the flow
    /// why nothing can be held now.
    #[inline(always)]
    pub fn on_egress(
        &mut self,
        settings: &Settings,
        now_ns: u64,
        segment: &Segment,
        obstacle: Option<Reason>,
    ) -> Outcome {
        let verdict = if obstacle.is_none() && self.replace_held(settings, segment) {
            Verdict::Hold
        } else if obstacle.is_none()
            && let Some(reason) = self.routine_pass(settings, segment)
            && self.note_routine_pass(segment, reason)
        {
            Verdict::Pass(reason)
        } else {
            return self.judge(settings, now_ns, segment, obstacle);
        };
        Outcome {
            verdict,
            window: segment.window,
            timer_ns: None,
        }
    }

    /// The last step of [`Flow::on_egress`], which can decide on any segment. The kernel takes
    /// the steps one by one, and reads the clock only for this one.
    #[inline(always)]
    pub fn judge(
        &mut self,
        settings: &Settings,
        now_ns: u64,
        segment: &Segment,
        obstacle: Option<Reason>,
    ) -> Outcome {
        let mut outcome = Outcome {
            verdict: Verdict::Forward,
            window: segment.window,
            timer_ns: None,
        };
        if segment.flags.any(Flags::RST) {
            self.stack.reset = 1;
            return outcome;
        }
        if !segment.flags.any(Flags::ACK) || self.born_ns == 0 {
            return outcome;
        }
        if matches!(settings.policy, Policy::Observe) {
            // This segment leaves whatever the verdict, and it is the real ones that get echoed.
            self.probe(now_ns, segment.tsval, self.stack.ack);
        } else if settings.low_latency {
            let attended = self.is_guided() && !matches!(obstacle, Some(Reason::NoDaemon));
            let cap_bytes = if attended {
                self.guidance.window_cap_bytes
            } else {
                0
            };
            let arrived_bytes = self.stack.arrived_past_gap(segment);
            outcome.window = self.window.steer(segment, cap_bytes, arrived_bytes);
        }

        let mut covers = !self.hold.is_occupied() || self.hold.is_covered_by(segment);
        if segment.is_pure_ack() {
            // The first duplicate to leave would look like a new ACK, and the sender would count
            // one too few. So the held one follows it out.
            covers &= !(self.hold.is_occupied()
                && self.hold.ack == segment.ack
                && self.is_bare_duplicate(segment));
            self.acks_in += 1;
            match self.decide(settings, now_ns, segment, obstacle, covers) {
                Ok(deadline_ns) => {
                    outcome.verdict = Verdict::Hold;
                    outcome.timer_ns = self.hold.keep(
                        now_ns,
                        segment,
                        deadline_ns,
                        settings.max_hold_ns,
                        self.takes_turns(),
                    );
                    return outcome;
                }
                Err(reason) => {
                    outcome.verdict = Verdict::Pass(reason);
                    self.reason = reason as u64;
                    self.acks_out += 1;
                    self.note_departed(segment);
                }
            }
        } else {
            self.note_departed(segment);
            self.note_data_sent(segment);
        }
        self.note_gone(now_ns, segment.ack, segment.tsval);
        if covers {
            self.hold.clear();
        } else {
            outcome.timer_ns = self.hold.hurry(now_ns);
        }
        outcome
    }

    #[inline(always)]
    fn decide(
        &mut self,
        settings: &Settings,
        now_ns: u64,
        ack: &Segment,
        obstacle: Option<Reason>,
        covers: bool,
    ) -> Result<u64, Reason> {
        self.classify(ack)?;
        if let Some(reason) = obstacle {
            Err(reason)
        } else if !covers {
            Err(Reason::Uncovered)
        } else if self.hold.is_late(now_ns, settings.max_hold_ns) {
            Err(Reason::Due)
        } else {
            self.choose_deadline_or_break(settings, now_ns, ack)
        }
    }

    /// Handles the flow's timer.
    #[inline(always)]
    pub fn on_timer(&mut self, now_ns: u64) -> Expiry {
        self.hold.on_timer(now_ns)
    }

    /// Takes back an [`Expiry::Release`] whose frame could not be handed to the daemon.
    #[inline(always)]
    pub fn undo_release(&mut self) {
        self.hold.undo_release();
    }

    /// Decides on an ACK that the daemon sends.
    #[inline(always)]
    pub fn on_released(&mut self, now_ns: u64, ack: &Segment) -> Released {
        if !self.hold.is_releasing(now_ns, ack) {
            self.on_turn(ack)
        } else if self.hold.is_occupied() {
            self.note_held_sent(now_ns);
            Released::First
        } else {
            Released::Again
        }
    }

    /// Notes that `ack` leaves in spite of a [`Verdict::Hold`], because no timer could be set.
    /// Another CPU may have held a newer ACK since, and that one has not left.
    #[inline(always)]
    pub fn note_timer_failed(&mut self, now_ns: u64, ack: &Segment) {
        self.acks_out += 1;
        self.reason = Reason::TimerFailed as u64;
        self.note_sent(now_ns, ack.ack, ack.tsval);
        if self.hold.took_last(ack) {
            self.hold.clear();
        }
    }

    /// Notes that the held ACK, if there is one, is leaving.
    #[inline(always)]
    pub fn note_held_sent(&mut self, now_ns: u64) {
        if self.hold.is_occupied() {
            self.hold.finish_release();
            self.acks_out += 1;
            self.note_sent(now_ns, self.hold.ack, self.hold.tsval);
        }
    }
}
