use super::Direction::{Down, Up};
use super::*;
use crate::units::{Percent, Rate};

/// At 8 Mbit/s, this many bytes take a millisecond.
const FRAME: usize = 1000;

fn ms(ms: u64) -> Duration {
    Duration::from_millis(ms)
}

fn config() -> LinkConfig {
    LinkConfig::new(Rate::mbit(8), Rate::mbit(8), ms(20)).with_buffer(Down, ms(100_000))
}

fn burst(config: &LinkConfig, frames: u32) -> Link<u32> {
    let mut link = Link::new(config);
    for number in 0..frames {
        link.send(ms(0), Down, number, FRAME);
    }
    link
}

/// Every delivery, as the packet and the millisecond at which it came.
fn drain(mut link: Link<u32>) -> Vec<(u32, u128)> {
    let mut arrivals = Vec::new();
    while let Some(now) = link.deadline() {
        while let Some(delivery) = link.poll(now) {
            assert_eq!(delivery.at, now, "the deadline came after the arrival");
            arrivals.push((delivery.packet, now.as_millis()));
        }
    }
    arrivals
}

#[test]
fn a_burst_arrives_spaced_by_the_rate_after_the_delay() {
    assert_eq!(drain(burst(&config(), 3)), [(0, 11), (1, 12), (2, 13)]);
}

#[test]
fn polling_late_changes_neither_due_times_nor_queueing_delays() {
    let mut link = burst(&config(), 3);
    let last = std::iter::from_fn(|| link.poll(ms(500))).last().unwrap();
    assert_eq!((last.at, last.queued_for), (ms(13), ms(2)));
}

#[test]
fn an_idle_link_saves_up_no_credit() {
    let mut link = Link::new(&config());
    link.send(ms(50), Down, 0, FRAME);
    link.send(ms(50), Down, 1, FRAME);
    assert_eq!(drain(link), [(0, 61), (1, 62)]);
}

#[test]
fn a_full_queue_drops_the_newcomer() {
    for limit in [Limit::Packets(2), Limit::Bytes(2 * FRAME + 999)] {
        let mut config = config();
        config.paths.down.queue = limit;
        let mut link = burst(&config, 3);
        assert_eq!(link.send(ms(0), Down, 3, FRAME), Some(3));
        assert_eq!(link.send(ms(2), Down, 4, FRAME), None);
        assert_eq!(link.counters(Down).overflowed, 1);
    }
}

#[test]
fn codel_spares_a_short_burst_and_then_drops_ever_faster() {
    let config = config().with_discipline(Down, Discipline::CoDel);
    assert_eq!(drain(burst(&config, 100)).len(), 100);

    let mut link = burst(&config, 400);
    link.backlog(ms(1000), Down);
    assert_eq!(link.counters(Down).overflowed, 5);
    let arrivals = drain(link);
    let after_drops = arrivals
        .windows(2)
        .filter(|pair| pair[1].0 != pair[0].0 + 1);
    // The wait passes 5 ms at 5 ms. Drops follow after 100, 100, 100/√2, 100/√3 and 100/√4 ms.
    let sent_ms: Vec<_> = after_drops.map(|pair| pair[1].1 - 11).collect();
    assert_eq!(sent_ms, [105, 205, 276, 334, 384]);
}

#[test]
fn a_policer_passes_a_bucket_at_once_and_then_its_rate() {
    let policer = Discipline::Policer {
        rate: Rate::mbit(1),
        bucket: ms(24),
    };
    let mut link = burst(&config().with_discipline(Down, policer), 5);
    for (number, at) in [(5, 7), (6, 8), (7, 9)] {
        link.send(ms(at), Down, number, FRAME);
    }
    assert_eq!(drain(link), [(0, 11), (1, 12), (2, 13), (6, 19)]);
}

#[test]
fn a_rate_step_applies_to_frames_that_already_wait() {
    let mut config = config();
    config.paths.down.rate = Schedule::constant(Rate::mbit(8)).then(ms(2), Rate::mbit(2));
    assert_eq!(
        drain(burst(&config, 4)),
        [(0, 11), (1, 12), (2, 16), (3, 20)]
    );
}

#[test]
fn a_shrinking_delay_keeps_the_order() {
    let mut config = config();
    config.paths.down.delay = Schedule::constant(ms(10)).then(ms(1), ms(1));
    assert_eq!(drain(burst(&config, 2)), [(0, 11), (1, 11)]);
}

#[test]
fn loss_has_its_share_and_follows_the_seed() {
    let mut config = config().with_loss(Down, Percent(10.0));
    let first = drain(burst(&config, 10_000));
    assert!((8_850..9_150).contains(&first.len()), "{}", first.len());
    assert_eq!(drain(burst(&config, 10_000)), first);
    config.seed += 1;
    assert_ne!(drain(burst(&config, 10_000)), first);
}

#[test]
fn reordered_frames_are_overtaken_but_not_lost() {
    let mut config = config();
    config.paths.down.reordering = Reordering {
        share: Percent(10.0),
        extra_delay: ms(5),
    };
    let arrivals = drain(burst(&config, 1000));
    let late = arrivals
        .iter()
        .filter(|&&(number, at)| at == u128::from(number) + 16)
        .count();
    assert_eq!(arrivals.len(), 1000);
    assert!((60..140).contains(&late), "{late}");
    assert!(!arrivals.is_sorted());
}

/// How long each frame waits for its turn, if one is sent every `step_ms` for 100 s.
fn waits_for_turns(config: &LinkConfig, step_ms: usize) -> Vec<Duration> {
    let mut link = Link::new(config);
    for sent in (0..100_000).step_by(step_ms).map(ms) {
        link.send(sent, Down, sent, FRAME);
    }
    std::iter::from_fn(|| link.poll(Duration::MAX))
        .map(|delivery| delivery.at - delivery.packet - ms(11))
        .collect()
}

#[test]
fn a_frame_waits_a_third_of_the_longest_gap_on_average_and_never_longer_than_it() {
    let waits = waits_for_turns(&config().with_jitter(Down, ms(9)), 2);
    assert!(waits.iter().all(|wait| *wait <= ms(9)));
    let mean_ms = waits.iter().sum::<Duration>().as_secs_f64() * 1e3 / waits.len() as f64;
    assert!((2.9..3.1).contains(&mean_ms), "{mean_ms}");
}

#[test]
fn turns_follow_the_seed_whatever_the_traffic() {
    let mut config = config().with_jitter(Down, ms(9));
    let (dense, sparse) = (waits_for_turns(&config, 2), waits_for_turns(&config, 20));
    assert!(dense.iter().step_by(10).eq(&sparse));
    config.seed += 1;
    assert_ne!(waits_for_turns(&config, 20), sparse);
}

#[test]
fn a_stall_delivers_its_frames_together_and_delays_no_others() {
    let waits = waits_for_turns(&config().with_stall(Down, ms(10), ms(20)), 5);
    assert_eq!(waits[..8], [0, 0, 20, 15, 10, 5, 0, 0].map(ms));
    assert!(waits[8..].iter().all(Duration::is_zero));
}

#[test]
fn half_duplex_directions_take_turns_and_pay_for_each_frame() {
    let mut config = config();
    config.medium = Medium::HalfDuplex {
        frame_overhead: ms(2),
    };
    let mut link = burst(&config, 2);
    link.send(ms(0), Up, 9, FRAME);
    assert_eq!(drain(link), [(0, 13), (9, 16), (1, 19)]);
}
