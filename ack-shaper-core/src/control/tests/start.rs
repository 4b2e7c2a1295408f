//! A slow start, train by train.

use super::{Crowd, Download, Guidance, MS, MSS, Policy, Report, Scene, Settings, stride};

pub const SEGMENT_MS: f64 = 0.25;

/// A sender in slow start, behind an uplink that takes `ack_ms` for each ACK.
pub struct Start {
    pub download: Download,
    pub crowd: Crowd,
    pub scene: Scene,
    pub ack_ms: f64,
    pub segments: f64,
    pub train_ms: f64,
}

impl Start {
    pub fn new(settings: Settings, base_rtt_ms: f64, ack_ms: f64) -> Self {
        let scene = Scene {
            base_rtt_ms,
            mbit: MSS / SEGMENT_MS / 125.0,
            starved: 0.9,
            ..Scene::BUSY
        };
        let mut download = Download::new(settings, base_rtt_ms);
        download.round(scene);
        Self {
            download,
            crowd: Crowd::default(),
            scene,
            ack_ms,
            segments: 10.0,
            train_ms: 10.0 * SEGMENT_MS,
        }
    }

    pub fn far(ack_ms: f64) -> Self {
        Self::new(Settings::new(Policy::Auto), 200.0, ack_ms)
    }

    /// A start whose trains have grown until the next one shows a queue on the uplink.
    pub fn queued(ack_ms: f64) -> Self {
        let mut start = Self::far(ack_ms);
        while start.segments < 600.0 {
            start.round();
        }
        start.scene.up_queue_ms = 40.0;
        start
    }

    /// Reports a train, and works out the one that answers its ACKs.
    pub fn round(&mut self) -> Guidance {
        self.distorted_round(|_| ())
    }

    /// The same, with a report that `distort` has changed.
    pub fn distorted_round(&mut self, distort: impl FnOnce(&mut Report)) -> Guidance {
        let acks = (self.segments / stride(self.download.guidance).unwrap_or(1.0)).ceil();
        let acks_before = self.download.report.acks.advancing;
        self.download.measure(self.scene);
        let report = &mut self.download.report;
        report.round.segments = self.segments as u32;
        report.round.bytes = (self.segments * MSS) as u64;
        let echoes = self.scene.echoes * self.segments;
        report.round.echo_bytes = (echoes * MSS) as u64;
        let others_ns = ((self.segments - echoes) * SEGMENT_MS * MS) as u64;
        report.round.echo_wait_ns = report.duration_ns().saturating_sub(others_ns);
        report.longest_gap_ns = (report.duration_ns() as f64 - self.train_ms * MS) as u32;
        report.acks.advancing = acks_before + acks as u32;
        distort(report);
        self.segments *= 2.0;
        self.train_ms = (self.segments * SEGMENT_MS).max(acks * self.ack_ms);
        let Download {
            controller,
            report,
            guidance,
        } = &mut self.download;
        *guidance = controller.on_report_among(report, &mut self.crowd);
        *guidance
    }
}
