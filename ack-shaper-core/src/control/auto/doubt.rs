//! When to test again whether an uplink that jitters is thin as well.
//!
//! Jitter keeps relief from fading, so one hiccup would otherwise slow a download for good.

use super::fade;
use crate::Report;
use crate::control::MS;

/// A queue fades from memory with this time constant at first,
const FIRST_MEMORY_NS: f64 = 1000.0 * MS;
/// and with one this many times longer after each test that brought it back,
const BACKOFF: f64 = 8.0;
/// up to this.
const MAX_MEMORY_NS: f64 = 64_000.0 * MS;
/// A queue that returns later than this after a test has another cause.
const TEST_NS: u64 = 2_000_000_000;

#[derive(Clone, Debug)]
pub struct Doubt {
    /// The longest queue, as far as it has not faded.
    remembered_ns: f64,
    memory_ns: f64,
    /// When the present test began.
    test_ns: Option<u64>,
}

impl Default for Doubt {
    fn default() -> Self {
        Self {
            remembered_ns: 0.0,
            memory_ns: FIRST_MEMORY_NS,
            test_ns: None,
        }
    }
}

impl Doubt {
    pub fn note_round(&mut self, report: &Report) {
        self.remembered_ns *= fade(report, self.memory_ns);
        let is_over = |start_ns: &mut u64| report.end_ns.saturating_sub(*start_ns) > TEST_NS;
        if self.test_ns.take_if(is_over).is_some() {
            self.memory_ns = FIRST_MEMORY_NS;
        }
    }

    pub fn note_queue(&mut self, excess_ns: f64, is_thin: bool) {
        self.remembered_ns = self.remembered_ns.max(excess_ns);
        if self.test_ns.take_if(|_| is_thin).is_some() {
            self.memory_ns = (BACKOFF * self.memory_ns).min(MAX_MEMORY_NS);
        }
    }

    /// Whether no queue longer than `reach_ns` is remembered.
    pub fn has_faded_to(&self, reach_ns: f64) -> bool {
        self.remembered_ns <= reach_ns
    }

    pub fn begin_test(&mut self, report: &Report) {
        self.test_ns = Some(report.end_ns);
    }
}
