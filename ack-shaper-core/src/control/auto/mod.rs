//! The default policy: hold for `LastSegmentTime − α·RTTmin`, with α chosen anew each round.
//!
//! A hold makes the sender wait and then send in a burst. That costs a sender goodput unless a
//! queue of its own bridges the wait, and it costs packets where the buffer is small or shared. So
//! an ACK is held only for one of three reasons, and α is what the longest of them leaves:
//!
//! - [`Slack`]: the data keeps coming without a pause, so the hold is free.
//! - [`Relief`]: ACKs queue on the uplink, so the hold saves more time than it takes.
//! - [`Ramp`]: in slow start, thinning is cheap, and waiting for a queue to show is not.
//!
//! Where a small buffer punishes bursts, the [`Pacer`] holds fewer ACKs than these would. So does
//! the [`Opening`], where the buffer may yet turn out small. Beside an upload that fills the
//! uplink, one or two flows hold none, and those of more flows take turns with its packets.

mod bound;
mod buffer;
mod capacity;
mod cover;
mod doubt;
mod gauge;
mod jitter;
mod opening;
mod overrun;
mod pacer;
mod ramp;
mod relief;
mod slack;
mod stall;
mod taper;
mod thinness;

use super::{
    Crowd, MS, fixed_point, head_start::HeadStart, interleave::Member, low_latency::Hold,
    onset::Onset, path::Sample, verdict::Verdict,
};
use crate::{Guidance, Report, Settings};
use bound::Bound;
use buffer::Buffer;
use cover::Window;
use opening::Opening;
use overrun::Overrun;
use pacer::{Pace, Pacer};
use ramp::Ramp;
use relief::{Leeway, Relief};
use slack::Slack;
use stall::Stalls;
use taper::Taper;
use thinness::Thinness;

/// Where ACKs have never queued, a longer hold would gain little and only make larger bursts.
const WIDE_HOLD_NS: f64 = 6.0 * MS;
/// Where they have, the hold may reach this, or a third of the least RTT.
const THIN_HOLD_NS: f64 = 16.0 * MS;
/// Faster flows fill a burst so soon that the timer would cost more than the ACKs.
const MIN_BURST_NS: f64 = 0.3 * MS;
/// A flow with a smaller receive window sends too few ACKs to be the cause of an uplink's queue.
const TINY_WINDOW_SEGMENTS: f64 = 16.0;
/// Among more flows, an early loss says little about the buffer: their first windows overflow a deep
/// one too, before any of them has seen its queue stand.
const CROWD_FLOWS: f64 = 4.5;

#[derive(Clone, Debug, Default)]
pub struct Auto {
    ramp: Ramp,
    opening: Opening,
    head_start: HeadStart,
    onset: Onset,
    slack: Slack,
    relief: Relief,
    bound: Bound,
    thinness: Thinness,
    window: Window,
    stalls: Stalls,
    buffer: Buffer,
    overrun: Overrun,
    taper: Taper,
    pacer: Pacer,
    hold_ns: f64,
    is_beside_upload: bool,
}

