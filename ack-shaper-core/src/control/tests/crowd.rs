//! How `auto` relieves a thin uplink that many downloads share.

use super::{Crowd, Download, MSS, STARVED, Scene, hold_ms, settle, settled, stride};
use crate::{Guidance, MILLISECOND, Report, Round};

/// One download's part of a link whose uplink stays flooded. Unlike an upload, ACKs cause no long pause.
const FLOODED: Scene = Scene {
    mbit: 3.0,
    up_queue_ms: 150.0,
    is_paced: true,
    ..STARVED
};

/// The guidance of a download after 20 rounds of each of `scenes`, beside `count` others in `beside`.
fn guidance_beside(scenes: &[Scene], count: usize, beside: Scene) -> Guidance {
    guidance_of(settled(scenes[0]), scenes, count, beside)
}

fn guidance_of(mut download: Download, scenes: &[Scene], count: usize, beside: Scene) -> Guidance {
    let mut crowd = Crowd::default();
    let mut others: [Download; 31] = core::array::from_fn(|_| settled(beside));
    for scene in scenes.iter().flat_map(|&scene| [scene; 20]) {
        for other in &mut others[..count] {
            while other.report.end_ns <= download.report.end_ns {
                other.round_among(beside, &mut crowd);
            }
        }
        download.round_among(scene, &mut crowd);
    }
    download.guidance
}

fn hold_beside(scene: Scene, count: usize, beside: Scene) -> f64 {
    hold_ms(guidance_beside(&[scene], count, beside))
}

fn hold_among(flows: usize, scene: Scene) -> f64 {
    hold_beside(scene, flows - 1, scene)
}

#[test]
fn downloads_that_flood_the_uplink_together_hold_longer_than_one_alone() {
    let alone_ms = hold_ms(settled(FLOODED).rounds(20, FLOODED));
    assert_eq!(hold_among(1, FLOODED), alone_ms);
    assert!(alone_ms < 13.0, "{alone_ms}");
    assert_eq!(hold_among(6, FLOODED).round(), 30.0);
}

#[test]
fn low_latency_shortens_the_relief_of_one_download_but_not_of_a_crowd() {
    let holds_ms = [0, 5].map(|others| {
        let download = settle(Download::steered(40.0), FLOODED);
        hold_ms(guidance_of(download, &[FLOODED], others, FLOODED)).round()
    });
    assert_eq!(holds_ms, [3.0, 30.0]);
}

/// The caps of flows with `flights` in flight, both in segments, after some `rounds` in which their
/// ACKs wait for each of `waits_ms` in turn.
fn caps_behind<const N: usize>(waits_ms: [f64; 2], flights: [f64; N], rounds: usize) -> [f64; N] {
    let mut crowd = Crowd::default();
    let mut flows = flights.map(|_| settle(Download::steered(40.0), FLOODED));
    for up_queue_ms in waits_ms.into_iter().cycle().take(rounds) {
        for (flow, segments) in flows.iter_mut().zip(flights) {
            let scene = Scene {
                mbit: segments * MSS / (40.0 + up_queue_ms) / 125.0,
                starved: 0.0,
                up_queue_ms,
                ..FLOODED
            };
            flow.round_among(scene, &mut crowd);
        }
    }
    flows.map(|flow| f64::from(flow.guidance.window_cap_bytes) / MSS)
}

#[test]
fn low_latency_does_not_yield_to_a_short_queue_of_acks() {
    let [crowd, ..] = caps_behind([20.0, 24.0], [10.0; 8], 24);
    let [alone] = caps_behind([20.0, 24.0], [10.0], 24);
    assert!(crowd > 11.0 && alone > 11.0, "{crowd}, {alone}");
}

#[test]
fn a_crowd_yields_to_a_long_queue_until_no_hold_has_ended_it() {
    let [early, late] = [6, 24].map(|rounds| caps_behind([100.0, 104.0], [10.0; 8], rounds)[0]);
    assert!(early < 10.0 && late > 11.0, "{early}, {late}");
}

#[test]
fn the_largest_flow_of_a_crowd_on_a_thin_uplink_gets_less_headroom() {
    let headroom = |flights: [f64; 4]| caps_behind([20.0, 24.0], flights, 24)[0] / flights[0];
    let [equal, largest] = [[60.0; 4], [60.0, 12.0, 12.0, 12.0]].map(headroom);
    assert!(largest < equal - 0.03, "{largest}, {equal}");
}

