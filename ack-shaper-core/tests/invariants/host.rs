//! A stand-in for the hooks, the timer and the daemon around one flow.

use std::collections::VecDeque;

use ack_shaper_core::{
    Candidate, Controller, Flags, Flow, Guidance, Reason, Segment, Settings, Verdict,
    flow::{Expiry, Released, Ticket},
    packet::Direction,
};
use bytemuck::{Zeroable, bytes_of};

use crate::{script::greedy, traffic::Event};

/// How the daemon behaves.
#[derive(Clone, Copy, Debug, Default)]
pub struct Daemon {
    /// It asks for the longest holds, whatever the policy's own tuning would choose.
    pub is_greedy: bool,
    /// The share of ACKs that it lets pass all the same.
    pub ack_share: u32,
    /// The bits that it sets in greedy guidance.
    pub bits: u32,
    /// A steady cap on the window there.
    pub window_cap_bytes: Option<u32>,
    /// The times that it sets there.
    pub rtt_ns: u64,
    pub ramp_ns: u64,
    pub grace_ns: u64,
    /// How long a held ACK takes to get through it.
    pub delay_ns: u64,
    /// How long one with a ticket waits for its turn, if its deadline allows.
    pub turn_ns: u64,
    /// It sets [`Guidance::TAKE_TURNS`] in every second answer only.
    pub is_fickle: bool,
}

/// What can be seen from outside.
#[derive(Clone, Copy, Debug)]
pub enum Sight {
    /// The egress hook decided on this segment, which has or gets this window.
    Decided(Event, Verdict, u16),
    /// The egress hook kept this segment, and sent the kept frame in its place.
    Exchanged(Event, Segment),
    /// The timer handed the kept frame to the daemon.
    Expired(u64),
    /// The daemon sent a frame, which left or was dropped.
    Released(Segment, Released),
    /// The timer gave the kept frame to the daemon for good.
    HandedOver(u64, Ticket),
    /// The daemon sent such a frame, which left or was dropped.
    Turn(Segment, Released),
}

pub struct Host {
    settings: Settings,
    pub daemon: Daemon,
    controller: Controller,
    /// The daemon's last answer.
    pub guidance: Guidance,
    candidate: Candidate,
    pub flow: Option<Flow>,
    frame: Segment,
    timer_ns: Option<u64>,
    in_daemon: VecDeque<(u64, Segment)>,
    turns: VecDeque<(u64, Segment)>,
    pub obstacle: Option<Reason>,
}

impl Host {
    pub fn new(settings: Settings, daemon: Daemon) -> Self {
        Self {
            settings,
            daemon,
            controller: Controller::new(settings),
            guidance: Guidance::default(),
            candidate: Candidate::default(),
            flow: None,
            frame: Segment::default(),
            timer_ns: None,
            in_daemon: VecDeque::new(),
            turns: VecDeque::new(),
            obstacle: None,
        }
    }

    /// Lets time pass until `event`, and handles it.
    pub fn handle(&mut self, event: &Event, see: &mut impl FnMut(Sight)) {
        self.wait(event.at_ns, see);
        match event.direction {
            Direction::Ingress => self.on_ingress(event),
            Direction::Egress if self.exchange(event) => {
                let older = std::mem::replace(&mut self.frame, event.segment);
                see(Sight::Exchanged(*event, older));
            }
            Direction::Egress => {
                let (verdict, window) = self.on_egress(event);
                see(Sight::Decided(*event, verdict, window));
            }
        }
    }

    /// Only the timer ends a hold here, as in the kernel: nothing looks at the deadline.
    pub fn wait(&mut self, until_ns: u64, see: &mut impl FnMut(Sight)) {
        let Some(flow) = &mut self.flow else { return };
        while let Some(now_ns) = self.timer_ns.take_if(|at_ns| *at_ns <= until_ns) {
            match (flow.on_timer(now_ns), flow.ticket(&self.settings)) {
                (Expiry::Nothing, _) => {}
                (Expiry::Rearm(at_ns), _) => self.timer_ns = Some(at_ns),
                (Expiry::Release, Some(ticket)) => {
                    flow.note_handed_over(now_ns);
                    let at_ns = ticket.deadline_ns.min(now_ns + self.daemon.turn_ns);
                    self.turns.push_back((at_ns, self.frame));
                    see(Sight::HandedOver(now_ns, ticket));
                }
                (Expiry::Release, None) => {
                    self.in_daemon
                        .push_back((now_ns + self.daemon.delay_ns, self.frame));
                    see(Sight::Expired(now_ns));
                }
            }
        }
        while let Some((now_ns, frame)) =
            self.in_daemon.pop_front_if(|(at_ns, _)| *at_ns <= until_ns)
        {
            see(Sight::Released(frame, flow.on_released(now_ns, &frame)));
        }
        while let Some((now_ns, frame)) = self.turns.pop_front_if(|(at_ns, _)| *at_ns <= until_ns) {
            see(Sight::Turn(frame, flow.on_released(now_ns, &frame)));
        }
    }

