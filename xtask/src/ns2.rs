//! Holds the simulator against ns-2: the same results, and much sooner.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::shell::{Run, announce, command, root};
use crate::{artifacts, setup};

const SENDERS: [&str; 5] = ["reno", "newreno", "sack", "fack", "vegas"];
const RECEIVERS: [&str; 2] = ["every", "delayed"];
/// A window that never limits, in segments.
const OPEN: u32 = 10_000;
const MIN_SPEEDUP: f64 = 5.0;
const TIMED_RUNS: usize = 15;
/// Ours is the mean of this many runs, so that both sides of a ratio meet as much of the noise.
const OUR_REPEATS: u32 = 5;
/// The most that time per segment and peak memory may grow from a short to a 16-fold transfer.
const MAX_GROWTH: f64 = 1.25;

/// Compare the simulator with ns-2, in completion time and in speed
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  cargo xtask ns2 --no-speed")]
pub struct Args {
    /// Leave out the speed benchmark, which wants an idle machine
    #[arg(long)]
    no_speed: bool,
    /// Use this ack-shaper instead of building an optimised one
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
}

/// One flow over one link. `queue` and `window` count packets.
#[derive(Clone, Copy, Debug)]
struct Case {
    mbit: u32,
    rtt_ms: u32,
    queue: u32,
    window: u32,
    segments: u32,
}

const fn case(mbit: u32, rtt_ms: u32, queue: u32, window: u32, segments: u32) -> Case {
    Case {
        mbit,
        rtt_ms,
        queue,
        window,
        segments,
    }
}

/// Limited by the window, by the link, and by slow start.
const LOSS_FREE: [Case; 3] = [
    case(4, 70, 100, 20, 8000),
    case(4, 70, 100, 60, 8000),
    case(10, 100, 1000, OPEN, 500),
];
/// Buffers of a half, a half, one and a quarter of the bandwidth-delay product.
const CONGESTED: [Case; 4] = [
    case(4, 70, 18, OPEN, 8000),
    case(9, 100, 56, OPEN, 10_000),
    case(2, 40, 10, OPEN, 4000),
    case(20, 40, 25, OPEN, 30_000),
];
/// One packet more or less in the queue can cost a timeout, so each congested case also runs with
/// queues that differ by up to this much. Every run must meet the limit.
const NEARBY_QUEUES: u32 = 4;
const TIMED: Case = case(4, 70, 18, OPEN, 500_000);

impl Case {
    fn ns2(self, sender: &str, receiver: &str) -> Command {
        let mut ns = command("ns");
        ns.arg(root().join("xtask/src/ns2.tcl"))
            .args([sender, receiver]);
        ns.args(
            [
                self.mbit,
                self.rtt_ms,
                self.queue,
                self.window,
                self.segments,
            ]
            .map(|value| value.to_string()),
        );
        ns
    }

    fn sim(self, mut binary: Command, sender: &str, receiver: &str) -> Command {
        let Self {
            mbit,
            rtt_ms,
            queue,
            window,
            segments,
        } = self;
        let line = format!(
            "sim --json --sender {sender} --receiver {receiver} --down {mbit}mbit --rtt {rtt_ms}ms \
             --queue {queue} --window {window} --segments {segments} --mss 960 --initial-window 1"
        );
        binary.args(line.split(' '));
        binary
    }

    /// The completion times in ns-2 and in our simulator.
    fn times(self, binary: &Path, sender: &str, receiver: &str) -> Result<[f64; 2]> {
        let theirs = self.ns2(sender, receiver).read()?;
        let ours: Value =
            serde_json::from_str(&self.sim(command(binary), sender, receiver).read()?)?;
        Ok([
            theirs.trim().parse().context("ns-2 printed no time")?,
            ours["completion_s"]
                .as_f64()
                .context("sim printed no time")?,
        ])
    }
}

pub fn run(args: Args) -> Result<()> {
    setup::apt(&["ns2", "time"])?;
    let binary = args
        .binary
        .map_or_else(artifacts::release_binary, |path| Ok(path.canonicalize()?))?;
    let mut misses = compare(&binary, "without loss", &LOSS_FREE, 0, 3.0)?;
    misses += compare(
        &binary,
        "with congestion loss",
        &CONGESTED,
        NEARBY_QUEUES,
        12.0,
    )?;
    if !args.no_speed {
        misses += speed(&binary)? + scaling(&binary)?;
    }
    ensure!(misses == 0, "{misses} results miss their targets");
    Ok(())
}

