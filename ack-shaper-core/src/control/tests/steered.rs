//! `--low-latency` with several flows behind one bottleneck.

extern crate alloc;

use alloc::vec::Vec;

use super::{Crowd, Download, MS, MSS, Scene, median};

const BUFFER_MS: f64 = 300.0;

struct Sender {
    download: Download,
    base_rtt_ms: f64,
    /// The windows of the next two rounds: a cap takes a round to reach the sender.
    windows: [f64; 2],
    /// A window that it keeps whatever the cap, and until when.
    overdraft: (f64, u64),
    bytes: f64,
}

impl Sender {
    fn bytes_per_ms(&self, wait_ms: f64) -> f64 {
        self.windows[0] / (self.base_rtt_ms + wait_ms)
    }
}

/// Senders that always fill their windows.
struct Bottleneck {
    mbit: f64,
    now_ns: u64,
    senders: Vec<Sender>,
    crowd: Crowd,
    /// Each flow's segments come in one run, and it pauses for the rest of the round.
    is_bunched: bool,
    jitter_ms: Option<f64>,
    /// A round catches up to this share of a window too much or too little.
    miscount: f64,
    random: fastrand::Rng,
}

/// What a stretch of time has shown.
#[derive(Debug)]
struct Outcome {
    median_queue_ms: f64,
    peak_queue_ms: f64,
    /// Each sender's share of what the link can carry.
    shares: Vec<f64>,
}

impl Outcome {
    #[track_caller]
    fn assert_full_link_and_short_queue(&self) {
        let busy: f64 = self.shares.iter().sum();
        assert!(busy >= 0.97 && self.median_queue_ms <= 10.0, "{self:.2?}");
    }
}

impl Bottleneck {
    fn new(mbit: f64, flows: usize) -> Self {
        let mut link = Self {
            mbit,
            now_ns: 1,
            senders: Vec::new(),
            crowd: Crowd::default(),
            is_bunched: false,
            jitter_ms: None,
            miscount: 0.0,
            random: fastrand::Rng::with_seed(1),
        };
        (0..flows).for_each(|_| link.connect());
        link
    }

    fn connect(&mut self) {
        self.connect_at(40.0);
    }

    fn connect_at(&mut self, base_rtt_ms: f64) {
        let mut download = Download::steered(base_rtt_ms + self.queue_ms());
        download.report.end_ns = self.now_ns;
        self.senders.push(Sender {
            download,
            base_rtt_ms,
            windows: [10.0 * MSS, 20.0 * MSS],
            overdraft: (0.0, 0),
            bytes: 0.0,
        });
    }

    /// What the windows would carry behind `queue_ms`, as a share of the link's rate.
    fn load(&self, queue_ms: f64) -> f64 {
        let bytes_per_ms = |sender: &Sender| sender.bytes_per_ms(queue_ms + self.mean_wait_ms());
        self.senders.iter().map(bytes_per_ms).sum::<f64>() / (self.mbit * 125.0)
    }

    /// One of a round's two samples meets the jitter.
    fn mean_wait_ms(&self) -> f64 {
        self.jitter_ms.unwrap_or(0.0) / 2.0
    }

    fn queue_ms(&self) -> f64 {
        let (mut low, mut high) = (0.0_f64, BUFFER_MS);
        while high - low > 0.01 {
            let middle = low.midpoint(high);
            *(if self.load(middle) > 1.0 {
                &mut low
            } else {
                &mut high
            }) = middle;
        }
        low
    }

    /// Runs the round that begins next.
    fn round(&mut self) {
        let down_queue_ms = self.queue_ms();
        let overload = self.load(down_queue_ms).max(1.0);
        let wait_ms = down_queue_ms + self.mean_wait_ms();
        let next = |sender: &&mut Sender| sender.download.report.end_ns;
        let sender = self.senders.iter_mut().min_by_key(next).unwrap();
        self.now_ns = sender.download.report.end_ns;
        let mbit = sender.bytes_per_ms(wait_ms) / overload / 125.0;
        let run_mbit = if self.is_bunched { self.mbit } else { mbit };
        let seen_mbit = mbit * (1.0 + self.miscount * (2.0 * self.random.f64() - 1.0));
        let scene = Scene {
            mbit: run_mbit,
            starved: (1.0 - seen_mbit / run_mbit).max(0.0),
            flight_bytes: Some(sender.windows[0] / overload),
            base_rtt_ms: sender.base_rtt_ms,
            down_queue_ms,
            jitter_ms: self.jitter_ms,
            ..Scene::BUSY
        };
        let guidance = sender.download.round_among(scene, &mut self.crowd);
        sender.bytes += mbit * 125.0 * (sender.base_rtt_ms + down_queue_ms);
        let window = match (guidance.window_cap_bytes, sender.overdraft) {
            (_, (bytes, until_ns)) if self.now_ns < until_ns => bytes,
            (0, _) => 2.0 * sender.windows[1],
            (cap, _) => f64::from(cap).min(2.0 * sender.windows[1]),
        };
        sender.windows = [sender.windows[1], window];
    }

