//! The results of one case.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use serde::Serialize;

use super::case::{Case, Variant};
use super::metric::{Figures, Metric, Verdict};
use crate::spread::Spread;

/// When one frame in a hundred is later than this, or programs are on average, the machine was too
/// busy.
pub const OVERLOAD_LATENESS_MS: f64 = 2.0;

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Cell {
    pub name: String,
    pub description: String,
    /// Why this machine cannot run the case.
    pub skipped: Option<String>,
    /// Why runs failed.
    pub errors: BTreeSet<String>,
    /// The peers, then the policies.
    pub variants: Vec<VariantResult>,
    pub targets: Vec<Verdict>,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct VariantResult {
    pub variant: Variant,
    pub summary: BTreeMap<Metric, Spread>,
    /// By seed.
    pub runs: BTreeMap<u64, Figures>,
}

impl VariantResult {
    fn median(&self, metric: Metric) -> Option<f64> {
        self.summary.get(&metric).map(|spread| spread.median)
    }
}

impl Cell {
    pub(super) fn new(case: &Case, variants: impl Iterator<Item = Variant>) -> Self {
        let empty = |variant| VariantResult {
            variant,
            summary: BTreeMap::new(),
            runs: BTreeMap::new(),
        };
        Self {
            name: case.name.clone(),
            description: case.description.clone(),
            skipped: None,
            errors: BTreeSet::new(),
            variants: variants.map(empty).collect(),
            targets: Vec::new(),
        }
    }

    /// Takes in one run.
    pub(super) fn record(&mut self, variant: &Variant, seed: u64, result: Result<Figures>) {
        let entry = self.variants.iter_mut().find(|one| one.variant == *variant);
        match result {
            Ok(figures) => drop(entry.map(|one| one.runs.insert(seed, figures))),
            Err(error) => drop(self.errors.insert(format!("{variant}: {error:#}"))),
        }
    }

    /// Summarises the runs, and judges each policy.
    pub(super) fn conclude(&mut self, case: &Case) {
        for VariantResult { summary, runs, .. } in &mut self.variants {
            for &metric in runs.values().flat_map(Figures::keys) {
                let values = runs.values().filter_map(|run| run.get(&metric).copied());
                summary.extend(Spread::of(values).map(|spread| (metric, spread)));
            }
        }
        for policy in &self.variants[case.peers.len()..] {
            self.targets.extend(case.targets.iter().map(|target| {
                target.judge(&policy.variant, |variant| {
                    self.variants
                        .iter()
                        .find(|one| one.variant == *variant)?
                        .median(target.metric)
                })
            }));
        }
    }

    /// The name's first part.
    pub(super) fn group(&self) -> &str {
        self.name.split('/').next().unwrap_or_default()
    }

    /// What ran late enough to cast doubt on the figures, and how late.
    pub(super) fn overload(&self) -> Option<String> {
        let late = |metric: Metric, what: &str| {
            let medians = self.variants.iter().filter_map(|one| one.median(metric));
            let worst = medians.reduce(f64::max)?;
            (worst > OVERLOAD_LATENESS_MS).then(|| format!("{what} {worst:.1} ms late"))
        };
        late(Metric::LatenessMs, "link").or_else(|| late(Metric::WakeDelayMs, "programs"))
    }

    /// One line for each policy: the main peer's medians, then its own, then what it missed.
    pub fn lines(&self) -> Vec<String> {
        let name = &self.name;
        if let Some(reason) = &self.skipped {
            return vec![format!("skip {name}: {reason}")];
        }
        let failures = self
            .errors
            .iter()
            .map(|error| format!("FAIL {name}: {error}"));
        let is_policy = |one: &&VariantResult| matches!(one.variant, Variant::Shaped(_));
        let policies = self
            .variants
            .iter()
            .filter(is_policy)
            .filter(|one| !one.runs.is_empty());
        failures
            .chain(policies.map(|policy| self.line(policy)))
            .collect()
    }

    fn line(&self, policy: &VariantResult) -> String {
        let (name, peer) = (&self.name, &self.variants[0]);
        let mut parts = vec![format!("{name:<30} {}→{}", peer.variant, policy.variant)];
        for (metric, unit) in [
            (Metric::GoodputMbit, "Mbit"),
            (Metric::UploadMbit, "up"),
            (Metric::CompletionMs, "ms"),
            (Metric::SharePercent, "share"),
            (Metric::Acks, "acks"),
            (Metric::Retransmissions, "retrans"),
            (Metric::DownQueueMs, "q-down"),
            (Metric::UpQueueMs, "q-up"),
        ] {
            if let Some((before, after)) = peer.median(metric).zip(policy.median(metric)) {
                parts.push(format!(
                    "{unit} {}→{}",
                    metric.format(before),
                    metric.format(after)
                ));
            }
        }
        parts.extend(self.overload().map(|late| format!("(overloaded: {late})")));
        let missed = self
            .targets
            .iter()
            .filter(|one| one.variant == policy.variant && !one.met);
        let missed: String = missed
            .map(|one| format!(" | {}: {}", one.target, one.measured()))
            .collect();
        format!(
            "{} {}{missed}",
            if missed.is_empty() { "met " } else { "MISS" },
            parts.join("  ")
        )
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::bench::Load;

    #[test]
    fn late_programs_mark_a_case_as_a_late_link_does() {
        let load = Load::Bulk {
            streams: Vec::new(),
            from: Duration::ZERO,
            until: Duration::ZERO,
        };
        let case = Case::new(None, load, "cubic");
        let overload = |link_ms: f64, wake_ms: f64| {
            let mut cell = Cell::new(&case, case.peers.iter().cloned());
            let figures = [
                (Metric::LatenessMs, link_ms),
                (Metric::WakeDelayMs, wake_ms),
            ];
            cell.record(&Variant::Stock, 1, Ok(figures.into()));
            cell.conclude(&case);
            cell.overload()
        };
        assert_eq!(overload(0.2, 0.5), None);
        assert_eq!(overload(3.0, 0.5).unwrap(), "link 3.0 ms late");
        assert_eq!(overload(0.2, 6.0).unwrap(), "programs 6.0 ms late");
    }
}
