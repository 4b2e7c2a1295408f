//! Runs several jobs at once, in step and without filling the CPU.
//!
//! Making namespaces and loading programs stalls the kernel for milliseconds, which a link that is
//! carrying traffic would pass on as a burst. So the jobs of a wave first all set up, then all
//! measure, then all clean up.

use std::{panic, thread, time::Duration};

use crossbeam_utils::sync::WaitGroup;

/// The part of the CPU that runs may fill. Beyond it the links begin to deliver late.
const CPU_SHARE: f64 = 0.7;
/// Runs that start at once send their trains at once, and delay each other in the same way in every
/// wave, which favours one variant. This is no multiple of a usual round trip or of the tick.
const STAGGER: Duration = Duration::from_millis(173);

/// How much may run at once. A job that needs more than all of it runs alone.
#[derive(Debug, Clone, Copy)]
pub(super) struct Budget {
    jobs: usize,
    cores: f64,
}

impl Budget {
    /// For `planned_cores`, or else for those of the machine.
    pub fn new(jobs: usize, planned_cores: Option<usize>, machine_cores: usize) -> Self {
        let cores = CPU_SHARE * planned_cores.unwrap_or(machine_cores) as f64;
        Self { jobs, cores }
    }

    /// Removes the next wave from `waiting`. Earlier jobs go first, and later ones fill the gaps.
    pub fn take<J>(self, waiting: &mut Vec<J>, cores: impl Fn(&J) -> f64) -> Vec<J> {
        let (mut jobs, mut busy) = (0, 0.0);
        let fits = |job: &mut J| {
            let fits = jobs == 0 || (jobs < self.jobs && busy + cores(job) <= self.cores);
            if fits {
                (jobs, busy) = (jobs + 1, busy + cores(job));
            }
            fits
        };
        waiting.extract_if(.., fits).collect()
    }
}

/// A job's place in its wave. Nobody waits for a job that has dropped it.
#[derive(Debug, Clone, Default)]
pub(super) struct Step {
    ready: WaitGroup,
    done: WaitGroup,
    delay: Duration,
}

impl Step {
    /// Calls `measure` in its turn once the whole wave is ready, and returns once the whole wave is done.
    pub fn together<R>(self, measure: impl FnOnce() -> R) -> R {
        self.ready.wait();
        thread::sleep(self.delay);
        let result = measure();
        self.done.wait();
        result
    }
}

/// Runs each job on a thread of its own, and returns the results in order.
pub(super) fn run<J: Sync, R: Send>(jobs: &[J], work: impl Fn(&J, Step) -> R + Sync) -> Vec<R> {
    let mut steps = vec![Step::default(); jobs.len()];
    for (step, place) in steps.iter_mut().zip(0..) {
        step.delay = STAGGER * place;
    }
    thread::scope(|scope| {
        let work = &work;
        let threads: Vec<_> = (jobs.iter().zip(steps))
            .map(|(job, step)| scope.spawn(move || work(job, step)))
            .collect();
        threads
            .into_iter()
            .map(|thread| {
                thread
                    .join()
                    .unwrap_or_else(|why| panic::resume_unwind(why))
            })
            .collect()
    })
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use super::*;

    #[test]
    fn only_an_oversized_job_exceeds_the_budget_and_it_runs_alone() {
        let budget = Budget {
            jobs: 3,
            cores: 4.0,
        };
        let mut waiting = vec![2, 3, 9, 1, 1, 1, 1, 1, 1, 1, 1];
        let mut next = || budget.take(&mut waiting, |&cores| f64::from(cores));
        assert_eq!(
            [next(), next(), next(), next(), next()],
            [
                vec![2, 1, 1],
                vec![3, 1],
                vec![9],
                vec![1, 1, 1],
                vec![1, 1]
            ]
        );
    }

    #[test]
    fn planned_cores_replace_those_of_the_machine() {
        let wave_size = |planned_cores| {
            let budget = Budget::new(32, planned_cores, 2);
            budget.take(&mut vec![(); 32], |()| 0.25).len()
        };
        assert_eq!([None, Some(1), Some(4)].map(wave_size), [5, 2, 11]);
    }

    #[test]
    fn no_two_jobs_of_a_wave_start_at_once() {
        let delays = run(&[(); 4], |(), step| step.delay);
        assert!(delays[0].is_zero() && delays.is_sorted_by(|a, b| a < b));
    }

    #[test]
    fn a_wave_keeps_in_step_even_if_a_job_gives_up() {
        let phases = Mutex::new(Vec::new());
        let note = |phase: u8| phases.lock().unwrap().push(phase);
        run(&[true, false, true, true], |&is_set_up, step| {
            note(0);
            if is_set_up {
                step.together(|| note(1));
                note(2);
            }
        });
        assert_eq!(*phases.lock().unwrap(), [0, 0, 0, 0, 1, 1, 1, 2, 2, 2]);
    }
}
