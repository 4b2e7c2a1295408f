//! How `auto` tells a thin uplink from a wide one that jitters or is late now and then.

use super::{Download, QUEUED, STARVED, Scene, THIN, hold_ms, settled};
use crate::{Guidance, Policy, Settings};

/// Only a tight or thin uplink earns the longer hold.
fn earns_long_holds(download: &mut Download) -> bool {
    hold_ms(download.rounds(6, QUEUED)) > 6.0
}

/// Only a thin uplink keeps the longer hold through a recovery.
fn counts_as_thin(download: &mut Download) -> bool {
    let recovery = Scene {
        has_loss: true,
        ..QUEUED
    };
    earns_long_holds(download) && hold_ms(download.rounds(3, recovery)) > 6.0
}

/// Twice as fast as [`settled`] has seen the uplink cope with.
const FLOOD: Scene = Scene {
    up_queue_ms: 5.0,
    ..Scene::BUSY
};

#[test]
fn only_an_uplink_queue_that_lasts_allows_longer_holds() {
    let hold_after = |rounds| {
        let mut download = settled(THIN);
        download.rounds(rounds, THIN);
        hold_ms(download.rounds(6, QUEUED))
    };
    assert_eq!((hold_after(1), hold_after(2)), (6.0, 16.0));
}

#[test]
fn one_late_round_starts_relief_only_if_the_uplink_never_carried_so_many_acks() {
    let hold_after_hiccup = |starved| {
        let mut download = settled(STARVED);
        let scene = Scene { starved, ..STARVED };
        download.round(Scene {
            up_queue_ms: 10.0,
            ..scene
        });
        hold_ms(download.round(scene))
    };
    assert_eq!(hold_after_hiccup(0.5), 0.0);
    assert!(hold_after_hiccup(0.1) > 3.0);
}

#[test]
fn hiccups_that_span_several_short_rounds_bring_no_hold_but_a_lasting_queue_does() {
    let short = Scene {
        base_rtt_ms: 10.0,
        ..STARVED
    };
    let late = Scene {
        up_queue_ms: 10.0,
        ..short
    };
    let mut download = settled(short);
    for _ in 0..10 {
        assert_eq!(hold_ms(download.rounds(4, late)), 0.0);
        assert_eq!(hold_ms(download.rounds(20, short)), 0.0);
    }
    assert_eq!(hold_ms(download.rounds(6, late)), 4.0);
}

#[test]
fn a_hiccup_while_few_acks_leave_is_not_blamed_on_them() {
    let mut download = settled(STARVED);
    download.rounds(10, QUEUED);
    for _ in 0..3 {
        download.round(Scene {
            up_queue_ms: 10.0,
            ..QUEUED
        });
        assert!(!earns_long_holds(&mut download));
    }
}

#[test]
fn a_flood_is_no_hiccup_though_it_slows_the_download_to_what_the_uplink_has_carried() {
    let mut download = settled(STARVED);
    download.round(FLOOD);
    let slowed = Scene {
        up_queue_ms: 10.0,
        starved: 0.6,
        ..FLOOD
    };
    assert_eq!(hold_ms(download.round(slowed)), 4.0);
    assert!(counts_as_thin(&mut download));
}

#[test]
fn two_floods_within_a_second_prove_the_uplink_thin() {
    let is_thin_with_a_pause_of = |rounds| {
        let mut download = settled(STARVED);
        download.round(FLOOD);
        download.rounds(rounds, STARVED);
        download.round(FLOOD);
        counts_as_thin(&mut download)
    };
    assert_eq!([10, 30].map(is_thin_with_a_pause_of), [true, false]);
}

#[test]
fn one_flood_makes_the_uplink_tight_until_it_has_carried_all_acks() {
    let is_tight = |guidance: Guidance| guidance.has(Guidance::TIGHT_UPLINK);
    let mut download = settled(STARVED);
    assert!(!is_tight(download.rounds(6, QUEUED)));

    let mut download = settled(STARVED);
    assert!(is_tight(download.round(FLOOD)));
    let held = download.rounds(6, QUEUED);
    assert!(is_tight(held) && hold_ms(held) == 16.0, "{held:?}");
    // The uplink has carried the ACKs of a round at half the rate.
    assert!(!is_tight(download.round(STARVED)));
}

