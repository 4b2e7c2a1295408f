//! Two CPUs at one flow: a routine ACK in the latch, and whoever crosses it.

use std::{
    hint::spin_loop,
    mem::offset_of,
    ops::Range,
    sync::mpsc::{Receiver, Sender, TryRecvError, channel},
    thread,
    time::Instant,
};

use ack_shaper::datapath::{Config, Due, Program, now_ns};
use ack_shaper_core::{
    FlowKey, Latch, MILLISECOND, Reason, Segment, Settings,
    packet::Direction::{Egress, Ingress},
    records::{FlowSlot, HeldFrame},
};
use anyhow::{Context, Result, bail, ensure};
use aya::maps::{HashMap, Map, MapData, MapInfo};
use bytemuck::{bytes_of, cast, pod_read_unaligned};
use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};

use super::{
    Download, LABELS,
    object::{self, Object},
};
use crate::support::{
    PATIENCE,
    harness::Skipped,
    scripted::{
        frames::Envelope,
        script::Step::{Data, Lose},
    },
    wait_until,
};

const MAX_HOLD_NS: u64 = 300 * MILLISECOND;
/// Makes an update leave the entry and its timer in place.
const BPF_F_LOCK: u64 = 4;
const LATCH: Range<usize> = offset_of!(FlowSlot, latch)..offset_of!(FlowSlot, flow);

type Key = [u8; size_of::<FlowKey>()];
type Entry = [u8; size_of::<FlowSlot>()];

/// The flow table of an object that tracks one flow.
struct Table(HashMap<MapData, Key, Entry>);

impl Table {
    fn of(object: &Object) -> Result<Self> {
        let egress = object.datapath.object().program(Program::TcEgress.name());
        let ids = egress.context("no program")?.info()?.map_ids()?;
        for id in ids.into_iter().flatten() {
            if MapInfo::from_id(id)?.name_as_str() == Some("FLOWS") {
                return Ok(Self(Map::HashMap(MapData::from_id(id)?).try_into()?));
            }
        }
        bail!("the program has no flow table")
    }

    fn key(&self) -> Result<Key> {
        Ok(self.0.keys().next().context("no flow is tracked")??)
    }

    /// The frame that is waiting for its deadline, or on its way to the daemon.
    fn held(&self, object: &Object) -> Result<Option<Vec<u8>>> {
        let key = self.key()?;
        let entry = self.0.get(&key, BPF_F_LOCK)?;
        let frame: HeldFrame =
            pod_read_unaligned(&entry[offset_of!(FlowSlot, frame)..][..size_of::<HeldFrame>()]);
        let flow = object.datapath.flow(&cast(key)).context("no flow")?;
        Ok(flow.is_holding().then(|| frame.bytes().to_vec()))
    }

    fn latch(&self) -> Result<Latch> {
        let entry = self.0.get(&self.key()?, BPF_F_LOCK)?;
        Ok(pod_read_unaligned(&entry[LATCH]))
    }

    fn set_latch(&mut self, latch: Latch) -> Result<()> {
        let key = self.key()?;
        let mut entry = self.0.get(&key, BPF_F_LOCK)?;
        entry[LATCH].copy_from_slice(bytes_of(&latch));
        Ok(self.0.insert(key, entry, BPF_F_LOCK)?)
    }
}

fn load() -> Result<(Object, Table)> {
    let config = Config {
        settings: Settings {
            max_hold_ns: MAX_HOLD_NS,
            ..Settings::default()
        },
        ..object::config()
    };
    let object = Object::load(&config, Program::TcIngress)?;
    let table = Table::of(&object)?;
    Ok((object, table))
}

/// The test takes the latch itself, as a CPU would that the hypervisor has stopped there.
pub fn a_frame_that_is_being_replaced_is_left_alone_and_released_afterwards() -> Result<()> {
    let (mut object, mut table) = load()?;
    let (mut ack, mut due_ns) = (Segment::default(), 0);
    wait_until("the latch is taken before the deadline", || {
        ack = Download::new(&mut object, Envelope::PLAIN).hold()?;
        let flow = object.datapath.flow(&cast(table.key()?));
        due_ns = flow.and_then(|flow| flow.deadline_ns()).unwrap_or(0);
        table.set_latch(Latch(Latch::ENTERED))?;
        Ok(now_ns() < due_ns)
    })?;
    let key = cast(table.key()?);
    wait_until(
        "the timer has fired",
        || Ok(now_ns() > due_ns + MAX_HOLD_NS),
    )?;
    let flow = object.datapath.flow(&key).context("no flow")?;
    ensure!(flow.deadline_ns().is_some(), "the timer took the frame");
    ensure!(
        matches!(object.datapath.on_alarm(&key), Due::Later(_)),
        "the daemon took the frame, or forgot it"
    );
    table.set_latch(Latch::default())?;
    object.wait_for_release(&Envelope::PLAIN.frame(Egress, &ack))?;

    let mut download = Download::new(&mut object, Envelope::PLAIN);
    download.hold()?;
    table.set_latch(Latch(Latch::ENTERED))?;
    download.expect_no_hold(Reason::Contended)?;
    ensure!(
        table.latch()? == Latch(Latch::ENTERED | Latch::CROSSED),
        "the stopped CPU would not learn that its hold has ended"
    );

    table.set_latch(Latch::default())?;
    download.hold()?;
    download.play(&[Lose(1), Data(4), Lose(1), Data(1), Lose(1), Data(1)])?;
    table.set_latch(Latch(Latch::ENTERED))?;
    // This fails if a SACK changes places with the held one.
    let (_, is_held) = download.play(&[Lose(1), Data(1), Lose(1), Data(1)])?;
    ensure!(!is_held, "a SACK was held");
    Ok(())
}

