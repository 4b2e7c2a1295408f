//! The first seconds of our own upload beside a download.
//!
//! The download's ACKs bunch up behind the upload's first window. Thinned ones then release a whole
//! window at once, and that loss comes long before the signs of an [upload](super::upload) are
//! proven. So a surge of the [`Outflow`] is enough, for as long as the download's rounds bear it out.

use super::{
    MS,
    outflow::{Outflow, has_long_pause},
    path::Sample,
    verdict::{BURST_SEGMENTS, Verdict},
};
use crate::{MILLISECOND, Report};

/// A surge that lasts this long is more than a large request.
const LASTING_NS: u64 = 1000 * MILLISECOND;
/// From this age on, only an upload's signs count.
const OVER_NS: u64 = 2000 * MILLISECOND;
/// On a long path, both slow starts and their recoveries take more time than that.
const OVER_TRIPS: f64 = 12.0;
/// The pause shows a round after the surge, and a round may end just before it. If more rounds go
/// without one, the upload keeps no queue that ACKs would wait in.
const CALM_ROUNDS: u32 = 2;
/// A sender that answers a pause with no gap this long paces, and gains from thinning.
const EVEN_GAP_NS: f64 = 20.0 * MS;
/// Behind a faster downlink, even a hundredth of its rate carries a first window without a long pause.
const LEAST_SEGMENT_NS: f64 = 0.03 * MS;

/// Whether a surge could make this flow pause.
pub fn could_pause(sample: &Sample) -> bool {
    sample.isat_ns == 0.0 || sample.isat_ns >= LEAST_SEGMENT_NS
}

/// One flow's evidence, from the latest surge.
#[derive(Clone, Debug, Default)]
pub struct Onset {
    surge_ns: u64,
    /// The rounds since the surge or the last long pause.
    calm_rounds: u32,
    has_paused: bool,
    is_paced: bool,
}

impl Onset {
    /// Notes a round.
    pub fn update(&mut self, report: &Report, sample: &Sample, outflow: &Outflow) -> Verdict {
        let Some(surge) = outflow.surge() else {
            return Verdict::Unknown;
        };
        if self.surge_ns != surge.start {
            *self = Self {
                surge_ns: surge.start,
                ..Self::default()
            };
        }
        self.note_pauses(report, sample);

        let age_ns = report.end_ns.saturating_sub(surge.start);
        let silence_ns = report.end_ns.saturating_sub(surge.end) as f64;
        // The request that a download answers has left before it began.
        let goes_on = surge.end > report.born_ns
            && silence_ns <= sample.rtt_ns.max(report.duration_ns() as f64);
        let is_borne_out = self.calm_rounds <= CALM_ROUNDS && !self.is_paced;
        let over_ns = OVER_NS.max((OVER_TRIPS * sample.min_rtt_ns) as u64);
        if age_ns >= over_ns || !goes_on || !is_borne_out || !outflow.might_pace(sample) {
            Verdict::Unknown
        } else if age_ns >= LASTING_NS && self.calm_rounds == 0 {
            Verdict::of_paused_round(report)
        } else {
            Verdict::Possible
        }
    }

    fn note_pauses(&mut self, report: &Report, sample: &Sample) {
        if has_long_pause(report, sample) {
            (self.calm_rounds, self.has_paused) = (0, true);
        } else {
            self.calm_rounds = self.calm_rounds.saturating_add(1);
            self.is_paced |= self.has_paused
                && report.round.segments >= BURST_SEGMENTS
                && f64::from(report.longest_gap_ns) < EVEN_GAP_NS;
        }
    }
}
