//! How `auto` passes every ACK of a download while our own upload begins.

use super::{Crowd, Download, MS, Policy, STARVED, Scene, Settings, settle, stride};

/// Ten full frames.
const FIRST_WINDOW: u64 = 15_000;
/// Rounds of 200 ms with a long pause in each, and too many ACKs to prove an upload.
const PAUSED: Scene = Scene {
    up_queue_ms: 160.0,
    ..STARVED
};
/// The same with gaps of 5 ms,
const EVEN: Scene = Scene {
    is_paced: true,
    ..PAUSED
};
/// and of 24 ms.
const UNEVEN: Scene = Scene {
    starved: 0.12,
    ..PAUSED
};
/// Too few segments for the pause to prove an upload.
const SPARSE: Scene = Scene {
    starved: 0.995,
    ..PAUSED
};

/// A download whose interface is read every 10 ms.
struct Host {
    download: Download,
    crowd: Crowd,
    uploaded_bytes: u64,
    upload_mbit: f64,
}

impl Host {
    fn new() -> Self {
        Self::with(Settings::new(Policy::Auto), Scene::BUSY)
    }

    fn with(settings: Settings, scene: Scene) -> Self {
        let mut host = Self {
            download: settle(Download::new(settings, scene.base_rtt_ms), scene),
            crowd: Crowd::default(),
            uploaded_bytes: 0,
            upload_mbit: 0.0,
        };
        host.round(scene);
        host
    }

    fn now_ns(&self) -> u64 {
        self.download.report.end_ns
    }

    /// Sends `bytes` at once, and returns for how many milliseconds every ACK must then pass.
    fn send(&mut self, bytes: u64) -> f64 {
        self.uploaded_bytes += bytes;
        let now_ns = self.now_ns() + 1;
        self.crowd.note_uploaded(now_ns, self.uploaded_bytes);
        (self.crowd.passes_until_ns().saturating_sub(now_ns) as f64 / MS).round()
    }

    fn begin_upload(&mut self, mbit: f64) {
        self.send(FIRST_WINDOW);
        self.upload_mbit = mbit;
    }

    /// The stride after one more round.
    fn round(&mut self, scene: Scene) -> Option<f64> {
        let (start_ns, acks) = (self.now_ns(), self.download.report.acks.advancing);
        self.download.measure(scene);
        let report = &mut self.download.report;
        report.acks.advancing = acks + (report.duration_ns() as f64 / (2.0 * MS)) as u32;
        for now_ns in (start_ns..=report.end_ns).step_by(10_000_000).skip(1) {
            self.uploaded_bytes += (self.upload_mbit * 1250.0) as u64;
            self.crowd.note_uploaded(now_ns, self.uploaded_bytes);
        }
        let controller = &mut self.download.controller;
        stride(controller.on_report_among(report, &mut self.crowd))
    }

    fn rounds<const N: usize>(&mut self, scene: Scene) -> [Option<f64>; N] {
        [(); N].map(|()| self.round(scene))
    }

    /// Four other downloads report a round on a thin uplink.
    fn add_company(&mut self) {
        for number in 2..6 {
            let mut other = Download::new(Settings::new(Policy::Auto), STARVED.base_rtt_ms);
            other.report.born_ns = number;
            other = settle(other, STARVED);
            other.rounds(3, PAUSED);
            other.report.end_ns = self.now_ns() - (200.0 * MS) as u64;
            other.round_among(PAUSED, &mut self.crowd);
        }
    }
}

#[test]
fn every_ack_passes_at_once_until_the_download_is_guided_again() {
    let mut host = Host::new();
    assert_eq!(host.send(FIRST_WINDOW), 80.0);
    // The rest of the same surge does not make that longer.
    host.rounds::<2>(Scene::BUSY);
    assert_eq!(host.send(2 * FIRST_WINDOW), 0.0);
}

#[test]
fn a_download_is_exposed_only_while_it_reports() {
    let host = Host::new();
    let is_exposed = |after_ms: f64| {
        let now_ns = host.now_ns() + (after_ms * MS) as u64;
        host.crowd.is_exposed(now_ns)
    };
    assert_eq!([70.0, 90.0].map(is_exposed), [true, false]);
}

#[test]
fn an_upload_that_lasts_counts_as_proven() {
    let mut host = Host::new();
    host.begin_upload(0.8);
    assert_eq!(host.rounds(PAUSED), [Some(1.0); 30]);
}

#[test]
fn on_a_long_path_the_onset_lasts_twelve_round_trips() {
    let far = |scene| Scene {
        base_rtt_ms: 600.0,
        ..scene
    };
    let mut host = Host::with(Settings::new(Policy::Auto), far(Scene::BUSY));
    host.begin_upload(0.8);
    // With the queue, a round takes 760 ms.
    assert_eq!(host.rounds(far(SPARSE)), [Some(1.0); 9]);
    assert_eq!(host.rounds(far(SPARSE)), [None; 5]);
}

#[test]
fn pauses_that_end_within_the_first_second_prove_nothing() {
    let mut host = Host::new();
    host.begin_upload(0.8);
    host.rounds::<4>(PAUSED);
    assert_eq!(host.rounds(UNEVEN), [Some(1.0), Some(1.0), None]);
}

