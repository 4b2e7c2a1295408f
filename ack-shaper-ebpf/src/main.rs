//! The kernel hooks of ack-shaper: thin shells around `ack-shaper-core`.
#![no_std]
#![no_main]
#![expect(
    clippy::needless_borrows_for_generic_args,
    reason = "passing a key or value itself would copy it to the 512-byte stack"
)]

mod benchmark;
mod config;
mod egress;
mod exchange;
mod frame;
mod ingress;
mod maps;
mod parse;
mod routine;
mod slot;
mod timer;

use ack_shaper_core::packet::{Direction, Packet};
use aya_ebpf::{
    bindings::{TC_ACT_UNSPEC, xdp_action::XDP_PASS},
    helpers::generated::bpf_redirect,
    macros::{classifier, xdp},
    programs::{TcContext, XdpContext},
};

use crate::{egress::Fate, frame::Skb};

/// Lets the next program or filter see the packet. `TC_ACT_OK` would skip them.
const NEXT: i32 = TC_ACT_UNSPEC;

#[classifier]
pub fn ack_shaper_out(context: TcContext) -> i32 {
    match egress::handle(Skb(context.skb.skb)) {
        Fate::Leave => NEXT,
        // `TC_ACT_SHOT` would make a local socket cut its own congestion window, and under tcx
        // `TC_ACT_STOLEN` means "next". A redirect to no interface frees the packet quietly.
        // SAFETY: the helper takes no pointers.
        Fate::Consume => unsafe { bpf_redirect(0, 0) as i32 },
    }
}

#[classifier]
pub fn ack_shaper_in(context: TcContext) -> i32 {
    let mut packet = Packet::default();
    if parse::skb(Skb(context.skb.skb), Direction::Ingress, &mut packet) {
        ingress::handle(&packet);
    }
    NEXT
}

#[xdp(frags)]
pub fn ack_shaper_xdp(context: XdpContext) -> u32 {
    let mut packet = Packet::default();
    // SAFETY: the context is valid for the whole program.
    if parse::xdp(unsafe { &mut *context.ctx }, &mut packet) {
        ingress::handle(&packet);
    }
    XDP_PASS
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier refuses a program that can reach this loop.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
