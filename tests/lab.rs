//! The testbed that the other tests rely on, and the `demo` and `bench` commands built on it.

use std::{fmt, fs, process::Stdio, thread, time::Duration};

use ack_shaper_lab::{
    bench::{self, Load, ShaperCommand, Stream, Variant},
    link::{Direction, Limit, LinkConfig},
    testbed::{Amount, Device, Exchange, Family, Frame, Hosts, Stage, Testbed, Transfer},
    units::Rate,
};
use anyhow::{Context, Result, bail};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use serde_json::Value;

use crate::{
    case,
    support::{
        daemon::{Ran, command},
        harness::{Need, Test},
        sockets::local_port,
        wait_until,
    },
};

const RATE: Rate = Rate::mbit(4);
const RTT: Duration = Duration::from_millis(30);
const BYTES: u64 = 150_000;

pub fn tests() -> Vec<Test> {
    vec![
        case!(
            nothing_beats_the_rate_or_the_delay,
            Path(Device::Tap, Family::V4)
        ),
        case!(
            nothing_beats_the_rate_or_the_delay,
            Path(Device::Tun, Family::V6)
        ),
        case!(only_the_queue_loses_frames_and_the_wire_counts_each_retransmission),
        case!(a_paced_sender_spreads_its_last_window_over_the_round_trip),
        case!(a_byte_altered_under_a_valid_checksum_fails_the_transfer),
        case!(a_neighbour_gets_only_its_own_frames),
        case!(connections_never_share_a_client_port),
        case!(the_demo_shows_fewer_acks_with_the_shaper),
        case!(a_killed_demo_leaves_no_daemon),
        case!(the_benchmark_judges_each_policy_and_writes_its_results),
        case!(the_benchmark_resumes_only_its_own_results_and_repeats_no_run),
        case!(each_flow_of_a_load_starts_at_its_own_time_in_any_order).needs(Need::Host),
        case!(bad_options_for_the_demo_and_the_benchmark_are_explained).without_root(),
    ]
}

#[derive(Clone, Copy)]
struct Path(Device, Family);

impl fmt::Display for Path {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:?}_{:?}", self.0, self.1)
    }
}

fn link() -> LinkConfig {
    LinkConfig::new(RATE, RATE, RTT)
}

fn download() -> Transfer {
    Transfer::download(Amount::Bytes(BYTES))
}

fn is_data(frame: &Frame) -> bool {
    frame.direction == Direction::Down && frame.tcp.is_some_and(|tcp| tcp.payload_bytes > 0)
}

fn run(line: &str) -> Result<Ran> {
    Ok(Ran(command(line).output()?))
}

fn nothing_beats_the_rate_or_the_delay(Path(device, family): Path) -> Result<()> {
    let testbed = Testbed::over(&link(), device)?;
    let outcome = testbed.hosts.transfer(&download().family(family))?;
    assert_eq!(outcome.bytes, BYTES);
    assert!(
        outcome.elapsed > RATE.time_to_send(BYTES as usize),
        "{outcome:?}"
    );
    let traffic = testbed.wire().traffic;
    assert!(
        traffic.down.data_segments >= BYTES / 1448 && traffic.up.pure_acks > 0,
        "{traffic:?}"
    );

    let exchange = Exchange {
        request_bytes: 10,
        response_bytes: 10,
        count: 3,
    };
    let times = exchange.run(&testbed.hosts.connect(family, "reno")?)?;
    assert!(times.iter().all(|time| *time >= RTT), "{times:?}");
    Ok(())
}

fn a_paced_sender_spreads_its_last_window_over_the_round_trip() -> Result<()> {
    let (rate, rtt) = (Rate::mbit(1000), Duration::from_millis(200));
    let testbed = Testbed::new(&LinkConfig::new(rate, rate, rtt))?;
    // Three windows, which would arrive within two and a half round trips as bursts.
    let transfer = Transfer::download(Amount::Bytes(100_000)).congestion("reno-paced");
    let outcome = testbed.hosts.transfer(&transfer)?;
    assert!(outcome.elapsed > rtt.mul_f64(2.75), "{outcome:?}");
    Ok(())
}

fn only_the_queue_loses_frames_and_the_wire_counts_each_retransmission() -> Result<()> {
    // The sender's first flight of ten segments cannot fit.
    let mut link = LinkConfig::new(Rate::mbit(1), RATE, RTT);
    link.paths.down.queue = Limit::Packets(3);
    let testbed = Testbed::new(&link)?;
    let frames = testbed.record();
    testbed
        .hosts
        .transfer(&Transfer::download(Amount::Bytes(60_000)))?;

    let (mut sent, mut delivered) = (0, 0);
    wait_until("every frame and retransmission is accounted for", || {
        for frame in frames
            .try_iter()
            .filter(|frame| frame.direction == Direction::Down)
        {
            *if frame.stage == Stage::Sent {
                &mut sent
            } else {
                &mut delivered
            } += 1;
        }
        let down = testbed.wire().traffic.down;
        // The kernel also counts a repeated SYN or FIN, which carries no data.
        let kernel = testbed.hosts.server.counters()?["TcpRetransSegs"];
        Ok(down.overflowed > 0
            && sent == delivered + down.overflowed
            && (1..=kernel).contains(&down.retransmissions)
            && down.data_segments - down.retransmissions >= 60_000 / 1448)
    })
}

