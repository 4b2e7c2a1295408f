extern crate alloc;

use alloc::vec::Vec;

use super::{Crowd, Download, MS, MSS, Scene};

/// A sender that always fills its window, alone behind a buffer of 300 ms.
struct Loop {
    download: Download,
    crowd: Crowd,
    /// The windows of the next two rounds: a cap takes a round to reach the sender.
    windows: [f64; 2],
    /// The most that its own window grows in a round.
    growth: f64,
}

impl Loop {
    fn new(first_rtt_ms: f64) -> Self {
        Self {
            download: Download::steered(first_rtt_ms),
            crowd: Crowd::default(),
            windows: [15e3, 30e3],
            growth: 2.0,
        }
    }

    fn round(&mut self, scene: Scene) {
        let guidance = self.download.round_among(scene, &mut self.crowd);
        let cap = match guidance.window_cap_bytes {
            0 => f64::INFINITY,
            bytes => f64::from(bytes),
        };
        self.windows = [self.windows[1], cap.min(self.growth * self.windows[1])];
    }

    /// Runs a round beside a rival with this window, and returns the flow's share of the link.
    fn share_beside(&mut self, rival_bytes: f64) -> f64 {
        let all_bytes = rival_bytes + self.windows[0];
        let share = self.windows[0] / all_bytes;
        self.round(Scene {
            down_queue_ms: all_bytes / Scene::BUSY.bytes_per_ms() - 40.0,
            starved: 1.0 - share,
            ..Scene::BUSY
        });
        share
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
fn a_path_that_grows_many_times_longer_is_filled_as_fast_as_the_sender_grows() {
    for (before_ms, after_ms) in [(5.0, 50.0), (10.0, 100.0), (10.0, 200.0)] {
        let mut flow = Loop::new(before_ms);
        flow.settles(3.0, 50.0, before_ms);
        flow.growth = 1.2;
        // The cap falls below the flight at first, so that this yielding does not count.
        let overdrawn = Scene {
            base_rtt_ms: after_ms,
            starved: 0.9,
            flight_bytes: Some(flow.windows[0] + 3.0 * MSS),
            ..Scene::BUSY
        };
        flow.round(overdrawn);
        flow.round(overdrawn);
        let idle = flow.run(22.0 * after_ms / 1e3, 50.0, after_ms).starved;
        assert!(idle < 0.05, "{after_ms} ms: idle {idle}");
    }
}

#[test]
fn a_longer_uplink_is_not_taken_for_jitter() {
    for (after_ms, seconds) in [(80.0, 1.8), (160.0, 2.8)] {
        let mut flow = Loop::new(40.0);
        flow.settles(3.0, 20.0, 40.0);
        flow.settles(seconds, 20.0, after_ms);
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
        *share = flow.share_beside(rival_bytes);
    }
    let share = shares[50..].iter().sum::<f64>() / 50.0;
    assert!((0.1..0.4).contains(&share), "{shares:.2?}");
    flow.settles(8.0, 50.0, 40.0);
}

/// The mean idle share and queue of the last 200 rounds, if the longest wait for a turn in each is
/// the next of `waits_ms`. The samples, being few, meet only a third of it.
fn under_jitter(flow: &mut Loop, waits_ms: &[f64]) -> (f64, f64) {
    let (mut idle, mut queue_ms) = (0.0, 0.0);
    for (number, wait_ms) in (0..300).zip(waits_ms.iter().cycle()) {
        let spare_ms = flow.windows[0] / Scene::BUSY.bytes_per_ms() - 40.0;
        let scene = Scene {
            up_queue_ms: wait_ms / 3.0,
            down_queue_ms: (spare_ms - wait_ms / 3.0).max(0.0),
            starved: (wait_ms - spare_ms).max(0.0) / (40.0 + wait_ms),
            flight_bytes: Some(flow.windows[0]),
            ..Scene::BUSY
        };
        flow.round(scene);
        if number >= 100 {
            idle += scene.starved / 200.0;
            queue_ms += scene.down_queue_ms / 200.0;
        }
    }
    (idle, queue_ms)
}

#[test]
fn the_window_outlasts_jitter_for_as_long_as_there_is_any() {
    let mut flow = Loop::new(40.0);
    flow.settles(2.0, 50.0, 40.0);
    let (_, steady_ms) = under_jitter(&mut flow, &[0.0]);
    let (idle, queue_ms) = under_jitter(&mut flow, &[9.0, 3.0, 10.0, 8.0, 5.0]);
    assert!(idle < 0.02 && queue_ms < 10.0, "{idle}, {queue_ms} ms");
    let (_, later_ms) = under_jitter(&mut flow, &[0.0]);
    assert!(later_ms < steady_ms + 0.5, "{steady_ms}, {later_ms} ms");
}

#[test]
fn waits_that_no_short_queue_outlasts_neither_bloat_nor_starve_the_flow() {
    let mut flow = Loop::new(40.0);
    flow.settles(2.0, 50.0, 40.0);
    let (idle, queue_ms) = under_jitter(&mut flow, &[24.0, 6.0, 18.0, 27.0, 12.0]);
    assert!(idle < 0.15 && queue_ms < 15.0, "{idle}, {queue_ms} ms");
}

#[test]
fn a_rival_with_a_sawtooth_window_neither_starves_the_flow_nor_is_starved() {
    for (peak_ms, period) in [(70.0, 4), (260.0, 4), (260.0, 7), (260.0, 20), (1000.0, 20)] {
        let mut flow = Loop::new(40.0);
        flow.settles(2.0, 50.0, 40.0);
        let sawtooth = |round: u32| 0.7 + 0.3 * f64::from(round % period) / f64::from(period - 1);
        let shares: Vec<f64> = (0..100)
            .map(|round| flow.share_beside(peak_ms * sawtooth(round) * Scene::BUSY.bytes_per_ms()))
            .collect();
        for stretch in shares[15..].chunks(5) {
            let mean = stretch.iter().sum::<f64>() / 5.0;
            assert!(
                (0.2..0.7).contains(&mean),
                "{peak_ms} ms, {period}: {shares:.2?}"
            );
        }
    }
}

#[test]
fn a_link_that_slows_tenfold_is_not_taken_for_a_rival() {
    let mut flow = Loop::new(40.0);
    for mbit in [100.0, 10.0] {
        flow.settles(4.0, mbit, 40.0);
    }
}

#[test]
fn four_segments_fit_in_the_window_at_any_scale_and_after_any_round() {
    for scale in 0..=14 {
        let mut flow = Loop::new(2.0);
        flow.download.report.window_unit_bytes = 1 << scale;
        for has_sample in [true, true, true, true, false] {
            flow.round(Scene {
                mbit: 1.0,
                base_rtt_ms: 2.0,
                down_queue_ms: 40.0,
                has_sample,
                ..Scene::BUSY
            });
            let stated_bytes = flow.download.guidance.window_cap_bytes >> scale << scale;
            assert!(
                f64::from(stated_bytes) >= 4.0 * MSS,
                "{scale}: {stated_bytes}"
            );
        }
    }
}

#[test]
fn the_wait_for_a_slowly_paced_segment_starts_no_cap() {
    let is_capped = [1.2, 20.0].map(|mbit| {
        let scene = Scene {
            mbit,
            base_rtt_ms: 300.0,
            down_queue_ms: 9.0,
            ..Scene::BUSY
        };
        Loop::new(300.0).download.rounds(3, scene).window_cap_bytes != 0
    });
    assert_eq!(is_capped, [false, true]);
}

#[test]
fn a_queue_in_the_first_rtt_of_a_short_path_is_found_too() {
    for first_rtt_ms in [12.0, 16.0, 25.0] {
        let mut flow = Loop::new(first_rtt_ms);
        flow.run(0.2, 20.0, first_rtt_ms);
        flow.run(4.0, 20.0, 5.0);
        let queue_ms = flow.run(2.0, 20.0, 5.0).down_queue_ms;
        assert!(queue_ms < 8.0, "{first_rtt_ms}: {queue_ms} ms");
    }
}

#[test]
fn drains_idle_a_long_path_for_little_time() {
    let mut flow = Loop::new(300.0);
    flow.run(15.0, 20.0, 300.0);
    let bdp_bytes = 300.0 * 20.0 * 125.0;
    let mut idle = 0.0;
    for _ in 0..100 {
        idle += (1.0 - flow.windows[0] / bdp_bytes).max(0.0) / 100.0;
        flow.run(0.1, 20.0, 300.0);
    }
    assert!((0.001..0.01).contains(&idle), "{idle}");
}

/// The most that the window grows in a round, in milliseconds of the link, and the least window.
fn drain_steps_ms(rtt_ms: f64, peak_queue_ms: f64) -> (f64, f64) {
    let mut flow = Loop::new(rtt_ms);
    let overflow = Scene {
        base_rtt_ms: rtt_ms,
        down_queue_ms: peak_queue_ms,
        has_loss: true,
        ..Scene::BUSY
    };
    flow.round(overflow);
    flow.windows = [rtt_ms * overflow.bytes_per_ms(); 2];
    let (mut step_ms, mut least_ms) = (0.0_f64, f64::INFINITY);
    for round in 0..200 {
        flow.run(0.001, 50.0, rtt_ms);
        if round >= 20 {
            let [before_ms, now_ms] = flow.windows.map(|bytes| bytes / overflow.bytes_per_ms());
            step_ms = step_ms.max(now_ms - before_ms);
            least_ms = least_ms.min(now_ms);
        }
    }
    (step_ms, least_ms)
}

#[test]
fn the_end_of_a_drain_does_not_overflow_a_small_buffer() {
    for rtt_ms in [20.0, 40.0, 100.0, 200.0] {
        let (step_ms, least_ms) = drain_steps_ms(rtt_ms, 8.0);
        assert!(
            step_ms < 8.0 && least_ms < rtt_ms - 3.0,
            "{rtt_ms}: steps of {step_ms} ms from {least_ms} ms"
        );
    }
    let (step_ms, _) = drain_steps_ms(100.0, 200.0);
    assert!(step_ms > 20.0, "a deep buffer needs no care: {step_ms} ms");
}

#[test]
fn a_sender_that_leaves_its_window_unused_earns_no_margin() {
    let mut flow = Loop::new(40.0);
    let queue_ms = flow.run(2.0, 50.0, 40.0).down_queue_ms;
    for _ in 0..20 {
        flow.round(Scene {
            starved: 0.4,
            ..Scene::BUSY
        });
    }
    let later_ms = flow.run(0.6, 50.0, 40.0).down_queue_ms;
    assert!(later_ms < queue_ms + 1.0, "{queue_ms}, {later_ms} ms");
}

#[test]
fn a_wait_that_changes_from_round_to_round_earns_a_margin() {
    // Neither the rounds' single samples nor any pause shows this jitter.
    let [steady_ms, changing_ms] = [[2.0, 2.0], [0.0, 4.0]].map(|waits_ms| {
        let mut flow = Loop::new(40.0);
        flow.settles(2.0, 50.0, 40.0);
        let mut windows_ms: Vec<f64> = (0..50)
            .map(|round| {
                let window_ms = flow.windows[0] / Scene::BUSY.bytes_per_ms();
                let up_queue_ms = waits_ms[round % 2];
                flow.round(Scene {
                    up_queue_ms,
                    down_queue_ms: (window_ms - 40.0 - up_queue_ms).max(0.0),
                    ..Scene::BUSY
                });
                window_ms
            })
            .collect();
        windows_ms.sort_by(f64::total_cmp);
        windows_ms[25]
    });
    assert!(changing_ms > steady_ms + 3.0, "{steady_ms}, {changing_ms}");
}

/// An upload's queue, which grows until it overflows.
const SAWTOOTH_MS: [f64; 8] = [120.0, 130.0, 140.0, 150.0, 160.0, 170.0, 180.0, 190.0];

/// The rounds of about a minute, in which ACKs wait for each of `waits_ms` in turn.
fn behind_an_uplink_queue(waits_ms: &[f64], upload_mbit: f64) -> Vec<Scene> {
    let mut flow = Loop::new(40.0);
    flow.settles(2.0, 50.0, 40.0);
    let start_ns = flow.download.report.end_ns;
    let mut scenes = Vec::new();
    for &up_queue_ms in waits_ms.iter().cycle().take(300) {
        let loop_ms = 40.0 + up_queue_ms;
        let window_ms = flow.windows[0] / Scene::BUSY.bytes_per_ms();
        let scene = Scene {
            up_queue_ms,
            down_queue_ms: (window_ms - loop_ms).max(0.0),
            starved: (1.0 - window_ms / loop_ms).max(0.0),
            ..Scene::BUSY
        };
        let now_ns = flow.download.report.end_ns;
        let uploaded_bytes = upload_mbit / 8e3 * (now_ns - start_ns) as f64;
        flow.crowd.note_uploaded(now_ns, uploaded_bytes as u64);
        flow.round(scene);
        scenes.push(scene);
    }
    scenes
}

fn mean(scenes: &[Scene], of: fn(&Scene) -> f64) -> f64 {
    scenes.iter().map(of).sum::<f64>() / scenes.len() as f64
}

#[test]
fn the_window_lasts_through_the_queue_of_our_own_upload() {
    let scenes = behind_an_uplink_queue(&SAWTOOTH_MS, 2.0);
    let idle = mean(&scenes[30..], |scene| scene.starved);
    let queue_ms = mean(&scenes[30..], |scene| scene.down_queue_ms);
    assert!(idle < 0.04 && queue_ms < 40.0, "{idle}, {queue_ms} ms");
}

#[test]
fn only_a_changing_wait_behind_our_upload_is_worth_a_longer_queue() {
    let [steady_ms, changing_ms] = [[150.0, 150.0], [130.0, 170.0]].map(|waits_ms| {
        let scenes = behind_an_uplink_queue(&waits_ms, 2.0);
        // Before RTTmin forgets the empty uplink.
        mean(&scenes[50..100], |scene| scene.down_queue_ms)
    });
    assert!(
        steady_ms < 12.0 && changing_ms > 30.0,
        "{steady_ms}, {changing_ms} ms"
    );
}

#[test]
fn the_window_yields_to_an_uplink_queue_until_no_hold_has_ended_it() {
    let scenes = behind_an_uplink_queue(&SAWTOOTH_MS, 0.0);
    let [early, late] = [&scenes[4..10], &scenes[30..]].map(|part| mean(part, |one| one.starved));
    assert!(early > 0.1 && late < 0.04, "{early}, {late}");
}

#[test]
fn a_queue_of_windows_from_before_the_cap_does_not_raise_the_base() {
    let mut flow = Loop::new(40.0);
    flow.settles(1.0, 50.0, 40.0);
    let cap_bytes = flow.windows[1];
    for mbit in [50.0, 50.0, 50.0, 40.0, 30.0, 30.0] {
        flow.round(Scene {
            mbit,
            down_queue_ms: 80.0,
            flight_bytes: Some(3.0 * cap_bytes),
            ..Scene::BUSY
        });
        assert!(flow.windows[1] < 1.2 * cap_bytes, "{:?}", flow.windows);
    }
}
