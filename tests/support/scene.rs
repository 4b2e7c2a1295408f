//! Hosts around the link in many arrangements, and checks that suit them all.

use std::time::Duration;

use ack_shaper::report::InterfaceStats;
use ack_shaper_lab::{
    link::{Direction, LinkConfig},
    testbed::{Amount, Connection, Device, Family, Flow, Hosts, Namespace, Testbed},
    units::Rate,
};
use anyhow::{Context, Result, ensure};

use super::{daemon::Daemon, harness::Need, wait_until};

pub const ETHTOOL: Need = Need::Tool("ethtool", "--version");
pub const ENDLESS: Amount = Amount::Bytes(1 << 30);
/// This many ACKs saved show that a flow is being shaped.
const ENOUGH_SAVED: u64 = 60;

/// Slow enough for an emulated CPU. The uplink loses nothing, so every ACK can be accounted for.
pub fn link() -> LinkConfig {
    link_with_rtt(Duration::from_millis(20))
}

pub fn link_with_rtt(rtt: Duration) -> LinkConfig {
    LinkConfig::new(Rate::mbit(10), Rate::kbit(500), rtt)
        .with_buffer(Direction::Down, Duration::from_millis(100))
        .with_buffer(Direction::Up, Duration::from_secs(5))
}

pub struct Scene {
    pub testbed: Testbed,
    /// The ends of the connections. The client may be behind the testbed's.
    pub hosts: Hosts,
}

impl Scene {
    pub fn new() -> Result<Self> {
        Self::over(&link(), Device::Tap)
    }

    pub fn over(link: &LinkConfig, device: Device) -> Result<Self> {
        let testbed = Testbed::over(link, device)?;
        Ok(Self {
            hosts: testbed.hosts.clone(),
            testbed,
        })
    }

    /// The host on the client's side of the link.
    pub fn edge(&self) -> &Namespace {
        &self.testbed.hosts.client
    }

    /// Runs `ack-shaper attach LINE` there.
    pub fn attach(&self, line: &str) -> Result<Daemon> {
        Daemon::attach(self.edge(), line)
    }

    /// Moves the client to a new host, whose `eth0` is joined to the edge's `lan0`.
    pub fn add_inner_host(&mut self) -> Result<()> {
        self.hosts.client = Namespace::new()?;
        let inner = self.hosts.client.path();
        self.edge().ip(&format!(
            "link add lan0 up type veth peer name eth0 netns {inner}"
        ))?;
        Ok(())
    }

    /// Makes the edge a router for a client at 203.0.113.2 and 2001:db8:1::2. The server gets a
    /// route back for IPv6, and for IPv4 if `is_routed`.
    pub fn behind_router(is_routed: bool) -> Result<Self> {
        let mut scene = Self::new()?;
        scene.add_inner_host()?;
        let addresses = |device, host| {
            format!(
                "address add 203.0.113.{host}/24 dev {device}\naddress add 2001:db8:1::{host}/64 dev {device} nodad"
            )
        };
        scene.edge().sysctl("net.ipv4.ip_forward", "1")?;
        scene.edge().sysctl("net.ipv6.conf.all.forwarding", "1")?;
        scene.edge().ip(&addresses("lan0", 1))?;
        scene.hosts.client.ip(&format!(
            "link set eth0 up\n{}\nroute add default via 203.0.113.1\nroute add ::/0 via 2001:db8:1::1",
            addresses("eth0", 2)
        ))?;
        let back = if is_routed {
            "\nroute add 203.0.113.0/24 via 192.0.2.2"
        } else {
            ""
        };
        scene
            .hosts
            .server
            .ip(&format!("route add 2001:db8:1::/64 via 2001:db8::2{back}"))?;
        Ok(scene)
    }

    /// Moves both ends' addresses from `eth0` to `device`, which the `ip` commands `setup` make.
    pub fn move_to(&self, device: &str, setup: &str) -> Result<()> {
        move_addresses(&self.hosts.server, 1, device, setup)?;
        move_addresses(&self.hosts.client, 2, device, setup)
    }

    /// Waits until `daemon` has saved many ACKs since `before`, and has had to release one.
    pub fn wait_for_release(&self, daemon: &Daemon, before: &InterfaceStats) -> Result<()> {
        wait_for_savings(daemon, before)?;
        daemon.provoke_release(&self.testbed)
    }

    /// Downloads over `connection` until it is well shaped. Checks that the bytes are right, and
    /// that the server's TCP takes in exactly the segments that the daemon did not save.
    pub fn check_download(&self, daemon: &Daemon, connection: Connection) -> Result<()> {
        let before = daemon.stats()?;
        let download = Flow::over(connection, Direction::Down, ENDLESS)?;
        self.wait_for_release(daemon, &before)?;
        download.stop()?;
        self.check_accounts(&[daemon])
    }

    /// [`Self::check_download`] over IPv4 and then IPv6.
    pub fn check_both_families(&self, daemon: Daemon) -> Result<()> {
        for family in [Family::V4, Family::V6] {
            let connection = self.hosts.connect(family, "cubic")?;
            self.check_download(&daemon, connection)
                .with_context(|| format!("over {family:?}"))?;
        }
        daemon.stop()
    }

    /// Waits until each segment that the client ever sent has been saved or has arrived sound.
    pub fn check_accounts(&self, daemons: &[&Daemon]) -> Result<()> {
        let mut accounts = (0, 0, 0);
        let waited = wait_until("every segment is accounted for", || {
            let (client, server) = (self.hosts.client.counters()?, self.hosts.server.counters()?);
            ensure!(
                server["TcpInCsumErrors"] == 0,
                "the server saw a wrong checksum"
            );
            let saved = daemons
                .iter()
                .map(|daemon| Ok(daemon.stats()?.acks_saved))
                .sum::<Result<u64>>()?;
            accounts = (
                client["TcpOutSegs"] + client["TcpRetransSegs"],
                saved,
                server["TcpInSegs"],
            );
            Ok(accounts.0 == accounts.1 + accounts.2)
        });
        waited.with_context(|| format!("sent, saved, arrived: {accounts:?}"))
    }
}

/// Waits until `daemon` has saved many ACKs since `before`.
pub fn wait_for_savings(daemon: &Daemon, before: &InterfaceStats) -> Result<()> {
    wait_until("ACKs are saved", || {
        Ok(daemon.stats()?.acks_saved > before.acks_saved + ENOUGH_SAVED)
    })
    .with_context(|| format!("{:?}", daemon.stats()))
}

/// Gives the addresses that end in `number` to `device` in place of `eth0`.
pub fn move_addresses(host: &Namespace, number: u8, device: &str, setup: &str) -> Result<()> {
    host.ip(&format!(
        "address flush dev eth0 scope global
         {setup}
         link set {device} up
         address add 192.0.2.{number}/24 dev {device}
         address add 2001:db8::{number}/64 dev {device} nodad"
    ))
    .map(drop)
}

/// Runs `ethtool -K LINE`.
pub fn set_offloads(host: &Namespace, line: &str) -> Result<()> {
    let args: Vec<_> = ["-K"].into_iter().chain(line.split(' ')).collect();
    host.output("ethtool", &args, "").map(drop)
}