    fn run(&mut self, seconds: f64) -> Outcome {
        self.senders
            .iter_mut()
            .for_each(|sender| sender.bytes = 0.0);
        let end_ns = self.after(seconds);
        let mut queues = Vec::new();
        while self.now_ns < end_ns {
            self.round();
            queues.push(self.queue_ms());
        }
        let capacity = self.mbit * 125e3 * seconds;
        Outcome {
            median_queue_ms: median(&mut queues),
            peak_queue_ms: queues.into_iter().fold(0.0, f64::max),
            shares: self.senders.iter().map(|s| s.bytes / capacity).collect(),
        }
    }

    fn after(&self, seconds: f64) -> u64 {
        self.now_ns + (seconds * 1e3 * MS) as u64
    }
}

#[test]
fn flows_that_start_together_keep_the_queue_short() {
    for (mbit, flows) in [(50.0, 8), (20.0, 4), (20.0, 8), (50.0, 16)] {
        let mut link = Bottleneck::new(mbit, flows);
        link.run(3.0);
        link.run(20.0).assert_full_link_and_short_queue();
    }
}

#[test]
fn flows_that_start_together_share_their_first_drain() {
    let drains = [2, 8].map(|flows| {
        let mut link = Bottleneck::new(50.0, flows);
        link.run(1.0);
        let (until_ns, mut drains) = (link.after(4.0), 0);
        while link.now_ns < until_ns {
            let was_full = link.load(0.0) >= 0.9;
            link.round();
            drains += u32::from(was_full && link.load(0.0) < 0.9);
        }
        drains
    });
    assert!(drains[0] > 0 && drains[1] <= drains[0], "{drains:?}");
}

#[test]
fn the_turns_of_other_flows_are_not_taken_for_an_idle_link() {
    let [mixed_ms, bunched_ms] = [false, true].map(|is_bunched| {
        let mut link = Bottleneck::new(50.0, 4);
        link.is_bunched = is_bunched;
        link.run(5.0);
        let outcome = link.run(10.0);
        outcome.assert_full_link_and_short_queue();
        outcome.median_queue_ms
    });
    assert!(bunched_ms < mixed_ms + 3.0, "{mixed_ms}, {bunched_ms} ms");
}

#[test]
fn rounds_that_cut_through_the_flows_runs_do_not_make_the_queue_swing() {
    let mut link = Bottleneck::new(20.0, 0);
    (link.is_bunched, link.miscount) = (true, 0.4);
    for _ in 0..8 {
        link.connect_at(200.0);
    }
    link.run(10.0);
    let outcome = link.run(20.0);
    let busy: f64 = outcome.shares.iter().sum();
    assert!(
        busy >= 0.97 && outcome.peak_queue_ms < 20.0,
        "{outcome:.2?}"
    );
}

#[test]
fn flows_that_see_no_idle_link_keep_a_margin_for_the_jitter_in_their_samples() {
    let mut link = Bottleneck::new(50.0, 4);
    let [calm_ms, jittery_ms, wild_ms, later_ms] = [0.8, 6.0, 14.0, 0.8].map(|jitter_ms| {
        link.jitter_ms = Some(jitter_ms);
        link.run(5.0);
        link.run(5.0).median_queue_ms + link.mean_wait_ms()
    });
    let extra_ms = [jittery_ms, wild_ms, later_ms].map(|queue_ms| queue_ms - calm_ms);
    assert!(
        matches!(extra_ms, [3.0..5.5, 3.0..5.5, ..0.5]),
        "{calm_ms}, {extra_ms:?}"
    );
}

#[test]
fn newcomers_do_not_add_up_their_queues() {
    let mut link = Bottleneck::new(20.0, 0);
    for _ in 0..8 {
        link.connect();
        link.run(1.0);
    }
    link.run(2.0).assert_full_link_and_short_queue();
}

#[test]
fn the_queue_does_not_grow_while_newcomers_keep_coming() {
    let mut link = Bottleneck::new(20.0, 0);
    for _ in 0..7 {
        link.connect();
        link.run(0.5);
    }
    link.connect();
    let outcome = link.run(0.5);
    assert!(outcome.median_queue_ms < 15.0, "{outcome:.2?}");
}

