//! The wait of our ACKs behind an upload, or behind each other.
//!
//! It lengthens the round trip, but a smaller window does not shorten it. So the window must last
//! through it, and only the rest of the RTT says whether to yield.

use crate::control::{MS, path::Sample};

/// Shorter waits are left to the [margin](super::margin), like jitter.
const LEAST_PEAK_NS: f64 = 12.0 * MS;
/// The share of the way to the latest wait that the longest and the shortest go in a round.
const FADE: f64 = 0.1;
/// An upload's queue changes before a new window can act, and ACKs leave it in bunches. One on the
/// downlink of this share of its range bridges most of that.
const RANGE_SHARE: f64 = 0.5;
/// A window lasts through this much of a queue of ACKs, for as long as a longer hold may end it.
const MAX_ACKS_NS: f64 = 25.0 * MS;

/// What fills the uplink.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Load {
    Upload,
    /// Under a long hold each flow sends a few in a round trip however small its window, so
    /// yielding would make them no fewer.
    Acks,
}

#[derive(Clone, Debug, Default)]
pub struct UplinkWait {
    load: Option<Load>,
    longest_ns: f64,
    shortest_ns: f64,
    /// The last round's mean,
    mean_ns: f64,
    /// and the part of it that even its shortest RTT must include.
    least_ns: f64,
}

impl UplinkWait {
    pub fn note(&mut self, sample: &Sample, load: Option<Load>) {
        let most_ns = match load {
            Some(Load::Upload) => f64::INFINITY,
            Some(Load::Acks) => MAX_ACKS_NS,
            None => {
                // The queue is of ACKs that a smaller window does make fewer, or may yet be.
                *self = Self::default();
                return;
            }
        };
        if let Some(mean_ns) = sample.uplink_queue_ns.map(|ns| ns.min(most_ns)) {
            let faded = |ns: f64| ns + FADE * (mean_ns - ns);
            *self = Self {
                load,
                longest_ns: faded(self.longest_ns).max(mean_ns),
                shortest_ns: faded(self.shortest_ns).min(mean_ns),
                mean_ns,
                // Up to a tick is rounding in the sender's clock.
                least_ns: (mean_ns - sample.rtt_spread_ns.unwrap_or(0.0) - MS).max(0.0),
            };
        }
    }

    fn exists(&self) -> bool {
        self.longest_ns > LEAST_PEAK_NS
    }

    pub fn is_behind_upload(&self) -> bool {
        self.exists() && self.load == Some(Load::Upload)
    }

    /// How much longer the window must last.
    pub fn ns(&self) -> f64 {
        if self.exists() {
            self.mean_ns + self.bridge_ns()
        } else {
            0.0
        }
    }

    /// `rtt_ns` without the wait, and without a queue above `base_ns` that bridges its changes.
    pub fn rest_of(&self, rtt_ns: f64, base_ns: f64) -> f64 {
        if !self.exists() {
            return rtt_ns;
        }
        let rest_ns = rtt_ns - self.least_ns;
        rest_ns.min(base_ns.max(rest_ns - self.bridge_ns()))
    }

    fn bridge_ns(&self) -> f64 {
        if self.is_behind_upload() {
            RANGE_SHARE * (self.longest_ns - self.shortest_ns)
        } else {
            0.0
        }
    }
}
