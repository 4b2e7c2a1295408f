//! How fast a hold may shrink while the uplink is untried.
//!
//! A queue there shows two rounds late. If the hold ended at once, those rounds would have all of
//! the stack's ACKs, which fill a thin uplink's buffer and stall the download.

use crate::control::path::Sample;

/// The share of a hold that is left after a round.
const KEPT: f64 = 2.0 / 3.0;

#[derive(Clone, Debug, Default)]
pub struct Taper {
    last_hold_ns: f64,
}

impl Taper {
    /// Notes the longest hold of the coming round.
    pub fn note(&mut self, hold_ns: f64) {
        self.last_hold_ns = hold_ns;
    }

    /// The least hold for the next round. It ends where it would save no ACK.
    pub fn least_hold_ns(&self, sample: &Sample) -> f64 {
        let hold_ns = KEPT * self.last_hold_ns;
        if hold_ns > 2.0 * sample.isat_ns {
            hold_ns
        } else {
            0.0
        }
    }
}
