//! `--low-latency` on the wire: a window only falls, its right edge never does, and checksums hold.

use std::time::Duration;

use ack_shaper_core::{Flags, Segment, Seq};
use ack_shaper_lab::{
    link::{Direction, LinkConfig},
    testbed::{Amount, Device, Family, Flow},
    units::{Percent, Rate},
};
use anyhow::{Result, ensure};
use socket2::Protocol;

use crate::{
    case,
    support::{
        MSS,
        harness::Test,
        scene::{self, ENDLESS, ETHTOOL, Scene, set_offloads},
        scripted::rules::offset,
        sockets::{Dial, local_port, share},
        wait_until,
        witness::{Record, UPPER, Witness},
    },
};

pub fn tests() -> Vec<Test> {
    vec![
        case!(windows_are_lowered_soundly_with_checksum_offload, "on").needs(ETHTOOL),
        case!(windows_are_lowered_soundly_with_checksum_offload, "off").needs(ETHTOOL),
        case!(the_least_window_holds_four_segments),
        case!(the_edge_moves_on_during_a_recovery),
        case!(an_unknown_scale_and_a_signed_header_are_left_alone),
    ]
}

/// `link` behind a buffer of 300 ms.
fn bloated(link: LinkConfig) -> Result<(Scene, Witness)> {
    let link = link.with_buffer(Direction::Down, Duration::from_millis(300));
    let scene = Scene::over(&link, Device::Tap)?;
    let witness = Witness::new(&scene)?;
    Ok((scene, witness))
}

fn wait_until_lowered(witness: &mut Witness, port: u16) -> Result<()> {
    wait_until("windows are lowered on the wire", || {
        let record = witness.record(port)?;
        let origins = record.origins()?;
        Ok(origins
            .iter()
            .filter(|&&(index, window)| window < record.sent[index].window)
            .count()
            > 30)
    })
}

/// Checks that no segment offers less than one before it, unless the stack itself did.
fn check_right_edge(record: &Record) -> Result<()> {
    let scale = record.sent[0].window_scale;
    let mut furthest: Option<(Seq, Seq)> = None;
    for segment in record
        .on_wire
        .iter()
        .filter(|segment| !segment.flags.any(Flags::SYN))
    {
        let edge = segment.ack + (u32::from(segment.window) << scale);
        let (last_ack, last_edge) = *furthest.get_or_insert((segment.ack, edge));
        if offset(edge, last_edge) >= 0 {
            furthest = Some((segment.ack, edge));
            continue;
        }
        let is_the_stacks = record
            .sent
            .iter()
            .any(|sent| (sent.ack, sent.window) == (segment.ack, segment.window));
        // A held ACK may follow a newer one out, and then the sender ignores its window.
        let is_old = offset(segment.ack, last_ack) < 0;
        ensure!(
            is_the_stacks || is_old,
            "the edge moved back from {last_edge:?} to {edge:?}: {segment:?}"
        );
    }
    Ok(())
}

fn windows_are_lowered_soundly_with_checksum_offload(switch: &str) -> Result<()> {
    let (scene, mut witness) = bloated(scene::link())?;
    // Without offload on the upper device, checksums are complete when they reach the hook.
    set_offloads(scene.edge(), &format!("{UPPER} tx {switch}"))?;
    let daemon = scene.attach("eth0 --low-latency")?;
    for family in [Family::V4, Family::V6] {
        let connection = scene.hosts.connect(family, "cubic")?;
        let port = local_port(&connection.client)?;
        let download = Flow::over(share(&connection)?, Direction::Down, ENDLESS)?;
        wait_until_lowered(&mut witness, port)?;
        // The daemon, and not the hook, writes the window of an ACK that it releases.
        daemon.provoke_release(&scene.testbed)?;
        // Data carries a window too.
        Flow::over(connection, Direction::Up, Amount::Bytes(10_000))?.finish()?;
        download.stop()?;

        let (_, record) = witness.judge(port)?;
        check_right_edge(&record)?;
        let offered = record
            .sent
            .iter()
            .filter(|sent| sent.payload_len > 0)
            .map(|sent| sent.window)
            .max();
        let mut uploaded = record
            .on_wire
            .iter()
            .filter(|sent| sent.payload_len > 0)
            .map(|sent| sent.window);
        ensure!(
            uploaded.all(|window| Some(window) <= offered),
            "the window of data was raised"
        );
        scene.check_accounts(&[&daemon])?;
    }
    daemon.stop()
}

