//! A downlink that delivers in batches, where ISAT is only the gap within one.

use super::{Crowd, Download, Guidance, MS, Policy, Scene, Settings, hold_ms, settled};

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
