//! The half of a flow that runs once per round trip, outside the kernel.

mod accumulate;
mod alpha;
mod auto;
mod backlog;
mod crowd;
mod estimate_cwnd;
mod head_start;
mod interleave;
mod low_latency;
mod median;
mod minimum;
mod onset;
mod outflow;
mod path;
mod roster;
mod shaper;
mod smartack;
mod snapshot;
#[cfg(test)]
mod tests;
mod train;
mod uplink;
mod upload;
mod verdict;

pub use accumulate::Accumulate;
pub use crowd::Crowd;
pub use shaper::Shaper;
pub use snapshot::{FlowState, Snapshot};

use crate::{Guidance, Policy, Report, Settings};
use auto::Auto;
use low_latency::{Hold, LowLatency};
use path::Path;
use smartack::Smartack;

/// Nanoseconds in a millisecond.
const MS: f64 = 1e6;

/// Turns one flow's reports into guidance.
#[derive(Clone, Debug)]
pub struct Controller {
    settings: Settings,
    born_ns: u64,
    /// The crowd of a flow that is given none.
    alone: Crowd,
    path: Path,
    rule: Rule,
    low_latency: LowLatency,
}

#[derive(Clone, Debug)]
#[expect(
    clippy::large_enum_variant,
    reason = "the largest is the default, and this crate has no allocator"
)]
enum Rule {
    Auto(Auto),
    Smartack(Smartack),
    Accumulate(Accumulate),
}

impl Controller {
    pub fn new(settings: Settings) -> Self {
        let rule = match settings.policy {
            Policy::Auto | Policy::Observe => Rule::Auto(Auto::default()),
            Policy::Smartack | Policy::SmartackExtended => Rule::Smartack(Smartack::new(&settings)),
            Policy::Accumulate => Rule::Accumulate(Accumulate::new(Accumulate::TOLERANCE)),
        };
        Self {
            settings,
            born_ns: 0,
            alone: Crowd::default(),
            path: Path::default(),
            rule,
            low_latency: LowLatency::default(),
        }
    }

    /// Changes the share by which `accumulate` lets throughput vary, for the paper's section 4.5.
    pub fn set_accumulate_tolerance(&mut self, tolerance: f64) {
        if let Rule::Accumulate(rule) = &mut self.rule {
            *rule = Accumulate::new(tolerance);
        }
    }

    /// Answers a report of a flow that is alone on its interface.
    pub fn on_report(&mut self, report: &Report) -> Guidance {
        let mut crowd = core::mem::take(&mut self.alone);
        let guidance = self.on_report_among(report, &mut crowd);
        self.alone = crowd;
        guidance
    }

    /// Answers a report. One from a new connection on the same ports starts afresh.
    pub fn on_report_among(&mut self, report: &Report, crowd: &mut Crowd) -> Guidance {
        if self.born_ns != 0 && self.born_ns != report.born_ns {
            *self = Self::new(self.settings);
        }
        self.born_ns = report.born_ns;

        let sample = self.path.update(report);
        let mut guidance = Guidance {
            min_rtt_ns: sample.min_rtt_ns as u64,
            rtt_ns: sample.min_rtt_ns as u64,
            cwnd_est: fixed_point(sample.flight_bytes / sample.mss),
            last_segment_time_ns: (sample.flight_bytes / sample.mss * report.isat_ns as f64) as u64,
            ..Guidance::answering(report)
        };
        match &mut self.rule {
            Rule::Auto(rule) => rule.guide(&self.settings, report, &sample, crowd, &mut guidance),
            Rule::Smartack(rule) => rule.guide(report, sample.acks, &mut guidance),
            Rule::Accumulate(rule) => rule.guide(report, sample.acks, &mut guidance),
        }
        if self.settings.low_latency {
            let hold = match &self.rule {
                Rule::Auto(rule) => rule.low_latency_hold(),
                Rule::Smartack(_) | Rule::Accumulate(_) => Hold {
                    ns: guidance.hold_ns as f64,
                    ..Hold::default()
                },
            };
            guidance.window_cap_bytes = self
                .low_latency
                .window_cap_bytes(report, &sample, hold, crowd);
        }
        guidance
    }
}

/// `value` in units of [`Guidance::ONE`].
fn fixed_point(value: f64) -> u64 {
    (value * f64::from(Guidance::ONE) + 0.5) as u64
}

/// Adds `bytes` in `elapsed_ns` to a `rate` that is a mean over about `span_ns`.
fn mean_rate(rate: f64, span_ns: f64, bytes: f64, elapsed_ns: f64) -> f64 {
    (rate * span_ns + bytes) / (span_ns + elapsed_ns)
}
