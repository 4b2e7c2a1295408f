//! The hold that keeps ACKs from queueing on the uplink.

use super::{fade, thinness::Cause};
use crate::Report;
use crate::control::{MS, path::Sample};

const GROWTH: f64 = 1.5;
/// A hold of this many times what an ACK takes on the uplink soon drains a queue of ACKs.
const ACK_TIMES: f64 = 2.5;
/// Without a queue the hold fades with this time constant, which finds a wider uplink again.
const FADE_NS: f64 = 4000.0 * MS;
/// The hold may add this share to a round trip, which bounds its cost when the queue is not made
/// of ACKs. On a short path it may reach `SHORT_PATH_NS` all the same, and behind a queue on the
/// downlink what that queue bridges.
const MAX_SHARE: f64 = 1.0 / 16.0;
const SHORT_PATH_NS: f64 = 4.0 * MS;
/// A flow that pauses for this share of a round, though a queue stands, shares the downlink.
const SHARED_STARVED: f64 = 0.5;
/// Its longer hold covers no more than this, because its bursts meet a buffer that others fill.
const SHARED_SEGMENTS: f64 = 16.0;
/// Together, the flows on a thin uplink may space their ACKs about this far apart. Even 200 kbit/s
/// carries that many and a recovery's besides, so a queue that stays is not made of them.
const CROWD_SPACING_NS: f64 = 6.0 * MS;
/// Each still sends two ACKs in a round trip.
const CROWD_TRIP_SHARE: f64 = 1.0 / 2.0;
/// Their holds may last this share of the longest queue, so a short one is not worth them.
const CROWD_QUEUE_SHARE: f64 = 1.0 / 3.0;
/// Where the uplink cannot be seen, or not in time, a hold of this share of the RTT is cheap
/// insurance.
const BLIND_SHARE: f64 = 1.0 / 64.0;
/// Linux sends a fast flow in bursts of this length anyway.
const SENDER_BURST_NS: f64 = MS;
/// A flow that sends fewer in that time floods only briefly, and the flood shows the uplink thin.
const PRECAUTION_SEGMENTS: f64 = 8.0;

#[derive(Clone, Debug, Default)]
pub struct Relief {
    hold_ns: f64,
    /// The part of the hold that the uplink is known to need. The rest waits until the downlink's
    /// buffer has shown room for its bursts.
    needed_ns: f64,
    last_queue_ns: f64,
}

/// What lets relief go beyond the least that ends a queue.
#[derive(Clone, Copy, Debug)]
pub struct Leeway {
    /// What a crowd needs, see [`crowded_ns`], or a flow whose [bound](super::bound) has risen.
    pub flooded_ns: f64,
    /// The longest queue that the downlink's buffer has held.
    pub buffer_ns: f64,
}

impl Relief {
    /// Follows the wait that a round met on an uplink that takes at most `ack_ns` for an ACK.
    pub fn note(
        &mut self,
        report: &Report,
        sample: &Sample,
        cause: Cause,
        queue_ns: f64,
        ack_ns: f64,
    ) {
        if cause == Cause::AlwaysJitter {
            self.hold_ns = 0.0;
        } else if cause == Cause::Chance {
            self.hold_ns *= fade(report, FADE_NS);
            if self.hold_ns < sample.isat_ns {
                self.hold_ns = 0.0;
            }
        } else if queue_ns > 0.9 * self.last_queue_ns || self.hold_ns == 0.0 {
            self.hold_ns = (GROWTH * self.hold_ns).max(queue_ns * 0.75);
            self.needed_ns = (GROWTH * self.needed_ns).max(ACK_TIMES * ack_ns);
        }
        self.last_queue_ns = queue_ns;
    }

    /// Prepares a tight uplink for the end of slow start. The queue that relief answered came
    /// from a few dozen ACKs, and says little about a full window's.
    pub fn brace(&mut self, sample: &Sample) {
        let least_ns = (MAX_SHARE * sample.min_rtt_ns).min(SHORT_PATH_NS);
        self.hold_ns = self.hold_ns.max(least_ns);
        self.needed_ns = self.needed_ns.max(least_ns);
    }

    pub fn update(
        &mut self,
        report: &Report,
        sample: &Sample,
        is_wide: bool,
        leeway: Leeway,
        last_segment_time_ns: f64,
    ) -> f64 {
        // Otherwise one late ACK would cost a wide link seconds of holds.
        if is_wide {
            self.hold_ns = 0.0;
        }
        let alone_ns = ceiling_ns(last_segment_time_ns, bridged_ns(sample, self.last_queue_ns));
        let flooded_ns = leeway
            .flooded_ns
            .min(CROWD_TRIP_SHARE * last_segment_time_ns);
        self.hold_ns = self.hold_ns.min(alone_ns.max(flooded_ns));
        self.needed_ns = self.needed_ns.min(self.hold_ns);
        let safe_ns = self.needed_ns.max(leeway.buffer_ns).max(flooded_ns);

        // A flow that began before we did may never have been seen with the uplink empty.
        let is_blind = report.window_bytes == 0 || !report.has(Report::TIMESTAMPS);
        self.hold_ns.min(safe_ns).max(if is_blind {
            BLIND_SHARE * sample.min_rtt_ns
        } else {
            0.0
        })
    }
}

/// The longest relief on a round trip of `trip_ns`, where a hold of `cheap_ns` costs little.
pub fn ceiling_ns(trip_ns: f64, cheap_ns: f64) -> f64 {
    (MAX_SHARE * trip_ns).max(SHORT_PATH_NS.max(cheap_ns).min(trip_ns / 4.0))
}

/// The wait that the downlink's queue bridges: half of it, or all if other flows keep it filled.
fn bridged_ns(sample: &Sample, uplink_queue_ns: f64) -> f64 {
    let queue_ns = sample.downlink_queue_ns();
    // A long queue on the uplink bunches ACKs, which makes a lone flow pause too.
    let is_shared = sample.starved > SHARED_STARVED && uplink_queue_ns < sample.min_rtt_ns / 2.0;
    if is_shared {
        (queue_ns / 2.0).max(queue_ns.min(shared_burst_ns(sample)))
    } else {
        queue_ns / 2.0
    }
}

/// How far relief may go for one of several flows on a thin uplink. If each kept to [`MAX_SHARE`],
/// enough of them would flood any uplink.
pub fn crowded_ns(sample: &Sample, flows: f64, longest_queue_ns: f64) -> f64 {
    let others = (flows - 1.0).max(0.0);
    (others * CROWD_SPACING_NS)
        .min(CROWD_QUEUE_SHARE * longest_queue_ns)
        .min(shared_burst_ns(sample))
}

fn shared_burst_ns(sample: &Sample) -> f64 {
    SHARED_SEGMENTS * sample.mss / sample.rate
}

/// The least hold of a flow whose ACKs for a single round could flood a thin uplink. Relief would
/// come a round too late for it.
pub fn precaution_ns(sample: &Sample) -> f64 {
    let hold_ns = (BLIND_SHARE * sample.min_rtt_ns).min(SENDER_BURST_NS);
    if hold_ns * sample.rate >= PRECAUTION_SEGMENTS * sample.mss {
        hold_ns
    } else {
        0.0
    }
}
