//! How `auto` passes every ACK while an upload fills the uplink.

use super::{
    MS, Policy, STARVED, Scene, Settings, THIN,
    household::{FULL, Household},
    settled, stride,
};

/// The download's own ACKs fill the uplink, and its data flows evenly.
const CROWDED: Scene = Scene {
    is_paced: true,
    ..FULL
};
/// The time between ACKs that no uplink would queue,
const SPARSE_MS: f64 = 20.0;
/// and between ones that may be the queue themselves.
const DENSE_MS: f64 = 2.0;

impl<const N: usize> Household<N> {
    /// For how many seconds of such rounds the first flow goes on passing, up to 200.
    fn passes_for_s(&mut self, scene: Scene, spacing_ms: f64) -> f64 {
        let since_ns = self.downloads[0].report.end_ns;
        loop {
            let passes = self.round(scene, spacing_ms);
            let elapsed_s = (self.downloads[0].report.end_ns - since_ns) as f64 / (1000.0 * MS);
            if !passes || elapsed_s > 200.0 {
                return elapsed_s;
            }
        }
    }

    /// How many such rounds it takes until the answer is `passes`, if under a thousand.
    fn rounds_until(&mut self, passes: bool, scene: Scene, spacing_ms: f64) -> Option<u32> {
        (1..1000).find(|_| self.round(scene, spacing_ms) == passes)
    }
}

fn beside_an_upload() -> Household<1> {
    let mut household = Household::new();
    let rounds = household.rounds_until(true, FULL, SPARSE_MS);
    assert!(matches!(rounds, Some(2..=4)), "{rounds:?}");
    household
}

/// Beside an upload through our interface, which has been proven for `rounds` of `scene`.
fn beside_our_upload(mbit: f64, scene: Scene, rounds: u32) -> Household<1> {
    let mut household = Household::new();
    household.upload_mbit = mbit;
    assert!(household.rounds_until(true, scene, SPARSE_MS).is_some());
    assert!((0..rounds).all(|_| household.round(scene, SPARSE_MS)));
    household
}

#[test]
fn a_queue_that_few_acks_cannot_explain_is_an_uploads() {
    let mut household = beside_an_upload();
    // The ACKs that now pass are no evidence against it.
    assert!((0..50).all(|_| household.round(FULL, DENSE_MS)));
}

#[test]
fn a_controller_without_a_crowd_remembers_the_evidence_too() {
    let mut download = settled(STARVED);
    let strides = [0; 4].map(|_| {
        download.measure(FULL);
        download.report.acks.advancing = 0;
        stride(download.answer())
    });
    assert_eq!((strides[0], strides[3]), (None, Some(1.0)));
}

#[test]
fn each_sign_of_an_upload_is_needed() {
    let one_packet = Scene {
        up_queue_ms: 50.0,
        ..FULL
    };
    let untimed = Scene {
        has_timestamps: false,
        has_sample: false,
        ..FULL
    };
    let rounds = [
        (FULL, DENSE_MS),
        (CROWDED, SPARSE_MS),
        (one_packet, SPARSE_MS),
        (untimed, SPARSE_MS),
    ]
    .map(|(scene, spacing_ms)| Household::<1>::new().rounds_until(true, scene, spacing_ms));
    assert_eq!(rounds, [None; 4]);
}

#[test]
fn single_rounds_with_the_signs_prove_nothing() {
    let mut household = Household::<1>::new();
    assert!(
        (0..50).all(|_| !household.round(FULL, SPARSE_MS) && !household.round(THIN, SPARSE_MS))
    );
}

#[test]
fn a_recoverys_duplicates_may_be_the_queue() {
    let recovery = Scene {
        has_loss: true,
        down_queue_ms: 30.0,
        ..FULL
    };
    let rounds = Household::<1>::new().rounds_until(true, recovery, SPARSE_MS);
    assert_eq!(rounds, None);
}

#[test]
fn thinning_returns_once_the_upload_ends_but_not_while_it_backs_off() {
    let mut household = beside_an_upload();
    for _ in 0..5 {
        assert!((0..20).all(|_| household.round(THIN, DENSE_MS)));
        assert!(household.round(FULL, DENSE_MS));
    }
    let rounds = household.rounds_until(false, THIN, DENSE_MS).unwrap();
    // Ten of the last full round trips.
    assert_eq!(rounds, 10 * 190 / 60 + 1);
}

#[test]
fn a_proof_expires_after_as_long_as_the_upload_has_lasted() {
    let mut household = beside_an_upload();
    for expected_s in [15.0, 15.0, 30.0, 60.0, 120.0, 120.0] {
        let since_ns = household.downloads[0].report.end_ns;
        // A queue that never drained would become part of the shortest round trip.
        let mut scenes = (1..1000).map(|round| if round % 50 == 0 { STARVED } else { FULL });
        assert!(scenes.any(|scene| !household.round(scene, DENSE_MS)));
        let lasted_ns = household.downloads[0].report.end_ns - since_ns;
        assert_eq!(household.rounds_until(true, FULL, SPARSE_MS), Some(1));
        // Each stretch ends with a whole round.
        let ratio = lasted_ns as f64 / (expected_s * 1000.0 * MS);
        assert!((1.0..1.05).contains(&ratio), "{expected_s} s: {ratio}");
    }
}

