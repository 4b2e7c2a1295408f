//! Window steering: advertise about rate × RTTmin (Westwood, section II).
//!
//! The cap is the delivery rate times the base RTT plus a small target queue. That alone is stable
//! only while the base is right, so two things correct it. A queue that does not shrink when we
//! yield is not ours, and becomes part of the base. And now and then all flows yield for a round,
//! to see whether the base has such a queue in it. Meanwhile a flow yields only down to its share.

mod base;
mod drain;
mod excess;
mod margin;
mod others;
mod share;
mod target;
mod uplink_wait;

pub use others::Steered;

use super::{Crowd, path::Sample};
use crate::Report;
use base::Base;
use drain::{Drain, Room};
use excess::{Excess, Standing};
use margin::Margin;
use others::Others;
use share::Share;
use target::{TARGET_NS, target_ns};
use uplink_wait::{Load, UplinkWait};

/// Each flow may queue this many segments more, which draws flows towards equal shares.
const OWN_SEGMENTS: f64 = 1.5;
/// Fewer segments could not trigger a fast retransmit.
const MIN_SEGMENTS: f64 = 4.0;
/// A change of the cap shows in the RTT samples within this many rounds.
const LAG_ROUNDS: u32 = 3;

/// What the policy does with the flow's ACKs.
#[derive(Clone, Copy, Debug, Default)]
pub struct Hold {
    /// The usual part of the hold.
    pub ns: f64,
    /// How much longer it is because ACKs queue on the uplink.
    pub relief_ns: f64,
    /// Whether that queue outlasts the longest hold, as an upload's does.
    pub is_in_vain: bool,
}

#[derive(Clone, Debug, Default)]
pub struct LowLatency {
    /// 0 until the flow first builds a queue.
    cap_bytes: f64,
    base: Base,
    /// Rounds in a row without a queue.
    empty_rounds: u32,
    margin: Margin,
    uplink_wait: UplinkWait,
    excess: Excess,
    room: Room,
    drain_number: u64,
    drain: Option<Drain>,
    has_checked_base: bool,
    share: Share,
    /// The last windows that were advertised, of which the sender may still be using any.
    recent_windows: [u32; LAG_ROUNDS as usize],
    others: Others,
}

impl LowLatency {
    /// The window to advertise for the next round, or 0 to leave it alone.
    pub fn window_cap_bytes(
        &mut self,
        report: &Report,
        sample: &Sample,
        hold: Hold,
        crowd: &mut Crowd,
    ) -> u32 {
        let steered = &mut crowd.steered;
        if self.base.ns() == 0.0 {
            self.base = Base::behind(steered.queue_ns(report.end_ns), sample.min_rtt_ns);
        }
        let load = if crowd.outflow.is_upload() || hold.is_in_vain {
            Some(Load::Upload)
        } else {
            // A steady wait is a path that has grown longer, and belongs in the base.
            (hold.relief_ns > 0.0 && self.margin.has_changing_wait()).then_some(Load::Acks)
        };
        self.uplink_wait.note(sample, load);
        let mut sample = *sample;
        sample.rtt_ns = self.uplink_wait.rest_of(sample.rtt_ns, self.base.ns());
        self.room.note(&sample);
        let window_bytes = self.steer(report, &sample, hold, steered);
        self.recent_windows.rotate_right(1);
        self.recent_windows[0] = window_bytes;
        window_bytes
    }

    fn steer(
        &mut self,
        report: &Report,
        sample: &Sample,
        hold: Hold,
        steered: &mut Steered,
    ) -> u32 {
        let queue_ns = (sample.rtt_ns - self.base.ns()).max(0.0);
        let allowed_bytes = self.recent_windows.into_iter().max().unwrap_or(0);
        // An edge that was offered cannot be taken back, so slow start outruns the first cap.
        let is_overdrawn =
            allowed_bytes != 0 && sample.flight_bytes > f64::from(allowed_bytes) + sample.mss;
        self.others
            .exchange(steered, report, sample, queue_ns, is_overdrawn);
        if report.round.rtt_samples == 0 || report.has(Report::AFTER_IDLE) {
            return self.window_bytes(1.0, report, sample);
        }
        self.base.note(sample.rtt_ns);
        if self.cap_bytes != 0.0 {
            self.share.note(sample, &self.others);
        }
        // A sender that paces answers an ACK only with its next segments, which is no queue.
        let least_queue_ns = 2.0 * TARGET_NS.max(sample.isat_ns);
        // Capped for the others' queue, a new flow would leave slow start before it has a share.
        if self.cap_bytes == 0.0 && sample.rtt_ns < self.base.measured_ns() + least_queue_ns {
            return 0;
        }
        // The queue that a new flow has heard of may have ended with the flows that built it.
        if self.others.are_gone() {
            self.base.forget_presumed();
        }
        if self.drain.is_none() {
            let lag_ns = (f64::from(LAG_ROUNDS) * sample.rtt_ns) as u64;
            let is_settled = !steered
                .overdrawn
                .is_since(report.end_ns.saturating_sub(lag_ns));
            self.follow(report, sample, hold, is_settled);
            // The first RTT included the queue of the flows that were there before.
            let cap_has_acted = is_settled && !self.recent_windows.contains(&0);
            if !self.has_checked_base && self.others.exist() && cap_has_acted {
                // One drain serves all the flows that start together.
                self.has_checked_base = steered.drains.number(report.end_ns) != self.drain_number
                    || steered.drains.bring_forward(report.end_ns, sample.rtt_ns);
            }
        }
        let share = self.drain(report.end_ns, sample, steered);
        self.window_bytes(share, report, sample)
    }

