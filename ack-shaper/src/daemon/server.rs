//! The daemon's end of the control socket.

use std::{rc::Rc, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use nix::unistd::geteuid;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{UnixListener, UnixStream},
    sync::Semaphore,
    task::spawn_local,
    time::{sleep, timeout},
};

use super::interface::Interface;
use crate::{
    control::{Query, Reply, Request},
    datapath::Cursor,
    report::Stats,
};

const MAX_REQUEST_BYTES: u64 = 1024;
const REQUEST_TIME: Duration = Duration::from_secs(1);
/// On a busy machine, root's `detach` may well be paused for longer than that.
const PRIVILEGED_REQUEST_TIME: Duration = Duration::from_secs(15);
/// Enough to list the largest flow table.
const CONNECTION_TIME: Duration = Duration::from_secs(30);
/// For root, and as many again for everyone else, who therefore cannot lock root out.
const MAX_CONNECTIONS: usize = 16;

pub struct Server {
    interfaces: Vec<Rc<Interface>>,
    public_flows: bool,
    privileged_slots: Arc<Semaphore>,
    other_slots: Arc<Semaphore>,
}

impl Server {
    pub fn new(interfaces: Vec<Rc<Interface>>, public_flows: bool) -> Rc<Self> {
        Rc::new(Self {
            interfaces,
            public_flows,
            privileged_slots: Arc::new(Semaphore::new(MAX_CONNECTIONS)),
            other_slots: Arc::new(Semaphore::new(MAX_CONNECTIONS)),
        })
    }

    pub async fn serve(self: Rc<Self>, listener: UnixListener) {
        loop {
            match listener.accept().await {
                Ok((stream, _)) => self.clone().admit(stream),
                Err(error) => {
                    log::warn!("cannot accept a control connection: {error}");
                    sleep(Duration::from_secs(1)).await;
                }
            }
            tokio::task::yield_now().await;
        }
    }

    /// Gives the client that detached the last interface time to hear of it.
    pub async fn finish(&self) {
        let all_idle = self.privileged_slots.acquire_many(MAX_CONNECTIONS as u32);
        let _ = timeout(Duration::from_millis(200), all_idle).await;
    }

    fn admit(self: Rc<Self>, mut stream: UnixStream) {
        let is_privileged = stream
            .peer_cred()
            .is_ok_and(|peer| [0, geteuid().as_raw()].contains(&peer.uid()));
        let slots = if is_privileged {
            &self.privileged_slots
        } else {
            &self.other_slots
        };
        let slot = slots.clone().try_acquire_owned();
        spawn_local(timeout(CONNECTION_TIME, async move {
            let outcome = match &slot {
                Ok(_) => self.answer(&mut stream, is_privileged).await,
                Err(_) => Err(anyhow::anyhow!(
                    "the daemon has too many clients; try again"
                )),
            };
            let last = outcome.map_or_else(
                |error| Reply::Refused(format!("{error:#}")),
                |()| Reply::Done,
            );
            // A client that has hung up needs no last word.
            let _ = send(&mut stream, [last]).await;
        }));
    }

    async fn answer(&self, stream: &mut UnixStream, is_privileged: bool) -> Result<()> {
        let patience = if is_privileged {
            PRIVILEGED_REQUEST_TIME
        } else {
            REQUEST_TIME
        };
        match read_request(stream, patience).await? {
            Request::Stats(query) => {
                self.send_stats(stream, &query, is_privileged || self.public_flows)
                    .await
            }
            Request::Detach { name, index } => {
                ensure!(is_privileged, "only root can detach; run it with sudo");
                if let Some(interface) = self.running().find(|interface| interface.is(&name, index))
                {
                    let stats = interface.stats();
                    interface.stop();
                    interface.stopped().await;
                    send(stream, [Reply::Interface(stats)]).await?;
                }
                Ok(())
            }
        }
    }

    async fn send_stats(
        &self,
        stream: &mut UnixStream,
        query: &Query,
        may_see_flows: bool,
    ) -> Result<()> {
        let is_wanted = |interface: &&Rc<Interface>| {
            query
                .interface
                .as_ref()
                .is_none_or(|name| interface.is(name, None))
        };
        for interface in self.running().filter(is_wanted) {
            let mut stats = interface.stats();
            stats.flows_hidden = query.flows && !may_see_flows;
            send(stream, [Reply::Interface(stats)]).await?;
            if let Some(engine) = interface.engine().filter(|_| query.flows && may_see_flows) {
                let mut cursor = Cursor::default();
                while let Some(flows) = engine.flow_stats(&mut cursor).await? {
                    send(stream, flows.into_iter().map(Reply::Flow)).await?;
                }
            }
        }
        Ok(())
    }

    /// Every interface, without its flows.
    pub fn stats(&self) -> Stats {
        Stats {
            interfaces: self.running().map(|interface| interface.stats()).collect(),
        }
    }

    pub fn running(&self) -> impl Iterator<Item = &Rc<Interface>> {
        self.interfaces
            .iter()
            .filter(|interface| !interface.has_stopped())
    }
}

async fn read_request(stream: &mut UnixStream, patience: Duration) -> Result<Request> {
    let mut line = Vec::new();
    let mut reader = BufReader::new(stream.take(MAX_REQUEST_BYTES));
    timeout(patience, reader.read_until(b'\n', &mut line))
        .await
        .ok()
        .context("the request took too long")??;
    ensure!(
        (line.len() as u64) < MAX_REQUEST_BYTES,
        "the request is too long"
    );
    serde_json::from_slice(&line)
        .ok()
        .context("the daemon does not know this request; restart it after an upgrade")
}

async fn send(stream: &mut UnixStream, replies: impl IntoIterator<Item = Reply>) -> Result<()> {
    let mut lines = Vec::new();
    for reply in replies {
        serde_json::to_writer(&mut lines, &reply)?;
        lines.push(b'\n');
    }
    Ok(stream.write_all(&lines).await?)
}
