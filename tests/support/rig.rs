//! A link slow enough for an emulated CPU, and verdicts drawn from what crosses it.

use std::{
    ops::Deref,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use ack_shaper::hooks::{Direction as Side, device::Device, link};
use ack_shaper_lab::{
    link::{Direction, LinkConfig},
    testbed::{Amount, Flow, Namespace, Stage, Testbed, Transfer},
    units::Rate,
};
use anyhow::{Context, Result};

use super::{daemon::Daemon, wait_until};

/// More than any test waits for.
pub const ENDLESS: Amount = Amount::Bytes(1 << 30);
/// Enough data segments to judge how many ACKs they draw.
const SAMPLE_SEGMENTS: u64 = 150;

/// A testbed whose client acknowledges every segment, so that any thinning is the shaper's.
pub struct Rig(Testbed);

impl Deref for Rig {
    type Target = Testbed;

    fn deref(&self) -> &Testbed {
        &self.0
    }
}

impl Rig {
    /// 10 Mbit down, 40 ms, and an uplink with room for a third of the ACKs, so that `auto` has
    /// to hold them however it is tuned.
    pub fn link() -> LinkConfig {
        LinkConfig::new(Rate::mbit(10), Rate::kbit(150), Duration::from_millis(40))
            .with_buffer(Direction::Down, Duration::from_millis(80))
    }

    pub fn new() -> Result<Self> {
        let rig = Self(Testbed::new(&Self::link())?);
        rig.client()
            .ip("route replace 192.0.2.1 dev eth0 quickack 1")?;
        Ok(rig)
    }

    pub fn client(&self) -> &Namespace {
        &self.hosts.client
    }

    /// Runs `ack-shaper attach eth0 OPTIONS` on the client.
    pub fn attach(&self, options: &str) -> Result<Daemon> {
        Daemon::attach(self.client(), &format!("eth0 {options}"))
    }

    /// Starts a download that lasts until it is stopped. Stopping it fails if a byte was wrong.
    pub fn download(&self) -> Result<Flow> {
        self.hosts.start(&Transfer::download(ENDLESS))
    }

    /// Waits until the wire shows few ACKs for much data, and `daemon` claims the credit.
    pub fn wait_until_shaping(&self, daemon: &Daemon) -> Result<()> {
        let mut last = None;
        let waited = wait_until("ACKs are thinned", || {
            let saved_before = daemon.stats()?.acks_saved;
            let acks_per_segment = self.sample()?;
            let stats = daemon.stats()?;
            let is_shaping =
                acks_per_segment < 0.4 && stats.acks_saved > saved_before + SAMPLE_SEGMENTS / 5;
            last = Some((acks_per_segment, stats));
            Ok(is_shaping)
        });
        waited.with_context(|| format!("ACKs per segment and statistics: {last:?}"))
    }

    /// Waits until the wire shows about as many ACKs as the stack sends.
    pub fn wait_until_passing(&self) -> Result<()> {
        wait_until("ACKs pass", || Ok(self.sample()? > 0.45))
    }

    /// The ACKs for each of the next data segments.
    pub fn sample(&self) -> Result<f64> {
        acks_per_segment(self, SAMPLE_SEGMENTS)
    }

    /// Runs `work`, and returns the longest time meanwhile in which the client sent no ACK.
    pub fn longest_silence(&self, work: impl FnOnce() -> Result<()>) -> Result<Duration> {
        let times = Arc::new(Mutex::new(vec![Instant::now()]));
        let sink = times.clone();
        self.tap(move |frame| {
            if (frame.stage, frame.direction) == (Stage::Sent, Direction::Up) && frame.tcp.is_some()
            {
                sink.lock().unwrap().push(Instant::now());
            }
        });
        work()?;
        self.tap(|_| {});
        let mut times = times.lock().unwrap();
        times.push(Instant::now());
        Ok(times
            .windows(2)
            .map(|pair| pair[1] - pair[0])
            .max()
            .unwrap_or_default())
    }
}

/// Everything that is hooked to an interface, to compare before and after.
#[derive(Debug, PartialEq, Eq)]
pub struct Trace {
    /// `tc`'s list of qdiscs and filters.
    pub tc: String,
    /// Ingress, then egress.
    pub tcx: Vec<Vec<u32>>,
    pub xdp: Vec<u32>,
}

impl Trace {
    pub fn of(host: &Namespace, name: &str) -> Result<Self> {
        let tc = host.tc(&format!(
            "qdisc show dev {name}\nfilter show dev {name} ingress\nfilter show dev {name} egress"
        ))?;
        host.run(|| {
            let device = Device::by_name(name)?.context("no such interface")?;
            let chain = |side| Ok(link::tcx_programs(device.index, side)?.unwrap_or_default());
            let tcx = Side::BOTH.into_iter().map(chain).collect::<Result<_>>()?;
            Ok(Self {
                tc,
                tcx,
                xdp: device.xdp_programs,
            })
        })
    }

    /// How many programs there are, of whatever kind.
    pub fn programs(&self) -> usize {
        self.tc.matches("direct-action").count() + self.tcx.concat().len() + self.xdp.len()
    }
}

/// The ACKs on the wire for each of the next `segments`.
pub fn acks_per_segment(testbed: &Testbed, segments: u64) -> Result<f64> {
    let before = testbed.wire();
    let since = || testbed.wire().since(&before);
    wait_until("data flows", || {
        Ok(since().traffic.down.data_segments >= segments)
    })?;
    Ok(since().acks_per_segment())
}