fn a_byte_altered_under_a_valid_checksum_fails_the_transfer() -> Result<()> {
    let testbed = Testbed::new(&link())?;
    testbed.filter(|frame| {
        // The checksum is a sum of 16-bit words, so their order does not show in it.
        if is_data(frame) {
            frame.bytes[100..104].rotate_left(2);
        }
        true
    });
    let error = testbed.hosts.transfer(&download()).unwrap_err();
    assert!(error.to_string().contains("altered"), "{error:#}");
    Ok(())
}

fn a_neighbour_gets_only_its_own_frames() -> Result<()> {
    let testbed = Testbed::with_neighbour(&link())?;
    let neighbour = testbed.neighbour.as_ref().unwrap();
    assert_eq!(neighbour.transfer(&download())?.bytes, BYTES);
    assert_eq!(testbed.hosts.client.counters()?["IpInReceives"], 0);
    Ok(())
}

/// Captures tell connections apart by that port.
fn connections_never_share_a_client_port() -> Result<()> {
    let hosts = Hosts::veth()?;
    hosts
        .client
        .sysctl("net.ipv4.ip_local_port_range", "40000 40001")?;
    let connect = || hosts.connect(Family::V4, "reno");
    let (first, second) = (connect()?, connect()?);
    assert_ne!(local_port(&first.client)?, local_port(&second.client)?);
    assert!(connect().is_err());
    Ok(())
}

fn the_demo_shows_fewer_acks_with_the_shaper() -> Result<()> {
    let json = run("demo --down 10mbit --up 200kbit --time 2s --json")?.succeeded()?;
    let figures: Value = serde_json::from_str(&json)?;
    let acks = |variant: &str| figures[variant]["acks_per_100_segments"].as_f64().unwrap();
    assert!(acks("shaped") < acks("stock"), "{json}");
    Ok(())
}

fn a_killed_demo_leaves_no_daemon() -> Result<()> {
    let mut demo = command("demo --down 1mbit --time 2s");
    let mut demo = demo.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
    let read = |pid: &str, file: &str| {
        fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap_or_default()
    };
    let is_daemon = |pid: &str| read(pid, "cmdline").contains("\0attach\0");
    let (parent, mut daemon) = (format!("PPid:\t{}\n", demo.id()), None);
    let found = wait_until("the demo has started its daemon", || {
        let pids =
            fs::read_dir("/proc")?.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
        daemon = pids
            .filter(|pid| is_daemon(pid))
            .find(|pid| read(pid, "status").contains(&parent));
        Ok(daemon.is_some())
    });
    kill(Pid::from_raw(demo.id().cast_signed()), Signal::SIGKILL)?;
    demo.wait()?;
    found?;
    wait_until("the daemon has gone", || {
        Ok(!daemon.as_deref().is_some_and(is_daemon))
    })
}

fn the_benchmark_judges_each_policy_and_writes_its_results() -> Result<()> {
    let directory = tempfile::tempdir()?;
    let mut bench = command("bench short/10kB --sender reno,nosuch --policy auto,observe --runs 1");
    let lines = Ran(bench.arg("--output").arg(directory.path()).output()?).succeeded()?;
    assert!(
        lines.contains("skip short/10kB/nosuch: this kernel has no"),
        "{lines}"
    );
    assert!(
        lines.contains("stock→auto") && lines.contains("stock→observe"),
        "{lines}"
    );

    let read = |name| fs::read_to_string(directory.path().join(name));
    let results: Value = serde_json::from_str(&read("results.json")?)?;
    let cell = &results["cells"][0];
    let median = |index: usize| &cell["variants"][index]["summary"]["completion_ms"]["median"];
    let verdict = &cell["targets"][1];
    assert_eq!(
        (&verdict["reference"], &verdict["value"]),
        (median(0), median(2))
    );
    let (stock, observed) = (median(0).as_f64().unwrap(), median(2).as_f64().unwrap());
    assert!(stock >= 20.0, "a download beat the link's delay: {cell}");
    assert_eq!(verdict["met"], observed <= 1.02 * stock);
    let run = &cell["variants"][0]["runs"]["1"];
    assert!(run["wake_delay_ms"].is_f64(), "{run}");
    assert!(read("results.md")?.contains("| short/10kB/reno | observe |"));
    assert!(read("short-goodput.svg")?.contains("short/10kB/reno"));
    Ok(())
}

