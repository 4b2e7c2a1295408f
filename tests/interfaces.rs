//! Interfaces that change under the daemon, and several at once.

use ack_shaper::report::{InterfaceState, Stats, TcHook};
use ack_shaper_lab::testbed::Namespace;
use anyhow::{Result, ensure};

use crate::{
    case,
    support::{
        daemon::{Daemon, run},
        harness::{Need, Test},
        rig::{Rig, Trace},
        use_largest_window_scale, wait_until,
    },
    under_each_hook,
};

const MACVLAN: Need = Need::Ip("link add wan0 link eth0 type macvlan");

pub fn tests() -> Vec<Test> {
    let mut tests = vec![
        case!(interfaces_are_detached_one_by_one_from_whichever_daemon_has_them),
        case!(an_interface_may_come_back_as_another_type)
            .needs(Need::Ip("tuntap add tun0 mode tun")),
    ];
    tests.extend(
        under_each_hook!(shaping_resumes_after_down_rename_and_recreation)
            .map(|test| test.needs(MACVLAN)),
    );
    tests.extend(
        under_each_hook!(an_interface_that_vanishes_at_any_moment_is_only_gone)
            .map(|test| test.needs(Need::Host)),
    );
    tests
}

fn wait_for_state(daemon: &Daemon, name: &str, state: InterfaceState) -> Result<()> {
    wait_until(&format!("{name} is {state}"), || {
        daemon
            .stats()
            .map(|stats| (&*stats.name, stats.state) == (name, state))
    })
}

fn shaping_resumes_after_down_rename_and_recreation(hook: TcHook) -> Result<()> {
    // The link's own device must stay, so the client uses one on top of it.
    const CREATE: &str = "link add wan0 link eth0 address 02:00:00:00:00:02 type macvlan\naddress add 192.0.2.2/24 dev wan0";
    let up = |name| format!("link set {name} up\nroute replace 192.0.2.1 dev {name} quickack 1");
    let rig = Rig::new()?;
    let host = rig.client();
    use_largest_window_scale(host)?;
    host.ip("address flush dev eth0\nlink set eth0 address 02:00:00:00:00:99")?;

    let mut daemon = Daemon::spawn(host, &format!("wan0 --wait --hook {hook}"), &[])?;
    daemon.wait_for_log("wan0: waiting for the interface")?;
    host.ip(&format!("{CREATE}\n{}", up("wan0")))?;
    let download = rig.download()?;
    rig.wait_until_shaping(&daemon)?;

    host.ip("link set wan0 down")?;
    wait_for_state(&daemon, "wan0", InterfaceState::Down)?;
    host.ip(&format!("link set wan0 name wan1\n{}", up("wan1")))?;
    wait_for_state(&daemon, "wan1", InterfaceState::Attached)?;
    rig.wait_until_shaping(&daemon)?;

    let saved = daemon.stats()?.acks_saved;
    host.ip("link delete wan1")?;
    wait_for_state(&daemon, "wan1", InterfaceState::Waiting)?;
    host.ip(&format!("{CREATE}\n{}", up("wan0")))?;
    wait_for_state(&daemon, "wan0", InterfaceState::Attached)?;
    assert!(daemon.stats()?.acks_saved >= saved);
    rig.wait_until_shaping(&daemon)?;

    daemon.stop()?;
    assert_eq!(Trace::of(host, "wan0")?.programs(), 0);
    download.stop().map(drop)
}

fn an_interface_that_vanishes_at_any_moment_is_only_gone(hook: TcHook) -> Result<()> {
    const CREATE: &str = "link add wan0 type veth peer name peer0\n";
    let host = Namespace::new()?;
    host.ip(CREATE)?;
    let daemon = Daemon::attach(&host, &format!("wan0 --hook {hook}"))?;
    // Each change makes the daemon look, so the deletion meets it at a different step every time.
    let life = |changes: usize| {
        let changes = "link set wan0 up\nlink set wan0 down\n".repeat(changes % 8);
        format!("{changes}link delete wan0\n{CREATE}")
    };
    host.ip(&(0..300).map(life).collect::<String>())?;
    wait_until("the last one has the programs", || {
        Ok(Trace::of(&host, "wan0")?.programs() == 2)
    })?;
    let log = daemon.log();
    let mut warnings = log.lines().filter(|line| line.starts_with("warning"));
    ensure!(warnings.all(|line| line.contains("is gone")), "{log}");
    daemon.stop()
}

fn an_interface_may_come_back_as_another_type() -> Result<()> {
    let host = Namespace::new()?;
    host.ip("tuntap add wan0 mode tap")?;
    let daemon = Daemon::attach(&host, "wan0")?;
    host.ip("link delete wan0\ntuntap add wan0 mode tun")?;
    wait_until("programs are loaded anew", || {
        Ok(daemon.log().matches(": attached (").count() == 2)
    })?;
    assert_eq!(Trace::of(&host, "wan0")?.programs(), 2);

    // An interface that is gone can still be detached.
    host.ip("link delete wan0")?;
    wait_for_state(&daemon, "wan0", InterfaceState::Waiting)?;
    run(&host, "detach wan0")?.succeeded()?;
    daemon.exits_cleanly()
}

fn interfaces_are_detached_one_by_one_from_whichever_daemon_has_them() -> Result<()> {
    let rig = Rig::new()?;
    let host = rig.client().clone();
    host.ip("link add wan0 type veth peer name wan1")?;
    let both = Daemon::attach(&host, "wan1 eth0")?;
    let other = Daemon::attach(&host, "wan0 --policy observe")?;
    let attached = || {
        let stats: Stats = serde_json::from_str(&run(&host, "status --json")?.succeeded()?)?;
        anyhow::Ok(
            stats
                .interfaces
                .into_iter()
                .map(|interface| (interface.name, interface.pid))
                .collect::<Vec<_>>(),
        )
    };
    let all = [
        ("eth0".into(), both.pid()),
        ("wan0".into(), other.pid()),
        ("wan1".into(), both.pid()),
    ];
    assert_eq!(attached()?, all);

    run(&host, "detach wan1")?.succeeded()?;
    assert_eq!(attached()?, all[..2]);
    assert_eq!(
        [
            Trace::of(&host, "eth0")?.programs(),
            Trace::of(&host, "wan1")?.programs()
        ],
        [2, 0]
    );

    let download = rig.download()?;
    rig.wait_until_shaping(&both)?;
    download.stop()?;

    run(&host, "detach wan9 wan0 eth0")?.failed_with(&["wan9"])?;
    both.exits_cleanly()?;
    other.exits_cleanly()
}
