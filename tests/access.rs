//! Who may do what, and what the daemon itself may do.

use std::{
    fs::{self, File, Permissions},
    io::{self, Write},
    os::{
        fd::AsRawFd,
        unix::{
            fs::PermissionsExt,
            net::{UnixListener, UnixStream},
            process::CommandExt,
        },
    },
    path::PathBuf,
    process::Command,
};

use ack_shaper::{control::directory::Directory, report::Stats};
use ack_shaper_lab::testbed::{Amount, Hosts, Namespace, Transfer};
use anyhow::Result;
use caps::Capability::{CAP_BPF, CAP_NET_ADMIN, CAP_NET_RAW, CAP_PERFMON};
use nix::errno::Errno;

use crate::{
    case,
    support::{
        PATIENCE,
        daemon::{Daemon, Ran, binary, command, run},
        harness::Test,
        idle_host,
        rig::Trace,
        wait_until,
    },
};

const NOBODY: u32 = 65_534;

pub fn tests() -> Vec<Test> {
    vec![
        case!(an_ordinary_user_sees_totals_but_no_addresses_and_changes_nothing),
        case!(public_flows_shows_addresses_to_every_user),
        case!(the_control_socket_limits_size_time_and_clients),
        case!(a_runtime_directory_that_others_can_write_to_is_refused),
        case!(the_daemon_keeps_only_four_capabilities),
    ]
}

fn run_as_nobody(host: &Namespace, line: &str) -> Result<Ran> {
    // The build directory may be closed to other users.
    let program = File::open(binary())?;
    let mut command = Command::new(format!("/proc/self/fd/{}", program.as_raw_fd()));
    command
        .args(line.split_whitespace())
        .uid(NOBODY)
        .gid(NOBODY);
    host.run(|| Ok(Ran(command.output()?)))
}

fn as_nobody<T: Send>(host: &Namespace, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    host.run(|| {
        // SAFETY: the call takes no pointers. Unlike libc's wrapper, it changes only this thread.
        Errno::result(unsafe { libc::syscall(libc::SYS_setresuid, NOBODY, NOBODY, NOBODY) })?;
        work()
    })
}

fn socket_of(host: &Namespace, daemon: &Daemon) -> Result<PathBuf> {
    Ok(host.run(Directory::locate)?.socket_of(daemon.pid()))
}

/// Sends `request` as it is, and returns the first line of the answer.
fn ask(mut stream: UnixStream, request: &[u8]) -> Result<String> {
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(request)?;
    let mut line = String::new();
    io::BufRead::read_line(&mut io::BufReader::new(stream), &mut line)?;
    Ok(line)
}

/// Two hosts, and a daemon that has a flow to show.
fn daemon_with_a_flow(options: &str) -> Result<(Hosts, Daemon)> {
    let hosts = Hosts::veth()?;
    let daemon = Daemon::attach(&hosts.client, &format!("eth0 {options}"))?;
    hosts.transfer(&Transfer::download(Amount::Bytes(500_000)))?;
    Ok((hosts, daemon))
}

fn an_ordinary_user_sees_totals_but_no_addresses_and_changes_nothing() -> Result<()> {
    let (hosts, daemon) = daemon_with_a_flow("")?;
    let host = hosts.client.clone();
    assert!(
        run(&host, "stats --json")?
            .succeeded()?
            .contains("192.0.2.")
    );
    let json = run_as_nobody(&host, "stats --json")?.succeeded()?;
    let stats: Stats = serde_json::from_str(&json)?;
    assert!(
        stats.interfaces[0].acks_in > 0
            && stats.interfaces[0].flows_hidden
            && !json.contains("192.0.2."),
        "{json}"
    );

    run_as_nobody(&host, "attach lo")?.failed_with(&["root privileges", "sudo"])?;
    run_as_nobody(&host, "detach eth0")?.failed_with(&["only root", "sudo"])?;
    run_as_nobody(&host, "doctor eth0")?.failed_with(&["privileges"])?;
    let socket = socket_of(&host, &daemon)?;
    as_nobody(&host, || {
        let answer = ask(
            UnixStream::connect(&socket)?,
            b"{\"detach\":{\"name\":\"eth0\"}}\n",
        )?;
        assert!(answer.contains("only root"), "{answer}");
        assert!(fs::remove_file(&socket).is_err());
        assert!(UnixListener::bind(Directory::locate()?.socket_of(1)).is_err());
        Ok(())
    })?;
    assert_eq!(Trace::of(&host, "eth0")?.programs(), 2);
    daemon.stop()?;
    assert!(!socket.exists());
    Ok(())
}

fn public_flows_shows_addresses_to_every_user() -> Result<()> {
    let (hosts, daemon) = daemon_with_a_flow("--public-flows")?;
    assert!(
        run_as_nobody(&hosts.client, "stats")?
            .succeeded()?
            .contains("192.0.2.2:")
    );
    daemon.stop()
}

fn the_control_socket_limits_size_time_and_clients() -> Result<()> {
    let host = idle_host()?;
    let daemon = Daemon::attach(&host, "eth0")?;
    let socket = socket_of(&host, &daemon)?;
    assert!(ask(UnixStream::connect(&socket)?, &[b'['; 4096])?.contains("is too long"));
    assert!(ask(UnixStream::connect(&socket)?, b"\xff\n")?.contains("does not know"));

    // Root is heard even after a pause for which others are turned away.
    let slow = UnixStream::connect(&socket)?;
    std::thread::sleep(std::time::Duration::from_millis(1500));
    assert!(ask(slow, b"\xff\n")?.contains("does not know"));

    // On a slow machine the first clients may time out before the last have connected.
    wait_until("idle clients are turned away, but not root", || {
        let idle = as_nobody(&host, || {
            Ok((0..40)
                .map(|_| UnixStream::connect(&socket))
                .collect::<io::Result<Vec<_>>>()?)
        })?;
        assert_eq!(daemon.stats()?.name, "eth0");
        let answers: String = idle
            .into_iter()
            .map(|stream| ask(stream, b""))
            .collect::<Result<_>>()?;
        Ok(answers.contains("too many clients") && answers.contains("took too long"))
    })?;
    daemon.stop()
}

fn a_runtime_directory_that_others_can_write_to_is_refused() -> Result<()> {
    let host = idle_host()?;
    let directory = tempfile::tempdir()?;
    fs::set_permissions(&directory, Permissions::from_mode(0o777))?;
    let output = host.run(|| {
        Ok(command("attach eth0")
            .env("ACK_SHAPER_RUNTIME_DIR", directory.path())
            .output()?)
    })?;
    Ran(output).failed_with(&["other users can write", "chmod 755"])
}

fn the_daemon_keeps_only_four_capabilities() -> Result<()> {
    let host = idle_host()?;
    let daemon = Daemon::attach(&host, "eth0")?;
    let needed: u64 = [CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN, CAP_NET_RAW]
        .iter()
        .map(|capability| capability.bitmask())
        .sum();
    for thread in fs::read_dir(format!("/proc/{}/task", daemon.pid()))? {
        let status = fs::read_to_string(thread?.path().join("status"))?;
        for set in ["CapEff", "CapPrm", "CapBnd"] {
            assert!(
                status.contains(&format!("{set}:\t{needed:016x}")),
                "{status}"
            );
        }
        assert!(status.contains("NoNewPrivs:\t1"));
    }
    daemon.stop()
}
