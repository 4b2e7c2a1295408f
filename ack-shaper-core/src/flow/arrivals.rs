//! What incoming data says about the sender and the path.

use bytemuck::{Pod, Zeroable};

use super::{Candidate, Flow, Isat, elapsed_ns};
use crate::{Flags, Guidance, MILLISECOND, Policy, Report, Round, Segment, Seq, Settings};

/// Spares the daemon a report for each round trip of a LAN.
const MIN_ROUND_NS: u64 = 5 * MILLISECOND;
/// A flow that is too fast to be held may fill a CPU, and each report takes that from it.
const TOO_FAST_ROUND_NS: u64 = 40 * MILLISECOND;
/// Accumulated ACKs, section 3.2. Also the round of a flow whose RTT is unknown.
const LONG_ROUND_NS: u64 = 100 * MILLISECOND;
/// No shorter silence is a pause, however short the round trip.
const LEAST_IDLE_NS: u64 = 10 * MILLISECOND;
/// A longer silence is a pause whatever the sender echoes, for our last ACK may have been lost.
const LONGEST_WAIT_NS: u64 = 1000 * MILLISECOND;
/// Smaller segments are never taken for a lowered MSS.
const MIN_MSS: u32 = 500;
/// What a download of full-sized segments has received when tracking begins.
const USUAL_CANDIDATE_SEGMENTS: u32 = 6;

/// The fields that the ingress hook writes.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Arrivals {
    pub last_ns: u64,
    pub bytes: u64,
    /// When the current run of closely spaced segments began.
    pub train_start_ns: u64,
    pub srtt_ns: u64,
    pub first_rtt_ns: u64,
    pub isat: Isat,
    pub round: Round,
    pub segments: u32,
    /// `segments` when the flow was last idle.
    pub segments_at_idle: u32,
    pub reports: u32,
    pub mss: u32,
    /// The end of the segment that came last, in or out of order.
    pub last_end: Seq,
    /// What acknowledges the last FIN, which data may have followed out of order.
    pub after_fin: Seq,
    /// What has arrived beyond this came in segments of `mss` bytes.
    pub uneven_end: Seq,
    /// In the current round.
    longest_gap_ns: u32,
    last_size: u32,
    last_tsecr: Seq,
    /// How many of the wire's probes have been answered or given up.
    pub probes_done: u8,
    /// The last segment was not full.
    pub short: u8,
    pub closed: u8,
    /// A wrapping count of segments with CWR.
    pub cwrs: u8,
    padding: u32,
}

impl Arrivals {
    #[inline(always)]
    pub fn start(&mut self, now_ns: u64, candidate: &Candidate, ack: &Segment) {
        self.last_ns = now_ns;
        self.train_start_ns = now_ns;
        self.round.start_ns = now_ns;
        self.bytes = candidate.bytes;
        self.segments = candidate.segments;
        // A candidate notes no pauses or requests, so one may lie just behind us.
        self.segments_at_idle = candidate.segments.saturating_sub(USUAL_CANDIDATE_SEGMENTS);
        self.mss = candidate.mss;
        self.srtt_ns = candidate.rtt_ns;
        self.first_rtt_ns = candidate.rtt_ns;
        self.last_end = ack.ack;
        self.uneven_end = if ack.has_sack() {
            ack.sack[0].end
        } else {
            ack.ack
        };
    }

    #[inline(always)]
    fn note_size(&mut self, segment: &Segment, count: u32, acked: Seq) {
        // It keeps up with the stream, or it would seem to lie ahead once the numbers wrap.
        let uneven_end = if segment.payload_len == count.wrapping_mul(self.mss) {
            acked
        } else {
            segment.seq + segment.payload_len
        };
        self.uneven_end = self.uneven_end + uneven_end.since(self.uneven_end);
        let size = segment.wire_size();
        // Equal segments in mid-stream are full ones, even if smaller than before.
        let steady = size == self.last_size && size >= MIN_MSS && !segment.flags.any(Flags::PSH);
        if size > self.mss || steady || count > 1 {
            self.mss = size;
        }
        self.last_size = size;
        // SACK blocks take their room from the payload of a sender that is also receiving.
        let options_slack = if segment.has_sack() { 36 * count } else { 0 };
        self.short = u8::from(segment.payload_len + options_slack < count.wrapping_mul(self.mss));
    }

