//! A client and a server, and their addresses.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;

use anyhow::{Context, Result, anyhow};
use nix::errno::Errno;
use socket2::{Domain, Socket, Type};

use super::namespace::{Namespace, has_ipv6};

/// The name of every host's interface.
pub const INTERFACE: &str = "eth0";
/// After the name of a congestion control, this makes the sender pace.
pub const PACED_SUFFIX: &str = "-paced";

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Family {
    #[default]
    V4,
    V6,
}

/// Who a host is on the link. The number ends its addresses: 192.0.2.N and 2001:db8::N.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Server = 1,
    Client = 2,
    /// A second client behind the same link.
    Neighbour = 3,
}

impl Role {
    pub fn address(self, family: Family) -> IpAddr {
        match family {
            Family::V4 => Ipv4Addr::new(192, 0, 2, self as u8).into(),
            Family::V6 => Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, self as u16).into(),
        }
    }

    pub fn mac(self) -> [u8; 6] {
        [2, 0, 0, 0, 0, self as u8]
    }

    /// The `ip` commands that bring this host up. Its peers' MAC addresses are fixed, so that a
    /// lossy or full link cannot stall a transfer by losing ARP.
    pub(super) fn setup(self, has_ethernet: bool) -> String {
        let mac = |role: Self| role.mac().map(|byte| format!("{byte:02x}")).join(":");
        let mut lines = vec!["link set lo up".to_owned()];
        if has_ethernet {
            lines.push(format!("link set {INTERFACE} address {}", mac(self)));
        }
        lines.push(format!("link set {INTERFACE} up"));
        let families = [(Family::V4, "24"), (Family::V6, "64 nodad")];
        for &(family, prefix) in &families[..1 + usize::from(has_ipv6())] {
            lines.push(format!(
                "address add {}/{prefix} dev {INTERFACE}",
                self.address(family)
            ));
            for peer in [Self::Server, Self::Client, Self::Neighbour] {
                if has_ethernet && peer != self {
                    let (address, mac) = (peer.address(family), mac(peer));
                    lines.push(format!(
                        "neighbour add {address} lladdr {mac} dev {INTERFACE}"
                    ));
                }
            }
        }
        lines.join("\n")
    }
}

/// Two namespaces that can reach each other, the server at [`Role::Server`]'s addresses.
#[derive(Debug, Clone)]
pub struct Hosts {
    pub client: Namespace,
    pub server: Namespace,
}

/// Both ends of one TCP connection.
#[derive(Debug)]
pub struct Connection {
    pub client: Socket,
    pub server: Socket,
}

impl Hosts {
    /// Two hosts on a plain veth pair: no rate limit, no delay, offloads on.
    pub fn veth() -> Result<Self> {
        let (client, server) = (Namespace::new()?, Namespace::new()?);
        let peer = format!("peer name {INTERFACE} netns {}", server.path());
        client.ip(&format!(
            "link add {INTERFACE} type veth {peer}\n{}",
            Role::Client.setup(true)
        ))?;
        server.ip(&Role::Server.setup(true))?;
        Ok(Self { client, server })
    }

    /// Connects the client to the server, both ends using the named congestion control.
    /// With a name like `cubic-paced` they also pace, as a server with `sch_fq` does.
    pub fn connect(&self, family: Family, congestion: &str) -> Result<Connection> {
        const PATIENCE: std::time::Duration = std::time::Duration::from_secs(60);
        let any_port = SocketAddr::new(Role::Server.address(family), 0);
        let paced = congestion.strip_suffix(PACED_SUFFIX);
        let congestion = paced.unwrap_or(congestion);
        let open = || {
            let socket = Socket::new(Domain::for_address(any_port), Type::STREAM, None)?;
            socket
                .set_tcp_congestion(congestion.as_bytes())
                .map_err(|_| unknown(congestion))?;
            if paced.is_some() {
                pace(&socket).context("cannot make the sender pace")?;
            }
            Ok(socket)
        };
        let listener = self.server.run(open)?;
        listener
            .bind(&any_port.into())
            .context("the server cannot use its address")?;
        listener.listen(1)?;
        listener.set_read_timeout(Some(PATIENCE))?;
        let client = self.client.run(open)?;
        reserve_port(&client, any_port.ip())?;
        client
            .connect_timeout(&listener.local_addr()?, PATIENCE)
            .context("cannot connect")?;
        let (server, _) = listener.accept().context("the handshake did not end")?;
        server.set_read_timeout(None)?;
        Ok(Connection { client, server })
    }
}

/// Gives a socket that will connect to `peer` a port of its own, which then names the connection.
/// `connect` alone may reuse the port of a connection to a different port.
pub fn reserve_port(socket: &Socket, peer: IpAddr) -> Result<()> {
    let any: IpAddr = match peer {
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    socket
        .bind(&SocketAddr::new(any, 0).into())
        .context("the client has no free port")
}

/// Any limit on a socket's pacing rate makes TCP pace itself, as `sch_fq` would pace it.
fn pace(socket: &Socket) -> std::io::Result<()> {
    // The greatest value stands for no limit.
    let bytes_per_s = u32::MAX - 1;
    let (value, length) = (&raw const bytes_per_s, size_of_val(&bytes_per_s));
    let (level, name) = (libc::SOL_SOCKET, libc::SO_MAX_PACING_RATE);
    // SAFETY: the value is as long as is said.
    let result =
        unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, value.cast(), length as _) };
    Ok(Errno::result(result).map(drop)?)
}

fn unknown(congestion: &str) -> anyhow::Error {
    let loaded = std::fs::read_to_string("/proc/sys/net/ipv4/tcp_available_congestion_control");
    let loaded = loaded
        .unwrap_or_else(|_| "reno cubic".into())
        .trim()
        .replace(' ', ", ");
    anyhow!("this kernel has no congestion control named {congestion:?}; choose from {loaded}")
}
