//! The results of a whole benchmark, as JSON, Markdown and plots.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::cell::Cell;
use super::metric::Metric;
use crate::plot::BarChart;
use crate::spread::Spread;
use crate::table::Table;

pub(super) const JSON_FILE: &str = "results.json";

const PLOTTED: [(Metric, &str); 5] = [
    (Metric::GoodputMbit, "goodput"),
    (Metric::UploadMbit, "upload"),
    (Metric::AcksPer100Segments, "acks"),
    (Metric::DownQueueMs, "down-queue"),
    (Metric::UpQueueMs, "up-queue"),
];

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Report {
    pub command: String,
    pub machine: Machine,
    /// Names the build of the shaper, or several if another one resumed the benchmark.
    pub builds: BTreeSet<String>,
    pub runs: u64,
    pub cells: Vec<Cell>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Machine {
    pub kernel: String,
    pub cpu: String,
    pub cores: usize,
}

impl Machine {
    pub(super) fn this() -> Self {
        let read = |path| fs::read_to_string(path).unwrap_or_default();
        let cpuinfo = read("/proc/cpuinfo");
        let cpu = cpuinfo
            .lines()
            .find_map(|line| line.strip_prefix("model name")?.split_once(": "));
        Self {
            kernel: read("/proc/sys/kernel/osrelease").trim().into(),
            cpu: cpu.map_or(std::env::consts::ARCH, |(_, name)| name).into(),
            cores: std::thread::available_parallelism().map_or(1, usize::from),
        }
    }
}

impl Report {
    /// How many targets were met and missed, how many cases did not run, and whether builds mix.
    pub fn tally(&self) -> String {
        let verdicts = || self.cells.iter().flat_map(|cell| &cell.targets);
        let met = verdicts().filter(|verdict| verdict.met).count();
        let skipped = self
            .cells
            .iter()
            .filter(|cell| cell.skipped.is_some())
            .count();
        let warning = match self.builds.len() {
            0 | 1 => String::new(),
            builds => format!("; warning: --resume has mixed the runs of {builds} builds"),
        };
        format!(
            "targets: {met} met, {} missed; cases skipped: {skipped}{warning}",
            verdicts().count() - met
        )
    }

    pub(super) fn write_json(&self, directory: &Path) -> Result<()> {
        // A crash while writing must leave the runs that were saved before.
        let path = directory.join(JSON_FILE);
        let draft = path.with_extension("json.new");
        save(&draft, &(serde_json::to_string_pretty(self)? + "\n"))?;
        fs::rename(&draft, &path).with_context(|| format!("cannot write {}", path.display()))
    }

    /// Writes `results.json`, `results.md` and each group's plots.
    pub(super) fn write(&self, directory: &Path) -> Result<()> {
        self.write_json(directory)?;
        let Machine { kernel, cpu, cores } = &self.machine;
        let mut page = format!(
            "# Benchmark results\n\n`{}` on Linux {kernel}, {cores} cores of {cpu}.\n\
             Figures are medians of {} runs, with the least and greatest in brackets.\n\n{}\n",
            self.command,
            self.runs,
            self.tally()
        );
        for group in distinct(self.cells.iter().map(Cell::group)) {
            let cells: Vec<_> = self
                .cells
                .iter()
                .filter(|cell| cell.group() == group)
                .collect();
            page += &format!("\n## {group}\n\n{}", section(&cells));
            for (metric, name) in PLOTTED {
                if let Some(chart) = chart(group, &cells, metric) {
                    save(
                        &directory.join(format!("{group}-{name}.svg")),
                        &chart.to_svg()?,
                    )?;
                }
            }
        }
        save(&directory.join("results.md"), &page)
    }
}

pub(super) fn save(path: &Path, text: &str) -> Result<()> {
    fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}

fn distinct<T: PartialEq>(items: impl Iterator<Item = T>) -> Vec<T> {
    items.fold(Vec::new(), |mut seen, item| {
        if !seen.contains(&item) {
            seen.push(item);
        }
        seen
    })
}

/// One group's cases, figures and targets.
fn section(cells: &[&Cell]) -> String {
    let mut notes = Vec::new();
    for cell in cells {
        let (case, _sender) = cell.name.rsplit_once('/').unwrap_or_default();
        notes.push(format!("- `{case}`: {}\n", cell.description));
        let skipped = cell
            .skipped
            .iter()
            .map(|reason| format!("was skipped: {reason}"));
        let failed = cell.errors.iter().map(|error| format!("failed: {error}"));
        let late = cell
            .overload()
            .map(|late| format!("overloaded the CPU: {late}"));
        notes.extend(
            skipped
                .chain(failed)
                .chain(late)
                .map(|note| format!("- `{}` {note}\n", cell.name)),
        );
    }
    let notes = distinct(notes.into_iter()).concat();

    let results = || {
        cells
            .iter()
            .flat_map(|cell| cell.variants.iter().map(move |one| (cell, one)))
    };
    let metrics: BTreeSet<_> = results()
        .flat_map(|(_, one)| one.summary.keys().copied())
        .collect();
    if metrics.is_empty() {
        return notes;
    }
    let labels = metrics.iter().map(|metric| metric.label());
    let mut figures = Table::new(["case", "variant"].into_iter().chain(labels));
    for (cell, one) in results() {
        let values = metrics.iter().map(|metric| {
            one.summary
                .get(metric)
                .map(|spread| with_spread(*metric, spread))
                .unwrap_or_default()
        });
        figures.push(
            [cell.name.clone(), one.variant.to_string()]
                .into_iter()
                .chain(values),
        );
    }
    let mut targets = Table::new(["case", "policy", "target", "measured", "result"]);
    for cell in cells {
        for one in &cell.targets {
            let doubt = cell.overload().map_or("", |_| ", with the CPU overloaded");
            let result = format!("{}{doubt}", if one.met { "met" } else { "**missed**" });
            let (policy, target) = (one.variant.to_string(), one.target.to_string());
            targets.push([&cell.name, &policy, &target, &one.measured(), &result]);
        }
    }
    format!(
        "{notes}\n{}\n{}",
        figures.to_markdown(),
        targets.to_markdown()
    )
}

fn with_spread(metric: Metric, spread: &Spread) -> String {
    let [median, min, max] =
        [spread.median, spread.min, spread.max].map(|value| metric.format(value));
    if min == max {
        median
    } else {
        format!("{median} ({min}–{max})")
    }
}

/// A bar for each variant of each case; `None` when no case has the metric.
fn chart(group: &str, cells: &[&Cell], metric: Metric) -> Option<BarChart> {
    let results = cells.iter().flat_map(|cell| &cell.variants);
    let measured = results.filter(|one| one.summary.contains_key(&metric));
    let variants = distinct(measured.map(|one| &one.variant));
    let mut chart = BarChart::new(
        &format!("{group}: {}", metric.label()),
        metric.label(),
        &variants,
    );
    for cell in cells {
        let bars = variants.iter().map(|&variant| {
            cell.variants
                .iter()
                .find(|one| one.variant == *variant)?
                .summary
                .get(&metric)
                .copied()
        });
        chart.add(&cell.name, bars);
    }
    (!variants.is_empty()).then_some(chart)
}
