//! The invariants, checked on what can be seen from outside.

use std::collections::{BTreeSet, VecDeque};

use ack_shaper_core::{Flags, Policy, Segment, Seq, Settings, Verdict, flow::Released};

use crate::{
    host::Sight,
    rules::{Duty, duty_after, duty_of, offset, says_as_much},
    traffic::Event,
};

/// Shows that the checks had something to check.
#[derive(Debug, Default)]
pub struct Tally {
    pub acks: u64,
    pub held: u64,
    pub held_with_sack: u64,
    pub held_closing_a_gap: u64,
    pub exchanged: u64,
    pub released: u64,
    pub stale: u64,
    pub turns_taken: u64,
    pub turns_overtaken: u64,
    pub lowered: u64,
    /// The entries of the pass list that came up while an ACK was held.
    pub duties: BTreeSet<Duty>,
}

/// The ACK in the shaper's hands.
struct Held {
    ack: Segment,
    /// When the oldest ACK that it stands for was taken.
    since_ns: u64,
    /// Something that says as much has left since.
    is_covered: bool,
    is_expired: bool,
}

/// Panics at the first broken invariant.
pub struct Judge<'a> {
    settings: Settings,
    /// The true window scale. `None` for garbled traffic, which has no meaningful history.
    scale: Option<u8>,
    /// The daemon has found the uplink tight.
    pub is_tight: bool,
    tally: &'a mut Tally,
    held: Option<Held>,
    /// What the timer has handed to the daemon.
    expired: Vec<Segment>,
    /// The ACKs that wait there for their turn.
    waiting: VecDeque<Held>,
    previous: Option<Segment>,
    /// The furthest right edge that has left.
    edge: Option<Seq>,
}

impl<'a> Judge<'a> {
    pub fn new(settings: Settings, scale: Option<u8>, tally: &'a mut Tally) -> Self {
        Self {
            settings,
            scale,
            is_tight: false,
            tally,
            held: None,
            expired: Vec::new(),
            waiting: VecDeque::new(),
            previous: None,
            edge: None,
        }
    }

    pub fn see(&mut self, sight: Sight) {
        match sight {
            Sight::Decided(event, verdict, window) => self.on_decision(&event, verdict, window),
            Sight::Exchanged(event, older) => {
                self.check_deadline(event.at_ns);
                let held = self.held.take().expect("invented: nothing was held");
                assert!(!held.is_expired, "invented: a second copy");
                assert_eq!(held.ack, older, "invented: another frame than was held");
                self.on_leaving(&older, false);
                self.on_decision(&event, Verdict::Hold, event.segment.window);
                self.tally.exchanged += 1;
            }
            Sight::Expired(now_ns) => {
                self.check_deadline(now_ns);
                let held = self.held.as_mut().expect("invented: nothing was held");
                assert!(!held.is_expired, "invented: a second copy");
                held.is_expired = true;
                self.expired.push(held.ack);
            }
            Sight::Released(ack, fate) => {
                assert_eq!(
                    self.expired.remove(0),
                    ack,
                    "invented: another frame than was held"
                );
                if fate == Released::Stale {
                    self.tally.stale += 1;
                } else {
                    self.tally.released += 1;
                    self.on_leaving(&ack, false);
                    self.held.take_if(|held| held.ack == ack);
                }
            }
            Sight::HandedOver(now_ns, ticket) => {
                self.check_deadline(now_ns);
                self.check_deadline(ticket.deadline_ns);
                let held = self.held.take().expect("invented: nothing was held");
                assert!(!held.is_expired, "invented: a second copy");
                self.waiting.push_back(held);
            }
            Sight::Turn(ack, fate) => {
                let held = self.waiting.pop_front().expect("invented: none waited");
                assert_eq!(held.ack, ack, "invented: another frame than was held");
                if fate == Released::Stale {
                    assert!(held.is_covered, "lost at its turn: {ack:?}");
                    self.tally.turns_overtaken += 1;
                } else {
                    self.tally.turns_taken += 1;
                    self.on_leaving(&ack, false);
                }
            }
        }
    }

