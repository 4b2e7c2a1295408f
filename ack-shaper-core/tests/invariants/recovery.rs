//! The entries of the pass list that concern loss: duplicates, SACKs and ACKs that fill gaps.

use ack_shaper_core::{
    Flags, Guidance,
    Reason::*,
    Settings,
    Verdict::{self, Hold, Pass},
    packet::Direction,
};

use crate::{
    download::{Download, expect, passes},
    host::{Daemon, Host},
    script::{Peers, Step::*},
    traffic::MSS,
};

const WITHOUT_SACK: Peers = Peers {
    sack: false,
    ..Peers::USUAL
};

#[test]
fn three_duplicates_pass_and_later_sacks_are_coalesced() {
    expect(
        &[Lose(1), Data(5)],
        &[
            Pass(Duplicate),
            Pass(Duplicate),
            Pass(Duplicate),
            Hold,
            Hold,
        ],
    );
}

#[test]
fn three_duplicates_pass_again_however_the_last_gap_was_closed() {
    for closing in [Retransmit(0), RetransmitTooMuch] {
        let mut download = Download::holding(Peers::USUAL);
        download.play(&[Lose(1), Data(5), closing]);
        assert_eq!(download.play(&[Lose(1), Data(3)]), passes::<3>(Duplicate));
    }
}

#[test]
fn the_three_duplicates_are_those_of_a_recovery_and_not_of_each_gap() {
    let mut download = Download::holding(Peers::USUAL);
    download.play(&[Lose(1), Data(4), Lose(1), Data(1), Retransmit(0)]);
    assert_eq!(download.play(&[Data(3)]), [Hold; 3]);
}

#[test]
fn replies_to_forged_segments_do_not_count_as_the_three_duplicates() {
    let mut download = Download::holding(Peers::USUAL);
    let forged = Forge {
        count: 1,
        ahead: 1 << 30,
        bytes: MSS,
        flags: Flags::ACK,
    };
    [forged, PeerProbe]
        .into_iter()
        .for_each(|step| download.traffic.play(step));
    let [forged, _, reply] = download.traffic.events[..] else {
        unreachable!()
    };
    download.traffic.events = vec![forged, reply, reply, reply];
    assert!(!download.play(&[]).contains(&Hold));
    assert_eq!(download.play(&[Lose(1), Data(3)]), passes::<3>(Duplicate));
    assert_eq!(
        download.play(&[Retransmit(0), Data(1)]),
        [Pass(GapFilled), Hold]
    );
}

#[test]
fn without_sack_every_duplicate_passes_and_the_held_ack_too() {
    let mut download = Download::holding(WITHOUT_SACK);
    assert_eq!(download.play(&[Lose(1), Data(1)]), passes::<1>(Duplicate));
    assert!(download.releases_at_once());
    assert_eq!(download.play(&[Data(6)]), passes::<6>(Duplicate));

    let mut download = Download::holding(WITHOUT_SACK);
    assert_eq!(download.play(&[Lose(1), Fin]), passes::<1>(Duplicate));
    assert!(download.releases_at_once());
}

#[test]
fn a_dsack_passes_below_the_acknowledgment_and_inside_a_block() {
    expect(&[Repeat], &passes::<1>(Dsack));
    let mut download = Download::holding(Peers::USUAL);
    download.play(&[Lose(1), Data(5)]);
    assert_eq!(download.play(&[Repeat]), passes::<1>(Dsack));
}

#[test]
fn the_first_ack_of_a_recovery_that_narrows_a_gap_and_each_that_closes_one_pass() {
    let mut download = Download::holding(Peers::USUAL);
    let filled = Pass(GapFilled);
    for _recovery in 0..2 {
        download.play(&[Lose(4), Data(5), Lose(2), Data(1)]);
        assert_eq!(
            download.play(&[Retransmit(0); 6]),
            [filled, Hold, Hold, filled, Hold, filled]
        );
        assert_eq!(download.play(&[Data(1)]), [Hold]);
    }
}

/// The verdicts on the ACKs of `count` retransmissions and a new segment. A router may see all of
/// those before the first ACK.
fn verdicts_on_a_router(download: &mut Download, count: usize) -> Vec<Verdict> {
    (0..count).for_each(|_| download.traffic.play(Retransmit(0)));
    download.traffic.play(Data(1));
    let events = &mut download.traffic.events;
    let last_ns = events[events.len() - 1].at_ns;
    events.sort_by_key(|event| matches!(event.direction, Direction::Egress));
    events.iter_mut().for_each(|event| event.at_ns = last_ns);
    download.play(&[])
}

