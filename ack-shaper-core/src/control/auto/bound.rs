//! The longest hold under `--low-latency`, where the bursts that holds cause would be the queue.
//!
//! An uplink that takes longer than a fixed bound for each ACK would keep the queue that the
//! downlink has lost. So the bound rises while ACKs wait there. If its longest does not end the
//! wait either, a steady one is a path that has grown longer, and any other is behind another
//! host's packets.

use super::fade;
use crate::control::{MS, low_latency::Hold, path::Sample};
use crate::{MILLISECOND, Report};

pub const USUAL_NS: f64 = 3.0 * MS;
/// The bound rises to this for each flow, which is an ACK's time at 66 kbit/s,
const MAX_NS_PER_FLOW: f64 = 8.0 * MS;
/// for at most this many,
const MAX_FLOWS: f64 = 4.0;
/// by this factor in a round,
const GROWTH: f64 = 1.25;
/// while two rounds in a row have waited for longer than this. A shorter queue costs less than the
/// bursts would.
const LEAST_QUEUE_NS: f64 = 6.0 * MS;
/// Otherwise it fades with this time constant.
const FADE_NS: f64 = 8000.0 * MS;
/// A queue that has fallen to this share in a round is draining.
const DRAINING: f64 = 0.9;
/// A hold of this share of the longest bound counts as that.
const NEARLY: f64 = 0.9;
/// Such holds are in vain once a queue of this length has outlasted them,
const FOREIGN_QUEUE_NS: f64 = 25.0 * MS;
/// in this many rounds,
const VAIN_ROUNDS: u32 = 3;
/// each within this time of the next. An upload's queue falls for a while after each of its losses.
const VAIN_MEMORY_NS: u64 = 2000 * MILLISECOND;

#[derive(Clone, Debug, Default)]
pub struct Bound {
    raised_ns: f64,
    last_wait_ns: f64,
    /// The part of the wait that belongs to the path.
    path_ns: f64,
    steady_rounds: u32,
    vain_rounds: u32,
    last_vain_ns: u64,
}

impl Bound {
    /// Notes a round with a hold of `hold_ns`. `flows` may be flooding the uplink with their ACKs:
    /// none if it is wide, or if our own upload fills it.
    pub fn note(&mut self, report: &Report, sample: &Sample, hold_ns: f64, flows: Option<f64>) {
        if report.end_ns.saturating_sub(self.last_vain_ns) > VAIN_MEMORY_NS {
            self.vain_rounds = 0;
        }
        let Some(wait_ns) = sample.uplink_queue_ns else {
            return;
        };
        let last_ns = core::mem::replace(&mut self.last_wait_ns, wait_ns);
        self.path_ns = self.path_ns.min(wait_ns);
        let is_queued = wait_ns.min(last_ns) > self.path_ns + LEAST_QUEUE_NS;
        let Some(flows) = flows.filter(|_| is_queued) else {
            self.raised_ns *= fade(report, FADE_NS);
            self.steady_rounds = 0;
            return;
        };
        let is_draining = wait_ns <= DRAINING * last_ns;
        let longest_ns = MAX_NS_PER_FLOW * flows.clamp(1.0, MAX_FLOWS);
        if !is_draining && hold_ns >= self.raised_ns.max(USUAL_NS) {
            self.raised_ns = self.raised_ns.max((GROWTH * hold_ns).min(longest_ns));
        }
        if !is_draining && hold_ns >= NEARLY * longest_ns {
            self.note_vain(report.end_ns, wait_ns, last_ns);
        } else {
            self.steady_rounds = 0;
        }
    }

    /// Notes a wait that the longest hold has not shortened.
    fn note_vain(&mut self, now_ns: u64, wait_ns: f64, last_ns: f64) {
        // The sender's clock rounds it to a tick.
        if (wait_ns - last_ns).abs() > MS {
            self.steady_rounds = 0;
            if wait_ns > self.path_ns + FOREIGN_QUEUE_NS {
                self.vain_rounds = self.vain_rounds.saturating_add(1);
                self.last_vain_ns = now_ns;
            }
            return;
        }
        self.steady_rounds += 1;
        if self.steady_rounds >= VAIN_ROUNDS {
            (self.path_ns, self.raised_ns, self.steady_rounds) = (wait_ns, 0.0, 0);
        }
    }

    /// How far relief may go because ACKs have queued under the usual bound, or 0.
    pub fn raised_ns(&self) -> f64 {
        self.raised_ns
    }

    /// What a hold of `hold_ns` means for the window.
    pub fn describe(&self, hold_ns: f64) -> Hold {
        Hold {
            ns: hold_ns.min(USUAL_NS),
            relief_ns: (hold_ns - USUAL_NS).max(0.0),
            is_in_vain: self.vain_rounds >= VAIN_ROUNDS,
        }
    }
}
