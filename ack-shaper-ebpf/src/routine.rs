//! The short way for most ACKs of a download.
//!
//! Each call is costly on a CPU that guards its returns, so this makes none but for the lock
//! of an ACK that passes.

use ack_shaper_core::{Flow, Reason, packet::Packet};

use crate::{
    config,
    egress::Fate,
    frame::Skb,
    maps::{count, lease_obstacle},
    slot::{Replacement, Slot},
};

/// The fate of a routine ACK, or `None` for any other segment.
#[inline(always)]
pub fn handle(skb: Skb, packet: &Packet, slot: Slot) -> Option<Fate> {
    if !skb.fits(packet)
        || skb.is_from_packet_socket()
        || lease_obstacle(slot.peek(Flow::arrived_ns)).is_some()
    {
        None
    } else if slot.peek(Flow::is_holding) {
        replace_held(skb, packet, slot)
    } else {
        pass_routinely(packet, slot).then_some(Fate::Leave)
    }
}

/// Returns whether the ACK leaves without further ado.
#[inline(always)]
fn pass_routinely(packet: &Packet, slot: Slot) -> bool {
    let Some(reason) = slot.peek(
        #[inline(always)]
        |flow| flow.routine_pass(&config::settings(), &packet.segment),
    ) else {
        return false;
    };
    let is_noted = slot.locked(
        #[inline(always)]
        |flow, _| flow.note_routine_pass(&packet.segment, reason),
    );
    if is_noted {
        count(|counters| counters.note_passed(reason));
    }
    is_noted
}

#[inline(always)]
fn replace_held(skb: Skb, packet: &Packet, slot: Slot) -> Option<Fate> {
    if !skb.is_linear() {
        return None;
    }
    let replacement = slot.replace(
        #[inline(always)]
        |flow, held| {
            let is_replaced = flow.replace_held(&config::settings(), &packet.segment);
            if is_replaced {
                skb.keep(packet.segment.window, held);
            }
            is_replaced
        },
    );
    match replacement {
        Replacement::Refused => None,
        Replacement::Held => {
            count(|counters| counters.note_held(skb.meta().len));
            Some(Fate::Consume)
        }
        Replacement::Crossed => {
            count(|counters| counters.note_passed(Reason::Contended));
            Some(Fate::Leave)
        }
    }
}
