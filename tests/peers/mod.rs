//! Unusual peers and paths. Each ACK that the stack sent is compared with the wire: none is
//! invented, none on the pass list is missing, and what the others say gets there.

mod ecn;
mod trial;

use std::{
    io::{Read, Write},
    net::SocketAddr,
    time::Duration,
};

use ack_shaper_core::{Flags, Options, Segment};
use ack_shaper_lab::{
    link::{Direction, Reordering, Schedule},
    testbed::{Amount, Connection, Family, Flow, Namespace, Role, TcpHeader},
    units::{Percent, Rate},
};
use anyhow::{Context, Result, ensure};
use socket2::{Domain, Protocol, Socket, TcpKeepalive, Type};

use self::trial::{BULK, Trial};
use crate::{
    case,
    support::{
        MSS,
        harness::{Need, Test},
        scene::{self, ENDLESS, Scene, wait_for_savings},
        scripted::rules::{Duty, says_as_much},
        sockets::{Dial, local_port, set_option, share},
        use_largest_window_scale, wait_until,
        witness::{Record, Witness},
    },
};

pub fn tests() -> Vec<Test> {
    let mptcp = Need::Feature("MPTCP", || {
        Ok(Socket::new(Domain::IPV4, Type::STREAM, Some(Protocol::MPTCP)).map(drop)?)
    });
    let mut tests = vec![
        case!(a_peer_may_lack_timestamps_sack_or_window_scaling),
        case!(a_flow_from_before_attach_is_shaped_and_so_is_the_next_on_its_ports),
        case!(sequence_numbers_may_wrap_in_a_connection_that_the_peer_opened),
        case!(reordering_and_loss_both_ways_lose_no_signal),
        case!(sacks_change_places_in_a_burst_of_gaps),
        case!(a_tight_uplink_is_spared_acks_that_close_gaps),
        case!(resets_get_through_and_are_not_taken_for_acks),
        case!(mptcp_is_left_alone).needs(mptcp),
        case!(md5_is_left_alone),
        case!(fast_open_is_shaped),
        case!(zero_windows_and_keep_alives_get_through),
        case!(a_small_receive_buffer_is_not_held_up),
        case!(data_may_flow_both_ways_on_one_connection),
    ];
    tests.extend(ecn::tests());
    tests
}

fn duplicates(record: &Record) -> usize {
    record
        .sent
        .windows(2)
        .filter(|pair| pair[0].ack == pair[1].ack)
        .count()
}

fn a_peer_may_lack_timestamps_sack_or_window_scaling() -> Result<()> {
    let mut trial = Trial::new()?;
    // Without timestamps each pause of a busy CPU looks like a starved sender and ends the slack.
    // The hold that remains is a share of the RTT, and saves ACKs only on a long path.
    let long_path = scene::link_with_rtt(Duration::from_millis(250));
    for (name, option, link) in [
        ("timestamps", Options::TIMESTAMPS, long_path),
        ("sack", Options::SACK, scene::link()),
        ("window_scaling", Options(0), scene::link()),
    ] {
        trial.scene.testbed.restart(&link);
        let sysctl = format!("net.ipv4.tcp_{name}");
        trial.scene.hosts.server.sysctl(&sysctl, "0")?;
        let mut count = 0;
        trial.scene.testbed.filter(move |frame| {
            count += usize::from(frame.direction == Direction::Down);
            frame.direction == Direction::Up || count != 150
        });
        let connection = trial.connect()?;
        let judged = if name == "window_scaling" {
            // Such a window soon limits the flow, and then nothing is saved.
            trial.download(connection, BULK)
        } else {
            trial.shape(connection, |record| duplicates(record) > 3)
        };
        let (_, record) = judged.with_context(|| format!("without {name}"))?;
        ensure!(
            duplicates(&record) > 3 && !record.sent[1..].iter().any(|ack| ack.options.any(option)),
            "{name}"
        );
        trial.scene.hosts.server.sysctl(&sysctl, "1")?;
    }
    trial.daemon.stop()
}

