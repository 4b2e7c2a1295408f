//! The ring through which the programs reach the daemon.

use std::os::fd::{AsRawFd, RawFd};

use ack_shaper_core::{
    FlowKey, Report,
    flow::Ticket,
    packet::{Framing, finish_held},
    records::{Alarm, Handover, HeldFrame, KeyedReport},
};
use aya::maps::{MapData, RingBuf};
use bytemuck::try_pod_read_unaligned;

/// Where a VLAN tag goes: after the two MAC addresses.
const VLAN_OFFSET: usize = 12;

#[derive(Clone, Debug)]
pub enum Event {
    /// A round has ended, and the flow awaits guidance.
    Report { key: FlowKey, report: Report },
    /// A hold has reached its deadline.
    Release(Release),
    /// The same for an ACK that is to wait for its turn.
    Handover(Release, Ticket),
    /// The flow has no kernel timer. Call [`super::Datapath::on_alarm`] at this time.
    Alarm { key: FlowKey, at_ns: u64 },
}

/// What an alarm found.
#[derive(Clone, Debug)]
pub enum Due {
    Nothing,
    /// The deadline has moved to this time; look again then.
    Later(u64),
    Now(Release),
}

/// A held ACK, ready for a packet socket.
#[derive(Clone, Debug)]
pub struct Release {
    pub frame: Vec<u8>,
    pub mark: u32,
    pub priority: u32,
}

/// The events that are waiting. Its descriptor becomes readable when there are more.
pub struct Events {
    ring: RingBuf<MapData>,
    framing: Framing,
}

impl Events {
    pub(super) fn new(ring: RingBuf<MapData>, framing: Framing) -> Self {
        Self { ring, framing }
    }
}

impl Iterator for Events {
    type Item = Event;

    fn next(&mut self) -> Option<Event> {
        loop {
            let record = self.ring.next()?;
            if let Ok(KeyedReport { key, report }) = try_pod_read_unaligned(&record) {
                return Some(Event::Report { key, report });
            }
            if let Ok(Alarm { key, at_ns }) = try_pod_read_unaligned(&record) {
                return Some(Event::Alarm { key, at_ns });
            }
            if let Ok(Handover { frame, ticket }) = try_pod_read_unaligned(&record)
                && let Some(release) = prepare(&frame, self.framing)
            {
                return Some(Event::Handover(release, ticket));
            }
            match try_pod_read_unaligned(&record)
                .ok()
                .and_then(|held| prepare(&held, self.framing))
            {
                Some(release) => return Some(Event::Release(release)),
                None => log::error!("skipped an unreadable event of {} bytes", record.len()),
            }
        }
    }
}

impl AsRawFd for Events {
    fn as_raw_fd(&self) -> RawFd {
        self.ring.as_raw_fd()
    }
}

/// Does what the network device would have done: the checksum and the offloaded VLAN tag.
pub(super) fn prepare(held: &HeldFrame, framing: Framing) -> Option<Release> {
    let mut frame = held.bytes().to_vec();
    finish_held(&mut frame, framing, held.window).ok()?;
    if held.vlan_protocol != 0 && framing == Framing::Ethernet {
        let tag = [
            held.vlan_protocol.to_ne_bytes(),
            held.vlan_tci.to_be_bytes(),
        ]
        .concat();
        frame.splice(VLAN_OFFSET..VLAN_OFFSET, tag);
    }
    Some(Release {
        frame,
        mark: held.mark,
        priority: held.priority,
    })
}
