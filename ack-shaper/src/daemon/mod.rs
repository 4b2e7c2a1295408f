//! The process behind `attach`.
//!
//! One thread answers reports, releases held ACKs and serves clients, and no task on it runs for
//! long without yielding. Whatever can block in the kernel is a [`keeper::Keeper`]'s job, and runs
//! on tokio's blocking pool.

mod alarms;
mod engine;
mod figures;
mod interface;
mod keeper;
pub mod load;
mod release;
pub mod rules;
mod server;
pub mod service;
mod turns;

use std::{
    io::{self, Read},
    net::{SocketAddr, TcpListener},
    os::unix::net::UnixListener,
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use ack_shaper_core::Settings;
use anyhow::{Context, Result};
use socket2::Socket;
use tokio::{
    io::{Interest, unix::AsyncFd},
    signal::unix::{SignalKind, signal},
    sync::watch,
    task::{JoinSet, LocalSet, spawn_local},
    time::sleep,
};

use self::{interface::Interface, keeper::Keeper, rules::Rules, server::Server, service::Manager};
use crate::{
    control::directory::Directory,
    hooks::{self, device},
    host::{self, Kernel},
    output::escape,
    report::{Ingress, TcHook},
};

/// What the user chose, for all interfaces alike.
#[derive(Clone, Debug)]
pub struct Options {
    pub settings: Settings,
    pub rules: Rules,
    pub max_flows: u32,
    pub ingress: Ingress,
    /// `None` for the best that the kernel has.
    pub hook: Option<TcHook>,
    /// An interface that is absent at the start is no error.
    pub wait: bool,
    pub metrics: Option<SocketAddr>,
    pub public_flows: bool,
    pub verifier_log: bool,
    /// Keep every deadline in the daemon, as if the kernel had no timer to give.
    pub daemon_timers: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            settings: Settings::default(),
            rules: Rules::default(),
            max_flows: 16_384,
            ingress: Ingress::default(),
            hook: None,
            wait: false,
            metrics: None,
            public_flows: false,
            verifier_log: false,
            daemon_timers: false,
        }
    }
}

/// Shapes the interfaces called `names` until a signal comes or the last one is detached.
pub fn run(names: &[String], options: Options) -> Result<()> {
    Kernel::running()?.check()?;
    keeper::check_names(names, options.wait)?;
    host::check_privileges()?;
    let hook = hooks::choose(options.hook)?;

    // What may need other capabilities comes before they are dropped.
    let manager = Manager::connect();
    let metrics = options.metrics.map(listen_for_metrics).transpose()?;
    let directory = Directory::create()?;
    let (control, _socket_path) = directory.listen()?;
    host::drop_other_privileges()?;

    let options = Arc::new(options);
    let keepers = names
        .iter()
        .map(|name| Keeper::new(name, hook, options.clone(), directory.clone()))
        .collect();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    LocalSet::new().block_on(
        &runtime,
        serve(keepers, &options, control, metrics, manager),
    )
}

async fn serve(
    keepers: Vec<Keeper>,
    options: &Options,
    control: UnixListener,
    metrics: Option<TcpListener>,
    manager: Manager,
) -> Result<()> {
    // From here on a signal waits its turn, so it cannot leave hooks behind.
    let stop_signal = stop_signal()?;
    let changes = watch_devices()?;
    let attached = Interface::start_all(keepers).await?;

    let server = Server::new(
        attached
            .iter()
            .map(|(interface, _)| interface.clone())
            .collect(),
        options.public_flows,
    );
    control.set_nonblocking(true)?;
    spawn_local(server.clone().serve(control.try_into()?));
    if let Some(listener) = metrics {
        let server = server.clone();
        spawn_local(crate::metrics::serve(listener.try_into()?, move || {
            server.stats()
        }));
    }
    let mut followers = JoinSet::new();
    for (interface, keeper) in attached {
        followers.spawn_local(interface.follow(keeper, changes.clone()));
    }
    manager.notify("READY=1");

    let all_detached = followers.join_all();
    tokio::pin!(all_detached, stop_signal);
    let outcomes = tokio::select! {
        outcomes = &mut all_detached => outcomes,
        () = heartbeat(&manager, &server) => Vec::new(),
        () = stop_signal => {
            manager.notify("STOPPING=1");
            server.running().for_each(|interface| interface.stop());
            all_detached.await
        }
    };
    server.finish().await;
    outcomes.into_iter().collect()
}

fn listen_for_metrics(address: SocketAddr) -> Result<TcpListener> {
    let listener = TcpListener::bind(address).with_context(|| {
        format!("cannot serve metrics at {address}; give --metrics a free port on a local address")
    })?;
    listener.set_nonblocking(true)?;
    log::info!(
        "serving metrics at http://{}/metrics",
        listener.local_addr()?
    );
    Ok(listener)
}

fn stop_signal() -> Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    // `nohup` asks us to outlive the terminal by ignoring this signal, which a handler would undo.
    let mut hangup = (!service::ignores_hangup())
        .then(|| signal(SignalKind::hangup()))
        .transpose()?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            Some(()) = async { hangup.as_mut()?.recv().await } => {}
        }
    })
}

/// A channel that changes when some interface does, at most ten times a second.
fn watch_devices() -> Result<watch::Receiver<()>> {
    let socket = device::subscribe_to_changes()?;
    // SAFETY: a `Socket` owns its descriptor, and keeps it until it is dropped.
    let socket = unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) }
        .map_err(io::Error::from)?;
    let (sender, receiver) = watch::channel(());
    spawn_local(async move {
        while let Ok(mut ready) = socket.readable().await {
            // What changed is looked up afresh, so neither the text nor an overflow matters.
            let discard = |socket: &AsyncFd<Socket>| socket.get_ref().read(&mut [0]);
            while ready.try_io(discard).is_ok() {}
            sender.send_replace(());
            sleep(Duration::from_millis(100)).await;
        }
    });
    Ok(receiver)
}

/// Feeds the service manager's watchdog and status line, for ever.
async fn heartbeat(manager: &Manager, server: &Rc<Server>) {
    let period = manager.heartbeat_period();
    loop {
        let states: Vec<_> = server
            .stats()
            .interfaces
            .iter()
            .map(|it| {
                format!(
                    "{} {}, {} ACKs saved",
                    escape(&it.name),
                    it.state,
                    it.acks_saved
                )
            })
            .collect();
        manager.notify(&format!("WATCHDOG=1\nSTATUS={}", states.join("; ")));
        sleep(period).await;
    }
}