fn a_flow_from_before_attach_is_shaped_and_so_is_the_next_on_its_ports() -> Result<()> {
    let scene = Scene::new()?;
    let witness = Witness::new(&scene)?;
    let Dial {
        listener, address, ..
    } = Dial::new(&scene.hosts, Protocol::TCP)?;
    let hosts = scene.hosts.clone();
    let connect = || {
        let caller = hosts
            .client
            .run(|| Ok(Socket::new(Domain::IPV4, Type::STREAM, None)?))?;
        caller.set_reuse_address(true)?;
        caller.bind(&SocketAddr::new(Role::Client.address(Family::V4), 41_000).into())?;
        Dial {
            caller,
            listener: listener.try_clone()?,
            address: address.clone(),
        }
        .connect()
    };
    use_largest_window_scale(&hosts.client)?;
    let early = connect()?;
    let early_ends = share(&early)?;
    let mut trial = Trial {
        daemon: scene.attach("eth0")?,
        witness,
        scene,
    };
    trial.shape(early, |_| true)?;
    wait_until("the reset arrives", || {
        Ok(early_ends.client.peer_addr().is_err())
    })?;
    drop(early_ends);
    trial.shape(connect()?, |_| true)?;
    trial.daemon.stop()
}

fn sequence_numbers_may_wrap_in_a_connection_that_the_peer_opened() -> Result<()> {
    const SEND_QUEUE: u32 = 2;
    const BYTES_TO_WRAP: u32 = 900_000;
    let mut trial = Trial::new()?;
    let hosts = &trial.scene.hosts;
    let dial = Dial::between(
        &hosts.server,
        &hosts.client,
        Role::Client.address(Family::V4),
        Protocol::TCP,
    )?;
    // Repair mode lets a socket choose its first sequence number.
    for (name, value) in [
        (libc::TCP_REPAIR, 1),
        (libc::TCP_REPAIR_QUEUE, SEND_QUEUE),
        (libc::TCP_QUEUE_SEQ, BYTES_TO_WRAP.wrapping_neg()),
        (libc::TCP_REPAIR, 0),
    ] {
        set_option(&dial.caller, libc::IPPROTO_TCP, name, &value.to_ne_bytes())?;
    }
    let Connection {
        client: server,
        server: client,
    } = dial.connect()?;
    let is_well_past = |record: &Record| {
        record
            .sent
            .last()
            .is_some_and(|ack| (600_000..1 << 30).contains(&ack.ack.0))
    };
    let (_, record) = trial.shape(Connection { client, server }, is_well_past)?;
    let wrapped = |acks: &[Segment]| acks.iter().filter(|ack| ack.ack.0 < 1 << 30).count();
    ensure!(record.sent[0].ack.0 > 1 << 31, "the numbers did not wrap");
    ensure!(
        wrapped(&record.on_wire) < wrapped(&record.sent),
        "nothing was saved after the wrap"
    );
    trial.daemon.stop()
}

fn reordering_and_loss_both_ways_lose_no_signal() -> Result<()> {
    let mut link = scene::link()
        .with_loss(Direction::Down, Percent(0.1))
        .with_loss(Direction::Up, Percent(10.0));
    for direction in Direction::BOTH {
        link.paths[direction].reordering = Reordering {
            share: Percent(1.0),
            extra_delay: Duration::from_millis(4),
        };
    }
    let mut trial = Trial::over(&link)?;
    let connection = trial.scene.hosts.connect(Family::V4, "reno")?;
    trial.shape(connection, |record| duplicates(record) > 20)?;
    trial.daemon.stop()
}

fn sacks_change_places_in_a_burst_of_gaps() -> Result<()> {
    let mut trial = Trial::new()?;
    lose_in_bursts(&trial.scene);
    trial.shape(trial.connect()?, |record| exchanges(record) > 3)?;
    trial.daemon.stop()
}

