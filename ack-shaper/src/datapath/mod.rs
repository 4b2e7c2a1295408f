//! The eBPF object in the kernel: loading it, and its maps. One copy serves one interface.

mod batch;
pub mod cost;
mod events;
mod pod;

use std::io;

use ack_shaper_core::{
    Flow, FlowKey, Guidance, Latch, Policy, Settings,
    packet::Framing,
    records::{Counters, FlowSlot, HeldFrame, Lease, LoadConfig},
};
use anyhow::{Context, Result};
use aya::{
    Ebpf, EbpfLoader, VerifierLogLevel,
    maps::{Array, HashMap, Map, MapData, MapError, PerCpuArray},
    programs::{ProgramError, ProgramFd, SchedClassifier, Xdp},
};
use aya_log::EbpfLogger;
use nix::time::{ClockId, clock_gettime};

pub use batch::Cursor;
pub use events::{Due, Event, Events, Release};
use pod::Plain;

static OBJECT: &[u8] = aya::include_bytes_aligned!("../../bpf/ack-shaper.o");
/// How often loading a program starts over after a signal.
const MOST_INTERRUPTIONS: u32 = 100;

/// The name of each program that gets attached begins with this.
pub const PROGRAM_PREFIX: &str = "ack_shaper";

/// The programs in the object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Program {
    TcEgress,
    TcIngress,
    XdpIngress,
    /// The yardstick of the per-packet benchmark: it parses and does one lookup.
    Baseline,
    /// For that benchmark: moves a test packet's numbers on, then runs another program.
    Advance,
    /// For that benchmark: does nothing.
    Empty,
}

impl Program {
    pub const fn name(self) -> &'static str {
        match self {
            Self::TcEgress => "ack_shaper_out",
            Self::TcIngress => "ack_shaper_in",
            Self::XdpIngress => "ack_shaper_xdp",
            Self::Baseline => "baseline",
            Self::Advance => "advance",
            Self::Empty => "empty",
        }
    }
}

/// What is fixed for the life of a [`Datapath`].
#[derive(Clone, Copy, Debug)]
pub struct Config {
    pub settings: Settings,
    pub framing: Framing,
    pub max_flows: u32,
    /// `SO_COOKIE` of the packet socket through which held ACKs are sent.
    pub release_cookie: u64,
    /// Use [`Event::Alarm`] for every hold, as the programs do when the kernel has no timer to give.
    pub daemon_timers: bool,
}

/// The clock that the programs read, in nanoseconds.
pub fn now_ns() -> u64 {
    // The monotonic clock exists on every Linux. A zero would only let the lease lapse.
    clock_gettime(ClockId::CLOCK_MONOTONIC)
        .map_or(0, |time| std::time::Duration::from(time).as_nanos() as u64)
}

/// One loaded copy of the object.
pub struct Datapath {
    object: Ebpf,
    config: Config,
    flows: HashMap<MapData, Plain<FlowKey>, Plain<FlowSlot>>,
    guidance: HashMap<MapData, Plain<FlowKey>, Plain<Guidance>>,
    lease: Array<MapData, Plain<Lease>>,
    counters: PerCpuArray<MapData, Plain<Counters>>,
}

impl Datapath {
    /// Creates the maps. [`Datapath::program`] loads the programs that are wanted.
    pub fn load(config: &Config) -> Result<Self> {
        let settings = &config.settings;
        let constants = Plain(LoadConfig {
            max_hold_ns: settings.max_hold_ns,
            release_cookie: config.release_cookie,
            policy: settings.policy as u8,
            low_latency: settings.low_latency.into(),
            fixed_rtt: settings.fixed_rtt.into(),
            ethernet: (config.framing == Framing::Ethernet).into(),
            daemon_timers: config.daemon_timers.into(),
            padding: [0; 3],
        });
        let mut object = EbpfLoader::new()
            // The programs use no kernel types, so there is nothing to relocate.
            .btf(None)
            .verifier_log_level(VerifierLogLevel::DEBUG | VerifierLogLevel::STATS)
            .override_global("CONFIG", &constants, true)
            .map_max_entries("FLOWS", config.max_flows)
            .map_max_entries("GUIDANCE", config.max_flows)
            // An LRU table hands its entries to CPUs in batches of 128, so a small one forgets early.
            .map_max_entries("CANDIDATES", config.max_flows.max(16_384))
            .load(OBJECT)
            .context("cannot create the eBPF maps")?;
        Ok(Self {
            flows: take(&mut object, "FLOWS")?,
            guidance: take(&mut object, "GUIDANCE")?,
            lease: take(&mut object, "LEASE")?,
            counters: take(&mut object, "COUNTERS")?,
            config: *config,
            object,
        })
    }

