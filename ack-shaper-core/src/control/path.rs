//! What a flow's reports say about its path and its sender's window.

use super::{MS, minimum::RecentMinimum, uplink::Uplink};
use crate::{AckTally, Report};

/// Segments come in batches if their mean gap is this many times ISAT.
const BATCHED: f64 = 2.0;

/// One round, digested. Times are in nanoseconds, and 0 where unknown.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub min_rtt_ns: f64,
    /// The shortest RTT of this round, or of the last one that had a sample.
    pub rtt_ns: f64,
    /// How far the mean of this round's RTTs is above that, if it has several.
    pub rtt_spread_ns: Option<f64>,
    /// How long ACKs queued on their way to the sender, if its timestamps show that.
    pub uplink_queue_ns: Option<f64>,
    /// The part of `rtt_ns` that is that queue, from the same round as it.
    rtt_uplink_ns: f64,
    /// The gap between segments while they flow, which is no more than their mean gap.
    pub isat_ns: f64,
    /// Whether the downlink delivers in batches.
    pub is_batched: bool,
    /// Bytes per nanosecond.
    pub rate: f64,
    /// The sender's window.
    pub flight_bytes: f64,
    pub mss: f64,
    /// The share of the round for which data paused until an ACK of ours reached the sender.
    pub starved: f64,
    /// The ACKs of this round.
    pub acks: AckTally,
}

impl Sample {
    /// Whether data arrived without waiting for our ACKs.
    pub fn is_smooth(&self) -> bool {
        self.starved < 0.02
    }

    /// Whether the round saw a loss or ended in a gap.
    pub fn is_recovery(&self, report: &Report) -> bool {
        self.acks.losses != 0 || report.has(Report::IN_GAP)
    }

    /// The queue that stood at the downlink's bottleneck throughout the round.
    pub fn downlink_queue_ns(&self) -> f64 {
        // Up to a tick of the uplink's share is rounding in the sender's clock.
        self.rtt_ns - self.min_rtt_ns - (self.rtt_uplink_ns - MS).max(0.0)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Path {
    uplink: Uplink,
    min_rtt: RecentMinimum,
    rtt_ns: f64,
    rtt_uplink_ns: f64,
    mean_rtt_ns: f64,
    flight_bytes: f64,
    acks: AckTally,
}

impl Path {
    pub fn update(&mut self, report: &Report) -> Sample {
        let round = &report.round;
        if self.rtt_ns == 0.0 && report.first_rtt_ns != 0 {
            self.mean_rtt_ns = report.first_rtt_ns as f64;
            self.note_rtt(report.end_ns, report.first_rtt_ns);
        }
        if round.rtt_samples != 0 {
            self.mean_rtt_ns = round.rtt_sum_ns as f64 / f64::from(round.rtt_samples);
            self.note_rtt(report.end_ns, round.rtt_min_ns);
        }
        let rate = round.bytes as f64 / report.duration_ns().max(1) as f64;
        if round.flight_samples != 0 {
            self.flight_bytes = round.flight_sum_bytes as f64 / f64::from(round.flight_samples);
        } else if report.number > 1 && !report.has(Report::AFTER_IDLE) {
            self.flight_bytes = rate * self.mean_rtt_ns;
        }
        let acks = report.acks.since(self.acks);
        self.acks = report.acks;
        let min_rtt_ns = self.min_rtt.get().unwrap_or(0.0);
        let mss = f64::from(report.mss.max(1));
        let uplink_queue_ns = self
            .uplink
            .queue_ns(report)
            .map(|queue_ns| queue_ns.min(self.mean_rtt_ns - min_rtt_ns));
        if round.rtt_samples != 0 {
            self.rtt_uplink_ns = uplink_queue_ns.unwrap_or(0.0);
        }
        let batched_ns = batched_isat_ns(report);
        Sample {
            min_rtt_ns,
            rtt_ns: self.rtt_ns,
            rtt_spread_ns: (round.rtt_samples > 1).then_some(self.mean_rtt_ns - self.rtt_ns),
            uplink_queue_ns,
            rtt_uplink_ns: self.rtt_uplink_ns,
            isat_ns: batched_ns.unwrap_or(report.isat_ns as f64).min(mss / rate),
            is_batched: batched_ns.is_some(),
            rate,
            flight_bytes: self.flight_bytes,
            mss,
            starved: starved_share(report),
            acks,
        }
    }

    fn note_rtt(&mut self, now_ns: u64, rtt_ns: u64) {
        self.min_rtt.note(now_ns, rtt_ns as f64);
        self.rtt_ns = rtt_ns as f64;
    }
}

/// The mean wait for a byte of the segments that answer no new ACK, unless hardly any are such.
fn usual_byte_ns(report: &Report) -> Option<f64> {
    let round = &report.round;
    let other_bytes = round.bytes.saturating_sub(round.echo_bytes);
    let other_ns = report.duration_ns().max(1) as f64 - round.echo_wait_ns as f64;
    (other_bytes.saturating_mul(8) > round.bytes).then(|| other_ns / other_bytes as f64)
}

/// Wi-Fi and LTE deliver in batches. ISAT leaves the gaps between those out as outliers, and so
/// shows a link that is many times faster than it is. On such a link, this is the true gap.
fn batched_isat_ns(report: &Report) -> Option<f64> {
    let isat_ns = report.isat_ns as f64;
    usual_byte_ns(report)
        .map(|byte_ns| byte_ns * f64::from(report.mss))
        .filter(|&usual_ns| isat_ns != 0.0 && usual_ns > BATCHED * isat_ns)
}

/// Compares the wait for segments that answer a new ACK with the wait for all others. They differ
/// only if the sender was waiting for that ACK and no queue bridged the pause.
fn starved_share(report: &Report) -> f64 {
    let round = &report.round;
    let duration_ns = report.duration_ns().max(1) as f64;
    let Some(byte_ns) = usual_byte_ns(report) else {
        // On a slow link every segment answers an ACK. Then any pause counts, beyond ISAT's jitter.
        let busy_ns = 1.05 * f64::from(round.segments) * report.isat_ns as f64;
        return (1.0 - busy_ns / duration_ns).max(0.0);
    };
    let usual_wait_ns = byte_ns * round.echo_bytes as f64;
    ((round.echo_wait_ns as f64 - usual_wait_ns) / duration_ns).clamp(0.0, 1.0)
}