fn a_tight_uplink_is_spared_acks_that_close_gaps() -> Result<()> {
    // Long enough for the sender's start to show that the downlink's buffer is deep.
    let mut link = scene::link_with_rtt(Duration::from_millis(50));
    link.paths.up.rate = Schedule::constant(Rate::kbit(100));
    let mut trial = Trial::over(&link)?;
    lose_in_bursts(&trial.scene);
    // Its window outlasts the losses, so that each recovery has many gaps.
    let connection = trial.scene.hosts.connect(Family::V4, "bbr")?;
    let (_, record) = trial.shape(connection, |record| spared_closings(record) > 3)?;
    let ends_recovery = |pair: &&[Segment]| pair[0].has_sack() && !pair[1].has_sack();
    for pair in record.sent.windows(2).filter(ends_recovery) {
        let is_news = pair[1].ack.is_after(pair[0].ack) && !pair[0].has_dsack();
        ensure!(!is_news || record.on_wire.contains(&pair[1]), "{pair:?}");
    }
    trial.daemon.stop()
}

/// Data that arrives after a reset draws more of them, which acknowledge nothing.
fn resets_get_through_and_are_not_taken_for_acks() -> Result<()> {
    let mut trial = Trial::new()?;
    let mut bytes = vec![0; 400_000];
    let Connection {
        mut client,
        mut server,
    } = trial.serve(&bytes)?;
    let port = local_port(&client)?;
    client.read_exact(&mut bytes)?;

    // The sender never learns of the end.
    let testbed = &trial.scene.testbed;
    testbed.filter(|frame| frame.tcp.is_none_or(|tcp| tcp.flags & TcpHeader::RST == 0));
    client.set_linger(Some(Duration::ZERO))?;
    drop(client);
    server.write_all(&bytes[..10_000])?;
    wait_until("data draws resets", || {
        Ok(trial.witness.record(port)?.resets_sent > 2)
    })?;
    let (_, record) = trial.judge(port)?;
    let mut acks = record.sent.iter().chain(&record.on_wire);
    ensure!(
        acks.all(|ack| ack.is_pure_ack() || ack.flags.any(Flags::SYN)),
        "{record:?}"
    );
    trial.daemon.stop()
}

/// Loses every third of 30 segments in 500.
fn lose_in_bursts(scene: &Scene) {
    let mut count = 0;
    scene.testbed.filter(move |frame| {
        let is_data = frame.direction == Direction::Down && frame.bytes.len() > 1000;
        count += u32::from(is_data);
        !(is_data && count % 500 >= 470 && count % 3 == 0)
    });
}

/// How many ACKs that went past data beyond a gap gave way to a later one.
fn spared_closings(record: &Record) -> usize {
    let origins = record.origins().unwrap_or_default();
    let is_spared = |&index: &usize| {
        let (before, ack) = (&record.sent[index - 1], &record.sent[index]);
        before.has_sack()
            && ack.has_sack()
            && ack.ack.since(before.ack) > 2 * MSS
            && origins.iter().all(|&(left, _)| left != index)
    };
    let last_left = origins.last().map_or(0, |&(index, _)| index);
    (1..last_left).filter(is_spared).count()
}

/// How often an ACK left while the next one, which did not cover it, stayed behind.
fn exchanges(record: &Record) -> usize {
    let origins = record.origins().unwrap_or_default();
    let is_exchange = |pair: &&[(usize, u16)]| {
        let (left, next_left) = (pair[0].0, pair[1].0);
        let has_stayed = origins.iter().all(|&(index, _)| index != left + 1);
        next_left > left + 1
            && has_stayed
            && !says_as_much(&record.sent[left + 1], &record.sent[left])
    };
    origins.windows(2).filter(is_exchange).count()
}

fn mptcp_is_left_alone() -> Result<()> {
    let mut trial = Trial::new()?;
    let connection = Dial::new(&trial.scene.hosts, Protocol::MPTCP)?.connect()?;
    trial.leaves_alone(connection, "options")?;
    trial.daemon.stop()
}

fn md5_is_left_alone() -> Result<()> {
    let mut trial = Trial::new()?;
    let connection = Dial::new(&trial.scene.hosts, Protocol::TCP)?
        .signed()?
        .connect()?;
    trial.leaves_alone(connection, "options")?;
    ensure!(trial.scene.hosts.server.counters()?["TcpExtTCPMD5Failure"] == 0);
    trial.daemon.stop()
}

