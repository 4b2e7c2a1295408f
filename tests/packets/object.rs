//! The committed object, loaded but not attached, and fed through `BPF_PROG_TEST_RUN`.

use ack_shaper::datapath::{Config, Datapath, Event, Events, Program, Release};
use ack_shaper_core::{
    Guidance, MILLISECOND, Settings,
    flow::Ticket,
    packet::{Direction, Framing},
};
use anyhow::{Context, Result, bail};
use aya::programs::{self, SchedClassifier, TestRun, TestRunOptions};

use crate::support::{is_emulated, scripted::script::greedy, wait_until};

const TC_ACT_UNSPEC: u32 = u32::MAX;
const TC_ACT_REDIRECT: u32 = 7;
const XDP_PASS: u32 = 2;

/// Short holds on Ethernet, ended by the kernel's timers.
pub fn config() -> Config {
    // `auto` holds only an ACK that follows the last within a hold, and a slow emulated CPU spends
    // milliseconds on each packet.
    let max_hold_ms = if is_emulated() { 40 } else { 5 };
    Config {
        settings: Settings {
            max_hold_ns: max_hold_ms * MILLISECOND,
            ..Settings::default()
        },
        framing: Framing::Ethernet,
        max_flows: 256,
        release_cookie: 0,
        daemon_timers: false,
    }
}

/// What the kernel keeps beside a packet's bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Metadata {
    pub mark: u32,
    pub priority: u32,
    pub gso_size: u32,
}

/// A handle of its own on an object's egress program, which another thread may use.
pub struct EgressHook(SchedClassifier);

impl EgressHook {
    pub fn passes(&self, frame: &[u8]) -> Result<bool> {
        let result = self.0.test_run(TestRunOptions {
            data_in: Some(frame),
            ..TestRunOptions::default()
        })?;
        Ok(result.return_value == TC_ACT_UNSPEC)
    }
}

pub struct Object {
    pub datapath: Datapath,
    pub events: Events,
    ingress: Program,
    releases: Vec<Release>,
    /// The bits that its answers set.
    pub bits: u32,
    /// The ticket of the last release that had one.
    pub ticket: Option<Ticket>,
}

impl Object {
    pub fn load(config: &Config, ingress: Program) -> Result<Self> {
        let mut datapath = Datapath::load(config)?;
        datapath.program(Program::TcEgress)?;
        datapath.program(ingress)?;
        datapath.renew_lease(u64::MAX)?;
        Ok(Self {
            events: datapath.take_events()?,
            datapath,
            ingress,
            releases: Vec::new(),
            bits: 0,
            ticket: None,
        })
    }

    /// Returns the frame that goes on to the next program, or `None` if it was consumed.
    pub fn run(
        &self,
        direction: Direction,
        frame: &[u8],
        metadata: Metadata,
    ) -> Result<Option<Vec<u8>>> {
        let name = match direction {
            Direction::Ingress => self.ingress.name(),
            Direction::Egress => Program::TcEgress.name(),
        };
        let mut output = vec![0; frame.len()];
        // `struct __sk_buff`, as far as `gso_size`.
        let mut context = [0_u32; 45];
        (context[2], context[8], context[44]) =
            (metadata.mark, metadata.priority, metadata.gso_size);
        let options = TestRunOptions {
            data_in: Some(frame),
            data_out: Some(&mut output),
            ..TestRunOptions::default()
        };
        let (result, next) = match self.datapath.object().program(name) {
            Some(programs::Program::Xdp(program)) => (program.test_run(options)?, XDP_PASS),
            Some(programs::Program::SchedClassifier(program)) => {
                let ctx_in = Some(bytemuck::cast_slice(&context));
                (
                    program.test_run(TestRunOptions { ctx_in, ..options })?,
                    TC_ACT_UNSPEC,
                )
            }
            _ => bail!("the object has no {name}"),
        };
        output.truncate(result.data_size_out as usize);
        match result.return_value {
            verdict if verdict == next => Ok(Some(output)),
            TC_ACT_REDIRECT if direction == Direction::Egress => Ok(None),
            verdict => bail!("{name} returned {verdict}"),
        }
    }

    pub fn egress(&self) -> Result<EgressHook> {
        let name = Program::TcEgress.name();
        let program = self.datapath.object().program(name).context("no program")?;
        let copy = SchedClassifier::from_program_info(program.info()?, name.into())?;
        Ok(EgressHook(copy))
    }

    /// Acts as a daemon that wants everything held.
    pub fn answer_reports(&mut self) -> Result<()> {
        for event in self.events.by_ref() {
            match event {
                Event::Report { key, report } => {
                    let guidance = Guidance {
                        bits: self.bits,
                        ..greedy(&report)
                    };
                    self.datapath.guide(&key, &guidance)?;
                }
                Event::Handover(release, ticket) => {
                    self.releases.push(release);
                    self.ticket = Some(ticket);
                }
                Event::Release(release) => self.releases.push(release),
                Event::Alarm { .. } => bail!("the kernel had no timer to give"),
            }
        }
        Ok(())
    }

    /// Waits until a timer hands over exactly `frame`.
    pub fn wait_for_release(&mut self, frame: &[u8]) -> Result<Release> {
        let waited = wait_until("the held ACK is released", || {
            self.answer_reports()?;
            Ok(self.releases.iter().any(|release| release.frame == frame))
        });
        waited
            .with_context(|| format!("expected {frame:02x?}, got {:02x?}", self.releases.last()))?;
        self.releases
            .drain(..)
            .find(|release| release.frame == frame)
            .context("no release")
    }
}
