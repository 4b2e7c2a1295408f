//! How long each policy holds an ACK that may be held.

use super::{Flow, elapsed_ns};
use crate::{Guidance, MICROSECOND, Policy, Reason, Segment, Settings};

/// A shorter hold would cost more in timers than it saves in ACKs.
const MIN_HOLD_NS: u64 = 100 * MICROSECOND;
/// A daemon that is this many reports behind counts as stalled.
const MAX_UNANSWERED: u32 = 8;
/// An ACK that leaves within this time of a train's start is its first.
const FIRST_ACK_NS: u64 = 1000 * MICROSECOND;
/// HyStart follows a train only until two of its ACKs are over 2 ms apart.
const BREAK_NS: u64 = 2300 * MICROSECOND;

impl Flow {
    /// Whether the daemon's guidance is recent enough to act on.
    #[inline(always)]
    pub(super) fn is_guided(&self) -> bool {
        self.guidance.number != 0
            && self.arrivals.reports.wrapping_sub(self.guidance.number) <= MAX_UNANSWERED
    }

    /// Whether the ACKs that are held now go on to wait for a turn.
    #[inline(always)]
    pub(super) const fn takes_turns(&self) -> bool {
        self.guidance.has(Guidance::TAKE_TURNS)
    }

    /// The time by which `ack` must leave if no newer one takes its place, or why it passes.
    #[inline(always)]
    pub(super) fn choose_deadline(
        &self,
        settings: &Settings,
        now_ns: u64,
        ack: &Segment,
    ) -> Result<u64, Reason> {
        if !self.is_guided() {
            return Err(Reason::NoDaemon);
        }
        if self.guidance.has(Guidance::EXEMPT) {
            return Err(Reason::Exempt);
        }
        let unacked = ack.ack.since(self.wire.last_acked);
        let fills_window = self
            .window
            .bytes(ack.window)
            .is_some_and(|window| unacked >= window / 2);
        if fills_window || self.guidance.has(Guidance::WINDOW_LIMITED) {
            return Err(Reason::WindowLimited);
        }
        let deadline_ns = match settings.policy {
            Policy::Auto | Policy::Observe => self.auto_deadline(settings, now_ns)?,
            // Both papers acknowledge out-of-order data at once.
            _ if self.stack.in_gap() => return Err(Reason::Duplicate),
            Policy::Smartack | Policy::SmartackExtended => {
                self.smartack_deadline(now_ns, unacked)?
            }
            Policy::Accumulate => self.accumulate_deadline(unacked),
        };
        match deadline_ns {
            Some(deadline_ns) => Ok(deadline_ns),
            None if self.hold.is_occupied() => Err(Reason::Due),
            None => Err(Reason::NoSlack),
        }
    }

    /// [`Self::choose_deadline`] with the break in a train, which no short way has the stack for.
    #[inline(always)]
    pub(super) fn choose_deadline_or_break(
        &self,
        settings: &Settings,
        now_ns: u64,
        ack: &Segment,
    ) -> Result<u64, Reason> {
        match self.choose_deadline(settings, now_ns, ack) {
            Ok(_) | Err(Reason::Due | Reason::NoSlack) if self.breaks_train(now_ns) => {
                Ok(self.wire.sent_ns + BREAK_NS + self.guidance.grace_ns)
            }
            usual => usual,
        }
    }

    /// Smartacking's equation 1: how long the sender's window lasts, with `unacked` bytes
    /// received but not acknowledged.
    #[inline(always)]
    pub(crate) fn last_segment_time_ns(&self, unacked: u32) -> u64 {
        let mss = self.arrivals.mss.max(1);
        let mut cwnd = self.guidance.cwnd_segments(self.wire.tally);
        if let Some(window) = self.window.bytes(self.stack.window) {
            cwnd = cwnd.min(window / mss);
        }
        u64::from(cwnd.saturating_sub(unacked / mss)) * self.arrivals.isat.ns()
    }

