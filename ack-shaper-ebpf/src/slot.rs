//! Access to an entry of the flow table.

use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

use ack_shaper_core::{Flow, FlowKey, Latch, records::HeldFrame};
use aya_ebpf::{
    bindings::{BPF_NOEXIST, bpf_timer},
    helpers::generated::{bpf_spin_lock, bpf_spin_unlock},
};

use crate::maps::{FLOWS, FlowSlot};

/// An entry is larger than the stack, so new ones are copied from here.
// SAFETY: every field is an integer or an array of them.
static EMPTY: FlowSlot = unsafe { core::mem::zeroed() };

/// What has become of an ACK that was to take the held one's place.
pub enum Replacement {
    /// Nothing has changed.
    Refused,
    Held,
    /// The hold has ended, and the ACK must leave.
    Crossed,
}

/// An entry that a lookup returned. The kernel keeps its memory valid until the program ends.
#[derive(Clone, Copy)]
pub struct Slot(*mut FlowSlot);

impl Slot {
    #[inline(always)]
    pub fn find(key: &FlowKey) -> Option<Self> {
        FLOWS.get_ptr_mut(key).map(Self)
    }

    /// Adds a zeroed entry, unless the table is full or has one.
    #[inline(always)]
    pub fn create(key: &FlowKey) -> Option<Self> {
        FLOWS.insert(key, &EMPTY, BPF_NOEXIST.into()).ok()?;
        Self::find(key)
    }

    /// Runs `action` under the entry's lock. The verifier allows it no calls. It gets no frame
    /// while another CPU is replacing that, and must then hold nothing and release nothing.
    #[inline(always)]
    pub fn locked<T>(self, action: impl FnOnce(&mut Flow, Option<&mut HeldFrame>) -> T) -> T {
        // SAFETY: the entry is valid, and the lock excludes all other writers of the fields that
        // egress and the timer write, but for one in the latch. What that one and ingress write to
        // the flow are plain integers, so any mix of old and new values is a valid one.
        unsafe {
            bpf_spin_lock(&raw mut (*self.0).lock);
            let before = Latch(
                self.latch()
                    .fetch_or(Latch::LOCKED | Latch::CROSSED, SeqCst),
            );
            let frame = (!before.is_entered()).then(|| &mut (*self.0).frame);
            let result = action(&mut (*self.0).flow, frame);
            self.clear(Latch::LOCKED);
            bpf_spin_unlock(&raw mut (*self.0).lock);
            result
        }
    }

    /// Runs `replace` in the entry's [`Latch`]. It returns whether it has replaced the held ACK.
    #[inline(always)]
    pub fn replace(self, replace: impl FnOnce(&mut Flow, &mut HeldFrame) -> bool) -> Replacement {
        // SAFETY: the entry is valid. The exchange fails if this reading is out of date.
        let seen = unsafe { self.latch().as_ptr().read_volatile() };
        let Some(Latch(ours)) = Latch(seen).entered().filter(|ours| self.swap(seen, ours.0)) else {
            return Replacement::Refused;
        };
        // SAFETY: the entry is valid, the latch makes the frame ours, and see `locked`.
        if !unsafe { replace(&mut (*self.0).flow, &mut (*self.0).frame) } {
            self.clear(Latch::ENTERED);
            Replacement::Refused
        } else if self.swap(ours, ours & !Latch::ENTERED) {
            Replacement::Held
        } else {
            self.give_up_hold();
            Replacement::Crossed
        }
    }

    /// The latch is given back last, so that the frame is neither released nor replaced meanwhile.
    #[inline(never)]
    fn give_up_hold(self) {
        self.locked(|flow, _| flow.note_crossed());
        self.clear(Latch::ENTERED);
    }

    /// Sets the latch if it is as `expected`, and returns whether it was.
    #[inline(always)]
    fn swap(self, expected: u64, new: u64) -> bool {
        self.latch()
            .compare_exchange(expected, new, SeqCst, SeqCst)
            .is_ok()
    }

    #[inline(always)]
    fn clear(self, flag: u64) {
        // Only an atomic whose result is used orders the writes before it on every CPU.
        core::hint::black_box(self.latch().fetch_and(!flag, SeqCst));
    }

    #[inline(always)]
    fn latch(self) -> &'static AtomicU64 {
        // SAFETY: the entry is valid and aligned, and the programs change the latch only through this.
        unsafe { AtomicU64::from_ptr(&raw mut (*self.0).latch.0) }
    }

    /// Runs `action`, which writes only the fields that belong to ingress, without the lock.
    #[inline(always)]
    pub fn as_ingress(self, action: impl FnOnce(&mut Flow)) {
        // SAFETY: the entry is valid, and see `locked`.
        action(unsafe { &mut (*self.0).flow });
    }

    /// Reads from the flow without the lock, so the answer may be out of date at once.
    #[inline(always)]
    pub fn peek<T>(self, read: impl FnOnce(&Flow) -> T) -> T {
        // SAFETY: the entry is valid, and see `locked`.
        read(unsafe { &(*self.0).flow })
    }

    #[inline(always)]
    pub fn timer(self) -> *mut bpf_timer {
        // SAFETY: the entry is valid.
        unsafe { &raw mut (*self.0).timer }
    }
}
