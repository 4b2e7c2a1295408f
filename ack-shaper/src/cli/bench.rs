//! `ack-shaper bench`.

use std::{env, path::PathBuf};

use ack_shaper_core::Policy;
use ack_shaper_lab::bench::{self, Case, Cell, Plan, ShaperCommand};
use ack_shaper_lab::table::Table;
use ack_shaper_lab::testbed::PACED_SUFFIX;
use anyhow::{Context, Result, ensure};

use crate::control::{Query, client};
use crate::{datapath::cost, output};

/// Measure the shaper against stock Linux and CAKE, over kernel TCP on emulated links
///
/// Prints one line for each case as it completes, and writes results.md, results.json and SVG
/// plots. Everything runs in network namespaces of its own. Needs root.
#[derive(Debug, clap::Args)]
#[command(
    args_override_self = true,
    after_help = "Examples:
  ack-shaper bench --list
  sudo ack-shaper bench thin/100-1/ --sender cubic --runs 1
  sudo ack-shaper bench harm/loss --policy auto,smartack --trace -- --max-hold 10ms"
)]
pub struct Args {
    /// Run only the cases whose name contains one of these
    #[arg(value_name = "FILTER")]
    filters: Vec<String>,
    /// Leave out the cases whose name contains one of these
    #[arg(long, value_name = "FILTER", value_delimiter = ',')]
    skip: Vec<String>,
    /// Run only this group: thin, two-way, cake, wide, veth, harm, downlink, short or low-latency
    #[arg(long)]
    group: Option<String>,
    /// List the cases and their targets, and run nothing
    #[arg(long)]
    list: bool,
    /// Measure the eBPF programs' cost per packet instead
    #[arg(long, conflicts_with_all = ["filters", "list"])]
    cost: bool,
    /// The senders' congestion controls; one named like cubic-paced also paces
    #[arg(
        long,
        value_name = "NAME",
        value_delimiter = ',',
        default_value = "cubic,reno,bbr"
    )]
    #[arg(value_parser = congestion_control)]
    sender: Vec<String>,
    /// The policies to measure
    #[arg(long, value_delimiter = ',', default_value = "auto")]
    policy: Vec<Policy>,
    /// How often each variant runs
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=1000))]
    runs: u32,
    /// The first run's seed for losses and reordering; the others count up from it
    #[arg(long, default_value_t = 1)]
    seed: u32,
    /// The most runs at once; fewer go when their packet rates would fill the CPU
    #[arg(long, short, default_value_t = 32, value_parser = clap::value_parser!(u8).range(1..=64))]
    jobs: u8,
    /// Run as many at once as this many cores would carry [default: the cores that it may use]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=64))]
    cores: Option<u8>,
    /// How often to repeat a run that the hypervisor paused, or that other runs left too little CPU
    #[arg(long, default_value_t = 2)]
    retries: u8,
    /// Also write each bulk run's course, 100 ms to a row, as CSV under DIR/traces
    #[arg(long)]
    trace: bool,
    /// Where the results go; earlier ones there are replaced
    #[arg(long, short, value_name = "DIR", default_value = "bench-results")]
    output: PathBuf,
    /// Keep the runs that the same command has saved in DIR, and make only the others
    #[arg(long, conflicts_with = "cost")]
    resume: bool,
    /// Print the results as JSON instead of one line for each case
    #[arg(long)]
    json: bool,
    /// Further options for `attach`
    #[arg(last = true, value_name = "ATTACH_OPTION")]
    attach_options: Vec<String>,
}

