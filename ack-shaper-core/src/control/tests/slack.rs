//! How a hold that was free answers a pause in the data, or a loss.

use super::{Scene, THIN, hold_ms, settled};

/// The hold after a pause of a tenth of a round, which follows holds of 6 ms.
fn hold_after_a_pause(base_rtt_ms: f64) -> f64 {
    let scene = Scene {
        mbit: 100.0,
        base_rtt_ms,
        down_queue_ms: 6.0,
        ..Scene::BUSY
    };
    let mut download = settled(Scene {
        mbit: 400.0,
        ..scene
    });
    assert_eq!(hold_ms(download.rounds(30, scene)), 6.0);
    hold_ms(download.round(Scene {
        starved: 0.1,
        ..scene
    }))
}

#[test]
fn a_pause_takes_most_of_a_hold_but_no_more_than_twice_its_own_length() {
    let [far, lan] = [40.0, 1.0].map(hold_after_a_pause);
    assert_eq!(far, 1.5);
    assert!((4.5..4.7).contains(&lan), "{lan}");
}

#[test]
fn on_a_thin_uplink_a_free_hold_stays_within_a_small_buffer_that_has_overflowed() {
    let holds_ms = [6.0, 30.0].map(|down_queue_ms| {
        let full = Scene {
            down_queue_ms,
            ..Scene::BUSY
        };
        let mut download = settled(full);
        download.rounds(3, THIN);
        download.round(full);
        download.round(Scene {
            has_loss: true,
            ..full
        });
        hold_ms(download.rounds(40, Scene::BUSY))
    });
    assert!(holds_ms[0] <= 6.0 && holds_ms[1] > 12.0, "{holds_ms:?}");
}

#[test]
fn on_a_wide_uplink_a_free_hold_waits_until_the_queue_stops_growing() {
    let queued = |down_queue_ms| Scene {
        down_queue_ms,
        ..Scene::BUSY
    };
    let mut download = settled(Scene {
        mbit: 100.0,
        ..Scene::BUSY
    });
    let holds_ms = [10.0, 30.0, 60.0, 80.0, 81.0].map(|ms| hold_ms(download.round(queued(ms))));
    assert_eq!(holds_ms, [0.0, 0.0, 0.0, 0.0, 6.0]);
}
