//! Whatever goes wrong, traffic passes.

use std::{
    io::{Read, Write},
    net::{SocketAddr, TcpStream},
    thread,
    time::{Duration, Instant},
};

use ack_shaper::report::{FlowState, InterfaceState, TcHook};
use ack_shaper_core::records::{KeyedReport, RING_BYTES};
use ack_shaper_lab::testbed::{Amount, Family, Hosts, Transfer};
use anyhow::{Context, Result};
use nix::sys::signal::Signal;

use crate::{
    case,
    support::{
        daemon::{Daemon, run},
        harness::{Need, Test},
        idle_host,
        rig::{Rig, Trace},
        use_largest_window_scale, wait_until,
    },
    under_each_hook,
};

const LONGEST_SILENCE: Duration = Duration::from_millis(500);

pub fn tests() -> Vec<Test> {
    let mut tests = vec![
        case!(a_full_flow_table_passes_the_rest_and_a_flood_evicts_nobody),
        case!(a_full_ring_passes_traffic_and_is_counted),
        case!(failed_sends_are_counted_and_suspend_holding),
        case!(signals_during_verification_do_not_fail_attach).needs(Need::Host),
    ];
    tests.extend(under_each_hook!(no_signal_in_mid_hold_stalls_a_download));
    tests.extend(under_each_hook!(
        detach_cleans_up_after_a_killed_or_stopped_daemon
    ));
    tests
}

fn signals_during_verification_do_not_fail_attach() -> Result<()> {
    let host = idle_host()?;
    let mut daemon = Daemon::spawn(&host, "eth0", &[])?;
    // Verifying takes most of the start, and these go on for longer than all that precedes it.
    for _ in 0..60 {
        daemon.signal(Signal::SIGSTOP)?;
        thread::sleep(Duration::from_millis(2));
        daemon.signal(Signal::SIGCONT)?;
        thread::sleep(Duration::from_millis(15));
    }
    daemon.wait_for_log(": attached (")?;
    daemon.stop()
}

fn no_signal_in_mid_hold_stalls_a_download(hook: TcHook) -> Result<()> {
    let rig = Rig::new()?;
    let options = format!("--hook {hook}");
    let before = Trace::of(rig.client(), "eth0")?;
    let strike = |daemon: &mut Daemon, signal| {
        // While a flow is being shaped, an ACK is held nearly all the time.
        rig.wait_until_shaping(daemon)?;
        let silence = rig.longest_silence(|| {
            daemon.signal(signal)?;
            rig.wait_until_passing()
        })?;
        assert!(
            silence <= LONGEST_SILENCE,
            "{silence:?} without an ACK after {signal}"
        );
        anyhow::Ok(())
    };

    use_largest_window_scale(rig.client())?;
    let mut daemon = rig.attach(&options)?;
    let download = rig.download()?;
    strike(&mut daemon, Signal::SIGSTOP)?;
    daemon.signal(Signal::SIGCONT)?;
    strike(&mut daemon, Signal::SIGKILL)?;

    let mut restarted = rig.attach(&options)?;
    assert_eq!(Trace::of(rig.client(), "eth0")?.programs(), 2);
    strike(&mut restarted, Signal::SIGTERM)?;
    restarted.exits_cleanly()?;
    assert_eq!(Trace::of(rig.client(), "eth0")?, before);
    download.stop().map(drop)
}

fn detach_cleans_up_after_a_killed_or_stopped_daemon(hook: TcHook) -> Result<()> {
    let host = idle_host()?;
    let line = format!("eth0 --hook {hook}");
    let before = Trace::of(&host, "eth0")?;

    Daemon::attach(&host, &line)?.kill()?;
    let status = run(&host, "status")?.0;
    assert_eq!(
        String::from_utf8(status.stderr)?.contains("killed"),
        hook == TcHook::Clsact
    );
    assert!(
        run(&host, "detach eth0")?
            .succeeded()?
            .contains("cleaned up")
    );
    assert_eq!(Trace::of(&host, "eth0")?, before);

    let mut daemon = Daemon::attach(&host, &line)?;
    daemon.signal(Signal::SIGSTOP)?;
    if hook == TcHook::Clsact {
        run(&host, "status")?
            .failed_with(&["does not answer", &format!("kill -CONT {}", daemon.pid())])?;
    }
    run(&host, "detach eth0")?.succeeded()?;
    assert_eq!(Trace::of(&host, "eth0")?, before);
    daemon.exits_cleanly()
}

fn resident_kb(daemon: &Daemon) -> Result<u64> {
    Ok(daemon
        .status_field("RssAnon")?
        .trim_end_matches(" kB")
        .parse()?)
}

