//! The share of ACKs that the daemon asks for is the share that leaves.

use ack_shaper_core::{Guidance, MICROSECOND, MILLISECOND, Settings, Verdict};

use crate::{
    download::Download,
    host::{Daemon, Host, Sight},
    script::{Peers, Script, Step},
    traffic::{MSS, Traffic},
};

/// The segments that each ACK on the wire covers, once the download is under way.
fn strides(ack_share: u32) -> Vec<u32> {
    const HANDSHAKE_AND_START: usize = 30;
    let daemon = Daemon {
        is_greedy: true,
        ack_share,
        ..Daemon::default()
    };
    let mut host = Host::new(Settings::default(), daemon);
    let script = Script {
        peers: Peers::USUAL,
        steps: vec![Step::Data(40); 30],
    };
    let mut sent = Vec::new();
    for event in Traffic::of(&script).events {
        host.handle(&event, &mut |sight| {
            if let Sight::Decided(event, Verdict::Pass(_), _) = sight {
                sent.push(event.segment.ack);
            }
        });
    }
    let pairs = sent[HANDSHAKE_AND_START..].windows(2);
    pairs.map(|pair| pair[1].since(pair[0]) / MSS).collect()
}

#[test]
fn a_stride_between_two_of_the_stacks_is_met_on_average_and_evenly() {
    for wanted in [2.0, 2.25, 3.0, 4.5, 7.7] {
        let strides = strides((f64::from(Guidance::ONE) / wanted) as u32);
        let mean = f64::from(strides.iter().sum::<u32>()) / strides.len() as f64;
        assert!((mean / wanted - 1.0).abs() < 0.01, "{wanted}: {mean}");
        let is_near = |&stride: &u32| (f64::from(stride) - wanted).abs() <= 2.0;
        assert!(strides.iter().all(is_near), "{wanted}: {strides:?}");
    }
}

/// Which of the ACKs for `steps` are held. None may need the timer.
fn held(mut download: Download, steps: &[Step]) -> Vec<bool> {
    download.expiries_ns.clear();
    let verdicts = download.play(steps);
    assert_eq!(download.expiries_ns, []);
    verdicts
        .into_iter()
        .map(|verdict| verdict == Verdict::Hold)
        .collect()
}

/// Which ACKs are held in a train whose pairs of segments are `pause_ns` further apart than usual.
fn held_in_pairs(pause_ns: u64) -> Vec<bool> {
    let mut download = Download::new(Settings::default(), Peers::USUAL);
    download.host.daemon = Daemon {
        is_greedy: true,
        ack_share: Guidance::ONE,
        bits: Guidance::PAIR_ACKS,
        ramp_ns: MILLISECOND,
        grace_ns: 300 * MICROSECOND,
        ..Daemon::default()
    };
    download.play(&[Step::Data(40)]);
    held(download, &[Step::Pause(pause_ns), Step::Data(2)].repeat(3))
}

#[test]
fn pairs_inside_a_train_draw_one_ack_each() {
    assert_eq!(held_in_pairs(400 * MICROSECOND), [true, false].repeat(3));
}

#[test]
fn an_unbroken_train_and_the_start_of_a_new_one_draw_every_ack() {
    for pause_ns in [0, 100 * MICROSECOND, 3 * MILLISECOND] {
        assert_eq!(held_in_pairs(pause_ns), [false; 6], "{pause_ns}");
    }
}

/// Which ACKs are held in a train of 3 ms that follows `segments`.
fn held_in_a_train(bits: u32, segments: u32) -> Vec<bool> {
    const PAUSE_NS: u64 = 5 * MILLISECOND;
    let mut download = Download::new(Settings::default(), Peers::USUAL);
    download.host.daemon = Daemon {
        is_greedy: true,
        ack_share: Guidance::ONE,
        bits,
        rtt_ns: 20 * MILLISECOND,
        ramp_ns: MILLISECOND,
        grace_ns: 300 * MICROSECOND,
        ..Daemon::default()
    };
    download.play(&[Step::Data(segments), Step::Pause(PAUSE_NS)]);
    held(download, &[Step::Data(30)])
}

#[test]
fn a_broken_train_has_one_gap_of_over_two_milliseconds_after_its_first_ack() {
    let held = held_in_a_train(Guidance::BREAK_TRAINS, 60);
    assert_eq!(held, [&[false][..], &[true; 22], &[false; 7]].concat());
}

#[test]
fn a_train_stays_whole_unless_asked_and_once_half_the_path_has_arrived() {
    for (bits, segments) in [(0, 60), (Guidance::BREAK_TRAINS, 120)] {
        let held = held_in_a_train(bits, segments);
        assert_eq!(held, [false; 30], "{bits} {segments}");
    }
}
