//! Holds in slow start.

use super::{Download, STARVED, Scene, hold_ms};
use crate::{MILLISECOND, Policy, Settings};

#[test]
fn slow_start_keeps_acks_close_enough_for_hystart() {
    let mut download = Download::new(Settings::new(Policy::Auto), 40.0);
    for starved in [0.97, 0.94, 0.88, 0.75, 0.5] {
        let guidance = download.round(Scene {
            starved,
            ..Scene::BUSY
        });
        assert_eq!(guidance.hold_ns, 0);
        assert!((MILLISECOND..2 * MILLISECOND).contains(&guidance.ramp_ns));
    }
}

#[test]
fn only_a_long_queue_on_the_uplink_is_worth_breaking_hystarts_train() {
    let hold_behind = |up_queue_ms, is_paced| {
        let scene = |starved, up_queue_ms| Scene {
            mbit: 100.0,
            starved,
            up_queue_ms,
            is_paced,
            ..Scene::BUSY
        };
        let mut download = Download::new(Settings::new(Policy::Auto), 40.0);
        for starved in [0.97, 0.94, 0.88] {
            download.round(scene(starved, 0.0));
        }
        // The buffer shows room for the bursts of all these holds.
        hold_ms(download.round(Scene {
            down_queue_ms: 5.0,
            ..scene(0.75, up_queue_ms)
        }))
    };
    let short = hold_behind(3.0, false);
    assert!((1.5..1.6).contains(&short), "{short}");
    assert!(hold_behind(5.0, false) > 3.0);
    // A paced start would flood that uplink with a whole train.
    assert!(hold_behind(3.0, true) > 2.1);
}

#[test]
fn one_short_wait_on_the_uplink_thins_the_rest_of_a_paced_start() {
    let holds_after = |up_queue_ms| {
        let paced = |starved, up_queue_ms| Scene {
            starved,
            up_queue_ms,
            is_paced: true,
            ..Scene::BUSY
        };
        let mut download = Download::new(Settings::new(Policy::Auto), 40.0);
        download.round(paced(0.97, 0.0));
        download.round(paced(0.94, up_queue_ms));
        [0.88, 0.75, 0.5].map(|share| hold_ms(download.round(paced(share, 0.0))))
    };
    assert_eq!(holds_after(2.0), [2.0; 3]);
    // A tick of the sender's timestamps is no wait.
    assert_eq!(holds_after(1.0), holds_after(0.0));
    assert!(holds_after(0.0).iter().all(|&hold_ms| hold_ms < 1.8));
}

#[test]
fn an_ack_inside_a_train_covers_few_segments() {
    let most_segments = |is_paced| {
        let mut download = Download::new(Settings::new(Policy::Auto), 40.0);
        let scene = Scene {
            is_paced,
            ..STARVED
        };
        download.rounds(2, scene).max_segments
    };
    assert_eq!([false, true].map(most_segments), [12, 64]);
}

#[test]
fn a_paced_start_is_thinned_once_it_has_many_acks_and_until_it_ends() {
    let paced = |starved| Scene {
        mbit: 100.0,
        starved,
        is_paced: true,
        ..Scene::BUSY
    };
    let mut download = Download::new(Settings::new(Policy::Auto), 40.0);
    let holds = [0.985, 0.97, 0.88, 0.75, 0.5].map(|share| hold_ms(download.round(paced(share))));
    // A CUBIC that paces needs HyStart's train too, with room for jitter: 1.1 ms, less two segments.
    let train_ms = 0.86832;
    assert_eq!(holds, [0.0, 0.0, train_ms, train_ms, train_ms]);
    let tapered_ms = hold_ms(download.rounds(3, paced(0.5)));
    assert!((tapered_ms / train_ms - 2.0 / 3.0).abs() < 0.01);
    assert_eq!(hold_ms(download.rounds(5, paced(0.5))), 0.0);
}
