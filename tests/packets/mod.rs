//! Crafted frames through the real object, including those that no stack here would send.

mod contention;
mod differential;
mod exchange;
mod object;
mod scattered;
mod turns;

use ack_shaper::datapath::{Config, Program};
use ack_shaper_core::{
    Flags, Options, Reason, Segment,
    packet::{
        Direction::{self, Egress, Ingress},
        Framing,
    },
    records::Lease,
};
use anyhow::{Context, Result, bail, ensure};
use contention::{
    a_frame_that_is_being_replaced_is_left_alone_and_released_afterwards,
    acks_that_race_on_two_cpus_leave_or_are_held_whole,
};
use differential::{Variant, the_object_decides_as_the_host_build_does};
use exchange::a_held_sack_leaves_whole_in_place_of_the_next_unless_their_labels_differ;
use object::{Metadata, Object};
use scattered::frames_whose_headers_are_not_linear_are_read_held_and_released;
use turns::the_flow_goes_on_once_its_ack_is_handed_over_with_a_ticket;

use crate::{
    case,
    support::{
        harness::{Need, Test},
        scripted::{
            frames::{DESTINATION, Envelope, HOP_BY_HOP, ROUTING, SERVICE_VLAN, VLAN},
            script::{Peers, Script, Step},
            traffic::{MSS, Traffic},
        },
    },
};

const LABELS: Metadata = Metadata {
    mark: 0xbeef,
    priority: 0x1_0020,
    gso_size: 0,
};
/// Far more than it takes to be tracked, guided and past the first ACKs.
const MOST_SEGMENTS: usize = 1000;

pub fn tests() -> Vec<Test> {
    let mut tests = vec![
        case!(an_ack_comes_back_whole_from_every_encapsulation, "ethernet"),
        case!(an_ack_comes_back_whole_from_every_encapsulation, "ip"),
        case!(what_may_not_be_held_passes_and_is_counted),
        case!(a_held_sack_leaves_whole_in_place_of_the_next_unless_their_labels_differ),
        case!(the_flow_goes_on_once_its_ack_is_handed_over_with_a_ticket),
        case!(odd_frames_pass_as_they_are),
        case!(frames_whose_headers_are_not_linear_are_read_held_and_released),
        case!(a_frame_that_is_being_replaced_is_left_alone_and_released_afterwards),
        // Its two threads spin, which would starve the other tests of an emulated guest.
        case!(acks_that_race_on_two_cpus_leave_or_are_held_whole).needs(Need::Host),
    ];
    tests.extend(
        Variant::all().map(|variant| case!(the_object_decides_as_the_host_build_does, variant)),
    );
    tests
}

/// A scripted download through an object.
struct Download<'a> {
    object: &'a mut Object,
    envelope: Envelope,
    traffic: Traffic,
}

impl<'a> Download<'a> {
    fn new(object: &'a mut Object, envelope: Envelope) -> Self {
        Self {
            object,
            envelope,
            traffic: Traffic::of(&Script {
                peers: Peers::USUAL,
                steps: Vec::new(),
            }),
        }
    }

    /// Returns the last segment that the stack sent, and whether it was held.
    fn play(&mut self, steps: &[Step]) -> Result<(Segment, bool)> {
        steps.iter().for_each(|&step| self.traffic.play(step));
        let mut last = None;
        for event in self.traffic.events.drain(..) {
            let frame = self
                .envelope
                .offloaded(self.envelope.frame(event.direction, &event.segment));
            let output = self.object.run(event.direction, &frame, LABELS)?;
            ensure!(
                output.as_ref().is_none_or(|output| *output == frame),
                "{event:?} was changed"
            );
            self.object.answer_reports()?;
            last = Some((event.segment, output.is_none()));
        }
        last.context("nothing was sent")
    }

    /// Goes on until an ACK is held, and returns that.
    fn hold(&mut self) -> Result<Segment> {
        for _ in 0..MOST_SEGMENTS {
            if let (ack, true) = self.play(&[Step::Data(1)])? {
                return Ok(ack);
            }
        }
        bail!(
            "nothing was held in {:?}: {:?}",
            self.envelope,
            self.object.datapath.counters()?
        )
    }

