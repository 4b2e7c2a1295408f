//! The first rounds of slow start, in which a thin uplink may pace the sender.
//!
//! The sender answers a train of ACKs at twice its pace, which overflows a small buffer long before
//! the window fills the path. ACKs that the uplink has spaced out prevent that, and delay nothing
//! as long as they are through before the next train. So that many of them pass.
//! Their queue also stores a window that the path cannot hold.

use super::{capacity::SEGMENTS_PER_ACK, gauge::Gauge};
use crate::Report;
use crate::control::{
    MS,
    path::Sample,
    train::{GROWTH, Train, Trains},
};

/// Spaced ACKs make HyStart end slow start at about half the window that the path takes, as it does
/// without us. On a path this long that price is worth paying, as an early loss takes seconds to
/// make up for.
const LONG_PATH_NS: f64 = 60.0 * MS;
/// So it is on a *large* path, which has this RTT
const LARGE_PATH_NS: f64 = 30.0 * MS;
/// and holds this many segments,
const LARGE_PATH_SEGMENTS: f64 = 200.0;
/// if the uplink paces them at the downlink's rate with at most this many for each ACK. A thinner
/// one would end slow start far below half the window. The first trains overstate the figure.
const LARGE_PATH_STRIDE: f64 = 3.5;
/// The other paths from this RTT on are *small*, and have an opening only if the uplink keeps up.
const SMALL_PATH_NS: f64 = 15.0 * MS;
/// If even a train's first ACK waits for this share of the RTT, other flows fill the uplink.
const STANDING_SHARE: f64 = 1.0 / 8.0;
/// An uplink *keeps up* if it paces the sender at the downlink's rate with fewer segments than this
/// for each ACK. Stock Linux starts best on such a link, so there the uplink keeps its queue. On a
/// thinner one, the queue would only end slow start sooner.
const KEEPS_UP_STRIDE: f64 = 1.7;
/// The stack leaves out some ACKs that a stride below two would pass.
const STRIDE_MARGIN: f64 = 0.9;
/// The round trips that one round's ACKs may take where the uplink keeps up, or after a break.
const MOST_TRIPS: f64 = 2.0;
/// On a *far* path an early end of slow start costs too much as well, so HyStart's train is broken.
/// The gap makes a burst of 5 ms, which even a small buffer takes on such a path.
const FAR_PATH_NS: f64 = 150.0 * MS;
/// There each train may queue this long on the downlink, so that fewer ACKs queue on the uplink.
const SURPLUS_NS: f64 = 2.5 * MS;
/// HyStart follows ACKs that each come within this time of the last,
const HYSTART_GAP_NS: f64 = 2.0 * MS;
/// and a train of this share of the RTT is safely too short for it.
const HYSTART_SHARE: f64 = 0.45;
/// An uplink queue of this share of the RTT needs a landing,
const LANDING_SHARE: f64 = 1.0 / 16.0;
/// which lasts at most this many rounds: a window larger than the path never drains it.
const LANDING_ROUNDS: u32 = 3;
/// From this count of flows on, the uplink's pace is not one flow's to set.
const SHARED_FLOWS: f64 = 1.5;

#[derive(Clone, Debug, Default)]
pub struct Opening {
    trains: Trains,
    gauge: Gauge,
    /// What the answer to the last train will hold.
    next_segments: f64,
    phase: Phase,
    landing_rounds: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Trains,
    /// The uplink's queue drains. ACKs that each cover a long hold would catch up with each other
    /// in it, and the sender answer them in one burst.
    Landing,
    Over,
}

impl Opening {
    /// Notes a round of slow start, in which `flows` share the uplink, and which a stall may have
    /// made `stalled_ns` late. Returns the most segments for each ACK in the next one, on average,
    /// unless the opening is over.
    pub fn update(
        &mut self,
        report: &Report,
        sample: &Sample,
        flows: f64,
        stalled_ns: f64,
    ) -> Option<f64> {
        let train = self.trains.note(report, sample)?;
        self.next_segments = GROWTH * train.segments;
        let is_queued = is_queued(sample);
        let is_stalled = stalled_ns > STANDING_SHARE * sample.min_rtt_ns;
        let has_trains = sample.min_rtt_ns >= SMALL_PATH_NS
            && sample.rtt_ns - stalled_ns <= (1.0 + STANDING_SHARE) * sample.min_rtt_ns
            // A long train's queue shows only a round later, and the landing must not miss it.
            && (self.next_train_ns(sample, train) < sample.min_rtt_ns || (self.keeps_up() && !is_queued));
        let needs_landing = self.keeps_up()
            && is_queued
            && flows < SHARED_FLOWS
            && self.landing_rounds < LANDING_ROUNDS;
        match self.phase {
            Phase::Trains if has_trains => {
                // A stall delivers a train faster than either link can.
                if !is_stalled {
                    self.gauge.note(sample, train);
                }
                if self.is_worth_it(sample.min_rtt_ns) {
                    return Some(self.next_stride(sample));
                }
                self.phase = Phase::Over;
                None
            }
            Phase::Trains | Phase::Landing if needs_landing => {
                self.phase = Phase::Landing;
                self.landing_rounds += 1;
                self.landing_stride(sample)
            }
            Phase::Trains | Phase::Landing | Phase::Over => {
                self.phase = Phase::Over;
                None
            }
        }
    }