impl Auto {
    pub fn guide(
        &mut self,
        settings: &Settings,
        report: &Report,
        sample: &Sample,
        crowd: &mut Crowd,
        guidance: &mut Guidance,
    ) {
        if sample.min_rtt_ns == 0.0 {
            return;
        }
        if report.has(Report::AFTER_IDLE) {
            // The sender starts slowly again, but the uplink is as it was.
            (self.ramp, self.opening, self.head_start, self.slack) = Default::default();
        }
        // A window lasts for one trip around the loop, of which our hold is a part.
        let last_segment_time_ns = sample.rtt_ns + self.hold_ns;
        let cover = self.window.cover(report, sample, last_segment_time_ns);
        // Slightly above a burst, so that it is the count of segments that ends a hold.
        let longest_ns = (1.125 * cover.burst_ns).min(settings.max_hold_ns as f64);
        let ceiling_ns = if settings.low_latency {
            longest_ns.min(bound::USUAL_NS)
        } else {
            longest_ns
        };

        let was_slow_start = self.ramp.is_slow_start();
        let ramp_ns = self.ramp.update(report, sample);
        if let Some(queue_ns) = sample.uplink_queue_ns {
            let cause = self.thinness.note(report, sample, queue_ns);
            self.relief
                .note(report, sample, cause, queue_ns, self.opening.ack_ns());
        }
        let is_thin = self.thinness.is_thin();
        let is_wide = self.thinness.is_wide(report, sample);
        let standing_ns = self
            .stalls
            .standing_queue_ns(report, sample, &crowd.outflow);
        self.buffer.note(
            report,
            sample,
            standing_ns,
            self.hold_ns,
            self.thinness.jitter(),
        );
        // Relief often ends the first queue before a second can prove the uplink thin.
        let may_be_thin = self.thinness.has_queued() && !is_wide;
        let flows = if may_be_thin { crowd.join(report) } else { 0.0 };
        let has_small_buffer = flows < CROWD_FLOWS && self.buffer.is_too_small_for(THIN_HOLD_NS);
        // Behind a small buffer, a recovery with fewer ACKs only loses more segments.
        let is_tight = may_be_thin && !has_small_buffer;
        if is_tight && was_slow_start && sample.is_recovery(report) {
            self.relief.brace(sample);
        }
        if settings.low_latency {
            let flooding = (is_thin && !crowd.outflow.is_upload()).then_some(flows);
            self.bound.note(report, sample, self.hold_ns, flooding);
        }
        let crowded_ns = relief::crowded_ns(sample, flows, self.thinness.longest_queue_ns());
        let leeway = Leeway {
            flooded_ns: crowded_ns.max(self.bound.raised_ns()),
            buffer_ns: self.buffer.deepest_ns(),
        };
        let relief_ns = self
            .relief
            .update(report, sample, is_wide, leeway, last_segment_time_ns);
        let wanted_ns = match (ramp_ns, is_thin || is_tight) {
            (Some(_), _) => 0.0,
            (None, false) => WIDE_HOLD_NS,
            (None, true) => THIN_HOLD_NS.max(sample.min_rtt_ns / 3.0),
        };
        let wanted_ns = wanted_ns.min(cover.share_ns).min(ceiling_ns);
        let is_shallow = !is_thin && self.buffer.is_too_small_for(wanted_ns.min(WIDE_HOLD_NS));
        let is_overrun = self.overrun.update(report, sample, leeway.buffer_ns);
        let slack_ceiling_ns = if is_shallow || (is_overrun && !is_thin && !may_be_thin) {
            0.0
        } else if is_thin && !has_small_buffer {
            wanted_ns
        } else if is_wide && self.buffer.is_filling() {
            // A longer hold would only add its burst to the overflow.
            wanted_ns
                .min(self.buffer.room_ns())
                .min(self.slack.hold_ns())
        } else {
            wanted_ns.min(self.buffer.room_ns())
        };
        if is_thin {
            self.slack.learn(sample, self.hold_ns);
        }
        let slack_ns = self.slack.update(report, sample, is_thin, slack_ceiling_ns);
        let least_ns = relief_ns.max(relief::precaution_ns(sample));
        let mut needed_ns = match ramp_ns {
            Some(_) => self.ramp.hold_ns(report, sample, relief_ns),
            None if is_shallow => relief_ns,
            None if is_thin || is_wide => least_ns,
            None => least_ns.max(self.taper.least_hold_ns(sample)),
        };
        // Each of several flows has a smaller burst, so their relief may go further.
        let bounded_relief_ns = relief_ns
            .min((ceiling_ns + crowded_ns).max(self.bound.raised_ns()))
            .min(longest_ns);
        self.hold_ns = slack_ns
            .max(needed_ns)
            .min(ceiling_ns.max(bounded_relief_ns));
        let is_window_limited = is_window_limited(report, sample);
        // The uplink's queue would slow a flow that a window limits, be it the stack's or ours.
        let may_pace = ramp_ns.is_none() && !settings.low_latency && !is_window_limited;
        if let Some(pace) = self.pace(report, sample, may_pace && has_small_buffer) {
            needed_ns = pace.hold_ns;
            self.hold_ns = pace.hold_ns.min(ceiling_ns);
            guidance.ack_share = ack_share(pace.stride);
        } else if ramp_ns.is_some() && !settings.low_latency {
            let stalled_ns = sample.downlink_queue_ns() - standing_ns;
            guidance.ack_share = self
                .opening
                .update(report, sample, flows, stalled_ns)
                .map_or(0, ack_share);
            if guidance.ack_share != 0 && self.opening.is_on_trial(sample.min_rtt_ns) {
                guidance.bits |= Guidance::PAIR_ACKS;
            }
            if self.opening.needs_break(sample.min_rtt_ns) {
                guidance.bits |= Guidance::BREAK_TRAINS;
            }
        }
        if !settings.low_latency {
            self.look_for_upload(report, sample, crowd, may_be_thin);
        }
        if self.is_beside_upload {
            self.pacer.forget_stride();
            self.hold_ns = 0.0;
            guidance.ack_share = Guidance::ONE;
            guidance.bits &= !(Guidance::PAIR_ACKS | Guidance::BREAK_TRAINS);
        }

        if !settings.low_latency
            && let Some(turn_ns) = self.turn_ns(report, sample, crowd)
        {
            self.hold_ns = turn_ns.min(THIN_HOLD_NS.max(self.hold_ns)).min(ceiling_ns);
            needed_ns = self.hold_ns;
            guidance.ack_share = 0;
            // The ACKs that close gaps would overtake those that wait, and make a burst after all.
            guidance.bits = Guidance::TAKE_TURNS | Guidance::TIGHT_UPLINK;
        }

        // The first report is of one segment, and its rate is chance.
        let is_too_fast = report.number > 1 && cover.burst_ns < MIN_BURST_NS;
        // The stack's own ACKs come two segments apart; a shorter hold would only delay them.
        if is_too_fast || (self.hold_ns < 2.0 * sample.isat_ns && needed_ns < self.hold_ns) {
            self.hold_ns = 0.0;
        }
        let would_idle = !settings.low_latency && is_window_limited && relief_ns == 0.0;
        if would_idle || has_tiny_window(report, sample) {
            guidance.bits |= Guidance::WINDOW_LIMITED;
        }
        if is_tight {
            guidance.bits |= Guidance::TIGHT_UPLINK;
        }
        if is_too_fast && !settings.low_latency {
            guidance.bits |= Guidance::TOO_FAST;
        }

        guidance.hold_ns = self.hold_ns as u64;
        guidance.ramp_ns = ramp_ns
            .filter(|_| !is_too_fast && !self.is_beside_upload)
            .unwrap_or(0.0) as u64;
        guidance.grace_ns =
            (self.hold_ns / 4.0).max((2.0 * sample.isat_ns).min(2.0 * MS) + 0.1 * MS) as u64;
        guidance.last_segment_time_ns = last_segment_time_ns as u64;
        guidance.alpha = fixed_point((last_segment_time_ns - self.hold_ns) / sample.min_rtt_ns)
            .min(u32::MAX.into()) as u32;
        guidance.max_segments = cover.segments(ramp_ns.is_some());
        if ramp_ns.is_some() && self.hold_ns == 0.0 {
            guidance.max_segments = guidance.max_segments.min(ramp::TRAIN_SEGMENTS);
        }
        self.taper.note(self.hold_ns.max(guidance.ramp_ns as f64));
    }

