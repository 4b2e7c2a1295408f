//! IPv4 and IPv6 headers.

use core::{hint::black_box, mem::offset_of, ops::Range};

use network_types::ip::{IpProto, Ipv4Hdr, Ipv6Hdr};

use super::{Bytes, Direction, Packet, ParseError, read};
use crate::records::Address;

const TCP: u32 = IpProto::Tcp as u32;
const HOP_BY_HOP: u32 = IpProto::HopOpt as u32;
const ROUTING: u32 = IpProto::Ipv6Route as u32;
const FRAGMENT: u32 = IpProto::Ipv6Frag as u32;
const DESTINATION: u32 = IpProto::Ipv6Opts as u32;

/// Hop-by-hop, destination, routing, destination: all that RFC 8200 puts before TCP in the clear.
const MAX_EXTENSION_HEADERS: usize = 4;

/// Fills in the addresses, and returns where the TCP header and its payload lie.
#[inline(always)]
pub fn parse<B: Bytes + ?Sized>(
    bytes: &B,
    offset: usize,
    direction: Direction,
    packet: &mut Packet,
) -> Result<Range<usize>, ParseError> {
    let header: [u32; 3] = read(bytes, offset)?;
    match header[0] >> 28 {
        4 => {
            let header_len = (header[0] >> 24 & 0xf) as usize * 4;
            let end = parse_v4(bytes, offset, header, header_len, direction, packet)?;
            Ok(offset + header_len..end)
        }
        6 => {
            let (start, protocol) = skip_extensions(bytes, offset, header[1], packet)?;
            Ok(start..parse_v6(bytes, offset, header[1], protocol, direction, packet)?)
        }
        _ => Err(ParseError::NotTcp),
    }
}

/// Fills in the addresses, and returns where the packet ends.
#[inline(always)]
pub fn parse_v4<B: Bytes + ?Sized>(
    bytes: &B,
    offset: usize,
    [lengths, fragment, protocol]: [u32; 3],
    header_len: usize,
    direction: Direction,
    packet: &mut Packet,
) -> Result<usize, ParseError> {
    const MORE_FRAGMENTS_OR_OFFSET: u32 = 0x3fff;
    if protocol >> 16 & 0xff != TCP {
        return Err(ParseError::NotTcp);
    }
    if fragment & MORE_FRAGMENTS_OR_OFFSET != 0 {
        return Err(ParseError::Fragment);
    }
    if header_len < Ipv4Hdr::LEN {
        return Err(ParseError::Malformed);
    }
    let [source, destination] = bytes
        .words(offset + offset_of!(Ipv4Hdr, src_addr))
        .ok_or(ParseError::Truncated)?;
    packet
        .key
        .set_addresses(direction, Address::v4(source), Address::v4(destination));
    if header_len > Ipv4Hdr::LEN {
        packet.tcp_offset = (offset + header_len) as u16;
        look_for_source_route(bytes, packet)?;
    }
    end_of_packet(bytes, offset, lengths & 0xffff)
}

/// Notes whether any byte of the options looks like the type of a source route. A false alarm only
/// lets an ACK pass, and this is far simpler for the verifier than walking the list.
#[inline(always)]
fn look_for_source_route<B: Bytes + ?Sized>(
    bytes: &B,
    packet: &mut Packet,
) -> Result<(), ParseError> {
    const MAX_OPTION_WORDS: usize = 10;
    const LOOSE: u32 = 0x8383_8383;
    const STRICT: u32 = 0x8989_8989;
    let zero_bytes = |word: u32| word.wrapping_sub(0x0101_0101) & !word & 0x8080_8080;
    // A constant bound, because Linux 6.1 loses track of the header's length.
    for index in 0..MAX_OPTION_WORDS {
        // With all else in memory, the verifier checks each step once and not once for each length.
        let packet = black_box(&mut *packet);
        let at = usize::from(packet.ip_offset) + Ipv4Hdr::LEN + 4 * index;
        if at >= packet.tcp_offset.into() {
            break;
        }
        let [word] = read(bytes, at)?;
        packet.source_routed |= zero_bytes(word ^ LOOSE) | zero_bytes(word ^ STRICT) != 0;
    }
    Ok(())
}

/// The type of the header that follows IPv6's own.
#[inline(always)]
pub const fn next_header(length_and_next: u32) -> u32 {
    length_and_next >> 8 & 0xff
}

/// Whether TCP can follow an IPv6 header of this type.
#[inline(always)]
pub const fn is_extension(next: u32) -> bool {
    matches!(next, HOP_BY_HOP | ROUTING | DESTINATION | FRAGMENT)
}

/// Returns where IPv6's extension headers end, and the protocol after them.
#[inline(always)]
fn skip_extensions<B: Bytes + ?Sized>(
    bytes: &B,
    offset: usize,
    length_and_next: u32,
    packet: &mut Packet,
) -> Result<(usize, u32), ParseError> {
    let mut next = next_header(length_and_next);
    // Read back from memory at each step, or the verifier would follow every mix of lengths.
    let start = |packet: &Packet| usize::from(*black_box(&packet.tcp_offset));
    packet.tcp_offset = (offset + Ipv6Hdr::LEN) as u16;
    for _ in 0..MAX_EXTENSION_HEADERS {
        if !matches!(next, HOP_BY_HOP | ROUTING | DESTINATION) {
            break;
        }
        packet.source_routed |= next == ROUTING;
        let [word] = read(bytes, start(packet))?;
        next = word >> 24;
        packet.tcp_offset += ((word >> 16 & 0xff) as u16 + 1) * 8;
    }
    let start = start(packet);
    if next == FRAGMENT && read::<1, B>(bytes, start)?[0] >> 24 == TCP {
        return Err(ParseError::Fragment);
    }
    Ok((start, next))
}

/// Fills in the addresses, and returns where the packet ends.
#[inline(always)]
pub fn parse_v6<B: Bytes + ?Sized>(
    bytes: &B,
    offset: usize,
    length_and_next: u32,
    protocol: u32,
    direction: Direction,
    packet: &mut Packet,
) -> Result<usize, ParseError> {
    if protocol != TCP {
        return Err(ParseError::NotTcp);
    }
    let source = bytes
        .words(offset + offset_of!(Ipv6Hdr, src_addr))
        .ok_or(ParseError::Truncated)?;
    let destination = bytes
        .words(offset + offset_of!(Ipv6Hdr, dst_addr))
        .ok_or(ParseError::Truncated)?;
    packet
        .key
        .set_addresses(direction, Address(source), Address(destination));
    end_of_packet(bytes, offset + Ipv6Hdr::LEN, length_and_next >> 16)
}

/// Where the packet ends, given a length field that counts from `from`.
#[inline(always)]
fn end_of_packet<B: Bytes + ?Sized>(
    bytes: &B,
    from: usize,
    length: u32,
) -> Result<usize, ParseError> {
    // BIG TCP writes 0 where the length does not fit. Otherwise the field rules, because
    // Ethernet pads short frames.
    let end = if length == 0 {
        bytes.wire_len()
    } else {
        from + length as usize
    };
    if end > bytes.wire_len() {
        Err(ParseError::Malformed)
    } else {
        Ok(end)
    }
}
