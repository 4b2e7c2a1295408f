//! What the daemon tells the kernel about a flow, in answer to a report.

use bytemuck::{Pod, Zeroable};

use crate::{AckTally, Report};

/// The parameters of the hold rule for the next round.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Guidance {
    /// Copied from the report, as are `number` and `acks`.
    pub born_ns: u64,
    /// The RTT that α multiplies: the minimum for `auto`, the estimate for Smartacking.
    pub rtt_ns: u64,
    /// The least RTT seen lately.
    pub min_rtt_ns: u64,
    /// `auto`: LastSegmentTime just after an ACK.
    pub last_segment_time_ns: u64,
    /// `auto`: the time between ACKs.
    pub hold_ns: u64,
    /// `auto`: the longest time between ACKs inside a slow-start train; 0 after slow start.
    pub ramp_ns: u64,
    /// `auto`: how long past that time the timer waits for a newer ACK to take the held one's place.
    pub grace_ns: u64,
    pub acks: AckTally,
    pub number: u32,
    /// CwndEst at the report, in segments times [`Self::ONE`].
    pub cwnd_est: u64,
    /// Smartacking: what each advancing ACK adds to `cwnd_est`, in the same unit.
    pub cwnd_per_ack: u32,
    /// Smartacking after a loss: once the estimate exceeds this many segments, it becomes
    /// `cwnd_past_ssthresh`. 0 in the other phases.
    pub ssthresh_est: u32,
    pub cwnd_past_ssthresh: u32,
    /// α times [`Self::ONE`].
    pub alpha: u32,
    /// `auto` and `accumulate`: an ACK that covers this many segments passes.
    pub max_segments: u32,
    /// The window to advertise at most; 0 leaves it alone.
    pub window_cap_bytes: u32,
    /// The `Guidance::*` bits.
    pub bits: u32,
    /// `auto`: at least this many ACKs pass for each [`Self::ONE`] segments, evenly spread.
    pub ack_share: u32,
}

impl Guidance {
    /// The unit of the fixed-point fields.
    pub const ONE: u32 = 1 << 16;

    /// A rule of the user's exempts the flow.
    pub const EXEMPT: u32 = 1;
    /// The receive window sets the flow's rate.
    pub const WINDOW_LIMITED: u32 = 2;
    /// The flow is too fast to be held, so it may report less often.
    pub const TOO_FAST: u32 = 4;
    /// ACKs have queued on the uplink, and it is not known to carry all that a recovery draws.
    pub const TIGHT_UPLINK: u32 = 8;
    /// Inside a train, an ACK that comes over `grace_ns` after the last waits that long for the next.
    pub const PAIR_ACKS: u32 = 16;
    /// Each ACK that may be held goes to the daemon, and leaves in turn with an upload's packets.
    pub const TAKE_TURNS: u32 = 32;
    /// The second ACK of a train waits so long that HyStart loses the train, unless the flow has
    /// received half of what the path holds.
    pub const BREAK_TRAINS: u32 = 64;

    /// An answer to `report` that holds nothing.
    pub fn answering(report: &Report) -> Self {
        Self {
            born_ns: report.born_ns,
            number: report.number,
            acks: report.acks,
            alpha: Self::ONE,
            ..Self::default()
        }
    }

    /// An answer to `report` that leaves the flow alone.
    pub fn exempt(report: &Report) -> Self {
        Self {
            bits: Self::EXEMPT,
            ..Self::answering(report)
        }
    }

    #[inline(always)]
    pub const fn has(&self, bit: u32) -> bool {
        self.bits & bit != 0
    }

    /// Whether [`Self::ack_share`] asks for an ACK while the count of segments goes `from` one
    /// value `to` another.
    #[inline(always)]
    pub const fn owes_ack(&self, from: u32, to: u32) -> bool {
        (from.wrapping_mul(self.ack_share) ^ to.wrapping_mul(self.ack_share)) >= Self::ONE
    }

    /// The sender's window in segments, now that the flow's tally has reached `acks`.
    ///
    /// This is the per-ACK part of Smartacking's Figure 1. The rest runs once per RTT.
    #[inline(always)]
    pub fn cwnd_segments(&self, acks: AckTally) -> u32 {
        let since = u64::from(acks.advancing.wrapping_sub(self.acks.advancing));
        let grown = self
            .cwnd_est
            .wrapping_add(since * u64::from(self.cwnd_per_ack));
        let segments = (grown / u64::from(Self::ONE)) as u32;
        if self.ssthresh_est != 0 && segments > self.ssthresh_est {
            self.cwnd_past_ssthresh
        } else {
            segments
        }
    }
}
