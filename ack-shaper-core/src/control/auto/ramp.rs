//! Slow start, in which a thin uplink is flooded before any feedback could show it.

use super::is_train;
use crate::Report;
use crate::control::{MS, path::Sample};

/// CUBIC's HyStart ends slow start in time only if it sees trains of ACKs under 2 ms apart.
const MAX_SPACING_NS: f64 = 1.8 * MS;
/// A paced sender's train must last a whole round, and one late ACK breaks it. So where the uplink
/// seems to have room, the spacing leaves a millisecond for jitter.
const CLOSE_SPACING_NS: f64 = 1.1 * MS;
/// An ACK inside a train covers at most this many segments. The sender answers with twice as many,
/// and larger bursts make the first overflow of a shallow buffer worse.
pub const TRAIN_SEGMENTS: u32 = 12;
/// Relief yields to a train's hold up to this multiple of it. A few more ACKs only make a short
/// queue, while a broken train lets the window double once more and overflow the downlink's buffer.
const YIELDING_RELIEF: f64 = 1.5;
/// Slow start is over after this many rounds in which the rate grew by less than `GROWTH`.
const FLAT_ROUNDS: u32 = 3;
const GROWTH: f64 = 1.25;
/// Without trains, a hold of this share of the RTT delays each round by half as much.
const UNBROKEN_SHARE: f64 = 1.0 / 20.0;
/// A smaller round has too few ACKs to be worth that delay.
const UNBROKEN_SEGMENTS: u32 = 20;
/// A wait on the uplink that the tick of the sender's timestamps does not explain. It may be all
/// that a thin uplink shows of itself before a paced start floods it.
const WAIT_NS: f64 = 1.5 * MS;

#[derive(Clone, Debug, Default)]
pub struct Ramp {
    best_rate: f64,
    flat_rounds: u32,
    has_waited: bool,
}

impl Ramp {
    pub fn is_slow_start(&self) -> bool {
        self.flat_rounds < FLAT_ROUNDS
    }

    /// The longest time between ACKs inside a train, or `None` once slow start is over.
    pub fn update(&mut self, report: &Report, sample: &Sample) -> Option<f64> {
        self.has_waited |= sample.uplink_queue_ns.is_some_and(|ns| ns >= WAIT_NS);
        if sample.acks.losses != 0 {
            self.flat_rounds = FLAT_ROUNDS;
        } else if self.is_slow_start() && report.number > 1 {
            if sample.rate > GROWTH * self.best_rate {
                (self.best_rate, self.flat_rounds) = (sample.rate, 0);
            } else {
                self.flat_rounds += 1;
            }
        }
        let hold_ns = self.train_hold_ns(report, sample);
        self.is_slow_start()
            .then(|| hold_ns.min(sample.min_rtt_ns / 8.0))
    }

    /// The hold in slow start, on an uplink that asks for `relief_ns`.
    pub fn hold_ns(&self, report: &Report, sample: &Sample, relief_ns: f64) -> f64 {
        let is_unbroken = is_unbroken(report, sample);
        let wanted_ns = if is_unbroken {
            relief_ns.max(UNBROKEN_SHARE * sample.min_rtt_ns)
        } else {
            relief_ns
        };
        // A CUBIC that paces waits for a train as long as the round. But so many ACKs would flood
        // a thin uplink, and BBR, which needs no train, looks the same.
        let may_flood = is_unbroken && self.has_waited;
        if !may_flood && relief_ns < YIELDING_RELIEF * spaced_hold_ns(sample, MAX_SPACING_NS) {
            wanted_ns.min(self.train_hold_ns(report, sample))
        } else {
            wanted_ns
        }
    }

    /// The longest hold that leaves a train whole.
    fn train_hold_ns(&self, report: &Report, sample: &Sample) -> f64 {
        if is_unbroken(report, sample) && !self.has_waited {
            spaced_hold_ns(sample, CLOSE_SPACING_NS)
        } else {
            spaced_hold_ns(sample, MAX_SPACING_NS)
        }
    }
}

/// Whether the sender paces, or has filled the link.
fn is_unbroken(report: &Report, sample: &Sample) -> bool {
    report.round.segments >= UNBROKEN_SEGMENTS && !is_train(report, sample)
}

/// The ACK that ends a hold comes up to two segments after it is due.
fn spaced_hold_ns(sample: &Sample, spacing_ns: f64) -> f64 {
    (spacing_ns - 2.0 * sample.isat_ns).max(0.0)
}
