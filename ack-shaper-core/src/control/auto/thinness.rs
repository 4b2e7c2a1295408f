//! Whether the uplink is thin, or only late now and then.
//!
//! A radio that retries or a busy host delays ACKs too. Holding them would not cure that, and would
//! slow the download for seconds after each such hiccup.

use super::capacity::Capacity;
use crate::Report;
use crate::control::{MS, path::Sample};

/// A queue below this is lost in the sender's one-millisecond timestamps.
const NOISE_NS: f64 = 1.2 * MS;
/// A queue that our ACKs cannot have caused is real once it has stood this long, and for two rounds.
const LASTING_NS: f64 = 100.0 * MS;
/// One round with a queue may be chance. Another within this time is proof. It need not be the
/// next, because relief often ends the queue at once.
const PROOF_NS: f64 = 1000.0 * MS;
/// After so long without a queue, an uplink that has carried all ACKs counts as wide again.
const CALM_NS: f64 = 8000.0 * MS;

#[derive(Clone, Debug, Default)]
pub struct Thinness {
    capacity: Capacity,
    /// How long the present queue has stood.
    standing_ns: f64,
    /// When the last round with a real queue ended.
    last_real_ns: Option<u64>,
    is_thin: bool,
}

impl Thinness {
    pub fn is_thin(&self) -> bool {
        self.is_thin
    }

    /// Whether the uplink is not thin, and has carried all the ACKs that such a round draws.
    pub fn is_wide(&self, report: &Report, sample: &Sample) -> bool {
        !self.is_thin && self.capacity.suffices(report, sample)
    }

    /// Notes a round in which ACKs waited for `queue_ns`, and says whether that was a real queue.
    /// On a thin uplink each one is.
    pub fn note(&mut self, report: &Report, sample: &Sample, queue_ns: f64) -> bool {
        // A paced sender answers an ACK with its next segment, which looks like a queue too.
        let is_queued = queue_ns > NOISE_NS + 2.0 * sample.isat_ns.min(MS);
        self.capacity.note(report, sample, is_queued);
        let calm_ns = self.last_real_ns.map_or(f64::INFINITY, |last_ns| {
            report.end_ns.saturating_sub(last_ns) as f64
        });
        if !is_queued {
            self.standing_ns = 0.0;
            // A starved round says little about how many ACKs the flow needs.
            if calm_ns > CALM_NS && sample.is_smooth() && self.capacity.suffices(report, sample) {
                self.is_thin = false;
            }
            return false;
        }

        let was_queued = self.standing_ns != 0.0;
        self.standing_ns += report.duration_ns() as f64;
        let is_lasting = was_queued && self.standing_ns >= LASTING_NS;
        let is_real = is_lasting || !self.capacity.had_room();
        if is_real {
            self.is_thin |= is_lasting || calm_ns < PROOF_NS;
            self.last_real_ns = Some(report.end_ns);
        }
        is_real || self.is_thin
    }
}