    /// Checks that the last ACK of `steps` passes for `reason`.
    fn expect_pass(&mut self, steps: &[Step], reason: Reason) -> Result<()> {
        let before = self.object.datapath.counters()?;
        let (_, is_held) = self.play(steps)?;
        let after = self.object.datapath.counters()?;
        ensure!(
            !is_held && after.passed_for(reason) > before.passed_for(reason),
            "{steps:?} did not pass as {reason:?}: {before:?} became {after:?}"
        );
        Ok(())
    }

    /// Checks that none of many ACKs is held, because of `reason`.
    fn expect_no_hold(&mut self, reason: Reason) -> Result<()> {
        let before = self.object.datapath.counters()?;
        let passed =
            |download: &Self| anyhow::Ok(download.object.datapath.counters()?.passed_for(reason));
        for _ in 0..MOST_SEGMENTS / 20 {
            self.play(&[Step::Data(20)])?;
            if passed(self)? > before.passed_for(reason) + 20 {
                ensure!(
                    self.object.datapath.counters()?.held == before.held,
                    "held despite {reason:?}"
                );
                return Ok(());
            }
        }
        bail!(
            "nothing passed as {reason:?}: {:?}",
            self.object.datapath.counters()?
        )
    }
}

/// It goes in with a partial checksum, and the timer hands it over complete and with its labels.
fn an_ack_comes_back_whole_from_every_encapsulation(link: &str) -> Result<()> {
    let framing = if link == "ip" {
        Framing::Ip
    } else {
        Framing::Ethernet
    };
    let mut object = Object::load(
        &Config {
            framing,
            ..object::config()
        },
        Program::TcIngress,
    )?;
    for envelope in Envelope::all(framing) {
        let ack = Download::new(&mut object, envelope).hold()?;
        let release = object.wait_for_release(&envelope.frame(Egress, &ack))?;
        assert_eq!(
            (release.mark, release.priority),
            (LABELS.mark, LABELS.priority)
        );
    }
    Ok(())
}

fn what_may_not_be_held_passes_and_is_counted() -> Result<()> {
    use Step::*;
    const MD5: Options = Options(1 << 19);
    const AO: Options = Options(1 << 29);
    let mut object = Object::load(&object::config(), Program::TcIngress)?;
    let list: [(&[Step], Reason); 15] = [
        (&[Fin], Reason::Closing),
        (&[Buffer(1 << 23)], Reason::NotAdvancing),
        (&[Probe], Reason::NotAdvancing),
        (&[PeerProbe], Reason::NotAdvancing),
        (&[Lose(1), Data(3)], Reason::Duplicate),
        (&[Repeat], Reason::Dsack),
        (&[Lose(1), Data(5), Retransmit(0)], Reason::GapFilled),
        (&[Mark], Reason::Ecn),
        (&[OddFlags(Flags::AE), Data(1)], Reason::Ecn),
        (&[OddFlags(Flags::URG), Data(1)], Reason::Flags),
        (&[OddOptions(MD5), Data(1)], Reason::Options),
        (&[OddOptions(AO), Data(1)], Reason::Options),
        (&[OddOptions(Options::MPTCP), Data(1)], Reason::Options),
        (&[Renege, Data(1)], Reason::Window),
        (&[Request, Data(1)], Reason::Thin),
    ];
    for (steps, reason) in list {
        let mut download = Download::new(&mut object, Envelope::PLAIN);
        download.hold()?;
        download.expect_pass(steps, reason)?;
    }

    // Accurate ECN shows in the SYN-ACK, before any mark does.
    let mut download = Download::new(&mut object, Envelope::PLAIN);
    download.traffic.events[1].segment.flags = Flags::SYN | Flags::ACK | Flags::CWR;
    download.expect_no_hold(Reason::Ecn)?;

    let v6 = Envelope {
        ipv6: true,
        ..Envelope::PLAIN
    };
    let too_long = Envelope {
        tags: &[(SERVICE_VLAN, 100), (VLAN, 7)],
        pppoe: true,
        extras: &[1; 40],
        ..Envelope::PLAIN
    };
    for envelope in [
        Envelope {
            extras: &[0x83, 7, 4, 203, 0, 113, 1, 0],
            ..Envelope::PLAIN
        },
        Envelope {
            extras: &[HOP_BY_HOP, ROUTING, DESTINATION],
            ..v6
        },
    ] {
        Download::new(&mut object, envelope).expect_no_hold(Reason::Unsupported)?;
    }
    let mut download = Download::new(&mut object, too_long);
    download.hold()?;
    download.play(&[Lose(1), Data(1), Lose(1), Data(1), Lose(1), Data(1)])?;
    download.expect_no_hold(Reason::Unsupported)?;

    // A lease that has lapsed is no upload's doing.
    for (until_ns, reason) in [(u64::MAX, Reason::Upload), (0, Reason::NoDaemon)] {
        let from_ns = u64::MAX;
        object.datapath.set_lease(Lease { from_ns, until_ns })?;
        Download::new(&mut object, Envelope::PLAIN).expect_no_hold(reason)?;
    }
    Ok(())
}

