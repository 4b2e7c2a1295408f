//! A sender that keeps overflowing the buffer of a downlink that delivers in batches.
//!
//! BBR enlarges its window by what arrives in one bunch of ACKs, and does not back off at a loss.
//! Batches alone can make that window fill the buffer. A hold joins two of them into one bunch, so
//! it shortens no queue and only adds to the losses.

use crate::Report;
use crate::control::path::Sample;

/// A loss behind this share of the longest queue is an overflow.
const FULL_SHARE: f64 = 0.75;
/// A sender that backs off takes more rounds than this to fill the buffer again.
const REFILL_ROUNDS: u32 = 12;
/// A quicker refill stops the holds for this many rounds, because overflows are then rarer.
const PAUSE_ROUNDS: u32 = 100;

#[derive(Clone, Debug, Default)]
pub struct Overrun {
    /// The number of the last round with an overflow.
    last_overflow: Option<u32>,
    was_recovery: bool,
    rounds_left: u32,
}

impl Overrun {
    /// Whether holds would add to the flow's losses. Its longest queue is `deepest_ns`.
    pub fn update(&mut self, report: &Report, sample: &Sample, deepest_ns: f64) -> bool {
        let was_recovery = core::mem::replace(&mut self.was_recovery, sample.is_recovery(report));
        let is_full = sample.downlink_queue_ns() >= FULL_SHARE * deepest_ns;
        self.rounds_left = self.rounds_left.saturating_sub(1);
        if sample.is_batched && sample.acks.losses != 0 && is_full {
            let is_refill = self
                .last_overflow
                .replace(report.number)
                .is_some_and(|last| report.number.wrapping_sub(last) <= REFILL_ROUNDS);
            let rounds = match (is_refill, was_recovery) {
                (false, _) => 0,
                // Any sender may lose twice in one recovery. The next overflow will tell.
                (true, true) => REFILL_ROUNDS,
                (true, false) => PAUSE_ROUNDS,
            };
            self.rounds_left = self.rounds_left.max(rounds);
        }
        self.rounds_left > 0
    }
}
