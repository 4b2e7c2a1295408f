//! The loaded object and the host build of core, side by side on random traffic.
//!
//! After each packet their verdicts, frames, events and every byte of their state must be equal.

use std::{collections::HashMap, fmt, thread, time::Duration};

use ack_shaper::{
    datapath::{Config, Event, Program, now_ns},
    report::Ingress,
};
use ack_shaper_core::{
    Candidate, Controller, Flags, Flow, FlowKey, Guidance, MICROSECOND, MILLISECOND, Policy,
    Reason, Report, Segment, Settings, Verdict,
    packet::{Direction, Framing, Packet, parse},
    records::HeldFrame,
};
use anyhow::{Context, Result, bail, ensure};
use bytemuck::{Zeroable, bytes_of, pod_read_unaligned};
use proptest::strategy::{Strategy, ValueTree};

use super::object::{self, Metadata, Object};
use crate::support::{
    is_emulated,
    scripted::{
        frames::Envelope,
        rules::{Duty, duty_of},
        script::{greedy, runner, scripts},
        traffic::Traffic,
    },
};

/// One way to load the object.
#[derive(Clone, Copy)]
pub struct Variant {
    policy: Policy,
    low_latency: bool,
    ingress: Ingress,
    framing: Framing,
}

impl Variant {
    /// Each policy, and each other choice with some policy.
    pub fn all() -> [Self; 6] {
        use {Framing::*, Ingress::*, Policy::*};
        [
            (Auto, false, Tc, Ethernet),
            (Auto, true, Xdp, Ethernet),
            (Smartack, false, Tc, Ip),
            (SmartackExtended, true, Tc, Ethernet),
            (Accumulate, false, Xdp, Ip),
            (Observe, true, Tc, Ethernet),
        ]
        .map(|(policy, low_latency, ingress, framing)| Self {
            policy,
            low_latency,
            ingress,
            framing,
        })
    }
}

impl fmt::Display for Variant {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let steering = if self.low_latency { "_low_latency" } else { "" };
        write!(formatter, "{}_{}{steering}", self.policy, self.ingress)
    }
}

/// The map entries of one connection.
#[derive(Clone, Copy, Debug, Default)]
struct Entries {
    candidate: Option<Candidate>,
    flow: Option<Flow>,
}

impl Entries {
    fn words(&self) -> Vec<u64> {
        let candidate = self.candidate.unwrap_or_default();
        let flow = self.flow.unwrap_or_else(Flow::zeroed);
        let bytes = [bytes_of(&candidate), bytes_of(&flow)].concat();
        bytes
            .as_chunks()
            .0
            .iter()
            .map(|&word| u64::from_ne_bytes(word))
            .collect()
    }
}

/// All that one packet brings about.
#[derive(Debug, Default)]
struct Effect {
    entries: Entries,
    /// The window that it leaves with; `None` if it is consumed.
    window: Option<u16>,
    report: Option<Report>,
    timer_ns: Option<u64>,
    /// Only predicted; it shows in what leaves later.
    is_kept: bool,
}

fn window_in(frame: &[u8], tcp_offset: usize) -> u16 {
    let at = tcp_offset + 14;
    u16::from_be_bytes([frame[at], frame[at + 1]])
}

impl PartialEq for Effect {
    fn eq(&self, other: &Self) -> bool {
        (self.window, self.timer_ns) == (other.window, other.timer_ns)
            && self.report.as_ref().map(bytes_of) == other.report.as_ref().map(bytes_of)
            && self.entries.words() == other.entries.words()
    }
}

/// One connection as the host build sees it.
struct Twin {
    settings: Settings,
    entries: Entries,
    guidance: Option<Guidance>,
    controller: Controller,
    /// The frame that was held last.
    held: Vec<u8>,
}

impl Twin {
    fn predict(
        &self,
        now_ns: u64,
        direction: Direction,
        packet: &Packet,
        frame_len: usize,
    ) -> Effect {
        let segment = &packet.segment;
        let mut effect = Effect {
            entries: self.entries,
            window: Some(segment.window),
            ..Effect::default()
        };
        let Entries { candidate, flow } = &mut effect.entries;
        let is_syn = segment.flags.any(Flags::SYN);
        if direction == Direction::Egress && is_syn {
            *flow = None;
        }
        match (direction, flow.as_mut()) {
            (Direction::Ingress, Some(flow)) => {
                if let Some(guidance) = self.guidance.filter(|_| flow.awaits_guidance()) {
                    flow.guide(&guidance);
                }
                flow.on_ingress(&self.settings, now_ns, segment, |report| {
                    effect.report = Some(report)
                });
            }
            (Direction::Ingress, None) => {
                if let Some(candidate) = candidate {
                    candidate.on_ingress(now_ns, segment);
                }
            }
            (Direction::Egress, Some(flow)) => {
                let is_unfit = packet.source_routed || frame_len > HeldFrame::CAPACITY;
                let obstacle = is_unfit.then_some(Reason::Unsupported);
                let observes = self.settings.policy == Policy::Observe;
                if !is_unfit
                    && frame_len == self.held.len()
                    && flow.wants_exchange(&self.settings, segment)
                    && let Some(at_ns) = flow.exchange(&self.settings, now_ns, segment)
                {
                    (effect.timer_ns, effect.is_kept) = (Some(at_ns), true);
                    if !observes {
                        effect.window = Some(window_in(&self.held, packet.tcp_offset.into()));
                    }
                    return effect;
                }
                let outcome = flow.on_egress(&self.settings, now_ns, segment, obstacle);
                effect.is_kept = outcome.verdict == Verdict::Hold;
                effect.window = (!effect.is_kept || observes).then_some(outcome.window);
                effect.timer_ns = outcome.timer_ns;
            }
            (Direction::Egress, None) if is_syn || segment.is_pure_ack() => {
                let candidate = candidate.get_or_insert_default();
                if candidate.on_egress(now_ns, segment) {
                    flow.insert(Flow::zeroed())
                        .start(now_ns, candidate, segment);
                    candidate.restart();
                }
            }
            (Direction::Egress, None) => {}
        }
        effect
    }
}

