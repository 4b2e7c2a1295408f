//! How much longer than the round trip a flow's window lasts, so that the link stays busy.

use super::{Hold, others::Others};
use crate::control::MS;

/// The queue that keeps the link busy.
pub const TARGET_NS: f64 = 3.0 * MS;
/// The other flows' own segments are a queue too. The target shrinks to keep the sum to this.
const SHARED_TARGET_NS: f64 = 5.0 * MS;
/// Several flows fill most of the pauses that each other's relief causes. The window outlasts this
/// share of it,
const CROWD_RELIEF_SHARE: f64 = 0.15;
/// up to this.
const MAX_CROWD_RELIEF_NS: f64 = 3.0 * MS;

/// The time for a flow that has this `rate`, without the usual part of its hold.
pub fn target_ns(rate: f64, mss: f64, hold: Hold, others: &Others) -> f64 {
    let total_rate = (rate + others.rate).max(f64::EPSILON);
    let others_ns = others.flows * mss / total_rate;
    let queue_ns = (SHARED_TARGET_NS - others_ns).clamp(0.0, TARGET_NS);
    if hold.relief_ns == 0.0 || !others.exist() {
        return queue_ns + hold.relief_ns;
    }
    // A long hold releases half a window at once. The others wait behind that burst and yield,
    // while its own first segment does not, so the largest flow would keep growing.
    let fair_share = others.rate / others.flows / rate.max(f64::EPSILON);
    let relief_ns = (CROWD_RELIEF_SHARE * hold.relief_ns).min(MAX_CROWD_RELIEF_NS);
    (queue_ns + relief_ns) * fair_share.min(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of a flow at 10 Mbit/s, beside others that are as fast.
    fn target_ms(relief_ms: f64, other_flows: f64) -> f64 {
        const RATE: f64 = 10.0 / 8e3;
        let hold = Hold {
            relief_ns: relief_ms * MS,
            ..Hold::default()
        };
        let mut others = Others::default();
        (others.flows, others.rate) = (other_flows, other_flows * RATE);
        (target_ns(RATE, 1448.0, hold, &others) / MS * 10.0).round() / 10.0
    }

    #[test]
    fn the_window_outlasts_all_of_one_flows_relief_and_a_little_of_a_crowds() {
        let reliefs_ms = [0.0, 4.0, 30.0];
        assert_eq!(reliefs_ms.map(|ms| target_ms(ms, 0.0)), [3.0, 7.0, 33.0]);
        assert_eq!(reliefs_ms.map(|ms| target_ms(ms, 3.0)), [3.0, 3.6, 6.0]);
    }
}
