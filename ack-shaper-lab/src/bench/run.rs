//! One run of one variant of a case.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde_json::Value;

use super::case::{Case, Load, Stream, Variant};
use super::metric::{Figures, Metric};
use super::rig::{Rig, ShaperCommand, millis};
use super::starvation::wake_delay_during;
use super::trace::Tick;
use super::wave::Step;
use crate::link::Direction;
use crate::spread::median;
use crate::testbed::{Amount, Connection, Flow, Transfer, favour};

const TICK: Duration = Duration::from_millis(100);
/// Flows are cut off when the measurement is done. This only bounds them if that never happens.
const OVERRUN: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy)]
pub struct Run<'a> {
    pub case: &'a Case,
    pub variant: &'a Variant,
    /// Fixes which frames the link loses.
    pub seed: u64,
    pub shaper: &'a ShaperCommand,
    /// Puts the shaper's view into every tick.
    pub is_traced: bool,
}

impl Run<'_> {
    /// Builds the network, runs the load and takes everything down again. A bulk load calls
    /// `on_tick` ten times a second.
    pub fn measure(&self, on_tick: &mut dyn FnMut(Tick)) -> Result<Figures> {
        self.measure_in(Step::default(), on_tick)
    }

    pub(super) fn measure_in(&self, step: Step, on_tick: &mut dyn FnMut(Tick)) -> Result<Figures> {
        let rig = Rig::new(self.case, self.variant, self.seed, self.shaper)?;
        // Only now, or the daemon would inherit it and have its programs verified ahead of others.
        favour(None);
        let (figures, wake_delay) =
            step.together(|| wake_delay_during(|| self.load(&rig, on_tick)));
        let mut figures = figures?;
        figures.insert(Metric::WakeDelayMs, millis(wake_delay));
        rig.finish(&mut figures)?;
        Ok(figures)
    }

    fn load(&self, rig: &Rig, on_tick: &mut dyn FnMut(Tick)) -> Result<Figures> {
        let case = self.case;
        match case.load {
            Load::Bulk {
                ref streams,
                from,
                until,
            } => self.bulk(rig, streams, from, until, on_tick),
            Load::Files { bytes, count } => time_each(rig, bytes, || {
                let file = Transfer::download(Amount::Bytes(bytes));
                let file = file.congestion(&case.sender).family(case.family);
                (0..count)
                    .map(|_| Ok(rig.hosts.transfer(&file)?.elapsed))
                    .collect()
            }),
            Load::Exchange(exchange) => time_each(rig, exchange.response_bytes as u64, || {
                exchange.run(&rig.hosts.connect(case.family, &case.sender)?)
            }),
        }
    }

    fn connect(&self, rig: &Rig, stream: &Stream) -> Result<Connection> {
        let hosts = if stream.by_neighbour {
            rig.neighbour()
        } else {
            Some(&rig.hosts)
        };
        hosts
            .context("a veth pair has no neighbour")?
            .connect(self.case.family, &self.case.sender)
    }

    fn bulk(
        &self,
        rig: &Rig,
        streams: &[Stream],
        from: Duration,
        until: Duration,
        on_tick: &mut dyn FnMut(Tick),
    ) -> Result<Figures> {
        let mut streams = streams.to_vec();
        streams.sort_by_key(|stream| stream.start);
        // Handshakes come first, so that the flows which start at zero start together.
        let early = streams.iter().take_while(|stream| stream.start.is_zero());
        let connections = early.map(|stream| self.connect(rig, stream));
        let mut connections = connections.collect::<Result<Vec<_>>>()?.into_iter();
        let mut start = (rig.read()?, Received::default());
        let mut previous = (rig.wire().unwrap_or_default(), Received::default());
        rig.start_clock();
        let mut flows = Flows {
            began: Instant::now(),
            running: Vec::new(),
        };
        let (mut rtts, mut cwnd_errors) = (Vec::new(), Vec::new());

        let mut now = Duration::ZERO;
        loop {
            while let Some(stream) = streams
                .get(flows.running.len())
                .filter(|one| one.start <= now)
            {
                let connection = connections
                    .next()
                    .map_or_else(|| self.connect(rig, stream), Ok)?;
                let amount = Amount::Time(stream.length.unwrap_or(until + OVERRUN));
                flows
                    .running
                    .push((*stream, Flow::over(connection, stream.direction, amount)?));
            }
            let was_warming_up = now < from;
            // Ticks that we were too late for are skipped, so that the run still ends on time.
            let past = flows.began.elapsed().div_duration_f64(TICK) as u32;
            now = (TICK * (past + 1)).min(until);
            thread::sleep(now.saturating_sub(flows.began.elapsed()));
            if now == until {
                break;
            }
            let (wire, received) = (rig.wire().unwrap_or_default(), flows.received());
            if was_warming_up && now >= from {
                start = (rig.read()?, received);
            }
            let download = flows.first_download();
            let (goodput_mbit, upload_mbit, _) = received.mbit_since(&previous.1);
            let tick = Tick {
                at: now,
                goodput_mbit,
                upload_mbit,
                wire: wire.since(&previous.0),
                sender: download
                    .map(Flow::sender_info)
                    .transpose()?
                    .unwrap_or_default(),
                shaper: self.query(rig, download)?,
            };
            previous = (wire, received);
            if now >= from {
                rtts.push(millis(tick.sender.rtt));
                cwnd_errors.extend(tick.cwnd_error_percent());
            }
            on_tick(tick);
        }

        let (down, up, rival) = flows.received().mbit_since(&start.1);
        let mut figures = rig.figures_since(&start.0)?;
        let has_uploads = streams
            .iter()
            .any(|stream| stream.direction == Direction::Up);
        let has_rival = streams
            .iter()
            .any(|stream| stream.is_rival() && stream.length.is_none());
        let optional = [
            (Metric::GoodputMbit, Some(down)),
            (Metric::UploadMbit, has_uploads.then_some(up)),
            (
                Metric::SharePercent,
                has_rival.then(|| 100.0 * down / (down + rival)),
            ),
            (Metric::SenderRttMs, median(rtts)),
            (Metric::CwndErrorPercent, median(cwnd_errors)),
        ];
        figures.extend(
            optional
                .into_iter()
                .filter_map(|(metric, value)| Some((metric, value?))),
        );
        flows
            .running
            .into_iter()
            .try_for_each(|(_, flow)| flow.stop().map(drop))?;
        Ok(figures)
    }

    /// The shaper's entry for a download, if this run needs it; null when it has none.
    fn query(&self, rig: &Rig, download: Option<&Flow>) -> Result<Option<Value>> {
        let is_judged = self
            .case
            .targets
            .iter()
            .any(|goal| goal.metric == Metric::CwndErrorPercent);
        let is_wanted = rig.shaper.is_some() && (self.is_traced || is_judged);
        let Some(download) = download.filter(|_| is_wanted) else {
            return Ok(None);
        };
        let stats = rig.hosts.client.run(self.shaper.read_stats)?;
        let local = download.client_address().to_string();
        let entry = stats["flows"]
            .as_array()
            .into_iter()
            .flatten()
            .find(|flow| flow["local"] == local);
        Ok(Some(entry.cloned().unwrap_or_default()))
    }
}