fn fast_open_is_shaped() -> Result<()> {
    /// Client and server, on every listener, without a cookie.
    const EVERYWHERE: &str = "1543";
    let mut trial = Trial::new()?;
    trial.sysctl_at_both_ends("net.ipv4.tcp_fastopen", EVERYWHERE)?;
    let dial = Dial::new(&trial.scene.hosts, Protocol::TCP)?;
    dial.caller
        .send_to_with_flags(b"GET", &dial.address, libc::MSG_FASTOPEN)?;
    let mut connection = dial.accept()?;
    connection.server.read_exact(&mut [0; 3])?;
    let (_, record) = trial.shape(connection, |_| true)?;
    ensure!(
        record.on_wire[0].payload_len == 3
            && trial.scene.hosts.server.counters()?["TcpExtTCPFastOpenPassive"] == 1
    );
    trial.daemon.stop()
}

fn zero_windows_and_keep_alives_get_through() -> Result<()> {
    let mut trial = Trial::new()?;
    trial
        .scene
        .hosts
        .client
        .sysctl("net.ipv4.tcp_rmem", "4096 1500000 1500000")?;
    let mut bytes = vec![0; 1_700_000];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    let Connection { mut client, server } = trial.serve(&bytes)?;
    let port = local_port(&client)?;

    let probes = |name: &str, host: &Namespace| anyhow::Ok(host.counters()?[name]);
    let hosts = &trial.scene.hosts;
    wait_until("the window closes, and a probe is answered", || {
        Ok(trial
            .witness
            .record(port)?
            .on_wire
            .iter()
            .filter(|ack| ack.window == 0)
            .count()
            >= 2)
    })?;
    let mut received = vec![0; bytes.len()];
    client.read_exact(&mut received)?;
    ensure!(received == bytes, "the bytes were altered");

    // One at a time, because a probe from the other end would count as a sign of life.
    let second = Duration::from_secs(1);
    for (socket, host) in [(&client, &hosts.client), (&server, &hosts.server)] {
        let answers_before = probes("TcpInSegs", host)?;
        socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(second).with_interval(second))?;
        wait_until("a keep-alive is answered", || {
            Ok(probes("TcpExtTCPKeepAlive", host)? > 0
                && probes("TcpInSegs", host)? > answers_before)
        })?;
        socket.set_keepalive(false)?;
    }
    let (findings, _) = trial.judge(port)?;
    ensure!(findings.saved > 0, "{findings:?}");
    findings.expect(Duty::Window, 2)?;
    findings.expect(Duty::NotAdvancing, 3)?;
    trial.daemon.stop()
}

fn a_small_receive_buffer_is_not_held_up() -> Result<()> {
    let mut trial = Trial::new()?;
    let dial = Dial::new(&trial.scene.hosts, Protocol::TCP)?;
    dial.caller.set_recv_buffer_size(8192)?;
    let (_, record) = trial.download(dial.connect()?, Amount::Bytes(300_000))?;
    // With so small a window, a sender that waits for a timer has nothing to send meanwhile.
    let stats = trial.daemon.stats()?;
    ensure!(
        record.sent.len() > 30 && stats.acks_released < 5,
        "{stats:?}"
    );
    trial.daemon.stop()
}

fn data_may_flow_both_ways_on_one_connection() -> Result<()> {
    let mut trial = Trial::new()?;
    let connection = trial.connect()?;
    let (before, port) = (trial.daemon.stats()?, local_port(&connection.client)?);
    let download = Flow::over(share(&connection)?, Direction::Down, ENDLESS)?;
    wait_for_savings(&trial.daemon, &before)?;
    Flow::over(connection, Direction::Up, Amount::Bytes(40_000))?.finish()?;
    wait_for_savings(&trial.daemon, &trial.daemon.stats()?)?;
    download.stop()?;
    let (findings, _) = trial.judge(port)?;
    ensure!(findings.saved > 100, "{findings:?}");
    trial.daemon.stop()
}
