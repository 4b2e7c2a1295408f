//! The invariants over random traffic, for every policy.

use std::cell::RefCell;

use ack_shaper_core::{
    Flags, Guidance, MICROSECOND, MILLISECOND, Options, Policy, Reason, SECOND, Settings, Shaper,
    Verdict, packet::Direction,
};
use proptest::{collection::vec, prelude::*, sample::Index, sample::select};

use crate::{
    host::{Daemon, Host, Sight},
    judge::{Judge, Tally},
    rules::Duty,
    script::{runner, scripts},
    traffic::{Event, Traffic},
};

const CASES: u32 = 100;

/// The choices of the user and the state of the daemon.
#[derive(Clone, Debug)]
struct Circumstances {
    max_hold_ns: u64,
    fixed_rtt: bool,
    daemon: Daemon,
    /// From this event on, for 50 more, something outside the flow forbids holding.
    obstacle: (Index, Reason),
}

fn circumstances() -> impl Strategy<Value = Circumstances> {
    const HOLDS: &[u64] = &[
        300 * MICROSECOND,
        5 * MILLISECOND,
        40 * MILLISECOND,
        500 * MILLISECOND,
    ];
    const DELAYS: &[u64] = &[0, 50 * MICROSECOND, 5 * MILLISECOND];
    const OBSTACLES: &[Reason] = &[
        Reason::NoDaemon,
        Reason::RingFull,
        Reason::Unsupported,
        Reason::Upload,
        Reason::Contended,
    ];
    (
        select(HOLDS),
        any::<[bool; 7]>(),
        (select(DELAYS), select(HOLDS)),
        (any::<Index>(), select(OBSTACLES)),
    )
        .prop_map(|(max_hold_ns, choices, (delay_ns, turn_ns), obstacle)| {
            let [
                fixed_rtt,
                is_greedy,
                is_tight,
                pairs,
                breaks,
                takes_turns,
                is_fickle,
            ] = choices;
            Circumstances {
                max_hold_ns,
                fixed_rtt,
                daemon: Daemon {
                    window_cap_bytes: None,
                    is_greedy,
                    ack_share: 0,
                    bits: u32::from(is_tight) * Guidance::TIGHT_UPLINK
                        + u32::from(pairs) * Guidance::PAIR_ACKS
                        + u32::from(breaks) * Guidance::BREAK_TRAINS
                        + u32::from(takes_turns) * Guidance::TAKE_TURNS,
                    rtt_ns: u64::from(breaks) * 200 * MILLISECOND,
                    ramp_ns: 10 * MILLISECOND,
                    grace_ns: u64::from(pairs) * 200 * MICROSECOND,
                    delay_ns,
                    turn_ns,
                    is_fickle,
                },
                obstacle,
            }
        })
}

/// Judges `events` under `settings` as changed by `circumstances`.
fn judge(
    settings: Settings,
    circumstances: &Circumstances,
    events: &[Event],
    scale: Option<u8>,
    tally: &mut Tally,
) {
    let &Circumstances {
        max_hold_ns,
        fixed_rtt,
        daemon,
        obstacle: (start, reason),
    } = circumstances;
    let settings = Settings {
        max_hold_ns,
        fixed_rtt,
        ..settings
    };
    let (mut host, mut judge) = (
        Host::new(settings, daemon),
        Judge::new(settings, scale, tally),
    );
    let start = start.index(events.len());
    for (index, event) in events.iter().enumerate() {
        let obstacle = (start..start + 50).contains(&index).then_some(reason);
        host.obstacle = obstacle;
        judge.is_tight = host.guidance.has(Guidance::TIGHT_UPLINK);
        host.handle(event, &mut |sight| {
            assert!(obstacle.is_none() || !matches!(sight, Sight::Decided(_, Verdict::Hold, _)));
            judge.see(sight);
        });
    }
    host.wait(u64::MAX, &mut |sight| judge.see(sight));
    judge.finish();
}

/// Runs `test` on each case for each policy, without and with `--low-latency`, and then shows
/// `check` what happened.
fn for_every_policy<S: Strategy>(
    cases: S,
    test: impl Fn(Settings, S::Value, &mut Tally),
    check: impl Fn(Settings, &Tally),
) {
    let mut runner = runner(CASES);
    for (policy, low_latency) in Policy::ALL
        .into_iter()
        .flat_map(|policy| [(policy, false), (policy, true)])
    {
        let settings = Settings {
            low_latency,
            ..Settings::new(policy)
        };
        let tally = RefCell::new(Tally::default());
        // A runner counts its successes, so each policy needs its own; they share the seed.
        let mut own = proptest::test_runner::TestRunner::new_with_rng(
            runner.config().clone(),
            runner.new_rng(),
        );
        let result = own.run(&cases, |case| {
            test(settings, case, &mut tally.borrow_mut());
            Ok(())
        });
        result.unwrap_or_else(|failure| panic!("{settings:?}: {failure}"));
        check(settings, &tally.borrow());
    }
}