pub fn run(mut args: Args) -> Result<()> {
    if args.cost {
        let rows = cost::measure(args.runs)?;
        return if args.json {
            output::json(&rows)
        } else {
            output::write(cost::table(&rows).to_string())
        };
    }
    drop_repeats(&mut args.sender);
    drop_repeats(&mut args.policy);
    let cases = args.cases()?;
    if args.list {
        return if args.json {
            output::json(&cases.iter().map(|case| &case.name).collect::<Vec<_>>())
        } else {
            output::write(list(&cases).to_string())
        };
    }
    let words = env::args_os()
        .skip(1)
        .filter(|word| word != "--resume")
        .map(|word| word.to_string_lossy().into_owned());
    let plan = Plan {
        cases,
        policies: args.policy.iter().map(Policy::to_string).collect(),
        seeds: args.seed.into()..u64::from(args.seed) + u64::from(args.runs),
        jobs: args.jobs.into(),
        cores: args.cores.map(Into::into),
        retries: args.retries,
        shaper: this_binary(args.attach_options)?,
        is_traced: args.trace,
        directory: args.output,
        command: words.fold("ack-shaper".into(), |line, word| line + " " + &word),
    };
    let show = |cell: &Cell| {
        for line in cell.lines().iter().map(|line| output::escape(line)) {
            if args.json {
                output::note(line)
            } else {
                output::line(line)?
            }
        }
        Ok(())
    };
    let report = if args.resume {
        plan.resume(show)?
    } else {
        plan.run(show)?
    };
    if args.json {
        output::json(&report)?;
    } else {
        output::line(format!(
            "{}; results are in {}",
            report.tally(),
            plan.directory.display()
        ))?;
    }
    let failed = report
        .cells
        .iter()
        .filter(|cell| !cell.errors.is_empty())
        .count();
    ensure!(
        failed == 0,
        "runs failed in {failed} of the cases; see the lines marked FAIL"
    );
    ensure!(
        report.cells.iter().any(|cell| cell.skipped.is_none()),
        "every case was skipped"
    );
    Ok(())
}

impl Args {
    /// The chosen cases, each with its senders side by side.
    fn cases(&self) -> Result<Vec<Case>> {
        let by_sender = self.sender.iter().map(|sender| bench::cases(sender));
        let mut all: Vec<_> = by_sender
            .flat_map(|cases| cases.into_iter().enumerate())
            .collect();
        all.sort_by_key(|(position, _)| *position);
        for filter in self.filters.iter().chain(&self.skip) {
            let is_known = all.iter().any(|(_, case)| case.name.contains(filter));
            ensure!(
                is_known,
                "no case matches {filter:?}; `ack-shaper bench --list` names them"
            );
        }
        let chosen = all.into_iter().map(|(_, case)| case).filter(|case| {
            let matches = |filters: &[String]| filters.iter().any(|part| case.name.contains(part));
            (self.filters.is_empty() || matches(&self.filters))
                && !matches(&self.skip)
                && self
                    .group
                    .as_ref()
                    .is_none_or(|group| case.name.starts_with(&format!("{group}/")))
        });
        let chosen: Vec<_> = chosen.collect();
        ensure!(
            !chosen.is_empty(),
            "no case is left to run; `ack-shaper bench --list` names them"
        );
        Ok(chosen)
    }
}

fn list(cases: &[Case]) -> Table {
    let mut table = Table::new(["case", "what it is, and its targets"]);
    for case in cases {
        table.push([&case.name, &case.description]);
        for target in &case.targets {
            table.push([String::new(), format!("  {target}")]);
        }
    }
    table
}

fn drop_repeats<T: PartialEq>(items: &mut Vec<T>) {
    for item in std::mem::take(items) {
        if !items.contains(&item) {
            items.push(item);
        }
    }
}

/// Checks the form of a congestion control's name; only the kernel knows whether it exists.
pub(super) fn congestion_control(name: &str) -> Result<String, &'static str> {
    let name = name.to_ascii_lowercase();
    let control = name.strip_suffix(PACED_SUFFIX).unwrap_or(&name);
    let is_word = control
        .chars()
        .all(|letter| letter.is_ascii_alphanumeric() || letter == '_');
    if is_word && (1..16).contains(&control.len()) {
        Ok(name)
    } else {
        Err("write the kernel's name for a congestion control, such as cubic, reno or bbr")
    }
}

/// Runs `attach` from the program that is running now, even after a build has replaced its file.
pub(super) fn this_binary(options: Vec<String>) -> Result<ShaperCommand> {
    let binary = PathBuf::from(format!("/proc/{}/exe", std::process::id()));
    binary
        .metadata()
        .context("cannot find this program; is /proc mounted?")?;
    Ok(ShaperCommand {
        binary,
        options,
        read_stats,
    })
}

fn read_stats() -> Result<serde_json::Value> {
    let stats = client::survey(&Query {
        interface: None,
        flows: true,
    })?
    .into_result()?;
    Ok(serde_json::to_value(
        stats.interfaces.first().context("the shaper has ended")?,
    )?)
}
