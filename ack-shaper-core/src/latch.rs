//! How a routine ACK replaces the held one without the flow's lock.
//!
//! The lock's two calls cost a third of such an ACK's time on a CPU that guards its returns, and
//! a program cannot wait for a lock of its own. So nobody waits for the latch:
//!
//! - A routine ACK *enters* it, unless it is taken or the flow is locked, and then has the held
//!   frame to itself. If it cannot enter, it takes the lock like any other segment.
//! - Whoever takes the lock *crosses* the latch. If it has been entered, they go on without the
//!   frame: an ACK passes, and the timer tries again.
//! - They may have ended the hold, not knowing of the ACK that was taking it over. So an ACK that
//!   has been crossed passes too, and ends the hold before it gives the latch back.

use bytemuck::{Pod, Zeroable};

use crate::MICROSECOND;

/// A value of the latch: three flags, and above them a count of the entries.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Latch(pub u64);

impl Latch {
    /// A routine ACK has the held frame.
    pub const ENTERED: u64 = 1;
    /// Somebody has the flow's lock.
    pub const LOCKED: u64 = 2;
    /// Somebody has had it since the last entry.
    pub const CROSSED: u64 = 4;
    const ONE_ENTRY: u64 = 8;
    /// How soon a release looks again for a frame that was being replaced.
    pub const RETRY_NS: u64 = 50 * MICROSECOND;

    /// The value with which a routine ACK enters, if it may.
    #[inline(always)]
    pub const fn entered(self) -> Option<Self> {
        if self.0 & (Self::ENTERED | Self::LOCKED) == 0 {
            let counted = (self.0 & !Self::CROSSED).wrapping_add(Self::ONE_ENTRY);
            Some(Self(counted | Self::ENTERED))
        } else {
            None
        }
    }

    #[inline(always)]
    pub const fn is_entered(self) -> bool {
        self.0 & Self::ENTERED != 0
    }

    /// Whether no routine ACK can have written to the frame between this reading and a later one.
    pub const fn is_still_until(self, later: Self) -> bool {
        !self.is_entered() && self.0 / Self::ONE_ENTRY == later.0 / Self::ONE_ENTRY
    }
}
