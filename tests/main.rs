//! End to end: the real binary and the real eBPF object, in the running kernel, on real TCP.
//!
//! Each topic lists its tests in `tests()`. One that lacks root, a tool or a kernel feature is
//! reported as ignored, with the reason; with `ACK_SHAPER_REQUIRE_ROOT=1`, lack of root fails.

mod access;
mod captures;
mod command_line;
mod commands;
mod faults;
mod interfaces;
mod lab;
mod last_ack;
mod low_latency;
mod neighbours;
mod packets;
mod parsers;
mod paths;
mod peers;
mod send;
mod shaping;
mod sim;
mod soak;
mod steering;
mod support;
mod turns;
mod uploads;
mod watching;

fn main() -> std::process::ExitCode {
    support::harness::run([
        ("access", access::tests()),
        ("captures", captures::tests()),
        ("command_line", command_line::tests()),
        ("commands", commands::tests()),
        ("faults", faults::tests()),
        ("interfaces", interfaces::tests()),
        ("lab", lab::tests()),
        ("last_ack", last_ack::tests()),
        ("low_latency", low_latency::tests()),
        ("steering", steering::tests()),
        ("neighbours", neighbours::tests()),
        ("packets", packets::tests()),
        ("parsers", parsers::tests()),
        ("paths", paths::tests()),
        ("peers", peers::tests()),
        ("send", send::tests()),
        ("shaping", shaping::tests()),
        ("uploads", uploads::tests()),
        ("turns", turns::tests()),
        ("sim", sim::tests()),
        ("soak", soak::tests()),
        ("watching", watching::tests()),
    ])
}
