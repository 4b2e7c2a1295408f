//! From a frame's bytes to a [`Packet`].

mod checksum;
mod ip;
mod link;
mod tcp;
mod usual;

use core::hint::black_box;

pub use checksum::finish_held;
pub use usual::Glance;

use crate::{FlowKey, Options, Segment};

/// A frame, which in the kernel need not be contiguous.
pub trait Bytes {
    /// The length of the frame on the wire, which a capture may have kept only a part of.
    fn wire_len(&self) -> usize;

    /// The `4 * N` bytes at `offset`, as words in memory order.
    fn words<const N: usize>(&self, offset: usize) -> Option<[u32; N]>;
}

impl Bytes for [u8] {
    fn wire_len(&self) -> usize {
        self.len()
    }

    fn words<const N: usize>(&self, offset: usize) -> Option<[u32; N]> {
        self.get(offset..)?
            .get(..4 * N)
            .map(bytemuck::pod_read_unaligned)
    }
}

/// The start of a frame, as a capture with a short snap length keeps it.
#[derive(Clone, Copy, Debug)]
pub struct Snapped<'a> {
    pub bytes: &'a [u8],
    pub wire_len: usize,
}

impl Bytes for Snapped<'_> {
    fn wire_len(&self) -> usize {
        self.wire_len
    }

    fn words<const N: usize>(&self, offset: usize) -> Option<[u32; N]> {
        self.bytes.words(offset)
    }
}

/// What a frame starts with.
#[repr(u8)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// An Ethernet header, then up to two VLAN tags and a PPPoE session header.
    Ethernet,
    /// An IPv4 or IPv6 header.
    Ip,
}

/// Which way a packet travels through the interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Ingress,
    Egress,
}

/// Why a frame gave no [`Packet`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ParseError {
    NotTcp,
    /// A fragment of a TCP segment.
    Fragment,
    /// The bytes end inside a header.
    Truncated,
    /// The lengths in the headers contradict each other or the frame.
    Malformed,
}

/// A TCP segment and the flow that it belongs to.
// Aligned, so that the kernel clears it in whole words.
#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Packet {
    pub key: FlowKey,
    pub segment: Segment,
    /// Where the IP packet ends, which is before any padding of the frame.
    end: u32,
    pub ip_offset: u16,
    pub tcp_offset: u16,
    /// The IP header may name a destination other than the one that the checksum covers.
    pub source_routed: bool,
    /// The length of the TCP header, and how much of it has been read.
    header_len: u8,
    parsed_len: u8,
}

/// Parses a frame that travels in `direction`.
pub fn parse<B: Bytes + ?Sized>(
    bytes: &B,
    framing: Framing,
    direction: Direction,
) -> Result<Packet, ParseError> {
    let mut packet = Packet::default();
    match packet.parse_usual(bytes, framing, direction) {
        Glance::Tcp => Ok(packet),
        Glance::NotTcp => Err(ParseError::NotTcp),
        Glance::Unusual => parse_any(bytes, framing, direction),
    }
}

/// The general parser.
fn parse_any<B: Bytes + ?Sized>(
    bytes: &B,
    framing: Framing,
    direction: Direction,
) -> Result<Packet, ParseError> {
    let mut packet = Packet::default();
    packet.parse_headers(bytes, framing, direction)?;
    while packet.has_unread_options() {
        packet.parse_option(bytes);
    }
    Ok(packet)
}

impl Packet {
    /// The length of the TCP header with its options.
    #[inline(always)]
    pub const fn tcp_header_len(&self) -> u8 {
        self.header_len
    }

    /// The first step of the general parser, on a default `Packet`: everything but unusual TCP options.
    /// The kernel takes the steps one by one, so that the verifier can check each alone.
    #[inline(always)]
    pub fn parse_headers<B: Bytes + ?Sized>(
        &mut self,
        bytes: &B,
        framing: Framing,
        direction: Direction,
    ) -> Result<(), ParseError> {
        self.ip_offset = match framing {
            Framing::Ethernet => link::skip_ethernet(bytes, &mut self.key)? as u16,
            Framing::Ip => 0,
        };
        // Reading each offset back from memory makes the verifier forget how it came about.
        // Otherwise it would check each layer once for every shape of the layers below.
        let ip_offset = usize::from(*black_box(&self.ip_offset));
        let payload = ip::parse(bytes, ip_offset, direction, self)?;
        self.tcp_offset = payload.start as u16;
        self.end = payload.end as u32;
        let this = black_box(self);
        tcp::parse(
            bytes,
            this.tcp_offset.into()..this.end as usize,
            direction,
            this,
        )
    }

    /// Whether [`Packet::parse_option`] has anything to do.
    #[inline(always)]
    pub const fn has_unread_options(&self) -> bool {
        self.parsed_len < self.header_len
    }

    /// Its other steps, one option each. Options that are malformed or were not
    /// captured count as unknown ones: the segment is still worth counting.
    #[inline(always)]
    pub fn parse_option<B: Bytes + ?Sized>(&mut self, bytes: &B) {
        let offset = usize::from(self.tcp_offset) + usize::from(self.parsed_len);
        let left = self.header_len.saturating_sub(self.parsed_len);
        self.parsed_len += tcp::parse_option(bytes, offset, left, &mut self.segment)
            .unwrap_or_else(|_| {
                self.segment.options = self.segment.options | Options::UNKNOWN;
                left
            });
    }
}

/// The bytes at `offset`, as big-endian words.
#[inline(always)]
fn read<const N: usize, B: Bytes + ?Sized>(
    bytes: &B,
    offset: usize,
) -> Result<[u32; N], ParseError> {
    let mut words = bytes.words::<N>(offset).ok_or(ParseError::Truncated)?;
    for word in &mut words {
        *word = u32::from_be(*word);
    }
    Ok(words)
}