    /// A `share` of the cap, but no less than the least window. 0 if there is no cap.
    fn window_bytes(&self, share: f64, report: &Report, sample: &Sample) -> u32 {
        if self.cap_bytes == 0.0 {
            return 0;
        }
        // The header rounds down to its unit, which can be several segments.
        let least_bytes = ((MIN_SEGMENTS * sample.mss) as u32)
            .checked_next_multiple_of(report.window_unit_bytes.max(1))
            .unwrap_or(u32::MAX);
        ((share * self.cap_bytes) as u32).max(least_bytes)
    }

    fn follow(&mut self, report: &Report, sample: &Sample, hold: Hold, is_settled: bool) {
        let standing = Standing {
            is_settled,
            has_least_share: self.share.is_least(),
        };
        let foreign = self
            .excess
            .judge(sample, self.base.ns(), &self.others, standing);
        let rate = if let Some(foreign) = foreign {
            self.base = Base::measured(foreign.rtt_ns);
            // An upload's queue keeps changing, and is worth the margin.
            if !self.uplink_wait.is_behind_upload() {
                self.margin.rebase(sample);
            }
            foreign.rate
        } else {
            self.rate(report, sample, hold.ns)
        };
        let queue_ns = sample.rtt_ns - self.base.ns();
        if self.cap_bytes != 0.0 {
            let least_bytes = self.recent_windows.into_iter().min().unwrap_or(0);
            self.margin
                .note(sample, queue_ns, self.others.busy_share, least_bytes);
        }
        let target_ns = target_ns(rate, sample.mss, hold, &self.others);
        let lasts_ns =
            self.base.ns() + target_ns + self.margin.ns() + self.uplink_wait.ns() + hold.ns;
        let wanted = self.margin.rate(rate) * lasts_ns + OWN_SEGMENTS * sample.mss;

        let is_empty = queue_ns < TARGET_NS / 3.0 + sample.isat_ns.min(TARGET_NS / 3.0);
        self.empty_rounds = if is_empty {
            self.empty_rounds.saturating_add(1)
        } else {
            0
        };
        self.cap_bytes = if queue_ns <= TARGET_NS {
            // A sender that pauses keeps its cap. While no queue forms, the headroom doubles each
            // round, so that a faster link is found soon even on a long path.
            let headroom = f64::from(1_u32 << self.empty_rounds.min(5)) / 100.0;
            self.cap_bytes.max(wanted * (0.99 + headroom))
        } else {
            let yielded = if self.cap_bytes == 0.0 || foreign.is_some() {
                wanted
            } else {
                // One round's rate is noisy when flows take turns.
                self.cap_bytes.midpoint(wanted)
            };
            yielded.max(self.share.least_bytes(sample, queue_ns, &self.others))
        };
    }

    /// The flow's rate. Among others its window arrives in one run, so that a round catches too
    /// much of that or too little. A window for each trip around the loop has no such noise.
    fn rate(&self, report: &Report, sample: &Sample, hold_ns: f64) -> f64 {
        // In a recovery the flight includes what has arrived past the gap.
        if !self.others.exist() || sample.is_recovery(report) {
            return sample.rate;
        }
        let mean_rtt_ns = sample.rtt_ns + sample.rtt_spread_ns.unwrap_or(0.0);
        sample.flight_bytes / (mean_rtt_ns + self.uplink_wait.ns() + hold_ns).max(1.0)
    }

    /// The share of the cap to keep in the next round: all of it, except in a drain.
    fn drain(&mut self, now_ns: u64, sample: &Sample, steered: &mut Steered) -> f64 {
        let number = steered.drains.number(now_ns);
        let mut starts = self.drain_number != 0 && number != self.drain_number;
        self.drain_number = number;
        let is_sequel = self.drain.is_some();
        if let Some(mut drain) = self.drain.take() {
            drain.add_round(sample.rtt_ns, &mut steered.drains);
            if !drain.is_over() {
                return self.drain.insert(drain).next_share();
            }
            self.base.forget_presumed();
            // Where there was a hidden queue there may be more.
            starts = self.base.ns() < drain.base_before_ns - TARGET_NS;
            if starts {
                self.cap_bytes *= self.base.ns() / drain.base_before_ns;
            } else {
                self.claim_from_rival(&drain, sample, steered);
            }
        }
        self.drain =
            starts.then(|| Drain::new(now_ns, self.base.ns(), sample.rtt_ns, is_sequel, self.room));
        self.drain.as_ref().map_or(1.0, Drain::next_share)
    }

    /// Raises the cap and the base if `drain` has shown that a rival leaves us too little.
    fn claim_from_rival(&mut self, drain: &Drain, sample: &Sample, steered: &Steered) {
        let segments = self.cap_bytes / sample.mss;
        if let Some(growth) = self.share.claim(drain, segments, steered) {
            // A sender that does not fill its window gains nothing from a larger one.
            let used_bytes = self.cap_bytes.min(sample.flight_bytes / drain.kept_share);
            self.cap_bytes = used_bytes * growth;
            self.base = Base::measured(drain.least_rtt_ns);
            self.excess = Excess::default();
        }
    }
}
