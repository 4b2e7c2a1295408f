//! ACKs that wait in the daemon for their turn, while the flow goes on.

use ack_shaper_core::{
    Guidance, MILLISECOND, Reason, Settings,
    Verdict::{Hold, Pass},
    flow::Released,
};

use crate::{
    download::Download,
    host::Sight,
    script::{
        Peers,
        Step::{Data, Lose},
    },
};

/// A download with an ACK for every eight segments, of which several wait.
fn taking_turns() -> Download {
    let mut download = Download::new(Settings::default(), Peers::USUAL);
    let daemon = &mut download.host.daemon;
    (daemon.bits, daemon.ack_share) = (Guidance::TAKE_TURNS, Guidance::ONE / 8);
    download.play(&[Data(40)]);
    download.host.daemon.turn_ns = 40 * MILLISECOND;
    // Even the ACKs that are due, for they would overtake the others.
    assert!(
        download
            .play(&[Data(40)])
            .iter()
            .all(|&verdict| verdict == Hold)
    );
    download
}

/// The fates of the ACKs that still wait or are held.
fn fates(mut download: Download) -> Vec<Released> {
    let mut fates = Vec::new();
    download.host.wait(u64::MAX, &mut |sight| {
        if let Sight::Turn(_, fate) = sight {
            fates.push(fate);
        }
    });
    assert!(fates.len() >= 4, "{fates:?}");
    fates
}

#[test]
fn each_leaves_though_newer_ones_are_held_or_waiting() {
    let fates = fates(taking_turns());
    assert!(fates.iter().all(|&fate| fate == Released::First));
}

#[test]
fn those_that_must_pass_do_not_wait_and_make_the_older_ones_needless() {
    let mut download = taking_turns();
    let verdicts = download.play(&[Data(2), Lose(1), Data(2)]);
    assert_eq!(verdicts.last(), Some(&Pass(Reason::Duplicate)));
    assert_eq!(fates(download)[..4], [Released::Stale; 4]);
}
