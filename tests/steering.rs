//! What `--low-latency` does to the bottleneck's queue, with real senders.
//!
//! A queue that is short but not empty shows a full link, so no test needs a rate.

use std::{ops::RangeInclusive, time::Duration};

use ack_shaper_lab::{
    link::{Direction, LinkConfig},
    testbed::{Family, Flow, Testbed, Transfer},
    units::Rate,
};
use anyhow::{Result, ensure};

use crate::{
    case,
    support::{
        daemon::Daemon,
        harness::{Need, Test},
        rig::ENDLESS,
        wait_until,
    },
};

/// A second of the downlink.
const STRETCH_SEGMENTS: u64 = 800;
const SHORT_QUEUE: RangeInclusive<Duration> = ms(1)..=ms(15);

pub fn tests() -> Vec<Test> {
    vec![
        case!(the_queue_is_short_again_after_the_round_trip, "grows").needs(Need::Host),
        case!(the_queue_is_short_again_after_the_round_trip, "shrinks").needs(Need::Host),
        case!(flows_that_arrive_one_by_one_keep_the_queue_short).needs(Need::Host),
        case!(a_slow_uplink_does_not_take_over_the_queue).needs(Need::Host),
        case!(a_rival_leaves_a_share_and_no_queue_when_it_goes).needs(Need::Host),
    ]
}

const fn ms(ms: u64) -> Duration {
    Duration::from_millis(ms)
}

fn bloated(rtt: Duration) -> LinkConfig {
    LinkConfig::new(Rate::mbit(10), Rate::mbit(2), rtt).with_buffer(Direction::Down, ms(300))
}

fn attach(testbed: &Testbed) -> Result<Daemon> {
    Daemon::attach(&testbed.hosts.client, "eth0 --low-latency")
}

/// Reno would fill the buffer soonest.
fn download(testbed: &Testbed) -> Result<Flow> {
    let transfer = Transfer::download(ENDLESS).congestion("reno");
    testbed.hosts.start(&transfer)
}

/// The median wait on the downlink over the next `stretches`.
fn queue_over(testbed: &Testbed, stretches: u64) -> Result<Duration> {
    let before = testbed.wire();
    let since = || testbed.wire().since(&before).traffic.down;
    wait_until("data arrives", || {
        Ok(since().data_segments >= stretches * STRETCH_SEGMENTS)
    })?;
    Ok(since().queueing.median())
}

fn wait_for_short_queue(testbed: &Testbed) -> Result<()> {
    // A queue on its way up or down passes through the range too.
    let mut streak = 0;
    wait_until("the link is full and the queue short", || {
        let is_short = SHORT_QUEUE.contains(&queue_over(testbed, 1)?);
        streak = if is_short { streak + 1 } else { 0 };
        Ok(streak == 2)
    })
}

fn the_queue_is_short_again_after_the_round_trip(change: &str) -> Result<()> {
    const STEP: Duration = ms(3000);
    let (before, after) = if change == "grows" {
        (ms(10), ms(100))
    } else {
        (ms(100), ms(10))
    };
    let mut link = bloated(before);
    for path in [&mut link.paths.down, &mut link.paths.up] {
        path.delay = path.delay.clone().then(STEP, after / 2);
    }
    let testbed = Testbed::new(&link)?;
    let daemon = attach(&testbed)?;
    testbed.restart(&link);
    let download = download(&testbed)?;
    wait_until("the path has changed", || Ok(testbed.now() > STEP))?;
    wait_for_short_queue(&testbed)?;
    download.stop()?;
    daemon.stop()
}

fn flows_that_arrive_one_by_one_keep_the_queue_short() -> Result<()> {
    let testbed = Testbed::new(&bloated(ms(60)))?;
    let daemon = attach(&testbed)?;
    let mut downloads = Vec::new();
    for _ in 0..6 {
        downloads.push(download(&testbed)?);
        queue_over(&testbed, 1)?;
    }
    wait_for_short_queue(&testbed)?;
    let queue = queue_over(&testbed, 5)?;
    ensure!(SHORT_QUEUE.contains(&queue), "a queue of {queue:?}");
    for download in downloads {
        download.stop()?;
    }
    daemon.stop()
}

fn a_slow_uplink_does_not_take_over_the_queue() -> Result<()> {
    // An ACK takes over 5 ms, which is longer than the usual hold.
    let link = LinkConfig::new(Rate::mbit(10), Rate::kbit(100), ms(40))
        .with_buffer(Direction::Down, ms(300));
    let testbed = Testbed::new(&link)?;
    let daemon = attach(&testbed)?;
    let download = download(&testbed)?;
    queue_over(&testbed, 3)?;

    let before = testbed.wire();
    let down = queue_over(&testbed, 4)?;
    let up = testbed.wire().since(&before).traffic.up.queueing.median();
    ensure!(
        SHORT_QUEUE.contains(&down) && up < ms(10),
        "queues of {down:?} down and {up:?} up"
    );
    download.stop()?;
    daemon.stop()
}

fn a_rival_leaves_a_share_and_no_queue_when_it_goes() -> Result<()> {
    let testbed = Testbed::new(&bloated(ms(40)))?;
    // The shaper misses its handshake, and so leaves its window alone.
    let rival = testbed.hosts.connect(Family::V4, "reno")?;
    let daemon = attach(&testbed)?;
    // A sender that starts behind the rival would be limited by its own window, and not by the cap.
    let steered = download(&testbed)?;
    queue_over(&testbed, 1)?;
    let rival = Flow::over(rival, Direction::Down, ENDLESS)?;
    queue_over(&testbed, 3)?;

    let before = [steered.received(), rival.received()];
    let queue = queue_over(&testbed, 5)?;
    let (ours, theirs) = (steered.received() - before[0], rival.received() - before[1]);
    ensure!(queue > ms(100), "the rival queues only {queue:?}");
    ensure!(9 * ours >= theirs, "{ours} bytes beside {theirs}");
    rival.stop()?;
    wait_for_short_queue(&testbed)?;
    steered.stop()?;
    daemon.stop()
}
