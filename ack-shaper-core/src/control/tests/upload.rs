//! How `auto` passes the stack's usual share of ACKs while an upload fills the uplink.

use core::array;

use super::{Crowd, Download, MS, Policy, STARVED, Scene, Settings, THIN, settle, settled, stride};

/// Rounds of 190 ms, with a long pause in each.
const FULL: Scene = Scene {
    up_queue_ms: 150.0,
    ..STARVED
};
/// The time between ACKs that no uplink would queue,
const SPARSE_MS: f64 = 20.0;
/// and between ones that may be the queue themselves.
const DENSE_MS: f64 = 2.0;

/// Downloads on one uplink, whose rounds end together.
struct Household<const N: usize> {
    downloads: [Download; N],
    crowd: Crowd,
}

impl<const N: usize> Household<N> {
    fn new() -> Self {
        Self::with(Settings::new(Policy::Auto))
    }

    fn with(settings: Settings) -> Self {
        let downloads = array::from_fn(|index| {
            let mut download = Download::new(settings, STARVED.base_rtt_ms);
            download.report.born_ns += index as u64;
            settle(download, STARVED)
        });
        Self {
            downloads,
            crowd: Crowd::default(),
        }
    }

    /// A round in which the ACKs of all flows together leave `spacing_ms` apart. Returns whether
    /// the first flow then passes one for every second segment.
    fn round(&mut self, scene: Scene, spacing_ms: f64) -> bool {
        for download in &mut self.downloads {
            let before = download.report.acks.advancing;
            download.measure(scene);
            let acks = download.report.duration_ns() as f64 / (N as f64 * spacing_ms * MS);
            download.report.acks.advancing = before + acks as u32;
            download.guidance = download
                .controller
                .on_report_among(&download.report, &mut self.crowd);
        }
        stride(self.downloads[0].guidance) == Some(2.0)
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
    assert_eq!((strides[0], strides[3]), (None, Some(2.0)));
}

#[test]
fn each_sign_of_an_upload_is_needed() {
    let even = Scene {
        is_paced: true,
        ..FULL
    };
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
        (even, SPARSE_MS),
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
