//! The hold that costs nothing, because the flow keeps its bottleneck busy all the same.

use crate::Report;
use crate::control::{MS, path::Sample};

/// The most rounds to wait before probing again.
const MAX_PATIENCE: u32 = 16;
const INSURANCE_NS: f64 = 3.0 * MS;

#[derive(Clone, Debug, Default)]
pub struct Slack {
    hold_ns: f64,
    smooth_rounds: u32,
    /// The rounds to wait before a probe. It doubles whenever a probe starves the flow.
    patience: u32,
    is_probing: bool,
}

impl Slack {
    pub fn hold_ns(&self) -> f64 {
        self.hold_ns
    }

    /// Takes on a hold that was chosen for another reason, if the round shows that it was free.
    pub fn learn(&mut self, sample: &Sample, held_ns: f64) {
        if sample.is_smooth() {
            self.hold_ns = self.hold_ns.max(held_ns);
        }
    }

    pub fn update(
        &mut self,
        report: &Report,
        sample: &Sample,
        is_thin: bool,
        ceiling_ns: f64,
    ) -> f64 {
        // The handshake's small packets cross the bottleneck sooner than full ones.
        let noise_ns = 1.5 * sample.isat_ns + 0.2 * MS;
        let queue_ns = sample.downlink_queue_ns() - noise_ns;
        self.smooth_rounds = if sample.is_smooth() {
            self.smooth_rounds.saturating_add(1)
        } else {
            0
        };
        let was_probing = core::mem::take(&mut self.is_probing);
        let is_flooded = sample
            .uplink_queue_ns
            .is_some_and(|queue_ns| queue_ns > 2.0 * self.hold_ns + 2.0 * MS);

        if is_thin && is_flooded {
            // It is the uplink that makes the sender wait, so the round says nothing of the hold.
        } else if sample.is_recovery(report) {
            self.hold_ns = if !is_thin {
                // What is left of the queue once the window has halved.
                let left_ns = (queue_ns + self.hold_ns - sample.min_rtt_ns) / 2.0;
                // A little is held anyway, in case the recovery is the uplink's first test.
                let insurance_ns = (queue_ns / 8.0).clamp(0.0, INSURANCE_NS);
                self.hold_ns.min(left_ns).max(insurance_ns)
            } else if sample.starved < 0.25 {
                // The recovery's SACKs would flood the uplink.
                (0.75 * self.hold_ns).max(0.125 * (queue_ns + self.hold_ns))
            } else {
                0.5 * self.hold_ns
            };
        } else if !sample.is_smooth() {
            if was_probing {
                self.patience = (2 * self.patience + 1).min(MAX_PATIENCE);
            }
            // A pause of 5% of the round halves the hold. On a LAN a hold lasts most of a round,
            // and that would be many times what it was too long by.
            let pause_ns = sample.starved * report.duration_ns() as f64;
            let share = (10.0 * sample.starved).min(0.75);
            self.hold_ns -= (share * self.hold_ns).min(2.0 * pause_ns);
        } else if queue_ns > self.hold_ns / 4.0 {
            // Waiting here instead of in the bottleneck's queue changes nothing for the sender.
            if self.smooth_rounds >= 2 {
                self.hold_ns += queue_ns / 2.0;
            }
        } else if self.smooth_rounds > 2 + self.patience {
            // A paced sender builds no queue, yet may have window to spare. Only trying tells.
            self.hold_ns += sample.min_rtt_ns.max(10.0 * MS) / 100.0 + self.hold_ns / 8.0;
            self.is_probing = true;
        }
        self.hold_ns = self.hold_ns.min(ceiling_ns);
        self.hold_ns
    }
}
