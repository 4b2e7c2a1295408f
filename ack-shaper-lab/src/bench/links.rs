//! The links that the benchmark's cases start from.

use std::time::Duration;

use crate::link::{Direction::Up, LinkConfig};
use crate::units::Rate;

pub fn symmetric(mbit: u64, rtt_ms: u64) -> LinkConfig {
    LinkConfig::new(
        Rate::mbit(mbit),
        Rate::mbit(mbit),
        Duration::from_millis(rtt_ms),
    )
}

/// A thin uplink behind a modem's usual 200 ms of buffer.
pub fn thin(down_mbit: u64, up_kbit: u64, rtt_ms: u64) -> LinkConfig {
    LinkConfig::new(
        Rate::mbit(down_mbit),
        Rate::kbit(up_kbit),
        Duration::from_millis(rtt_ms),
    )
    .with_buffer(Up, Duration::from_millis(200))
}

/// Makes the uplink deliver only at turns that are up to `longest_gap` apart, as Wi-Fi, LTE and
/// cable modems do. The turns are the same in every run, and outlast a download of 10 s.
pub fn with_jitter(mut link: LinkConfig, longest_gap: Duration) -> LinkConfig {
    const STEP: Duration = Duration::from_micros(250);
    const STEPS: u32 = 48_000;
    let mut random = fastrand::Rng::with_seed(7);
    let mut delay = link.paths.up.delay;
    let (least, mut turn) = (delay.at(Duration::ZERO), Duration::ZERO);
    for now in (0..STEPS).map(|step| step * STEP) {
        while turn < now {
            turn += longest_gap.mul_f64(random.f64());
        }
        delay = delay.then(now, least + (turn - now));
    }
    link.paths.up.delay = delay;
    link
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_waits_a_third_of_the_longest_gap_on_average_and_never_longer_than_it() {
        let link = with_jitter(symmetric(20, 40), Duration::from_millis(9));
        let waits_ms: Vec<f64> = (0..10_000)
            .map(|ms| link.paths.up.delay.at(Duration::from_millis(ms)))
            .map(|delay| delay.as_secs_f64() * 1e3 - 20.0)
            .collect();
        assert!(waits_ms.iter().all(|ms| (0.0..=9.0).contains(ms)));
        let mean_ms = waits_ms.iter().sum::<f64>() / waits_ms.len() as f64;
        assert!((2.8..3.2).contains(&mean_ms), "{mean_ms}");
    }
}