struct Pair {
    object: Object,
    config: Config,
    twins: HashMap<FlowKey, Twin>,
    is_greedy: bool,
    /// The flow that was fed last has been told that its uplink is tight.
    is_tight: bool,
}

impl Pair {
    /// Gives both the frame. Returns what leaves of it, if the two agree.
    fn feed(
        &mut self,
        direction: Direction,
        frame: &[u8],
        gso_size: u32,
    ) -> Result<Option<Vec<u8>>> {
        let before_ns = now_ns();
        let mut output = self.object.run(
            direction,
            frame,
            Metadata {
                gso_size,
                ..Metadata::default()
            },
        )?;
        let after_ns = now_ns();
        let Ok(mut packet) = parse(frame, self.config.framing, direction) else {
            ensure!(
                output.as_deref() == Some(frame),
                "it did not pass as it was"
            );
            return Ok(output);
        };
        packet.segment.gro_size = gso_size;
        let actual = self.observe(&packet, output.as_deref())?;

        let settings = self.config.settings;
        let twin = self.twins.entry(packet.key).or_insert_with(|| Twin {
            settings,
            entries: Entries::default(),
            guidance: None,
            controller: Controller::new(settings),
            held: Vec::new(),
        });
        let predict = |now_ns| twin.predict(now_ns, direction, &packet, frame.len());
        // The object read the clock between our two readings. If it stored something that depends
        // on the exact time, the difference to a prediction for either reading tells that time.
        let mut guesses = vec![before_ns, after_ns];
        // Otherwise all that matters is on which side of the timer and the deadline it lay.
        guesses.extend(
            twin.entries
                .flow
                .and_then(|flow| flow.deadline_ns())
                .map(|at_ns| at_ns - 1),
        );
        let times = guesses.into_iter().flat_map(|guess_ns| {
            let stored = actual
                .entries
                .words()
                .into_iter()
                .zip(predict(guess_ns).entries.words());
            let differing = stored.filter(|(theirs, ours)| theirs != ours);
            differing
                .map(move |(theirs, ours)| guess_ns.wrapping_add(theirs).wrapping_sub(ours))
                .chain([guess_ns])
        });
        let times = times.filter(|now_ns| (before_ns..=after_ns).contains(now_ns));
        let Some(predicted) = times.map(predict).find(|effect| *effect == actual) else {
            bail!("the object: {actual:?}\nthe host: {:?}", predict(before_ns));
        };
        if predicted.is_kept {
            let older = std::mem::replace(&mut twin.held, frame.to_vec());
            if let Some(left) = output.take_if(|left| left != frame) {
                // A wrong checksum in either frame stays wrong.
                let check = usize::from(packet.tcp_offset) + 16;
                ensure!(
                    left[..check] == older[..check] && left[check + 2..] == older[check + 2..],
                    "{left:02x?} left in place of {older:02x?}"
                );
            }
        }

        twin.entries = actual.entries;
        // The flow adopts guidance with the next segment that arrives.
        if direction == Direction::Ingress {
            self.is_tight = twin
                .guidance
                .is_some_and(|guidance| guidance.has(Guidance::TIGHT_UPLINK));
        }
        if let Some(report) = actual.report {
            let own = twin.controller.on_report(&report);
            let greedy = Guidance {
                // The scripts are too short for `auto` to begin pacing.
                ack_share: if report.number % 3 == 0 {
                    Guidance::ONE / 5
                } else {
                    0
                },
                bits: report.number % 2 * Guidance::TIGHT_UPLINK
                    + u32::from(report.number % 5 == 4) * Guidance::PAIR_ACKS
                    + u32::from(report.number % 7 > 4) * Guidance::TAKE_TURNS
                    + u32::from(report.number % 4 == 1) * Guidance::BREAK_TRAINS,
                rtt_ns: 200 * MILLISECOND,
                ramp_ns: MILLISECOND,
                grace_ns: 50 * MICROSECOND,
                ..greedy(&report)
            };
            let guidance = twin
                .guidance
                .insert(if self.is_greedy { greedy } else { own });
            self.object.datapath.guide(&packet.key, guidance)?;
        }
        Ok(output)
    }