    #[inline(always)]
    fn note_rtt(&mut self, now_ns: u64, rtt_ns: u64, tsval: Seq) {
        if self.srtt_ns == 0 {
            (self.srtt_ns, self.first_rtt_ns) = (rtt_ns, rtt_ns);
        }
        // RFC 6298's gain. A sender that paused before echoing must not drag the average along.
        self.srtt_ns = (7 * self.srtt_ns + rtt_ns.min(4 * self.srtt_ns)) / 8;
        let round = &mut self.round;
        if round.rtt_samples == 0 {
            (round.rtt_min_ns, round.first_tsval) = (rtt_ns, tsval);
        }
        round.rtt_min_ns = round.rtt_min_ns.min(rtt_ns);
        round.arrival_sum_ns += elapsed_ns(now_ns, round.start_ns);
        round.tsval_sum = round.tsval_sum.wrapping_add(tsval.since(round.first_tsval));
        round.rtt_sum_ns += rtt_ns;
        round.rtt_samples += 1;
    }

    #[inline(always)]
    fn round_length_ns(&self, settings: &Settings, guidance: &Guidance) -> u64 {
        let rtt_ns = if settings.fixed_rtt {
            self.first_rtt_ns
        } else {
            self.srtt_ns
        };
        if rtt_ns == 0 || matches!(settings.policy, Policy::Accumulate) {
            rtt_ns.max(LONG_ROUND_NS)
        } else if guidance.has(Guidance::TOO_FAST) {
            rtt_ns.max(TOO_FAST_ROUND_NS)
        } else {
            rtt_ns.max(MIN_ROUND_NS)
        }
    }
}

impl Flow {
    /// Notes an incoming segment, and calls `send` with a report if it ends a round.
    #[inline(always)]
    pub fn on_ingress(
        &mut self,
        settings: &Settings,
        now_ns: u64,
        segment: &Segment,
        send: impl FnOnce(Report),
    ) {
        if self.born_ns == 0 {
            return;
        }
        let arrivals = &mut self.arrivals;
        if segment.flags.any(Flags::FIN | Flags::RST) {
            arrivals.closed = 1;
            arrivals.after_fin = segment.seq + segment.payload_len + 1;
            // A FIN beyond a gap draws a duplicate, as data does.
            arrivals.last_end = arrivals.after_fin;
        } else if segment.payload_len != 0
            && segment.seq == arrivals.last_end
            && !self.stack.in_gap()
        {
            // Data that goes on in order shows that the FIN or RST was not the peer's.
            arrivals.closed = 0;
        }
        arrivals.cwrs = arrivals
            .cwrs
            .wrapping_add(u8::from(segment.flags.any(Flags::CWR)));
        if segment.payload_len == 0 {
            // A peer with nothing to send still answers probes, or they would go stale.
            self.match_echo(now_ns, segment);
            return;
        }

        let gap_ns = elapsed_ns(now_ns, arrivals.last_ns);
        let ends_round = self.arrivals.reports == 0
            || elapsed_ns(now_ns, self.arrivals.round.start_ns)
                >= self.arrivals.round_length_ns(settings, &self.guidance);
        // With these two known to be false, most segments take far fewer instructions.
        if !ends_round && gap_ns <= LEAST_IDLE_NS {
            self.match_echo(now_ns, segment);
            self.note_data(now_ns, segment, false, false);
            return;
        }
        let idle = self.is_idle(now_ns) && !self.was_kept_waiting(now_ns, segment);
        if idle {
            // Their echoes would time the pause, and make it look like a queue on the uplink.
            self.arrivals.probes_done = self.wire.probes_sent;
        }
        self.match_echo(now_ns, segment);
        self.note_data(now_ns, segment, idle, ends_round);
        if ends_round {
            self.arrivals.reports = self.arrivals.reports.wrapping_add(1).max(1);
            let bits = (u32::from(idle) * Report::AFTER_IDLE)
                | (u32::from(segment.has_timestamps()) * Report::TIMESTAMPS)
                | (u32::from(self.stack.in_gap()) * Report::IN_GAP);
            send(self.report(gap_ns, bits));
            self.arrivals.longest_gap_ns = 0;
            self.arrivals.round = Round {
                start_ns: now_ns,
                ..Round::zeroed()
            };
        }
    }

    #[inline(always)]
    fn report(&self, quiet_ns: u64, bits: u32) -> Report {
        let arrivals = &self.arrivals;
        Report {
            born_ns: self.born_ns,
            end_ns: arrivals.last_ns,
            quiet_ns,
            isat_ns: arrivals.isat.ns(),
            srtt_ns: arrivals.srtt_ns,
            first_rtt_ns: arrivals.first_rtt_ns,
            round: arrivals.round,
            acks: self.wire.tally,
            number: arrivals.reports,
            mss: arrivals.mss,
            window_bytes: self.window.bytes(self.stack.window).unwrap_or(0),
            bits,
            longest_gap_ns: arrivals.longest_gap_ns,
            first_way_up_us: self.wire.first_way_up_us,
            window_unit_bytes: self.window.bytes(1).unwrap_or(0),
        }
    }

