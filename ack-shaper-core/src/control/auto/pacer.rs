//! Thinning for a flow whose downlink buffer is too small for bursts.
//!
//! A busy uplink spaces ACKs evenly, and so paces the sender. Relief would end that, and the bursts
//! would cost more in losses than the shorter round trip gains. So here only as many ACKs are held
//! as keep the uplink's queue short, but not empty. Once the downlink is all but full, that queue
//! grows instead, and stores the part of the window that would overflow the buffer.

use super::{capacity::SEGMENTS_PER_ACK, is_train, relief};
use crate::Report;
use crate::control::{MS, path::Sample};

/// The queue to keep. It outlasts the usual jitter, which would otherwise bunch the ACKs again.
const QUEUE_NS: f64 = 7.0 * MS;
/// On a long path it is this share of the RTT, or the stride would take too many rounds to shrink.
const QUEUE_SHARE: f64 = 1.0 / 16.0;
/// The downlink counts as full if it is idle for no more than this share of a round.
const SPARE_SHARE: f64 = 0.06;
/// The share of a round's spare time, beyond that, which the next stride may use up.
const SPARE_GAIN: f64 = 0.5;
/// The queue may store this share of the RTT, which is about what CUBIC gives up at a loss,
const STORE_SHARE: f64 = 0.5;
/// but no more than this, because all other traffic waits in it too.
const MAX_STORE_NS: f64 = 50.0 * MS;
/// The share of an error that a round corrects. The effect shows only two rounds later.
const GAIN: f64 = 0.4;
/// One round counts as if it lasted at most this multiple of the time that it should.
const MAX_STRETCH: f64 = 3.0;
/// Losses limit a flow that, for this many rounds,
const LIMITED_ROUNDS: u32 = 4;
/// leaves the link idle for this share of the time,
const LIMITED_STARVED: f64 = 0.25;
/// and gains less than this on its best rate. BBR's start ignores losses, and grows faster.
const LIMITED_GROWTH: f64 = 1.25;
/// A smaller round is a pause or BBR's probe of the RTT.
const LIMITED_SEGMENTS: u32 = 16;
/// After a train has overflowed the buffer, the flow is paced on trial for this many rounds.
/// Otherwise the flood of ACKs that follows a recovery, and relief's answer to it, cost a second loss.
const TRIAL_ROUNDS: u32 = 10;
/// A sender that backs off doubles its rate at most once more, before it learns of the loss.
const TRIAL_GROWTH: f64 = 2.5;
/// A recovery's ACKs carry SACK blocks, and so take up to this many times as long on the uplink.
const SACK_SIZE: f64 = 1.5;

#[derive(Clone, Debug, Default)]
pub struct Pacer {
    best_rate: f64,
    limited_rounds: u32,
    stride: Option<f64>,
    trial: Option<Trial>,
    /// The longest queue that stores a window. It is set once, as RTTmin may come to include it.
    store_ns: Option<f64>,
}

#[derive(Clone, Copy, Debug)]
struct Trial {
    rounds_left: u32,
    first_rate: f64,
}

/// The thinning for one round.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    /// The mean number of segments for each ACK.
    pub stride: f64,
    /// The longest wait for them.
    pub hold_ns: f64,
}

impl Pacer {
    /// Notes a round of a flow that has lost segments in a small buffer.
    ///
    /// Pacing outlasts a trial only if ACKs have queued, and then stays: its own queue would pass
    /// for jitter. A flow whose opening had a landing always gets a trial, since the stride that
    /// suits its uplink is known.
    pub fn note(
        &mut self,
        report: &Report,
        sample: &Sample,
        has_queued: bool,
        landing_stride: Option<f64>,
    ) {
        self.note_trial(report, sample, landing_stride);
        let is_limited = sample.starved > LIMITED_STARVED
            && report.round.segments >= LIMITED_SEGMENTS
            && sample.rate < LIMITED_GROWTH * self.best_rate;
        self.best_rate = self.best_rate.max(sample.rate);
        self.limited_rounds = if is_limited {
            self.limited_rounds.saturating_add(1)
        } else {
            0
        };
        if has_queued && self.limited_rounds >= LIMITED_ROUNDS {
            self.stride.get_or_insert(SEGMENTS_PER_ACK);
            self.trial = None;
        }
    }

