//! An ACK and another CPU's segment, in each order in which their steps can fall.

use ack_shaper_core::{
    Flow, Latch, Reason, SECOND, Segment, Settings, Verdict, flow::Expiry, packet::Direction,
};
use bytemuck::{cast_mut, cast_ref};

use crate::{
    download::Download,
    script::{Peers, Step::Data},
};

type Words = [u32; size_of::<Flow>() / 4];

/// When the other CPU has its turn.
#[derive(Clone, Copy, Debug)]
enum Turn {
    BeforeTheChecks,
    BeforeTheWrites,
    AfterTheWrites,
}

/// Returns whether `ack` took the held one's place.
fn race(flow: &mut Flow, ack: &Segment, rival: &Segment, turn: Turn) -> bool {
    let settings = Settings::default();
    let cross = |flow: &mut Flow| {
        let outcome = flow.judge(&settings, flow.arrived_ns(), rival, Some(Reason::Contended));
        assert_ne!(outcome.verdict, Verdict::Hold);
    };
    if matches!(turn, Turn::BeforeTheChecks) {
        cross(flow);
    }
    let (read, mut written) = (*flow, *flow);
    let is_replaced = written.replace_held(&settings, ack);
    if matches!(turn, Turn::BeforeTheWrites) {
        cross(flow);
    }
    let changes = cast_ref::<_, Words>(&read)
        .iter()
        .zip(cast_ref::<_, Words>(&written));
    for (word, (old, new)) in cast_mut::<_, Words>(flow).iter_mut().zip(changes) {
        if old != new {
            *word = *new;
        }
    }
    if matches!(turn, Turn::AfterTheWrites) {
        cross(flow);
    }
    is_replaced
}

/// A flow that holds an ACK, and the next two that its stack is about to send.
fn flow_and_next_acks() -> (Flow, Segment, Segment) {
    let mut download = Download::holding(Peers::USUAL);
    download.traffic.play(Data(2));
    let mut acks = Vec::new();
    for event in download.traffic.events.drain(..) {
        match event.direction {
            Direction::Ingress => download.host.handle(&event, &mut |_| {}),
            Direction::Egress => acks.push(event.segment),
        }
    }
    let flow = download.host.flow.expect("the flow is tracked");
    (flow, acks[0], acks[1])
}

#[test]
fn a_crossed_ack_leaves_nothing_held_and_the_latest_ack_remembered() {
    let (holding, ack, later) = flow_and_next_acks();
    let earlier = Segment {
        ack: ack.ack + later.ack.since(ack.ack).wrapping_neg(),
        ..ack
    };
    for (rival, latest) in [(earlier, ack), (ack, ack), (later, later)] {
        for turn in [
            Turn::BeforeTheChecks,
            Turn::BeforeTheWrites,
            Turn::AfterTheWrites,
        ] {
            let mut flow = holding;
            // An ACK that finds the hold ended changes nothing, and goes on to take the lock.
            let is_replaced = race(&mut flow, &ack, &rival, turn);
            assert_eq!(is_replaced, !matches!(turn, Turn::BeforeTheChecks));
            if !is_replaced {
                continue;
            }
            flow.note_crossed();
            let now_ns = flow.arrived_ns();
            assert_eq!(flow.on_timer(now_ns + SECOND), Expiry::Nothing, "{turn:?}");
            let repeat = flow.judge(&Settings::default(), now_ns, &latest, None);
            assert!(
                matches!(
                    repeat.verdict,
                    Verdict::Pass(Reason::NotAdvancing | Reason::Duplicate)
                ),
                "{repeat:?} after {rival:?} {turn:?}"
            );
        }
    }
}

#[test]
fn an_ack_that_gets_no_timer_ends_its_own_hold_but_not_a_newer_ones() {
    let (holding, ack, later) = flow_and_next_acks();
    let now_ns = holding.arrived_ns();
    let expiry_after = |held: &[Segment]| {
        let mut flow = holding;
        for segment in held {
            let outcome = flow.on_egress(&Settings::default(), now_ns, segment, None);
            assert_eq!(outcome.verdict, Verdict::Hold);
        }
        flow.note_timer_failed(now_ns, &ack);
        flow.on_timer(now_ns + SECOND)
    };
    assert_eq!(expiry_after(&[ack]), Expiry::Nothing);
    assert_eq!(expiry_after(&[ack, later]), Expiry::Release);
}

#[test]
fn the_latch_admits_one_ack_and_shows_each_entry() {
    for free in [0, Latch::CROSSED, !(Latch::ENTERED | Latch::LOCKED)].map(Latch) {
        let entered = free.entered().expect("it is free");
        assert_eq!(entered.0 & Latch::CROSSED, 0);
        assert_eq!(entered.entered(), None);
        assert_eq!(Latch(free.0 | Latch::LOCKED).entered(), None);

        assert!(free.is_still_until(Latch(free.0 | Latch::CROSSED)));
        assert!(!entered.is_still_until(entered));
        assert!(!free.is_still_until(Latch(entered.0 & !Latch::ENTERED)));
    }
}
