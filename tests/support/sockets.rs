//! Socket calls that `socket2` lacks.

use std::{
    io::{ErrorKind, Read},
    net::{IpAddr, SocketAddr},
    os::fd::AsRawFd,
};

use ack_shaper::hooks::device::Device;
use ack_shaper_lab::testbed::{Connection, Family, Hosts, Namespace, Role, reserve_port};
use anyhow::{Context, Result};
use nix::{
    errno::Errno,
    sys::socket::{setsockopt, sockopt},
};
use socket2::{Domain, Protocol, SockAddr, SockFilter, Socket, Type};

use super::PATIENCE;

pub fn set_option(socket: &Socket, level: i32, name: i32, value: &[u8]) -> Result<()> {
    // SAFETY: the kernel only reads the value, and no further than its length.
    let status = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            level,
            name,
            value.as_ptr().cast(),
            value.len() as u32,
        )
    };
    Errno::result(status)
        .map(drop)
        .with_context(|| format!("cannot set option {name} of level {level}"))
}

/// A raw packet socket on `device` that receives frames of `protocol`.
pub fn packet_socket(host: &Namespace, device: &str, protocol: u16) -> Result<Socket> {
    host.run(|| {
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: protocol.to_be(),
            sll_ifindex: Device::by_name(device)?
                .context("no such device")?
                .index
                .cast_signed(),
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        // SAFETY: the address comes with its length, and is only read.
        Errno::result(unsafe {
            libc::bind(
                socket.as_raw_fd(),
                (&raw const address).cast(),
                size_of_val(&address) as u32,
            )
        })?;
        Ok(socket)
    })
}

/// The frames that cross a device either way, kept by the kernel until they are asked for.
pub struct Capture(Socket);

impl Capture {
    pub fn start(host: &Namespace, device: &str) -> Result<Self> {
        let socket = packet_socket(host, device, libc::ETH_P_ALL as u16)?;
        setsockopt(&socket, sockopt::RcvBufForce, &(256 << 20))?;
        socket.set_nonblocking(true)?;
        Ok(Self(socket))
    }

    /// Like [`Self::start`], but without the frames that arrive from now on.
    pub fn outgoing(host: &Namespace, device: &str) -> Result<Self> {
        use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET};
        let step = |code: u32, skip_if_false, operand| {
            SockFilter::new(code as u16, 0, skip_if_false, operand)
        };
        let packet_type = (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE).cast_unsigned();
        let capture = Self::start(host, device)?;
        capture.0.attach_filter(&[
            step(BPF_LD | BPF_ABS, 0, packet_type),
            step(BPF_JMP | BPF_JEQ, 1, libc::PACKET_OUTGOING.into()),
            step(BPF_RET, 0, u32::MAX),
            step(BPF_RET, 0, 0),
        ])?;
        Ok(capture)
    }

    /// Those since the last call.
    pub fn take(&self) -> Result<Vec<Vec<u8>>> {
        let (mut frames, mut buffer) = (Vec::new(), vec![0; 1 << 18]);
        loop {
            match (&self.0).read(&mut buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(frames),
                length => frames.push(buffer[..length?].to_vec()),
            }
        }
    }
}

/// A connection in the making, for options that must be set before the handshake.
pub struct Dial {
    pub caller: Socket,
    pub listener: Socket,
    pub address: SockAddr,
}

impl Dial {
    /// From the client to the server, over IPv4.
    pub fn new(hosts: &Hosts, protocol: Protocol) -> Result<Self> {
        Self::between(
            &hosts.client,
            &hosts.server,
            Role::Server.address(Family::V4),
            protocol,
        )
    }

    pub fn between(
        from: &Namespace,
        to: &Namespace,
        address: IpAddr,
        protocol: Protocol,
    ) -> Result<Self> {
        let any_port = SocketAddr::new(address, 0);
        let open = || {
            Ok(Socket::new(
                Domain::for_address(any_port),
                Type::STREAM,
                Some(protocol),
            )?)
        };
        let (caller, listener) = (from.run(open)?, to.run(open)?);
        reserve_port(&caller, address)?;
        listener.bind(&any_port.into())?;
        listener.listen(1)?;
        Ok(Self {
            caller,
            address: listener.local_addr()?,
            listener,
        })
    }

    /// Makes both ends sign their headers with TCP-MD5.
    pub fn signed(self) -> Result<Self> {
        const KEY: &[u8] = b"test";
        for (socket, peer) in [(&self.caller, Role::Server), (&self.listener, Role::Client)] {
            // `struct tcp_md5sig`: the peer's address, the key's length, the key.
            let mut option = [0; 216];
            option[..2].copy_from_slice(&(libc::AF_INET as u16).to_ne_bytes());
            option[4..8].copy_from_slice(&[192, 0, 2, peer as u8]);
            option[130..132].copy_from_slice(&(KEY.len() as u16).to_ne_bytes());
            option[136..][..KEY.len()].copy_from_slice(KEY);
            set_option(socket, libc::IPPROTO_TCP, libc::TCP_MD5SIG, &option)?;
        }
        Ok(self)
    }

    /// Connects. The caller becomes the connection's `client`.
    pub fn connect(self) -> Result<Connection> {
        self.caller.connect_timeout(&self.address, PATIENCE)?;
        self.accept()
    }

    /// Ends a handshake that the caller has begun.
    pub fn accept(self) -> Result<Connection> {
        self.listener.set_read_timeout(Some(PATIENCE))?;
        let (server, _) = self.listener.accept()?;
        server.set_read_timeout(None)?;
        Ok(Connection {
            client: self.caller,
            server,
        })
    }
}

/// A second handle on both ends.
pub fn share(connection: &Connection) -> Result<Connection> {
    Ok(Connection {
        client: connection.client.try_clone()?,
        server: connection.server.try_clone()?,
    })
}

pub fn local_port(socket: &Socket) -> Result<u16> {
    Ok(socket
        .local_addr()?
        .as_socket()
        .context("no IP socket")?
        .port())
}
