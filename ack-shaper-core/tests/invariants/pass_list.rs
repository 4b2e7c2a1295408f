//! Each entry of the pass list but those for a recovery, met while an ordinary ACK would be held.

use ack_shaper_core::{
    Flags, MILLISECOND, Options, Policy,
    Reason::{self, *},
    SECOND, Settings,
    Verdict::{Forward, Hold, Pass},
};

use crate::{
    download::{Download, expect, passes},
    host::{Daemon, Host},
    script::{Peers, Step::*},
    traffic::MSS,
};

#[test]
fn ordinary_acks_are_held() {
    expect(&[Data(2), Merged(4)], &[Hold; 3]);
}

#[test]
fn a_new_connection_passes_its_handshake_and_first_acks_even_on_old_ports() {
    let verdicts = Download::holding(Peers::USUAL).play(&[Reopen, Data(10)]);
    assert_eq!(
        (verdicts[0], &verdicts[1..]),
        (Forward, &passes::<11>(Untracked)[..])
    );
}

#[test]
fn the_ack_of_a_fin_passes() {
    expect(&[Fin], &passes::<1>(Closing));
}

#[test]
fn the_ack_of_a_fin_that_overtook_the_last_data_passes_on_a_router() {
    let mut download = Download::holding(Peers::USUAL);
    [Lose(1), Fin, Retransmit(0)]
        .into_iter()
        .for_each(|step| download.traffic.play(step));
    // The receiver takes in both segments before it answers.
    download.traffic.events.remove(1);
    assert_eq!(download.play(&[]), passes::<1>(Closing));
}

#[test]
fn a_forged_fin_or_reset_does_not_end_shaping() {
    for flags in [Flags::FIN, Flags::RST] {
        let forged = Forge {
            count: 1,
            ahead: 1 << 30,
            bytes: 0,
            flags,
        };
        expect(&[forged, Data(3)], &[Pass(Closing), Hold, Hold]);
    }
}

#[test]
fn window_updates_and_replies_to_probes_pass() {
    expect(
        &[Buffer(1 << 23), Data(1), PeerProbe],
        &[Pass(NotAdvancing), Hold, Pass(NotAdvancing)],
    );
}

#[test]
fn a_probe_passes_even_if_it_advances_and_does_not_stand_in_for_the_held_ack() {
    let mut download = Download::holding(Peers::USUAL);
    assert_eq!(download.play(&[Probe]), passes::<1>(NotAdvancing));
    assert!(download.releases_at_once());
}

#[test]
fn new_data_stands_in_for_the_held_ack_but_a_retransmission_does_not() {
    for (step, releases) in [(Request, false), (Resend, true)] {
        let mut download = Download::holding(Peers::USUAL);
        assert_eq!(download.play(&[step]), [Forward]);
        assert_eq!(download.releases_at_once(), releases);
    }
}

#[test]
fn a_second_window_that_a_thin_uplink_has_spread_out_is_thinned() {
    let peers = Peers {
        rtt_ns: 50 * MILLISECOND,
        spacing_ns: 2 * MILLISECOND / 5,
        ..Peers::USUAL
    };
    let mut download = Download::new(Settings::default(), peers);
    download.host = Host::new(Settings::default(), Daemon::default());
    // As with ten full-sized segments, tracking begins four before the end.
    download.play(&[Data(18), Pause(48 * MILLISECOND)]);
    let verdicts = download.play(&[[Data(2), Pause(MILLISECOND)]; 10].concat());
    // With more, their train would last half a round trip, and HyStart would end slow start.
    let passed = verdicts.iter().filter(|&&verdict| verdict != Hold).count();
    assert!(passed + download.expiries_ns.len() < 15, "{verdicts:?}");
}

#[test]
fn a_change_of_ece_passes_and_an_unchanged_one_is_held() {
    expect(
        &[Mark, Data(1), Cwr, Data(1)],
        &[Pass(Ecn), Hold, Pass(Ecn), Hold],
    );
}

#[test]
fn every_ack_with_an_accurate_ecn_counter_passes_even_when_that_wraps_to_zero() {
    for counter in [Flags::AE, Flags::CWR, Flags::AE | Flags::ECE] {
        expect(&[OddFlags(counter), Data(3)], &passes::<3>(Ecn));
    }
}

#[test]
fn other_flags_pass() {
    for flags in [Flags::PSH, Flags::URG, Flags(0x200), Flags(0x800)] {
        expect(&[OddFlags(flags), Data(2)], &[Pass(Reason::Flags), Hold]);
    }
    expect(
        &[OddFlags(Flags::FIN), Data(1), OddFlags(Flags::RST), Data(1)],
        &[Forward; 2],
    );
}

