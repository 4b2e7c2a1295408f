//! Whether an upload keeps the uplink's queue full, so that fewer ACKs would not shorten it.
//!
//! ACKs leave such a queue in bunches, between the upload's packets. The stack's own take long
//! enough on a thin uplink to pace the sender's answer. Thinned ones arrive at once, and the burst
//! overflows the downlink's buffer at a fraction of the window.

use core::ops::Range;

use super::{
    MS,
    outflow::{Outflow, Witness},
    path::Sample,
    verdict::Verdict,
};
use crate::{MILLISECOND, Report};

/// A shorter wait may be for a single packet of an upload that has a queue of its own, as under
/// CAKE. This is what a full one takes at 200 kbit/s.
const STANDING_NS: f64 = 60.0 * MS;
/// The data pauses for this share of a round while the upload's packets leave. A queue of its own
/// ACKs lets it flow evenly.
const PAUSE_SHARE: f64 = 1.0 / 8.0;
/// A sign counts for this many round trips. The upload halves its window now and then, and a single
/// round of bursts would cost a loss.
const MEMORY_TRIPS: f64 = 10.0;
/// Unthinned ACKs can keep the queue up after the upload has ended, and another flow's or a call's
/// packets cause pauses. So the proof expires, after as long as the upload has lasted within these.
/// One with a [`Witness`] gets the longer.
const MIN_TRUST_NS: u64 = 15_000 * MILLISECOND;
const MAX_TRUST_NS: u64 = 120_000 * MILLISECOND;

/// How few the ACKs of all flows must be, and for how long, to prove that they are not the queue.
#[derive(Clone, Copy, Debug)]
struct Standard {
    spacing_ns: f64,
    trips: f64,
}

/// Only other traffic makes a lone flow pause, so a second round is enough.
const ALONE: Standard = Standard {
    spacing_ns: 6.0 * MS,
    trips: 0.0,
};
/// Another flow's ACKs cause pauses too. Even 50 kbit/s carries this many, and a queue of earlier
/// ones takes a round trip to drain and shows one later.
const IN_COMPANY: Standard = Standard {
    spacing_ns: 15.0 * MS,
    trips: 2.0,
};

/// Our own upload explains the pauses in company too, but only after this time. Until then the
/// [`Crowd`](super::Crowd) may still be counting more flows than the rule is for.
const SETTLED_COMPANY_NS: u64 = 1500 * MILLISECOND;

/// All flows on the uplink share one, because each would take the other's ACKs for an upload.
#[derive(Clone, Debug, Default)]
pub struct Upload {
    /// When the flow of the last round was born.
    last_flow_ns: Option<u64>,
    /// When a flow is not alone.
    company_ns: Range<u64>,
    suspicion: Option<Suspicion>,
    proof: Option<Proof>,
}

/// An unbroken run of rounds that show the signs.
#[derive(Clone, Copy, Debug)]
struct Suspicion {
    since_ns: u64,
    acks: u32,
}

#[derive(Clone, Copy, Debug)]
struct Proof {
    first_ns: u64,
    latest_ns: u64,
    /// When the signs are forgotten, unless they show again.
    ends_ns: u64,
    witness: Witness,
    /// When the flow was born whose [`Verdict`] is the only evidence.
    presumed_by_ns: Option<u64>,
}

impl Proof {
    fn new(now_ns: u64) -> Self {
        Self {
            first_ns: now_ns,
            latest_ns: now_ns,
            ends_ns: now_ns,
            witness: Witness::default(),
            presumed_by_ns: None,
        }
    }

    fn is_over(&self, now_ns: u64) -> bool {
        now_ns > self.ends_ns && !self.witness.vouches(now_ns)
    }

    fn is_trusted(&self, now_ns: u64) -> bool {
        let trust_ns = if self.witness.vouches(now_ns) {
            MAX_TRUST_NS
        } else {
            let lasted_ns = self.latest_ns.saturating_sub(self.first_ns);
            lasted_ns.clamp(MIN_TRUST_NS, MAX_TRUST_NS)
        };
        now_ns.saturating_sub(self.latest_ns) < trust_ns
    }
}