/// Prints a result and counts it if it misses its target.
fn report(line: String, meets_target: bool) -> Result<usize> {
    writeln!(
        io::stdout(),
        "{line}{}",
        if meets_target { "" } else { "  MISS" }
    )?;
    Ok(usize::from(!meets_target))
}

fn compare(
    binary: &Path,
    kind: &str,
    cases: &[Case],
    nearby_queues: u32,
    tolerance_percent: f64,
) -> Result<usize> {
    announce(&format!(
        "completion time {kind}, to be within {tolerance_percent}% of ns-2; the worst of {} queue lengths",
        2 * nearby_queues + 1
    ));
    let mut misses = 0;
    for case in cases {
        for (sender, receiver) in SENDERS
            .into_iter()
            .flat_map(|sender| RECEIVERS.map(|receiver| (sender, receiver)))
        {
            let mut runs = Vec::new();
            for queue in case.queue - nearby_queues..=case.queue + nearby_queues {
                let [theirs, ours] = Case { queue, ..*case }.times(binary, sender, receiver)?;
                runs.push((100.0 * (ours / theirs - 1.0), queue, theirs, ours));
            }
            let (percent, queue, theirs, ours) = runs
                .into_iter()
                .max_by(|a, b| a.0.abs().total_cmp(&b.0.abs()))
                .context("no queue length to run")?;
            let Case {
                mbit,
                rtt_ms,
                window,
                ..
            } = case;
            let line = format!(
                "{mbit:>2} Mbit/s {rtt_ms:>3} ms queue {queue:>4} window {window:>5}  {sender:<8}{receiver:<8}\
                 ns-2 {theirs:>7.3} s  ours {ours:>7.3} s  {percent:>+6.1}%"
            );
            misses += report(line, percent.abs() <= tolerance_percent)?;
        }
    }
    Ok(misses)
}

fn seconds(mut command: Command) -> Result<f64> {
    let start = Instant::now();
    command.read()?;
    Ok(start.elapsed().as_secs_f64())
}

/// The least, the median and the greatest of several measurements.
fn spread(mut measure: impl FnMut() -> Result<f64>) -> Result<[f64; 3]> {
    let mut values = (0..TIMED_RUNS)
        .map(|_| measure())
        .collect::<Result<Vec<_>>>()?;
    values.sort_by(f64::total_cmp);
    Ok([0, TIMED_RUNS / 2, TIMED_RUNS - 1].map(|rank| values[rank]))
}

fn speed(binary: &Path) -> Result<usize> {
    announce(&format!(
        "ns-2's run time over ours for {} segments, to be at least {MIN_SPEEDUP}",
        TIMED.segments
    ));
    let mut misses = 0;
    for sender in SENDERS {
        let ratio = || {
            let theirs = seconds(TIMED.ns2(sender, "delayed"))?;
            let ours = (0..OUR_REPEATS)
                .map(|_| seconds(TIMED.sim(command(binary), sender, "delayed")))
                .sum::<Result<f64>>()?;
            Ok(theirs * f64::from(OUR_REPEATS) / ours)
        };
        let [least, median, most] = spread(ratio)?;
        misses += report(
            format!("{sender:<8}{median:.1} times ({least:.1} to {most:.1})"),
            median >= MIN_SPEEDUP,
        )?;
    }
    Ok(misses)
}

fn scaling(binary: &Path) -> Result<usize> {
    announce("time per segment and peak memory, which must not grow with the transfer");
    let (mut misses, mut first) = (0, None);
    for segments in [1, 4, 16].map(|factor| factor * TIMED.segments) {
        let case = Case { segments, ..TIMED };
        let [least, median, most] = spread(|| {
            Ok(1e9 * seconds(case.sim(command(binary), "sack", "delayed"))? / f64::from(segments))
        })?;
        let mut time = command("/usr/bin/time");
        time.args(["--format=%M", "--output=/dev/stdout"])
            .arg(binary);
        let output = case.sim(time, "sack", "delayed").read()?;
        let peak_kib: f64 = output
            .lines()
            .last()
            .unwrap_or("")
            .parse()
            .context("time printed no memory size")?;
        let (first_ns, first_kib) = *first.get_or_insert((median, peak_kib));
        let line = format!(
            "{segments:>8} segments  {median:.0} ns each ({least:.0} to {most:.0})  {peak_kib} KiB"
        );
        misses += report(
            line,
            median <= MAX_GROWTH * first_ns && peak_kib <= MAX_GROWTH * first_kib,
        )?;
    }
    Ok(misses)
}
