//! The longest hold under `--low-latency`.

extern crate alloc;

use alloc::vec::Vec;

use super::{Crowd, Download, MS, STARVED, Scene, hold_ms, median, settle};

const SCENE: Scene = Scene {
    mbit: 20.0,
    is_paced: true,
    ..STARVED
};

/// A download whose ACKs are all that the uplink carries.
struct Uplink {
    download: Download,
    queue_ms: f64,
}

impl Uplink {
    fn new() -> Self {
        Self {
            download: settle(Download::steered(40.0), SCENE),
            queue_ms: 0.0,
        }
    }

    /// The median queue and hold in ms, over `rounds` in which an ACK takes `ack_ms`. A test for
    /// jitter may flood the uplink for a few of them.
    fn run(&mut self, rounds: u32, ack_ms: f64) -> (f64, f64) {
        let (mut queues_ms, mut holds_ms) = (Vec::new(), Vec::new());
        for _ in 0..rounds {
            let hold_ms = hold_ms(self.download.round(Scene {
                up_queue_ms: self.queue_ms,
                ..SCENE
            }));
            let load = ack_ms / hold_ms.max(1.0);
            self.queue_ms = (self.queue_ms + (load - 1.0) * 40.0).clamp(0.0, 400.0);
            queues_ms.push(self.queue_ms);
            holds_ms.push(hold_ms);
        }
        (median(&mut queues_ms), median(&mut holds_ms))
    }
}

#[test]
fn the_hold_outlasts_an_ack_on_a_slow_uplink_and_no_more() {
    for ack_ms in [3.3, 4.0, 5.3, 7.0] {
        let mut uplink = Uplink::new();
        uplink.run(50, ack_ms);
        let (queue_ms, hold_ms) = uplink.run(300, ack_ms);
        assert!(
            queue_ms < 6.0 && hold_ms < 1.3 * ack_ms,
            "{ack_ms} ms: queue {queue_ms}, hold {hold_ms}"
        );
    }
}

#[test]
fn the_hold_is_short_again_once_the_uplink_is_faster() {
    let mut uplink = Uplink::new();
    assert!(uplink.run(100, 7.0).1 > 6.0);
    uplink.run(300, 2.9);
    let short_queue = Scene {
        up_queue_ms: 5.5,
        ..SCENE
    };
    assert_eq!(hold_ms(uplink.download.rounds(3, short_queue)), 3.0);
}

/// The holds of a download whose ACKs wait for each of `waits_ms` in turn, whatever it does.
fn holds_ms(waits_ms: [f64; 2], upload_mbit: f64) -> Vec<f64> {
    let mut crowd = Crowd::default();
    let mut download = settle(Download::steered(40.0), SCENE);
    let rounds = waits_ms.into_iter().cycle().take(40);
    rounds
        .map(|up_queue_ms| {
            let now_ns = download.report.end_ns;
            crowd.note_uploaded(now_ns, (upload_mbit * 125.0 * now_ns as f64 / MS) as u64);
            let scene = Scene {
                up_queue_ms,
                ..SCENE
            };
            hold_ms(download.round_among(scene, &mut crowd))
        })
        .collect()
}

#[test]
fn a_wait_that_no_hold_shortens_raises_it_only_so_far() {
    let longest_and_last = |waits_ms, upload_mbit| {
        let holds_ms = holds_ms(waits_ms, upload_mbit);
        (holds_ms.iter().copied().fold(0.0, f64::max), holds_ms[39])
    };
    let [path, our_upload, other_upload] = [
        longest_and_last([100.0, 100.0], 0.0),
        longest_and_last([100.0, 104.0], 2.0),
        longest_and_last([100.0, 104.0], 0.0),
    ];
    assert_eq!(path, (8.0, 3.0));
    assert_eq!(our_upload, (3.0, 3.0));
    assert_eq!(other_upload, (8.0, 8.0));
}
