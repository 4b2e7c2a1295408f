//! When the ACKs of many downloads take turns with an upload's packets, and how many fit a turn.

use super::{
    Download, Guidance, MS, MSS, Policy, STARVED, Scene, Settings, hold_ms,
    household::{FULL, Household},
};

const LOSSY: Scene = Scene {
    has_loss: true,
    ..FULL
};
const SPACING_MS: f64 = 5.0;
const UPLOAD_MBIT: f64 = 0.8;

impl<const N: usize> Household<N> {
    /// Whether the first flow takes turns after some rounds of `scene`.
    fn takes_turns_after(&mut self, rounds: u32, scene: Scene) -> bool {
        (0..rounds).for_each(|_| _ = self.round(scene, SPACING_MS));
        self.downloads[0].guidance.has(Guidance::TAKE_TURNS)
    }

    /// The segments that may be acknowledged before the upload's next packet.
    fn fill_turn(&mut self) -> u32 {
        let fits = |_: &u32| {
            let has_room = self.crowd.has_room_for_ack();
            if has_room {
                self.crowd.note_ack(MSS as u64, 0);
            }
            has_room
        };
        (0..10_000).take_while(fits).count() as u32
    }

    /// Sends a full frame of the upload, on time.
    fn upload_frame(&mut self) {
        let frame_ns = 1500.0 * 8e3 / self.upload_mbit;
        self.uploaded_bytes += 1500;
        let at_ns = self.downloads[0].report.end_ns + frame_ns as u64;
        self.crowd.note_uploaded(at_ns, self.uploaded_bytes);
    }
}

fn uploading<const N: usize>(mut household: Household<N>) -> Household<N> {
    household.upload_mbit = UPLOAD_MBIT;
    household
}

/// Four downloads that have lost segments behind a downlink queue of `buffer_ms`.
fn overflowing(buffer_ms: f64) -> Household<4> {
    let mut household = uploading(Household::new());
    let queued = Scene {
        down_queue_ms: buffer_ms,
        starved: 0.875,
        ..LOSSY
    };
    household.takes_turns_after(12, queued);
    household
}

#[test]
fn three_downloads_take_turns_once_one_has_lost_segments_beside_our_upload() {
    let mut household = uploading(Household::<3>::new());
    assert!(!household.takes_turns_after(10, FULL));
    assert!(household.takes_turns_after(1, LOSSY));
    assert!(household.takes_turns_after(50, FULL));
}

#[test]
fn a_download_in_slow_start_needs_no_loss_for_that() {
    let mut household = uploading(Household::<4>::new());
    assert!(!household.takes_turns_after(10, FULL));
    let mut newcomer = Download::new(Settings::default(), FULL.base_rtt_ms + FULL.up_queue_ms);
    newcomer.report.end_ns = household.downloads[0].report.end_ns;
    household.downloads[0] = newcomer;
    household.takes_turns_after(2, FULL);
    assert!(household.downloads[3].guidance.has(Guidance::TAKE_TURNS));
    assert!(!household.takes_turns_after(10, FULL));
}

#[test]
fn one_or_two_downloads_take_none() {
    assert!(!uploading(Household::<1>::new()).takes_turns_after(20, LOSSY));
    assert!(!uploading(Household::<2>::new()).takes_turns_after(20, LOSSY));
}

#[test]
fn another_hosts_upload_has_no_packets_to_wait_for() {
    assert!(!Household::<4>::new().takes_turns_after(20, LOSSY));
}

#[test]
fn low_latency_takes_none() {
    let settings = Settings {
        low_latency: true,
        ..Settings::new(Policy::Auto)
    };
    assert!(!uploading(Household::<4>::with(settings)).takes_turns_after(20, LOSSY));
}

#[test]
fn an_upload_with_a_queue_of_its_own_causes_none() {
    let apart = Scene {
        up_queue_ms: 12.0,
        ..LOSSY
    };
    let mut household = uploading(Household::<4>::new());
    assert!(!household.takes_turns_after(50, apart));

    let unlucky = Scene {
        up_queue_ms: 35.0,
        ..LOSSY
    };
    for _ in 0..10 {
        assert!(!household.takes_turns_after(1, unlucky));
        assert!(!household.takes_turns_after(5, apart));
    }
}

#[test]
fn a_deep_buffer_needs_none() {
    assert!(overflowing(100.0).takes_turns_after(1, FULL));
    assert!(!overflowing(120.0).takes_turns_after(1, FULL));
}

#[test]
fn turns_end_with_the_upload_or_with_its_queue() {
    let mut ended = overflowing(40.0);
    ended.upload_mbit = 0.0;
    assert!(!ended.takes_turns_after(8, FULL));

    assert!(!overflowing(40.0).takes_turns_after(3, STARVED));
}

#[test]
fn a_queue_that_returns_soon_needs_no_new_loss() {
    let resumes_after = |seconds: f64| {
        let mut household = overflowing(40.0);
        household.takes_turns_after((seconds * 1000.0 / STARVED.base_rtt_ms) as u32, STARVED);
        household.takes_turns_after(2, FULL)
    };
    assert!(resumes_after(2.5));
    assert!(!resumes_after(3.5));
}

#[test]
fn the_wait_for_a_turn_does_not_keep_them_going() {
    let seeming = Scene {
        up_queue_ms: 42.0,
        ..FULL
    };
    let ends = |wait_ms: f64| {
        let mut household = overflowing(40.0);
        (0..10).any(|_| {
            (0..50).for_each(|_| household.crowd.note_ack(0, (wait_ms * MS) as u64));
            !household.takes_turns_after(1, seeming)
        })
    };
    assert!(!ends(0.0));
    assert!(ends(30.0));
}

#[test]
fn a_turn_releases_less_than_the_buffer_holds_and_each_frame_makes_room_for_its_time() {
    for buffer_ms in [12.0, 25.0, 50.0] {
        let mut household = overflowing(buffer_ms);
        let segment_ms = MSS / FULL.bytes_per_ms();
        let burst_ms = f64::from(household.fill_turn()) * segment_ms;
        assert!(
            (buffer_ms / 4.0..buffer_ms * 0.75).contains(&burst_ms),
            "{burst_ms} ms for {buffer_ms}"
        );
        assert_eq!(household.fill_turn(), 0);

        household.upload_frame();
        let next_ms = f64::from(household.fill_turn()) * segment_ms;
        let frame_ms = 1500.0 * 8e3 / UPLOAD_MBIT / MS;
        assert!(
            (0.9..1.25).contains(&(next_ms / frame_ms.min(burst_ms))),
            "{next_ms} ms for {buffer_ms}"
        );
    }
}

#[test]
fn acks_that_could_not_wait_do_not_block_the_turns_after_them() {
    let mut household = overflowing(40.0);
    household.crowd.note_ack(u64::MAX, 0);
    assert!(!household.crowd.has_room_for_ack());
    household.upload_frame();
    household.upload_frame();
    assert!(household.crowd.has_room_for_ack());
}

#[test]
fn one_round_shows_the_buffer_though_the_upload_gives_it_a_silence() {
    let mut household = overflowing(10.0);
    let queued = Scene {
        down_queue_ms: 120.0,
        ..FULL
    };
    household.takes_turns_after(1, queued);
    assert!(!household.takes_turns_after(1, FULL));
}

#[test]
fn a_smaller_buffer_gets_more_acks() {
    let hold_ms = |buffer_ms| hold_ms(overflowing(buffer_ms).downloads[0].guidance);
    assert!(hold_ms(10.0) < 0.7 * hold_ms(40.0));
}
