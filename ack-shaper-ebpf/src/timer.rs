//! The timer that ends a hold when no newer ACK comes.

use core::ffi::c_void;

use ack_shaper_core::{
    FlowKey, Latch, MILLISECOND, Policy,
    flow::Expiry,
    records::{Alarm, Handover, HeldFrame},
};
use aya_ebpf::helpers::generated::{bpf_timer_init, bpf_timer_set_callback, bpf_timer_start};

use crate::{
    config,
    maps::{EVENTS, FLOWS, FlowSlot, count, lease_is_valid, now_ns},
    slot::Slot,
};

const CLOCK_MONOTONIC: u64 = 1;
/// The kernel refuses a timer on this one.
const NO_CLOCK: u64 = 15;
const RETRY_NS: u64 = MILLISECOND;

/// Makes sure that the flow's hold is looked at by `at_ns`, and returns whether it will be.
#[inline(always)]
pub fn set(slot: Slot, key: &FlowKey, now_ns: u64, at_ns: u64) -> bool {
    let delay_ns = at_ns.saturating_sub(now_ns);
    if start(slot, delay_ns) || (prepare(slot) && start(slot, delay_ns)) {
        return true;
    }
    // Linux 6.18 allocates a timer only from slabs that it already has, and those can run out
    // after a few hundred flows however much memory is free.
    count(|counters| counters.alarms += 1);
    EVENTS
        .output_untyped::<Alarm>(&Alarm { key: *key, at_ns }, 0)
        .is_ok()
}

/// Allocates the entry's timer, and returns whether that worked.
#[inline(always)]
fn prepare(slot: Slot) -> bool {
    let map = (&raw const FLOWS).cast_mut().cast();
    // Skipping the calls would hide from Linux 6.1 that `fire` has a stack of its own, and it
    // would count that against ours.
    let clock = if config::daemon_timers() {
        NO_CLOCK
    } else {
        CLOCK_MONOTONIC
    };
    // SAFETY: the timer lies in a value of `map`, and `fire` has the signature of a callback.
    unsafe {
        bpf_timer_init(slot.timer(), map, clock) == 0
            && bpf_timer_set_callback(slot.timer(), fire as *mut c_void) == 0
    }
}

/// Sets the timer to fire after `delay_ns`, and returns whether that worked.
#[inline(always)]
fn start(slot: Slot, delay_ns: u64) -> bool {
    // SAFETY: the timer lies in a map value. The kernel checks that it was prepared.
    unsafe { bpf_timer_start(slot.timer(), delay_ns, 0) == 0 }
}

extern "C" fn fire(_map: *mut c_void, key: &FlowKey, _value: *mut FlowSlot) -> i32 {
    // Linux 6.1 refuses a lock taken through `_value`.
    if let Some(slot) = Slot::find(key) {
        expire(slot);
    }
    0
}

#[inline(always)]
fn expire(slot: Slot) {
    let now_ns = now_ns();
    let settings = config::settings();
    let observing = matches!(settings.policy, Policy::Observe);
    let mut handover: Handover = bytemuck::zeroed();
    let expiry = slot.locked(
        #[inline(always)]
        |flow, held| {
            let Some(held) = held else {
                return Expiry::Rearm(now_ns + Latch::RETRY_NS);
            };
            let expiry = flow.on_timer(now_ns);
            handover.frame = *held;
            handover.ticket = flow.ticket(&settings).unwrap_or_default();
            if observing && matches!(expiry, Expiry::Release) {
                flow.note_held_sent(now_ns);
            }
            expiry
        },
    );
    match expiry {
        Expiry::Nothing => {}
        Expiry::Rearm(at_ns) => _ = start(slot, at_ns - now_ns),
        Expiry::Release if observing => {
            count(|counters| counters.note_released(handover.frame.len.into()))
        }
        Expiry::Release => {
            let takes_turn = handover.ticket.deadline_ns != 0;
            let output = if takes_turn {
                EVENTS.output_untyped::<Handover>(&handover, 0)
            } else {
                EVENTS.output_untyped::<HeldFrame>(&handover.frame, 0)
            };
            if output.is_err() {
                count(|counters| counters.ring_full += 1);
                slot.locked(|flow, _| flow.undo_release());
                if lease_is_valid(now_ns) {
                    start(slot, RETRY_NS);
                }
            } else if takes_turn {
                slot.locked(|flow, _| flow.note_handed_over(now_ns));
            }
        }
    }
}
