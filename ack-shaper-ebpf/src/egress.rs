//! Holds, coalesces and passes outgoing ACKs.

use core::{
    hint::black_box,
    mem::{offset_of, transmute},
};

use ack_shaper_core::{
    Candidate, Flags, Flow, Policy, Reason, Verdict,
    flow::Released,
    packet::{Direction, Packet},
    records::Counters,
};
use aya_ebpf::{
    bindings::BPF_ANY,
    helpers::generated::{bpf_get_socket_cookie, bpf_l4_csum_replace, bpf_skb_store_bytes},
    programs::TcContext,
};
use aya_log_ebpf::warn;
use network_types::tcp::TcpHdr;

use crate::{
    config,
    exchange::exchange,
    frame::Skb,
    maps::{CANDIDATES, FLOWS, count, lease_obstacle, now_ns, ring_is_crowded},
    parse, routine,
    slot::Slot,
    timer,
};

pub enum Fate {
    Leave,
    Consume,
}

#[inline(always)]
pub fn handle(skb: Skb) -> Fate {
    let len = skb.meta().len;
    if len >= Counters::UPLOAD_FRAME_BYTES {
        count(|counters| counters.bytes_uploaded += u64::from(len));
    }
    let mut packet = Packet::default();
    if !parse::skb(skb, Direction::Egress, &mut packet) {
        return Fate::Leave;
    }
    let slot = Slot::find(&packet.key);
    if let Some(slot) = slot
        && let Some(fate) = routine::handle(skb, &packet, slot)
    {
        return fate;
    }
    parse::forget_paths(&mut packet);
    if packet.segment.flags.any(Flags::SYN) {
        open(&packet);
        return Fate::Leave;
    }
    if packet.segment.is_pure_ack() && is_from_daemon(skb) {
        return release(skb, &packet, slot);
    }
    match slot {
        Some(slot) if skb.fits(&packet) && exchange(skb, &packet, slot) => Fate::Leave,
        Some(slot) => shape(skb, &packet, slot),
        None => {
            if packet.segment.is_pure_ack() {
                count_pass(consider(skb, &packet));
            }
            Fate::Leave
        }
    }
}

#[inline(always)]
fn count_pass(reason: Reason) {
    count(|counters| counters.note_passed(reason));
}

#[inline(always)]
fn is_from_daemon(skb: Skb) -> bool {
    // SAFETY: the context is valid.
    skb.is_from_packet_socket()
        && unsafe { bpf_get_socket_cookie(skb.0.cast()) } == config::release_cookie()
}

/// Our side's SYN begins a new connection, whatever used these ports before.
#[inline(always)]
fn open(packet: &Packet) {
    _ = FLOWS.remove(&packet.key);
    if let Some(candidate) = candidate(packet) {
        candidate.on_egress(now_ns(), &packet.segment);
    }
}

#[inline(always)]
fn candidate(packet: &Packet) -> Option<&'static mut Candidate> {
    static EMPTY: Candidate = bytemuck::zeroed();
    let entry = CANDIDATES.get_ptr_mut(&packet.key).or_else(|| {
        CANDIDATES
            .insert(&packet.key, &EMPTY, BPF_ANY.into())
            .ok()?;
        CANDIDATES.get_ptr_mut(&packet.key)
    })?;
    // SAFETY: the entry is valid and all integers; a race can only spoil a count.
    Some(unsafe { &mut *entry })
}

/// Starts tracking the flow of an ACK if it has earned that. The ACK passes for the returned reason.
#[inline(never)]
fn consider(skb: Skb, packet: &Packet) -> Reason {
    let Some(candidate) = candidate(packet) else {
        return Reason::TableFull;
    };
    let now_ns = now_ns();
    if !candidate.on_egress(now_ns, &packet.segment) {
        return Reason::Untracked;
    }
    let reason = if let Some(slot) = Slot::create(&packet.key) {
        slot.locked(|flow, _| flow.start(now_ns, candidate, &packet.segment));
        Reason::Untracked
    } else {
        let mut refusals = 1;
        count(|counters| refusals += counters.passed_for(Reason::TableFull));
        // Ever more rarely, so that a flood cannot fill the log.
        if refusals & (refusals - 1) == 0 {
            warn!(
                &TcContext::new(skb.0),
                "the flow table is full, so new flows are not shaped; raise --max-flows"
            );
        }
        Reason::TableFull
    };
    candidate.restart();
    reason
}

