//! Turns a script into packets, by playing both ends of the connection.
//!
//! The receiver knows why it sends each ACK, and so whether that one is on the pass list.

use std::{collections::VecDeque, mem, ops::Range};

use ack_shaper_core::{
    Flags, MILLISECOND, Options, SECOND, SackBlock, Segment, Seq, packet::Direction,
};

use super::{
    rules::Duty,
    script::{Peers, Script, Step},
};

/// Small, so that five merged segments fit into the page that `BPF_PROG_TEST_RUN` takes.
pub const MSS: u32 = 600;
/// RFC 6928's window, within which a sender cannot be called a bulk sender.
const INITIAL_WINDOW: u32 = 10;

#[derive(Clone, Copy, Debug)]
pub struct Event {
    pub at_ns: u64,
    pub direction: Direction,
    pub segment: Segment,
    /// Why it must pass, where only the receiver can know.
    pub duty: Option<Duty>,
}

/// Positions in the download count bytes from its start, and do not wrap.
#[derive(Default)]
struct Stream {
    sent: u32,
    received: u32,
    /// What has arrived beyond a gap, the latest first.
    islands: Vec<Range<u32>>,
    right_edge: u32,
    uploaded: u32,
    unacknowledged_segments: u32,
    duplicates: u32,
    /// Gaps below this have been made known to the sender.
    reported: u32,
    is_filling: bool,
    is_congested: bool,
    is_finished: bool,
    /// Since the start, a pause or a request.
    fresh_segments: u32,
}

pub struct Traffic {
    pub events: Vec<Event>,
    peers: Peers,
    now_ns: u64,
    stream: Stream,
    buffer: u32,
    /// Flags and options for the next ACK.
    odd: (Flags, Options),
    reneges: bool,
    /// The timestamps on their way to the sender, and when each gets back.
    echoes: VecDeque<(u64, Seq)>,
    echo: Seq,
}

impl Traffic {
    pub fn of(script: &Script) -> Self {
        let mut traffic = Self {
            events: Vec::new(),
            peers: script.peers,
            now_ns: SECOND,
            stream: Stream::default(),
            buffer: 1 << 22,
            odd: Default::default(),
            reneges: false,
            echoes: VecDeque::new(),
            echo: Seq(script.peers.origin),
        };
        if script.peers.handshake_seen {
            traffic.shake_hands();
        }
        script.steps.iter().for_each(|&step| traffic.play(step));
        traffic
    }

    pub fn play(&mut self, step: Step) {
        match step {
            Step::Data(count) => (0..count).for_each(|_| self.send_new(MSS, Flags::ACK)),
            Step::Merged(count) => self.send_new(count * MSS, Flags::ACK),
            Step::Short(bytes) => self.send_new(bytes, Flags::ACK | Flags::PSH),
            Step::Lose(_) | Step::LoseShort(_) | Step::Fin if self.stream.is_finished => {}
            Step::Lose(count) => self.stream.sent += count * MSS,
            Step::LoseShort(bytes) => self.stream.sent += bytes,
            Step::Gaps(count) => (0..count)
                .flat_map(|_| [Step::Lose(1), Step::Data(2)])
                .chain((0..count).map(|_| Step::Retransmit(0)))
                .for_each(|step| self.play(step)),
            Step::Retransmit(index) => {
                if let Some(gap) = self.gap(index) {
                    self.receive(gap.start..gap.end.min(gap.start + MSS), Flags::ACK);
                }
            }
            Step::RetransmitTooMuch => {
                if let Some(gap) = self.gap(0).filter(|gap| gap.len() as u32 <= 4 * MSS) {
                    let island = self
                        .stream
                        .islands
                        .iter()
                        .find(|island| island.start == gap.end);
                    let end = island.map_or(gap.end, |island| island.end.min(gap.end + MSS));
                    self.receive(gap.start..end, Flags::ACK);
                }
            }
            Step::Repeat => {
                let end = self
                    .stream
                    .islands
                    .first()
                    .map_or(self.stream.received, |island| island.end);
                let start = self.stream.islands.first().map_or(0, |island| island.start);
                self.receive(end.saturating_sub(MSS).max(start)..end, Flags::ACK);
            }
            Step::Mark => {
                self.stream.is_congested = true;
                self.send_new(MSS, Flags::ACK);
            }
            Step::Cwr => {
                self.stream.is_congested = false;
                self.send_new(MSS, Flags::ACK | Flags::CWR);
            }
            Step::Buffer(bytes) => {
                if bytes > mem::replace(&mut self.buffer, bytes) {
                    self.acknowledge(None, None);
                }
            }
            Step::Renege => self.reneges = true,
            Step::OddFlags(flags) => self.odd.0 = flags,
            Step::OddOptions(options) => self.odd.1 = options,
            Step::Request => self.piggyback(0, 100),
            Step::Resend => self.piggyback(200, 100),
            Step::Probe => self.piggyback(1, 0),
            Step::PeerProbe => {
                self.arrive(self.stream.received.wrapping_sub(1), 0, Flags::ACK);
                self.acknowledge(None, None);
            }
            Step::Forge {
                count,
                ahead,
                bytes,
                flags,
            } => {
                (0..count)
                    .for_each(|_| self.arrive(self.stream.sent.wrapping_add(ahead), bytes, flags));
            }
            Step::Pause(ns) => self.now_ns += ns,
            Step::Queue(ns) => {
                self.now_ns += ns;
                self.echoes.iter_mut().for_each(|(at_ns, _)| *at_ns += ns);
            }
            Step::Idle => {
                // No stack delays an ACK for that long.
                if self.stream.unacknowledged_segments != 0 {
                    self.acknowledge(None, None);
                }
                self.now_ns += 30 * SECOND;
                self.stream.fresh_segments = 0;
            }
            Step::Fin => {
                self.send_new(1, Flags::ACK | Flags::FIN);
                self.stream.is_finished = true;
            }
            Step::Reopen => {
                self.stream = Stream::default();
                self.peers.origin = self.peers.origin.wrapping_sub(77_777);
                self.shake_hands();
            }
        }
    }

