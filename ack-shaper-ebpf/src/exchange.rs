//! Sends the held ACK in the buffer of a newer one, which is held in its place.

use core::{hint::black_box, mem::offset_of, num::NonZero, ptr::null_mut};

use ack_shaper_core::{Policy, Reason, packet::Packet, records::HeldFrame};
use aya_ebpf::helpers::generated::{
    bpf_csum_diff, bpf_l4_csum_replace, bpf_skb_load_bytes, bpf_skb_store_bytes,
};
use network_types::tcp::TcpHdr;

use crate::{
    config,
    frame::Skb,
    maps::{count, lease_obstacle, now_ns},
    slot::Slot,
    timer,
};

/// Returns whether the two ACKs have changed places. The frame must be one that can be held.
#[inline(always)]
pub fn exchange(skb: Skb, packet: &Packet, slot: Slot) -> bool {
    if !packet.segment.has_sack() || !is_wanted(packet, slot) {
        return false;
    }
    let now_ns = now_ns();
    if lease_obstacle(now_ns).is_some() || !skb.make_writable() {
        return false;
    }
    let Some(timer_ns) = swap(skb, packet, slot, now_ns) else {
        return false;
    };
    // If this fails, the timer that was set for the older ACK is still to fire.
    timer::set(slot, &packet.key, now_ns, timer_ns.get());
    count(|counters| counters.note_passed(Reason::Uncovered));
    true
}

// This and the next have frames of their own, because each takes much of the stack.
#[inline(never)]
fn is_wanted(packet: &Packet, slot: Slot) -> bool {
    slot.peek(
        #[inline(always)]
        |flow| flow.wants_exchange(&config::settings(), &packet.segment),
    )
}

/// Returns the new deadline, unless nothing has changed.
#[inline(never)]
fn swap(skb: Skb, packet: &Packet, slot: Slot, now_ns: u64) -> Option<NonZero<u64>> {
    // The stack has room for only one such buffer.
    let mut older: HeldFrame = bytemuck::zeroed();
    let sum_before = header_sum(skb, packet, &mut older);
    let deadline_ns = slot.locked(
        #[inline(always)]
        |flow, held| {
            let held = held?;
            if !held.is_laid_out_like(packet, skb.meta().len) || !skb.has_labels_of(held) {
                return None;
            }
            let deadline_ns = flow.exchange(&config::settings(), now_ns, &packet.segment)?;
            older = *held;
            skb.keep(packet.segment.window, held);
            Some(deadline_ns)
        },
    )?;
    if !matches!(config::settings().policy, Policy::Observe) {
        overwrite(skb, packet, sum_before, &mut older);
    }
    Some(NonZero::new(deadline_ns).unwrap_or(NonZero::<u64>::MIN))
}

/// The buffer's checksum is complete, or left for the device to finish, and a program cannot ask
/// which. So it stays, and the kernel applies the difference between the headers if it must.
#[inline(always)]
fn overwrite(skb: Skb, packet: &Packet, sum_before: u64, frame: &mut HeldFrame) {
    let at = u32::from(packet.tcp_offset) + offset_of!(TcpHdr, check) as u32;
    let mut check = 0_u16;
    // SAFETY: the helpers check their offsets, and each buffer is as long as is said. None can
    // fail, because the whole frame is writable.
    unsafe {
        bpf_skb_load_bytes(skb.0.cast(), at, (&raw mut check).cast(), 2);
        let len = within(frame.len.into(), HeldFrame::CAPACITY as u32);
        bpf_skb_store_bytes(skb.0, 0, frame.words.as_ptr().cast(), len, 0);
        bpf_skb_store_bytes(skb.0, at, (&raw const check).cast(), 2, 0);
        bpf_l4_csum_replace(skb.0, at, sum_before, header_sum(skb, packet, frame), 4);
    }
}

/// The ones' complement sum of the TCP header. It reads the header into `buffer`.
#[inline(always)]
fn header_sum(skb: Skb, packet: &Packet, buffer: &mut HeldFrame) -> u64 {
    const LONGEST_HEADER: u32 = 60;
    buffer.words = bytemuck::zeroed();
    let to = buffer.words.as_mut_ptr();
    // SAFETY: neither helper goes beyond the buffer.
    unsafe {
        let len = within(packet.tcp_header_len().into(), LONGEST_HEADER);
        bpf_skb_load_bytes(skb.0.cast(), packet.tcp_offset.into(), to.cast(), len);
        bpf_csum_diff(null_mut(), 0, to.cast(), LONGEST_HEADER, 0) as u64
    }
}

/// A length from 1 to `most`, in a form whose bounds every verifier can see.
#[inline(always)]
fn within(len: u32, most: u32) -> u32 {
    (black_box(len.wrapping_sub(1)) & 0xff).min(most - 1) + 1
}
