//! The daemon's half of one datapath: guidance, releases, the lease and expiry.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    io,
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use ack_shaper_core::{
    Controller, Flow, FlowKey, Guidance, MILLISECOND, Report, control::Crowd, records::Lease,
};
use anyhow::Result;
use aya_log::EbpfLogger;
use tokio::{
    io::{Interest, unix::AsyncFd},
    task::{JoinSet, yield_now},
    time::{Instant, sleep, sleep_until},
};

use super::{
    Options,
    alarms::Alarms,
    figures,
    load::Loaded,
    release::Releaser,
    turns::{self, Turns},
};
use crate::{
    datapath::{Cursor, Datapath, Due, Event, Events, now_ns},
    hooks::device::Device,
    output::escape,
    report::{FlowStats, InterfaceStats},
};

const LEASE_NS: u64 = 300 * MILLISECOND;
const LEASE_RENEWAL: Duration = Duration::from_millis(100);
/// The same while an upload's start would harm a download. Its ACKs of this long stay thinned.
const EXPOSED_RENEWAL: Duration = Duration::from_millis(10);
const SWEEP_PERIOD: Duration = Duration::from_secs(1);
/// Other tasks get a turn after this many events.
const EVENTS_PER_TURN: usize = 256;
const DRAIN_POLL: Duration = Duration::from_millis(5);
/// How long after the last deadline a drain gives up.
const DRAIN_GRACE: Duration = Duration::from_millis(200);

struct Tracked {
    /// Boxed, because the table has spare places, and two copies of itself while it grows.
    controller: Box<Controller>,
    /// When the flow last reported, or was seen in the table.
    seen_ns: u64,
}

pub struct Engine {
    options: Arc<Options>,
    name: RefCell<String>,
    datapath: RefCell<Datapath>,
    releaser: RefCell<Releaser>,
    tracked: RefCell<HashMap<FlowKey, Tracked>>,
    crowd: RefCell<Crowd>,
    alarms: RefCell<Alarms>,
    turns: RefCell<Turns>,
    flow_count: Cell<u64>,
    map_errors: Cell<u64>,
    is_leased: Cell<bool>,
    is_draining: Cell<bool>,
}

impl Engine {
    /// Starts the engine's tasks, which run until the set is dropped.
    pub fn start(loaded: Loaded, options: Arc<Options>) -> Result<(Rc<Self>, JoinSet<()>)> {
        let Loaded {
            mut datapath,
            releaser,
        } = loaded;
        let (events, logger) = (datapath.take_events()?, datapath.take_logger()?);
        // SAFETY: each owns its ring's descriptor, and keeps it until it is dropped.
        let (events, logger) = unsafe {
            (
                AsyncFd::register_with_interest(events, Interest::READABLE)
                    .map_err(io::Error::from)?,
                AsyncFd::register_with_interest(logger, Interest::READABLE)
                    .map_err(io::Error::from)?,
            )
        };
        let engine = Rc::new(Self {
            options,
            name: RefCell::default(),
            datapath: datapath.into(),
            releaser: releaser.into(),
            tracked: RefCell::default(),
            crowd: RefCell::default(),
            alarms: RefCell::default(),
            turns: RefCell::default(),
            flow_count: Cell::new(0),
            map_errors: Cell::new(0),
            is_leased: Cell::new(false),
            is_draining: Cell::new(false),
        });
        let mut tasks = JoinSet::new();
        tasks.spawn_local(engine.clone().attend(events));
        tasks.spawn_local(engine.clone().keep_sweeping());
        tasks.spawn_local(forward_log(logger));
        Ok((engine, tasks))
    }

    /// Says where the hooks are now, if anywhere.
    pub fn set_device(&self, device: Option<&Device>) {
        self.releaser.borrow_mut().index = device.map(|device| device.index);
        if let Some(device) = device {
            self.name.replace(escape(&device.name));
        }
    }

    pub fn is_suspended(&self) -> bool {
        self.releaser.borrow().is_suspended()
    }

