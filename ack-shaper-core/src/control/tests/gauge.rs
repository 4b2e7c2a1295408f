//! How the opening measures a link whose trains jitter distorts.

use super::{
    MS, Report,
    start::{SEGMENT_MS, Start},
    stride,
};

const ACK_MS: f64 = 0.5;

/// A far start whose round trips have been 3 ms longer than the handshake's.
fn jittery(ack_ms: f64) -> Start {
    let mut start = Start::far(ack_ms);
    start.scene.up_queue_ms = 3.0;
    start.round();
    start
}

/// Whether the uplink keeps the answers to the next trains at the downlink's rate or below.
fn keeps_to_the_downlink(mut start: Start) -> bool {
    (0..3).all(|_| {
        stride(start.round()).is_some_and(|stride| start.ack_ms / (2.0 * stride) >= SEGMENT_MS)
    })
}

#[test]
fn a_train_that_jitter_has_stretched_makes_the_uplink_seem_no_slower() {
    for stretch_ms in [2.0, 5.0, 9.0] {
        let mut start = jittery(ACK_MS);
        start.train_ms += stretch_ms;
        assert!(keeps_to_the_downlink(start), "{stretch_ms}");
    }
}

#[test]
fn a_train_that_came_in_one_batch_makes_the_downlink_seem_no_faster() {
    let mut start = jittery(ACK_MS);
    start.distorted_round(|report| {
        report.isat_ns /= 8;
        report.round.echo_wait_ns =
            report.duration_ns() - u64::from(report.round.segments) * report.isat_ns;
    });
    assert!(keeps_to_the_downlink(start));
}

#[test]
fn a_thinner_uplink_is_still_thinned_once_its_trains_are_long() {
    let mut start = jittery(1.5);
    let strides = [(); 4].map(|()| stride(start.round()).unwrap());
    assert!(strides[0] < 1.5 && strides[3] > 2.5, "{strides:?}");
}

#[test]
fn the_opening_outlasts_a_round_with_two_trains() {
    let mut start = Start::far(ACK_MS);
    start.round();
    let (segments, train_ms) = (start.segments, start.train_ms);
    (start.segments, start.train_ms) = (2.0 * segments, 2.0 * train_ms);
    let guidance = start.distorted_round(|report: &mut Report| {
        report.end_ns += (200.0 * MS) as u64;
        report.round.echo_wait_ns += ((200.0 - train_ms) * MS) as u64;
        report.round.segments += segments as u32;
        report.acks.advancing += segments as u32;
    });
    assert_eq!(stride(guidance), Some(1.0));
    assert!(keeps_to_the_downlink(start));
}

#[test]
fn a_silence_longer_than_its_round_passes_every_ack() {
    let mut start = jittery(ACK_MS);
    let guidance = start.distorted_round(|report| report.longest_gap_ns = u32::MAX);
    assert_eq!(stride(guidance), Some(1.0));
}
