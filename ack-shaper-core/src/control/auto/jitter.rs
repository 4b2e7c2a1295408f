//! How long an ACK waits on the uplink however few there are.
//!
//! Wi-Fi, LTE and cable modems make each packet wait for a turn to send. Unlike a queue of ACKs,
//! that wait is short and stays when relief thins them.

use crate::control::{MS, median::Median, path::Sample};

/// The usual wait that the rounding of the sender's timestamps feigns.
const ROUNDING_NS: f64 = 0.75 * MS;
/// A longer usual wait is a queue of other traffic, which our ACKs compete with.
pub const MAX_USUAL_NS: f64 = 10.0 * MS;
/// A round seldom waits more than this multiple of the usual time.
const SPREAD: f64 = 3.0;
/// A shorter reach may be an error of measurement.
const CERTAIN_REACH_NS: f64 = 2.0 * MS;
/// Behind a downlink queue of this length, relief costs nothing.
const BRIDGING_NS: f64 = 8.0 * MS;

#[derive(Clone, Debug, Default)]
pub struct Jitter {
    /// A median, which gives relief time to end a queue.
    wait: Median,
    downlink_queue: Median,
}

impl Jitter {
    pub fn note(&mut self, sample: &Sample, wait_ns: f64) {
        self.wait.note(wait_ns);
        self.downlink_queue.note(sample.downlink_queue_ns());
    }

    /// How much of a wait, beyond the noise in measuring it, needs no queue to explain it.
    pub fn reach_ns(&self) -> f64 {
        if self.wait.ns() > MAX_USUAL_NS {
            0.0
        } else {
            SPREAD * (self.wait.ns() - ROUNDING_NS).max(0.0)
        }
    }

    pub fn is_certain(&self) -> bool {
        self.reach_ns() > CERTAIN_REACH_NS
    }

    /// The longest burst that ACKs may cause by leaving together at their turn. Only a bound, because
    /// the waits that a flow measures vary too much, and mostly fall short of the turns.
    pub fn burst_ns(&self) -> f64 {
        if self.is_certain() { MAX_USUAL_NS } else { 0.0 }
    }

    /// Whether taking the wait for a queue would slow the download, in this round and in most.
    pub fn is_costly(&self, sample: &Sample) -> bool {
        self.downlink_queue.ns().max(sample.downlink_queue_ns()) < BRIDGING_NS
    }
}
