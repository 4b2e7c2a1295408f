//! How fast the two directions of the link are, as the trains of a slow start show.
//!
//! Each train gives an upper bound on both times, so the least is the best figure. Jitter breaks
//! that: it squeezes a short train's segments and stretches the train as a whole. Both errors would
//! thin the ACKs too much, and the trains that answer those could not correct them.

use super::jitter;
use crate::control::{MS, path::Sample, train::Train};

/// Only jitter makes the shortest RTT of a round this much longer while the queues are empty.
const JITTER_SIGN_NS: f64 = MS;
/// On a shorter path, trains that are too long by a wait for a turn would end slow start.
const LEAST_TRIP_NS: f64 = 6.0 * jitter::MAX_USUAL_NS;

/// All times are infinite until a train has shown them.
#[derive(Clone, Debug)]
pub struct Gauge {
    /// The least and the second least gap between a round's segments.
    isats_ns: [f64; 2],
    most_ack_ns: f64,
    ack_ns: f64,
    longest_rtt_ns: f64,
    has_jitter: bool,
}

impl Default for Gauge {
    fn default() -> Self {
        Self {
            isats_ns: [f64::INFINITY; 2],
            most_ack_ns: f64::INFINITY,
            ack_ns: f64::INFINITY,
            longest_rtt_ns: 0.0,
            has_jitter: false,
        }
    }
}

impl Gauge {
    pub fn note(&mut self, sample: &Sample, train: Train) {
        self.longest_rtt_ns = self.longest_rtt_ns.max(sample.rtt_ns);
        self.has_jitter = sample.min_rtt_ns >= LEAST_TRIP_NS
            && self.longest_rtt_ns - sample.min_rtt_ns > JITTER_SIGN_NS;
        if sample.isat_ns > 0.0 {
            let [least_ns, second_ns] = self.isats_ns;
            self.isats_ns = [
                least_ns.min(sample.isat_ns),
                sample.isat_ns.clamp(least_ns, second_ns),
            ];
        }
        if train.answered != 0 {
            let acks = f64::from(train.answered);
            self.most_ack_ns = self.most_ack_ns.min(train.length_ns / acks);
            let stretch_ns = if self.has_jitter {
                jitter::MAX_USUAL_NS
            } else {
                0.0
            };
            self.ack_ns = ((train.length_ns - stretch_ns) / acks).clamp(0.0, self.most_ack_ns);
        }
    }

    pub fn has_jitter(&self) -> bool {
        self.has_jitter
    }

    /// What a segment takes on the downlink.
    pub fn segment_ns(&self) -> f64 {
        match self.isats_ns {
            [_, second_ns] if self.has_jitter && second_ns.is_finite() => second_ns,
            [least_ns, _] => least_ns,
        }
    }

    /// What an ACK takes on the uplink. With jitter this errs on the short side.
    pub fn ack_ns(&self) -> f64 {
        self.ack_ns
    }

    /// The uplink takes at most this long for an ACK.
    pub fn most_ack_ns(&self) -> f64 {
        self.most_ack_ns
    }
}
