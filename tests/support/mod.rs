//! What the topics share.

pub mod daemon;
pub mod harness;
pub mod neighbour;
pub mod rig;
pub mod scene;
pub mod scripted;
pub mod sockets;
pub mod witness;

use std::{
    thread,
    time::{Duration, Instant},
};

use ack_shaper_lab::testbed::Namespace;
use anyhow::{Result, ensure};

/// A full segment over IPv4, with timestamps.
pub const MSS: u32 = 1448;

/// Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// How long to wait for something that takes CPU time. In an emulated guest, loading the programs
/// takes seconds of it, and transfers may leave the daemon only a tenth.
fn patience() -> Duration {
    if is_emulated() {
        5 * PATIENCE
    } else {
        PATIENCE
    }
}

/// A namespace whose `eth0` carries no traffic.
pub fn idle_host() -> Result<Namespace> {
    let host = Namespace::new()?;
    host.ip("link add peer0 type veth peer name eth0\nlink set lo up\nlink set eth0 up")?;
    Ok(host)
}

/// Gives the later connections of `host` the largest window scale, for tests that need a flow to be
/// thinned though the shaper misses its handshake. The shaper assumes that scale then. With a
/// smaller one, each dip of the window while the reader waits for the CPU looks like a retreat.
pub fn use_largest_window_scale(host: &Namespace) -> Result<()> {
    host.sysctl("net.ipv4.tcp_rmem", "4096 131072 1073741824")
}

/// Whether this is a VM without KVM, whose CPU is many times slower.
pub fn is_emulated() -> bool {
    std::env::var_os("ACK_SHAPER_VM").is_some_and(|mode| mode == "emulated")
}

/// Polls `is_done` until it says yes.
pub fn wait_until(what: &str, mut is_done: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !is_done()? {
        ensure!(start.elapsed() < patience(), "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}
