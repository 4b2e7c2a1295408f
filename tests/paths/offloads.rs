//! Packets as they look with and without a device's help.

use ack_shaper::hooks::{device::Device, netlink};
use ack_shaper_lab::{
    link::Direction,
    testbed::{Amount, Family, Flow, Hosts, Namespace, Transfer},
};
use anyhow::{Context, Result, ensure};
use netlink_packet_core::DefaultNla;

use crate::{
    case,
    support::{
        MSS,
        daemon::Daemon,
        harness::{Need, Test},
        scene::{ENDLESS, ETHTOOL, Scene, set_offloads, wait_for_savings},
        sockets::Capture,
        wait_until,
    },
};

const FULL_FRAME_BYTES: usize = 1514;

pub fn tests() -> Vec<Test> {
    // A kernel that does not know the attribute ignores it, however absurd its value.
    let big_ipv4 = Need::Feature("BIG TCP over IPv4", || {
        ensure!(!set_gso_limit(
            &Hosts::veth()?.client,
            Family::V4,
            u32::MAX
        )?);
        Ok(())
    });
    vec![
        case!(a_router_shapes_with_every_offload, "on").needs(ETHTOOL),
        case!(a_router_shapes_with_every_offload, "off").needs(ETHTOOL),
        case!(segments_that_gro_merged_are_counted_one_by_one).needs(ETHTOOL),
        case!(big_tcp_is_data_and_no_pure_ack, "ipv6"),
        case!(big_tcp_is_data_and_no_pure_ack, "ipv4").needs(big_ipv4),
    ]
}

/// Sets the largest packet of `eth0`, which Debian 12's `ip` cannot do for IPv4. Returns whether
/// the kernel agreed.
fn set_gso_limit(host: &Namespace, family: Family, bytes: u32) -> Result<bool> {
    const IFLA_GSO_IPV4_MAX_SIZE: u16 = 63;
    let kind = if family == Family::V4 {
        IFLA_GSO_IPV4_MAX_SIZE
    } else {
        libc::IFLA_GSO_MAX_SIZE
    };
    host.run(|| {
        let index = Device::by_name("eth0")?.context("no interface")?.index;
        let header = [0, index, 0, 0];
        let limit = DefaultNla::new(kind, bytes.to_ne_bytes().into());
        Ok(netlink::request(libc::RTM_NEWLINK, 0, bytemuck::bytes_of(&header), &[limit]).is_ok())
    })
}

/// The client's device decides whether the router's hook sees partial or complete checksums.
fn a_router_shapes_with_every_offload(switch: &str) -> Result<()> {
    let scene = Scene::behind_router(true)?;
    let software = format!("eth0 gso {switch} gro {switch}");
    set_offloads(
        &scene.hosts.client,
        &format!("{software} tx {switch} sg {switch} tso {switch}"),
    )?;
    set_offloads(scene.edge(), &software)?;
    scene.check_both_families(scene.attach("eth0")?)
}

fn segments_that_gro_merged_are_counted_one_by_one() -> Result<()> {
    let scene = Scene::behind_router(true)?;
    let client = &scene.hosts.client;
    // A veth merges only what a peer without TSO sends, and at this rate only if it waits.
    set_offloads(scene.edge(), "lan0 tso off")?;
    set_offloads(client, "eth0 gro on")?;
    let linger =
        "mount -t sysfs sysfs /sys && echo 3000000 > /sys/class/net/eth0/gro_flush_timeout";
    client.output("unshare", &["--mount", "sh", "-c", linger], "")?;
    let capture = Capture::start(client, "eth0")?;
    let daemon = Daemon::attach(client, "eth0")?;

    let before = daemon.stats()?;
    let download = Flow::over(
        scene.hosts.connect(Family::V4, "cubic")?,
        Direction::Down,
        ENDLESS,
    )?;
    wait_for_savings(&daemon, &before)?;
    // Taking merged packets for segments would make the estimate half as large, or less.
    let mut seen = (0, 0);
    let waited = wait_until("the window is estimated in segments", || {
        let sender = download.sender_info()?;
        seen = (
            daemon
                .stats()?
                .flows
                .first()
                .map_or(0, |flow| flow.cwnd_est),
            sender.cwnd,
        );
        Ok(seen.1 > 30 && seen.0.abs_diff(seen.1) < seen.1 / 5)
    });
    ensure!(
        waited.is_ok(),
        "the estimate and the sender's window: {seen:?}"
    );
    let bytes = download.stop()?.bytes;
    let lengths = capture.take()?.into_iter().map(|frame| frame.len());
    let merged: usize = lengths.filter(|&length| length > FULL_FRAME_BYTES).sum();
    ensure!(
        merged as u64 > bytes / 2,
        "only {merged} of {bytes} bytes were merged"
    );
    scene.check_accounts(&[&daemon])?;
    daemon.stop()
}

fn big_tcp_is_data_and_no_pure_ack(version: &str) -> Result<()> {
    const BYTES: u64 = 3000 * MSS as u64;
    let family = if version == "ipv4" {
        Family::V4
    } else {
        Family::V6
    };
    let hosts = Hosts::veth()?;
    for host in [&hosts.client, &hosts.server] {
        ensure!(set_gso_limit(host, family, 185_000)?, "no BIG TCP");
        host.sysctl("net.ipv4.tcp_min_tso_segs", "120")?;
        host.sysctl("net.ipv4.tcp_rmem", "4096 8388608 8388608")?;
    }
    let capture = Capture::start(&hosts.client, "eth0")?;
    let daemon = Daemon::attach(&hosts.client, "eth0")?;
    for transfer in [
        Transfer::upload(Amount::Bytes(BYTES)),
        Transfer::download(Amount::Bytes(BYTES)),
    ] {
        hosts.transfer(&transfer.clone().family(family).congestion("reno"))?;
        let big = capture
            .take()?
            .iter()
            .filter(|frame| frame.len() > 66_000)
            .count() as u64;
        let stats = daemon.stats()?;
        let is_right = match transfer.direction {
            // The handshake's, the FIN's, and perhaps a repeat of one.
            Direction::Up => stats.acks_in <= 4,
            Direction::Down => stats.bytes_received >= BYTES,
        };
        ensure!(
            big > 4 && is_right && stats.faults["unparsable"] == 0,
            "{big} big packets: {stats:?}"
        );
    }
    daemon.stop()
}