#[test]
fn a_router_tells_narrowing_from_closing_when_segments_are_full() {
    let mut download = Download::holding(Peers::USUAL);
    download.play(&[Short(100), Data(20), Lose(3), Data(5), Lose(2), Data(1)]);
    let filled = Pass(GapFilled);
    assert_eq!(
        verdicts_on_a_router(&mut download, 4)[..4],
        [filled, Hold, filled, Hold]
    );
}

#[test]
fn an_ack_that_closes_a_gap_passes_however_little_it_advances() {
    for island in [1, 100, MSS - 200] {
        let gaps = [
            &[Lose(1), Data(5)][..],
            &[LoseShort(200), Short(island)],
            &[Lose(1), Data(5)],
        ]
        .concat();
        let mut download = Download::holding(Peers::USUAL);
        download.play(&gaps);
        assert_eq!(
            verdicts_on_a_router(&mut download, 2)[..2],
            passes::<2>(GapFilled)
        );

        let mut download = Download::holding(Peers::USUAL);
        download.play(&gaps);
        assert_eq!(download.play(&[Retransmit(0); 2]), passes::<2>(GapFilled));
    }
}

#[test]
fn on_a_tight_uplink_only_the_first_and_last_that_close_a_gap_pass_and_only_with_sack() {
    let fill_gaps = |peers| {
        let mut download = Download::new(Settings::default(), peers);
        let daemon = Daemon {
            is_greedy: true,
            bits: Guidance::TIGHT_UPLINK,
            ..Daemon::default()
        };
        download.host = Host::new(Settings::default(), daemon);
        download.play(&[Data(40), Lose(1), Data(5)]);
        download.play(&[[Lose(1), Data(1)]; 3].concat());
        download.play(&[Retransmit(0); 4])
    };
    let filled = Pass(GapFilled);
    assert_eq!(fill_gaps(Peers::USUAL), [filled, Hold, Hold, filled]);
    assert_eq!(fill_gaps(WITHOUT_SACK), [filled; 4]);
}

#[test]
fn without_sack_every_partial_ack_passes() {
    let mut download = Download::holding(WITHOUT_SACK);
    download.play(&[Lose(3), Data(5), Lose(1), Data(1)]);
    assert_eq!(download.play(&[Retransmit(0); 4]), passes::<4>(GapFilled));
    assert_eq!(download.play(&[Data(1)]), [Hold]);
}

#[test]
fn a_held_sack_is_not_replaced_by_one_that_lacks_a_block() {
    let mut download = Download::holding(Peers::USUAL);
    assert_eq!(
        download.play(&[Lose(1), Data(4), Lose(1), Data(1), Lose(1), Data(1)])[3..],
        [Hold; 3]
    );
    assert_eq!(download.exchanges, 0);
    for exchanges in 1..=3 {
        assert_eq!(download.play(&[Lose(1), Data(3)]), [Hold; 3]);
        assert_eq!(download.exchanges, exchanges);
    }
    // An ACK that must pass cannot wait in the held one's place.
    assert_eq!(download.play(&[Lose(1), Mark]), passes::<1>(Ecn));
    assert!(download.releases_at_once());
}

#[test]
fn under_low_latency_both_leave_when_a_sack_lacks_a_block() {
    let settings = Settings {
        low_latency: true,
        ..Settings::default()
    };
    let mut download = Download::new(settings, Peers::USUAL);
    download.play(&[Data(40), Lose(1), Data(4)]);
    download.play(&[Lose(1), Data(1), Lose(1), Data(1)]);
    assert_eq!(download.play(&[Lose(1), Data(1)]), passes::<1>(Uncovered));
    assert!(download.releases_at_once());
}

#[test]
fn a_lowered_window_is_equal_in_three_duplicates_and_then_follows_the_sacks() {
    let settings = Settings {
        low_latency: true,
        ..Settings::default()
    };
    for (peers, step) in [(Peers::USUAL, MSS), (WITHOUT_SACK, 0)] {
        let mut download = Download::new(settings, peers);
        download.host.daemon.window_cap_bytes = Some(30 * MSS);
        for _ in 0..100 {
            download.play(&[Data(100)]);
        }
        download.windows.clear();
        download.play(&[Lose(1), Data(20)]);
        let (first, later) = download.windows.split_at(3);
        assert_eq!(first, [first[0]; 3]);
        let growth = u32::from(later[16] - later[0]) << peers.window_scale.unwrap();
        assert!(growth.abs_diff(16 * step) < MSS, "{:?}", download.windows);
    }
}