fn assert_exercised(settings: Settings, tally: &Tally) {
    let steers = settings.low_latency && settings.policy != Policy::Observe;
    // The papers' policies coalesce no SACKs, and take no turns.
    let is_auto = matches!(settings.policy, Policy::Auto | Policy::Observe);
    assert!(
        tally.held > tally.acks / 20
            && tally.released > 50
            && tally.stale > 0
            && (tally.turns_taken > 50 && tally.turns_overtaken > 0 || !is_auto)
            && (tally.lowered > 0) == steers
            && (tally.held_with_sack > 0) == is_auto,
        "too little happened under {settings:?}: {tally:?}"
    );
}

#[test]
fn the_invariants_hold_for_whatever_a_stack_may_send() {
    for_every_policy(
        (scripts(), circumstances()),
        |settings, (script, circumstances), tally| {
            let scale = Some(script.peers.window_scale.unwrap_or(0));
            judge(
                settings,
                &circumstances,
                &Traffic::of(&script).events,
                scale,
                tally,
            );
        },
        |settings, tally| {
            use Duty::*;
            assert_exercised(settings, tally);
            let exchanges = tally.held_with_sack > 0 && !settings.low_latency;
            assert_eq!(tally.exchanged > 0, exchanges, "{settings:?}: {tally:?}");
            let closes_gaps = tally.held_closing_a_gap > 0;
            assert_eq!(
                closes_gaps,
                tally.held_with_sack > 0,
                "{settings:?}: {tally:?}"
            );
            let expected = [
                Impure,
                Options,
                Window,
                Dsack,
                NotAdvancing,
                Ecn,
                Fin,
                Probe,
                Duplicate,
            ];
            assert!(
                expected.iter().all(|duty| tally.duties.contains(duty)),
                "{settings:?}: {tally:?}"
            );
        },
    );
}

/// Damages the event at `index` in one of many ways.
fn garble(events: &mut [Event], index: usize, way: u8, noise: u32) {
    let other = events[noise as usize % events.len()].segment;
    let Event {
        segment, direction, ..
    } = &mut events[index];
    let nudge = noise % 4000;
    match way {
        0 => *segment = other,
        1 => segment.seq.0 ^= noise,
        2 => segment.ack.0 ^= noise,
        3 => segment.ack = segment.ack + nudge.wrapping_neg(),
        4 => segment.flags = Flags(segment.flags.0 ^ 1 << (noise % 12)),
        5 => segment.window = noise as u16,
        6 => segment.payload_len = noise % (512 << 10),
        7 => segment.gro_size = nudge % 40,
        8 => segment.tsval.0 ^= noise,
        9 => segment.tsecr.0 ^= noise,
        10 if segment.options.any(Options::SACK) => {
            segment.sack[0].end = segment.sack[0].end + nudge
        }
        11 if segment.options.any(Options::SACK) && other.options.any(Options::SACK) => {
            segment.sack = other.sack
        }
        12 => segment.window_scale = (noise % 15) as u16,
        _ if *direction == Direction::Ingress => *direction = Direction::Egress,
        _ => *direction = Direction::Ingress,
    }
}

#[test]
fn the_invariants_hold_for_garbled_traffic() {
    // Not the top bit alone: points half a circle apart have no order.
    let noise = prop_oneof![any::<u32>(), (0..31).prop_map(|bit| 1_u32 << bit)];
    for_every_policy(
        (
            scripts(),
            circumstances(),
            vec((any::<Index>(), 0..14_u8, noise), 0..60),
        ),
        |settings, (script, circumstances, damage), tally| {
            let mut events = Traffic::of(&script).events;
            events.iter_mut().for_each(|event| event.duty = None);
            for (index, way, noise) in damage {
                let index = index.index(events.len());
                garble(&mut events, index, way, noise);
            }
            judge(settings, &circumstances, &events, None, tally);
        },
        assert_exercised,
    );
}

#[test]
fn the_shaper_of_the_simulator_decides_as_the_hooks_do() {
    let compare = |settings, script, tally: &mut Tally| {
        let (mut host, mut shaper) = (
            Host::new(settings, Daemon::default()),
            Shaper::new(settings),
        );
        for event in Traffic::of(&script).events {
            let due_ns = shaper.deadline().filter(|&due_ns| due_ns <= event.at_ns);
            let mut released_ns = due_ns.filter(|&due_ns| shaper.on_deadline(due_ns));
            if event.direction == Direction::Ingress {
                shaper.on_ingress(event.at_ns, &event.segment);
            }
            host.handle(&event, &mut |sight| match sight {
                Sight::Expired(now_ns) => assert_eq!(released_ns.take(), Some(now_ns)),
                Sight::Released(..) => {}
                Sight::HandedOver(..) | Sight::Turn(..) => panic!("no upload was seen"),
                Sight::Exchanged(..) => assert!(shaper.exchange(event.at_ns, &event.segment)),
                Sight::Decided(_, verdict, window) => {
                    assert!(!shaper.exchange(event.at_ns, &event.segment));
                    let outcome = shaper.on_egress(event.at_ns, &event.segment);
                    assert_eq!((outcome.verdict, outcome.window), (verdict, window));
                    tally.held += u64::from(verdict == Verdict::Hold);
                }
            });
            assert_eq!(released_ns, None);
        }
        assert!(
            shaper
                .snapshot(1000 * SECOND)
                .is_none_or(|flow| flow.acks_out <= flow.acks_in)
        );
    };
    for_every_policy(scripts(), compare, |settings, tally| {
        assert!(tally.held > 0, "{settings:?}")
    });
}
