//! Holds that keep ACKs from queueing on the uplink.

use super::{QUEUED, STARVED, Scene, THIN, hold_ms, settled, start::Start};

#[test]
fn a_queue_on_the_uplink_is_relieved_whatever_the_senders_clock() {
    for sender_tick_ms in [0.001, 1.0, 4.0] {
        let scene = Scene {
            sender_tick_ms,
            ..THIN
        };
        assert_eq!(
            hold_ms(settled(scene).rounds(2, scene)),
            4.0,
            "{sender_tick_ms}"
        );
    }
}

#[test]
fn relief_goes_further_behind_a_queue_on_the_downlink() {
    let hold_behind = |down_queue_ms| {
        let scene = Scene {
            down_queue_ms,
            ..THIN
        };
        hold_ms(settled(scene).rounds(10, scene))
    };
    assert!(hold_behind(0.0) < 4.1);
    assert!((14.0..17.0).contains(&hold_behind(30.0)));
}

#[test]
fn relief_uses_all_of_a_queue_that_other_flows_keep_up_but_only_for_small_bursts() {
    let shared = Scene {
        mbit: 30.0,
        down_queue_ms: 12.0,
        up_queue_ms: 10.0,
        starved: 0.75,
        ..Scene::BUSY
    };
    let hold = |scene| hold_ms(settled(scene).rounds(20, scene));
    assert!(hold(shared) > 12.0);
    let alone = Scene {
        starved: 0.3,
        ..shared
    };
    let bunched = Scene {
        up_queue_ms: 30.0,
        ..shared
    };
    let fast = Scene {
        mbit: 150.0,
        ..shared
    };
    for hold_ms in [alone, bunched, fast].map(hold) {
        assert!((6.0..7.0).contains(&hold_ms), "{hold_ms}");
    }
}

/// The holds of the next rounds after a start whose trains have shown 1.5 ms for each ACK.
fn holds_after_trains<const N: usize>(queues_ms: [(f64, f64); N]) -> [f64; N] {
    let mut start = Start::far(1.5);
    for _ in 0..4 {
        start.round();
    }
    queues_ms.map(|(up_queue_ms, down_queue_ms)| {
        hold_ms(start.download.round(Scene {
            up_queue_ms,
            down_queue_ms,
            starved: 0.5,
            // A queue on the downlink leaves no long silence.
            is_paced: down_queue_ms > 0.0,
            ..start.scene
        }))
    })
}

#[test]
fn relief_keeps_to_what_the_uplink_needs_until_the_buffer_shows_room_for_more() {
    let [first, unproven, proven] = holds_after_trains([(30.0, 0.0), (10.0, 0.0), (0.0, 20.0)]);
    assert!((3.5..4.0).contains(&first), "{first}");
    assert_eq!(unproven, first);
    assert!(proven > 11.0, "{proven}");
}

#[test]
fn relief_grows_in_an_unproven_buffer_too_while_the_queue_stays() {
    let holds = holds_after_trains([(30.0, 0.0); 4]);
    assert!(holds[1] > 1.4 * holds[0] && holds[3] > 11.0, "{holds:?}");
}

#[test]
fn relief_that_proves_free_outlasts_its_cause() {
    let mut download = settled(THIN);
    download.rounds(3, THIN);
    assert!(hold_ms(download.rounds(4, Scene::BUSY)) > 4.0);
}

#[test]
fn a_flood_on_the_uplink_is_not_blamed_on_the_hold() {
    let mut download = settled(THIN);
    download.rounds(2, THIN);
    assert_eq!(hold_ms(download.rounds(6, QUEUED)), 16.0);
    let flood = Scene {
        up_queue_ms: 40.0,
        has_loss: true,
        ..STARVED
    };
    assert_eq!(hold_ms(download.rounds(3, flood)), 16.0);
}

#[test]
fn relief_fades_once_the_uplink_is_free() {
    let mut download = settled(THIN);
    download.rounds(3, THIN);
    assert!(hold_ms(download.rounds(10, STARVED)) > 3.0);
    assert_eq!(hold_ms(download.rounds(400, STARVED)), 0.0);
}

#[test]
fn a_fast_flow_keeps_a_short_hold_unless_its_buffer_is_shallow() {
    let hold_after_loss = |mbit, base_rtt_ms, buffer_ms| {
        let scene = Scene {
            mbit,
            base_rtt_ms,
            ..STARVED
        };
        let mut download = settled(scene);
        download.round(Scene {
            down_queue_ms: buffer_ms,
            has_loss: true,
            is_paced: true,
            ..scene
        });
        hold_ms(download.rounds(12, scene))
    };
    assert_eq!(hold_after_loss(1000.0, 32.0, 10.0), 0.5);
    assert_eq!(hold_after_loss(1000.0, 200.0, 10.0), 1.0);
    assert_eq!(hold_after_loss(200.0, 32.0, 10.0), 0.0);
    assert_eq!(hold_after_loss(1000.0, 32.0, 1.0), 0.0);
}
