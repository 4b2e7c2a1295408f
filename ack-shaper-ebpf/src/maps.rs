//! The maps. The daemon sets the sizes of the three tables when it loads them.

use ack_shaper_core::{
    Candidate, FlowKey, Guidance, Reason,
    records::{Counters, Lease, RING_BYTES},
};
use aya_ebpf::{
    bindings::{BPF_RB_AVAIL_DATA, bpf_spin_lock, bpf_timer},
    btf_maps::{Array, HashMap, LruHashMap, PerCpuArray, RingBuf},
    helpers::generated::{bpf_ktime_get_ns, bpf_ringbuf_query},
    macros::btf_map,
};

pub type FlowSlot = ack_shaper_core::records::FlowSlot<bpf_spin_lock, bpf_timer>;

/// Tracked flows. Nothing is ever evicted; the daemon removes what has expired.
#[btf_map]
pub static FLOWS: HashMap<FlowKey, FlowSlot, 1> = HashMap::new();

#[btf_map]
pub static CANDIDATES: LruHashMap<FlowKey, Candidate, 1> = LruHashMap::new();

/// The daemon's answers. Writing to `FLOWS` would replace a whole entry and cancel its timer.
#[btf_map]
pub static GUIDANCE: HashMap<FlowKey, Guidance, 1> = HashMap::new();

/// Reports and held frames, for the daemon.
#[btf_map]
pub static EVENTS: RingBuf<(), RING_BYTES> = RingBuf::new();

#[btf_map]
static LEASE: Array<Lease, 1> = Array::new();

#[btf_map]
static COUNTERS: PerCpuArray<Counters, 1> = PerCpuArray::new();

#[inline(always)]
pub fn now_ns() -> u64 {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_ktime_get_ns() }
}

#[inline(always)]
pub fn count(update: impl FnOnce(&mut Counters)) {
    if let Some(counters) = COUNTERS.get_ptr_mut(0) {
        // SAFETY: the entry is this CPU's own, and our programs do not interrupt each other.
        update(unsafe { &mut *counters });
    }
}

#[inline(always)]
pub fn lease_is_valid(now_ns: u64) -> bool {
    LEASE.get(0).is_some_and(|lease| now_ns < lease.until_ns)
}

/// Why the daemon lets no ACK be held now.
#[inline(always)]
pub fn lease_obstacle(now_ns: u64) -> Option<Reason> {
    LEASE
        .get(0)
        .map_or(Some(Reason::NoDaemon), |lease| lease.obstacle(now_ns))
}

/// Whether the ring is half full. The other half is kept for ACKs that are held already.
#[inline(always)]
pub fn ring_is_crowded() -> bool {
    let ring = (&raw const EVENTS).cast_mut().cast();
    // SAFETY: the pointer is to a ring buffer map.
    unsafe { bpf_ringbuf_query(ring, BPF_RB_AVAIL_DATA.into()) > RING_BYTES as u64 / 2 }
}