    /// Stops holding, and waits until every held ACK has left.
    pub async fn drain(&self) {
        self.is_draining.set(true);
        self.update_lease();
        let limit =
            Instant::now() + Duration::from_nanos(self.options.settings.max_hold_ns) + DRAIN_GRACE;
        // The first wait also lets a hook finish that saw the lease just before it ended.
        while Instant::now() < limit {
            sleep(DRAIN_POLL).await;
            let mut is_holding = false;
            let walked = self.walk(|_, flow| is_holding |= flow.is_holding()).await;
            is_holding |= !self.turns.borrow().is_empty();
            if walked.is_ok() && !is_holding && self.releaser.borrow().next_retry().is_none() {
                return;
            }
        }
    }

    /// The fields of the statistics that are counters.
    pub fn totals(&self) -> InterfaceStats {
        let counters = self
            .checked(self.datapath.borrow().counters())
            .unwrap_or_default();
        let releaser = self.releaser.borrow();
        let faults = [
            ("send_failed", releaser.failed),
            ("send_abandoned", releaser.abandoned),
            ("map_error", self.map_errors.get()),
        ];
        InterfaceStats {
            flow_count: self.flow_count.get(),
            ..figures::totals(&counters, faults)
        }
    }

    /// The next few hundred flows, or `None` after the last.
    pub async fn flow_stats(&self, cursor: &mut Cursor) -> Result<Option<Vec<FlowStats>>> {
        let describe =
            |(key, flow): &(FlowKey, Flow)| figures::flow(key, flow, &self.options, now_ns());
        Ok(self
            .next_flows(cursor)
            .await?
            .map(|flows| flows.iter().map(describe).collect()))
    }

    /// The task that releases ACKs also renews the lease, so the promise ends if the task does.
    async fn attend(self: Rc<Self>, mut events: AsyncFd<Events>) {
        let renewal = sleep(Duration::ZERO);
        tokio::pin!(renewal);
        let mut renewed = Instant::now();
        loop {
            let alarm = self
                .ring_alarms()
                .into_iter()
                .chain(self.give_turns())
                .min();
            let retry = self.releaser.borrow().next_retry();
            tokio::select! {
                biased;
                () = &mut renewal => {
                    self.measure_uploads();
                    self.update_lease();
                    renewed = Instant::now();
                    renewal.as_mut().reset(renewed + LEASE_RENEWAL);
                }
                Some(()) = async { sleep_until(retry?).await; Some(()) } => self.releaser.borrow_mut().retry(),
                Some(()) = async { sleep(alarm?).await; Some(()) } => {}
                Ok(mut ready) = events.readable_mut() => {
                    let handled = ready.get_inner_mut().take(EVENTS_PER_TURN).map(|event| self.handle(event)).count();
                    if handled < EVENTS_PER_TURN {
                        ready.clear_ready();
                    } else {
                        yield_now().await;
                    }
                }
            }
            let soon = renewed + EXPOSED_RENEWAL;
            if soon < renewal.deadline() && self.crowd.borrow().is_exposed(now_ns()) {
                renewal.as_mut().reset(soon);
            }
            if self.is_leased.get() && self.is_suspended() {
                log::warn!(
                    "{}: cannot send held ACKs; passing everything for a while",
                    self.name.borrow()
                );
                self.update_lease();
            }
        }
    }

    fn handle(&self, event: Event) {
        match event {
            Event::Release(ack) => self.releaser.borrow_mut().release(ack),
            Event::Handover(ack, ticket) => self.turns.borrow_mut().push(now_ns(), ack, ticket),
            Event::Alarm { key, at_ns } => self.alarms.borrow_mut().set(key, at_ns),
            Event::Report { key, report } => {
                let guidance = self.answer(key, &report);
                self.checked(self.datapath.borrow_mut().guide(&key, &guidance));
            }
        }
    }

    /// Handles the alarms that are due, and returns the time until the next.
    fn ring_alarms(&self) -> Option<Duration> {
        let (mut alarms, start_ns) = (self.alarms.borrow_mut(), now_ns());
        while let Some(key) = alarms.pop_due(start_ns) {
            match self.datapath.borrow().on_alarm(&key) {
                Due::Nothing => {}
                Due::Later(at_ns) => alarms.set(key, at_ns),
                Due::Now(ack) => self.releaser.borrow_mut().release(ack),
            }
        }
        let wait_ns = alarms.next_ns()?.saturating_sub(now_ns());
        Some(Duration::from_nanos(wait_ns))
    }