impl Upload {
    /// Notes a round, and returns whether an upload fills the uplink.
    pub fn update(
        &mut self,
        report: &Report,
        sample: &Sample,
        outflow: &Outflow,
        verdict: Verdict,
    ) -> bool {
        let now_ns = report.end_ns;
        let forgotten_ns = now_ns.saturating_add((MEMORY_TRIPS * sample.rtt_ns) as u64);
        let last_flow_ns = self.last_flow_ns.replace(report.born_ns);
        if last_flow_ns.is_some_and(|born_ns| born_ns != report.born_ns) {
            if now_ns >= self.company_ns.end {
                self.company_ns.start = now_ns;
            }
            self.company_ns.end = forgotten_ns;
        }
        self.proof.take_if(|proof| proof.is_over(now_ns));

        let has_signs = shows_signs(report, sample, outflow);
        if !has_signs {
            self.suspicion = None;
        } else if self.note_suspect(report, sample, outflow) {
            let proof = self.proof.get_or_insert(Proof::new(now_ns));
            (proof.latest_ns, proof.presumed_by_ns) = (now_ns, None);
        }
        self.note_verdict(report, verdict);
        let Some(proof) = &mut self.proof else {
            return false;
        };
        if has_signs || verdict == Verdict::Likely {
            proof.ends_ns = forgotten_ns;
        }
        let lasted_ns = now_ns.saturating_sub(proof.first_ns);
        proof.witness.watch(report, sample, lasted_ns, outflow);
        proof.is_trusted(now_ns)
    }

    /// No proof could form among the many ACKs that a [`Verdict`] lets pass, so it counts as one.
    fn note_verdict(&mut self, report: &Report, verdict: Verdict) {
        let presumed_by_ns = Some(report.born_ns);
        match verdict {
            Verdict::Likely => {
                self.proof.get_or_insert(Proof {
                    presumed_by_ns,
                    ..Proof::new(report.end_ns)
                });
            }
            Verdict::Refuted => {
                self.proof
                    .take_if(|proof| proof.presumed_by_ns == presumed_by_ns);
            }
            Verdict::Unknown | Verdict::Possible => {}
        }
    }

    /// Returns whether this round meets the [`Standard`].
    fn note_suspect(&mut self, report: &Report, sample: &Sample, outflow: &Outflow) -> bool {
        let now_ns = report.end_ns;
        let anew = Suspicion {
            since_ns: now_ns,
            acks: 0,
        };
        let Some(suspicion) = self.suspicion.replace(anew) else {
            return false;
        };
        let standard = self.standard(report, sample, outflow);
        // Duplicates are not counted, and each segment of a recovery may draw one.
        let acks = suspicion
            .acks
            .saturating_add(if sample.is_recovery(report) {
                report.round.segments
            } else {
                sample.acks.advancing
            });
        let elapsed_ns = now_ns.saturating_sub(suspicion.since_ns) as f64;
        let needed_ns = standard.trips * sample.rtt_ns;
        let are_few = f64::from(acks) * standard.spacing_ns < elapsed_ns.max(needed_ns);
        if are_few && elapsed_ns < needed_ns {
            self.suspicion = Some(Suspicion { acks, ..suspicion });
        }
        are_few && elapsed_ns >= needed_ns
    }

    fn standard(&self, report: &Report, sample: &Sample, outflow: &Outflow) -> Standard {
        let now_ns = report.end_ns;
        let is_explained = now_ns.saturating_sub(self.company_ns.start) >= SETTLED_COMPANY_NS
            && sample
                .uplink_queue_ns
                .is_some_and(|queue_ns| outflow.explains(report, sample, queue_ns));
        if now_ns >= self.company_ns.end || is_explained {
            ALONE
        } else {
            IN_COMPANY
        }
    }
}

pub fn shows_signs(report: &Report, sample: &Sample, outflow: &Outflow) -> bool {
    let Some(queue_ns) = sample.uplink_queue_ns else {
        return false;
    };
    let standing_ns = queue_ns.min(sample.rtt_ns - sample.min_rtt_ns);
    let pauses = f64::from(report.longest_gap_ns) > PAUSE_SHARE * report.duration_ns() as f64;
    (standing_ns > STANDING_NS && pauses) || outflow.explains(report, sample, standing_ns)
}
