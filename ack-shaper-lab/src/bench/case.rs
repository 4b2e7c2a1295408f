//! One cell of the benchmark: a network, a load and a sender, run in several variants.

use std::fmt;
use std::time::Duration;

use serde::{Serialize, Serializer};

use super::metric::Target;
use crate::link::{Direction, LinkConfig};
use crate::testbed::{Exchange, Family};
use crate::units::Rate;

/// What stands between the client's TCP and the link.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Variant {
    Stock,
    /// Stock, with the uplink made as fast as the downlink: the best that thinning could reach.
    WideUplink,
    /// `sch_cake` at the uplink's rate.
    Cake(AckFilter),
    /// The shaper, with this policy.
    Shaped(String),
}

/// The modes of CAKE's ACK filter.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum AckFilter {
    Off,
    On,
    Aggressive,
}

impl AckFilter {
    /// The mode as `tc` spells it.
    pub fn keyword(self) -> &'static str {
        match self {
            Self::Off => "no-ack-filter",
            Self::On => "ack-filter",
            Self::Aggressive => "ack-filter-aggressive",
        }
    }
}

impl fmt::Display for Variant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stock => f.write_str("stock"),
            Self::WideUplink => f.write_str("wide uplink"),
            Self::Cake(filter) => write!(f, "cake {}", filter.keyword()),
            Self::Shaped(policy) => f.write_str(policy),
        }
    }
}

impl Serialize for Variant {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// One bulk flow of a load.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stream {
    pub direction: Direction,
    /// Run by the second client, which is never shaped.
    pub by_neighbour: bool,
    pub start: Duration,
    /// `None` lasts to the end of the run.
    pub length: Option<Duration>,
}

impl Stream {
    pub const DOWNLOAD: Self = Self {
        direction: Direction::Down,
        by_neighbour: false,
        start: Duration::ZERO,
        length: None,
    };
    pub const UPLOAD: Self = Self {
        direction: Direction::Up,
        ..Self::DOWNLOAD
    };
    pub const RIVAL: Self = Self {
        by_neighbour: true,
        ..Self::DOWNLOAD
    };

    /// Whether it competes for the downlink. The second client's upload counts as any other.
    pub(super) fn is_rival(&self) -> bool {
        self.by_neighbour && self.direction == Direction::Down
    }
}

/// The traffic of a run.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Load {
    /// Bulk flows, measured from `from` until the run ends at `until`.
    Bulk {
        streams: Vec<Stream>,
        from: Duration,
        until: Duration,
    },
    /// Downloads one after the other, each over a new connection.
    Files {
        bytes: u64,
        count: usize,
    },
    Exchange(Exchange),
}

impl Load {
    /// One download, measured from its first byte on.
    pub fn download(time: Duration) -> Self {
        Self::Bulk {
            streams: vec![Stream::DOWNLOAD],
            from: Duration::ZERO,
            until: time,
        }
    }

    /// How long it runs, if that is fixed.
    pub(super) fn length(&self) -> Option<Duration> {
        match self {
            Self::Bulk { until, .. } => Some(*until),
            Self::Files { .. } | Self::Exchange(_) => None,
        }
    }

    pub(super) fn has_neighbour(&self) -> bool {
        matches!(self, Self::Bulk { streams, .. } if streams.iter().any(|one| one.by_neighbour))
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Case {
    /// `group/case/sender`.
    pub name: String,
    pub description: String,
    /// The kernel's name for the congestion control.
    pub sender: String,
    pub family: Family,
    /// `None` is a plain veth pair.
    pub link: Option<LinkConfig>,
    pub load: Load,
    /// The variants that the shaper is compared with; the first is the main one.
    pub peers: Vec<Variant>,
    /// Puts CAKE, with its filter off, under the shaper.
    pub over_cake: bool,
    pub low_latency: bool,
    pub targets: Vec<Target>,
}

impl Case {
    /// Stock against shaped, over IPv4, with no name and no targets.
    pub fn new(link: Option<LinkConfig>, load: Load, sender: &str) -> Self {
        Self {
            name: String::new(),
            description: String::new(),
            sender: sender.into(),
            family: Family::V4,
            link,
            load,
            peers: vec![Variant::Stock],
            over_cake: false,
            low_latency: false,
            targets: Vec::new(),
        }
    }

    pub(super) fn needs_cake(&self) -> bool {
        self.over_cake
            || self
                .peers
                .iter()
                .any(|peer| matches!(peer, Variant::Cake(_)))
    }

    /// Roughly how many cores a run keeps busy, which follows its packet rate.
    pub(super) fn cores(&self) -> f64 {
        const IDLE: f64 = 0.07;
        const PER_MBIT: f64 = 0.0038;
        // On a thin uplink a late moment in the start decides the run.
        const THIN_UPLINK: f64 = 0.3;
        const THIN_RATIO: f64 = 40.0;
        let Some(link) = &self.link else {
            return f64::INFINITY;
        };
        let [down, up] = [&link.paths.down, &link.paths.up]
            .map(|path| path.rate.values().max().map_or(0.0, Rate::as_mbit));
        let least = if down > THIN_RATIO * up {
            THIN_UPLINK
        } else {
            0.0
        };
        least.max(IDLE + PER_MBIT * down)
    }
}
