//! Finds runs whose programs did not get the CPU.
//!
//! Links have real-time priority, so they can fill the machine and still be on time. The receivers
//! then acknowledge late, and a daemon that cannot run lets every ACK pass: the run measures stock
//! Linux under the shaper's name.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use super::cell::OVERLOAD_LATENESS_MS;
use super::metric::{Figures, Metric};

const NAP: Duration = Duration::from_millis(20);

/// Calls `work`, and says how late a thread of the caller's priority woke meanwhile, on average.
pub(super) fn wake_delay_during<R>(work: impl FnOnce() -> R) -> (R, Duration) {
    let (working, done) = mpsc::channel::<()>();
    let began = Instant::now();
    thread::scope(|scope| {
        let sleeper = scope.spawn(move || {
            let mut naps = 0;
            while done.recv_timeout(NAP) == Err(RecvTimeoutError::Timeout) {
                naps += 1;
            }
            naps
        });
        let result = work();
        let elapsed = began.elapsed();
        drop(working);
        (result, mean_delay(elapsed, sleeper.join().unwrap_or(0)))
    })
}

/// The nap that the end of the work cut short counts too: it may be the only one.
fn mean_delay(elapsed: Duration, whole_naps: u32) -> Duration {
    (elapsed / (whole_naps + 1)).saturating_sub(NAP)
}

pub(super) fn is_starved(figures: &Figures) -> bool {
    figures
        .get(&Metric::WakeDelayMs)
        .is_some_and(|&ms| ms > OVERLOAD_LATENESS_MS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_delay_is_the_time_that_the_naps_do_not_explain() {
        let ms = Duration::from_millis;
        let delays = [(5, 0), (1010, 50), (1000, 9), (1000, 0)]
            .map(|(elapsed_ms, naps)| mean_delay(ms(elapsed_ms), naps));
        assert_eq!(delays, [0, 0, 80, 980].map(ms));
    }
}
