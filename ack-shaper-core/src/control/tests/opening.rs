//! How `auto` lets a thin uplink pace the first rounds of slow start.

use super::{
    Guidance, MS, Policy, Report, Scene, Settings,
    start::{SEGMENT_MS, Start},
    stride,
};

#[test]
fn the_sender_keeps_to_the_downlinks_rate_and_no_round_waits_for_a_slow_uplink() {
    // Broken trains keep slow start going for a round whose ACKs take longer.
    let paths = [(140.0, 1.0, 0.0), (200.0, 2.0, 2.5)];
    for ((rtt_ms, trips, surplus_ms), ack_ms) in paths
        .into_iter()
        .flat_map(|path| [1.0, 1.5, 2.5].map(|ack_ms| (path, ack_ms)))
    {
        let mut start = Start::new(Settings::new(Policy::Auto), rtt_ms, ack_ms);
        let mut rounds = 0;
        while let Some(stride) = stride(start.round()) {
            rounds += 1;
            let acks_ms = start.segments / stride * ack_ms;
            let answer_ms = 2.0 * start.segments * SEGMENT_MS;
            assert!(acks_ms < 1.02 * trips * rtt_ms, "{ack_ms}: {acks_ms}");
            // Only a window that the path cannot hold may be sent faster than it drains.
            let least_ms = 0.98 * answer_ms.min(rtt_ms) - surplus_ms;
            assert!(acks_ms > least_ms, "{ack_ms}: {stride}");
        }
        assert!(rounds >= 4, "{ack_ms}: {rounds}");
    }
}

#[test]
fn trains_are_broken_only_on_a_far_path_whose_uplink_would_stretch_them() {
    let cases = [
        (200.0, 1.0, true),
        (100.0, 1.0, false),
        (200.0, 0.5, false),
        (200.0, 2.5, false),
    ];
    for (rtt_ms, ack_ms, is_broken) in cases {
        let mut start = Start::new(Settings::new(Policy::Auto), rtt_ms, ack_ms);
        let breaks = [(); 9].map(|()| start.round().has(Guidance::BREAK_TRAINS));
        assert_eq!(breaks.contains(&true), is_broken, "{rtt_ms} {ack_ms}");
        assert!(!breaks[0] && !breaks[8], "{rtt_ms} {ack_ms}: {breaks:?}");
    }
}

#[test]
fn a_slower_uplink_gets_no_more_acks_than_the_stack_usually_sends() {
    let mut start = Start::far(2.5);
    start.round();
    assert_eq!(stride(start.round()), Some(2.0));
}

#[test]
fn very_short_paths_and_low_latency_have_no_opening() {
    let low_latency = Settings {
        low_latency: true,
        ..Settings::new(Policy::Auto)
    };
    for (settings, rtt_ms) in [(Settings::new(Policy::Auto), 14.0), (low_latency, 200.0)] {
        let mut start = Start::new(settings, rtt_ms, 0.5);
        for guidance in [(); 4].map(|()| start.round()) {
            assert_eq!(stride(guidance), None, "{rtt_ms}");
            assert!(!guidance.has(Guidance::PAIR_ACKS), "{rtt_ms}");
        }
    }
}

#[test]
fn a_small_path_keeps_its_opening_only_if_the_second_train_shows_that_the_uplink_keeps_up() {
    for (rtt_ms, ack_ms, keeps_up) in [(40.0, 0.5, true), (20.0, 0.5, true), (40.0, 1.0, false)] {
        let mut start = Start::new(Settings::new(Policy::Auto), rtt_ms, ack_ms);
        let [trial, next] = [(); 2].map(|()| start.round());
        assert_eq!(stride(trial), Some(1.0));
        assert!(trial.has(Guidance::PAIR_ACKS) && !next.has(Guidance::PAIR_ACKS));
        assert_eq!(stride(next).is_some(), keeps_up, "{rtt_ms} {ack_ms}");
    }
}

#[test]
fn no_ack_waits_for_its_pair_once_an_upload_has_begun() {
    let mut start = Start::new(Settings::new(Policy::Auto), 40.0, 0.5);
    start.crowd.note_uploaded(0, 0);
    start
        .crowd
        .note_uploaded(start.download.report.end_ns, 15_000);
    let trial = start.round();
    assert_eq!(stride(trial), Some(1.0));
    assert!(!trial.has(Guidance::PAIR_ACKS));
}

