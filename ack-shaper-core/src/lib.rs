//! The decisions of ack-shaper, free of I/O, with time passed in as nanoseconds.
//!
//! A flow has two halves. [`Flow`] runs for each packet, in the kernel. [`Controller`] runs once
//! per round trip, in the daemon: it reads a [`Report`] and answers with [`Guidance`]. [`Shaper`]
//! joins the two for the simulator and for replays.
//!
//! Everything that the kernel runs is `#[inline(always)]` and cannot panic, because the verifier
//! allows no call while a flow's lock is held.
#![no_std]
#![forbid(unsafe_code)]

#[cfg(feature = "control")]
pub mod control;
pub mod flow;
mod guidance;
mod latch;
pub mod packet;
mod reason;
pub mod records;
mod report;
mod segment;
mod seq;
mod settings;

#[cfg(feature = "control")]
pub use control::{Controller, FlowState, Shaper, Snapshot};
pub use flow::{Candidate, Flow, Verdict};
pub use guidance::Guidance;
pub use latch::Latch;
pub use reason::Reason;
pub use records::FlowKey;
pub use report::{AckTally, Report, Round};
pub use segment::{Flags, Options, SackBlock, Segment};
pub use seq::Seq;
pub use settings::{Policy, Settings};

/// Nanoseconds in a microsecond.
pub const MICROSECOND: u64 = 1_000;
/// Nanoseconds in a millisecond.
pub const MILLISECOND: u64 = 1_000_000;
/// Nanoseconds in a second.
pub const SECOND: u64 = 1_000_000_000;