    fn on_ingress(&mut self, Event { at_ns, segment, .. }: &Event) {
        let Some(flow) = &mut self.flow else {
            return self.candidate.on_ingress(*at_ns, segment);
        };
        let mut report = None;
        flow.on_ingress(&self.settings, *at_ns, segment, |sent| report = Some(sent));
        if let Some(report) = report {
            let guidance = self.controller.on_report(&report);
            let skips_turns = self.daemon.is_fickle && report.number % 2 == 1;
            self.guidance = if self.daemon.is_greedy {
                let greedy = greedy(&report);
                Guidance {
                    window_cap_bytes: self
                        .daemon
                        .window_cap_bytes
                        .unwrap_or(greedy.window_cap_bytes),
                    ack_share: self.daemon.ack_share,
                    bits: self.daemon.bits & !(u32::from(skips_turns) * Guidance::TAKE_TURNS),
                    rtt_ns: self.daemon.rtt_ns.max(1),
                    ramp_ns: self.daemon.ramp_ns,
                    grace_ns: self.daemon.grace_ns,
                    ..greedy
                }
            } else {
                guidance
            };
            flow.guide(&self.guidance);
            flow.snapshot(&self.settings, *at_ns);
        }
    }

    fn exchange(&mut self, Event { at_ns, segment, .. }: &Event) -> bool {
        let Some(flow) = &mut self.flow else {
            return false;
        };
        if self.obstacle.is_some() || !flow.wants_exchange(&self.settings, segment) {
            return false;
        }
        let mut long = *flow;
        let Some(deadline_ns) = flow.exchange(&self.settings, *at_ns, segment) else {
            assert_eq!(bytes_of(flow), bytes_of(&long), "{segment:?}");
            return false;
        };
        // It must be as if the held ACK had left just before.
        long.note_held_sent(*at_ns);
        match long.judge(&self.settings, *at_ns, segment, None).verdict {
            Verdict::Hold => assert_eq!(bytes_of(flow), bytes_of(&long), "{segment:?}"),
            Verdict::Pass(Reason::NoSlack | Reason::WindowLimited) => {
                assert_eq!(deadline_ns, *at_ns);
            }
            verdict => panic!("held, though {verdict:?}: {segment:?}"),
        }
        self.timer_ns = Some(deadline_ns);
        true
    }

    fn on_egress(&mut self, Event { at_ns, segment, .. }: &Event) -> (Verdict, u16) {
        let is_syn = segment.flags.any(Flags::SYN);
        if is_syn {
            (self.flow, self.timer_ns) = (None, None);
            self.in_daemon.clear();
            self.turns.clear();
        }
        let Some(flow) = &mut self.flow else {
            if (is_syn || segment.is_pure_ack()) && self.candidate.on_egress(*at_ns, segment) {
                self.flow
                    .insert(Flow::zeroed())
                    .start(*at_ns, &self.candidate, segment);
            }
            let verdict = if segment.is_pure_ack() {
                Verdict::Pass(Reason::Untracked)
            } else {
                Verdict::Forward
            };
            return (verdict, segment.window);
        };
        check_short_way(flow, &self.settings, segment);
        let outcome = flow.on_egress(&self.settings, *at_ns, segment, self.obstacle);
        self.timer_ns = outcome
            .timer_ns
            .map(|timer_ns| timer_ns.max(*at_ns))
            .or(self.timer_ns);
        if outcome.verdict == Verdict::Hold {
            self.frame = Segment {
                window: outcome.window,
                ..*segment
            };
        }
        (outcome.verdict, outcome.window)
    }
}

/// The short ways for routine ACKs must do exactly what the long way does, or nothing.
fn check_short_way(flow: &Flow, settings: &Settings, segment: &Segment) {
    let (mut short, mut long) = (*flow, *flow);
    if short.replace_held(settings, segment) {
        let outcome = long.judge(settings, flow.routine_clock_ns().unwrap(), segment, None);
        assert_eq!(
            (outcome.verdict, outcome.window, outcome.timer_ns),
            (Verdict::Hold, segment.window, None)
        );
    } else if let Some(reason) = short.routine_pass(settings, segment) {
        assert!(short.note_routine_pass(segment, reason));
        let outcome = long.judge(settings, flow.arrived_ns(), segment, None);
        assert_eq!(
            (outcome.verdict, outcome.window, outcome.timer_ns),
            (Verdict::Pass(reason), segment.window, None)
        );
    }
    assert_eq!(bytes_of(&short), bytes_of(&long), "{segment:?}");
}