    /// To be called when every timer has fired.
    pub fn finish(self) {
        for held in self.held.iter().chain(&self.waiting) {
            assert!(held.is_covered, "lost: {:?}", held.ack);
        }
    }

    fn on_decision(&mut self, event: &Event, verdict: Verdict, window: u16) {
        let sent = &event.segment;
        self.check_deadline(event.at_ns);
        if sent.flags.any(Flags::SYN) {
            assert_eq!((verdict, window), (Verdict::Forward, sent.window));
            (self.held, self.previous, self.edge) = (None, None, None);
            self.waiting.clear();
            return self.expired.clear();
        }
        // An edge that the stack itself takes back is not the shaper's to keep.
        let offered = sent.ack + (u32::from(sent.window) << self.scale.unwrap_or(0));
        if self
            .edge
            .is_some_and(|furthest| offset(offered, furthest) < 0)
        {
            self.edge = Some(offered);
        }
        self.check_window(sent, window);
        let previous = self
            .previous
            .replace(*sent)
            .filter(|_| self.scale.is_some());
        let closes_a_gap = event.duty == Some(Duty::OneGapClosed);
        let duty = duty_of(sent)
            .or(event.duty.filter(|_| !(closes_a_gap && self.is_tight)))
            .or_else(|| duty_after(&previous?, sent));
        let pending = self.held.as_ref().filter(|held| !held.is_covered);
        self.tally.duties.extend(pending.and(duty));
        self.tally.acks += 1;
        let ack = Segment { window, ..*sent };
        if verdict != Verdict::Hold {
            return self.on_leaving(
                &ack,
                event.duty == Some(Duty::Duplicate) && !sent.has_sack(),
            );
        }

        assert_eq!(duty, None, "held, though on the pass list: {event:?}");
        if let Some(held) = pending {
            assert!(
                says_as_much(sent, &held.ack),
                "lost: {:?} for {event:?}",
                held.ack
            );
        }
        let since_ns = pending.map_or(event.at_ns, |held| held.since_ns);
        self.held = Some(Held {
            ack,
            since_ns,
            is_covered: false,
            is_expired: false,
        });
        self.tally.held += 1;
        self.tally.held_with_sack += u64::from(sent.has_sack());
        self.tally.held_closing_a_gap += u64::from(closes_a_gap);
    }

    /// Without SACK the sender counts duplicates, so one cannot stand in for the ACK it repeats.
    fn on_leaving(&mut self, segment: &Segment, is_counted: bool) {
        for held in self.held.iter_mut().chain(&mut self.waiting) {
            held.is_covered |=
                says_as_much(segment, &held.ack) && !(is_counted && segment.ack == held.ack.ack);
        }
        let edge = segment.ack + (u32::from(segment.window) << self.scale.unwrap_or(0));
        if self.edge.is_none_or(|furthest| offset(edge, furthest) > 0) {
            self.edge = Some(edge);
        }
    }

    fn check_deadline(&self, now_ns: u64) {
        if let Some(held) = self
            .held
            .as_ref()
            .filter(|held| !held.is_covered && !held.is_expired)
        {
            let hold_ns = now_ns - held.since_ns;
            assert!(
                hold_ns <= self.settings.max_hold_ns,
                "lost or late: {:?} after {hold_ns} ns",
                held.ack
            );
        }
    }

    fn check_window(&mut self, sent: &Segment, window: u16) {
        if window == sent.window {
            return;
        }
        self.tally.lowered += 1;
        let may_edit = self.settings.low_latency && self.settings.policy != Policy::Observe;
        assert!(
            may_edit && (1..sent.window).contains(&window),
            "window {window} for {sent:?}"
        );
        let options_only = Segment {
            options: sent.options,
            flags: Flags::ACK,
            window,
            ..Segment::default()
        };
        assert_eq!(
            duty_of(&options_only),
            None,
            "edited under its options: {sent:?}"
        );
        if let Some((scale, furthest)) = self.scale.zip(self.edge) {
            let edge = sent.ack + (u32::from(window) << scale);
            assert!(
                offset(edge, furthest) >= 0,
                "the edge moved back from {furthest:?} to {edge:?}"
            );
        }
    }
}