fn odd_frames_pass_as_they_are() -> Result<()> {
    let mut object = Object::load(&object::config(), Program::TcIngress)?;
    for ipv6 in [false, true] {
        let envelope = Envelope {
            ipv6,
            ..Envelope::PLAIN
        };
        let held = Download::new(&mut object, envelope).hold()?;
        let next = Segment {
            ack: held.ack + MSS,
            ..held
        };
        let patched = |direction: Direction, segment: &Segment, offset: usize, bytes: &[u8]| {
            let mut frame = envelope.frame(direction, segment);
            frame[envelope.ip_offset() + offset..][..bytes.len()].copy_from_slice(bytes);
            frame
        };
        let (length_at, protocol_at) = if ipv6 { (4, 6) } else { (2, 9) };
        let big = Segment {
            payload_len: 3000,
            ..next
        };
        let fragment = match ipv6 {
            true => Envelope {
                extras: &[44],
                ..envelope
            }
            .frame(Egress, &next),
            false => patched(Egress, &next, 6, &[0x20, 0]),
        };
        let whole = envelope.frame(Egress, &next);
        let cut = (envelope.tcp_offset()..whole.len()).map(|length| (whole[..length].to_vec(), 1));
        let frames = [
            (patched(Egress, &next, protocol_at, &[17]), 0),
            // BIG TCP.
            (patched(Egress, &big, length_at, &[0, 0]), 0),
            (patched(Egress, &next, length_at, &[0, 21]), 1),
            (fragment, 1),
        ];
        for (frame, unparsable) in frames.into_iter().chain(cut) {
            let before = object.datapath.counters()?;
            assert_eq!(object.run(Egress, &frame, LABELS)?.as_ref(), Some(&frame));
            let after = object.datapath.counters()?;
            assert_eq!(after.acks_in(), before.acks_in(), "{frame:02x?}");
            assert_eq!(
                after.unparsable - before.unparsable,
                unparsable,
                "{frame:02x?}"
            );
        }

        // Large frames count as an upload, be they TCP or not, and small ones do not.
        for (segment, is_upload) in [(big, true), (next, false)] {
            for protocol in [6, 17] {
                let frame = patched(Egress, &segment, protocol_at, &[protocol]);
                let before = object.datapath.counters()?.bytes_uploaded;
                object.run(Egress, &frame, LABELS)?;
                let counted = object.datapath.counters()?.bytes_uploaded - before;
                assert_eq!(counted, u64::from(is_upload) * frame.len() as u64);
            }
        }

        let before = object.datapath.counters()?.bytes_received;
        object.run(Ingress, &patched(Ingress, &big, length_at, &[0, 0]), LABELS)?;
        assert_eq!(object.datapath.counters()?.bytes_received - before, 3000);
    }
    Ok(())
}
