//! The window that a link with jitter needs beyond its base RTT.
//!
//! On Wi-Fi, LTE and cable a packet waits for its turn, and the base is the RTT of one that was
//! lucky. A window that lasts only that long leaves the link idle in every other wait. The few RTT
//! samples of a round miss most of those waits, so it is the idle time that raises the margin.
//! Several flows cannot tell that time from each other's turns, so the waits that they do meet set a
//! least margin.

use crate::control::{MS, median::Median, path::Sample};

/// The margin grows by this share of the time that the link is idle,
const GAIN: f64 = 0.25;
/// and shrinks by this share of all time. It settles where the link is idle for about 1% of it.
const DECAY: f64 = 0.003;
/// Beyond the usual wait on the uplink, a larger margin is not worth the queue that it builds.
const MAX_NS: f64 = 4.5 * MS;
/// Behind a longer queue, again beyond that wait, a pause is the turn of a rival's segments.
const SHORT_QUEUE_NS: f64 = 10.0 * MS;
/// A longer wait on the uplink is a queue of other traffic, which becomes part of the base.
const MAX_WAIT_NS: f64 = 10.0 * MS;
/// The weight of a round in the usual wait.
const WAIT_GAIN: f64 = 1.0 / 16.0;
/// One round counts as idle for at most this share.
const MAX_IDLE: f64 = 0.5;
/// The flows' rounds do not line up, so their busy times may add up to more than a round. That
/// counts against the margin, up to this share, or the noise alone would raise it.
const MAX_OVERLAP: f64 = 0.1;
/// The share of a round's idle time that the next window makes up for at once.
const CATCH_UP: f64 = 0.5;
/// A sender that has less than this share of its window in flight, less two segments of rounding,
/// pauses for its own reasons.
const FILLED: f64 = 0.9;
/// The least margin is this multiple of the usual spread of a round's RTTs,
const PER_SPREAD: f64 = 1.5;
/// plus this one of the usual change in the uplink's wait, which rounds with one sample show too.
const PER_SWING: f64 = 1.5;
/// A link without jitter has this much of either.
const NOISE_NS: f64 = 0.5 * MS;

#[derive(Clone, Debug, Default)]
pub struct Margin {
    ns: f64,
    /// The usual wait on the uplink,
    uplink_wait_ns: f64,
    /// beyond this part, which the base has in it.
    based_wait_ns: f64,
    idle_share: f64,
    spread: Median,
    last_wait_ns: f64,
    swing: Median,
}

impl Margin {
    /// Notes a round under a cap of at least `window_bytes`. Even its shortest RTT was `queue_ns`
    /// above the base, and the other steered flows kept the link busy for `others_share` of it.
    pub fn note(&mut self, sample: &Sample, queue_ns: f64, others_share: f64, window_bytes: u32) {
        if let Some(wait_ns) = sample.uplink_queue_ns {
            self.swing.note((wait_ns - self.last_wait_ns).abs());
            self.last_wait_ns = wait_ns;
            self.based_wait_ns = self.based_wait_ns.min(wait_ns);
            let beyond_ns = (wait_ns - self.based_wait_ns).min(MAX_WAIT_NS);
            self.uplink_wait_ns += WAIT_GAIN * (beyond_ns - self.uplink_wait_ns);
        }
        if let Some(spread_ns) = sample.rtt_spread_ns {
            self.spread.note(spread_ns);
        }
        let is_filled = sample.flight_bytes + 2.0 * sample.mss >= FILLED * f64::from(window_bytes);
        self.idle_share = if is_filled && queue_ns < SHORT_QUEUE_NS + self.uplink_wait_ns {
            (sample.starved - others_share).clamp(-MAX_OVERLAP, MAX_IDLE)
        } else {
            0.0
        };
        self.ns = (self.ns + (GAIN * self.idle_share - DECAY) * sample.rtt_ns)
            .max(self.least_ns())
            .min(MAX_NS + self.uplink_wait_ns);
    }

    /// Notes that the base has risen to this round's RTT. A path that has grown longer seems for a
    /// while to have a wait on its uplink, which the window must not outlast twice.
    pub fn rebase(&mut self, sample: &Sample) {
        self.based_wait_ns = sample.uplink_queue_ns.unwrap_or(0.0);
        self.uplink_wait_ns = 0.0;
    }

    /// Whether the uplink's wait changes from round to round, by more than the sender's clock rounds it.
    pub fn has_changing_wait(&self) -> bool {
        self.swing.ns() > MS
    }

    fn least_ns(&self) -> f64 {
        let beyond_noise = |ns: f64| (ns - NOISE_NS).max(0.0);
        PER_SPREAD * beyond_noise(self.spread.ns()) + PER_SWING * beyond_noise(self.swing.ns())
    }

    pub fn ns(&self) -> f64 {
        self.ns
    }

    /// The rate to size the window for. If that were only the `delivered` one, each pause would
    /// shrink the window, and so cause a longer pause.
    pub fn rate(&self, delivered: f64) -> f64 {
        delivered / (1.0 - CATCH_UP * self.idle_share.max(0.0))
    }
}