/// Waits without sleeping, so that both threads reach the kernel within a microsecond.
fn spin_for<T>(receiver: &Receiver<T>) -> Option<T> {
    loop {
        match receiver.try_recv() {
            Ok(message) => return Some(message),
            Err(TryRecvError::Empty) => spin_loop(),
            Err(TryRecvError::Disconnected) => return None,
        }
    }
}

impl Download<'_> {
    /// Receives `count` segments, and returns the ACKs that the stack is about to send.
    fn receive(&mut self, count: u32) -> Result<Vec<Segment>> {
        self.traffic.play(Data(count));
        let (data, acks): (Vec<_>, _) =
            (self.traffic.events.drain(..)).partition(|event| event.direction == Ingress);
        for event in data {
            let frame = self.envelope.frame(Ingress, &event.segment);
            self.object.run(Ingress, &frame, LABELS)?;
        }
        Ok(acks.into_iter().map(|event| event.segment).collect())
    }
}

/// The rival is the next ACK, or a window update that ends the hold and lacks the racing ACK's news.
pub fn acks_that_race_on_two_cpus_leave_or_are_held_whole() -> Result<()> {
    let allowed = sched_getaffinity(Pid::this())?;
    let mut cpus = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true));
    let (Some(our_cpu), Some(rival_cpu)) = (cpus.next(), cpus.next()) else {
        bail!(Skipped("needs two CPUs"));
    };
    let (mut object, table) = load()?;
    let hook = object.egress()?;
    let ((to_rival, frames), (to_us, fates)) = (channel::<Vec<u8>>(), channel());
    thread::scope(|scope| {
        scope.spawn(move || {
            pin(rival_cpu);
            while let Some(frame) = spin_for(&frames) {
                _ = to_us.send(hook.passes(&frame));
            }
        });
        let racer = scope.spawn(move || {
            pin(our_cpu);
            race(&mut object, &table, &to_rival, &fates)
        });
        racer.join().expect("the race does not panic")
    })
}

/// Two threads that spin on one CPU would never meet.
fn pin(cpu: usize) {
    let mut only = CpuSet::new();
    only.set(cpu)
        .and_then(|()| sched_setaffinity(Pid::from_raw(0), &only))
        .expect("the CPU is one of ours");
}

fn race(
    object: &mut Object,
    table: &Table,
    to_rival: &Sender<Vec<u8>>,
    rival_fates: &Receiver<Result<bool>>,
) -> Result<()> {
    const COLLISIONS: u64 = 200;
    let (hook, start) = (object.egress()?, Instant::now());
    let mut download = Download::new(object, Envelope::PLAIN);
    let mut round = 0_u32;
    while download
        .object
        .datapath
        .counters()?
        .passed_for(Reason::Contended)
        < COLLISIONS
    {
        ensure!(
            start.elapsed() < PATIENCE,
            Skipped("needs two CPUs that run at the same time")
        );
        round += 1;
        let held = download.hold()?;
        let acks = download.receive(1 + round % 2)?;
        let update = Segment {
            window: held.window + 1,
            ..held
        };
        let [ours, rival] = [acks[0], acks.get(1).copied().unwrap_or(update)]
            .map(|segment| download.envelope.frame(Egress, &segment));
        to_rival.send(rival.clone())?;
        // Sweeps our start across the rival's.
        (0..round / 2 % 32).for_each(|_| spin_loop());
        let ours_left = hook.passes(&ours)?;
        let rival_left = spin_for(rival_fates).context("the rival has gone")??;

        let (newest, has_left) = match acks.len() {
            1 => (ours, ours_left),
            _ => (rival, rival_left),
        };
        let (kept, expected) = (table.held(download.object)?, (!has_left).then_some(newest));
        ensure!(
            kept == expected,
            "round {round}: {kept:02x?} is held, and not {expected:02x?}"
        );
    }
    Ok(())
}
