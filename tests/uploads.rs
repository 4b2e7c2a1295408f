//! A download beside an upload that fills the uplink.
//!
//! Fewer ACKs would not shorten the upload's queue, and the bursts that answer them would overflow
//! the downlink's buffer.

use std::time::{Duration, Instant};

use ack_shaper_lab::{
    link::{Direction, LinkConfig},
    testbed::{Amount, Frame, Stage, Testbed, Transfer},
    units::Rate,
};
use anyhow::{Context, Result, ensure};

use crate::{
    case,
    support::{
        daemon::Daemon,
        harness::{Need, Test},
        rig::{ENDLESS, acks_per_segment},
        wait_until,
    },
};

pub fn tests() -> Vec<Test> {
    vec![
        case!(acks_pass_while_an_upload_fills_the_uplink).needs(Need::Host),
        case!(acks_keep_passing_while_they_crowd_our_own_upload).needs(Need::Host),
        case!(a_slow_start_behind_our_own_uploads_queue_keeps_its_acks).needs(Need::Host),
        case!(the_acks_right_behind_a_large_request_pass).needs(Need::Host),
    ]
}

fn thin_link(down_mbit: u64) -> Result<Testbed> {
    let link = LinkConfig::new(
        Rate::mbit(down_mbit),
        Rate::mbit(1),
        Duration::from_millis(30),
    );
    Testbed::new(&link.with_buffer(Direction::Up, Duration::from_millis(200)))
}

fn wait_for_passing(testbed: &Testbed) -> Result<()> {
    // A recovery draws many ACKs too, but does not last.
    let mut streak = 0;
    wait_until("ACKs pass", || {
        streak = if acks_per_segment(testbed, 1000)? > 0.4 {
            streak + 1
        } else {
            0
        };
        Ok(streak == 3)
    })
}

fn acks_pass_while_an_upload_fills_the_uplink() -> Result<()> {
    let testbed = thin_link(50)?;
    let daemon = Daemon::attach(&testbed.hosts.client, "eth0")?;
    let is_thinned = || Ok(acks_per_segment(&testbed, 1000)? < 0.2);
    let download = testbed.hosts.start(&Transfer::download(ENDLESS))?;
    wait_until("ACKs are thinned", is_thinned)?;

    let upload = testbed.hosts.start(&Transfer::upload(ENDLESS))?;
    wait_for_passing(&testbed)?;
    upload.stop()?;
    wait_until("ACKs are thinned again", is_thinned)?;
    download.stop()?;
    daemon.stop()
}

fn acks_keep_passing_while_they_crowd_our_own_upload() -> Result<()> {
    /// Long enough for the download to take the uplink, and for its signs of the upload to expire.
    const WATCH: Duration = Duration::from_secs(20);
    // Its ACKs take two thirds of the uplink. More could stall the upload, which ends the rule.
    let testbed = thin_link(30)?;
    let daemon = Daemon::attach(&testbed.hosts.client, "eth0")?;
    // The download then takes most of the upload's queue for the path.
    let upload = testbed.hosts.start(&Transfer::upload(ENDLESS))?;
    let download = testbed.hosts.start(&Transfer::download(ENDLESS))?;
    wait_for_passing(&testbed)?;

    let start = Instant::now();
    let (mut wire, mut offered) = (testbed.wire(), daemon.stats()?.acks_in);
    let (first_wire, first_offered) = (wire.clone(), offered);
    while start.elapsed() < WATCH {
        acks_per_segment(&testbed, 300)?;
        let (wire_before, offered_before) = (wire, offered);
        (wire, offered) = (testbed.wire(), daemon.stats()?.acks_in);
        let traffic = wire.since(&wire_before).traffic;
        // The stack itself sends far fewer for a burst or a recovery.
        let due = (traffic.down.data_segments / 2).min(offered - offered_before);
        let (sent, elapsed) = (traffic.up.pure_acks, start.elapsed());
        ensure!(2 * sent >= due, "{sent} of {due} ACKs after {elapsed:?}");
    }
    // That includes the extra ones of a recovery.
    let sent = wire.since(&first_wire).traffic.up.pure_acks;
    let offered = offered - first_offered;
    ensure!(100 * sent >= 99 * offered, "{sent} of {offered} ACKs");
    upload.stop()?;
    download.stop()?;
    daemon.stop()
}

fn a_slow_start_behind_our_own_uploads_queue_keeps_its_acks() -> Result<()> {
    let testbed = thin_link(50)?;
    let daemon = Daemon::attach(&testbed.hosts.client, "eth0")?;
    let upload = testbed.hosts.start(&Transfer::upload(ENDLESS))?;
    wait_until("the upload has filled the queue", || {
        Ok(testbed.wire().traffic.up.data_segments >= 250)
    })?;

    // Several, because one may meet the queue at its lowest. Each ends within its slow start.
    let (wire, offered) = (testbed.wire(), daemon.stats()?.acks_in);
    for _ in 0..8 {
        let download = Transfer::download(Amount::Bytes(300_000));
        testbed.hosts.transfer(&download)?;
    }
    let offered = daemon.stats()?.acks_in - offered;
    let sent = testbed.wire().since(&wire).traffic.up.pure_acks;
    ensure!(
        offered > 500 && 4 * sent >= 3 * offered,
        "{sent} of {offered} ACKs"
    );
    upload.stop()?;
    daemon.stop()
}

fn the_acks_right_behind_a_large_request_pass() -> Result<()> {
    const RTT: Duration = Duration::from_millis(150);
    let link = LinkConfig::new(Rate::mbit(20), Rate::mbit(1), RTT);
    let testbed = Testbed::new(&link.with_buffer(Direction::Up, Duration::from_millis(200)))?;
    let daemon = Daemon::attach(&testbed.hosts.client, "eth0")?;
    let download = testbed.hosts.start(&Transfer::download(ENDLESS))?;

    // Guidance alone would come too late for most of them, as it waits for the end of a round.
    let mut shares = Vec::new();
    for _ in 0..7 {
        wait_until("ACKs are thinned", || {
            Ok(acks_per_segment(&testbed, 1500)? < 0.2)
        })?;
        let frames = testbed.record();
        let request = Transfer::upload(Amount::Bytes(14_000));
        testbed.hosts.transfer(&request)?;
        let frames: Vec<Frame> = frames.try_iter().collect();
        shares.push(acks_per_segment_behind_upload(&frames, RTT / 2)?);
    }
    shares.sort_by(f64::total_cmp);
    // The stack sends 0.5, and a busy machine may wake the daemon late for one or two.
    ensure!(shares[2] > 0.3, "ACKs for each segment: {shares:.2?}");
    ensure!(daemon.stats()?.passed["upload"] > 0);
    download.stop()?;
    daemon.stop()
}

/// The ACKs that left for each segment that came, within `span` of the first large frame to leave.
fn acks_per_segment_behind_upload(frames: &[Frame], span: Duration) -> Result<f64> {
    let times = |direction, stage, is_large: bool| {
        frames
            .iter()
            .filter(move |frame| (frame.direction, frame.stage) == (direction, stage))
            .filter(move |frame| (frame.bytes.len() > 1000) == is_large)
            .map(|frame| frame.at)
    };
    let start = times(Direction::Up, Stage::Sent, true)
        .next()
        .context("nothing was uploaded")?;
    let is_within = |at: &Duration| (start..start + span).contains(at);
    let acks = times(Direction::Up, Stage::Sent, false).filter(is_within);
    let segments = times(Direction::Down, Stage::Delivered, true).filter(is_within);
    Ok(acks.count() as f64 / segments.count().max(1) as f64)
}