    fn note_trial(&mut self, report: &Report, sample: &Sample, landing_stride: Option<f64>) {
        let is_first = self.best_rate == 0.0;
        if let Some(trial) = &mut self.trial {
            trial.rounds_left -= 1;
            if trial.rounds_left == 0 || sample.rate > TRIAL_GROWTH * trial.first_rate {
                (self.trial, self.stride) = (None, None);
            }
        } else if is_first && (landing_stride.is_some() || deserves_trial(report, sample)) {
            self.stride =
                Some(landing_stride.map_or(SEGMENTS_PER_ACK, |stride| SACK_SIZE * stride));
            self.trial = Some(Trial {
                rounds_left: TRIAL_ROUNDS,
                first_rate: sample.rate,
            });
        }
    }

    /// Returns to the least stride, because the queue that raised it was not made of ACKs.
    pub fn forget_stride(&mut self) {
        self.stride = self.stride.and(Some(SEGMENTS_PER_ACK));
    }

    /// The next round's pace, if the flow is paced. Otherwise it would hold for `other_hold_ns`.
    pub fn update(&mut self, report: &Report, sample: &Sample, other_hold_ns: f64) -> Option<Pace> {
        let stride = self.stride.as_mut()?;
        let store_ns = *self
            .store_ns
            .get_or_insert((STORE_SHARE * sample.min_rtt_ns).min(MAX_STORE_NS));
        let is_recovery = sample.is_recovery(report);
        // The stack sends more ACKs than its usual share. Only a full downlink calls for those.
        let least_stride = if is_recovery {
            SEGMENTS_PER_ACK
        } else if sample.starved < SPARE_SHARE {
            1.0
        } else if self.trial.is_some() {
            SEGMENTS_PER_ACK
        } else {
            stride.min(SEGMENTS_PER_ACK)
        };
        if let Some(queue_ns) = sample.uplink_queue_ns {
            let short_ns = QUEUE_NS.max(QUEUE_SHARE * sample.min_rtt_ns);
            let for_short_queue = factor_towards(short_ns, queue_ns, sample);
            *stride *= if is_recovery {
                for_short_queue
            } else {
                // While the uplink is full, the download's rate grows as the stride does.
                let for_downlink = 1.0 + SPARE_GAIN * (sample.starved - SPARE_SHARE);
                for_short_queue.min(for_downlink.max(factor_towards(store_ns, queue_ns, sample)))
            };
        }
        let hold_ns = other_hold_ns.max(relief::ceiling_ns(sample.min_rtt_ns, 0.0));
        // A queue of other traffic would raise it without end.
        *stride = stride.min(hold_ns / sample.isat_ns).max(least_stride);
        // Even the least stride needs a hold: after a loss the stack acknowledges every segment.
        let can_merge = hold_ns >= SEGMENTS_PER_ACK * sample.isat_ns;
        Some(Pace {
            stride: *stride,
            hold_ns: if can_merge { hold_ns } else { 0.0 },
        })
    }
}

/// The change of the stride that moves the uplink's queue towards `wanted_ns`. A full uplink carries
/// a fixed number of ACKs, so for a given window the round trip shrinks as the stride grows.
fn factor_towards(wanted_ns: f64, queue_ns: f64, sample: &Sample) -> f64 {
    let stretch = (sample.min_rtt_ns + queue_ns) / (sample.min_rtt_ns + wanted_ns);
    1.0 + GAIN * (stretch.min(MAX_STRETCH) - 1.0)
}

/// Whether the loss was a train's. A fast flow gets no trial, because a round of all its ACKs
/// could fill a thin uplink's buffer.
fn deserves_trial(report: &Report, sample: &Sample) -> bool {
    report.round.segments >= LIMITED_SEGMENTS
        && is_train(report, sample)
        && relief::precaution_ns(sample) == 0.0
}