fn the_benchmark_resumes_only_its_own_results_and_repeats_no_run() -> Result<()> {
    let directory = tempfile::tempdir()?;
    let path = directory.path().join("results.json");
    let bench = |options: &str| -> Result<Ran> {
        let mut bench = command(&format!("bench short/10kB --sender reno {options}"));
        Ok(Ran(bench.arg("--output").arg(directory.path()).output()?))
    };
    let read = || -> Result<Value> { Ok(serde_json::from_slice(&fs::read(&path)?)?) };
    bench("--runs 1")?.succeeded()?;

    // As if it had ended after stock's run, which has a time that no new run could have.
    let mut saved = read()?;
    let variants = &mut saved["cells"][0]["variants"];
    variants[0]["runs"]["1"]["completion_ms"] = 0.5.into();
    variants[1]["runs"] = serde_json::json!({});
    fs::write(&path, saved.to_string())?;
    bench("--runs 2 --resume")?.failed_with(&["another command", "leave out --resume"])?;
    assert_eq!(read()?, saved);

    bench("--resume --runs 1")?.succeeded()?;
    let verdict = &read()?["cells"][0]["targets"][0];
    assert_eq!(verdict["reference"], 0.5);
    assert!(verdict["value"].as_f64() >= Some(20.0), "{verdict}");
    let lines = bench("--resume --runs 1")?.succeeded()?;
    assert!(lines.contains("MISS short/10kB/reno"), "{lines}");
    assert_eq!(&read()?["cells"][0]["targets"][0], verdict);
    assert!(!lines.contains("warning"), "{lines}");

    let (mut rebuilt, mut unnamed) = (read()?, read()?);
    rebuilt["builds"][0] = "another".into();
    unnamed
        .as_object_mut()
        .map(|fields| fields.remove("builds"));
    for results in [rebuilt, unnamed] {
        fs::write(&path, results.to_string())?;
        let lines = bench("--resume --runs 1")?.succeeded()?;
        assert!(lines.contains("mixed the runs of 2 builds"), "{lines}");
        assert_eq!(&read()?["cells"][0]["targets"][0], verdict);
    }

    saved["machine"]["kernel"] = "2.6.32".into();
    for (text, message) in [
        (saved.to_string(), "another kernel"),
        ("{".into(), "no benchmark's results"),
    ] {
        fs::write(&path, text)?;
        bench("--resume --runs 1")?.failed_with(&[message])?;
    }
    Ok(())
}

fn each_flow_of_a_load_starts_at_its_own_time_in_any_order() -> Result<()> {
    let start = Duration::from_secs(2);
    let mut case = bench::cases("cubic").swap_remove(0);
    case.load = Load::Bulk {
        streams: vec![
            Stream {
                start,
                ..Stream::DOWNLOAD
            },
            Stream::UPLOAD,
        ],
        from: Duration::ZERO,
        until: 2 * start,
    };
    let shaper = ShaperCommand {
        binary: "unused".into(),
        options: Vec::new(),
        read_stats: || bail!("stock Linux has no shaper"),
    };
    let run = bench::Run {
        case: &case,
        variant: &Variant::Stock,
        seed: 1,
        shaper: &shaper,
        is_traced: false,
    };
    let mut ticks = Vec::new();
    // A run raises the priority of its thread, which other tests must not inherit.
    thread::scope(|scope| {
        scope
            .spawn(|| run.measure(&mut |tick| ticks.push(tick)))
            .join()
            .unwrap()
    })?;
    let first_upload = ticks.iter().position(|tick| tick.upload_mbit > 0.0);
    let first_download = ticks.iter().position(|tick| tick.goodput_mbit > 0.0);
    let (upload, download) = first_upload
        .zip(first_download)
        .context("a flow never ran")?;
    assert!(
        ticks[upload].at < start && ticks[download].at > start,
        "{ticks:?}"
    );
    Ok(())
}

fn bad_options_for_the_demo_and_the_benchmark_are_explained() -> Result<()> {
    for (line, message) in [
        ("demo --down 100", "such as 100mbit"),
        ("demo --up 0mbit", "between 1kbit and"),
        ("demo --loss 100%", "at most 20%"),
        ("demo --rtt 2s --time 1s", "twice the RTT"),
        ("demo --sender ../cubic", "such as cubic"),
        ("bench nonesuch", "--list"),
        ("bench thin --group harm", "no case is left"),
        ("bench --runs 0", "1..=1000"),
        ("bench --policy fast", "choose auto"),
    ] {
        run(line)?.failed_with(&[message])?;
    }
    Ok(())
}
