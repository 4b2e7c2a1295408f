//! How much data one ACK may stand for.

use super::{Download, QUEUED, STARVED, Scene, settled};
use crate::{Guidance, Policy, Settings};

#[test]
fn one_ack_covers_at_most_a_burst() {
    let most_segments = |mbit| {
        let scene = Scene { mbit, ..QUEUED };
        settled(scene).rounds(5, scene).max_segments
    };
    assert_eq!(
        [100.0, 450.0, 750.0, 2000.0].map(most_segments),
        [64, 64, 97, 128]
    );
}

#[test]
fn one_ack_covers_half_the_window_or_a_little_more_while_nothing_pauses() {
    let percent_of_window = |starved, has_loss| {
        let lan = Scene {
            mbit: 400.0,
            base_rtt_ms: 1.0,
            down_queue_ms: 1.0,
            starved,
            has_loss,
            ..Scene::BUSY
        };
        let mut download = settled(lan);
        let guidance = download.round(lan);
        let window = guidance.cwnd_est as f64 / f64::from(Guidance::ONE);
        100.0 * f64::from(guidance.max_segments) / window
    };
    for (starved, has_loss, most) in [(0.0, false, 60.0), (0.1, false, 50.0), (0.0, true, 50.0)] {
        let percent = percent_of_window(starved, has_loss);
        assert!((most - 2.0..=most).contains(&percent), "{most}: {percent}");
    }
}

#[test]
fn a_flow_is_marked_while_it_is_too_fast_to_be_held() {
    let at = |mbit| Scene { mbit, ..QUEUED };
    let mut download = settled(QUEUED);
    let fast = download.rounds(3, at(10_000.0));
    assert!(fast.has(Guidance::TOO_FAST) && fast.hold_ns == 0);
    assert!(!download.round(at(1000.0)).has(Guidance::TOO_FAST));
}

#[test]
fn the_first_report_never_marks_a_flow_as_too_fast() {
    let mut download = Download::new(Settings::new(Policy::Auto), 40.0);
    let fast = Scene {
        mbit: 10_000.0,
        ..STARVED
    };
    let marks = [(); 2].map(|()| download.round(fast).has(Guidance::TOO_FAST));
    assert_eq!(marks, [false, true]);
}

#[test]
fn a_round_that_uses_less_of_the_window_does_not_shrink_it_but_a_loss_does() {
    let lan = |down_queue_ms, has_loss| Scene {
        mbit: 100.0,
        base_rtt_ms: 1.0,
        down_queue_ms,
        has_loss,
        ..Scene::BUSY
    };
    let mut download = settled(lan(0.0, false));
    let before = download.rounds(10, lan(4.0, false)).max_segments;
    assert!(download.round(lan(1.0, false)).max_segments >= before * 9 / 10);
    assert!(download.round(lan(1.0, true)).max_segments < before / 2);
}
