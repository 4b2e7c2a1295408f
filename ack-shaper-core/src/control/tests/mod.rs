//! `auto` and `--low-latency`, fed with the reports that a described path would give.

mod auto;
mod batches;
mod bound;
mod cover;
mod crowd;
mod gauge;
mod handshake;
mod head_start;
mod household;
mod interleave;
mod low_latency;
mod onset;
mod opening;
mod pacer;
mod ramp;
mod relief;
mod slack;
mod stall;
mod start;
mod steered;
mod thinness;
mod upload;

use super::{Controller, Crowd, MS};
use crate::{Guidance, Policy, Report, Round, Seq, Settings};

const MSS: f64 = 1448.0;

/// What one round looks like from the receiver.
#[derive(Clone, Copy)]
struct Scene {
    mbit: f64,
    base_rtt_ms: f64,
    down_queue_ms: f64,
    up_queue_ms: f64,
    /// The share of the round in which the link waits for our ACKs.
    starved: f64,
    /// The share of segments that are the first to echo an ACK.
    echoes: f64,
    /// The sender spreads its pauses over the round.
    is_paced: bool,
    has_loss: bool,
    has_timestamps: bool,
    /// An ACK of the round is echoed within it. Behind a growing queue none may be.
    has_sample: bool,
    /// How much longer a second sample is, if there is one.
    jitter_ms: Option<f64>,
    /// The sender's window, if its waits make that more than a round delivers.
    flight_bytes: Option<f64>,
    window_bytes: u32,
    sender_tick_ms: f64,
}

impl Scene {
    /// A full link with empty queues.
    const BUSY: Self = Self {
        mbit: 50.0,
        base_rtt_ms: 40.0,
        down_queue_ms: 0.0,
        up_queue_ms: 0.0,
        starved: 0.0,
        echoes: 0.1,
        is_paced: false,
        has_loss: false,
        has_timestamps: true,
        has_sample: true,
        jitter_ms: None,
        flight_bytes: None,
        window_bytes: 8 << 20,
        sender_tick_ms: 1.0,
    };

    fn bytes_per_ms(&self) -> f64 {
        self.mbit * 125.0
    }
}

/// One flow's controller, and the last report that it got.
struct Download {
    controller: Controller,
    report: Report,
    guidance: Guidance,
}

impl Download {
    fn new(settings: Settings, first_rtt_ms: f64) -> Self {
        let report = Report {
            born_ns: 1,
            end_ns: 1,
            first_rtt_ns: (first_rtt_ms * MS) as u64,
            mss: MSS as u32,
            ..Report::default()
        };
        Self {
            controller: Controller::new(settings),
            report,
            guidance: Guidance::default(),
        }
    }

    /// Under `auto` with `--low-latency`.
    fn steered(first_rtt_ms: f64) -> Self {
        let settings = Settings {
            low_latency: true,
            ..Settings::new(Policy::Auto)
        };
        Self::new(settings, first_rtt_ms)
    }

    fn round(&mut self, scene: Scene) -> Guidance {
        self.round_among(scene, &mut Crowd::default())
    }

    fn round_among(&mut self, scene: Scene, crowd: &mut Crowd) -> Guidance {
        self.measure(scene);
        self.guidance = self.controller.on_report_among(&self.report, crowd);
        self.guidance
    }

    /// Answers the report as it stands.
    fn answer(&mut self) -> Guidance {
        self.guidance = self.controller.on_report(&self.report);
        self.guidance
    }

    /// Makes the next report.
    fn measure(&mut self, scene: Scene) {
        let rtt_ms = scene.base_rtt_ms + scene.down_queue_ms + scene.up_queue_ms;
        let rtt_ns = (rtt_ms * MS) as u64;
        let bytes = scene.bytes_per_ms() * rtt_ms * (1.0 - scene.starved);
        let report = &mut self.report;
        // The round's one sample is an ACK that left as it began and is echoed as it ends.
        let echoed_ms = report.end_ns as f64 / MS + scene.base_rtt_ms / 2.0 + scene.up_queue_ms;
        let echo_share = scene.starved + scene.echoes * (1.0 - scene.starved);
        report.round = Round {
            start_ns: report.end_ns,
            bytes: bytes as u64,
            segments: (bytes / MSS) as u32,
            echo_bytes: (scene.echoes * bytes) as u64,
            echo_wait_ns: (echo_share * rtt_ms * MS) as u64,
            rtt_min_ns: rtt_ns,
            rtt_sum_ns: rtt_ns,
            rtt_samples: scene.has_sample.into(),
            arrival_sum_ns: rtt_ns,
            first_tsval: Seq((echoed_ms / scene.sender_tick_ms) as u32),
            flight_sum_bytes: scene.flight_bytes.unwrap_or(bytes) as u64,
            flight_samples: 1,
            ..Round::default()
        };
        if let Some(jitter_ms) = scene.jitter_ms {
            let longer_ns = rtt_ns + (jitter_ms * MS) as u64;
            report.round.rtt_samples += 1;
            report.round.rtt_sum_ns += longer_ns;
            report.round.arrival_sum_ns += longer_ns;
        }
        report.end_ns += rtt_ns;
        report.number += 1;
        report.isat_ns = (MSS / scene.bytes_per_ms() * MS) as u64;
        let pauses = if scene.is_paced { 20.0 } else { 1.0 };
        report.longest_gap_ns = (scene.starved * rtt_ms * MS / pauses) as u32;
        report.window_bytes = scene.window_bytes;
        report.acks.losses += u32::from(scene.has_loss);
        let acks = u64::from(report.round.segments / 2).min(rtt_ns / self.guidance.hold_ns.max(1));
        report.acks.advancing += acks as u32;
        report.bits = u32::from(scene.has_timestamps) * Report::TIMESTAMPS;
    }

    /// The guidance after `count` equal rounds.
    fn rounds(&mut self, count: u32, scene: Scene) -> Guidance {
        (0..count).fold(Guidance::default(), |_, _| self.round(scene))
    }
}

const STARVED: Scene = Scene {
    starved: 0.5,
    ..Scene::BUSY
};
const QUEUED: Scene = Scene {
    down_queue_ms: 30.0,
    ..Scene::BUSY
};
const THIN: Scene = Scene {
    up_queue_ms: 20.0,
    ..STARVED
};

fn median(values: &mut [f64]) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// A download that has seen the path empty, and whose slow start is over.
fn settled(scene: Scene) -> Download {
    let download = Download::new(Settings::new(Policy::Auto), scene.base_rtt_ms);
    settle(download, scene)
}

fn settle(mut download: Download, scene: Scene) -> Download {
    download.rounds(
        6,
        Scene {
            down_queue_ms: 0.0,
            up_queue_ms: 0.0,
            starved: 0.5,
            ..scene
        },
    );
    download
}

/// The mean number of segments for each ACK, if the flow is paced.
fn stride(guidance: Guidance) -> Option<f64> {
    (guidance.ack_share != 0).then(|| f64::from(Guidance::ONE) / f64::from(guidance.ack_share))
}

fn hold_ms(guidance: Guidance) -> f64 {
    guidance.hold_ns as f64 / MS
}
