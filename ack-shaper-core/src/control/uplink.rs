//! Telling a queue on the uplink from one on the downlink.
//!
//! Both lengthen the round trip alike, but only the first is cured by sending fewer ACKs. The
//! segment that echoes an ACK also carries the sender's clock, which splits the trip in two. The
//! clocks' offset is unknown, so the queue is the way up less the shortest way up seen.

use super::minimum::RecentMinimum;
use crate::{Report, Seq};

/// The tick of Linux, the BSDs, macOS and Windows, until the flow shows another.
const USUAL_TICK_NS: f64 = 1e6;
/// Other ticks in use that are fine enough to help.
const OTHER_TICKS_NS: [f64; 2] = [1e3, 4e6];
/// A SYN cookie keeps options in the lowest six bits of its timestamp.
const COOKIE_ERROR_NS: f64 = 64.0 * USUAL_TICK_NS;
/// A queue that a cookie could feign counts if the round trip shows this much of it.
const LEAST_SHOWN_SHARE: f64 = 0.75;

#[derive(Clone, Debug, Default)]
pub struct Uplink {
    clock: Option<Clock>,
    shortest: RecentMinimum,
}

#[derive(Clone, Debug)]
struct Clock {
    /// Our time at the first sample.
    origin_ns: u64,
    /// The sender's ticks from the first sample to `tsval`.
    ticks: u64,
    tsval: Seq,
    tick_ns: f64,
}

impl Uplink {
    /// The mean time that this round's sampled ACKs spent queueing.
    pub fn queue_ns(&mut self, report: &Report) -> Option<f64> {
        let round = &report.round;
        let samples = f64::from(core::num::NonZero::new(round.rtt_samples)?.get());
        let arrival_ns = round
            .start_ns
            .saturating_add((round.arrival_sum_ns as f64 / samples) as u64);
        let clock = self.clock.get_or_insert(Clock {
            origin_ns: arrival_ns,
            ticks: 0,
            tsval: round.first_tsval,
            tick_ns: USUAL_TICK_NS,
        });
        let is_first = self.shortest.get().is_none();
        clock.ticks += u64::from(round.first_tsval.since(clock.tsval));
        clock.tsval = round.first_tsval;
        let ticks = clock.ticks as f64 + f64::from(round.tsval_sum) / samples;
        let elapsed_ns = arrival_ns.saturating_sub(clock.origin_ns) as f64;

        if !is_first {
            // Queues distort the measured tick by less than the known ones differ.
            let fits = |tick_ns: &f64| (0.5..2.0).contains(&(elapsed_ns / ticks / tick_ns));
            let tick_ns = [USUAL_TICK_NS]
                .into_iter()
                .chain(OTHER_TICKS_NS)
                .find(fits)?;
            if tick_ns != clock.tick_ns {
                clock.tick_ns = tick_ns;
                self.shortest = RecentMinimum::default();
            }
        }
        let sent_ns = elapsed_ns - round.rtt_sum_ns as f64 / samples;
        let way_up_ns = ticks * clock.tick_ns - sent_ns;
        let known_queue_ns = is_first
            .then(|| queue_since_handshake_ns(report, arrival_ns))
            .flatten();
        self.shortest
            .note(arrival_ns, way_up_ns - known_queue_ns.unwrap_or(0.0));
        Some(way_up_ns - self.shortest.get()?)
    }
}

/// How much longer the way up is in the first round with samples than it was for the handshake.
/// Without this, a queue that has formed in between would be taken for the downlink's.
fn queue_since_handshake_ns(report: &Report, arrival_ns: u64) -> Option<f64> {
    let round = &report.round;
    let samples = f64::from(round.rtt_samples);
    let rtt_ns = round.rtt_sum_ns as f64 / samples;
    let way_up_us = Report::way_up_us(arrival_ns.saturating_sub(rtt_ns as u64), round.first_tsval);
    let growth_ns = f64::from(way_up_us.wrapping_sub(report.first_way_up_us).cast_signed()) * 1e3
        + f64::from(round.tsval_sum) / samples * USUAL_TICK_NS;
    let queue_ns = growth_ns - USUAL_TICK_NS;
    let rtt_growth_ns = rtt_ns - report.first_rtt_ns as f64 + USUAL_TICK_NS;
    // The way up grows by more than the round trip if the handshake waited on the way down. It also
    // seems to if the handshake's timestamp was no reading of this clock: a SYN cookie's is a little
    // early, and a proxy's is anywhere.
    let most_ns = if queue_ns > COOKIE_ERROR_NS {
        rtt_ns
    } else {
        rtt_growth_ns / LEAST_SHOWN_SHARE
    };
    (report.first_way_up_us != 0 && (0.0..=most_ns).contains(&queue_ns))
        .then(|| queue_ns.min(rtt_growth_ns).max(0.0))
}
