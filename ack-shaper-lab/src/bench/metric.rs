//! What a run measures, and what a case expects of it.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::case::Variant;
use crate::table::figure;

/// One figure of a run. Its name in JSON carries its unit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Metric {
    /// The client's downloads together.
    GoodputMbit,
    UploadMbit,
    /// The mean time that a download or a response took.
    CompletionMs,
    /// The client's part of what it and its neighbour downloaded.
    SharePercent,
    /// Pure ACKs that left the client.
    Acks,
    #[serde(rename = "acks_per_100_segments")]
    AcksPer100Segments,
    /// By the server.
    Retransmissions,
    /// The server's retransmission timeouts.
    Timeouts,
    LossProbes,
    /// The median wait in the downlink's queue.
    DownQueueMs,
    UpQueueMs,
    /// The median of the server's smoothed RTT, which includes qdiscs and held ACKs.
    SenderRttMs,
    /// The median distance of `cwnd_est` from the sender's window.
    CwndErrorPercent,
    /// The ACKs that left without the daemon's help.
    InKernelPercent,
    /// Of one core.
    DaemonCpuPercent,
    /// The 99th percentile of how late the link delivered.
    LatenessMs,
    /// Attempts that were thrown away because the hypervisor or other runs disturbed them.
    Repeats,
    /// How long a program waited for the CPU after a sleep, on average.
    WakeDelayMs,
}

impl Metric {
    pub fn label(self) -> &'static str {
        match self {
            Self::GoodputMbit => "goodput Mbit/s",
            Self::UploadMbit => "upload Mbit/s",
            Self::CompletionMs => "completion ms",
            Self::SharePercent => "share %",
            Self::Acks => "ACKs",
            Self::AcksPer100Segments => "ACKs/100 segments",
            Self::Retransmissions => "retransmissions",
            Self::Timeouts => "timeouts",
            Self::LossProbes => "loss probes",
            Self::DownQueueMs => "down queue ms",
            Self::UpQueueMs => "up queue ms",
            Self::SenderRttMs => "sender RTT ms",
            Self::CwndErrorPercent => "cwnd_est error %",
            Self::InKernelPercent => "ACKs without daemon %",
            Self::DaemonCpuPercent => "daemon CPU %",
            Self::LatenessMs => "link lateness ms",
            Self::Repeats => "repeats",
            Self::WakeDelayMs => "wake delay ms",
        }
    }

    /// A value of this metric as text; counts have no decimals.
    pub fn format(self, value: f64) -> String {
        let is_count = matches!(
            self,
            Self::Acks | Self::Retransmissions | Self::Timeouts | Self::LossProbes | Self::Repeats
        );
        if is_count {
            value.to_string()
        } else {
            figure(value)
        }
    }

    pub fn at_least(self, limit: f64) -> Target {
        Target {
            metric: self,
            bound: Bound::AtLeast,
            limit,
            times: None,
        }
    }

    pub fn above(self, limit: f64) -> Target {
        Target {
            bound: Bound::Above,
            ..self.at_least(limit)
        }
    }

    pub fn at_most(self, limit: f64) -> Target {
        Target {
            bound: Bound::AtMost,
            ..self.at_least(limit)
        }
    }
}

/// The figures of one run.
pub type Figures = BTreeMap<Metric, f64>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Bound {
    AtLeast,
    Above,
    AtMost,
}

/// A limit on the median of a metric over the shaped runs.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Target {
    pub metric: Metric,
    pub bound: Bound,
    pub limit: f64,
    /// Makes the limit a multiple of this variant's median.
    pub times: Option<Variant>,
}

impl Target {
    #[must_use]
    pub fn times(self, variant: Variant) -> Self {
        Self {
            times: Some(variant),
            ..self
        }
    }

    /// Judges the variant `shaped`, given each variant's median. What was not measured is missed.
    pub fn judge(&self, shaped: &Variant, median: impl Fn(&Variant) -> Option<f64>) -> Verdict {
        let value = median(shaped);
        let reference = self.times.as_ref().and_then(&median);
        let unit = if self.times.is_some() {
            reference
        } else {
            Some(1.0)
        };
        let met = value
            .zip(unit)
            .is_some_and(|(value, unit)| match self.bound {
                Bound::AtLeast => value >= self.limit * unit,
                Bound::Above => value > self.limit * unit,
                Bound::AtMost => value <= self.limit * unit,
            });
        Verdict {
            variant: shaped.clone(),
            target: self.clone(),
            value,
            reference,
            met,
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = match self.bound {
            Bound::AtLeast => '≥',
            Bound::Above => '>',
            Bound::AtMost => '≤',
        };
        write!(
            f,
            "{} {sign} {}",
            self.metric.label(),
            (self.limit * 100.0).round() / 100.0
        )?;
        self.times
            .iter()
            .try_for_each(|variant| write!(f, " × {variant}"))
    }
}

/// A target, and how a policy did against it.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Verdict {
    pub variant: Variant,
    #[serde(flatten)]
    pub target: Target,
    pub value: Option<f64>,
    /// The median of the variant that the limit is a multiple of.
    pub reference: Option<f64>,
    pub met: bool,
}

impl Verdict {
    /// The measured value in the target's own terms.
    pub fn measured(&self) -> String {
        let show = |value| self.target.metric.format(value);
        match (self.value, self.reference) {
            (None, _) => "not measured".into(),
            (Some(value), None) => show(value),
            (Some(value), Some(0.0)) => format!("{} against 0", show(value)),
            (Some(value), Some(reference)) => {
                format!(
                    "{:.3} ({} against {})",
                    value / reference,
                    show(value),
                    show(reference)
                )
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_met(target: &Target, shaped: Option<f64>, stock: Option<f64>) -> bool {
        let median = |variant: &Variant| {
            if *variant == Variant::Stock {
                stock
            } else {
                shaped
            }
        };
        target.judge(&Variant::Shaped("auto".into()), median).met
    }

    #[test]
    fn a_relative_limit_scales_with_its_reference_even_at_zero() {
        let target = Metric::Retransmissions.at_most(1.25).times(Variant::Stock);
        assert!(is_met(&target, Some(125.0), Some(100.0)));
        assert!(!is_met(&target, Some(126.0), Some(100.0)));
        assert!(is_met(&target, Some(0.0), Some(0.0)));
        assert!(!is_met(&target, Some(1.0), Some(0.0)));
    }

    #[test]
    fn what_was_not_measured_is_missed() {
        let target = Metric::GoodputMbit.at_least(0.98);
        assert!(is_met(&target, Some(1.0), None));
        assert!(!is_met(&target, None, Some(1.0)));
        assert!(!is_met(&target.times(Variant::Stock), Some(1.0), None));
    }
}
