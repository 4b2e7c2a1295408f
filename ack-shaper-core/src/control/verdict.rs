//! What one flow presumes of our own upload, before the signs of one can be proven.

use crate::Report;

/// A paced sender leaves long pauses only in rounds with fewer segments, and gains from thinning.
pub const BURST_SEGMENTS: u32 = 32;

/// Whether the upload keeps a queue that the flow's ACKs bunch up in. The stronger claim is the greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Unknown,
    /// The uplink has room.
    Refuted,
    /// The next round needs the uplink's pace.
    Possible,
    /// So will the later ones.
    Likely,
}

impl Verdict {
    /// The verdict on a round with a long pause that the upload explains.
    pub fn of_paused_round(report: &Report) -> Self {
        if report.round.segments < BURST_SEGMENTS {
            Self::Possible
        } else {
            Self::Likely
        }
    }

    pub fn needs_every_ack(self) -> bool {
        self >= Self::Possible
    }
}
