//! Many downloads beside an upload, whose ACKs wait in the daemon for their turn.

use std::time::Duration;

use ack_shaper_lab::{
    link::{Direction, LinkConfig, Schedule},
    testbed::{Connection, Device, Family, Flow, Transfer},
    units::Rate,
};
use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;

use crate::{
    case,
    support::{
        daemon::Daemon,
        harness::{Need, Test},
        rig::acks_per_segment,
        scene::{ENDLESS, Scene},
        sockets::local_port,
        wait_until,
        witness::Witness,
    },
};

const DOWNLOADS: usize = 4;
const SAMPLE_SEGMENTS: u64 = 2000;

pub fn tests() -> Vec<Test> {
    vec![
        case!(
            no_ack_is_invented_or_lost_when_the_upload_or_the_daemon_ends,
            "upload"
        )
        .needs(Need::Host),
        case!(
            no_ack_is_invented_or_lost_when_the_upload_or_the_daemon_ends,
            "daemon"
        )
        .needs(Need::Host),
        case!(downloads_go_on_while_the_daemon_is_stopped_with_their_acks).needs(Need::Host),
        case!(acks_take_turns_though_the_handshakes_waited_on_the_way_down).needs(Need::Host),
    ]
}

fn link() -> LinkConfig {
    LinkConfig::new(Rate::mbit(30), Rate::mbit(1), Duration::from_millis(50))
        .with_buffer(Direction::Down, Duration::from_millis(30))
        .with_buffer(Direction::Up, Duration::from_millis(200))
}

fn scene() -> Result<Scene> {
    Scene::over(&link(), Device::Tap)
}

struct Load {
    upload: Flow,
    downloads: Vec<Flow>,
    ports: Vec<u16>,
}

impl Load {
    /// Runs until the ACKs take turns.
    fn start(scene: &Scene, daemon: &Daemon) -> Result<Self> {
        Self::over(connect(scene)?, scene, daemon)
    }

    fn over(connections: Vec<Connection>, scene: &Scene, daemon: &Daemon) -> Result<Self> {
        let mut load = Self {
            upload: scene.hosts.start(&Transfer::upload(ENDLESS))?,
            downloads: Vec::new(),
            ports: Vec::new(),
        };
        for connection in connections {
            load.ports.push(local_port(&connection.client)?);
            load.downloads
                .push(Flow::over(connection, Direction::Down, ENDLESS)?);
        }
        wait_for_turns(scene, daemon)?;
        Ok(load)
    }
}

/// This comes first, because a handshake behind the upload's queue would hide the path's RTT.
fn connect(scene: &Scene) -> Result<Vec<Connection>> {
    (0..DOWNLOADS)
        .map(|_| scene.hosts.connect(Family::V4, "reno"))
        .collect()
}

/// Other holds mostly end with a newer ACK, without the daemon.
fn wait_for_turns(scene: &Scene, daemon: &Daemon) -> Result<()> {
    wait_until("most ACKs leave through the daemon", || {
        let before = daemon.stats()?;
        acks_per_segment(&scene.testbed, SAMPLE_SEGMENTS)?;
        let after = daemon.stats()?;
        let released = after.acks_released - before.acks_released;
        Ok(3 * released > 2 * (after.acks_out - before.acks_out))
    })
}

/// Stopping a flow fails if a byte of it was wrong.
fn stop(flows: Vec<Flow>) -> Result<()> {
    flows.into_iter().try_for_each(|flow| flow.stop().map(drop))
}

fn no_ack_is_invented_or_lost_when_the_upload_or_the_daemon_ends(first: &str) -> Result<()> {
    let scene = scene()?;
    let mut witness = Witness::new(&scene)?;
    let daemon = scene.attach("eth0")?;
    let load = Load::start(&scene, &daemon)?;
    let daemon = if first == "daemon" {
        daemon.stop()?;
        None
    } else {
        Some(daemon)
    };
    load.upload.stop()?;
    acks_per_segment(&scene.testbed, SAMPLE_SEGMENTS / 4)?;
    stop(load.downloads)?;
    for port in load.ports {
        let (findings, _) = witness
            .judge(port)
            .with_context(|| format!("port {port}"))?;
        ensure!(findings.saved > 0, "{findings:?}");
    }
    daemon.map_or(Ok(()), Daemon::stop)
}

fn downloads_go_on_while_the_daemon_is_stopped_with_their_acks() -> Result<()> {
    let scene = scene()?;
    let mut daemon = scene.attach("eth0")?;
    let load = Load::start(&scene, &daemon)?;
    daemon.signal(Signal::SIGSTOP)?;
    // By the end of this the lease has run out, and nothing that left before is still answered.
    acks_per_segment(&scene.testbed, SAMPLE_SEGMENTS)?;
    let (frames, mut silent) = (scene.testbed.record(), load.ports.clone());
    wait_until("every download gets data", || {
        for tcp in frames.try_iter().filter_map(|frame| frame.tcp) {
            silent.retain(|&port| port != tcp.destination_port || tcp.payload_bytes == 0);
        }
        Ok(silent.is_empty())
    })?;
    daemon.signal(Signal::SIGCONT)?;
    wait_for_turns(&scene, &daemon)?;
    load.upload.stop()?;
    stop(load.downloads)?;
    daemon.stop()
}

/// The way up then grows by more than the round trip, as it seems to after a SYN cookie.
fn acks_take_turns_though_the_handshakes_waited_on_the_way_down() -> Result<()> {
    let mut slower = link();
    slower.paths.down.delay = Schedule::constant(slower.rtt() / 2 + Duration::from_millis(5));
    let scene = Scene::over(&slower, Device::Tap)?;
    let daemon = scene.attach("eth0")?;
    let connections = connect(&scene)?;
    scene.testbed.restart(&link());
    let load = Load::over(connections, &scene, &daemon)?;
    load.upload.stop()?;
    stop(load.downloads)?;
    daemon.stop()
}
