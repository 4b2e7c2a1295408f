//! A two-way link, free of I/O, for both the simulated and the real clock.
//!
//! Time is an argument: a [`Duration`] since the start that never goes back. Every frame's fate is
//! computed from when it was offered, so a caller that polls late gets it late but does not slow
//! the link down.
//!
//! A frame offered at the very instant that a transmission ends finds it still going. In slow start
//! that tie is the rule, and it decides which segments are lost. ns-2 breaks it the same way.

mod codel;
mod config;
mod policer;
mod queue;
#[cfg(test)]
mod tests;
mod turns;

use std::collections::VecDeque;
use std::time::Duration;

use codel::CoDel;
pub use config::{
    Both, Direction, Discipline, ETHERNET_HEADER_BYTES, FULL_FRAME_BYTES, LinkConfig, Medium,
    PathConfig, Reordering, Schedule,
};
use policer::Policer;
pub use queue::{Backlog, DropTail, Limit, Queue, Queued};
use turns::Turns;

/// A packet that has reached the far end.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Delivery<P> {
    pub packet: P,
    pub direction: Direction,
    /// When it was due.
    pub at: Duration,
    /// How long it waited for the transmitter.
    pub queued_for: Duration,
}

/// What became of the frames offered to one direction.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize)]
pub struct Counters {
    pub offered: u64,
    /// Dropped by the queue.
    pub overflowed: u64,
    /// Lost at random.
    pub lost: u64,
    /// Bytes that have used the transmitter.
    pub bytes_sent: u64,
}

struct Path<P> {
    config: PathConfig,
    least_delay: Duration,
    queue: Box<dyn Queue<P> + Send>,
    busy_until: Duration,
    /// Frames under way, each list in order of arrival: those on time, and the reordered ones.
    lanes: [VecDeque<Delivery<P>>; 2],
    random: fastrand::Rng,
    turns: Turns,
    counters: Counters,
}

impl<P> Path<P> {
    fn has_waiting(&self) -> bool {
        self.queue.backlog().packets > 0
    }

    /// Sends the next waiting frame as soon as the transmitter is free.
    fn transmit(&mut self, direction: Direction, overhead: Duration) {
        let (start, waiting) = (self.busy_until, self.queue.backlog().packets);
        let Some(Queued {
            packet,
            bytes,
            since,
        }) = self.queue.dequeue(start)
        else {
            return;
        };
        // A discipline may have dropped those that were ahead of it.
        self.counters.overflowed += (waiting - 1 - self.queue.backlog().packets) as u64;
        self.busy_until += self.config.rate.at(start).time_to_send(bytes) + overhead;
        self.counters.bytes_sent += bytes as u64;

        // Both are always drawn, so that a seed gives the n-th frame the same fate in every run.
        let is_lost = self.random.f64() < self.config.loss.fraction();
        let is_late = self.random.f64() < self.config.reordering.share.fraction();
        if is_lost {
            self.counters.lost += 1;
            return;
        }
        let extra = if is_late {
            self.config.reordering.extra_delay
        } else {
            Duration::ZERO
        };
        let lane = &mut self.lanes[usize::from(is_late)];
        let due = self.turns.after(self.busy_until) + self.config.delay.at(start) + extra;
        let at = lane.back().map_or(due, |ahead| due.max(ahead.at));
        lane.push_back(Delivery {
            packet,
            direction,
            at,
            queued_for: start.saturating_sub(since),
        });
    }
}

/// A link that carries packets of type `P`.
pub struct Link<P> {
    paths: Both<Path<P>>,
    medium: Medium,
    /// Who goes first when both directions of a half-duplex medium wait.
    turn: Direction,
}

fn new_queue<P: Send + 'static>(config: &PathConfig) -> Box<dyn Queue<P> + Send> {
    match config.discipline {
        Discipline::DropTail => Box::new(DropTail::new(config.queue)),
        Discipline::CoDel => Box::new(CoDel::new(config.queue)),
        Discipline::Policer { rate, bucket } => Box::new(Policer::new(config.queue, rate, bucket)),
    }
}

