//! The records in the maps that the kernel and the daemon share.

use core::net::{IpAddr, Ipv6Addr, SocketAddr};

use bytemuck::{Pod, Zeroable};

use crate::{
    Flow, Latch, Reason, Report,
    flow::Ticket,
    packet::{Direction, Packet},
};

/// An IPv6 or IPv4-mapped address, in network order.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
pub struct Address(pub [u32; 4]);

impl Address {
    #[inline(always)]
    pub const fn v4(network_order: u32) -> Self {
        Self([0, 0, 0xffff_u32.to_be(), network_order])
    }

    pub fn ip(self) -> IpAddr {
        Ipv6Addr::from(bytemuck::cast::<_, [u8; 16]>(self.0)).to_canonical()
    }
}

/// Names a connection. "Local" is the side whose ACKs leave through the interface, which on a
/// router is another host.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
pub struct FlowKey {
    pub local: Address,
    pub remote: Address,
    pub local_port: u16,
    pub remote_port: u16,
    /// VLAN ids, the innermost first, 0 for none. VLANs may reuse each other's addresses.
    pub vlans: [u16; 2],
}

impl FlowKey {
    const VLAN_ID: u16 = 0x0fff;

    pub fn local_addr(&self) -> SocketAddr {
        SocketAddr::new(self.local.ip(), self.local_port)
    }

    pub fn remote_addr(&self) -> SocketAddr {
        SocketAddr::new(self.remote.ip(), self.remote_port)
    }

    /// The same connection as the other end sees it.
    pub const fn reversed(&self) -> Self {
        Self {
            local: self.remote,
            remote: self.local,
            local_port: self.remote_port,
            remote_port: self.local_port,
            vlans: self.vlans,
        }
    }

    /// Notes a tag that lies inside those noted so far.
    #[inline(always)]
    pub fn push_inner_vlan(&mut self, tci: u16) {
        if tci & Self::VLAN_ID != 0 {
            self.vlans = [tci & Self::VLAN_ID, self.vlans[0]];
        }
    }

    #[inline(always)]
    pub(crate) fn set_addresses(
        &mut self,
        direction: Direction,
        source: Address,
        destination: Address,
    ) {
        match direction {
            Direction::Egress => (self.local, self.remote) = (source, destination),
            Direction::Ingress => (self.remote, self.local) = (source, destination),
        }
    }

    #[inline(always)]
    pub(crate) fn set_ports(&mut self, direction: Direction, source: u16, destination: u16) {
        match direction {
            Direction::Egress => (self.local_port, self.remote_port) = (source, destination),
            Direction::Ingress => (self.remote_port, self.local_port) = (source, destination),
        }
    }
}

/// A held ACK, with what the kernel kept beside its bytes.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct HeldFrame {
    pub words: [u64; HeldFrame::CAPACITY / 8],
    pub mark: u32,
    pub priority: u32,
    pub len: u16,
    /// The window to send, which `--low-latency` may have lowered.
    pub window: u16,
    /// The EtherType of an offloaded VLAN tag in network order, or 0.
    pub vlan_protocol: u16,
    pub vlan_tci: u16,
}

impl HeldFrame {
    /// Ethernet, two tags, PPPoE, IPv6, a short extension header and a full TCP header fit.
    pub const CAPACITY: usize = 144;

    /// Whether this is as long as the frame of `packet`, with its TCP header in the same place.
    #[inline(always)]
    pub fn is_laid_out_like(&self, packet: &Packet, frame_len: u32) -> bool {
        // No header begins later in a frame that fits. Linux 6.1 loses track of a compared bound.
        let at = usize::from(packet.tcp_offset) & 0x7f;
        let bytes = bytemuck::bytes_of(&self.words);
        u32::from(self.len) == frame_len
            && u16::from_be_bytes([bytes[at], bytes[at + 1]]) == packet.key.local_port
    }

    pub fn bytes(&self) -> &[u8] {
        let all = bytemuck::bytes_of(&self.words);
        all.get(..usize::from(self.len)).unwrap_or(all)
    }
}

/// An entry of the flow table. The kernel finds its lock and timer by their type names, so the
/// eBPF crate supplies them; to the daemon they are padding.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct FlowSlot<Lock = u32, Timer = [u64; 2]> {
    pub lock: Lock,
    pub padding: u32,
    pub timer: Timer,
    pub latch: Latch,
    pub flow: Flow,
    pub frame: HeldFrame,
}

/// A report in the event ring, whose other records are [`HeldFrame`]s, [`Handover`]s and [`Alarm`]s.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct KeyedReport {
    pub key: FlowKey,
    pub report: Report,
}

