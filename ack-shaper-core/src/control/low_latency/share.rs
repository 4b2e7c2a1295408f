//! How far a flow yields to a queue.
//!
//! A window of rate × base shrinks in every round for as long as someone else keeps a queue, down
//! to the least window. That may be a rival, or new flows that take the queue for their path's.

use super::{Steered, drain::Drain, others::Others};
use crate::control::path::Sample;

/// The share of a link that the steered flows keep together, whoever fills it.
const LEAST_SHARE: f64 = 0.25;
/// A flow that has less than this counts as being down to it.
const NEARLY_LEAST_SHARE: f64 = 1.2 * LEAST_SHARE;
/// The window grows towards the least share by at most this factor in a round, as in slow start,
const MAX_GROWTH: f64 = 2.0;
/// and by this one at a drain.
const MAX_CLAIM: f64 = 4.0;
/// The share of the other steered flows' mean rate that a flow keeps. All flows together then
/// insist on only this much of the link, so their own queue still drains.
const LEAST_OF_OTHERS: f64 = 0.5;

#[derive(Clone, Debug, Default)]
pub struct Share {
    /// The share of the last rounds in which no steered flow had the link.
    foreign: f64,
    /// Whether the last drain showed a share below the least.
    seemed_crowded_out: bool,
}

impl Share {
    /// Notes a round under a cap.
    pub fn note(&mut self, sample: &Sample, others: &Others) {
        self.foreign = self
            .foreign
            .midpoint((sample.starved - others.busy_share).max(0.0));
    }

    /// Whether the steered flows have no more to yield.
    pub fn is_least(&self) -> bool {
        1.0 - self.foreign < NEARLY_LEAST_SHARE
    }

    /// The window that the flow keeps behind a queue of `queue_ns`.
    pub fn least_bytes(&self, sample: &Sample, queue_ns: f64, others: &Others) -> f64 {
        // Behind a queue the link is never idle, so our pauses are someone else's turns.
        let growth = (LEAST_SHARE / (1.0 - self.foreign).max(0.0)).min(MAX_GROWTH);
        // Flows whose whole round trip is shorter than our queue, as on the LAN, are not in it.
        let shares_queue = !others.are_gone() && others.flight_bytes > others.rate * queue_ns;
        let fair_rate = if shares_queue {
            LEAST_OF_OTHERS * others.rate / others.flows.max(1.0)
        } else {
            0.0
        };
        (growth * sample.flight_bytes).max(fair_rate * sample.rtt_ns)
    }

    /// The factor to grow by, if `drain` has shown that a rival leaves too little to a flow with a
    /// cap of this many `segments`. A sender that paces evenly has no pauses to show that.
    pub fn claim(&mut self, drain: &Drain, segments: f64, steered: &Steered) -> Option<f64> {
        let low_share = drain
            .share_of_standing_queue(segments)
            .filter(|&share| share < LEAST_SHARE);
        // A new flow's slow start can fill what the others drain, and so can the last claim.
        // So each takes two drains that agree.
        let claims = self.seemed_crowded_out && !steered.overdrawn.is_since(drain.start_ns);
        self.seemed_crowded_out = low_share.is_some() && !claims;
        low_share
            .filter(|_| claims)
            .map(|share| (LEAST_SHARE / share).min(MAX_CLAIM))
    }
}
