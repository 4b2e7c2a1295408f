//! Whether the uplink is thin, or only late.
//!
//! Jitter, a radio that retries or a busy host delays ACKs too. Holding them would not cure that,
//! and would slow the download.

use super::{capacity::Capacity, doubt::Doubt, jitter::Jitter};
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
    jitter: Jitter,
    doubt: Doubt,
    /// How long the present queue has stood.
    standing_ns: f64,
    evidence: Option<Evidence>,
    is_thin: bool,
}

/// The real queues since the uplink was last found wide.
#[derive(Clone, Copy, Debug)]
struct Evidence {
    /// When the last round with one ended.
    last_ns: u64,
    /// How far the longest rose above the noise.
    excess_ns: f64,
}

/// Why the ACKs of a round waited on the uplink.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// A queue that fewer ACKs may end. On a thin uplink each wait counts as one.
    Queue,
    /// Noise, jitter or a hiccup.
    Chance,
    /// Jitter, which also explains every recent wait that was taken for a queue.
    AlwaysJitter,
}

impl Thinness {
    pub fn is_thin(&self) -> bool {
        self.is_thin
    }

    /// Whether there has been a real queue since the uplink was last found wide.
    pub fn has_queued(&self) -> bool {
        self.evidence.is_some()
    }

    /// The longest real queue since the uplink was last found wide.
    pub fn longest_queue_ns(&self) -> f64 {
        self.evidence.map_or(0.0, |evidence| evidence.excess_ns)
    }

    pub fn jitter(&self) -> &Jitter {
        &self.jitter
    }

    /// Whether the uplink is not thin, and has carried all the ACKs that such a round draws.
    pub fn is_wide(&self, report: &Report, sample: &Sample) -> bool {
        !self.is_thin && self.capacity.suffices(report, sample)
    }

    /// Notes a round in which ACKs waited for `queue_ns`.
    pub fn note(&mut self, report: &Report, sample: &Sample, queue_ns: f64) -> Cause {
        // A recovery's ACKs are too many to show how long a few would wait.
        if !sample.is_recovery(report) {
            self.jitter.note(sample, queue_ns);
        }
        // A paced sender answers an ACK with its next segment, which looks like a queue too.
        let noise_ns = NOISE_NS + 2.0 * sample.isat_ns.min(MS);
        let reach_ns = self.jitter.reach_ns();
        let is_queued = queue_ns > noise_ns + reach_ns;
        // The wait behind an upload's frame looks like jitter too, and that upload gains from
        // relief. So a verdict that costs nothing stands.
        let is_doubted = self.jitter.is_certain() && self.doubt.has_faded_to(reach_ns);
        let is_disproved = self.jitter.is_costly(sample)
            && self
                .evidence
                .is_some_and(|evidence| is_doubted || evidence.excess_ns <= reach_ns);
        self.doubt.note_round(report);
        self.capacity.note(report, sample, is_queued);

        let is_real = if is_queued {
            self.note_queue(report, queue_ns - noise_ns)
        } else if is_disproved {
            if self.is_thin && self.longest_queue_ns() > reach_ns {
                self.doubt.begin_test(report);
            }
            (self.standing_ns, self.evidence, self.is_thin) = (0.0, None, false);
            return Cause::AlwaysJitter;
        } else {
            self.note_calm(report, sample);
            false
        };
        if is_real || (self.is_thin && queue_ns > noise_ns) {
            Cause::Queue
        } else {
            Cause::Chance
        }
    }

    /// Returns whether the queue is real.
    fn note_queue(&mut self, report: &Report, excess_ns: f64) -> bool {
        let was_queued = self.standing_ns != 0.0;
        self.standing_ns += report.duration_ns() as f64;
        let is_lasting = was_queued && self.standing_ns >= LASTING_NS;
        let is_real = is_lasting || !self.capacity.had_room();
        if is_real {
            self.is_thin |= is_lasting || self.calm_ns(report) < PROOF_NS;
            self.doubt.note_queue(excess_ns, self.is_thin);
            let earlier_ns = self.evidence.map_or(0.0, |evidence| evidence.excess_ns);
            self.evidence = Some(Evidence {
                last_ns: report.end_ns,
                excess_ns: excess_ns.max(earlier_ns),
            });
        }
        is_real
    }

    fn note_calm(&mut self, report: &Report, sample: &Sample) {
        self.standing_ns = 0.0;
        // A starved round says little about how many ACKs the flow needs.
        if self.calm_ns(report) > CALM_NS
            && sample.is_smooth()
            && self.capacity.suffices(report, sample)
        {
            (self.evidence, self.is_thin) = (None, false);
        }
    }

    /// The time since the last real queue.
    fn calm_ns(&self, report: &Report) -> f64 {
        self.evidence.map_or(f64::INFINITY, |evidence| {
            report.end_ns.saturating_sub(evidence.last_ns) as f64
        })
    }
}