#[test]
fn our_own_upload_needs_no_signs_until_the_longest_trust_ends() {
    // The uplink seems wide in the second, as when its queue has become part of RTTmin.
    for scene in [CROWDED, Scene::BUSY] {
        let mut household = beside_our_upload(1.0, FULL, 20);
        household.upload_mbit = 0.1;
        let seconds = household.passes_for_s(scene, 0.4);
        assert!((120.0..120.5).contains(&seconds), "{seconds}");
    }
}

#[test]
fn our_own_upload_may_all_but_stop_for_as_long_as_it_has_lasted_up_to_a_limit() {
    for (rounds, expected_s) in [(26, 5.0), (53, 10.0), (140, 20.0)] {
        let mut household = beside_our_upload(1.0, FULL, rounds);
        household.upload_mbit = 0.02;
        // The mean rate takes 2 s to fall, and the upload lasts that much longer.
        let seconds = household.passes_for_s(CROWDED, DENSE_MS);
        assert!(
            (expected_s..expected_s + 4.5).contains(&seconds),
            "{seconds}"
        );
    }
}

#[test]
fn a_trickle_or_a_paced_sender_gets_no_such_credit() {
    let short_pauses = Scene {
        starved: 0.18,
        ..FULL
    };
    for (mbit, scene, rounds) in [(0.05, FULL, 20), (1.0, FULL, 4), (1.0, short_pauses, 20)] {
        let seconds = beside_our_upload(mbit, scene, rounds).passes_for_s(CROWDED, DENSE_MS);
        assert!(seconds < 2.2, "{mbit} Mbit/s, {rounds} rounds: {seconds}");
    }
}

#[test]
fn the_top_of_our_own_uploads_queue_is_enough_if_the_pauses_are_long() {
    let passes = |mbit, up_queue_ms, starved| {
        let mut household = Household::<1>::new();
        household.upload_mbit = mbit;
        // The upload's onset would let ACKs pass without any proof.
        for _ in 0..60 {
            household.round(STARVED, SPARSE_MS);
        }
        let scene = Scene {
            up_queue_ms,
            starved,
            ..FULL
        };
        household.rounds_until(true, scene, SPARSE_MS).is_some()
    };
    assert!(passes(1.0, 40.0, 0.5));
    assert!(!passes(0.0, 40.0, 0.5), "another host's upload");
    assert!(!passes(0.5, 40.0, 0.5), "a wait for one or two frames");
    assert!(!passes(10.0, 15.0, 0.9), "jitter");
    assert!(!passes(1.0, 40.0, 0.3), "pauses of 24 ms");
}

#[test]
fn two_downloads_need_fewer_acks_for_longer_and_three_stay_thinned() {
    assert!(
        Household::<1>::new()
            .rounds_until(true, FULL, 10.0)
            .is_some()
    );
    assert_eq!(Household::<2>::new().rounds_until(true, FULL, 10.0), None);

    let alone = Household::<1>::new().rounds_until(true, FULL, SPARSE_MS);
    let together = Household::<2>::new().rounds_until(true, FULL, SPARSE_MS);
    assert!(alone.is_some() && together > alone, "{together:?}");
    assert_eq!(
        Household::<3>::new().rounds_until(true, FULL, SPARSE_MS),
        None
    );
}

#[test]
fn beside_our_own_upload_two_downloads_need_no_fewer_acks_than_one_once_they_are_counted() {
    let mut household = Household::<2>::new();
    household.upload_mbit = 1.0;
    let rounds = household.rounds_until(true, FULL, 10.0);
    // The first round after 1.5 s.
    assert!(matches!(rounds, Some(9..=10)), "{rounds:?}");

    let mut household = Household::<3>::new();
    household.upload_mbit = 1.0;
    assert_eq!(household.rounds_until(true, FULL, 10.0), None);
}

#[test]
fn low_latency_keeps_thinning() {
    let mut household = Household::<1>::with(Settings {
        low_latency: true,
        ..Settings::new(Policy::Auto)
    });
    assert_eq!(household.rounds_until(true, FULL, SPARSE_MS), None);
}

#[test]
fn a_paced_flow_keeps_no_stride_that_an_upload_caused() {
    let mut household = Household::<1>::new();
    let loss = Scene {
        has_loss: true,
        ..STARVED
    };
    household.round(loss, DENSE_MS);
    assert!(household.rounds_until(false, FULL, DENSE_MS).is_some());
    assert!(household.rounds_until(true, FULL, SPARSE_MS).is_some());
    assert!((0..10).all(|_| household.round(FULL, DENSE_MS)));
    // A little more than the queue that pacing keeps would preserve any stride.
    let after = Scene {
        up_queue_ms: 8.0,
        ..STARVED
    };
    assert!(household.rounds_until(false, after, DENSE_MS).is_some());
    let first = stride(household.downloads[0].guidance).unwrap();
    assert!(first < 2.1, "{first}");
}