    /// Whether the sender has had our last ACK for a while and sent nothing.
    #[inline(always)]
    pub(crate) fn is_idle(&self, now_ns: u64) -> bool {
        let quiet_ns = elapsed_ns(now_ns, self.arrivals.last_ns.max(self.wire.sent_ns));
        quiet_ns > 2 * self.arrivals.srtt_ns + LEAST_IDLE_NS
    }

    /// Whether the sender sent this before our last ACK reached it. Then the silence was a queue's
    /// doing, which can grow faster than the average RTT follows. Taking it for a pause would let
    /// more ACKs into that queue.
    #[inline(always)]
    fn was_kept_waiting(&self, now_ns: u64, segment: &Segment) -> bool {
        segment.has_timestamps()
            && self.wire.sent_tsval.is_after(segment.tsecr)
            && elapsed_ns(now_ns, self.wire.sent_ns) < LONGEST_WAIT_NS
    }

    #[inline(always)]
    fn note_data(&mut self, now_ns: u64, segment: &Segment, idle: bool, ends_round: bool) {
        let arrivals = &mut self.arrivals;
        let gap_ns = elapsed_ns(now_ns, arrivals.last_ns);
        let count = segment.wire_count().max(1);
        // A division is slow, and most packets are one segment.
        let segment_gap_ns = if count > 1 {
            gap_ns / u64::from(count)
        } else {
            gap_ns
        };

        let answers_ack = if segment.has_timestamps() {
            segment.tsecr != arrivals.last_tsecr
        } else {
            segment_gap_ns > 3 * arrivals.isat.ns()
        };
        if answers_ack {
            arrivals.round.echo_wait_ns += gap_ns;
            arrivals.round.echo_bytes += u64::from(segment.payload_len);
        }
        // The paper leaves out the first segment of each window. Rounds stand in for windows,
        // and before there is an average to compare with, so does any long gap.
        let opens_window =
            ends_round || (arrivals.isat.ns() == 0 && 4 * segment_gap_ns > arrivals.srtt_ns);
        if !opens_window {
            arrivals.isat.sample(segment_gap_ns);
        }
        // A thin uplink spreads the first ACKs out, and the train that answers has such gaps.
        if gap_ns > 2 * self.guidance.ramp_ns {
            arrivals.train_start_ns = now_ns;
        }
        let short_gap_ns = gap_ns.min(u32::MAX.into()) as u32;
        arrivals.longest_gap_ns = arrivals.longest_gap_ns.max(short_gap_ns);
        if idle {
            arrivals.segments_at_idle = arrivals.segments;
        }
        if segment.seq == self.stack.ack
            || (segment.seq == arrivals.last_end && !self.stack.in_gap())
        {
            arrivals.round.in_order_segments += count;
        }

        arrivals.note_size(segment, count, self.stack.ack);
        arrivals.last_ns = now_ns;
        arrivals.last_end = segment.seq + segment.payload_len;
        arrivals.last_tsecr = segment.tsecr;
        arrivals.bytes += u64::from(segment.payload_len);
        arrivals.segments = arrivals.segments.wrapping_add(count);
        arrivals.round.bytes += u64::from(segment.payload_len);
        arrivals.round.segments += count;
    }

    /// The first segment that echoes an ACK's timestamp shows how long the loop took. It also
    /// shows the window: the sender had got as far as this segment on the ACK before.
    #[inline(always)]
    fn match_echo(&mut self, now_ns: u64, segment: &Segment) {
        let arrivals = &mut self.arrivals;
        let Some(probe) = self.wire.oldest_probe(arrivals.probes_done) else {
            return;
        };
        if !segment.has_timestamps() || probe.tsval.is_after(segment.tsecr) {
            return;
        }
        arrivals.probes_done = arrivals.probes_done.wrapping_add(1);
        if probe.tsval != segment.tsecr || segment.payload_len == 0 {
            return;
        }
        arrivals.note_rtt(
            now_ns,
            elapsed_ns(now_ns, probe.sent_ns).max(1),
            segment.tsval,
        );
        if !self.stack.in_gap() {
            arrivals.round.flight_sum_bytes += u64::from(segment.seq.since(probe.acked_before));
            arrivals.round.flight_samples += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flow_that_is_too_fast_to_be_held_reports_less_often() {
        let reports_in_a_second = |bits| {
            let mut flow = Flow::zeroed();
            (flow.born_ns, flow.arrivals.srtt_ns) = (1, MILLISECOND);
            flow.guidance.bits = bits;
            let data = Segment {
                payload_len: 1448,
                ..Segment::default()
            };
            for ms in 0..1000 {
                flow.on_ingress(&Settings::default(), ms * MILLISECOND, &data, drop);
            }
            flow.arrivals.reports
        };
        assert_eq!([0, Guidance::TOO_FAST].map(reports_in_a_second), [200, 25]);
    }
}
