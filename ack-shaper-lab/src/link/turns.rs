//! When a medium that is shared with others lets a path deliver.

use std::time::Duration;

/// Turns at random intervals, which do not depend on the traffic.
#[derive(Debug)]
pub(super) struct Turns {
    longest_gap: Duration,
    next: Duration,
    random: fastrand::Rng,
}

impl Turns {
    pub fn new(longest_gap: Duration, random: fastrand::Rng) -> Self {
        Self {
            longest_gap,
            next: Duration::ZERO,
            random,
        }
    }

    /// The first turn at or after `ready`, which never goes back.
    pub fn after(&mut self, ready: Duration) -> Duration {
        if self.longest_gap.is_zero() {
            return ready;
        }
        while self.next < ready {
            self.next += self.longest_gap.mul_f64(self.random.f64());
        }
        self.next
    }
}