/// An ACK in the event ring that is to wait for its turn.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Handover {
    pub frame: HeldFrame,
    pub ticket: Ticket,
}

/// A request in the event ring that the daemon stand in for a flow's timer.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Alarm {
    pub key: FlowKey,
    pub at_ns: u64,
}

// Size is what tells the ring's records apart.
const _: () = assert!(
    size_of::<Alarm>() < size_of::<HeldFrame>()
        && size_of::<HeldFrame>() < size_of::<Handover>()
        && size_of::<Handover>() < size_of::<KeyedReport>()
);

/// What the daemon fixes when it loads the programs. The verifier sees these as constants and
/// drops the code of the policies that are not in use.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct LoadConfig {
    pub max_hold_ns: u64,
    /// The cookie of the socket through which the daemon sends held ACKs.
    pub release_cookie: u64,
    /// See [`crate::Policy::from_number`].
    pub policy: u8,
    pub low_latency: u8,
    pub fixed_rtt: u8,
    /// Frames start with an Ethernet header.
    pub ethernet: u8,
    /// Leave all deadlines to the daemon, as if the kernel had no timers to give.
    pub daemon_timers: u8,
    pub padding: [u8; 3],
}

/// When the daemon lets the kernel hold ACKs.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Lease {
    /// Before this time, all pass for an upload that has just begun.
    pub from_ns: u64,
    /// The daemon promises to release what is held until this time.
    pub until_ns: u64,
}

impl Lease {
    /// Why no ACK may be held now.
    #[inline(always)]
    pub const fn obstacle(&self, now_ns: u64) -> Option<Reason> {
        if now_ns >= self.until_ns {
            Some(Reason::NoDaemon)
        } else if now_ns < self.from_ns {
            Some(Reason::Upload)
        } else {
            None
        }
    }
}

/// The size of the event ring. It holds a report and a frame from each of 10,000 flows.
pub const RING_BYTES: usize = 4 << 20;

/// Totals for an interface. The kernel keeps one for each CPU.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Counters {
    /// TCP payload that came in.
    pub bytes_received: u64,
    /// Outgoing frames of any protocol that are at least [`Self::UPLOAD_FRAME_BYTES`] long.
    pub bytes_uploaded: u64,
    /// Pure ACKs taken off the wire, at least for a while.
    pub held: u64,
    pub held_bytes: u64,
    /// Held ACKs that left through the daemon.
    pub released: u64,
    pub released_bytes: u64,
    /// Released ACKs that a newer one overtook.
    pub stale: u64,
    /// Reports and releases that found the event ring full.
    pub ring_full: u64,
    /// Outgoing fragments and malformed packets. They pass.
    pub unparsable: u64,
    /// Segments whose window `--low-latency` lowered.
    pub windows_lowered: u64,
    /// Deadlines left to the daemon, because the kernel had no memory for a timer.
    pub alarms: u64,
    /// Pure ACKs that passed, by [`Reason`].
    pub passed: [u64; Reason::COUNT],
}

impl Counters {
    /// Longer than ACKs, voice and most requests, and shorter than any full packet of QUIC or a tunnel.
    pub const UPLOAD_FRAME_BYTES: u32 = 1000;

    #[inline(always)]
    pub fn note_passed(&mut self, reason: Reason) {
        // The verifier does not know that an enum is in range, so keep the check.
        if let Some(count) = self.passed.get_mut(core::hint::black_box(reason as usize)) {
            *count += 1;
        }
    }

    #[inline(always)]
    pub fn note_held(&mut self, frame_len: u32) {
        self.held += 1;
        self.held_bytes += u64::from(frame_len);
    }

    #[inline(always)]
    pub fn note_released(&mut self, frame_len: u32) {
        self.released += 1;
        self.released_bytes += u64::from(frame_len);
    }

    /// Pure ACKs that the stack sent.
    pub fn acks_in(&self) -> u64 {
        self.passed.iter().sum::<u64>() + self.held
    }

    /// Pure ACKs that left; under `observe`, that would have.
    pub fn acks_out(&self) -> u64 {
        self.passed.iter().sum::<u64>() + self.released
    }

    pub const fn bytes_saved(&self) -> u64 {
        self.held_bytes.saturating_sub(self.released_bytes)
    }

    pub const fn passed_for(&self, reason: Reason) -> u64 {
        self.passed[reason as usize]
    }

    /// Adds `other`, field by field.
    pub fn merge(&mut self, other: &Self) {
        let totals: &mut [u64] = bytemuck::cast_slice_mut(core::slice::from_mut(self));
        for (total, part) in totals
            .iter_mut()
            .zip(bytemuck::cast_slice(core::slice::from_ref(other)))
        {
            *total = total.wrapping_add(*part);
        }
    }
}
