//! When a hold is free, and when the path or the receive window forbids one.

use super::{QUEUED, STARVED, Scene, THIN, hold_ms, settled};
use crate::{Guidance, MILLISECOND};

#[test]
fn a_sender_that_waits_for_acks_gets_them_at_once() {
    let guidance = settled(STARVED).rounds(50, STARVED);
    assert_eq!((guidance.hold_ns, guidance.ramp_ns), (0, 0));
}

#[test]
fn a_hold_tapers_off_until_the_uplink_has_carried_all_acks() {
    let mut download = settled(QUEUED);
    download.rounds(5, QUEUED);
    let fast = |scene| Scene {
        mbit: 140.0,
        ..scene
    };
    assert!(hold_ms(download.rounds(8, fast(QUEUED))) > 5.9);
    let mut fall = || [(); 16].map(|()| hold_ms(download.round(fast(STARVED))));
    let first = fall();
    assert!(first[0] > 3.9 && first[15] == 0.0, "{first:?}");
    for pair in first.windows(2).filter(|pair| pair[1] != 0.0) {
        assert!(pair[1] > 0.66 * pair[0], "{first:?}");
    }

    download.rounds(3, fast(STARVED));
    assert!(hold_ms(download.rounds(8, fast(QUEUED))) > 5.9);
    assert!(hold_ms(download.round(fast(STARVED))) < 2.0);
}

#[test]
fn a_queue_of_its_own_earns_a_flow_a_modest_hold() {
    let guidance = settled(QUEUED).rounds(5, QUEUED);
    assert_eq!(hold_ms(guidance), 6.0);
    // The hold is LastSegmentTime − α·RTTmin: 76 − 1.75 · 40.
    assert_eq!(guidance.last_segment_time_ns, 76 * MILLISECOND);
    assert_eq!(guidance.alpha, 7 * Guidance::ONE / 4);
}

#[test]
fn a_link_so_slow_that_every_segment_echoes_an_ack_is_judged_by_its_pauses() {
    let slow = Scene {
        mbit: 10.0,
        echoes: 1.0,
        ..QUEUED
    };
    assert_eq!(hold_ms(settled(slow).rounds(5, slow)), 6.0);
    assert_eq!(
        hold_ms(settled(slow).rounds(
            5,
            Scene {
                starved: 0.3,
                ..slow
            }
        )),
        0.0
    );
}

#[test]
fn a_queue_that_others_share_earns_nothing() {
    let shared = Scene {
        starved: 0.5,
        ..QUEUED
    };
    assert_eq!(hold_ms(settled(shared).rounds(20, shared)), 0.0);
}

#[test]
fn a_buffer_that_overflows_before_it_has_held_a_burst_earns_no_hold() {
    let behind = |down_queue_ms| Scene {
        down_queue_ms,
        ..Scene::BUSY
    };
    let hold_after_overflow_at = |down_queue_ms| {
        let mut download = settled(Scene::BUSY);
        download.round(Scene {
            has_loss: true,
            ..behind(down_queue_ms)
        });
        hold_ms(download.rounds(4, behind(3.0)))
    };
    assert_eq!(hold_after_overflow_at(4.0), 0.0);
    assert!(hold_after_overflow_at(10.0) > 3.0);
}

#[test]
fn a_burst_takes_a_third_of_a_buffer_that_has_overflowed() {
    let hold_behind_buffer_of = |down_queue_ms| {
        let full = Scene {
            down_queue_ms,
            ..STARVED
        };
        let mut download = settled(STARVED);
        download.round(Scene {
            has_loss: true,
            ..full
        });
        let half_full = Scene {
            down_queue_ms: 4.0,
            ..Scene::BUSY
        };
        hold_ms(download.rounds(20, half_full))
    };
    assert!((2.9..3.1).contains(&hold_behind_buffer_of(9.0)));
    assert_eq!(hold_behind_buffer_of(30.0), 6.0);
}

#[test]
fn a_buffer_that_cannot_be_seen_is_not_taken_for_shallow() {
    let blind = Scene {
        has_timestamps: false,
        ..Scene::BUSY
    };
    let mut download = settled(blind);
    download.round(Scene {
        has_loss: true,
        ..blind
    });
    assert_eq!(hold_ms(download.rounds(20, blind)), 6.0);
}

#[test]
fn on_a_wide_uplink_a_loss_ends_the_hold_unless_the_queue_will_outlast_it() {
    let hold_after_loss = |down_queue_ms| {
        let scene = Scene {
            down_queue_ms,
            ..Scene::BUSY
        };
        let wide = Scene {
            mbit: 200.0,
            ..STARVED
        };
        let mut download = settled(wide);
        download.rounds(12, wide);
        assert_eq!(hold_ms(download.rounds(8, scene)), 6.0);
        hold_ms(download.round(Scene {
            has_loss: true,
            ..scene
        }))
    };
    assert!(hold_after_loss(8.0) < 1.0);
    assert_eq!(hold_after_loss(100.0), 6.0);
}

#[test]
fn a_flow_that_its_receive_window_limits_is_marked() {
    let limited = Scene {
        window_bytes: 128 << 10,
        ..STARVED
    };
    assert!(
        settled(limited)
            .round(limited)
            .has(Guidance::WINDOW_LIMITED)
    );
    assert!(
        !settled(STARVED)
            .round(STARVED)
            .has(Guidance::WINDOW_LIMITED)
    );
}

#[test]
fn an_uplink_queue_is_not_blamed_on_a_flow_with_a_tiny_window() {
    let is_marked = |window_bytes| {
        let scene = Scene {
            window_bytes,
            ..THIN
        };
        settled(scene)
            .rounds(2, scene)
            .has(Guidance::WINDOW_LIMITED)
    };
    assert_eq!([8 << 10, 64 << 10, 0].map(is_marked), [true, false, false]);
}

#[test]
fn a_round_without_a_sample_does_not_take_the_uplinks_queue_for_the_downlinks() {
    let flooded = Scene {
        up_queue_ms: 60.0,
        ..Scene::BUSY
    };
    let mut download = settled(STARVED);
    let before = hold_ms(download.rounds(4, flooded));
    let after = hold_ms(download.round(Scene {
        has_sample: false,
        ..flooded
    }));
    assert!(before > 4.0 && after < 1.25 * before, "{before}, {after}");
}
