//! Congestion marks reach the sender, however the two ends agreed to report them.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use ack_shaper_core::Flags;
use ack_shaper_lab::{
    link::Direction,
    testbed::{Family, Flow, Namespace},
};
use anyhow::{Context, Result, ensure};
use socket2::{Domain, Socket, Type};

use super::trial::{BULK, Trial};
use crate::{
    case,
    support::{
        harness::{Need, Test},
        scene::{ENDLESS, Scene, wait_for_savings},
        scripted::rules::Duty,
        sockets::local_port,
        wait_until,
        witness::Record,
    },
};

const TCP_ECN: &str = "net.ipv4.tcp_ecn";
/// The values of [`TCP_ECN`] with which a host both asks for a kind of ECN and agrees to it.
const CLASSIC: &str = "1";
const ACCURATE: &str = "3";
/// The values that Accurate ECN's counter of marks can take.
const COUNTER_RANGE: u64 = 8;

pub fn tests() -> Vec<Test> {
    let dctcp = Need::Feature("DCTCP", || {
        Ok(Socket::new(Domain::IPV4, Type::STREAM, None)?.set_tcp_congestion(b"dctcp")?)
    });
    let accurate = Need::Feature("Accurate ECN", || {
        Namespace::new()?.sysctl(TCP_ECN, ACCURATE)
    });
    vec![
        case!(every_change_of_ece_gets_through, "cubic"),
        case!(every_change_of_ece_gets_through, "dctcp").needs(dctcp),
        case!(accurate_ecn_is_left_alone).needs(accurate),
        case!(a_flow_that_was_refused_accurate_ecn_is_shaped).needs(accurate),
    ]
}

/// Marks every 100th packet of IPv6 data as having met congestion, and counts the marks.
fn mark_congestion(scene: &Scene) -> Arc<AtomicU64> {
    const ECN_BITS: u8 = 0x30;
    let marks = Arc::new(AtomicU64::new(0));
    let (counter, mut count) = (Arc::clone(&marks), 0);
    scene.testbed.filter(move |frame| {
        if frame.direction == Direction::Down
            && frame.tcp.is_some()
            && frame.bytes[15] & ECN_BITS != 0
        {
            count += 1;
            if count % 100 == 0 {
                frame.bytes[15] |= ECN_BITS;
                counter.fetch_add(1, Ordering::Relaxed);
            }
        }
        true
    });
    marks
}

/// Classic ECN keeps ECE up until the sender reacts; DCTCP sets it for each marked segment.
fn every_change_of_ece_gets_through(congestion: &str) -> Result<()> {
    let mut trial = Trial::new()?;
    trial.sysctl_at_both_ends(TCP_ECN, CLASSIC)?;
    let connection = trial.scene.hosts.connect(Family::V6, congestion)?;
    let (before, port) = (trial.daemon.stats()?, local_port(&connection.client)?);
    let download = Flow::over(connection, Direction::Down, ENDLESS)?;
    wait_for_savings(&trial.daemon, &before)?;
    mark_congestion(&trial.scene);
    wait_until("ECE has gone up and down twice", || {
        let sent = &trial.witness.record(port)?.sent[2..];
        Ok(sent
            .windows(2)
            .filter(|pair| pair[0].flags != pair[1].flags)
            .count()
            >= 4)
    })?;
    ensure!(
        download.stop()?.sender.ssthresh.is_some(),
        "the sender did not react"
    );
    let (findings, _) = trial.judge(port)?;
    ensure!(findings.saved > 50, "{findings:?}");
    findings.expect(Duty::Ecn, 2)?;
    trial.daemon.stop()
}

/// How often the sender may assume that the counter has wrapped within one of the stack's own ACKs.
/// Those cover many segments when the reader is late.
fn possible_wraps(record: &Record) -> u64 {
    const LEAST_SEGMENT_BYTES: u32 = 1400;
    let after_syn = record.sent.get(1..).unwrap_or_default();
    after_syn
        .windows(2)
        .map(|pair| pair[1].ack.since(pair[0].ack).div_ceil(LEAST_SEGMENT_BYTES))
        .map(|segments| u64::from(segments) / COUNTER_RANGE)
        .sum()
}

/// The counter of marks has three bits, so a sender that misses ACKs must guess at its wraps.
fn accurate_ecn_is_left_alone() -> Result<()> {
    let mut trial = Trial::new()?;
    trial.sysctl_at_both_ends(TCP_ECN, ACCURATE)?;
    // Without the option that counts bytes, only the flags tell such a flow from others.
    for option in ["0", "2"] {
        trial.sysctl_at_both_ends("net.ipv4.tcp_ecn_option", option)?;
        let server = trial.scene.hosts.server.clone();
        let reported = || anyhow::Ok(server.counters()?["TcpExtTCPDeliveredCE"]);
        let (before, marks) = (reported()?, mark_congestion(&trial.scene));
        let connection = trial.scene.hosts.connect(Family::V6, "cubic")?;
        let (findings, record) = trial.download(connection, BULK)?;
        ensure!(
            record.sent[0].flags.any(Flags::AE) && findings.saved == 0,
            "option {option}: {findings:?}"
        );
        let marks = marks.load(Ordering::Relaxed);
        ensure!(marks >= 4, "only {marks} marks");
        // With the option, the sender need not guess.
        let wraps = match option {
            "0" => possible_wraps(&record),
            _ => 0,
        };
        wait_until("the sender has counted each mark once", || {
            let counted = reported()? - before;
            Ok((0..=wraps).any(|guessed| counted == marks + guessed * COUNTER_RANGE))
        })
        .with_context(|| format!("option {option}: {marks} marks, up to {wraps} wraps"))?;
    }
    trial.daemon.stop()
}

fn a_flow_that_was_refused_accurate_ecn_is_shaped() -> Result<()> {
    let mut trial = Trial::new()?;
    trial.scene.hosts.client.sysctl(TCP_ECN, ACCURATE)?;
    for answer in [CLASSIC, "0"] {
        trial.scene.hosts.server.sysctl(TCP_ECN, answer)?;
        let (_, record) = trial.shape(trial.connect()?, |_| true)?;
        ensure!(record.sent[0].flags.any(Flags::AE), "it was not asked for");
    }
    trial.daemon.stop()
}