#[test]
fn no_uplink_is_tight_once_a_small_buffer_has_overflowed() {
    let is_tight_behind = |down_queue_ms| {
        let mut download = settled(STARVED);
        download.rounds(2, FLOOD);
        let overflow = Scene {
            down_queue_ms,
            has_loss: true,
            ..Scene::BUSY
        };
        download.round(overflow).has(Guidance::TIGHT_UPLINK)
    };
    assert_eq!([10.0, 20.0].map(is_tight_behind), [false, true]);
}

#[test]
fn the_loss_that_ends_slow_start_braces_a_tight_uplink_and_no_other() {
    let hold_after_queue_of = |up_queue_ms| {
        let mut download = Download::new(Settings::new(Policy::Auto), 40.0);
        for (starved, up_queue_ms) in [(0.97, 0.0), (0.94, 0.0), (0.88, up_queue_ms), (0.7, 0.0)] {
            download.round(Scene {
                starved,
                up_queue_ms,
                ..Scene::BUSY
            });
        }
        download.round(Scene {
            has_loss: true,
            ..QUEUED
        });
        hold_ms(download.rounds(
            6,
            Scene {
                starved: 0.1,
                ..STARVED
            },
        ))
    };
    assert!(
        (2.2..2.5).contains(&hold_after_queue_of(2.0)),
        "{}",
        hold_after_queue_of(2.0)
    );
    assert!(hold_after_queue_of(0.0) < 1.0);
}

#[test]
fn a_tight_uplink_earns_no_larger_share_of_a_buffer_that_has_overflowed() {
    let mut download = settled(STARVED);
    download.round(FLOOD);
    download.round(Scene {
        down_queue_ms: 24.0,
        has_loss: true,
        ..STARVED
    });
    let half_full = Scene {
        down_queue_ms: 12.0,
        ..Scene::BUSY
    };
    let guidance = download.rounds(20, half_full);
    assert!(guidance.has(Guidance::TIGHT_UPLINK));
    assert_eq!(hold_ms(guidance).round(), 8.0);
}

#[test]
fn an_uplink_that_has_carried_all_acks_counts_as_wide_again_once_its_queue_is_long_gone() {
    let after = |carried_mbit, calm_rounds| {
        let mut download = settled(Scene {
            mbit: carried_mbit,
            ..STARVED
        });
        download.rounds(3, THIN);
        download.rounds(calm_rounds, QUEUED);
        download
    };
    assert!(counts_as_thin(&mut after(100.0, 50)));
    assert!(!earns_long_holds(&mut after(100.0, 120)));
    assert!(counts_as_thin(&mut after(50.0, 120)));
}

/// Rounds whose ACKs wait for turns on the uplink, and the hold after each.
fn holds_under_jitter<const ROUNDS: usize>(download: &mut Download) -> [f64; ROUNDS] {
    const WAITS_MS: [f64; 7] = [3.0, 5.0, 2.0, 4.0, 7.0, 3.0, 1.0];
    core::array::from_fn(|round| {
        hold_ms(download.round(Scene {
            up_queue_ms: WAITS_MS[round % WAITS_MS.len()],
            ..STARVED
        }))
    })
}

#[test]
fn short_waits_that_relief_does_not_end_are_jitter_and_bring_no_more_holds() {
    let mut download = settled(STARVED);
    let holds_ms = holds_under_jitter::<300>(&mut download);
    assert!(holds_ms[4] > 3.0, "relief must be tried: {holds_ms:?}");
    assert_eq!(holds_ms[20..], [0.0; 280]);
    assert!(!earns_long_holds(&mut download));
}

