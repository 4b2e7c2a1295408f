//! What `auto` makes of a downlink that delivers nothing for a while, and then all at once.

use super::{Download, MS, STARVED, Scene, THIN, settled, start::Start, stride};

const STALL_MS: f64 = 100.0;

/// A round whose sample is late by a stall, with these silences.
fn late_round(download: &mut Download, longest_gap_ms: f64, quiet_ms: f64) {
    download.measure(Scene {
        down_queue_ms: STALL_MS,
        ..STARVED
    });
    download.report.longest_gap_ns = (longest_gap_ms * MS) as u32;
    download.report.quiet_ns = (quiet_ms * MS) as u64;
    download.answer();
    download.report.quiet_ns = 0;
}

/// Whether a loss and a flood of the uplink get the flow paced, as they do behind a small buffer.
fn counts_as_small(mut download: Download) -> bool {
    download.round(Scene {
        has_loss: true,
        ..STARVED
    });
    stride(download.rounds(5, THIN)).is_some()
}

#[test]
fn a_stall_does_not_make_a_small_buffer_count_as_deep() {
    let mut download = settled(STARVED);
    for _ in 0..3 {
        late_round(&mut download, STALL_MS, 0.0);
        download.rounds(4, STARVED);
    }
    assert!(counts_as_small(download));
}

#[test]
fn nor_does_one_that_ends_a_round_and_makes_the_next_late_too() {
    let mut download = settled(STARVED);
    late_round(&mut download, STALL_MS, STALL_MS);
    late_round(&mut download, 1.0, 0.0);
    assert!(counts_as_small(download));
}

#[test]
fn a_queue_counts_if_it_is_longer_than_the_silence_or_outlasts_a_stall() {
    for (rounds, silence_ms) in [(1, 1.0), (1, STALL_MS / 2.0), (3, STALL_MS)] {
        let mut download = settled(STARVED);
        for _ in 0..rounds {
            late_round(&mut download, silence_ms, 0.0);
        }
        assert!(!counts_as_small(download), "{rounds} {silence_ms}");
    }
}

#[test]
fn the_opening_outlasts_a_stall_and_learns_nothing_from_its_train() {
    let [mut calm, mut stalled] = [(); 2].map(|()| Start::far(0.7));
    for start in [&mut calm, &mut stalled] {
        start.round();
        start.round();
    }
    let before = stride(stalled.download.guidance);
    (stalled.scene.down_queue_ms, stalled.train_ms) = (STALL_MS, 0.1);
    assert_eq!(stride(stalled.round()), before);
    stalled.scene.down_queue_ms = 0.0;
    calm.round();
    let [calm, stalled] = [calm, stalled].map(|mut start| stride(start.round()).unwrap());
    assert!((stalled / calm - 1.0).abs() < 0.05, "{stalled} {calm}");
}

#[test]
fn a_delay_that_stays_ends_the_opening() {
    let mut start = Start::far(0.7);
    start.round();
    start.scene.down_queue_ms = STALL_MS;
    let is_open = [(); 3].map(|()| stride(start.round()).is_some());
    assert_eq!(is_open, [true, true, false]);
}
