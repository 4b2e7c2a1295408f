//! Following an upload that leaves through our own interface.
//!
//! A download's round trips show an [upload](super::upload) only while it dominates the uplink's
//! queue, and while that queue is younger than RTTmin. Its own bytes show it all the time.

use core::ops::Range;

use super::{MS, mean_rate, path::Sample};
use crate::{Report, SECOND};

/// An ACK with timestamps, in an Ethernet frame.
pub const ACK_BYTES: f64 = 66.0;
/// The rate is a mean over about this time.
const SMOOTHING_NS: f64 = 500.0 * MS;
/// 100 kbit/s. Less is a request or two, and the upload is another host's.
const LEAST_BYTES_PER_NS: f64 = 100e3 / 8e9;
/// A *surge* is half a first window or more
const SURGE_BYTES: f64 = 6000.0;
/// within about this time,
const SURGE_NS: f64 = 100.0 * MS;
/// if that is this share of the bytes in the mean. A steady flow has a fifth.
const SURGE_SHARE: f64 = 0.5;
/// Frames are counted before the uplink's queue, which a slow start fills at twice its rate.
const SLOW_START_EXCESS: f64 = 2.0;
/// The upload goes on while it has this share of its best rate.
const LIVE_SHARE: f64 = 1.0 / 16.0;
/// ACKs can crowd it out until it times out several times in a row. So a silence ends it only
/// after as long as it has lasted, up to this.
const MAX_SILENCE_NS: u64 = 20 * SECOND;
/// A sender that answers in bursts leaves pauses of this share of a round trip, and longer than
/// a frame or two of the upload take,
const LONG_PAUSE_SHARE: f64 = 1.0 / 5.0;
const LONG_PAUSE_NS: f64 = 30.0 * MS;
/// in this many rounds. A paced one does so only in its start, and gains from thinning.
const LONG_PAUSES: u32 = 8;
/// Where the upload has a queue of its own, an ACK waits for one frame at most.
const TWO_FRAMES_BYTES: f64 = 3000.0;
/// A shorter wait may be jitter.
const LEAST_QUEUE_NS: f64 = 20.0 * MS;

/// The rate of the large frames that leave, whatever their protocol.
#[derive(Clone, Debug, Default)]
pub struct Outflow {
    /// The time and the count of the last reading.
    last: Option<(u64, u64)>,
    bytes_per_ns: f64,
    /// The same over a shorter time.
    recent_bytes_per_ns: f64,
    surge: Option<Range<u64>>,
}

impl Outflow {
    /// What has been uploaded since the last reading.
    pub fn bytes_since(&self, total_bytes: u64) -> u64 {
        self.last
            .map_or(0, |(_, before)| total_bytes.saturating_sub(before))
    }

    /// Notes a reading, and returns whether a surge begins with it.
    pub fn note(&mut self, now_ns: u64, total_bytes: u64) -> bool {
        let bytes = self.bytes_since(total_bytes) as f64;
        let Some((then_ns, _)) = self.last.replace((now_ns, total_bytes)) else {
            return false;
        };
        let was_surging = self.is_surging();
        let elapsed_ns = now_ns.saturating_sub(then_ns) as f64;
        let smooth = |rate: f64, span_ns: f64| mean_rate(rate, span_ns, bytes, elapsed_ns);
        self.bytes_per_ns = smooth(self.bytes_per_ns, SMOOTHING_NS);
        self.recent_bytes_per_ns = smooth(self.recent_bytes_per_ns, SURGE_NS);
        let begins = self.is_surging() && !was_surging;
        if begins {
            self.surge = Some(now_ns..now_ns);
        } else if let Some(surge) = &mut self.surge
            && bytes > 0.0
        {
            surge.end = now_ns;
        }
        begins
    }

    fn is_surging(&self) -> bool {
        self.recent_bytes_per_ns * SURGE_NS
            >= SURGE_BYTES.max(SURGE_SHARE * self.bytes_per_ns * SMOOTHING_NS)
    }

    /// From the reading that showed the latest surge to the latest one with more bytes.
    pub fn surge(&self) -> Option<Range<u64>> {
        self.surge.clone()
    }

    pub fn bytes_per_ns(&self) -> f64 {
        self.bytes_per_ns
    }

    pub fn is_upload(&self) -> bool {
        self.bytes_per_ns >= LEAST_BYTES_PER_NS
    }

    /// Whether an uplink of this rate would slow the answer to a bunch of ACKs below twice the
    /// downlink's rate.
    pub fn would_pace(&self, sample: &Sample) -> bool {
        ACK_BYTES > sample.isat_ns * self.bytes_per_ns
    }

    /// The same for an upload that may still be in slow start.
    pub fn might_pace(&self, sample: &Sample) -> bool {
        ACK_BYTES > sample.isat_ns * self.bytes_per_ns / SLOW_START_EXCESS
    }

    /// Whether our upload explains a round in which ACKs queued for `queue_ns`. That may be only
    /// the top of the queue, because a download that starts behind it takes the rest for the path.
    pub fn explains(&self, report: &Report, sample: &Sample, queue_ns: f64) -> bool {
        self.is_upload() && queue_ns > self.shared_queue_ns() && has_long_pause(report, sample)
    }

    /// ACKs that wait longer than this are in one queue with the upload.
    pub fn shared_queue_ns(&self) -> f64 {
        LEAST_QUEUE_NS.max(TWO_FRAMES_BYTES / self.bytes_per_ns)
    }
}

/// What the [`Outflow`] has shown of one upload, since it was first proven.
#[derive(Clone, Copy, Debug, Default)]
pub struct Witness {
    long_pauses: u32,
    best_bytes_per_ns: f64,
    until_ns: u64,
}

impl Witness {
    pub fn watch(&mut self, report: &Report, sample: &Sample, lasted_ns: u64, outflow: &Outflow) {
        let is_pause = has_long_pause(report, sample);
        self.long_pauses = self.long_pauses.saturating_add(is_pause.into());
        self.best_bytes_per_ns = self.best_bytes_per_ns.max(outflow.bytes_per_ns);
        if self.long_pauses >= LONG_PAUSES
            && self.best_bytes_per_ns >= LEAST_BYTES_PER_NS
            && outflow.bytes_per_ns >= LIVE_SHARE * self.best_bytes_per_ns
        {
            self.until_ns = report.end_ns.saturating_add(lasted_ns.min(MAX_SILENCE_NS));
        }
    }

    /// Whether the upload goes on, and thinning would harm the download.
    pub fn vouches(&self, now_ns: u64) -> bool {
        now_ns < self.until_ns
    }
}

pub fn has_long_pause(report: &Report, sample: &Sample) -> bool {
    f64::from(report.longest_gap_ns) > LONG_PAUSE_NS.max(LONG_PAUSE_SHARE * sample.rtt_ns)
}