/// Lets a held ACK from the daemon out, unless a newer one has overtaken it.
#[inline(always)]
fn release(skb: Skb, packet: &Packet, slot: Option<Slot>) -> Fate {
    let now_ns = now_ns();
    let released =
        slot.map(|slot| slot.locked(|flow, _| flow.on_released(now_ns, &packet.segment)));
    match released.unwrap_or(Released::First) {
        Released::First => count(|counters| counters.note_released(skb.meta().len)),
        Released::Again => {}
        Released::Stale => {
            count(|counters| counters.stale += 1);
            // A daemon that stands in for the timer takes the hold for ended, though a newer ACK
            // may have slipped into it.
            if let Some(slot) = slot
                && let Some(at_ns) = slot.peek(Flow::deadline_ns)
            {
                timer::set(slot, &packet.key, now_ns, at_ns);
            }
            return Fate::Consume;
        }
    }
    Fate::Leave
}

// A frame of its own keeps this function's large locals off the stack while parsing.
#[inline(never)]
fn shape(skb: Skb, packet: &Packet, slot: Slot) -> Fate {
    let settings = config::settings();
    let now_ns = now_ns();
    let obstacle = if let Some(reason) = lease_obstacle(now_ns) {
        Some(reason)
    } else if !packet.segment.is_pure_ack() {
        None
    } else if !slot.peek(Flow::is_holding) && ring_is_crowded() {
        // An ACK that replaces a held one needs no more room in the ring.
        Some(Reason::RingFull)
    } else if !skb.fits(packet) || !skb.linearize() {
        Some(Reason::Unsupported)
    } else {
        None
    };

    let outcome = slot.locked(
        #[inline(always)]
        |flow, held| {
            let obstacle = obstacle.or(held.is_none().then_some(Reason::Contended));
            let obstacle = conceal(obstacle, now_ns);
            let outcome = flow.judge(&settings, now_ns, &packet.segment, obstacle);
            if let (Verdict::Hold, Some(held)) = (outcome.verdict, held) {
                skb.keep(outcome.window, held);
            }
            outcome
        },
    );
    let timer_runs = outcome
        .timer_ns
        .is_none_or(|at_ns| timer::set(slot, &packet.key, now_ns, at_ns));

    match outcome.verdict {
        Verdict::Forward => {}
        Verdict::Pass(reason) => count_pass(reason),
        Verdict::Hold if timer_runs => {
            count(|counters| counters.note_held(skb.meta().len));
            return if matches!(settings.policy, Policy::Observe) {
                Fate::Leave
            } else {
                Fate::Consume
            };
        }
        Verdict::Hold => {
            slot.locked(|flow, _| flow.note_timer_failed(now_ns, &packet.segment));
            count_pass(Reason::TimerFailed);
        }
    }
    if settings.low_latency && outcome.window != packet.segment.window {
        lower_window(skb, packet, outcome.window);
    }
    Fate::Leave
}

/// Returns `obstacle`. The verifier knows nothing of `unknown`, and so nothing of the result: it
/// checks what follows once, and not once for each obstacle.
#[inline(always)]
fn conceal(obstacle: Option<Reason>, unknown: u64) -> Option<Reason> {
    // SAFETY: an `Option<Reason>` is one byte without padding, and the two XORs cancel out.
    unsafe {
        let mixed = black_box(u64::from(transmute::<Option<Reason>, u8>(obstacle)) ^ unknown);
        transmute::<u8, Option<Reason>>((mixed ^ unknown) as u8)
    }
}

#[inline(always)]
fn lower_window(skb: Skb, packet: &Packet, window: u16) {
    let header = u32::from(packet.tcp_offset);
    let (old, new) = (packet.segment.window.to_be(), window.to_be());
    // SAFETY: both helpers check their offsets, and `new` is two bytes long. The store makes the
    // header writable, so the second call cannot fail after it. That call leaves a partial
    // checksum alone, as it must: the device will sum the new window.
    unsafe {
        let at = header + offset_of!(TcpHdr, window) as u32;
        if bpf_skb_store_bytes(skb.0, at, (&raw const new).cast(), 2, 0) == 0 {
            let at = header + offset_of!(TcpHdr, check) as u32;
            bpf_l4_csum_replace(skb.0, at, old.into(), new.into(), 2);
            count(|counters| counters.windows_lowered += 1);
        }
    }
}
