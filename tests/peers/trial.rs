//! A shaped client whose ACKs are recorded above the hook and on the wire.

use std::io::Write;

use ack_shaper_lab::{
    link::{Direction, LinkConfig},
    testbed::{Amount, Connection, Device, Family, Flow},
};
use anyhow::{Result, ensure};
use nix::sys::socket::{setsockopt, sockopt};

use crate::support::{
    PATIENCE,
    daemon::Daemon,
    scene::{self, ENDLESS, Scene, wait_for_savings},
    sockets::local_port,
    wait_until,
    witness::{Findings, Record, Witness},
};

/// A download that would be shaped if nothing forbade it.
pub const BULK: Amount = Amount::Bytes(800_000);

pub struct Trial {
    pub daemon: Daemon,
    pub witness: Witness,
    pub scene: Scene,
}

impl Trial {
    pub fn new() -> Result<Self> {
        Self::over(&scene::link())
    }

    pub fn over(link: &LinkConfig) -> Result<Self> {
        let scene = Scene::over(link, Device::Tap)?;
        Ok(Self {
            witness: Witness::new(&scene)?,
            daemon: scene.attach("eth0")?,
            scene,
        })
    }

    pub fn connect(&self) -> Result<Connection> {
        self.scene.hosts.connect(Family::V4, "cubic")
    }

    /// Connects, and queues all of `bytes` at the server, whether or not the client reads.
    pub fn serve(&self, bytes: &[u8]) -> Result<Connection> {
        let mut connection = self.connect()?;
        connection.client.set_read_timeout(Some(PATIENCE))?;
        setsockopt(&connection.server, sockopt::SndBufForce, &(2 * bytes.len()))?;
        connection.server.write_all(bytes)?;
        Ok(connection)
    }

    pub fn sysctl_at_both_ends(&self, name: &str, value: &str) -> Result<()> {
        self.scene.hosts.client.sysctl(name, value)?;
        self.scene.hosts.server.sysctl(name, value)
    }

    /// Downloads until many ACKs are saved and the record `suffices`, and judges that.
    pub fn shape(
        &mut self,
        connection: Connection,
        suffices: impl Fn(&Record) -> bool,
    ) -> Result<(Findings, Record)> {
        let (before, port) = (self.daemon.stats()?, local_port(&connection.client)?);
        let download = Flow::over(connection, Direction::Down, ENDLESS)?;
        wait_for_savings(&self.daemon, &before)?;
        wait_until("the record suffices", || {
            Ok(suffices(self.witness.record(port)?))
        })?;
        download.stop()?;
        let (findings, record) = self.judge(port)?;
        ensure!(findings.saved > 50, "{findings:?}");
        Ok((findings, record))
    }

    /// Downloads a fixed amount, and judges that.
    pub fn download(
        &mut self,
        connection: Connection,
        amount: Amount,
    ) -> Result<(Findings, Record)> {
        let port = local_port(&connection.client)?;
        Flow::over(connection, Direction::Down, amount)?.finish()?;
        self.judge(port)
    }

    pub fn judge(&mut self, port: u16) -> Result<(Findings, Record)> {
        let (findings, record) = self.witness.judge(port)?;
        ensure!(
            findings.lowered == 0,
            "edited without --low-latency: {findings:?}"
        );
        ensure!(
            self.scene.hosts.server.counters()?["TcpInCsumErrors"] == 0,
            "a wrong checksum"
        );
        Ok((findings, record))
    }

    /// Checks that every ACK of a download passes, for `reason`.
    pub fn leaves_alone(&mut self, connection: Connection, reason: &str) -> Result<Record> {
        let (findings, record) = self.download(connection, BULK)?;
        let stats = self.daemon.stats()?;
        ensure!(
            findings.saved == 0 && stats.passed[reason] > 30,
            "{findings:?}, {stats:?}"
        );
        Ok(record)
    }
}
