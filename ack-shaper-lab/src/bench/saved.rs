//! The runs that an interrupted benchmark has saved.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use super::metric::{Figures, Metric};
use super::report::{JSON_FILE, Machine, Report};

const ADVICE: &str = "leave out --resume to replace it, or choose another --output";

#[derive(Deserialize)]
struct SavedReport {
    command: String,
    machine: Machine,
    #[serde(default = "unnamed_build")]
    builds: BTreeSet<String>,
    cells: Vec<SavedCell>,
}

#[derive(Deserialize)]
struct SavedCell {
    name: String,
    variants: Vec<SavedVariant>,
}

#[derive(Deserialize)]
struct SavedVariant {
    variant: String,
    /// JSON has `null` for a figure that is not finite.
    runs: BTreeMap<u64, BTreeMap<Metric, Option<f64>>>,
}

/// Copies the runs in `directory`, if there are any, into `report`.
pub(super) fn restore(report: &mut Report, directory: &Path) -> Result<()> {
    let path = directory.join(JSON_FILE);
    let name = path.display();
    let bytes = match fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        read => read.with_context(|| format!("cannot read {name}"))?,
    };
    let saved: SavedReport = serde_json::from_slice(&bytes)
        .with_context(|| format!("{name} holds no benchmark's results; {ADVICE}"))?;
    ensure!(
        saved.command == report.command,
        "{name} is from another command, {:?}; repeat that one, {ADVICE}",
        saved.command
    );
    ensure!(
        saved.machine == report.machine,
        "{name} is from another kernel or CPU; {ADVICE}"
    );
    report.builds.extend(saved.builds);
    let mut runs = BTreeMap::new();
    for cell in saved.cells {
        for one in cell.variants {
            runs.insert((cell.name.clone(), one.variant), one.runs);
        }
    }
    for cell in &mut report.cells {
        for one in &mut cell.variants {
            let saved = runs.remove(&(cell.name.clone(), one.variant.to_string()));
            let saved = saved.into_iter().flatten();
            one.runs = saved.map(|(seed, run)| (seed, finite(run))).collect();
        }
    }
    Ok(())
}

/// A file that names no build is not from this one.
fn unnamed_build() -> BTreeSet<String> {
    ["unknown".into()].into()
}

fn finite(run: BTreeMap<Metric, Option<f64>>) -> Figures {
    run.into_iter()
        .filter_map(|(metric, value)| Some((metric, value?)))
        .collect()
}