    fn shake_hands(&mut self) {
        let scale = self.peers.window_scale;
        let syn = Segment {
            seq: self.seq(u32::MAX),
            flags: Flags::SYN,
            options: scale.map_or(Options(0), |_| Options::WINDOW_SCALE),
            window: u16::MAX,
            window_scale: scale.unwrap_or(0).into(),
            ..Segment::default()
        };
        self.push(Direction::Egress, syn, None);
        self.now_ns += self.peers.rtt_ns;
        let answer = Segment {
            ack: self.seq(0),
            flags: Flags::SYN | Flags::ACK,
            ..syn
        };
        self.push(Direction::Ingress, answer, None);
        self.acknowledge(None, Some(Duty::Handshake));
    }

    fn send_new(&mut self, bytes: u32, flags: Flags) {
        if !self.stream.is_finished {
            let start = self.stream.sent;
            self.stream.sent += bytes;
            self.receive(start..self.stream.sent, flags);
        }
    }

    /// Sends a segment of our own, from `behind` the end of the upload.
    fn piggyback(&mut self, behind: u32, bytes: u32) {
        let stream = &mut self.stream;
        if stream.received == stream.sent && !stream.is_finished {
            stream.sent += MSS;
            stream.received += MSS;
            self.arrive(self.stream.sent - MSS, MSS, Flags::ACK);
        }
        self.acknowledge(None, (bytes == 0).then_some(Duty::Probe));
        if let Some(Event { segment, .. }) = self.events.last_mut() {
            segment.seq = segment.seq + behind.wrapping_neg();
            segment.payload_len = bytes;
        }
        if behind == 0 {
            self.stream.uploaded += bytes;
            self.stream.fresh_segments = 0;
        }
    }

    fn gap(&self, index: usize) -> Option<Range<u32>> {
        let mut islands = self.stream.islands.clone();
        islands.sort_by_key(|island| island.start);
        let below = index.checked_sub(1).and_then(|index| islands.get(index));
        Some(below.map_or(self.stream.received, |island| island.end)..islands.get(index)?.start)
    }

