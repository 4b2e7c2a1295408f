//! How much data one ACK may stand for, whatever the reason for holding it.

use crate::Report;
use crate::control::{MS, path::Sample};

/// The sender answers an ACK with a burst. It may last this long on the link, within the two
/// limits that follow.
const BURST_NS: f64 = 1.5 * MS;
const USUAL_BURST_SEGMENTS: f64 = 64.0;
const FAST_BURST_SEGMENTS: f64 = 128.0;
/// The share of the window that one ACK may cover. The rest must draw another in case it is lost,
/// or the sender has to probe for it.
const WINDOW_SHARE: f64 = 0.5;
/// The same while data flows without a pause. The measured window is then only the part in use,
/// and a paced sender has about as much again.
const STEADY_WINDOW_SHARE: f64 = 0.6;
/// How much of the window counts in the next round, if nothing suggests that it has shrunk.
const MEMORY: f64 = 0.97;

/// The sender's window. A paced sender fills only part of it in most rounds.
#[derive(Clone, Debug, Default)]
pub struct Window {
    lasts_ns: f64,
}

/// The limits for one round.
#[derive(Clone, Copy, Debug)]
pub struct Cover {
    /// How long the largest burst takes to arrive.
    pub burst_ns: f64,
    /// How long one ACK's share of the window takes to arrive.
    pub share_ns: f64,
    burst_segments: f64,
    window_segments: f64,
    window_share: f64,
}

impl Window {
    pub fn cover(&mut self, report: &Report, sample: &Sample, last_segment_time_ns: f64) -> Cover {
        let is_steady = sample.is_smooth() && !sample.is_recovery(report);
        let (remembered_ns, window_share) = if is_steady {
            (MEMORY * self.lasts_ns, STEADY_WINDOW_SHARE)
        } else {
            (0.0, WINDOW_SHARE)
        };
        self.lasts_ns = last_segment_time_ns.max(remembered_ns);
        let burst_segments =
            (BURST_NS * sample.rate / sample.mss).clamp(USUAL_BURST_SEGMENTS, FAST_BURST_SEGMENTS);
        Cover {
            burst_ns: burst_segments * sample.mss / sample.rate,
            share_ns: window_share * self.lasts_ns,
            burst_segments,
            window_segments: sample.flight_bytes.max(remembered_ns * sample.rate) / sample.mss,
            window_share,
        }
    }
}

impl Cover {
    /// An ACK that covers this many segments passes.
    pub fn segments(&self, is_slow_start: bool) -> u32 {
        // In slow start the measured window is a quarter of the one that the guidance will meet.
        let share = if is_slow_start {
            1.0
        } else {
            self.window_share
        };
        (share * self.window_segments).min(self.burst_segments) as u32
    }
}
