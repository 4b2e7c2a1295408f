//! The half of a flow that runs for each packet.
//!
//! Each field has one writer. The ingress hook writes [`Arrivals`] and the copy of the daemon's
//! guidance, without a lock: a torn read there can only spoil an estimate. The egress hook and the
//! timer write the rest, under the flow's lock or its [`crate::Latch`].

mod arrivals;
mod candidate;
mod classify;
mod egress;
mod exchange;
mod handover;
mod hold;
mod isat;
mod routine;
mod rule;
mod window;
mod wire;

use bytemuck::{Pod, Zeroable};

pub use candidate::Candidate;
pub use egress::{Outcome, Released, Verdict};
pub use handover::Ticket;
pub use hold::Expiry;
pub use isat::Isat;

use crate::{Guidance, SECOND, Segment};
use arrivals::Arrivals;
use classify::Stack;
use hold::Hold;
use window::Window;
use wire::Wire;

/// A closed flow stays visible in the statistics for this long.
const CLOSED_LINGER_NS: u64 = 5 * SECOND;
const IDLE_LINGER_NS: u64 = 60 * SECOND;

/// The time since `then_ns`, or 0 if another CPU has noted a later time than ours. In eBPF this
/// takes half the instructions of `saturating_sub`, and no spare register.
#[inline(always)]
fn elapsed_ns(now_ns: u64, then_ns: u64) -> u64 {
    (now_ns.wrapping_sub(then_ns) as i64).max(0) as u64
}

/// The state of one tracked connection.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Flow {
    /// 0 until [`Flow::start`] has run.
    pub(crate) born_ns: u64,
    pub(crate) arrivals: Arrivals,
    pub(crate) guidance: Guidance,
    pub(crate) stack: Stack,
    pub(crate) window: Window,
    pub(crate) wire: Wire,
    pub(crate) hold: Hold,
    pub(crate) acks_in: u64,
    pub(crate) acks_out: u64,
    /// The number of the last [`crate::Reason`] for which an ACK passed.
    pub(crate) reason: u64,
}

impl Flow {
    /// Starts a zeroed flow from its candidate and the ACK that promoted it, which passes.
    #[inline(always)]
    pub fn start(&mut self, now_ns: u64, candidate: &Candidate, ack: &Segment) {
        self.arrivals.start(now_ns, candidate, ack);
        self.stack.start(candidate, ack);
        self.window.start(candidate, ack);
        self.wire.start(now_ns, candidate, ack);
        self.acks_in = u64::from(candidate.acks);
        self.acks_out = self.acks_in;
        self.born_ns = now_ns.max(1);
    }

    /// When tracking began; see [`crate::Report::born_ns`].
    pub const fn born_ns(&self) -> u64 {
        self.born_ns
    }

    /// When data last arrived.
    #[inline(always)]
    pub const fn arrived_ns(&self) -> u64 {
        self.arrivals.last_ns
    }

    /// Whether the daemon has yet to answer the last report.
    #[inline(always)]
    pub const fn awaits_guidance(&self) -> bool {
        self.guidance.number != self.arrivals.reports
    }

    /// Adopts the daemon's answer, unless it is an old one or for an earlier connection.
    #[inline(always)]
    pub fn guide(&mut self, guidance: &Guidance) {
        if guidance.born_ns == self.born_ns && guidance.number != self.guidance.number {
            self.guidance = *guidance;
        }
    }

    /// Whether an ACK is held or on its way through the daemon.
    pub const fn is_holding(&self) -> bool {
        self.hold.is_occupied()
    }

    /// When the held ACK must leave, if one is waiting for its deadline.
    pub const fn deadline_ns(&self) -> Option<u64> {
        self.hold.deadline_ns()
    }

    /// Whether the flow can be forgotten. Both waits are far longer than any hold.
    pub fn is_expired(&self, now_ns: u64) -> bool {
        let quiet_ns = elapsed_ns(now_ns, self.arrivals.last_ns.max(self.hold.since_ns));
        let linger_ns = if self.is_closed() {
            CLOSED_LINGER_NS
        } else {
            IDLE_LINGER_NS
        };
        self.born_ns != 0 && quiet_ns > linger_ns
    }

    pub(crate) const fn is_closed(&self) -> bool {
        self.arrivals.closed != 0 || self.stack.reset != 0
    }
}
