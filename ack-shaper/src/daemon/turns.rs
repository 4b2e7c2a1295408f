//! The ACKs that wait for a turn between an upload's packets.

use std::collections::VecDeque;

use ack_shaper_core::{MILLISECOND, control::Crowd, flow::Ticket};

use crate::datapath::Release;

/// How often the daemon looks for the upload's packets while ACKs wait.
pub const POLL_NS: u64 = MILLISECOND;
/// The runtime's timers tick once a millisecond, and round up.
const TICK_NS: u64 = MILLISECOND;
/// If the upload stalls, every ACK waits this long. A larger `--max-hold` must not cause a timeout.
const MAX_WAIT_NS: u64 = 60 * MILLISECOND;
/// No thin uplink carries this many within a hold.
const MAX_WAITING: usize = 1024;

/// First come, first served, which keeps each flow's ACKs in order.
#[derive(Debug, Default)]
pub struct Turns {
    waiting: VecDeque<Waiting>,
}

#[derive(Debug)]
struct Waiting {
    ack: Release,
    ticket: Ticket,
    since_ns: u64,
}

impl Turns {
    pub fn push(&mut self, now_ns: u64, ack: Release, mut ticket: Ticket) {
        ticket.deadline_ns = ticket.deadline_ns.min(now_ns + MAX_WAIT_NS);
        // None may keep a later one beyond its deadline.
        let earlier = self
            .waiting
            .iter_mut()
            .rev()
            .map(|earlier| &mut earlier.ticket);
        for earlier in earlier.take_while(|earlier| earlier.deadline_ns > ticket.deadline_ns) {
            earlier.deadline_ns = ticket.deadline_ns;
        }
        self.waiting.push_back(Waiting {
            ack,
            ticket,
            since_ns: now_ns,
        });
    }

    /// Until it is, [`Self::pop_due`] must be asked every [`POLL_NS`].
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Takes the oldest ACK if its turn has come, or if it could not wait for another poll.
    pub fn pop_due(&mut self, now_ns: u64, crowd: &mut Crowd) -> Option<Release> {
        let may_leave = crowd.has_room_for_ack() || self.waiting.len() > MAX_WAITING;
        let due = self.waiting.pop_front_if(|oldest| {
            may_leave || now_ns + POLL_NS + TICK_NS >= oldest.ticket.deadline_ns
        })?;
        crowd.note_ack(due.ticket.bytes, now_ns.saturating_sub(due.since_ns));
        Some(due.ack)
    }
}

#[cfg(test)]
mod tests {
    use std::iter;

    use ack_shaper_core::{Controller, Report, Round, SECOND, Settings};

    use super::*;

    /// A crowd that knows the downlink's rate, so that one large ACK fills a turn.
    fn crowd() -> Crowd {
        let report = Report {
            end_ns: 40 * MILLISECOND,
            first_rtt_ns: 40 * MILLISECOND,
            isat_ns: MILLISECOND,
            mss: 1000,
            round: Round {
                segments: 20,
                bytes: 20_000,
                ..Round::default()
            },
            ..Report::default()
        };
        let mut crowd = Crowd::default();
        Controller::new(Settings::default()).on_report_among(&report, &mut crowd);
        crowd
    }

    /// Large ACKs with these deadlines, numbered from 0.
    fn waiting(deadlines_ms: impl IntoIterator<Item = u64>) -> Turns {
        let mut turns = Turns::default();
        for (mark, deadline_ms) in (0..).zip(deadlines_ms) {
            let ack = Release {
                frame: Vec::new(),
                mark,
                priority: 0,
            };
            let ticket = Ticket {
                deadline_ns: deadline_ms * MILLISECOND,
                bytes: 100_000,
            };
            turns.push(0, ack, ticket);
        }
        turns
    }

    fn due(turns: &mut Turns, now_ms: u64, crowd: &mut Crowd) -> Vec<u32> {
        iter::from_fn(|| turns.pop_due(now_ms * MILLISECOND, crowd))
            .map(|ack| ack.mark)
            .collect()
    }

    #[test]
    fn an_ack_waits_for_the_uploads_next_packets() {
        let (mut turns, mut crowd) = (waiting([40; 3]), crowd());
        crowd.note_uploaded(0, 0);
        assert_eq!(due(&mut turns, 0, &mut crowd), [0]);
        assert_eq!(due(&mut turns, 10, &mut crowd), [0; 0]);
        crowd.note_uploaded(11 * MILLISECOND, 1500);
        assert_eq!(due(&mut turns, 11, &mut crowd), [1]);
        assert!(!turns.is_empty());
    }

    #[test]
    fn without_them_each_leaves_in_order_and_before_its_deadline() {
        let (mut turns, mut crowd) = (waiting([40, 40, 20, 30]), crowd());
        assert_eq!(due(&mut turns, 17, &mut crowd), [0]);
        assert_eq!(due(&mut turns, 18, &mut crowd), [1, 2]);
        assert_eq!(due(&mut turns, 28, &mut crowd), [3]);
        assert!(turns.is_empty());
    }

    #[test]
    fn a_long_max_hold_does_not_prolong_the_wait() {
        let (mut turns, mut crowd) = (waiting([SECOND / MILLISECOND; 2]), crowd());
        assert_eq!(due(&mut turns, 60, &mut crowd), [0, 1]);
    }

    #[test]
    fn a_flood_of_acks_does_not_pile_up() {
        let (mut turns, mut crowd) = (waiting([40; 3 * MAX_WAITING]), crowd());
        assert_eq!(due(&mut turns, 0, &mut crowd).len(), 2 * MAX_WAITING);
    }
}
