//! A queue above the target, and whether yielding shrinks it.

use super::{LAG_ROUNDS, TARGET_NS, others::Others};
use crate::control::path::Sample;

/// A rate that has fallen to this share of its best has yielded.
const YIELDED: f64 = 0.7;
/// A queue that has fallen to this share of its peak answers to our yielding.
const FALLEN: f64 = 0.75;

/// A run of rounds with more queue than the target.
#[derive(Clone, Debug, Default)]
pub struct Excess {
    best_rate: f64,
    /// Of this flow and the others together.
    best_total_rate: f64,
    peak_rtt_ns: f64,
    rounds: u32,
    /// The last RTTs, each less the queue that the other flows saw.
    unshared_ns: [f64; LAG_ROUNDS as usize + 1],
}

/// A queue that is not ours: the path has grown longer, or a rival fills it.
#[derive(Clone, Copy, Debug)]
pub struct Foreign {
    /// The RTT that includes it.
    pub rtt_ns: f64,
    /// The rate from before the flow yielded.
    pub rate: f64,
}

/// How far the steered flows have come down.
#[derive(Clone, Copy, Debug)]
pub struct Standing {
    /// Every sender is within its cap. Until then, yielding proves nothing.
    pub is_settled: bool,
    pub has_least_share: bool,
}

impl Excess {
    /// Notes a round, and returns the queue if the flow has yielded to it in vain.
    pub fn judge(
        &mut self,
        sample: &Sample,
        base_rtt_ns: f64,
        others: &Others,
        standing: Standing,
    ) -> Option<Foreign> {
        let excessive_ns = base_rtt_ns + 2.0 * TARGET_NS;
        if sample.rtt_ns < excessive_ns {
            *self = Self::default();
            return None;
        }
        if !standing.is_settled {
            *self = Self::default();
        }
        self.add_round(sample, base_rtt_ns, others);
        let rtt_ns = self
            .foreign_rtt_ns(sample, others)
            // On a path that has grown many times longer, the flow has nothing left to yield.
            .or((standing.has_least_share && self.is_level()).then_some(sample.rtt_ns))
            .filter(|&rtt_ns| rtt_ns >= excessive_ns)?;
        let rate = core::mem::take(self).best_rate;
        Some(Foreign { rtt_ns, rate })
    }

    /// Adds a round. The run is over, and starts afresh, if the queue has fallen.
    fn add_round(&mut self, sample: &Sample, base_rtt_ns: f64, others: &Others) {
        let queue_ns = sample.rtt_ns - base_rtt_ns;
        let peak_ns = self.peak_rtt_ns - base_rtt_ns;
        let mut unshared_ns = self.unshared_ns;
        unshared_ns.rotate_right(1);
        unshared_ns[0] = sample.rtt_ns - others.queue_ns;
        *self = if queue_ns < FALLEN * peak_ns {
            Self::default()
        } else {
            Self {
                unshared_ns,
                best_rate: self.best_rate.max(sample.rate),
                best_total_rate: self.best_total_rate.max(sample.rate + others.rate),
                peak_rtt_ns: self.peak_rtt_ns.max(sample.rtt_ns),
                // After a sudden rise, as when the link slows down, yielding needs its time again.
                rounds: if queue_ns > 2.0 * peak_ns {
                    1
                } else {
                    self.rounds.saturating_add(1)
                },
            }
        };
    }

    /// Whether the RTT has stayed as it is for long enough to show a change of the cap.
    fn is_level(&self) -> bool {
        let is_near_last = |ns: &f64| (ns - self.unshared_ns[0]).abs() < 2.0 * TARGET_NS;
        self.rounds > LAG_ROUNDS && self.unshared_ns.iter().all(is_near_last)
    }

    /// The part of the RTT that steered flows do not cause, once this one has yielded in vain.
    fn foreign_rtt_ns(&self, sample: &Sample, others: &Others) -> Option<f64> {
        let has_yielded = self.rounds > LAG_ROUNDS && sample.rate < YIELDED * self.best_rate;
        has_yielded.then(|| {
            if sample.rate + others.rate < YIELDED * self.best_total_rate {
                return sample.rtt_ns;
            }
            // The others have taken what we gave up, so the queue that they see is ours. We hear of
            // it late, and while it rises only the least of several rounds is free of it.
            self.unshared_ns.into_iter().fold(f64::INFINITY, f64::min)
        })
    }
}