    /// Sends the ACKs whose turn has come, and returns the time until the next look.
    fn give_turns(&self) -> Option<Duration> {
        let mut turns = self.turns.borrow_mut();
        if turns.is_empty() {
            return None;
        }
        self.measure_uploads();
        while let Some(ack) = turns.pop_due(now_ns(), &mut self.crowd.borrow_mut()) {
            self.releaser.borrow_mut().release(ack);
        }
        (!turns.is_empty()).then_some(Duration::from_nanos(turns::POLL_NS))
    }

    fn answer(&self, key: FlowKey, report: &Report) -> Guidance {
        let mut tracked = self.tracked.borrow_mut();
        // Exempt flows are noted too, so that their guidance gets removed.
        let flow = tracked.entry(key).or_insert_with(|| Tracked {
            controller: Box::new(Controller::new(self.options.settings)),
            seen_ns: 0,
        });
        flow.seen_ns = now_ns();
        if self
            .options
            .rules
            .exempt([key.local_addr(), key.remote_addr()])
        {
            Guidance::exempt(report)
        } else {
            flow.controller
                .on_report_among(report, &mut self.crowd.borrow_mut())
        }
    }

    fn update_lease(&self) {
        let is_wanted = !self.is_draining.get() && !self.is_suspended();
        self.is_leased.set(is_wanted);
        let lease = Lease {
            from_ns: self.crowd.borrow().passes_until_ns(),
            until_ns: if is_wanted { now_ns() + LEASE_NS } else { 0 },
        };
        self.checked(self.datapath.borrow_mut().set_lease(lease));
    }

    fn measure_uploads(&self) {
        if let Some(counters) = self.checked(self.datapath.borrow().counters()) {
            self.crowd
                .borrow_mut()
                .note_uploaded(now_ns(), counters.bytes_uploaded);
        }
    }

    async fn keep_sweeping(self: Rc<Self>) {
        loop {
            sleep(SWEEP_PERIOD).await;
            self.checked(self.sweep().await);
        }
    }

    /// Forgets the flows that have expired, and those that the kernel has dropped by itself.
    async fn sweep(&self) -> Result<()> {
        let start_ns = now_ns();
        let mut count = 0;
        self.walk(|key, flow| {
            let mut tracked = self.tracked.borrow_mut();
            if flow.is_expired(start_ns) {
                self.datapath.borrow_mut().remove(key);
                tracked.remove(key);
            } else {
                count += 1;
                tracked
                    .entry(*key)
                    .and_modify(|flow| flow.seen_ns = start_ns);
            }
        })
        .await?;
        self.flow_count.set(count);

        let mut datapath = self.datapath.borrow_mut();
        let mut tracked = self.tracked.borrow_mut();
        // One that has just been tracked anew behind the walk may not have reported yet.
        tracked.retain(|key, flow| {
            let is_alive = flow.seen_ns >= start_ns || datapath.flow(key).is_some();
            if !is_alive {
                datapath.remove(key);
            }
            is_alive
        });
        Ok(())
    }

    async fn walk(&self, mut visit: impl FnMut(&FlowKey, &Flow)) -> Result<()> {
        let mut cursor = Cursor::default();
        while let Some(flows) = self.next_flows(&mut cursor).await? {
            flows.iter().for_each(|(key, flow)| visit(key, flow));
        }
        Ok(())
    }

    /// Lets releases go first, so that no walk delays one by more than a batch.
    async fn next_flows(&self, cursor: &mut Cursor) -> Result<Option<Vec<(FlowKey, Flow)>>> {
        yield_now().await;
        Ok(self.datapath.borrow().flows_after(cursor)?)
    }

    /// Counts a failed map operation. The datapath fails open, so there is no more to do.
    fn checked<T>(&self, outcome: Result<T, impl Into<anyhow::Error>>) -> Option<T> {
        let count = |error: anyhow::Error| {
            let level = if self.map_errors.get() == 0 {
                log::Level::Warn
            } else {
                log::Level::Debug
            };
            log::log!(level, "{}: {error:#}", self.name.borrow());
            self.map_errors.update(|count| count + 1);
        };
        outcome.map_err(Into::into).map_err(count).ok()
    }
}

async fn forward_log(mut logger: AsyncFd<EbpfLogger<&'static dyn log::Log>>) {
    while let Ok(mut ready) = logger.readable_mut().await {
        ready.get_inner_mut().flush();
        ready.clear_ready();
    }
}
