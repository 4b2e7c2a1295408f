//! How `auto` tells a thin uplink from a wide one that is late now and then.

use super::{Download, QUEUED, STARVED, Scene, THIN, hold_ms, settled};

/// Only a thin uplink earns the longer hold.
fn counts_as_thin(download: &mut Download) -> bool {
    hold_ms(download.rounds(6, QUEUED)) > 6.0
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
        assert!(!counts_as_thin(&mut download));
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
fn an_uplink_that_has_carried_all_acks_counts_as_wide_again_once_its_queue_is_long_gone() {
    let is_thin_after = |carried_mbit, calm_rounds| {
        let mut download = settled(Scene {
            mbit: carried_mbit,
            ..STARVED
        });
        download.rounds(3, THIN);
        download.rounds(calm_rounds, QUEUED);
        counts_as_thin(&mut download)
    };
    assert!(is_thin_after(100.0, 50));
    assert!(!is_thin_after(100.0, 120));
    assert!(is_thin_after(50.0, 120));
}
