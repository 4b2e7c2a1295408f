//! What shaping must never cost: a byte, or the local window. And whom it leaves alone.

use std::time::Duration;

use ack_shaper::report::{FlowState, InterfaceStats, TcHook};
use ack_shaper_core::Policy;
use ack_shaper_lab::{
    link::{Direction, LinkConfig},
    testbed::{Amount, Family, Flow, TcpInfo, Testbed},
    units::Rate,
};
use anyhow::{Context, Result, bail, ensure};

use crate::{
    case,
    support::{
        daemon::Daemon,
        harness::{Need, Test},
        rig::{ENDLESS, Rig},
        wait_until,
    },
    under_each_hook,
};

/// A pause of this machine bunches and delays ACKs too, which can spoil a slow start.
const ATTEMPTS: usize = 8;

pub fn tests() -> Vec<Test> {
    let mut tests = vec![
        case!(bytes_arrive_intact_while_acks_are_thinned, "policy=auto"),
        case!(bytes_arrive_intact_while_acks_are_thinned, "ingress=xdp"),
        case!(
            bytes_arrive_intact_while_acks_are_thinned,
            "max-flows=262144"
        ),
        case!(observe_counts_but_holds_nothing),
        case!(slow_start_on_a_long_thin_path_fits_a_small_buffer),
        case!(slow_start_still_fits_after_a_stall).needs(Need::Host),
        case!(a_window_beyond_the_path_waits_on_an_uplink_that_keeps_up).needs(Need::Host),
        case!(cubic_stays_in_slow_start_on_a_far_thin_path).needs(Need::Host),
        case!(a_rule_exempts_the_flows_it_matches),
    ];
    for policy in Policy::ALL
        .into_iter()
        .filter(|policy| !matches!(policy, Policy::Auto | Policy::Observe))
    {
        tests.push(case!(a_papers_policy_thins_acks_and_survives_loss, policy));
    }
    tests.extend(under_each_hook!(
        holding_does_not_cut_the_local_sockets_window
    ));
    tests
}

fn bytes_arrive_intact_while_acks_are_thinned(option: &str) -> Result<()> {
    let rig = Rig::new()?;
    let daemon = rig.attach(&format!("--{option}"))?;
    download_with_fewer_acks(&rig, &daemon)?;
    daemon.stop()
}

/// These policies pass every ACK of a recovery, and the one after slow start can fill most of a
/// download. So the savings are judged behind a buffer that nothing overflows.
fn a_papers_policy_thins_acks_and_survives_loss(policy: Policy) -> Result<()> {
    let rig = Rig::new()?;
    let daemon = rig.attach(&format!("--policy {policy}"))?;
    rig.restart(&Rig::link().with_buffer(Direction::Down, Duration::from_secs(2)));
    download_with_fewer_acks(&rig, &daemon)?;

    rig.restart(&Rig::link());
    let server = &rig.hosts.server;
    let resent_before = server.counters()?["TcpRetransSegs"];
    let connection = rig.hosts.connect(Family::V4, "reno")?;
    let download = Flow::over(connection, Direction::Down, ENDLESS)?;
    wait_until("a loss is repaired", || {
        Ok(server.counters()?["TcpRetransSegs"] > resent_before)
    })?;
    // More than the link holds, so it includes what was lost.
    let goal = download.received() + 500_000;
    wait_until("the download goes on", || Ok(download.received() > goal))?;
    download.stop()?;
    assert_eq!(server.counters()?["TcpInCsumErrors"], 0);
    daemon.stop()
}

/// Finishing a flow fails if a byte of it was wrong.
fn download_with_fewer_acks(rig: &Rig, daemon: &Daemon) -> Result<()> {
    let connection = rig.hosts.connect(Family::V4, "reno")?;
    let stack_acks = || anyhow::Ok(rig.client().counters()?["TcpOutSegs"]);
    let (sent_before, wire_before) = (stack_acks()?, rig.wire());
    Flow::over(connection, Direction::Down, Amount::Bytes(1_500_000))?.finish()?;

    let (sent, on_wire) = (
        stack_acks()? - sent_before,
        rig.wire().since(&wire_before).traffic.up.pure_acks,
    );
    assert!(
        on_wire < sent * 9 / 10,
        "{on_wire} of {sent} ACKs left: {:?}",
        daemon.stats()?
    );
    assert_eq!(rig.hosts.server.counters()?["TcpInCsumErrors"], 0);
    Ok(())
}

fn observe_counts_but_holds_nothing() -> Result<()> {
    let rig = Rig::new()?;
    let daemon = rig.attach("--policy observe")?;
    let download = rig.download()?;
    wait_until("savings are counted", || {
        Ok(daemon.stats()?.acks_saved > 200)
    })?;
    download.stop()?;
    wait_until("every ACK is on the wire", || {
        Ok(rig.wire().traffic.up.pure_acks == daemon.stats()?.acks_in)
    })?;
    daemon.stop()
}

fn holding_does_not_cut_the_local_sockets_window(hook: TcHook) -> Result<()> {
    let rig = Rig::new()?;
    let daemon = rig.attach(&format!("--hook {hook}"))?;
    let connection = rig.hosts.connect(Family::V4, "cubic")?;
    let local = connection.client.try_clone()?;
    let before = TcpInfo::of(&local)?;
    let download = Flow::over(connection, Direction::Down, ENDLESS)?;
    rig.wait_until_shaping(&daemon)?;
    let after = TcpInfo::of(&local)?;
    ensure!(
        after.ssthresh.is_none() && after.cwnd >= before.cwnd,
        "{before:?} became {after:?}"
    );
    download.stop()?;
    daemon.stop()
}