fn the_least_window_holds_four_segments() -> Result<()> {
    // A round trip holds less than a segment, so the cap comes to rest at its least.
    let link = LinkConfig::new(Rate::mbit(2), Rate::mbit(2), Duration::from_millis(2));
    let (scene, mut witness) = bloated(link)?;
    let daemon = scene.attach("eth0 --low-latency")?;
    let connection = scene.hosts.connect(Family::V4, "cubic")?;
    let download = Flow::over(connection, Direction::Down, ENDLESS)?;
    let port = download.client_address().port();
    let mut least_bytes = u32::MAX;
    wait_until("the window is at its least", || {
        let record = witness.record(port)?;
        let acks = record.on_wire.iter().filter(|ack| ack.is_pure_ack());
        let windows = acks.map(|ack| u32::from(ack.window) << record.sent[0].window_scale);
        let small: Vec<u32> = windows.filter(|&bytes| bytes < 6 * MSS).collect();
        least_bytes = small.iter().copied().min().unwrap_or(u32::MAX);
        Ok(small.len() > 200)
    })?;
    download.stop()?;
    ensure!(least_bytes >= 4 * MSS, "a window of {least_bytes} bytes");
    daemon.stop()
}

fn the_edge_moves_on_during_a_recovery() -> Result<()> {
    // BBR keeps its rate in spite of losses, so the cap is what limits it.
    let link = LinkConfig::new(Rate::mbit(5), Rate::mbit(5), Duration::from_millis(100))
        .with_loss(Direction::Down, Percent(1.0));
    let (scene, mut witness) = bloated(link)?;
    let daemon = scene.attach("eth0 --low-latency")?;
    let connection = scene.hosts.connect(Family::V4, "bbr")?;
    let download = Flow::over(connection, Direction::Down, ENDLESS)?;
    let port = download.client_address().port();
    wait_until("lowered windows follow the data past five gaps", || {
        Ok(followed_gaps(witness.record(port)?)? >= 5)
    })?;
    download.stop()?;
    let (_, record) = witness.judge(port)?;
    check_right_edge(&record)?;
    daemon.stop()
}

/// The gaps past which ten segments or more arrived, while a lowered window grew about as far.
fn followed_gaps(record: &Record) -> Result<usize> {
    let scale = record.sent[0].window_scale;
    let lowered: Vec<(&Segment, u32)> = record
        .origins()?
        .into_iter()
        .map(|(index, window)| (&record.sent[index], window))
        .filter(|(sent, window)| sent.has_sack() && *window < sent.window)
        .map(|(sent, window)| (sent, u32::from(window) << scale))
        .collect();
    let is_followed = |run: &&[(&Segment, u32)]| {
        let ((first, first_bytes), (last, last_bytes)) = (run[0], run[run.len() - 1]);
        let arrived_bytes = last.sack[0].end.since(first.sack[0].end);
        arrived_bytes >= 10 * MSS && last_bytes >= first_bytes + arrived_bytes * 3 / 4
    };
    Ok(lowered
        .chunk_by(|a, b| a.0.ack == b.0.ack)
        .filter(is_followed)
        .count())
}

fn an_unknown_scale_and_a_signed_header_are_left_alone() -> Result<()> {
    let (scene, mut witness) = bloated(scene::link())?;
    let early = scene.hosts.connect(Family::V4, "cubic")?;
    let daemon = scene.attach("eth0 --low-latency")?;
    let signed = Dial::new(&scene.hosts, Protocol::TCP)?
        .signed()?
        .connect()?;
    // This one shows that the others would have been steered. Beside them it would yield, and crawl.
    let ordinary = scene.hosts.connect(Family::V4, "cubic")?;
    let ordinary = Flow::over(ordinary, Direction::Down, ENDLESS)?;
    wait_until_lowered(&mut witness, ordinary.client_address().port())?;
    ordinary.stop()?;
    let mut downloads = Vec::new();
    for connection in [early, signed] {
        downloads.push(Flow::over(connection, Direction::Down, ENDLESS)?);
    }
    wait_until("the others are bulk flows", || {
        Ok(downloads
            .iter()
            .all(|download| download.received() > 500_000))
    })?;
    // A slow machine cannot judge one flow as fast as the other adds to the capture.
    let mut ports = Vec::new();
    for download in downloads {
        ports.push(download.client_address().port());
        download.stop()?;
    }
    for port in ports {
        let (findings, _) = witness.judge(port)?;
        ensure!(findings.lowered == 0, "{findings:?}");
    }
    let server = scene.hosts.server.counters()?;
    ensure!(
        server["TcpExtTCPMD5Failure"] + server["TcpInCsumErrors"] == 0,
        "{server:?}"
    );
    daemon.stop()
}