impl<P: Send + 'static> Link<P> {
    /// A link with empty queues.
    pub fn new(config: &LinkConfig) -> Self {
        let mut seeds = fastrand::Rng::with_seed(config.seed);
        let paths = Both::from_fn(|direction| {
            let config = config.paths[direction].clone();
            let random = seeds.fork();
            Path {
                least_delay: config.delay.values().min().unwrap_or_default(),
                queue: new_queue(&config),
                busy_until: Duration::ZERO,
                lanes: Default::default(),
                turns: Turns::new(config.jitter, random.clone().fork()),
                random,
                counters: Counters::default(),
                config,
            }
        });
        Self {
            paths,
            medium: config.medium,
            turn: Direction::Down,
        }
    }
}

impl<P> Link<P> {
    /// Gives one direction another queueing discipline.
    #[must_use]
    pub fn with_queue(mut self, direction: Direction, queue: Box<dyn Queue<P> + Send>) -> Self {
        self.paths[direction].queue = queue;
        self
    }

    /// Offers a packet that is `bytes` long on the link, and returns what the queue drops for it.
    pub fn send(
        &mut self,
        now: Duration,
        direction: Direction,
        packet: P,
        bytes: usize,
    ) -> Option<P> {
        self.advance(now);
        let path = &mut self.paths[direction];
        let is_idle = path.busy_until < now || path.busy_until.is_zero();
        path.busy_until = path.busy_until.max(now);
        path.counters.offered += 1;
        let dropped = path.queue.enqueue(
            now,
            Queued {
                packet,
                bytes,
                since: now,
            },
        );
        path.counters.overflowed += u64::from(dropped.is_some());
        if is_idle && path.has_waiting() {
            self.transmit(direction);
        }
        dropped.map(|queued| queued.packet)
    }

    /// The earliest packet that has arrived by `now`, in either direction.
    pub fn poll(&mut self, now: Duration) -> Option<Delivery<P>> {
        self.advance(now);
        let (_, direction, lane) = self.next_arrival().filter(|(at, ..)| *at <= now)?;
        self.paths[direction].lanes[lane].pop_front()
    }

    /// When to [`poll`](Self::poll) next: no packet arrives earlier. `None` when the link is empty.
    pub fn deadline(&self) -> Option<Duration> {
        let waiting = [&self.paths.down, &self.paths.up]
            .into_iter()
            .filter(|path| path.has_waiting())
            .map(|path| path.busy_until + path.least_delay.max(Duration::from_nanos(1)));
        waiting.chain(self.next_arrival().map(|(at, ..)| at)).min()
    }

    /// What waits in one queue at `now`.
    pub fn backlog(&mut self, now: Duration, direction: Direction) -> Backlog {
        self.advance(now);
        self.paths[direction].queue.backlog()
    }

    pub fn counters(&self, direction: Direction) -> Counters {
        self.paths[direction].counters
    }

    fn next_arrival(&self) -> Option<(Duration, Direction, usize)> {
        let mut earliest: Option<(Duration, Direction, usize)> = None;
        for direction in Direction::BOTH {
            for (lane, frames) in self.paths[direction].lanes.iter().enumerate() {
                if let Some(head) = frames.front()
                    && earliest.is_none_or(|(at, ..)| head.at < at)
                {
                    earliest = Some((head.at, direction, lane));
                }
            }
        }
        earliest
    }

    /// Starts every transmission that is due before `now`.
    fn advance(&mut self, now: Duration) {
        while let Some(direction) = [self.turn, self.turn.reverse()].into_iter().find(|&way| {
            let path = &self.paths[way];
            path.busy_until < now && path.has_waiting()
        }) {
            self.transmit(direction);
        }
    }

    fn transmit(&mut self, direction: Direction) {
        match self.medium {
            Medium::FullDuplex => self.paths[direction].transmit(direction, Duration::ZERO),
            Medium::HalfDuplex { frame_overhead } => {
                self.paths[direction].transmit(direction, frame_overhead);
                self.turn = direction.reverse();
                self.paths[self.turn].busy_until = self.paths[direction].busy_until;
            }
        }
    }
}
