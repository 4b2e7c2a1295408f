//! The advertised window: reading it, and lowering it for `--low-latency`.

use bytemuck::{Pod, Zeroable};

use super::Candidate;
use crate::{Segment, Seq};

/// Stands for a scale that was never seen.
const UNKNOWN: u32 = u32::MAX;
const MAX_SCALE: u32 = 14;

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Window {
    scale: u32,
    /// The furthest right edge that the sender has been or may be offered.
    edge: Seq,
}

impl Window {
    #[inline(always)]
    pub fn start(&mut self, candidate: &Candidate, ack: &Segment) {
        self.scale = candidate.window_scale().map_or(UNKNOWN, u32::from);
        self.edge = ack.ack + self.bytes(ack.window).unwrap_or(0);
    }

    /// A header's window in bytes, if the scale is known.
    #[inline(always)]
    pub fn bytes(&self, window: u16) -> Option<u32> {
        (self.scale <= MAX_SCALE).then(|| u32::from(window) << self.scale)
    }

    /// Whether the right edge moves back when the window goes from `before` to `after` while the
    /// acknowledgment advances by `advance`. An unknown scale counts as the largest.
    #[inline(always)]
    pub fn retreats(&self, before: u16, after: u16, advance: u32) -> bool {
        let shrinkage = u32::from(before.saturating_sub(after));
        shrinkage << self.scale.min(MAX_SCALE) > advance
    }

    /// The window to send in `segment`: about `cap_bytes` beyond `arrived_bytes`, but never more
    /// than the stack offers and never short of an edge offered earlier. A cap of 0 changes nothing.
    ///
    /// Data past a gap has left the link. If it counted, each loss would stop the sender for a
    /// round trip, and then let it send a whole window at once.
    #[inline(always)]
    pub fn steer(&mut self, segment: &Segment, cap_bytes: u32, arrived_bytes: u32) -> u16 {
        if self.scale > MAX_SCALE {
            return segment.window;
        }
        // MD5 and AO sign the header, and MPTCP shares one window among its subflows.
        let untouchable = !segment.options.are_plain();
        let mut window = u32::from(segment.window);
        if cap_bytes != 0 && !untouchable {
            let promised = (self.edge.since(segment.ack) + (1 << self.scale) - 1) >> self.scale;
            let wanted = cap_bytes.saturating_add(arrived_bytes) >> self.scale;
            window = window.min(promised.max(wanted).max(1));
        }
        let edge = segment.ack + (window << self.scale);
        if edge.is_after(self.edge) {
            self.edge = edge;
        }
        window as u16
    }
}
