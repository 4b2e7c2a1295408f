//! The benchmark: the real shaper against stock Linux and CAKE, over kernel TCP.

mod awake;
mod case;
mod catalogue;
mod cell;
mod job;
mod links;
mod metric;
mod report;
mod rig;
mod run;
mod saved;
mod starvation;
mod steal;
mod trace;
mod wave;

use std::cmp::Reverse;
use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
pub use awake::Awake;
pub use case::{AckFilter, Case, Load, Stream, Variant};
pub use catalogue::cases;
pub use cell::{Cell, OVERLOAD_LATENESS_MS, VariantResult};
pub use metric::{Bound, Figures, Metric, Target, Verdict};
pub use report::{Machine, Report};
pub use rig::ShaperCommand;
pub use run::Run;
pub use trace::Tick;

use self::job::{Conditions, Job};
use crate::testbed::Hosts;

/// What to measure, and where the results go.
#[derive(Debug, Clone)]
pub struct Plan {
    pub cases: Vec<Case>,
    pub policies: Vec<String>,
    /// Each variant runs once with each seed.
    pub seeds: std::ops::Range<u64>,
    /// The most runs at once; fewer go when their packet rates would fill the CPU.
    pub jobs: usize,
    /// The cores to plan those runs for, if not the ones that the process may use.
    pub cores: Option<usize>,
    /// How often a run that the hypervisor or other runs disturbed is repeated.
    pub retries: u8,
    pub shaper: ShaperCommand,
    /// Also writes each bulk run's course under `traces/`.
    pub is_traced: bool,
    pub directory: PathBuf,
    /// The command line, for the record.
    pub command: String,
}

impl Plan {
    /// Runs everything, shows `on_cell` each case as it completes, and writes the results.
    pub fn run(&self, on_cell: impl FnMut(&Cell) -> Result<()>) -> Result<Report> {
        self.complete(self.empty_report()?, on_cell)
    }

    /// As [`Self::run`], but keeps the runs that the same command has saved in the directory.
    pub fn resume(&self, on_cell: impl FnMut(&Cell) -> Result<()>) -> Result<Report> {
        let mut report = self.empty_report()?;
        saved::restore(&mut report, &self.directory)?;
        self.complete(report, on_cell)
    }

    fn empty_report(&self) -> Result<Report> {
        let empty = |case| Cell::new(case, self.variants(case));
        Ok(Report {
            command: self.command.clone(),
            machine: Machine::this(),
            builds: [self.shaper.build()?].into(),
            runs: self.seeds.end - self.seeds.start,
            cells: self.cases.iter().map(empty).collect(),
        })
    }

    /// Makes the runs that `report` lacks.
    fn complete(
        &self,
        mut report: Report,
        mut on_cell: impl FnMut(&Cell) -> Result<()>,
    ) -> Result<Report> {
        let probe = Hosts::veth()?;
        let directory = self
            .directory
            .join(if self.is_traced { "traces" } else { "" });
        fs::create_dir_all(&directory)
            .with_context(|| format!("cannot make {}", directory.display()))?;

        let (mut jobs, mut unfinished) = (Vec::new(), vec![0; self.cases.len()]);
        for (index, (case, cell)) in self.cases.iter().zip(&mut report.cells).enumerate() {
            cell.skipped = obstacle(&probe, case);
            if cell.skipped.is_some() {
                on_cell(cell)?;
                continue;
            }
            // The variants alternate, so that a drift in the machine's speed meets them all.
            for seed in self.seeds.clone() {
                let is_missing = |one: &&VariantResult| !one.runs.contains_key(&seed);
                for one in cell.variants.iter().filter(is_missing) {
                    jobs.push(Job::new(index, one.variant.clone(), seed));
                    unfinished[index] += 1;
                }
            }
            if unfinished[index] == 0 {
                cell.conclude(case);
                on_cell(cell)?;
            }
        }
        report.write_json(&self.directory)?;

        let budget = wave::Budget::new(self.jobs, self.cores, report.machine.cores);
        while !jobs.is_empty() {
            // A wave lasts as long as its longest job.
            jobs.sort_by_key(|job| (Reverse(self.cases[job.cell].load.length()), job.cell));
            let wave = budget.take(&mut jobs, |job| job.room * self.cases[job.cell].cores());
            // A case that fills a core has its wave to itself.
            let _awake = Awake::during(&self.cases[wave[0].cell]);
            let stolen = steal::stolen_ticks();
            let results = wave::run(&wave, |job, step| self.measure(job, step));
            let conditions = Conditions {
                stolen_ticks: steal::stolen_ticks().saturating_sub(stolen),
                had_company: wave.len() > 1,
            };
            let mut finished = Vec::new();
            for (mut job, result) in wave.into_iter().zip(results) {
                let goes_again = |figures| job.goes_again(figures, conditions, self.retries);
                if result.as_ref().is_ok_and(goes_again) {
                    jobs.push(job);
                    continue;
                }
                report.cells[job.cell].record(&job.variant, job.seed, result);
                unfinished[job.cell] -= 1;
                if unfinished[job.cell] == 0 {
                    report.cells[job.cell].conclude(&self.cases[job.cell]);
                    finished.push(job.cell);
                }
            }
            // Saved after every wave, so that an interrupted benchmark keeps what it has.
            report.write_json(&self.directory)?;
            for cell in finished {
                on_cell(&report.cells[cell])?;
            }
        }
        report.write(&self.directory)?;
        Ok(report)
    }

    fn variants(&self, case: &Case) -> impl Iterator<Item = Variant> {
        case.peers
            .iter()
            .cloned()
            .chain(self.policies.iter().cloned().map(Variant::Shaped))
    }

    fn measure(&self, job: &Job, step: wave::Step) -> Result<Figures> {
        let Job {
            cell,
            ref variant,
            seed,
            repeats,
            ..
        } = *job;
        let (case, is_traced) = (&self.cases[cell], self.is_traced);
        let mut ticks = Vec::new();
        let run = Run {
            case,
            variant,
            seed,
            shaper: &self.shaper,
            is_traced,
        };
        let mut figures =
            run.measure_in(step, &mut |tick| ticks.extend(is_traced.then_some(tick)))?;
        figures.insert(Metric::Repeats, repeats.into());
        if !ticks.is_empty() {
            let name = format!("{}-{variant}-{seed}.csv", case.name).replace(['/', ' '], "-");
            report::save(
                &self.directory.join("traces").join(name),
                &trace::table(&ticks).to_csv(),
            )?;
        }
        Ok(figures)
    }
}

/// What this kernel lacks for a case.
fn obstacle(probe: &Hosts, case: &Case) -> Option<String> {
    if case.needs_cake() && probe.client.tc("qdisc replace dev lo root cake").is_err() {
        return Some("this kernel has no sch_cake; `cargo xtask bench` runs it in a VM".into());
    }
    probe
        .connect(case.family, &case.sender)
        .err()
        .map(|error| format!("{error:#}"))
}
