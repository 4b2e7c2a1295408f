use super::{Download, QUEUED, STARVED, Scene, THIN, hold_ms, settled};
use crate::{Guidance, MILLISECOND, Policy, Report, Seq, Settings};

#[test]
fn a_sender_that_waits_for_acks_gets_them_at_once() {
    let guidance = settled(STARVED).rounds(50, STARVED);
    assert_eq!((guidance.hold_ns, guidance.ramp_ns), (0, 0));
}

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
        hold_ms(download.round(scene(0.75, up_queue_ms)))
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
fn a_paced_start_is_thinned_once_it_has_many_acks_and_until_it_ends() {
    let paced = |starved| Scene {
        starved,
        is_paced: true,
        ..Scene::BUSY
    };
    let mut download = Download::new(Settings::new(Policy::Auto), 40.0);
    let holds = [0.97, 0.94, 0.88, 0.75, 0.5].map(|share| hold_ms(download.round(paced(share))));
    // A CUBIC that paces needs HyStart's train too: 1.8 ms, less two segments.
    let train_ms = 1.33664;
    assert_eq!(holds, [0.0, 0.0, train_ms, train_ms, train_ms]);
    let tapered_ms = hold_ms(download.rounds(3, paced(0.5)));
    assert!((tapered_ms / train_ms - 2.0 / 3.0).abs() < 0.01);
    assert_eq!(hold_ms(download.rounds(5, paced(0.5))), 0.0);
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
fn a_queue_on_the_uplink_is_relieved_whatever_the_senders_clock() {
    for sender_tick_ms in [0.001, 1.0, 4.0] {
        let scene = Scene {
            sender_tick_ms,
            ..THIN
        };
        assert_eq!(
            hold_ms(settled(scene).rounds(2, scene)),
            4.0,
            "{sender_tick_ms}"
        );
    }
}

#[test]
fn relief_goes_further_behind_a_queue_on_the_downlink() {
    let hold_behind = |down_queue_ms| {
        let scene = Scene {
            down_queue_ms,
            ..THIN
        };
        hold_ms(settled(scene).rounds(10, scene))
    };
    assert!(hold_behind(0.0) < 4.1);
    assert!((14.0..17.0).contains(&hold_behind(30.0)));
}

#[test]
fn relief_uses_all_of_a_queue_that_other_flows_keep_up_but_only_for_small_bursts() {
    let shared = Scene {
        mbit: 30.0,
        down_queue_ms: 12.0,
        up_queue_ms: 10.0,
        starved: 0.75,
        ..Scene::BUSY
    };
    let hold = |scene| hold_ms(settled(scene).rounds(20, scene));
    assert!(hold(shared) > 12.0);
    let alone = Scene {
        starved: 0.3,
        ..shared
    };
    let bunched = Scene {
        up_queue_ms: 30.0,
        ..shared
    };
    let fast = Scene {
        mbit: 150.0,
        ..shared
    };
    for hold_ms in [alone, bunched, fast].map(hold) {
        assert!((6.0..7.0).contains(&hold_ms), "{hold_ms}");
    }
}

#[test]
fn relief_that_proves_free_outlasts_its_cause() {
    let mut download = settled(THIN);
    download.rounds(3, THIN);
    assert!(hold_ms(download.rounds(4, Scene::BUSY)) > 4.0);
}

#[test]
fn a_flood_on_the_uplink_is_not_blamed_on_the_hold() {
    let mut download = settled(THIN);
    download.rounds(2, THIN);
    assert_eq!(hold_ms(download.rounds(6, QUEUED)), 16.0);
    let flood = Scene {
        up_queue_ms: 40.0,
        has_loss: true,
        ..STARVED
    };
    assert_eq!(hold_ms(download.rounds(3, flood)), 16.0);
}

#[test]
fn relief_fades_once_the_uplink_is_free() {
    let mut download = settled(THIN);
    download.rounds(3, THIN);
    assert!(hold_ms(download.rounds(10, STARVED)) > 3.0);
    assert_eq!(hold_ms(download.rounds(400, STARVED)), 0.0);
}

#[test]
fn a_fast_flow_keeps_a_short_hold_unless_its_buffer_is_shallow() {
    let hold_after_loss = |mbit, base_rtt_ms, buffer_ms| {
        let scene = Scene {
            mbit,
            base_rtt_ms,
            ..STARVED
        };
        let mut download = settled(scene);
        download.round(Scene {
            down_queue_ms: buffer_ms,
            has_loss: true,
            ..scene
        });
        hold_ms(download.rounds(12, scene))
    };
    assert_eq!(hold_after_loss(1000.0, 32.0, 10.0), 0.5);
    assert_eq!(hold_after_loss(1000.0, 200.0, 10.0), 1.0);
    assert_eq!(hold_after_loss(200.0, 32.0, 10.0), 0.0);
    assert_eq!(hold_after_loss(1000.0, 32.0, 1.0), 0.0);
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

/// The first hold of a download whose handshake met empty queues and got a timestamp that is off.
fn first_hold_ms(scene: Scene, off_ms: u32) -> f64 {
    let mut download = Download::new(Settings::new(Policy::Auto), scene.base_rtt_ms);
    let tsval = Seq(((scene.base_rtt_ms / 2.0) as u32).wrapping_sub(off_ms));
    download.report.first_way_up_us = Report::way_up_us(0, tsval);
    hold_ms(download.round(scene))
}

#[test]
fn a_queue_that_has_formed_since_the_handshake_is_found_on_the_right_side() {
    let down = Scene {
        down_queue_ms: 20.0,
        ..STARVED
    };
    assert_eq!(
        [THIN, down].map(|scene| first_hold_ms(scene, 0)),
        [4.0, 0.0]
    );
}

#[test]
fn a_handshake_whose_timestamp_came_from_a_cookie_or_a_proxy_is_ignored() {
    let down = Scene {
        down_queue_ms: 5.0,
        ..STARVED
    };
    for off_ms in [10, 63, 123_456_789, 7_u32.wrapping_neg()] {
        assert_eq!(first_hold_ms(down, off_ms), 0.0, "{off_ms}");
    }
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
