//! Real kernel TCP between network namespaces, over the link model on the real clock.
//!
//! Needs root and iproute2. Nothing has a name outside this process, so any number of testbeds
//! can run at once, and nothing remains however the process ends.
//!
//! ```no_run
//! # use std::time::Duration;
//! # use ack_shaper_lab::{link::LinkConfig, testbed::*, units::Rate};
//! let link = LinkConfig::new(Rate::mbit(100), Rate::mbit(1), Duration::from_millis(40));
//! let testbed = Testbed::new(&link)?;
//! let shaper = Shaper::attach("ack-shaper".as_ref(), &testbed.hosts.client, &[])?;
//! let outcome = testbed.hosts.transfer(&Transfer::download(Amount::Bytes(10 << 20)))?;
//! let (goodput, acks) = (outcome.goodput_mbit(), testbed.wire().traffic.up.pure_acks);
//! shaper.stop()?;
//! # anyhow::Ok(())
//! ```

mod device;
mod exchange;
mod histogram;
mod hosts;
mod namespace;
pub(crate) mod priority;
mod relay;
mod shaper;
mod tcp_info;
mod transfer;
mod wire;

use std::io::{self, PipeWriter};
use std::sync::mpsc::{self, Receiver};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::Result;
pub use device::Device;
pub use exchange::Exchange;
pub use histogram::Histogram;
pub use hosts::{Connection, Family, Hosts, INTERFACE, PACED_SUFFIX, Role, reserve_port};
pub use namespace::{Namespace, Transmitted};
pub use priority::favour;
use relay::{Relay, Shared};
pub use shaper::Shaper;
pub use tcp_info::TcpInfo;
pub use transfer::{Amount, Flow, Outcome, Transfer};
pub use wire::{Frame, Stage, TcpHeader, Traffic, Wire};

use crate::link::{Link, LinkConfig};

/// A client and a server, each with an [`INTERFACE`] on our real-time link.
pub struct Testbed {
    pub hosts: Hosts,
    /// The second client and the same server, after [`Testbed::with_neighbour`].
    pub neighbour: Option<Hosts>,
    shared: Shared,
    relay: Option<(PipeWriter, JoinHandle<io::Result<()>>)>,
}

impl Testbed {
    /// Two hosts on Ethernet.
    pub fn new(link: &LinkConfig) -> Result<Self> {
        Self::build(link, Device::Tap, false)
    }

    /// Two hosts on the given kind of device.
    pub fn over(link: &LinkConfig, device: Device) -> Result<Self> {
        Self::build(link, device, false)
    }

    /// Like [`new`](Self::new), with a second client that shares both queues.
    pub fn with_neighbour(link: &LinkConfig) -> Result<Self> {
        Self::build(link, Device::Tap, true)
    }

    fn build(link: &LinkConfig, device: Device, has_neighbour: bool) -> Result<Self> {
        let mut ports = Vec::new();
        let mut host = |role| -> Result<Namespace> {
            let namespace = Namespace::new()?;
            ports.push((role, device.create(&namespace, role)?));
            Ok(namespace)
        };
        let hosts = Hosts {
            server: host(Role::Server)?,
            client: host(Role::Client)?,
        };
        let neighbour = has_neighbour.then(|| host(Role::Neighbour)).transpose()?;
        let neighbour = neighbour.map(|client| Hosts {
            client,
            server: hosts.server.clone(),
        });

        let shared = Shared::new(link);
        let (stop, keep_running) = io::pipe()?;
        let relay = Relay {
            device,
            ports,
            shared: shared.clone(),
            stop,
        };
        let thread = thread::Builder::new()
            .name("link".into())
            .spawn(|| relay.run())?;
        Ok(Self {
            hosts,
            neighbour,
            shared,
            relay: Some((keep_running, thread)),
        })
    }

    /// Replaces the link, losing what is on it. The clock, and with it the link's schedules and
    /// seeded losses, starts again from zero; the counters run on.
    pub fn restart(&self, link: &LinkConfig) {
        let mut state = self.shared.lock();
        (state.link, state.origin) = (Link::new(link), Instant::now());
    }

    /// The time on the clock that stamps frames.
    pub fn now(&self) -> Duration {
        self.shared.lock().origin.elapsed()
    }

    /// What the link has counted so far.
    pub fn wire(&self) -> Wire {
        self.shared.lock().census.wire.clone()
    }

    /// Shows `tap` every frame, once at each [`Stage`], in place of any earlier tap. It runs on
    /// the link's thread, so it must be quick and must not call the testbed.
    pub fn tap(&self, tap: impl FnMut(&Frame<&[u8]>) + Send + 'static) {
        self.shared.lock().tap = Some(Box::new(tap));
    }

    /// Sets a tap that copies every frame; read them with [`Receiver::try_iter`].
    pub fn record(&self) -> Receiver<Frame> {
        let (sender, frames) = mpsc::channel();
        self.tap(
            move |&Frame {
                      stage,
                      direction,
                      at,
                      tcp,
                      bytes,
                  }| {
                // Nobody need listen to the end.
                let _ = sender.send(Frame {
                    stage,
                    direction,
                    at,
                    tcp,
                    bytes: bytes.to_vec(),
                });
            },
        );
        frames
    }

    /// Lets `keep` drop each sent frame or alter its bytes, after the tap and the counters have
    /// seen it and before it is queued. The same rules hold as for a tap.
    pub fn filter(&self, keep: impl FnMut(&mut Frame) -> bool + Send + 'static) {
        self.shared.lock().filter = Some(Box::new(keep));
    }
}

impl Drop for Testbed {
    fn drop(&mut self) {
        if let Some((keep_running, thread)) = self.relay.take() {
            drop(keep_running);
            // An assertion that failed in a tap or filter must fail the test that set it.
            if let Err(why) = thread.join()
                && !thread::panicking()
            {
                std::panic::resume_unwind(why);
            }
        }
    }
}
