//! Keeps the machine's other work out of a measurement.
//!
//! A request that is refused is ignored: everything still works, and the lateness of the link and
//! the programs shows the cost.

use std::thread;

use nix::unistd::Pid;

/// Lets a thread, by default this one, run ahead of ordinary work.
pub fn favour(thread: Option<Pid>) {
    const NICENESS: i32 = -15;
    let id = thread.map_or(0, |id| id.as_raw().cast_unsigned());
    // SAFETY: the call takes no pointers. On Linux it changes one thread, not the whole process.
    unsafe { libc::setpriority(libc::PRIO_PROCESS, id, NICENESS) };
}

/// Gives this thread exact timers and real-time priority. A lone CPU is shared instead: a link that
/// it cannot keep up with would leave next to nothing for the hosts' programs.
pub(super) fn run_punctually() {
    let _ = nix::sys::prctl::set_timerslack(1);
    if thread::available_parallelism().is_ok_and(|cpus| cpus.get() == 1) {
        favour(None);
    } else {
        schedule(libc::SCHED_FIFO, 1);
    }
}

/// Puts this thread below all other work, and returns whether that was allowed.
pub(crate) fn yield_to_all() -> bool {
    schedule(libc::SCHED_IDLE, 0)
}

fn schedule(policy: libc::c_int, priority: libc::c_int) -> bool {
    // SAFETY: sched_param is plain data, for which all zeroes are valid, and the call only reads
    // it and changes this thread.
    unsafe {
        let mut parameters: libc::sched_param = std::mem::zeroed();
        parameters.sched_priority = priority;
        libc::pthread_setschedparam(libc::pthread_self(), policy, &raw const parameters) == 0
    }
}
