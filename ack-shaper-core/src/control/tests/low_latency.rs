use super::{Crowd, Download, MS, MSS, Scene};
use crate::{Policy, Settings};

/// A sender that always fills its window, alone behind a buffer of 300 ms.
struct Loop {
    download: Download,
    crowd: Crowd,
    /// The windows of the next two rounds: a cap takes a round to reach the sender.
    windows: [f64; 2],
}

impl Loop {
    fn new(first_rtt_ms: f64) -> Self {
        let settings = Settings {
            low_latency: true,
            ..Settings::new(Policy::Auto)
        };
        Self {
            download: Download::new(settings, first_rtt_ms),
            crowd: Crowd::default(),
            windows: [15e3, 30e3],
        }
    }

    fn round(&mut self, scene: Scene) {
        let guidance = self.download.round_among(scene, &mut self.crowd);
        let cap = match guidance.window_cap_bytes {
            0 => f64::INFINITY,
            bytes => f64::from(bytes),
        };
        self.windows = [self.windows[1], cap.min(2.0 * self.windows[1])];
    }

    /// Runs for `seconds`, and returns the last round that was no drain.
    fn run(&mut self, seconds: f64, mbit: f64, base_rtt_ms: f64) -> Scene {
        let end_ns = self.download.report.end_ns + (seconds * 1e3 * MS) as u64;
        let mut last = [Scene {
            mbit,
            base_rtt_ms,
            ..Scene::BUSY
        }; 2];
        while self.download.report.end_ns < end_ns {
            let loop_ms = self.windows[0] / last[0].bytes_per_ms();
            let scene = Scene {
                down_queue_ms: (loop_ms - base_rtt_ms).clamp(0.0, 300.0),
                starved: (1.0 - loop_ms / base_rtt_ms).max(0.0),
                ..last[0]
            };
            self.round(scene);
            last = [scene, last[0]];
        }
        last[usize::from(last[0].starved > 0.0)]
    }

    #[track_caller]
    fn settles(&mut self, seconds: f64, mbit: f64, base_rtt_ms: f64) {
        let Scene {
            starved,
            down_queue_ms,
            ..
        } = self.run(seconds, mbit, base_rtt_ms);
        assert!(
            starved == 0.0 && down_queue_ms <= 10.0,
            "idle {starved}, {down_queue_ms} ms queued"
        );
    }
}

#[test]
fn the_window_is_left_alone_until_a_queue_forms() {
    assert_eq!(
        Loop::new(40.0)
            .download
            .rounds(20, Scene::BUSY)
            .window_cap_bytes,
        0
    );
}

#[test]
fn the_link_stays_full_with_a_short_queue() {
    for (mbit, rtt_ms) in [(10.0, 100.0), (50.0, 40.0), (500.0, 10.0)] {
        Loop::new(rtt_ms).settles(4.0, mbit, rtt_ms);
    }
}

#[test]
fn a_doubled_or_halved_rate_is_followed_within_two_seconds() {
    let mut flow = Loop::new(40.0);
    for mbit in [20.0, 40.0, 20.0, 10.0] {
        flow.settles(2.0, mbit, 40.0);
    }
}

#[test]
fn a_longer_or_shorter_path_is_followed() {
    let mut flow = Loop::new(40.0);
    for rtt_ms in [40.0, 80.0, 40.0] {
        flow.settles(6.0, 20.0, rtt_ms);
    }
}

#[test]
fn a_first_rtt_that_held_a_full_queue_is_corrected() {
    let mut flow = Loop::new(340.0);
    flow.run(1.0, 20.0, 340.0);
    flow.settles(12.0, 20.0, 40.0);
}

#[test]
fn a_rival_that_keeps_the_queue_full_leaves_a_share_and_no_queue_when_it_goes() {
    let mut flow = Loop::new(40.0);
    let bytes_per_ms = Scene::BUSY.bytes_per_ms();
    let (mut rival_bytes, mut shares) = (170.0 * bytes_per_ms, [0.0; 100]);
    for share in &mut shares {
        // Reno's growth, too slow to make our rate collapse.
        rival_bytes += MSS;
        let all_bytes = rival_bytes + flow.windows[0];
        *share = flow.windows[0] / all_bytes;
        flow.round(Scene {
            down_queue_ms: all_bytes / bytes_per_ms - 40.0,
            starved: rival_bytes / all_bytes,
            ..Scene::BUSY
        });
    }
    let share = shares[50..].iter().sum::<f64>() / 50.0;
    assert!((0.1..0.4).contains(&share), "{shares:.2?}");
    flow.settles(8.0, 50.0, 40.0);
}

/// How long the window lasts after some rounds whose second RTT is `spread_ms` above the first.
fn window_ms(download: &mut Download, scene: Scene, spread_ms: f64) -> f64 {
    let caps = [(); 30].map(|()| {
        download.measure(scene);
        let round = &mut download.report.round;
        round.rtt_samples = 2;
        round.rtt_sum_ns = 2 * round.rtt_min_ns + (spread_ms * MS) as u64;
        round.arrival_sum_ns = round.rtt_sum_ns;
        download.answer().window_cap_bytes
    });
    // One of the last rounds may be a drain.
    f64::from(caps[27..].iter().copied().max().unwrap_or(0)) / scene.bytes_per_ms()
}

#[test]
fn the_window_outlasts_jitter_but_not_a_queues_swings() {
    let queued = |down_queue_ms, up_queue_ms| Scene {
        down_queue_ms,
        up_queue_ms,
        ..Scene::BUSY
    };
    let capped = || {
        let mut download = Loop::new(40.0).download;
        download.rounds(3, Scene::BUSY);
        download.round(queued(10.0, 0.0));
        download
    };
    let steady_ms = window_ms(&mut capped(), queued(5.0, 0.0), 0.0);
    let margin_ms = |download: &mut Download, scene, spread_ms| {
        window_ms(download, scene, spread_ms) - steady_ms
    };
    assert!(margin_ms(&mut capped(), queued(5.0, 0.0), 4.0).abs() < 1.0);
    let for_uplink_ms = margin_ms(&mut capped(), queued(0.0, 4.0), 0.0);
    assert!((6.0..12.0).contains(&for_uplink_ms), "{for_uplink_ms}");

    let mut download = capped();
    let for_downlink_ms = margin_ms(&mut download, queued(2.5, 0.0), 4.0);
    assert!((6.0..9.0).contains(&for_downlink_ms), "{for_downlink_ms}");
    assert!(margin_ms(&mut download, queued(5.0, 0.0), 0.0).abs() < 1.0);
}