#[test]
fn a_newcomers_slow_start_is_not_taken_for_a_rival() {
    for flows in [1, 4, 7] {
        // It meets the periodic drain in each of its phases.
        for step in 0..50 {
            let mut link = Bottleneck::new(20.0, flows);
            link.run(4.0 + f64::from(step) / 20.0);
            link.connect();
            link.run(0.6);
            let outcome = link.run(0.6);
            assert!(
                outcome.peak_queue_ms < 15.0,
                "{flows}, {step}: {outcome:.2?}"
            );
        }
    }
}

#[test]
fn the_queue_of_a_flow_that_has_ended_does_not_slow_the_next() {
    let mut link = Bottleneck::new(20.0, 1);
    link.senders[0].overdraft = (300e3, u64::MAX);
    link.run(0.5);
    link.senders.clear();
    link.connect();
    link.run(0.2);
    link.run(1.0).assert_full_link_and_short_queue();
}

#[test]
fn a_stream_of_small_flows_does_not_keep_a_long_one_from_claiming_its_share() {
    let mut link = Bottleneck::new(20.0, 2);
    link.run(4.0);
    link.senders[0].overdraft = (500e3, u64::MAX);
    let mut shares = [0.0; 60];
    for share in &mut shares {
        link.senders.truncate(2);
        link.connect();
        link.senders[2].overdraft = (4.0 * MSS, u64::MAX);
        *share = link.run(0.5).shares[1];
    }
    assert!(
        shares[30..].iter().sum::<f64>() / 30.0 > 0.1,
        "{shares:.2?}"
    );
}

#[test]
fn a_window_from_before_the_cap_is_not_taken_for_a_rival() {
    for (flows, bytes) in [(1, 300e3), (4, 150e3), (4, 300e3)] {
        // The overdraft meets the periodic drain in each of its phases.
        for tenths in 0..25 {
            let mut link = Bottleneck::new(20.0, flows);
            link.run(3.0 + f64::from(tenths) / 10.0);
            link.senders[0].overdraft = (bytes, link.after(0.6));
            link.run(1.6);
            link.run(2.0).assert_full_link_and_short_queue();
        }
    }
}

#[test]
fn a_flow_whose_path_grows_longer_keeps_a_share() {
    let mut link = Bottleneck::new(50.0, 4);
    link.run(4.0);
    link.senders[0].base_rtt_ms = 80.0;
    link.run(6.0);
    let outcome = link.run(10.0);
    outcome.assert_full_link_and_short_queue();
    assert!(outcome.shares[0] > 0.1, "{outcome:.2?}");
}

#[test]
fn flows_whose_paths_all_grow_longer_fill_the_link_again() {
    let mut link = Bottleneck::new(50.0, 4);
    link.run(4.0);
    for sender in &mut link.senders {
        sender.base_rtt_ms = 80.0;
    }
    link.run(1.0);
    link.run(2.0).assert_full_link_and_short_queue();
}

#[test]
fn a_sender_that_ignores_its_cap_does_not_starve_the_others() {
    let mut link = Bottleneck::new(20.0, 2);
    link.run(4.0);
    link.senders[0].overdraft = (500e3, u64::MAX);
    link.run(10.0);
    let outcome = link.run(10.0);
    assert!(outcome.shares[1] > 0.1, "{outcome:.2?}");
}

#[test]
fn a_stream_of_slow_starts_does_not_starve_a_long_flow() {
    let mut link = Bottleneck::new(20.0, 1);
    link.run(4.0);
    let mut shares = [0.0; 40];
    for share in &mut shares {
        if link.senders.len() > 2 {
            link.senders.remove(1);
        }
        link.connect();
        // Each outruns its first cap.
        link.senders.last_mut().unwrap().overdraft = (100e3, link.after(0.3));
        *share = link.run(0.3).shares[0];
    }
    assert!(
        shares[20..].iter().sum::<f64>() / 20.0 > 0.12,
        "{shares:.2?}"
    );
}

#[test]
fn a_fast_flow_on_the_lan_does_not_lengthen_the_queue() {
    let mut link = Bottleneck::new(20.0, 1);
    let mut local = Download::steered(1.0);
    let lan = Scene {
        mbit: 900.0,
        base_rtt_ms: 1.0,
        down_queue_ms: 2.0,
        ..Scene::BUSY
    };
    while link.now_ns < 6000 * MS as u64 {
        link.round();
        while local.report.end_ns < link.now_ns {
            local.round_among(lan, &mut link.crowd);
        }
        let is_settled = link.now_ns > 2000 * MS as u64;
        let queue_ms = link.queue_ms();
        assert!(!is_settled || queue_ms < 10.0, "{queue_ms} ms");
    }
}
