//! Which side a queue is found on, if it has formed between the handshake and the first sample.

use super::{Download, MS, STARVED, Scene, THIN, hold_ms};
use crate::control::path::Path;
use crate::{Policy, Report, Seq, Settings};

/// A download whose handshake got a timestamp that is off, and waited on the way down.
fn after_handshake(scene: Scene, off_ms: u32, waited_ms: f64) -> Download {
    let mut download = Download::new(Settings::new(Policy::Auto), scene.base_rtt_ms + waited_ms);
    let tsval = Seq(((scene.base_rtt_ms / 2.0) as u32).wrapping_sub(off_ms));
    download.report.first_way_up_us = Report::way_up_us(0, tsval);
    download
}

fn first_hold_ms(scene: Scene, off_ms: u32) -> f64 {
    hold_ms(after_handshake(scene, off_ms, 0.0).round(scene))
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
fn a_handshake_that_waited_on_the_way_down_still_shows_the_uplinks_queue() {
    for (up_queue_ms, waited_ms) in [(30.0, 5.0), (150.0, 4.0), (150.0, 100.0)] {
        let scene = Scene {
            up_queue_ms,
            ..STARVED
        };
        let (mut download, mut path) = (after_handshake(scene, 0, waited_ms), Path::default());
        for _ in 0..3 {
            download.measure(scene);
            let down_ms = path.update(&download.report).downlink_queue_ns() / MS;
            assert!(down_ms <= 2.0, "{up_queue_ms} {waited_ms}: {down_ms}");
        }
    }
}