#[test]
fn other_options_pass() {
    for kind in (2..32).filter(|kind| ![5, 8].contains(kind)) {
        expect(
            &[OddOptions(Options(1 << kind)), Data(2)],
            &[Pass(Reason::Options), Hold],
        );
    }
}

#[test]
fn a_retreating_window_passes_whether_or_not_its_scale_is_known() {
    for handshake_seen in [true, false] {
        let mut download = Download::holding(Peers {
            handshake_seen,
            ..Peers::USUAL
        });
        assert_eq!(download.play(&[Renege, Data(1)]), passes::<1>(Window));
    }
}

#[test]
fn a_window_that_closes_passes_before_it_limits_the_sender() {
    let mut download = Download::holding(Peers {
        window_scale: None,
        ..Peers::USUAL
    });
    let verdicts = download.play(&[Buffer(0), Data(65_535_u32.div_ceil(MSS))]);
    assert!(verdicts.contains(&Pass(WindowLimited)));
    assert_eq!(
        verdicts[verdicts.len() - 2..],
        [Pass(WindowLimited), Pass(Window)]
    );
}

#[test]
fn the_first_acks_after_a_request_or_a_pause_pass() {
    let pause = Pause(300 * MILLISECOND);
    for steps in [
        &[Request][..],
        &[Idle],
        &[Idle, PeerProbe],
        &[pause],
        // The sender resumes before it has the answer to its probe.
        &[pause, PeerProbe],
        &[Queue(2 * SECOND)],
    ] {
        let mut download = Download::holding(Peers::USUAL);
        download.play(steps);
        assert_eq!(download.play(&[Data(10)]), passes::<10>(Thin));
        assert_eq!(download.play(&[Data(20)]).last(), Some(&Hold));
    }
}

#[test]
fn a_sender_that_waits_for_queued_acks_has_not_paused() {
    for wait_ms in [50, 200, 900] {
        let mut download = Download::holding(Peers::USUAL);
        // The first ACK may be overdue.
        download.play(&[Queue(wait_ms * MILLISECOND), Data(1)]);
        assert_eq!(download.play(&[Data(10)]), [Hold; 10], "{wait_ms} ms");
    }
}

#[test]
fn pauses_do_not_lengthen_the_rtt_by_which_the_next_is_judged() {
    for handshake_seen in [true, false] {
        let mut download = Download::new(
            Settings::default(),
            Peers {
                handshake_seen,
                ..Peers::USUAL
            },
        );
        download.play(&[Data(20)]);
        for burst in 0..40 {
            // Its last ACK has a timestamp to itself, so it is timed.
            download.play(&[Pause(5 * MILLISECOND), Data(1), Pause(300 * MILLISECOND)]);
            let verdicts = download.play(&[Data(10)]);
            assert_eq!(verdicts, passes::<10>(Thin), "burst {burst}");
            download.play(&[Data(10)]);
        }
    }
}

#[test]
fn without_timestamps_any_long_silence_is_a_pause() {
    let mut download = Download::holding(Peers {
        timestamps: false,
        ..Peers::USUAL
    });
    let verdicts = download.play(&[Queue(200 * MILLISECOND), Data(10)]);
    assert_eq!(verdicts, passes::<10>(Thin));
}

#[test]
fn request_response_traffic_is_never_held() {
    let verdicts = Download::holding(Peers::USUAL).play(&[Request, Data(8), Short(100)].repeat(50));
    assert!(!verdicts.contains(&Hold));
}

#[test]
fn the_ack_of_a_short_segment_passes() {
    expect(&[Short(100), Data(1)], &[Pass(ShortSegment), Hold]);
}

#[test]
fn forged_segments_do_not_extend_a_hold() {
    for policy in Policy::ALL {
        let max_hold_ns = 3 * MILLISECOND;
        let mut download = Download::new(
            Settings {
                max_hold_ns,
                ..Settings::new(policy)
            },
            Peers::USUAL,
        );
        download.play(&[Data(40), PeerProbe]);
        assert_eq!(download.play(&[Data(1)]), [Hold], "{policy}");
        let held_ns = download.now_ns;
        download.expiries_ns.clear();
        download.play(&[Forge {
            count: 10_000,
            ahead: 0,
            bytes: MSS,
            flags: Flags::ACK,
        }]);
        assert!(download.now_ns >= held_ns + SECOND);
        assert!(
            matches!(download.expiries_ns[..], [at_ns] if at_ns <= held_ns + max_hold_ns),
            "{policy}"
        );
    }
}
