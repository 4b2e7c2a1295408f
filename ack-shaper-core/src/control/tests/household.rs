//! Downloads beside an upload.

use core::array;

use super::{Crowd, Download, MS, Policy, STARVED, Scene, Settings, settle, stride};

/// Rounds of 190 ms, with a long pause in each.
pub const FULL: Scene = Scene {
    up_queue_ms: 150.0,
    ..STARVED
};

/// Downloads on one uplink, whose rounds end together.
pub struct Household<const N: usize> {
    pub downloads: [Download; N],
    pub crowd: Crowd,
    /// The rate of the large frames that leave through the interface.
    pub upload_mbit: f64,
    pub uploaded_bytes: u64,
}

impl<const N: usize> Household<N> {
    pub fn new() -> Self {
        Self::with(Settings::new(Policy::Auto))
    }

    pub fn with(settings: Settings) -> Self {
        let downloads = array::from_fn(|index| {
            let mut download = Download::new(settings, STARVED.base_rtt_ms);
            download.report.born_ns += index as u64;
            settle(download, STARVED)
        });
        Self {
            downloads,
            crowd: Crowd::default(),
            upload_mbit: 0.0,
            uploaded_bytes: 0,
        }
    }

    /// A round in which the ACKs of all flows together leave `spacing_ms` apart. Returns whether
    /// the first flow then passes all of its own.
    pub fn round(&mut self, scene: Scene, spacing_ms: f64) -> bool {
        for download in &mut self.downloads {
            let before = download.report.acks.advancing;
            download.measure(scene);
            let acks = download.report.duration_ns() as f64 / (N as f64 * spacing_ms * MS);
            download.report.acks.advancing = before + acks as u32;
            download.guidance = download
                .controller
                .on_report_among(&download.report, &mut self.crowd);
        }
        let report = &self.downloads[0].report;
        self.uploaded_bytes += (self.upload_mbit / 8e3 * report.duration_ns() as f64) as u64;
        self.crowd.note_uploaded(report.end_ns, self.uploaded_bytes);
        let guidance = self.downloads[0].guidance;
        stride(guidance) == Some(1.0) && (guidance.hold_ns, guidance.ramp_ns) == (0, 0)
    }
}