    /// Loads a program, unless it is loaded, and returns a descriptor for it. If the kernel
    /// refuses, the error's source is aya's `ProgramError` with the verifier's log.
    pub fn program(&mut self, program: Program) -> Result<ProgramFd> {
        let name = program.name();
        let code = self
            .object
            .program_mut(name)
            .with_context(|| format!("the object has no {name}"))?;
        let mut interruptions = 0;
        while code.fd().is_err() {
            let loaded = match program {
                Program::XdpIngress => <&mut Xdp>::try_from(&mut *code)?.load(),
                _ => <&mut SchedClassifier>::try_from(&mut *code)?.load(),
            };
            match loaded {
                // The verifier gives up when a signal comes, be it only Ctrl-Z.
                Err(ProgramError::LoadError { io_error, .. })
                    if io_error.kind() == io::ErrorKind::WouldBlock
                        && interruptions < MOST_INTERRUPTIONS =>
                {
                    interruptions += 1;
                }
                loaded => loaded.with_context(|| format!("cannot load {name}"))?,
            }
        }
        Ok(code.fd()?.try_clone()?)
    }

    /// The object itself, for running its programs on test packets.
    pub fn object(&self) -> &Ebpf {
        &self.object
    }

    /// Takes the event ring. Load the programs first.
    pub fn take_events(&mut self) -> Result<Events> {
        Ok(Events::new(
            take(&mut self.object, "EVENTS")?,
            self.config.framing,
        ))
    }

    /// Takes the programs' diagnostics, which `flush` passes on to the `log` crate.
    pub fn take_logger(&mut self) -> Result<EbpfLogger<&'static dyn log::Log>> {
        EbpfLogger::init(&mut self.object).context("cannot open the eBPF log")
    }

    /// Promises to release held ACKs until `until_ns` on the clock of [`now_ns`]. Outside a
    /// lease everything passes.
    pub fn renew_lease(&mut self, until_ns: u64) -> Result<(), MapError> {
        self.set_lease(Lease {
            from_ns: 0,
            until_ns,
        })
    }

    /// The same as [`Self::renew_lease`], for a lease that may begin later.
    pub fn set_lease(&mut self, lease: Lease) -> Result<(), MapError> {
        self.lease.set(0, Plain(lease), 0)
    }

    /// Answers a flow's report.
    pub fn guide(&mut self, key: &FlowKey, guidance: &Guidance) -> Result<(), MapError> {
        self.guidance.insert(Plain(*key), Plain(*guidance), 0)
    }

    /// One flow, if it is tracked.
    pub fn flow(&self, key: &FlowKey) -> Option<Flow> {
        self.flows.get(&Plain(*key), 0).ok().map(|slot| slot.0.flow)
    }

    /// Looks at a flow's hold at the time that an [`Event::Alarm`] named.
    pub fn on_alarm(&self, key: &FlowKey) -> Due {
        let Some(slot) = self.locked_slot(key) else {
            return Due::Nothing;
        };
        match slot.flow.deadline_ns() {
            Some(at_ns) if at_ns > now_ns() => Due::Later(at_ns),
            Some(_) if self.config.settings.policy != Policy::Observe => {
                match self.whole_frame(key, slot.latch) {
                    Some(frame) => {
                        events::prepare(&frame, self.config.framing).map_or(Due::Nothing, Due::Now)
                    }
                    None => Due::Later(now_ns() + Latch::RETRY_NS),
                }
            }
            _ => Due::Nothing,
        }
    }

    fn locked_slot(&self, key: &FlowKey) -> Option<FlowSlot> {
        const BPF_F_LOCK: u64 = 4;
        let Plain(slot) = self.flows.get(&Plain(*key), BPF_F_LOCK).ok()?;
        Some(slot)
    }

    /// The held frame, unless a routine ACK may have written to it since the latch was as `before`.
    /// The kernel copies an entry in no set order, so the latch takes a reading of its own.
    fn whole_frame(&self, key: &FlowKey, before: Latch) -> Option<HeldFrame> {
        let frame = self.locked_slot(key)?.frame;
        let after = self.locked_slot(key)?.latch;
        before.is_still_until(after).then_some(frame)
    }

    /// The next few hundred flows of a walk, or `None` at its end. Flows may come and go between calls.
    pub fn flows_after(&self, cursor: &mut Cursor) -> io::Result<Option<Vec<(FlowKey, Flow)>>> {
        batch::next(aya::maps::IterableMap::map(&self.flows), cursor)
    }

    /// Forgets a flow and its guidance. The kernel drops a flow by itself when its ports are
    /// reused, so call this also for one that has vanished.
    pub fn remove(&mut self, key: &FlowKey) {
        // The only failure is an entry that is gone already.
        _ = self.flows.remove(&Plain(*key));
        _ = self.guidance.remove(&Plain(*key));
    }

    /// The totals over all CPUs.
    pub fn counters(&self) -> Result<Counters, MapError> {
        let mut total = Counters::default();
        for part in self.counters.get(&0, 0)?.iter() {
            total.merge(&part.0);
        }
        Ok(total)
    }
}

fn take<M: TryFrom<Map, Error = MapError>>(object: &mut Ebpf, name: &str) -> Result<M> {
    let map = object
        .take_map(name)
        .with_context(|| format!("the object has no map {name}"))?;
    M::try_from(map).with_context(|| format!("the map {name} has an unexpected type"))
}
