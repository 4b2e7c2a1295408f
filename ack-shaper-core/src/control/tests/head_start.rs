//! How `auto` passes every ACK of a slow start behind the queue of our own upload.

use super::{MS, Policy, Report, STARVED, Scene, Settings, start::Start, stride};

/// What an ACK takes on an uplink of 1 Mbit/s.
const ACK_MS: f64 = 0.528;

/// A slow start beside an upload of `mbit` that began long before.
struct Latecomer {
    start: Start,
    mbit: f64,
    /// When the upload was last noted, and its bytes until then.
    uploaded: (u64, u64),
}

impl Latecomer {
    fn new(first_rtt_ms: f64, ack_ms: f64, mbit: f64) -> Self {
        Self::with(Settings::new(Policy::Auto), first_rtt_ms, ack_ms, mbit)
    }

    fn with(settings: Settings, first_rtt_ms: f64, ack_ms: f64, mbit: f64) -> Self {
        let mut start = Start::new(settings, first_rtt_ms, ack_ms);
        // A round trip that varies leaves no opening, whose strides could pass for this rule's.
        start.scene.down_queue_ms = first_rtt_ms / 6.0;
        // It varied before this start too, or it would count as a stall.
        start.download.round(start.scene);
        start.download.measure(Scene {
            starved: 0.999,
            ..start.scene
        });
        start.download.report.bits |= Report::AFTER_IDLE;
        start.download.answer();
        start.download.report.end_ns += (5000.0 * MS) as u64;
        start.crowd.note_uploaded(0, 0);
        Self {
            start,
            mbit,
            uploaded: (0, 0),
        }
    }

    fn note_upload(&mut self) {
        let now_ns = self.start.download.report.end_ns;
        let (then_ns, before) = self.uploaded;
        let bytes = before + (self.mbit / 8e3 * (now_ns - then_ns) as f64) as u64;
        self.uploaded = (now_ns, bytes);
        self.start.crowd.note_uploaded(now_ns, bytes);
    }

    /// The stride after each of the next trains. The first has ten segments.
    fn trains<const N: usize>(&mut self) -> [Option<f64>; N] {
        [(); N].map(|()| {
            self.note_upload();
            stride(self.start.round())
        })
    }

    /// The stride after a loss has ended slow start, in a buffer too deep for the pacer.
    fn after_loss(&mut self) -> Option<f64> {
        self.note_upload();
        let scene = Scene {
            base_rtt_ms: self.start.scene.base_rtt_ms,
            // Longer than the round's silence, or a stall would explain it.
            down_queue_ms: self.start.scene.base_rtt_ms + 40.0,
            has_loss: true,
            ..STARVED
        };
        let Start {
            download, crowd, ..
        } = &mut self.start;
        stride(download.round_among(scene, crowd))
    }

    fn stays_thinned(mut self) -> bool {
        self.trains() == [None; 4] && self.after_loss().is_none()
    }
}

#[test]
fn every_ack_passes_in_slow_start_and_after_it() {
    let mut latecomer = Latecomer::new(200.0, ACK_MS, 1.0);
    assert_eq!(latecomer.trains(), [Some(1.0); 5]);
    assert_eq!(latecomer.after_loss(), Some(1.0));
}

#[test]
fn each_sign_of_a_head_start_is_needed() {
    let beside = |rtt_ms, ack_ms, mbit| !Latecomer::new(rtt_ms, ack_ms, mbit).stays_thinned();
    assert!(beside(70.0, ACK_MS, 1.0));
    assert!(!beside(50.0, ACK_MS, 1.0), "a short round trip");
    assert!(!beside(65.0, 3.0, 0.3), "a wait for one or two frames");
    assert!(!beside(2000.0, 10.0, 0.05), "a trickle");
    assert!(!beside(200.0, 0.1, 5.0), "an uplink too fast to pace");
}

#[test]
fn an_upload_that_leaves_room_on_the_uplink_is_soon_no_reason() {
    let mut latecomer = Latecomer::new(200.0, 0.75, 0.3);
    assert_eq!(latecomer.trains(), [Some(1.0)]);
    assert!(latecomer.stays_thinned());
}

#[test]
fn a_train_that_shows_room_takes_the_presumption_back() {
    let mut latecomer = Latecomer::new(200.0, 2.0, 0.3);
    assert_eq!(latecomer.trains(), [Some(1.0); 3]);
    latecomer.start.ack_ms = 0.5;
    assert_eq!(latecomer.trains(), [Some(1.0), None]);
    assert_eq!(latecomer.after_loss(), None);
}

#[test]
fn another_flows_train_takes_nothing_back() {
    let [mut first, mut second] = [2.0, 0.5].map(|ack_ms| Latecomer::new(200.0, ack_ms, 0.3));
    second.start.download.report.born_ns += 1;
    first.trains::<3>();
    core::mem::swap(&mut first.start.crowd, &mut second.start.crowd);
    assert_eq!(second.trains(), [Some(1.0); 2]);
    core::mem::swap(&mut first.start.crowd, &mut second.start.crowd);
    assert_eq!(first.after_loss(), Some(1.0));
}

#[test]
fn what_the_acks_take_from_the_upload_is_no_room() {
    let mut latecomer = Latecomer::new(200.0, ACK_MS, 1.0);
    latecomer.trains::<1>();
    latecomer.mbit = 0.2;
    assert_eq!(latecomer.trains(), [Some(1.0); 5]);
}

#[test]
fn a_round_that_holds_few_of_the_answers_shows_no_room() {
    let mut latecomer = Latecomer::new(200.0, ACK_MS, 1.0);
    latecomer.trains::<3>();
    (latecomer.start.segments, latecomer.start.train_ms) = (3.0, 1.5);
    latecomer.trains::<1>();
    assert_eq!(latecomer.after_loss(), Some(1.0));
}

#[test]
fn a_sender_that_paces_after_its_first_windows_is_thinned() {
    let mut latecomer = Latecomer::new(200.0, ACK_MS, 1.0);
    assert_eq!(latecomer.trains(), [Some(1.0); 2]);
    latecomer.start.train_ms = 240.0;
    assert_eq!(latecomer.trains(), [None]);
}

#[test]
fn low_latency_presumes_nothing() {
    let settings = Settings {
        low_latency: true,
        ..Settings::new(Policy::Auto)
    };
    assert!(Latecomer::with(settings, 200.0, ACK_MS, 1.0).stays_thinned());
}