/// The fifth round has 150 segments. Sent at twice the downlink's rate they need room for 75, and
/// the buffer holds 26.
fn slow_start_on_a_long_thin_path_fits_a_small_buffer() -> Result<()> {
    let link = shallow(Rate::mbit(4), Rate::kbit(40), Duration::from_millis(800));
    start_without_loss(&link, 440_000, |stats| stats.acks_saved > 0)
}

/// The ACKs for the seventh round take well over a round trip. Fewer would make the sender outrun
/// the downlink, whose buffer holds 83 segments.
fn a_window_beyond_the_path_waits_on_an_uplink_that_keeps_up() -> Result<()> {
    let link = shallow(Rate::mbit(50), Rate::mbit(1), Duration::from_millis(200));
    start_without_loss(&link, 2_700_000, |stats| stats.acks_in > 500)
}

/// The fourth train comes late, which a queue of other traffic would explain too. It keeps its
/// spacing, because the stack may answer a bunch with one ACK, whatever the shaper does.
fn slow_start_still_fits_after_a_stall() -> Result<()> {
    let ms = Duration::from_millis;
    let mut link = shallow(Rate::mbit(50), Rate::mbit(1), ms(200));
    let usual = link.rtt() / 2;
    let delay = link.paths.down.delay.then(ms(500), usual + ms(60));
    link.paths.down.delay = delay.then(ms(750), usual);
    start_without_loss(&link, 900_000, |stats| stats.acks_in > 200)
}

/// A link with a downlink buffer of a tenth of the round trip.
fn shallow(down: Rate, up: Rate, rtt: Duration) -> LinkConfig {
    LinkConfig::new(down, up, rtt)
        .with_buffer(Direction::Down, rtt / 10)
        .with_buffer(Direction::Up, Duration::from_secs(5))
}

/// Downloads with Reno, until one attempt both loses nothing and `is_shaped`: a bunched train makes
/// the uplink seem wide enough for all ACKs. The link's clock starts after the handshake.
fn start_without_loss(
    link: &LinkConfig,
    bytes: u64,
    is_shaped: impl Fn(&InterfaceStats) -> bool,
) -> Result<()> {
    let mut failures = Vec::new();
    for _ in 0..ATTEMPTS {
        let testbed = Testbed::new(link)?;
        let daemon = Daemon::attach(&testbed.hosts.client, "eth0")?;
        let connection = testbed.hosts.connect(Family::V4, "reno")?;
        testbed.restart(link);
        Flow::over(connection, Direction::Down, Amount::Bytes(bytes))?.finish()?;
        let stats = daemon.stats()?;
        daemon.stop()?;
        match testbed.hosts.server.counters()?["TcpRetransSegs"] {
            0 if is_shaped(&stats) => return Ok(()),
            lost => failures.push((lost, stats.acks_in, stats.acks_saved)),
        }
    }
    bail!("segments lost, ACKs seen and ACKs saved: {failures:?}")
}

/// The path holds 830 segments. An unbroken train of ACKs makes HyStart stop at about 510.
fn cubic_stays_in_slow_start_on_a_far_thin_path() -> Result<()> {
    let rtt = Duration::from_millis(200);
    let link = LinkConfig::new(Rate::mbit(50), Rate::kbit(500), rtt)
        .with_buffer(Direction::Down, rtt)
        .with_buffer(Direction::Up, rtt);
    let mut windows = Vec::new();
    for _ in 0..ATTEMPTS {
        let testbed = Testbed::new(&link)?;
        let daemon = Daemon::attach(&testbed.hosts.client, "eth0")?;
        let connection = testbed.hosts.connect(Family::V4, "cubic")?;
        let sender = connection.server.try_clone()?;
        Flow::over(connection, Direction::Down, Amount::Bytes(4_000_000))?.finish()?;
        daemon.stop()?;
        match TcpInfo::of(&sender)?.ssthresh {
            Some(segments) if segments < 700 => windows.push(segments),
            _ => return Ok(()),
        }
    }
    bail!("slow start ended at {windows:?} segments")
}

fn a_rule_exempts_the_flows_it_matches() -> Result<()> {
    let rig = Rig::new()?;
    let (exempt, shaped) = (
        rig.hosts.connect(Family::V4, "cubic")?,
        rig.hosts.connect(Family::V4, "cubic")?,
    );
    let port = exempt
        .client
        .local_addr()?
        .as_socket()
        .context("no address")?
        .port();
    let daemon = rig.attach(&format!(
        "--include 192.0.2.0/24 --exclude 192.0.2.2:{port}"
    ))?;

    let download = Flow::over(exempt, Direction::Down, Amount::Bytes(600_000))?;
    download.finish()?;
    let stats = daemon.stats()?;
    assert!(
        stats.acks_saved == 0 && stats.passed["exempt"] > 0,
        "{stats:?}"
    );
    assert!(rig.wire().traffic.up.pure_acks >= stats.acks_in);
    assert!(
        matches!(&*stats.flows, [flow] if flow.bytes_received > 500_000 && flow.state != FlowState::Shaping),
        "{stats:?}"
    );

    let download = Flow::over(shaped, Direction::Down, ENDLESS)?;
    rig.wait_until_shaping(&daemon)?;
    download.stop()?;
    wait_until("the exempt flow, now closed, expires", || {
        Ok(daemon
            .stats()?
            .flows
            .iter()
            .all(|flow| flow.local.port() != port))
    })?;
    daemon.stop()
}