#[test]
fn a_request_costs_a_round_and_a_brief_upload_no_more_than_it_lasts() {
    let mut host = Host::new();
    host.send(FIRST_WINDOW);
    assert_eq!(host.rounds(PAUSED), [Some(1.0), None, None]);

    host.rounds::<5>(PAUSED);
    host.begin_upload(0.8);
    assert_eq!(host.rounds(PAUSED), [Some(1.0); 4]);
    host.upload_mbit = 0.0;
    assert_eq!(host.rounds::<3>(PAUSED)[1..], [None; 2]);
}

#[test]
fn a_downloads_own_request_is_no_upload() {
    let mut host = Host::new();
    host.send(FIRST_WINDOW);
    host.download.report.born_ns = host.now_ns() + 2;
    assert_eq!(host.round(Scene::BUSY), None);
}

#[test]
fn a_small_request_or_a_steady_flow_is_no_surge() {
    assert_eq!(Host::new().send(4500), 0.0);

    let mut host = Host::new();
    host.upload_mbit = 0.6;
    host.rounds::<100>(Scene::BUSY);
    assert_eq!(host.send(FIRST_WINDOW), 0.0);
    assert_eq!(host.round(Scene::BUSY), None);
}

#[test]
fn an_upload_shows_beside_a_call() {
    let mut host = Host::new();
    host.upload_mbit = 0.2;
    assert_eq!(host.rounds(Scene::BUSY), [None; 100]);
    assert_eq!(host.send(FIRST_WINDOW), 80.0);
}

#[test]
fn an_upload_that_causes_no_pause_is_soon_no_reason() {
    let mut host = Host::new();
    host.begin_upload(0.8);
    assert_eq!(host.rounds(Scene::BUSY), [Some(1.0), Some(1.0), None]);
    assert_eq!(host.rounds(Scene::BUSY), [None; 60]);
}

#[test]
fn a_sender_that_answers_the_pause_evenly_is_thinned_until_the_next_surge() {
    let after = |answer| {
        let mut host = Host::new();
        host.begin_upload(0.8);
        let strides = [PAUSED, answer, PAUSED].map(|scene| host.round(scene));
        host.send(3 * FIRST_WINDOW);
        (strides, host.round(PAUSED))
    };
    assert_eq!(after(EVEN), ([Some(1.0), None, None], Some(1.0)));
    assert_eq!(after(UNEVEN).0, [Some(1.0); 3]);
    let few_segments = Scene { mbit: 2.0, ..EVEN };
    assert_eq!(after(few_segments).0[2], Some(1.0));
}

#[test]
fn an_uplink_too_fast_to_pace_is_no_reason() {
    let mut host = Host::new();
    host.begin_upload(20.0);
    assert_eq!(host.rounds(PAUSED), [None; 8]);
}

#[test]
fn an_uploads_slow_start_may_send_twice_what_the_uplink_carries() {
    // Up to 2.3 Mbit/s, an ACK takes longer than a segment of this download.
    let last_stride = |mbit| {
        let mut host = Host::new();
        host.begin_upload(mbit);
        host.rounds::<9>(PAUSED)[8]
    };
    assert_eq!(last_stride(4.0), Some(1.0));
    assert_ne!(last_stride(5.5), Some(1.0));
}

#[test]
fn a_very_fast_download_low_latency_and_the_papers_policies_stay_thinned() {
    let auto = Settings::new(Policy::Auto);
    let low_latency = Settings {
        low_latency: true,
        ..auto
    };
    let fast = Scene {
        mbit: 500.0,
        ..Scene::BUSY
    };
    for (settings, scene) in [
        (auto, fast),
        (low_latency, Scene::BUSY),
        (Settings::new(Policy::Smartack), Scene::BUSY),
    ] {
        let mut host = Host::with(settings, scene);
        assert_eq!((host.send(FIRST_WINDOW), host.round(scene)), (0.0, None));
    }
}

#[test]
fn many_downloads_stay_thinned_but_not_one_that_comes_after_them() {
    let mut host = Host::new();
    host.rounds::<20>(Scene::BUSY);
    host.add_company();
    assert_eq!(host.send(FIRST_WINDOW), 0.0);
    assert_eq!(host.round(Scene::BUSY), None);

    // Its own ACKs have never queued, so it does not renew the count.
    host.rounds::<50>(Scene::BUSY);
    assert_eq!(host.send(FIRST_WINDOW), 80.0);
    assert_eq!(host.round(Scene::BUSY), Some(1.0));
}

#[test]
fn downloads_are_counted_from_their_first_report() {
    let beside = |others: u64| {
        let mut host = Host::new();
        for born_ns in 2..2 + others {
            let mut other = Download::new(Settings::new(Policy::Auto), Scene::BUSY.base_rtt_ms);
            other.report.born_ns = born_ns;
            other.report.end_ns = host.now_ns() - (40.0 * MS) as u64;
            other.round_among(Scene::BUSY, &mut host.crowd);
        }
        (host.send(FIRST_WINDOW), host.round(Scene::BUSY))
    };
    assert_eq!(beside(1), (80.0, Some(1.0)));
    assert_eq!([2, 7].map(beside), [(0.0, None); 2]);
}
