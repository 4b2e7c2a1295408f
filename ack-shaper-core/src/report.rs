//! What the kernel tells the daemon about a flow, once per round trip.

use bytemuck::{Pod, Zeroable};

use crate::{MICROSECOND, Seq};

/// Measurements over one interval of about a round trip.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Round {
    pub start_ns: u64,
    pub bytes: u64,
    /// Time spent waiting for segments that were the first to echo a newer ACK. A sender that
    /// had to wait for our ACKs shows here.
    pub echo_wait_ns: u64,
    /// The payload of those segments.
    pub echo_bytes: u64,
    /// The shortest time from an ACK to its echo; 0 without samples.
    pub rtt_min_ns: u64,
    pub rtt_sum_ns: u64,
    /// The sum of the times at which the samples arrived, counted from `start_ns`.
    pub arrival_sum_ns: u64,
    /// The sum of the sender's timestamps in the samples, counted from `first_tsval`.
    pub tsval_sum: u32,
    pub first_tsval: Seq,
    /// The sum of the samples of what the sender had in flight.
    pub flight_sum_bytes: u64,
    pub rtt_samples: u32,
    pub flight_samples: u32,
    pub segments: u32,
    pub in_order_segments: u32,
}

/// Wrapping counts of the ACKs that have left since the flow began.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct AckTally {
    /// ACKs that advanced, which are the ones that grow a NewReno window.
    pub advancing: u32,
    /// Those of them that covered a single segment.
    pub single: u32,
    /// Third duplicate ACKs.
    pub losses: u32,
}

impl AckTally {
    /// What was added since `earlier`.
    pub const fn since(self, earlier: Self) -> Self {
        Self {
            advancing: self.advancing.wrapping_sub(earlier.advancing),
            single: self.single.wrapping_sub(earlier.single),
            losses: self.losses.wrapping_sub(earlier.losses),
        }
    }
}

/// A finished round, and the state of the flow at its end.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Report {
    /// When tracking began. It tells apart connections that reuse a port pair.
    pub born_ns: u64,
    /// The arrival of the segment that ended the round; it counts in this round.
    pub end_ns: u64,
    /// The silence before that segment.
    pub quiet_ns: u64,
    pub isat_ns: u64,
    /// The smoothed round-trip time, or 0 if there was no sample yet.
    pub srtt_ns: u64,
    /// The first sample, usually the handshake's.
    pub first_rtt_ns: u64,
    pub round: Round,
    pub acks: AckTally,
    /// Counts from 1.
    pub number: u32,
    pub mss: u32,
    /// The window that the stack advertises, or 0 if its scale is unknown.
    pub window_bytes: u32,
    /// The `Report::*` bits.
    pub bits: u32,
    /// The longest silence in the round, as far as it fits.
    pub longest_gap_ns: u32,
    /// [`Report::way_up_us`] for the handshake, or 0 if that was not timed.
    pub first_way_up_us: u32,
    /// The step in which a header can state the window, or 0 if its scale is unknown.
    pub window_unit_bytes: u32,
}

impl Report {
    /// The peer echoes timestamps.
    pub const TIMESTAMPS: u32 = 1;
    /// The receiver is waiting for a gap to be filled.
    pub const IN_GAP: u32 = 2;
    /// The silence that ended the round was the sender's own choice.
    pub const AFTER_IDLE: u32 = 4;

    /// The time from our clock at a segment's departure to the peer's clock in the answer, if that
    /// counts milliseconds. It wraps and includes the clocks' offset, so only differences tell.
    #[inline(always)]
    pub const fn way_up_us(sent_ns: u64, answer_tsval: Seq) -> u32 {
        let sent_us = (sent_ns / MICROSECOND) as u32;
        answer_tsval.0.wrapping_mul(1000).wrapping_sub(sent_us)
    }

    pub const fn has(&self, bit: u32) -> bool {
        self.bits & bit != 0
    }

    pub const fn duration_ns(&self) -> u64 {
        self.end_ns.saturating_sub(self.round.start_ns)
    }
}
