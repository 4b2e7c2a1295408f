//! What the client's stack sent, beside what reached the wire.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::mpsc::{self, Receiver},
};

use ack_shaper_core::{
    Flags, Segment,
    packet::{self, Framing, parse},
};
use ack_shaper_lab::{
    link::Direction,
    testbed::{Role, Stage},
};
use anyhow::{Context, Result, ensure};

use super::{
    scene::{Scene, move_addresses},
    scripted::rules::{Duty, duty_after, duty_of, says_as_much},
    sockets::Capture,
    wait_until,
};

/// The device between the client's stack and its `eth0`.
pub const UPPER: &str = "br0";

/// One connection's outgoing segments.
#[derive(Debug, Default)]
pub struct Record {
    pub sent: Vec<Segment>,
    pub on_wire: Vec<Segment>,
    /// Resets are only counted, because most have no ACK number or window to compare.
    pub resets_sent: usize,
    resets_on_wire: usize,
}

/// What became of a connection's pure ACKs.
#[derive(Debug, Default)]
pub struct Findings {
    pub saved: usize,
    pub lowered: usize,
    /// How often each entry of the pass list came up.
    pub duties: BTreeMap<Duty, usize>,
}

impl Findings {
    /// Fails unless `duty` came up `least` times.
    pub fn expect(&self, duty: Duty, least: usize) -> Result<()> {
        ensure!(
            self.duties.get(&duty) >= Some(&least),
            "too few of {duty:?}: {self:?}"
        );
        Ok(())
    }
}

pub struct Witness {
    above: Capture,
    wire: Receiver<Vec<u8>>,
    /// By the client's port.
    records: BTreeMap<u16, Record>,
}

impl Witness {
    /// Puts a bridge on the client's `eth0`, because a capture on `eth0` would come after the hook.
    pub fn new(scene: &Scene) -> Result<Self> {
        let setup =
            format!("link add {UPPER} type bridge mcast_snooping 0\nlink set eth0 master {UPPER}");
        move_addresses(scene.edge(), Role::Client as u8, UPPER, &setup)?;
        // Only the client's frames are kept, or a slow CPU could not read them as fast as they come.
        let (sender, wire) = mpsc::channel();
        scene.testbed.tap(move |frame| {
            if (frame.stage, frame.direction) == (Stage::Sent, Direction::Up) {
                let _ = sender.send(frame.bytes.to_vec());
            }
        });
        Ok(Self {
            above: Capture::outgoing(scene.edge(), UPPER)?,
            wire,
            records: BTreeMap::new(),
        })
    }

    /// What has been seen of the connection from `port` so far.
    pub fn record(&mut self, port: u16) -> Result<&Record> {
        let read = |frame: &[u8]| {
            let packet = parse(frame, Framing::Ethernet, packet::Direction::Egress).ok()?;
            (frame[6..12] == Role::Client.mac()).then_some((packet.key.local_port, packet.segment))
        };
        // The wire goes first, so that nothing seems to come from nowhere.
        for (port, segment) in self.wire.try_iter().filter_map(|frame| read(&frame)) {
            let record = self.records.entry(port).or_default();
            file(segment, &mut record.on_wire, &mut record.resets_on_wire);
        }
        for (port, segment) in self.above.take()?.iter().filter_map(|frame| read(frame)) {
            let record = self.records.entry(port).or_default();
            file(segment, &mut record.sent, &mut record.resets_sent);
        }
        Ok(self.records.entry(port).or_default())
    }

    /// Checks the invariants on a connection that has gone quiet, and takes its record.
    pub fn judge(&mut self, port: u16) -> Result<(Findings, Record)> {
        let mut findings = Err(anyhow::anyhow!("no verdict"));
        // The last ACKs may still be held, or on their way to the link.
        let _ = wait_until("the invariants hold", || {
            findings = self.record(port)?.judge();
            Ok(findings.is_ok())
        });
        Ok((findings?, self.records.remove(&port).unwrap_or_default()))
    }
}

fn file(segment: Segment, segments: &mut Vec<Segment>, resets: &mut usize) {
    if segment.flags.any(Flags::RST) {
        *resets += 1;
    } else {
        segments.push(segment);
    }
}

impl Record {
    /// For each pure ACK on the wire, its place in `sent` and its window.
    pub fn origins(&self) -> Result<Vec<(usize, u16)>> {
        let mut unused: BTreeSet<_> = self
            .sent
            .iter()
            .enumerate()
            .map(|(index, sent)| (sent.ack.0, index))
            .collect();
        let acks = self.on_wire.iter().filter(|segment| segment.is_pure_ack());
        acks.map(|ack| {
            let alike = || {
                let same_number = unused.range((ack.ack.0, 0)..=(ack.ack.0, usize::MAX));
                same_number.filter(|&&(_, index)| {
                    let sent = &self.sent[index];
                    Segment {
                        window: ack.window,
                        ..*sent
                    } == *ack
                        && ack.window <= sent.window
                })
            };
            let unchanged = alike().find(|&&(_, index)| self.sent[index].window == ack.window);
            let origin = *unchanged
                .or(alike().next())
                .with_context(|| format!("invented or raised: {ack:?}"))?;
            unused.remove(&origin);
            Ok((origin.1, ack.window))
        })
        .collect()
    }

    fn judge(&self) -> Result<Findings> {
        let windows: BTreeMap<_, _> = self.origins()?.into_iter().collect();
        let mut findings = Findings::default();
        for (index, sent) in self
            .sent
            .iter()
            .enumerate()
            .filter(|(_, sent)| sent.is_pure_ack())
        {
            let previous = self.sent[..index]
                .last()
                .filter(|previous| !previous.flags.any(Flags::SYN));
            let duty = duty_of(sent).or_else(|| duty_after(previous?, sent));
            if let Some(&window) = windows.get(&index) {
                findings.lowered += usize::from(window < sent.window);
                duty.inspect(|&duty| *findings.duties.entry(duty).or_default() += 1);
                continue;
            }
            // Of two equal ACKs, nobody can tell which one left.
            let has_left = || {
                self.on_wire.iter().any(|ack| {
                    *ack == Segment {
                        window: ack.window,
                        ..*sent
                    }
                })
            };
            ensure!(
                duty.is_none() || has_left(),
                "held despite {duty:?}: {sent:?} after {previous:?}"
            );
            ensure!(
                self.on_wire
                    .iter()
                    .rev()
                    .any(|newer| says_as_much(newer, sent)),
                "lost: {sent:?}"
            );
            findings.saved += 1;
        }
        ensure!(!windows.is_empty(), "no ACK was seen");
        let (sent, on_wire) = (self.resets_sent, self.resets_on_wire);
        ensure!(sent == on_wire, "{on_wire} of {sent} resets left");
        Ok(findings)
    }
}
