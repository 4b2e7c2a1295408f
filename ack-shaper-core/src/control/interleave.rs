//! When the ACKs of many downloads take turns with our own upload's packets.
//!
//! All ACKs that join the uplink's queue between two of those packets leave it together, and the
//! senders answer with one burst. The upload's own ACKs wait behind that burst, so its packets
//! bunch up in turn. ACKs that wait for the next packet break this cycle.

use super::{
    MS,
    backlog::Backlog,
    outflow::{ACK_BYTES, Outflow, has_long_pause},
    path::Sample,
    upload::shows_signs,
};
use crate::{Report, SECOND};

/// Turns begin with a round of this many segments and a long pause. Smaller bursts fit any buffer.
const BURST_SEGMENTS: u32 = 16;
/// They end this long after the last sign, so that they resume at once after the upload's recoveries.
const MEMORY_NS: u64 = 3 * SECOND;
/// The weight of a round in the mean of the uplink's queue,
const QUEUE_GAIN: f64 = 1.0 / 4.0;
/// and of an ACK in the mean of the waits for a turn.
const WAIT_GAIN: f64 = 1.0 / 16.0;
/// A downlink buffer that has held this much takes the bursts as they are.
const DEEP_NS: f64 = 110.0 * MS;
/// Turns are at their longest where it has held this much,
const ROOMY_NS: f64 = 30.0 * MS;
/// and shrink with it down to this share.
const LEAST_SCALE: f64 = 0.3;
/// The backlog at which an ACK waits, in a roomy buffer.
const ROOM_NS: f64 = 18.0 * MS;
/// ACKs that leave by their deadlines raise it up to this.
const LIMIT_NS: f64 = 38.0 * MS;
/// The upload has this many bytes for each one of ACKs,
const LEAST_UPLOAD_RATIO: f64 = 1.6;
/// and this many more beside a roomy buffer, where an ACK may release a larger burst.
const ROOMY_UPLOAD_RATIO: f64 = 2.9;
/// Fewer downloads take no turns, so the crowd is still counting.
const LEAST_FLOWS: f64 = 3.0;

/// What one download's own controller knows.
#[derive(Clone, Copy, Debug)]
pub struct Member {
    pub is_slow_start: bool,
    /// The longest queue that it has seen stand on the downlink.
    pub deepest_ns: f64,
}

/// All flows on the uplink share one.
#[derive(Clone, Debug, Default)]
pub struct Interleave {
    episode: Option<Episode>,
    /// Until when some download counts as being in slow start.
    ramps_until_ns: u64,
    backlog: Backlog,
    /// The mean of the uplink's queue over all downloads' last rounds, without `wait_ns`.
    queue_ns: f64,
    /// How long ACKs have lately waited for their turn.
    wait_ns: f64,
}

/// A time in which the upload's queue keeps showing.
#[derive(Clone, Copy, Debug, Default)]
struct Episode {
    until_ns: u64,
    has_lost: bool,
    /// The longest downlink queue that any download has seen.
    deepest_ns: f64,
}

impl Interleave {
    /// Notes a round, and returns whether ACKs should take turns if the downloads are many.
    pub fn update(
        &mut self,
        report: &Report,
        sample: &Sample,
        member: Member,
        outflow: &Outflow,
    ) -> bool {
        let now_ns = report.end_ns;
        self.backlog.note_round(report, sample);
        self.note_queue(sample);
        if member.is_slow_start {
            self.ramps_until_ns = now_ns.saturating_add((sample.rtt_ns / 2.0) as u64);
        }
        self.episode.take_if(|episode| now_ns >= episode.until_ns);
        let is_burst = report.round.segments >= BURST_SEGMENTS && has_long_pause(report, sample);
        if (is_burst || self.episode.is_some())
            && shows_signs(report, sample, outflow)
            && outflow.might_pace(sample)
        {
            self.episode.get_or_insert_default().until_ns = now_ns.saturating_add(MEMORY_NS);
        }
        let is_wanted = self.is_worthwhile(report, sample, member)
            && outflow.is_upload()
            && self.queue_ns > outflow.shared_queue_ns();
        if !is_wanted {
            self.wait_ns = 0.0;
        }
        is_wanted
    }

    /// Under flow queueing a round's ACKs wait long now and then, but those of all rounds do not.
    /// The wait for a turn looks like a queue too, and would keep the turns going.
    fn note_queue(&mut self, sample: &Sample) {
        if let Some(queue_ns) = sample.uplink_queue_ns {
            self.queue_ns += QUEUE_GAIN * (queue_ns - self.wait_ns - self.queue_ns);
        }
    }

    fn is_worthwhile(&mut self, report: &Report, sample: &Sample, member: Member) -> bool {
        let Some(episode) = &mut self.episode else {
            return false;
        };
        episode.has_lost |= sample.acks.losses != 0;
        episode.deepest_ns = episode.deepest_ns.max(member.deepest_ns);
        // A turn costs time, which only the losses that it prevents repay.
        let may_overflow = episode.has_lost || report.end_ns < self.ramps_until_ns;
        may_overflow && episode.deepest_ns < DEEP_NS
    }

    /// The time between the ACKs of each of `flows` downloads.
    pub fn hold_ns(&self, flows: f64, outflow: &Outflow) -> f64 {
        let ratio = LEAST_UPLOAD_RATIO + self.scale() * ROOMY_UPLOAD_RATIO;
        flows.max(LEAST_FLOWS) * ratio * ACK_BYTES / outflow.bytes_per_ns()
    }

    pub fn note_uploaded(&mut self, bytes: u64, outflow: &Outflow) {
        self.backlog.note_uploaded(bytes, outflow);
    }

    pub fn has_room(&self) -> bool {
        self.backlog.queue_ns() <= self.scale() * ROOM_NS
    }

    pub fn note_ack(&mut self, bytes: u64, wait_ns: u64) {
        self.backlog.note_ack(bytes, self.scale() * LIMIT_NS);
        self.wait_ns += WAIT_GAIN * (wait_ns as f64 - self.wait_ns);
    }

    /// How roomy the downlink's buffer is known to be.
    fn scale(&self) -> f64 {
        let deepest_ns = self.episode.map_or(ROOMY_NS, |episode| episode.deepest_ns);
        (deepest_ns / ROOMY_NS).clamp(LEAST_SCALE, 1.0)
    }
}
