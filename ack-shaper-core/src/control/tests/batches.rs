//! A downlink that delivers in batches, where ISAT is only the gap within one.

use super::{Crowd, Download, Guidance, MS, Policy, QUEUED, Scene, Settings, hold_ms, settled};

fn batched_round(download: &mut Download, scene: Scene, crowd: &mut Crowd) -> Guidance {
    download.measure(scene);
    download.report.isat_ns = 5000;
    download.guidance = download.controller.on_report_among(&download.report, crowd);
    download.guidance
}

#[test]
fn a_paced_senders_late_answer_is_not_taken_for_a_queue_on_the_uplink() {
    let hold_after_waits_of = |up_queue_ms| {
        let slow = Scene {
            mbit: 10.0,
            starved: 0.3,
            ..Scene::BUSY
        };
        let mut download = settled(slow);
        let scene = Scene {
            up_queue_ms,
            ..slow
        };
        let rounds = [(); 5].map(|()| batched_round(&mut download, scene, &mut Crowd::default()));
        hold_ms(rounds[4])
    };
    assert_eq!(hold_after_waits_of(2.0), 0.0);
    assert!(hold_after_waits_of(8.0) > 2.0);
}

#[test]
fn only_a_download_that_is_really_fast_is_safe_from_an_uploads_start() {
    let is_exposed = |mbit| {
        let mut download = Download::new(Settings::new(Policy::Auto), 40.0);
        let mut crowd = Crowd::default();
        for _ in 0..3 {
            batched_round(
                &mut download,
                Scene {
                    mbit,
                    ..Scene::BUSY
                },
                &mut crowd,
            );
        }
        crowd.is_exposed(download.report.end_ns + MS as u64)
    };
    assert_eq!([30.0, 2000.0].map(is_exposed), [true, false]);
}

/// The holds in the 120 rounds after two overflows that are `apart` rounds apart.
fn holds_after_overflows(apart: usize, is_batched: bool, up_queue_ms: f64) -> [f64; 120] {
    let mut download = settled(Scene::BUSY);
    let mut round = |scene| {
        hold_ms(if is_batched {
            batched_round(&mut download, scene, &mut Crowd::default())
        } else {
            download.round(scene)
        })
    };
    for _ in 0..5 {
        round(Scene {
            up_queue_ms,
            ..QUEUED
        });
    }
    for number in 0..=apart {
        round(Scene {
            has_loss: number % apart == 0,
            ..QUEUED
        });
    }
    core::array::from_fn(|_| round(QUEUED))
}

#[test]
fn a_sender_that_soon_overflows_the_buffer_again_is_not_held_for_a_while() {
    let holds = holds_after_overflows(5, true, 0.0);
    assert!(holds[10..95].iter().all(|&ms| ms == 0.0), "{holds:?}");
    assert!(holds[119] > 2.0, "{holds:?}");
}

#[test]
fn holds_go_on_after_rare_overflows_or_one_recovery_and_without_batches_or_a_wide_uplink() {
    for case in [
        (20, true, 0.0),
        (1, true, 0.0),
        (5, false, 0.0),
        (5, true, 30.0),
    ] {
        let holds = holds_after_overflows(case.0, case.1, case.2);
        assert!(
            holds[20..].iter().all(|&ms| ms > 2.0),
            "{case:?}: {holds:?}"
        );
    }
}
