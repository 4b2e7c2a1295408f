//! What a link is like.

use std::ops::{Index, IndexMut};
use std::time::Duration;

use serde::Serialize;

use super::queue::Limit;
use crate::units::{Percent, Rate};

/// A full-sized Ethernet frame: the 1500-byte MTU and the header.
pub const FULL_FRAME_BYTES: usize = 1500 + ETHERNET_HEADER_BYTES;
/// Every frame takes link time for these bytes too.
pub const ETHERNET_HEADER_BYTES: usize = 14;
/// A stall ends up to this much late.
const STALL_STEP: Duration = Duration::from_millis(1);

/// Which way a frame travels, as the client (the receiver of a download) sees it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    /// From the server to the client.
    Down,
    /// From the client to the server.
    Up,
}

impl Direction {
    pub const BOTH: [Self; 2] = [Self::Down, Self::Up];

    pub fn reverse(self) -> Self {
        match self {
            Self::Down => Self::Up,
            Self::Up => Self::Down,
        }
    }
}

/// One value for each direction.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub struct Both<T> {
    pub down: T,
    pub up: T,
}

impl<T> Both<T> {
    pub fn from_fn(mut make: impl FnMut(Direction) -> T) -> Self {
        Self {
            down: make(Direction::Down),
            up: make(Direction::Up),
        }
    }
}

impl<T> Index<Direction> for Both<T> {
    type Output = T;

    fn index(&self, direction: Direction) -> &T {
        match direction {
            Direction::Down => &self.down,
            Direction::Up => &self.up,
        }
    }
}

impl<T> IndexMut<Direction> for Both<T> {
    fn index_mut(&mut self, direction: Direction) -> &mut T {
        match direction {
            Direction::Down => &mut self.down,
            Direction::Up => &mut self.up,
        }
    }
}

/// A value that changes in steps over time.
#[derive(Debug, Clone, PartialEq)]
pub struct Schedule<T> {
    initial: T,
    steps: Vec<(Duration, T)>,
}

impl<T: Copy> Schedule<T> {
    pub fn constant(value: T) -> Self {
        Self {
            initial: value,
            steps: Vec::new(),
        }
    }

    /// Adds a step to `value` at time `from`.
    #[must_use]
    pub fn then(mut self, from: Duration, value: T) -> Self {
        self.insert(from, value);
        self
    }

    fn insert(&mut self, from: Duration, value: T) {
        self.steps.insert(self.steps_until(from), (from, value));
    }

    pub fn at(&self, time: Duration) -> T {
        let current = self.steps[..self.steps_until(time)].last();
        current.map_or(self.initial, |(_, value)| *value)
    }

    fn steps_until(&self, time: Duration) -> usize {
        self.steps.partition_point(|(from, _)| *from <= time)
    }

    /// Every value that the schedule takes, in order.
    pub fn values(&self) -> impl Iterator<Item = T> {
        std::iter::once(self.initial).chain(self.steps.iter().map(|(_, value)| *value))
    }
}

/// A share of frames is late, so that later ones overtake them.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Reordering {
    pub share: Percent,
    pub extra_delay: Duration,
}

/// What a queue drops, besides the frames that do not fit.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Discipline {
    #[default]
    DropTail,
    /// Frames that have waited, once the wait has stayed over 5 ms for 100 ms.
    CoDel,
    /// Frames that come faster than `rate`, beyond a burst of what it carries in `bucket`.
    Policer { rate: Rate, bucket: Duration },
}

/// One direction of a link: a queue, a transmitter, then a delay.
#[derive(Debug, Clone, PartialEq)]
pub struct PathConfig {
    pub rate: Schedule<Rate>,
    /// One way. When it steps down, frames still keep their order.
    pub delay: Schedule<Duration>,
    pub queue: Limit,
    pub discipline: Discipline,
    /// Frames lost at random after they have used the transmitter.
    pub loss: Percent,
    pub reordering: Reordering,
    /// Frames that have been sent wait for a turn, and turns are up to this far apart.
    pub jitter: Duration,
}

impl PathConfig {
    /// A steady path that loses only what overflows its queue.
    pub fn new(rate: Rate, delay: Duration, queue: Limit) -> Self {
        Self {
            rate: Schedule::constant(rate),
            delay: Schedule::constant(delay),
            queue,
            discipline: Discipline::default(),
            loss: Percent::default(),
            reordering: Reordering::default(),
            jitter: Duration::ZERO,
        }
    }
}

/// Whether the two directions compete for time.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Medium {
    #[default]
    FullDuplex,
    /// One frame at a time, the directions taking turns, as on Wi-Fi.
    HalfDuplex { frame_overhead: Duration },
}

/// A whole link.
#[derive(Debug, Clone, PartialEq)]
pub struct LinkConfig {
    pub paths: Both<PathConfig>,
    pub medium: Medium,
    /// Fixes which frames are lost and reordered, and when the turns come.
    pub seed: u64,
}

impl LinkConfig {
    /// A full-duplex link whose queues each hold one round trip's worth of bytes.
    pub fn new(down: Rate, up: Rate, rtt: Duration) -> Self {
        let path = |rate| PathConfig::new(rate, rtt / 2, Limit::lasting(rtt, rate));
        Self {
            paths: Both {
                down: path(down),
                up: path(up),
            },
            medium: Medium::FullDuplex,
            seed: 1,
        }
    }

    /// Sizes one queue by the time that it takes to drain at the initial rate.
    #[must_use]
    pub fn with_buffer(mut self, direction: Direction, time: Duration) -> Self {
        let path = &mut self.paths[direction];
        path.queue = Limit::lasting(time, path.rate.at(Duration::ZERO));
        self
    }

    #[must_use]
    pub fn with_discipline(mut self, direction: Direction, discipline: Discipline) -> Self {
        self.paths[direction].discipline = discipline;
        self
    }

    #[must_use]
    pub fn with_loss(mut self, direction: Direction, loss: Percent) -> Self {
        self.paths[direction].loss = loss;
        self
    }

    /// Makes one direction deliver only at turns that are up to `longest_gap` apart, as Wi-Fi, LTE
    /// and cable modems do.
    #[must_use]
    pub fn with_jitter(mut self, direction: Direction, longest_gap: Duration) -> Self {
        self.paths[direction].jitter = longest_gap;
        self
    }

    /// Makes one direction deliver nothing for `length`, and then all that has waited, as a radio
    /// does that scans other channels. It begins with the frames sent at `from`.
    #[must_use]
    pub fn with_stall(mut self, direction: Direction, from: Duration, length: Duration) -> Self {
        let delay = &mut self.paths[direction].delay;
        let (usual, end) = (delay.at(from), from + length);
        // A delay that falls as fast as time passes. The first frame keeps the later ones back.
        for at in (0..)
            .map(|step| from + STALL_STEP * step)
            .take_while(|at| *at < end)
        {
            delay.insert(at, usual + (end - at));
        }
        delay.insert(end, usual);
        self
    }

    /// The initial round-trip time, without queueing and sending.
    pub fn rtt(&self) -> Duration {
        self.paths.down.delay.at(Duration::ZERO) + self.paths.up.delay.at(Duration::ZERO)
    }
}
