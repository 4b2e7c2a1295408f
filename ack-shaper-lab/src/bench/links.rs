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