    /// Takes in `bytes` and answers as RFC 5681, section 4.2, and RFC 2883 ask.
    fn receive(&mut self, bytes: Range<u32>, flags: Flags) {
        let fin = u32::from(flags.any(Flags::FIN));
        self.arrive(bytes.start, bytes.len() as u32 - fin, flags);
        let stream = &mut self.stream;
        let (before, islands_before) = (stream.received, stream.islands.len());
        let repeated = (stream.islands.iter().chain([&(0..before)]))
            .map(|old| old.start.max(bytes.start)..old.end.min(bytes.end))
            .find(|overlap| !overlap.is_empty());
        let mut island = bytes.clone();
        stream.islands.retain(|old| {
            let touches = old.start <= bytes.end && bytes.start <= old.end;
            if touches {
                island = island.start.min(old.start)..island.end.max(old.end);
            }
            !touches
        });
        if island.start <= before {
            stream.received = before.max(island.end);
        } else {
            stream.islands.insert(0, island);
        }

        let mut duty = None;
        if stream.received == before && repeated.is_none() {
            // Otherwise the ACK advances over a delayed one, and looks like any other.
            if self.peers.sack || stream.unacknowledged_segments == 0 {
                stream.duplicates += 1;
                stream.reported = stream.reported.max(bytes.end);
                duty = (stream.duplicates <= 3 || !self.peers.sack).then_some(Duty::Duplicate);
            }
        } else if stream.received > before && islands_before > 0 {
            let closes = stream.islands.len() < islands_before;
            let is_first = !mem::replace(&mut stream.is_filling, !stream.islands.is_empty());
            stream.duplicates *= u32::from(!stream.islands.is_empty());
            duty = if is_first || stream.islands.is_empty() || !self.peers.sack {
                Some(Duty::GapFilled)
            } else {
                closes.then_some(Duty::OneGapClosed)
            };
            duty = duty.filter(|_| before < stream.reported);
        }
        if stream.received == stream.sent && (stream.is_finished || fin == 1) {
            duty = Some(Duty::Fin);
        }
        stream.unacknowledged_segments += (bytes.len() as u32).div_ceil(MSS);
        let is_usual = islands_before == 0 && bytes.start == before && duty.is_none();
        if !is_usual || stream.unacknowledged_segments >= self.peers.segments_per_ack {
            self.acknowledge(repeated, duty);
        }
    }

    fn arrive(&mut self, position: u32, bytes: u32, flags: Flags) {
        let count = bytes.div_ceil(MSS).max(1);
        self.now_ns += u64::from(count) * self.peers.spacing_ns;
        self.stream.fresh_segments += count;
        while let Some((_, tsval)) = self.echoes.pop_front_if(|(at_ns, _)| *at_ns <= self.now_ns) {
            self.echo = tsval;
        }
        let mut segment = Segment {
            seq: self.seq(position),
            ack: self.seq(self.stream.uploaded),
            flags,
            payload_len: bytes,
            gro_size: if count > 1 { MSS } else { 0 },
            window: u16::MAX,
            ..Segment::default()
        };
        if self.peers.timestamps {
            (segment.options, segment.tsval, segment.tsecr) =
                (Options::TIMESTAMPS, self.clock(), self.echo);
        }
        self.push(Direction::Ingress, segment, None);
    }

    fn acknowledge(&mut self, repeated: Option<Range<u32>>, mut duty: Option<Duty>) {
        let (stream, scale) = (&mut self.stream, self.peers.window_scale.unwrap_or(0));
        let offered = stream.right_edge.saturating_sub(stream.received);
        let wanted = if mem::take(&mut self.reneges) {
            offered / 2
        } else {
            offered.max(self.buffer)
        };
        let window = wanted.div_ceil(1 << scale).min(u16::MAX.into());
        stream.right_edge = stream.received + (window << scale);
        stream.unacknowledged_segments = 0;
        if window << scale < offered {
            duty = duty.or(Some(Duty::Window));
        }
        if stream.fresh_segments <= INITIAL_WINDOW {
            duty = duty.or(Some(Duty::Thin));
        }

        let (flags, options) = mem::take(&mut self.odd);
        let ece = if stream.is_congested {
            Flags::ECE
        } else {
            Flags(0)
        };
        let mut segment = Segment {
            seq: self.seq(self.stream.uploaded),
            ack: self.seq(self.stream.received),
            flags: Flags::ACK | flags | ece,
            options,
            window: window as u16,
            ..Segment::default()
        };
        if self.peers.timestamps {
            segment.options = segment.options | Options::TIMESTAMPS;
            (segment.tsval, segment.tsecr) = (self.clock(), self.clock());
            self.echoes
                .push_back((self.now_ns + self.peers.rtt_ns, segment.tsval));
        }
        let room = if self.peers.sack {
            4 - usize::from(self.peers.timestamps)
        } else {
            0
        };
        for (index, block) in repeated
            .iter()
            .chain(&self.stream.islands)
            .take(room)
            .enumerate()
        {
            segment.sack[index] = SackBlock {
                start: self.seq(block.start),
                end: self.seq(block.end),
            };
            segment.options = segment.options | Options::SACK;
        }
        self.push(Direction::Egress, segment, duty);
    }

    fn seq(&self, position: u32) -> Seq {
        Seq(self.peers.origin.wrapping_add(position))
    }

    fn clock(&self) -> Seq {
        self.seq(((self.now_ns - SECOND) / MILLISECOND) as u32)
    }

    fn push(&mut self, direction: Direction, segment: Segment, duty: Option<Duty>) {
        self.events.push(Event {
            at_ns: self.now_ns,
            direction,
            segment,
            duty,
        });
    }
}