    pub fn low_latency_hold(&self) -> Hold {
        self.bound.describe(self.hold_ns)
    }

    /// Notes whether an upload fills the uplink, so that every ACK must pass.
    fn look_for_upload(
        &mut self,
        report: &Report,
        sample: &Sample,
        crowd: &mut Crowd,
        may_be_thin: bool,
    ) {
        let start = if self.ramp.is_slow_start() {
            self.head_start.update(report, sample, &crowd.outflow)
        } else {
            Verdict::Unknown
        };
        let verdict = if crowd.enrol(report, sample) {
            start.max(self.onset.update(report, sample, &crowd.outflow))
        } else {
            start
        };
        // A queue that never drains becomes part of RTTmin, and the uplink then seems wide.
        self.is_beside_upload = (may_be_thin || self.is_beside_upload || verdict.needs_every_ack())
            && crowd.needs_all_acks(report, sample, verdict);
    }

    /// The time between ACKs, if they are to take turns with an upload's packets.
    fn turn_ns(&self, report: &Report, sample: &Sample, crowd: &mut Crowd) -> Option<f64> {
        let member = Member {
            is_slow_start: self.ramp.is_slow_start(),
            deepest_ns: self.buffer.deepest_ns(),
        };
        crowd
            .turn_ns(report, sample, member)
            .filter(|_| !self.is_beside_upload)
    }

    fn pace(&mut self, report: &Report, sample: &Sample, may_pace: bool) -> Option<Pace> {
        if may_pace {
            self.pacer.note(
                report,
                sample,
                self.thinness.has_queued(),
                self.opening.landing_stride(sample),
            );
        } else {
            self.pacer = Pacer::default();
        }
        self.pacer.update(report, sample, self.hold_ns)
    }
}

/// [`Guidance::ack_share`] for one ACK in `stride` segments.
fn ack_share(stride: f64) -> u32 {
    fixed_point(1.0 / stride) as u32
}

/// Whether the round had a long silence: the sender neither paces nor fills the link.
fn is_train(report: &Report, sample: &Sample) -> bool {
    f64::from(report.longest_gap_ns) >= sample.min_rtt_ns / 4.0
}

/// The share that is left after this round of something that fades with this time constant.
fn fade(report: &Report, time_constant_ns: f64) -> f64 {
    1.0 - (report.duration_ns() as f64 / time_constant_ns).min(0.5)
}

fn has_tiny_window(report: &Report, sample: &Sample) -> bool {
    report.window_bytes != 0 && f64::from(report.window_bytes) < TINY_WINDOW_SEGMENTS * sample.mss
}

/// Whether the sender fills the receive window and still leaves the link idle. Then each moment
/// that an ACK waits is a moment without data.
fn is_window_limited(report: &Report, sample: &Sample) -> bool {
    let window = f64::from(report.window_bytes);
    window != 0.0 && sample.flight_bytes >= 0.9 * window && !sample.is_smooth()
}
