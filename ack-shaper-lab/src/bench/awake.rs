//! Keeps a virtual machine's CPUs from halting during a measurement.
//!
//! A halted virtual CPU has to wait its turn on the host when a timer wakes it, often for
//! milliseconds. That makes the link late and costs a paced sender time that it never makes up.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use super::case::Case;
use super::steal::stolen_ticks;
use crate::testbed::priority::yield_to_all;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// Spins on each CPU, at a priority below all other work, until it is dropped.
#[derive(Debug, Default)]
pub struct Awake {
    is_over: Arc<AtomicBool>,
}

impl Awake {
    /// Does nothing on a machine that has never lost time to a hypervisor. Nor does it for a case
    /// that fills a core: the kernel would stop the link's real-time thread to let a spinner run.
    #[must_use]
    pub fn during(case: &Case) -> Self {
        let awake = Self::default();
        let Ok(allowed) = sched_getaffinity(THIS_THREAD) else {
            return awake;
        };
        if stolen_ticks() > 0 && case.cores() < 1.0 {
            for cpu in (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)) {
                let is_over = Arc::clone(&awake.is_over);
                // Without this thread the link's lateness shows the cost.
                let _ = thread::Builder::new().spawn(move || spin(cpu, &is_over));
            }
        }
        awake
    }
}

impl Drop for Awake {
    fn drop(&mut self) {
        self.is_over.store(true, Relaxed);
    }
}

fn spin(cpu: usize, is_over: &AtomicBool) {
    let mut only = CpuSet::new();
    if only.set(cpu).is_err() || sched_setaffinity(THIS_THREAD, &only).is_err() || !yield_to_all() {
        return;
    }
    // No spin-loop hint: a hypervisor takes that as leave to run another guest.
    while !is_over.load(Relaxed) {}
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spinner_runs_below_all_other_work_and_ends_when_told() {
        let awake = Awake::default();
        let is_over = Arc::clone(&awake.is_over);
        let spinner = thread::spawn(move || {
            spin(nix::sched::sched_getcpu().unwrap(), &is_over);
            // SAFETY: the call takes no pointers.
            unsafe { libc::sched_getscheduler(0) }
        });
        drop(awake);
        assert_eq!(spinner.join().unwrap(), libc::SCHED_IDLE);
    }
}