fn a_full_flow_table_passes_the_rest_and_a_flood_evicts_nobody() -> Result<()> {
    const SYNS: usize = 1000;
    const SHORT_CONNECTIONS: usize = 10;
    let rig = Rig::new()?;
    let mut daemon = rig.attach("--max-flows 2")?;
    let bulk = rig.download()?;
    rig.wait_until_shaping(&daemon)?;
    let memory_before = resident_kb(&daemon)?;

    let closed_port = SocketAddr::from(([192, 0, 2, 1], 9));
    rig.client().run(|| {
        (0..SYNS).for_each(|_| {
            drop(TcpStream::connect_timeout(
                &closed_port,
                Duration::from_micros(1),
            ))
        });
        Ok(())
    })?;
    assert_eq!(daemon.stats()?.flow_count, 1);
    thread::scope(|scope| {
        let transfer = || {
            rig.hosts
                .transfer(&Transfer::download(Amount::Bytes(40_000)))
        };
        let transfers: Vec<_> = (0..SHORT_CONNECTIONS)
            .map(|_| scope.spawn(transfer))
            .collect();
        transfers
            .into_iter()
            .try_for_each(|transfer| transfer.join().unwrap().map(drop))
    })?;

    rig.wait_until_shaping(&daemon)?;
    let stats = daemon.stats()?;
    let flow = stats
        .flows
        .iter()
        .find(|flow| flow.local == bulk.client_address())
        .context("the bulk flow is gone")?;
    assert!(
        flow.state == FlowState::Shaping && flow.bytes_received > bulk.received() / 2,
        "{flow:?}"
    );
    assert!(
        stats.flow_count <= 2 && stats.faults["table_full"] > 0,
        "{stats:?}"
    );
    // This line comes from the eBPF program, through aya-log.
    daemon.wait_for_log("the flow table is full")?;
    assert!(resident_kb(&daemon)? < memory_before + 1024);
    bulk.stop()?;
    daemon.stop()
}

fn a_full_ring_passes_traffic_and_is_counted() -> Result<()> {
    const FLOWS: usize = 100;
    let hosts = Hosts::veth()?;
    let mut daemon = Daemon::attach(&hosts.client, "eth0")?;
    let connections: Vec<_> = (0..FLOWS)
        .map(|_| hosts.connect(Family::V4, "reno"))
        .collect::<Result<_>>()?;
    let send_on_each = |bytes: &[u8]| {
        let mut received = vec![0; bytes.len()];
        for connection in &connections {
            (&connection.server).write_all(bytes)?;
            (&connection.client).read_exact(&mut received)?;
            assert_eq!(received, bytes);
        }
        anyhow::Ok(())
    };
    for connection in &connections {
        connection.server.set_tcp_nodelay(true)?;
    }
    wait_until("every flow is tracked", || {
        send_on_each(&[7; 5000])?;
        Ok(daemon.stats()?.flow_count == FLOWS as u64)
    })?;

    // Reports may take half the ring, and a flow sends one every round or two.
    let mut rounds = RING_BYTES / size_of::<KeyedReport>() / FLOWS;
    wait_until("the ring fills while nobody reads it", || {
        daemon.signal(Signal::SIGSTOP)?;
        for round in 0..rounds {
            let pause = Instant::now() + Duration::from_millis(6);
            send_on_each(&[round as u8])?;
            thread::sleep(pause.saturating_duration_since(Instant::now()));
        }
        daemon.signal(Signal::SIGCONT)?;
        rounds *= 2;
        Ok(daemon.stats()?.faults["ring_full"] > 0)
    })?;
    send_on_each(&[7; 5000])?;
    daemon.stop()
}

fn failed_sends_are_counted_and_suspend_holding() -> Result<()> {
    let rig = Rig::new()?;
    let mut daemon = rig.attach("")?;
    let download = rig.download()?;
    wait_until("holding is suspended", || {
        rig.wait_until_shaping(&daemon)?;
        // A queue with no room refuses every packet. The sender runs dry, and leaves an ACK held.
        rig.client().tc("qdisc add dev eth0 root pfifo limit 0")?;
        thread::sleep(Duration::from_millis(300));
        let state = daemon.stats()?.state;
        rig.client().tc("qdisc del dev eth0 root")?;
        Ok(state == InterfaceState::Suspended)
    })?;
    daemon.wait_for_log("warning: eth0: cannot send held ACKs")?;
    let faults = daemon.stats()?.faults;
    assert!(
        faults["send_abandoned"] > 0 && faults["send_failed"] > faults["send_abandoned"],
        "{faults:?}"
    );
    rig.wait_until_shaping(&daemon)?;
    download.stop()?;
    daemon.stop()
}
