//! How `auto` lets a thin uplink pace a sender whose bursts would overflow the downlink's buffer.

use super::{Download, Policy, QUEUED, STARVED, Scene, Settings, THIN, hold_ms, settled, stride};

const LOSS: Scene = Scene {
    has_loss: true,
    ..STARVED
};

/// A download that has lost a segment while no queue stood on the downlink, and floods the uplink.
fn paced() -> Download {
    let mut download = settled(STARVED);
    download.round(LOSS);
    assert!(stride(download.rounds(5, THIN)).is_some());
    download
}

#[test]
fn the_stride_settles_where_a_short_queue_keeps_the_uplink_busy() {
    const ACKS_PER_MS: f64 = 1.0;
    let mut download = paced();
    for window_segments in [150.0, 400.0, 120.0] {
        // Guidance shows in the queue two rounds later.
        let mut guidances = [download.guidance; 2];
        for round in 0..40 {
            let trip_ms = window_segments / (ACKS_PER_MS * stride(guidances[0]).unwrap());
            let up_queue_ms = (trip_ms - THIN.base_rtt_ms).max(0.0);
            let scene = Scene {
                up_queue_ms,
                ..THIN
            };
            guidances = [guidances[1], download.round(scene)];
            let is_short = (5.0..9.0).contains(&up_queue_ms);
            assert!(round < 30 || is_short, "{window_segments}: {up_queue_ms}");
        }
    }
}

/// The last of 60 rounds with this window, on a downlink that takes 4 segments in a millisecond.
fn after_rounds_with(download: &mut Download, acks_per_ms: f64, window_segments: f64) -> Scene {
    const SEGMENTS_PER_MS: f64 = 4.0;
    let mut guidances = [download.guidance; 2];
    let mut scene = THIN;
    for _ in 0..60 {
        let allowed_per_ms = acks_per_ms * stride(guidances[0]).unwrap();
        let trip_ms = (window_segments / allowed_per_ms).max(THIN.base_rtt_ms);
        let busy_ms = window_segments / SEGMENTS_PER_MS;
        scene = Scene {
            up_queue_ms: trip_ms - THIN.base_rtt_ms,
            // More would overflow the buffer, but would make no longer queue.
            down_queue_ms: (busy_ms - trip_ms).clamp(0.0, 4.0),
            starved: (1.0 - busy_ms / trip_ms).max(0.0),
            ..THIN
        };
        guidances = [guidances[1], download.round(scene)];
    }
    scene
}

#[test]
fn the_uplink_stores_a_window_that_the_path_cannot_hold_but_only_up_to_a_limit() {
    // The path holds 160 segments. The faster uplink has no queue with an ACK for every second.
    for acks_per_ms in [1.0, 2.5] {
        let mut download = paced();
        let stored = after_rounds_with(&mut download, acks_per_ms, 210.0);
        assert_eq!(stored.down_queue_ms, 0.0, "{acks_per_ms}");
        assert!((0.04..0.08).contains(&stored.starved), "{}", stored.starved);

        let beyond = after_rounds_with(&mut download, acks_per_ms, 300.0);
        assert!(beyond.up_queue_ms < 21.0, "{}", beyond.up_queue_ms);
    }
}

#[test]
fn a_recovery_gets_no_more_than_the_usual_share_of_acks() {
    let mut download = paced();
    after_rounds_with(&mut download, 2.5, 210.0);
    assert!(stride(download.guidance).unwrap() < 1.6);
    assert_eq!(stride(download.round(LOSS)), Some(2.0));
}

#[test]
fn only_acks_of_single_segments_are_held_while_the_uplink_carries_the_others() {
    let guidance = paced().rounds(20, STARVED);
    assert_eq!((stride(guidance), hold_ms(guidance)), (Some(2.0), 4.0));
    let slow = Scene {
        mbit: 2.0,
        ..STARVED
    };
    assert_eq!(hold_ms(paced().rounds(20, slow)), 0.0);
}

#[test]
fn a_queue_of_other_traffic_earns_no_longer_hold_than_relief_and_is_soon_forgotten() {
    let mut download = paced();
    assert_eq!(hold_ms(download.rounds(200, THIN)), 4.0);
    assert_eq!(stride(download.rounds(40, STARVED)), Some(2.0));
}

#[test]
fn a_flow_is_paced_only_after_a_loss_in_a_small_buffer() {
    assert_eq!(stride(settled(STARVED).rounds(10, THIN)), None);
    let mut download = paced();
    download.round(QUEUED);
    download.round(LOSS);
    assert_eq!(stride(download.rounds(10, THIN)), None);
}

#[test]
fn pacing_begins_when_a_train_overflows_and_lasts_only_if_acks_queue() {
    for (then, stays) in [(STARVED, false), (THIN, true)] {
        let mut download = settled(STARVED);
        assert_eq!(stride(download.round(LOSS)), Some(2.0));
        assert!((0..8).all(|_| stride(download.round(then)).is_some()));
        assert_eq!(stride(download.rounds(10, then)).is_some(), stays);
    }
}

#[test]
fn a_fast_flow_gets_no_trial() {
    let fast = Scene {
        mbit: 1000.0,
        ..STARVED
    };
    let guidance = settled(fast).round(Scene {
        has_loss: true,
        ..fast
    });
    assert_eq!(stride(guidance), None);
}

#[test]
fn a_sender_that_speeds_up_after_an_overflow_ends_the_trial() {
    let mut download = settled(STARVED);
    download.round(LOSS);
    let paced = [100.0, 200.0].map(|mbit| stride(download.round(Scene { mbit, ..THIN })).is_some());
    assert_eq!(paced, [true, false]);
}

#[test]
fn a_sender_that_losses_do_not_slow_is_not_paced() {
    let mut download = settled(STARVED);
    download.round(Scene {
        is_paced: true,
        ..LOSS
    });
    for mbit in [80.0, 120.0, 180.0, 270.0, 400.0] {
        assert_eq!(stride(download.round(Scene { mbit, ..THIN })), None);
    }
    let full = Scene {
        starved: 0.0,
        ..THIN
    };
    assert_eq!(stride(download.rounds(10, full)), None);
}

#[test]
fn a_flow_that_a_window_limits_is_not_paced() {
    let limited = Scene {
        window_bytes: 150_000,
        ..THIN
    };
    assert_eq!(stride(paced().round(limited)), None);

    let settings = Settings {
        low_latency: true,
        ..Settings::new(Policy::Auto)
    };
    let mut download = Download::new(settings, THIN.base_rtt_ms);
    download.rounds(6, STARVED);
    download.round(LOSS);
    assert_eq!(stride(download.rounds(10, THIN)), None);
}