    fn observe(&mut self, packet: &Packet, output: Option<&[u8]>) -> Result<Effect> {
        type Candidates<'a> = aya::maps::HashMap<
            &'a aya::maps::MapData,
            [u8; size_of::<FlowKey>()],
            [u8; size_of::<Candidate>()],
        >;
        let Object {
            datapath, events, ..
        } = &mut self.object;
        let candidates = Candidates::try_from(
            datapath
                .object()
                .map("CANDIDATES")
                .context("no candidates")?,
        )?;
        let candidate = candidates.get(&bytemuck::cast(packet.key), 0).ok();
        let mut effect = Effect {
            entries: Entries {
                candidate: candidate.map(|bytes| pod_read_unaligned(&bytes)),
                flow: datapath.flow(&packet.key),
            },
            window: output.map(|frame| window_in(frame, packet.tcp_offset.into())),
            ..Effect::default()
        };
        for event in events {
            match event {
                Event::Report { key, report } if key == packet.key => effect.report = Some(report),
                Event::Alarm { key, at_ns } if key == packet.key => effect.timer_ns = Some(at_ns),
                other => bail!("unexpected {other:?}"),
            }
        }
        Ok(effect)
    }
}

pub fn the_object_decides_as_the_host_build_does(variant: Variant) -> Result<()> {
    let Variant {
        policy,
        low_latency,
        ingress,
        framing,
    } = variant;
    let usual = object::config();
    let config = Config {
        settings: Settings {
            policy,
            low_latency,
            ..usual.settings
        },
        framing,
        max_flows: 4096,
        // A timer in the kernel would change the state between two packets.
        daemon_timers: true,
        ..usual
    };
    let program = if ingress == Ingress::Xdp {
        Program::XdpIngress
    } else {
        Program::TcIngress
    };
    let object = Object::load(&config, program)?;
    let mut pair = Pair {
        object,
        config,
        twins: HashMap::new(),
        is_greedy: true,
        is_tight: false,
    };

    let mut runner = runner(if is_emulated() { 2 } else { 12 });
    let mut random = fastrand::Rng::with_seed(policy as u64);
    // Otherwise every variant would get the same scripts.
    (0..policy as u8).for_each(|_| drop(runner.new_rng()));
    for case in 0..runner.config().cases {
        let script = scripts()
            .new_tree(&mut runner)
            .ok()
            .context("no script")?
            .current();
        let any = random
            .choice(Envelope::all(framing))
            .context("no envelope")?;
        // The programs have a shorter way for the usual frames.
        let usual = Envelope {
            framing,
            ipv6: any.ipv6,
            ..Envelope::PLAIN
        };
        let envelope = Envelope {
            local_port: 1024 + case as u16,
            ..if case % 2 == 0 { usual } else { any }
        };
        let is_damaging = case % 3 == 1;
        pair.is_greedy = case % 4 != 3;
        let mut previous_ns = u64::MAX;
        for event in Traffic::of(&script).events {
            let pause_ns = event
                .at_ns
                .saturating_sub(std::mem::replace(&mut previous_ns, event.at_ns));
            if pause_ns > 2 * MILLISECOND {
                thread::sleep(Duration::from_nanos((pause_ns / 4).min(15 * MILLISECOND)));
            }
            let gso_size = if ingress == Ingress::Xdp {
                0
            } else {
                event.segment.gro_size
            };
            let frame = envelope.frame(event.direction, &event.segment);
            let context = || format!("case {case}, {envelope:?}, {event:?}");
            if is_damaging && random.u8(..8) == 0 {
                let mut damaged = frame.clone();
                let headers = frame.len() - event.segment.payload_len as usize;
                damaged[random.usize(..headers)] ^= 1 << random.u8(..8);
                pair.feed(event.direction, &damaged, gso_size)
                    .with_context(|| format!("{}, as {damaged:02x?}", context()))?;
            }
            match pair
                .feed(event.direction, &frame, gso_size)
                .with_context(context)?
            {
                Some(output) if output == frame => {}
                Some(output) => {
                    let window = window_in(&output, envelope.tcp_offset());
                    let lowered = envelope.frame(
                        event.direction,
                        &Segment {
                            window,
                            ..event.segment
                        },
                    );
                    ensure!(output == lowered, "it left as {output:02x?}: {}", context());
                }
                None => {
                    // Pauses are too short here to make a flow thin, and damage rewrites history.
                    let known = event
                        .duty
                        .filter(|&duty| duty != Duty::Thin && !is_damaging)
                        .filter(|&duty| duty != Duty::OneGapClosed || !pair.is_tight);
                    let duty = duty_of(&event.segment).or(known);
                    ensure!(duty.is_none(), "held despite {duty:?}: {}", context());
                }
            }
        }
    }
    let counters = pair.object.datapath.counters()?;
    let steers = low_latency && policy != Policy::Observe;
    ensure!(
        counters.held > 20 && (counters.windows_lowered > 0) == steers,
        "too little happened: {counters:?}"
    );
    Ok(())
}