#[test]
fn a_flood_shows_through_jitter_and_is_not_explained_away_by_it() {
    let mut download = settled(STARVED);
    holds_under_jitter::<30>(&mut download);
    download.rounds(2, THIN);
    let holds_ms = holds_under_jitter::<14>(&mut download);
    assert!(holds_ms.iter().all(|&ms| ms > 3.0), "{holds_ms:?}");
    assert!(counts_as_thin(&mut download));
}

/// How many rounds of jitter pass after a long wait until the hold ends, counted in sevens.
fn rounds_held_after_a_long_wait(download: &mut Download) -> usize {
    download.rounds(2, THIN);
    let is_held = |_: &usize| holds_under_jitter::<7>(download)[6] != 0.0;
    7 * (0..1000).take_while(is_held).count()
}

#[test]
fn jitter_does_not_make_the_relief_for_one_hiccup_last() {
    let mut download = settled(STARVED);
    holds_under_jitter::<28>(&mut download);
    for _ in 0..4 {
        let rounds = rounds_held_after_a_long_wait(&mut download);
        assert!((14..50).contains(&rounds), "{rounds}");
        assert_eq!(holds_under_jitter::<70>(&mut download), [0.0; 70]);
    }
}

#[test]
fn a_queue_that_returns_when_relief_ends_is_believed_for_longer_each_time() {
    let mut download = settled(STARVED);
    holds_under_jitter::<28>(&mut download);
    let rounds = [(); 4].map(|()| rounds_held_after_a_long_wait(&mut download));
    assert!(rounds[1] > 5 * rounds[0], "{rounds:?}");
    assert!(rounds[2] > 5 * rounds[1], "{rounds:?}");
    assert!(rounds[3] < 2 * rounds[2], "{rounds:?}");
}

#[test]
fn a_buffer_that_jitter_alone_can_overflow_earns_no_hold() {
    let hold_behind_buffer_of = |down_queue_ms, has_jitter| {
        let mut download = settled(STARVED);
        if has_jitter {
            holds_under_jitter::<28>(&mut download);
        }
        download.round(Scene {
            down_queue_ms,
            has_loss: true,
            ..STARVED
        });
        let half_full = Scene {
            down_queue_ms: 5.0,
            ..Scene::BUSY
        };
        hold_ms(download.rounds(20, half_full))
    };
    assert_eq!(hold_behind_buffer_of(10.0, true), 0.0);
    assert!(hold_behind_buffer_of(10.0, false) > 3.0);
    assert_eq!(hold_behind_buffer_of(30.0, true), 6.0);
}

#[test]
fn neither_a_long_queue_nor_the_waits_of_recoveries_count_as_jitter() {
    let recovery = Scene {
        up_queue_ms: 5.0,
        has_loss: true,
        ..STARVED
    };
    for scene in [THIN, recovery] {
        let mut download = settled(STARVED);
        // Losses in a buffer that is not known to be deep would have the flow paced.
        download.round(QUEUED);
        assert_eq!(hold_ms(download.rounds(40, scene)), 4.0);
    }
}

#[test]
fn a_short_queue_counts_again_once_jitter_has_ended() {
    let hold_after_calm_of = |rounds| {
        let mut download = settled(STARVED);
        holds_under_jitter::<30>(&mut download);
        download.rounds(rounds, STARVED);
        let queued = Scene {
            up_queue_ms: 6.0,
            ..STARVED
        };
        hold_ms(download.rounds(3, queued))
    };
    assert_eq!([0, 15].map(hold_after_calm_of), [0.0, 4.0]);
}

#[test]
fn jitter_keeps_the_longer_holds_only_while_a_queue_on_the_downlink_makes_them_free() {
    let mut download = settled(STARVED);
    let bridged = Scene {
        up_queue_ms: 4.0,
        ..QUEUED
    };
    download.rounds(3, FLOOD);
    assert_eq!(hold_ms(download.rounds(60, bridged)), 16.0);
    assert_eq!(holds_under_jitter::<20>(&mut download)[19], 0.0);
    assert_eq!(hold_ms(download.rounds(60, bridged)), 6.0);
}