    #[inline(always)]
    fn smartack_deadline(&self, now_ns: u64, unacked: u32) -> Result<Option<u64>, Reason> {
        let guidance = &self.guidance;
        if guidance.rtt_ns == 0 {
            return Err(Reason::NoRtt);
        }
        let margin_ns =
            guidance.rtt_ns.wrapping_mul(u64::from(guidance.alpha)) / u64::from(Guidance::ONE);
        let delay_ns = self.last_segment_time_ns(unacked).saturating_sub(margin_ns);
        Ok((delay_ns != 0).then_some(now_ns.saturating_add(delay_ns)))
    }

    /// Accumulated ACKs, section 3.2: wait for a number of segments, or for the longest hold.
    #[inline(always)]
    fn accumulate_deadline(&self, unacked: u32) -> Option<u64> {
        let lost_since_report = self.wire.tally.losses != self.guidance.acks.losses;
        // After a loss the paper falls back to ordinary delayed ACKs.
        let size = if lost_since_report {
            2
        } else {
            self.guidance.max_segments
        };
        (unacked / self.arrivals.mss.max(1) < size).then_some(u64::MAX)
    }

    /// Slow start answers each ACK with two segments, so a slow uplink breaks a train into pairs.
    #[inline(always)]
    fn begins_pair(&self, now_ns: u64) -> bool {
        self.guidance.has(Guidance::PAIR_ACKS)
            && !self.hold.is_occupied()
            && self.wire.sent_ns >= self.arrivals.train_start_ns
            && now_ns > self.wire.sent_ns + self.guidance.grace_ns
    }

    /// Only the second ACK can make a gap, because the uplink's queue would close a later one. The
    /// daemon cannot tell which train is the last to break: its rounds need not begin with one.
    #[inline(always)]
    fn breaks_train(&self, now_ns: u64) -> bool {
        let (arrivals, sent_ns) = (&self.arrivals, self.wire.sent_ns);
        // In slow start a train is as long as all before it.
        let segments = arrivals.segments.wrapping_sub(arrivals.segments_at_idle);
        self.guidance.has(Guidance::BREAK_TRAINS)
            && sent_ns.wrapping_sub(arrivals.train_start_ns) < FIRST_ACK_NS
            && now_ns < sent_ns + BREAK_NS
            && u64::from(segments).wrapping_mul(arrivals.isat.ns()) < self.guidance.rtt_ns / 2
    }

    #[inline(always)]
    fn auto_deadline(&self, settings: &Settings, now_ns: u64) -> Result<Option<u64>, Reason> {
        let (guidance, arrivals, wire) = (&self.guidance, &self.arrivals, &self.wire);
        if guidance.rtt_ns == 0 {
            return Err(Reason::NoRtt);
        }
        if self.begins_pair(now_ns) {
            return Ok(Some(now_ns + guidance.grace_ns));
        }
        // In slow start each ACK releases twice what it covers. So once a train has been
        // acknowledged for some time, the bottleneck has that much queued and the next ACK can
        // wait as long for free.
        let earned_ns = elapsed_ns(wire.sent_ns, arrivals.train_start_ns).min(guidance.ramp_ns);
        let hold_ns = guidance.hold_ns.max(earned_ns).min(settings.max_hold_ns);
        let due_ns = wire.sent_ns + hold_ns;
        let covered = arrivals.segments.wrapping_sub(wire.segments);
        let covers_enough =
            covered >= guidance.max_segments || guidance.owes_ack(wire.segments, arrivals.segments);
        let is_due = hold_ns < MIN_HOLD_NS || now_ns >= due_ns || covers_enough;
        Ok(if self.takes_turns() {
            // No newer ACK will pass in this one's place, so the timer need not wait for one.
            Some(if is_due { now_ns } else { due_ns })
        } else {
            (!is_due).then_some(due_ns + guidance.grace_ns)
        })
    }
}