/// Measures a load that fetches `bytes` several times and says how long each time took.
fn time_each(
    rig: &Rig,
    bytes: u64,
    load: impl FnOnce() -> Result<Vec<Duration>>,
) -> Result<Figures> {
    let start = rig.read()?;
    rig.start_clock();
    let times = load()?;
    let mean_ms = millis(times.iter().sum()) / times.len() as f64;
    let mut figures = rig.figures_since(&start)?;
    figures.insert(Metric::CompletionMs, mean_ms);
    figures.insert(Metric::GoodputMbit, bytes as f64 * 8e-3 / mean_ms);
    Ok(figures)
}

struct Flows {
    began: Instant,
    running: Vec<(Stream, Flow)>,
}

impl Flows {
    fn first_download(&self) -> Option<&Flow> {
        let is_ours = |stream: &Stream| stream.direction == Direction::Down && !stream.by_neighbour;
        self.running
            .iter()
            .find(|(stream, _)| is_ours(stream))
            .map(|(_, flow)| flow)
    }

    fn received(&self) -> Received {
        let mut received = Received {
            at: self.began.elapsed(),
            ..Received::default()
        };
        for (stream, flow) in &self.running {
            *match stream.direction {
                _ if stream.is_rival() => &mut received.rival,
                Direction::Down => &mut received.down,
                Direction::Up => &mut received.up,
            } += flow.received();
        }
        received
    }
}

/// The bytes that had arrived by a time.
#[derive(Debug, Clone, Copy, Default)]
struct Received {
    at: Duration,
    down: u64,
    up: u64,
    rival: u64,
}

impl Received {
    /// The download, upload and rival rates since `earlier`.
    fn mbit_since(&self, earlier: &Self) -> (f64, f64, f64) {
        let mbit = |bytes: u64| bytes as f64 * 8e-6 / (self.at - earlier.at).as_secs_f64();
        (
            mbit(self.down - earlier.down),
            mbit(self.up - earlier.up),
            mbit(self.rival - earlier.rival),
        )
    }
}
