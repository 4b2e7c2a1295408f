//! The hosts, link, qdisc and shaper of one run, and the counters around them.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::case::{AckFilter, Case, Variant};
use super::metric::{Figures, Metric};
use crate::link::LinkConfig;
use crate::testbed::{Hosts, INTERFACE, Shaper, Testbed, Wire};

/// How to start the shaper, and how to ask it.
#[derive(Debug, Clone)]
pub struct ShaperCommand {
    pub binary: PathBuf,
    /// Further options for `attach`.
    pub options: Vec<String>,
    /// Gives the interface's entry in `stats --json` for the namespace that it is called in. A
    /// process for each of a trace's queries would overload the machine.
    pub read_stats: fn() -> Result<Value>,
}

impl ShaperCommand {
    /// The program's size and time of modification. Its version would not tell one build from the
    /// next, and a digest is slow on an emulated CPU.
    pub(super) fn build(&self) -> Result<String> {
        let file = fs::metadata(&self.binary)
            .with_context(|| format!("cannot read {}", self.binary.display()))?;
        Ok(format!("{}-{}", file.len(), file.mtime()))
    }
}

pub(super) struct Rig {
    // First, so that it detaches before its interface goes.
    pub shaper: Option<Shaper>,
    pub hosts: Hosts,
    /// `None` on a veth pair.
    pub testbed: Option<(Testbed, LinkConfig)>,
}

/// The counters at one moment.
pub(super) struct Reading {
    at: Instant,
    wire: Option<Wire>,
    server: BTreeMap<String, u64>,
    client_frames: u64,
    daemon_cpu: Option<Duration>,
}

impl Rig {
    pub fn new(case: &Case, variant: &Variant, seed: u64, command: &ShaperCommand) -> Result<Self> {
        let testbed = case.link.clone().map(|mut link| -> Result<_> {
            link.seed = seed;
            if *variant == Variant::WideUplink {
                link.paths.up = link.paths.down.clone();
            }
            let build = if case.load.has_neighbour() {
                Testbed::with_neighbour
            } else {
                Testbed::new
            };
            Ok((build(&link)?, link))
        });
        let testbed = testbed.transpose()?;
        let hosts = match &testbed {
            Some((testbed, _)) => testbed.hosts.clone(),
            None => Hosts::veth()?,
        };
        let mut rig = Self {
            shaper: None,
            hosts,
            testbed,
        };
        match variant {
            Variant::Stock | Variant::WideUplink => {}
            Variant::Cake(filter) => rig.add_cake(*filter)?,
            Variant::Shaped(policy) => {
                if case.over_cake {
                    rig.add_cake(AckFilter::Off)?;
                }
                let mut options = vec!["--policy", policy];
                options.extend(case.low_latency.then_some("--low-latency"));
                options.extend(command.options.iter().map(String::as_str));

                rig.shaper = Some(Shaper::attach(
                    &command.binary,
                    &rig.hosts.client,
                    &options,
                )?);
            }
        }
        Ok(rig)
    }

    fn add_cake(&self, filter: AckFilter) -> Result<()> {
        let (_, link) = self
            .testbed
            .as_ref()
            .context("CAKE needs a link with a rate")?;
        let (rate, filter) = (link.paths.up.rate.at(Duration::ZERO), filter.keyword());
        let qdisc = format!("qdisc replace dev {INTERFACE} root cake bandwidth {rate} {filter}");
        self.hosts.client.tc(&qdisc).map(drop)
    }

    /// Starts the link's schedules and seeded losses, so that every variant meets the same ones.
    pub fn start_clock(&self) {
        if let Some((testbed, link)) = &self.testbed {
            testbed.restart(link);
        }
    }

    pub fn neighbour(&self) -> Option<&Hosts> {
        self.testbed.as_ref()?.0.neighbour.as_ref()
    }

    pub fn wire(&self) -> Option<Wire> {
        self.testbed.as_ref().map(|(testbed, _)| testbed.wire())
    }

    pub fn read(&self) -> Result<Reading> {
        Ok(Reading {
            at: Instant::now(),
            wire: self.wire(),
            daemon_cpu: self.shaper.as_ref().map(Shaper::cpu_time).transpose()?,
            server: self.hosts.server.counters()?,
            client_frames: self.hosts.client.transmitted(INTERFACE)?.frames,
        })
    }

    /// The figures that every kind of load has, for the time since `start`.
    pub fn figures_since(&self, start: &Reading) -> Result<Figures> {
        let end = self.read()?;
        let mut figures = Figures::new();
        for (metric, name) in [
            (Metric::Timeouts, "TcpExtTCPTimeouts"),
            (Metric::LossProbes, "TcpExtTCPLossProbes"),
            (Metric::Retransmissions, "TcpRetransSegs"),
        ] {
            let counts = end.server.get(name).zip(start.server.get(name));
            figures.extend(counts.map(|(end, start)| (metric, (end - start) as f64)));
        }
        if let Some((now, then)) = end.wire.zip(start.wire.as_ref()) {
            for host in [&self.hosts.client, &self.hosts.server] {
                let dropped = host.transmitted(INTERFACE)?.dropped;
                ensure!(
                    dropped == 0,
                    "the link fell behind and lost {dropped} frames; lower the load"
                );
            }
            let wire = now.since(then);
            figures.extend([
                (Metric::Acks, wire.traffic.up.pure_acks as f64),
                (Metric::AcksPer100Segments, 100.0 * wire.acks_per_segment()),
                (
                    Metric::Retransmissions,
                    wire.traffic.down.retransmissions as f64,
                ),
                (
                    Metric::DownQueueMs,
                    millis(wire.traffic.down.queueing.median()),
                ),
                (Metric::UpQueueMs, millis(wire.traffic.up.queueing.median())),
                (Metric::LatenessMs, millis(wire.lateness.quantile(0.99))),
            ]);
        } else {
            // During a download the client sends nothing else.
            figures.insert(
                Metric::Acks,
                (end.client_frames - start.client_frames) as f64,
            );
        }
        if let Some((now, then)) = end.daemon_cpu.zip(start.daemon_cpu) {
            let share = (now - then).div_duration_f64(end.at - start.at);
            figures.insert(Metric::DaemonCpuPercent, 100.0 * share);
        }
        Ok(figures)
    }

    /// Ends the shaper, and adds what only it knows.
    pub fn finish(mut self, figures: &mut Figures) -> Result<()> {
        let Some(shaper) = self.shaper.take() else {
            return Ok(());
        };
        let stats = shaper.stats();
        // A daemon that has died explains itself better than the query that failed.
        shaper.stop()?;
        let stats = stats?;
        if let Some((released, sent)) = stats["acks_released"]
            .as_f64()
            .zip(stats["acks_out"].as_f64())
        {
            figures.insert(
                Metric::InKernelPercent,
                100.0 * (1.0 - released / sent.max(1.0)),
            );
        }
        Ok(())
    }
}

pub(super) fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}
