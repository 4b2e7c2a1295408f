//! Lets aya copy core's records to and from maps.

use ack_shaper_core::{
    FlowKey, Guidance,
    records::{Counters, FlowSlot, Lease, LoadConfig},
};

/// A record for which every bit pattern is valid.
#[repr(transparent)]
#[derive(Clone, Copy)]
pub struct Plain<T>(pub T);

trait Record: bytemuck::Pod {}
impl Record for FlowKey {}
impl Record for Guidance {}
impl Record for Counters {}
impl Record for Lease {}
impl Record for LoadConfig {}

// SAFETY: `bytemuck::Pod` promises all that aya asks for.
unsafe impl<T: Record> aya::Pod for Plain<T> {}

// SAFETY: a slot is `repr(C)` and made of integers and `bytemuck::Pod` records.
unsafe impl aya::Pod for Plain<FlowSlot> {}