#[test]
fn large_and_long_paths_need_no_trial() {
    for rtt_ms in [55.0, 200.0] {
        let first = Start::new(Settings::new(Policy::Auto), rtt_ms, 1.0).round();
        assert_eq!(stride(first), Some(1.0));
        assert!(!first.has(Guidance::PAIR_ACKS), "{rtt_ms}");
    }
}

#[test]
fn a_shorter_path_that_is_large_has_an_opening_unless_its_uplink_is_too_thin() {
    let strides = [1.0, 2.0].map(|ack_ms| {
        let mut start = Start::new(Settings::new(Policy::Auto), 55.0, ack_ms);
        start.round();
        stride(start.round())
    });
    assert_eq!(strides, [Some(2.0), None]);
}

#[test]
fn a_standing_queue_ends_the_opening_until_the_sender_starts_again() {
    let mut start = Start::far(0.5);
    assert!(stride(start.round()).is_some());
    start.scene.up_queue_ms = 40.0;
    assert_eq!(stride(start.round()), None);
    start.scene.up_queue_ms = 0.0;
    assert_eq!(stride(start.round()), None);

    start.download.measure(start.scene);
    start.download.report.bits |= Report::AFTER_IDLE;
    assert_eq!(stride(start.download.answer()), None);
    (start.segments, start.train_ms) = (10.0, 10.0 * SEGMENT_MS);
    assert!(stride(start.round()).is_some());
}

#[test]
fn an_uplink_that_keeps_up_paces_the_sender_until_the_window_fills_the_path() {
    for ack_ms in [0.5, 0.6, 0.7] {
        let mut start = Start::far(ack_ms);
        while start.segments < 600.0 {
            let stride = stride(start.round()).expect("the opening goes on");
            let segment_ms = ack_ms / (2.0 * stride);
            assert!(segment_ms >= 0.99 * SEGMENT_MS, "{ack_ms}: {stride}");
        }
    }
}

#[test]
fn a_landing_drains_the_queue_at_the_downlinks_rate_for_three_rounds_at_most() {
    for ack_ms in [0.5, 0.7] {
        let mut start = Start::queued(ack_ms);
        for _ in 0..3 {
            let stride = stride(start.round()).expect("the landing goes on");
            let share = stride * SEGMENT_MS / ack_ms;
            assert!((share - 1.0).abs() < 0.05, "{ack_ms}: {stride}");
        }
        assert_eq!(stride(start.round()), None);
    }
}

#[test]
fn a_landing_ends_with_the_queue() {
    let mut start = Start::queued(0.5);
    assert!(stride(start.round()).is_some());
    start.scene.up_queue_ms = 0.0;
    assert_eq!(stride(start.round()), None);
    start.scene.up_queue_ms = 40.0;
    assert_eq!(stride(start.round()), None);
}

#[test]
fn a_slow_or_shared_uplink_gets_relief_without_a_landing() {
    assert_eq!(stride(Start::queued(1.0).round()), None);

    let mut start = Start::queued(0.5);
    let mut report = start.download.report;
    report.end_ns += (240.0 * MS) as u64;
    start.crowd.join(&report);
    assert_eq!(stride(start.round()), None);
}

#[test]
fn a_loss_that_forestalls_the_landing_is_paced_too() {
    let strides = [40.0, 0.0].map(|up_queue_ms| {
        let mut start = Start::queued(0.5);
        stride(start.download.round(Scene {
            up_queue_ms,
            starved: 0.0,
            has_loss: true,
            ..start.scene
        }))
    });
    assert!(matches!(strides, [Some(3.0..4.0), None]), "{strides:?}");
}

#[test]
fn a_loss_after_a_landing_is_paced_though_it_hit_no_train() {
    let strides = [0.5, 1.0].map(|ack_ms| {
        let mut start = Start::queued(ack_ms);
        start.round();
        stride(start.download.round(Scene {
            starved: 0.0,
            has_loss: true,
            ..start.scene
        }))
    });
    assert!(matches!(strides, [Some(3.0..4.0), None]), "{strides:?}");
}
