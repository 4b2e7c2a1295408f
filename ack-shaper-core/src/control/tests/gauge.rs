//! How the opening measures a link whose trains jitter distorts.

use super::{
    Guidance, MS, Policy, Report, Settings,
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
fn rounds_that_end_inside_their_trains_thin_no_short_train() {
    let mut start = jittery(ACK_MS);
    for _ in 0..3 {
        start.train_ms += 9.0;
        // The next train answers more ACKs than this round counts.
        let uncounted = start.segments as u32 / 3;
        let guidance = start.distorted_round(|report| report.acks.advancing -= uncounted);
        assert_eq!(stride(guidance), Some(1.0), "{}", start.segments);
    }
}

#[test]
fn a_thinner_uplink_is_still_thinned_once_its_trains_are_long() {
    let mut start = jittery(1.5);
    let strides = [(); 4].map(|()| stride(start.round()).unwrap());
    assert!(strides[0] < 1.5 && strides[3] > 2.5, "{strides:?}");
}

/// Reports the next two trains as one round.
fn double_round(start: &mut Start) -> Guidance {
    let (segments, train_ms, rtt_ms) = (start.segments, start.train_ms, start.scene.base_rtt_ms);
    (start.segments, start.train_ms) = (2.0 * segments, 2.0 * train_ms);
    start.distorted_round(|report: &mut Report| {
        report.end_ns += (rtt_ms * MS) as u64;
        report.round.echo_wait_ns += ((rtt_ms - train_ms) * MS) as u64;
        report.round.segments += segments as u32;
        report.acks.advancing += segments as u32;
    })
}

#[test]
fn the_opening_outlasts_a_round_with_two_trains() {
    let mut start = Start::far(ACK_MS);
    start.round();
    assert_eq!(stride(double_round(&mut start)), Some(1.0));
    assert!(keeps_to_the_downlink(start));
}

#[test]
fn trains_are_broken_no_sooner_after_such_a_round() {
    // The last train's 80 segments need a break on the slower uplink, the round's 120 on both.
    for (ack_ms, is_broken) in [(1.0, false), (1.5, true)] {
        let mut start = Start::new(Settings::new(Policy::Auto), 400.0, ack_ms);
        start.round();
        start.round();
        let guidance = double_round(&mut start);
        assert_eq!(guidance.has(Guidance::BREAK_TRAINS), is_broken, "{ack_ms}");
    }
}

#[test]
fn a_silence_longer_than_its_round_passes_every_ack() {
    let mut start = jittery(ACK_MS);
    let guidance = start.distorted_round(|report| report.longest_gap_ns = u32::MAX);
    assert_eq!(stride(guidance), Some(1.0));
}
