//! Building the committed eBPF object from its sources.

#[path = "../../ack-shaper/bpf/digest.rs"]
mod digest;

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};

use crate::setup::{self, Toolchain};
use crate::shell::{Run, announce, cargo, command, root};

const CRATE: &str = "ack-shaper-ebpf";
const TARGET: &str = "bpfel-unknown-none";
const OBJECT: &str = "ack-shaper/bpf/ack-shaper.o";

/// Rebuilds the object and records the digest of its sources.
pub fn run(mut toolchain: Toolchain) -> Result<()> {
    announce("building the eBPF object");
    let target_dir = root().join("target/ebpf");
    in_crate(&mut toolchain.cargo)
        .args([
            "build",
            "--quiet",
            "--locked",
            "--release",
            "-Zbuild-std=core",
            "--target",
            TARGET,
        ])
        .arg("--target-dir")
        .arg(&target_dir)
        .env("RUSTC_BOOTSTRAP", "1")
        .env(
            "CARGO_ENCODED_RUSTFLAGS",
            rust_flags(toolchain.source).join("\x1f"),
        )
        .run()?;
    // This drops DWARF and keeps BTF, which the kernel needs to find the lock and the timer.
    command(format!("{}/llvm-strip", setup::LLVM_BIN))
        .arg("-g")
        .arg(target_dir.join(TARGET).join("release").join(CRATE))
        .args(["-o", OBJECT])
        .run()?;
    let digest = digest::of_sources(root()).context("cannot read the object's sources")?;
    fs::write(root().join(digest::RECORD), digest).context("cannot write the digest")
}

/// Runs rustfmt and clippy on the eBPF crate. Neither needs the eBPF toolchain.
pub fn lint() -> Result<()> {
    in_crate(&mut cargo()).args(["fmt", "--check"]).run()?;
    in_crate(&mut cargo())
        .args([
            "clippy",
            "--locked",
            "--target-dir",
            "../target/ebpf-lint",
            "--",
            "-D",
            "warnings",
        ])
        .run()
}

fn in_crate(command: &mut Command) -> &mut Command {
    command.current_dir(root().join(CRATE))
}

fn rust_flags(rust_source: PathBuf) -> Vec<String> {
    let home = env::home_dir().unwrap_or_default();
    let cargo_home = env::var_os("CARGO_HOME").map_or_else(|| home.join(".cargo"), PathBuf::from);
    // The programs use nothing that differs between architectures, so one object serves all
    // little-endian ones.
    let mut flags = [
        "--cfg=bpf_target_arch=\"x86_64\"",
        "-Cdebuginfo=2",
        "-Ctarget-cpu=v3",
        // That CPU has compare-and-swap, which the target leaves out for the sake of older ones.
        "--cfg=target_has_atomic",
        "--cfg=target_has_atomic=\"64\"",
        "-Aexplicit_builtin_cfgs_in_flags",
        "-Clink-arg=--btf",
        // Otherwise clearing or moving a record calls a function that works byte by byte.
        "-Clink-arg=--disable-expand-memcpy-in-order",
    ]
    .map(String::from)
    .to_vec();
    // BTF records source paths, which must not depend on who built the object.
    let registries = fs::read_dir(cargo_home.join("registry/src"))
        .into_iter()
        .flatten()
        .flatten();
    let remap = |from: PathBuf, to: &str| format!("--remap-path-prefix={}={to}", from.display());
    flags.push(remap(home, "home"));
    flags.extend(registries.map(|registry| remap(registry.path(), "crates")));
    flags.push(remap(rust_source, "rust"));
    flags.push(remap(root().into(), "."));
    flags
}
