//! The RTT that a flow would have without the queue of the steered flows.
//!
//! A new flow's first RTT includes the queue of those that were there before. If it kept that in
//! its base, it would add its own queue on top and take the link from them.

/// The others' queue may stand on another path, so at most this share of an RTT is put down to it.
const MAX_PRESUMED: f64 = 0.25;

#[derive(Clone, Copy, Debug, Default)]
pub struct Base {
    measured_ns: f64,
    /// No more than `measured_ns`, and less only until the flow's first drain.
    presumed_ns: f64,
}

impl Base {
    /// From an RTT that was measured while the other flows saw a queue of `queue_ns`.
    pub fn behind(queue_ns: f64, rtt_ns: f64) -> Self {
        Self {
            measured_ns: rtt_ns,
            presumed_ns: rtt_ns - queue_ns.min(MAX_PRESUMED * rtt_ns),
        }
    }

    pub fn measured(rtt_ns: f64) -> Self {
        Self::behind(0.0, rtt_ns)
    }

    /// 0 if unknown.
    pub fn ns(self) -> f64 {
        self.presumed_ns
    }

    pub fn measured_ns(self) -> f64 {
        self.measured_ns
    }

    pub fn forget_presumed(&mut self) {
        self.presumed_ns = self.measured_ns;
    }

    pub fn note(&mut self, rtt_ns: f64) {
        self.measured_ns = self.measured_ns.min(rtt_ns);
        self.presumed_ns = self.presumed_ns.min(rtt_ns);
    }
}