#[test]
fn a_crowd_holds_for_at_most_half_the_round_trip() {
    let flooded = Scene {
        base_rtt_ms: 20.0,
        ..FLOODED
    };
    let drained = Scene {
        up_queue_ms: 5.0,
        ..flooded
    };
    let guidance = guidance_beside(&[flooded, drained], 31, FLOODED);
    let share = guidance.hold_ns as f64 / guidance.last_segment_time_ns as f64;
    assert!((0.49..0.51).contains(&share), "{guidance:?}");
}

#[test]
fn downloads_that_meet_no_queue_lengthen_no_hold() {
    let calm = Scene {
        up_queue_ms: 0.0,
        ..FLOODED
    };
    assert_eq!(hold_beside(FLOODED, 30, calm), hold_among(1, FLOODED));
    assert_eq!(hold_beside(calm, 30, FLOODED), 0.0);
}

#[test]
fn a_crowd_holds_for_at_most_a_third_of_the_queue() {
    let long = Scene {
        up_queue_ms: 90.0,
        ..FLOODED
    };
    let crowded_ms = hold_among(32, long);
    assert!((28.0..=30.0).contains(&crowded_ms), "{crowded_ms}");
    let brief = Scene {
        up_queue_ms: 15.0,
        ..FLOODED
    };
    assert_eq!(hold_among(32, brief), hold_among(1, brief));
}

#[test]
fn a_crowd_of_fast_downloads_makes_no_larger_bursts() {
    let fast = Scene {
        mbit: 40.0,
        ..FLOODED
    };
    assert_eq!(hold_among(32, fast), hold_among(1, fast));
}

#[test]
fn a_download_joins_the_crowd_with_its_first_flood() {
    let first_hold_beside = |count: usize| {
        let mut crowd = Crowd::default();
        for _ in 0..count {
            settled(FLOODED).round_among(FLOODED, &mut crowd);
        }
        hold_ms(settled(FLOODED).round_among(FLOODED, &mut crowd))
    };
    let holds_ms = [0, 7].map(first_hold_beside);
    assert!(holds_ms[1] > 2.0 * holds_ms[0], "{holds_ms:?}");
}

#[test]
fn a_loss_without_a_queue_shows_a_small_buffer_only_among_few() {
    let overflow = Scene {
        has_loss: true,
        ..FLOODED
    };
    let is_tight_and_paced_beside = |count| {
        let guidance = guidance_beside(&[overflow], count, FLOODED);
        let is_tight = guidance.has(Guidance::TIGHT_UPLINK);
        (is_tight, stride(guidance).is_some())
    };
    assert_eq!(
        [3, 4].map(is_tight_and_paced_beside),
        [(false, true), (true, false)]
    );
}

/// Counts a round of 50 ms.
fn join(crowd: &mut Crowd, end_ms: u64, segments: u32) -> f64 {
    crowd.join(&Report {
        end_ns: end_ms * MILLISECOND,
        round: Round {
            start_ns: (end_ms - 50) * MILLISECOND,
            segments,
            ..Round::default()
        },
        ..Report::default()
    })
}

/// The count after 5 s in which ten flows report, each `skew_ms` behind the one before.
fn count_of_ten(crowd: &mut Crowd, segments: u32, skew_ms: u64) -> f64 {
    let ends_ms = (2..=100).flat_map(|round| (0..10).map(move |flow| 50 * round - flow * skew_ms));
    ends_ms
        .fold(0.0, |_, end_ms| join(crowd, end_ms, segments))
        .round()
}

#[test]
fn reports_count_alike_in_any_order() {
    let counts = [0, 3].map(|skew_ms| count_of_ten(&mut Crowd::default(), 20, skew_ms));
    assert_eq!(counts, [10.0; 2]);
}

#[test]
fn flows_that_trickle_count_in_part() {
    assert_eq!(count_of_ten(&mut Crowd::default(), 1, 0), 1.0);
}

#[test]
fn flows_that_have_ended_are_forgotten() {
    let mut crowd = Crowd::default();
    count_of_ten(&mut crowd, 20, 0);
    let last = (101..=140).fold(0.0, |_, round| join(&mut crowd, 50 * round, 20));
    assert_eq!(last.round(), 1.0);
}
