//! A run that is still to be made, and whether an attempt at it counts.

use super::case::Variant;
use super::metric::Figures;
use super::{starvation, steal};

pub(super) struct Job {
    pub cell: usize,
    pub variant: Variant,
    pub seed: u64,
    /// Earlier attempts that were disturbed.
    pub repeats: u8,
    /// How many times its case's usual share of the CPU the job is given.
    pub room: f64,
}

/// What went on around an attempt.
#[derive(Debug, Clone, Copy)]
pub(super) struct Conditions {
    pub stolen_ticks: u64,
    /// Whether other jobs ran at the same time.
    pub had_company: bool,
}

impl Job {
    pub fn new(cell: usize, variant: Variant, seed: u64) -> Self {
        Self {
            cell,
            variant,
            seed,
            repeats: 0,
            room: 1.0,
        }
    }

    /// Prepares another attempt, if this one was disturbed and `retries` are not used up.
    pub fn goes_again(&mut self, figures: &Figures, conditions: Conditions, retries: u8) -> bool {
        let was_crowded = conditions.had_company && starvation::is_starved(figures);
        let is_disturbed = was_crowded || steal::is_disturbed(figures, conditions.stolen_ticks);
        if !is_disturbed || self.repeats >= retries {
            return false;
        }
        self.repeats += 1;
        if was_crowded {
            self.room *= 2.0;
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bench::Metric;

    /// The room of each repeat, if every attempt goes the same way.
    fn repeats(link_ms: f64, wake_ms: f64, stolen_ticks: u64, had_company: bool) -> Vec<f64> {
        let figures = [
            (Metric::LatenessMs, link_ms),
            (Metric::WakeDelayMs, wake_ms),
        ]
        .into();
        let conditions = Conditions {
            stolen_ticks,
            had_company,
        };
        let mut job = Job::new(0, Variant::Stock, 1);
        std::iter::from_fn(|| job.goes_again(&figures, conditions, 2).then_some(job.room)).collect()
    }

    #[test]
    fn a_starved_run_gets_more_room_though_its_link_was_on_time() {
        assert_eq!(repeats(0.2, 6.0, 0, true), [2.0, 4.0]);
    }

    #[test]
    fn a_run_that_the_hypervisor_paused_needs_no_more_room() {
        assert_eq!(repeats(15.0, 0.5, 50, true), [1.0, 1.0]);
    }

    #[test]
    fn a_sound_run_counts_and_so_does_one_that_had_the_machine_to_itself() {
        assert_eq!(repeats(0.2, 0.5, 50, true), [0.0; 0]);
        assert_eq!(repeats(0.2, 6.0, 0, false), [0.0; 0]);
    }
}