    /// The stride at which the full uplink keeps the downlink just busy after slow start, if the
    /// opening has left a queue there. A loss may end slow start before the landing begins.
    pub fn landing_stride(&self, sample: &Sample) -> Option<f64> {
        let is_cut_short = self.phase == Phase::Trains && self.keeps_up() && is_queued(sample);
        (self.landing_rounds > 0 || is_cut_short).then(|| (GROWTH * self.link_stride()).max(1.0))
    }

    /// The uplink takes at most this long for an ACK. It is infinite until a train has shown it.
    pub fn ack_ns(&self) -> f64 {
        self.gauge.most_ack_ns()
    }

    /// Whether the next train is to show if a small path's uplink keeps up. If it does not, all of
    /// that train's ACKs would last long enough for HyStart to end slow start at once.
    pub fn is_on_trial(&self, min_rtt_ns: f64) -> bool {
        self.phase == Phase::Trains && !self.is_measured() && self.is_small(min_rtt_ns)
    }

    /// Whether the uplink may stretch one of the next two trains until HyStart takes it for a full
    /// link.
    pub fn needs_break(&self, min_rtt_ns: f64) -> bool {
        let acks = GROWTH * self.next_segments / SEGMENTS_PER_ACK;
        self.phase == Phase::Trains
            && self.may_break(min_rtt_ns)
            && acks * self.gauge.ack_ns() >= HYSTART_SHARE * min_rtt_ns
    }

    /// How long the answer to `train` will last. With jitter, thinning begins late, and a train
    /// that the uplink has stretched may have a shorter answer.
    fn next_train_ns(&self, sample: &Sample, train: Train) -> f64 {
        let doubled_ns = GROWTH * train.length_ns;
        if !self.gauge.has_jitter() || train.answered == 0 {
            return doubled_ns;
        }
        let growth = f64::from(sample.acks.advancing) / f64::from(train.answered);
        (growth * train.length_ns)
            .max(self.next_segments * self.gauge.segment_ns())
            .min(doubled_ns)
    }

    fn next_stride(&self, sample: &Sample) -> f64 {
        // Jitter also moves the ends of rounds, so a short train may answer ACKs that were not
        // counted. Thinning for that figure would confirm it, as the downlink then sets the length.
        let is_short = self.next_segments * self.gauge.most_ack_ns() < sample.min_rtt_ns;
        if !self.is_measured() || (self.gauge.has_jitter() && is_short) {
            return 1.0;
        }
        let lasting = |ns: f64| self.next_segments * self.gauge.ack_ns() / ns;
        let usual = |stride: f64| stride.clamp(1.0, SEGMENTS_PER_ACK);
        let longest_ns = MOST_TRIPS * sample.min_rtt_ns;
        if self.keeps_up() {
            usual(STRIDE_MARGIN * self.link_stride()).max(lasting(longest_ns))
        } else if self.may_break(sample.min_rtt_ns) {
            // Slow start goes on for a round in which fewer ACKs would overflow a small buffer.
            let answer_ns = GROWTH * self.next_segments * self.gauge.segment_ns();
            let paced_ns = (answer_ns - SURPLUS_NS).max(answer_ns / GROWTH);
            lasting(paced_ns.min(longest_ns))
        } else {
            usual(self.link_stride()).max(lasting(sample.min_rtt_ns))
        }
    }

    fn may_break(&self, min_rtt_ns: f64) -> bool {
        min_rtt_ns >= FAR_PATH_NS && self.gauge.ack_ns() < HYSTART_GAP_NS && !self.keeps_up()
    }

    /// The stride at which the full uplink keeps slow start to the downlink's rate. With a smaller
    /// one the sender stays below it, and HyStart ends even sooner.
    fn link_stride(&self) -> f64 {
        self.gauge.ack_ns() / (GROWTH * self.gauge.segment_ns())
    }

    fn is_worth_it(&self, min_rtt_ns: f64) -> bool {
        if min_rtt_ns >= LONG_PATH_NS || !self.is_measured() {
            true
        } else if self.is_small(min_rtt_ns) {
            self.keeps_up()
        } else {
            self.link_stride() <= LARGE_PATH_STRIDE
        }
    }

    fn is_small(&self, min_rtt_ns: f64) -> bool {
        min_rtt_ns
            < (LARGE_PATH_SEGMENTS * self.gauge.segment_ns()).clamp(LARGE_PATH_NS, LONG_PATH_NS)
    }

    fn is_measured(&self) -> bool {
        self.gauge.ack_ns().is_finite()
    }

    fn keeps_up(&self) -> bool {
        self.is_measured() && self.link_stride() < KEEPS_UP_STRIDE
    }
}

fn is_queued(sample: &Sample) -> bool {
    sample
        .uplink_queue_ns
        .is_some_and(|queue_ns| queue_ns >= LANDING_SHARE * sample.min_rtt_ns)
}
