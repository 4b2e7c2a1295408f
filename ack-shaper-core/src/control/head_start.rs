//! Whether a download starts behind the queue of our own upload.
//!
//! It takes that queue for the path, so the signs of an [upload](super::upload) come too late:
//! thinned trains have ended its slow start at a fraction of the window by then. A long first round
//! trip beside an [`Outflow`] is therefore enough, until a train shows that the uplink has room.

use super::{
    MS,
    outflow::{ACK_BYTES, Outflow},
    path::Sample,
    train::Trains,
    verdict::Verdict,
};
use crate::Report;

/// A shorter round trip leaves no room for a queue that would matter.
const LEAST_TRIP_NS: f64 = 60.0 * MS;
/// An upload with less of the uplink, such as a call, keeps no queue there. One that fills it may
/// seem to have little more, because a train's last ACK adds nothing to its length.
const FULL_SHARE: f64 = 0.5;

/// One flow's evidence, from one slow start.
#[derive(Clone, Debug, Default)]
pub struct HeadStart {
    trains: Trains,
    /// The upload's best rate, because the download's ACKs take some of it.
    upload_bytes_per_ns: f64,
    is_refuted: bool,
}

impl HeadStart {
    /// Notes a round of slow start.
    pub fn update(&mut self, report: &Report, sample: &Sample, outflow: &Outflow) -> Verdict {
        self.note_train(report, sample, outflow);
        if self.is_refuted {
            Verdict::Refuted
        } else if sample.min_rtt_ns <= LEAST_TRIP_NS
            || !outflow.would_pace(sample)
            || !outflow.explains(report, sample, sample.min_rtt_ns)
        {
            Verdict::Unknown
        } else {
            Verdict::of_paused_round(report)
        }
    }

    fn note_train(&mut self, report: &Report, sample: &Sample, outflow: &Outflow) {
        let Some(train) = self.trains.note(report, sample) else {
            return;
        };
        self.upload_bytes_per_ns = self.upload_bytes_per_ns.max(outflow.bytes_per_ns());
        // A round that ends early holds only some of the answers.
        let answered_bytes = ACK_BYTES * f64::from(train.answered.min(report.round.segments));
        self.is_refuted |= train.length_ns * self.upload_bytes_per_ns < FULL_SHARE * answered_bytes;
    }
}
