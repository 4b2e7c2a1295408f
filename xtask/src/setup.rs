//! Installing what the tasks need. Each function does nothing when its tools are there.

use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use crate::shell::{Run, announce, cargo, command, which};

/// bpf-linker must be built on an LLVM that reads the compiler's bitcode.
const LLVM_VERSION: &str = "22";
const BPF_LINKER_VERSION: &str = "0.13.0";
pub const LLVM_BIN: &str = "/usr/lib/llvm-22/bin";

/// Installs everything that any task needs.
pub fn run() -> Result<()> {
    lint_tools()?;
    test_tools()?;
    ebpf_toolchain()?;
    crate::vm::install()
}

/// A command that runs as root, through sudo if we are not.
pub fn as_root(program: impl AsRef<OsStr>) -> Result<Command> {
    if fs::metadata("/proc/self").is_ok_and(|process| process.uid() == 0) {
        return Ok(command(program));
    }
    let mut sudo = command(which("sudo").context("this step needs root, and sudo is missing")?);
    sudo.arg(program);
    Ok(sudo)
}

/// Installs those of the Debian packages that are missing.
pub fn apt(packages: &[&str]) -> Result<()> {
    let is_installed = |package: &str| {
        let mut query = command("dpkg-query");
        let status = query
            .args(["--show", "--showformat=${db:Status-Status}", package])
            .output();
        status.is_ok_and(|output| output.stdout.starts_with(b"installed"))
    };
    let missing: Vec<&str> = packages
        .iter()
        .copied()
        .filter(|name| !is_installed(name))
        .collect();
    if missing.is_empty() {
        return Ok(());
    }
    let names = missing.join(" ");
    ensure!(
        which("apt-get").is_some(),
        "this task needs Debian 12, for the packages {names}"
    );
    announce(&format!("installing {names}"));
    apt_update()?;
    as_root("env")?
        .args([
            "DEBIAN_FRONTEND=noninteractive",
            "apt-get",
            "install",
            "--yes",
            "-qq",
        ])
        .args(["--no-install-recommends", "-o", "DPkg::Lock::Timeout=300"])
        .args(missing)
        .read()
        .map(drop)
}

/// Refreshes the package lists, without which a new machine knows no packages.
pub fn apt_update() -> Result<()> {
    as_root("apt-get")?.args(["update", "-qq"]).run()
}

/// Where downloads are kept between checkouts.
pub fn cache() -> Result<PathBuf> {
    let base = env::var_os("XDG_CACHE_HOME")
        .map(PathBuf::from)
        .filter(|path| path.is_absolute());
    let base = base.or_else(|| Some(env::home_dir()?.join(".cache")));
    let directory = base
        .context("cannot find a cache directory; set HOME")?
        .join("ack-shaper");
    fs::create_dir_all(&directory)
        .with_context(|| format!("cannot make {}", directory.display()))?;
    Ok(directory)
}

/// `ip` and `tc`, from whichever distribution.
pub fn testbed_tools() -> Result<()> {
    if which("ip").and(which("tc")).is_some() {
        Ok(())
    } else {
        apt(&["iproute2"])
    }
}

/// What the kernel tests use besides. A test that lacks its tool is skipped.
pub fn test_tools() -> Result<()> {
    testbed_tools()?;
    apt(&["ethtool", "nftables", "tshark", "wireguard-tools"])
}

pub fn lint_tools() -> Result<()> {
    for (subcommand, component) in [("fmt", "rustfmt"), ("clippy", "clippy")] {
        if !cargo().args([subcommand, "--version"]).succeeds() {
            announce(&format!("installing {component}"));
            command("rustup")
                .args(["component", "add", component])
                .run()?;
        }
    }
    Ok(())
}

/// A compiler that can build for eBPF.
pub struct Toolchain {
    /// Its cargo, set up to link with bpf-linker.
    pub cargo: Command,
    /// The source of its standard library.
    pub source: PathBuf,
}

/// Installs LLVM, bpf-linker and a compiler that has the source of `core`.
pub fn ebpf_toolchain() -> Result<Toolchain> {
    apt(&["llvm-22", "llvm-22-dev", "clang-22"])?;
    let mut path = vec![PathBuf::from(LLVM_BIN)];
    path.extend(env::split_paths(&env::var_os("PATH").unwrap_or_default()));
    let mut toolchain = compiler_with_source()?;

    let is_usable = |linker: &PathBuf| {
        let version = command(linker).arg("--version").output();
        version.is_ok_and(|out| String::from_utf8_lossy(&out.stdout).contains(BPF_LINKER_VERSION))
    };
    let linker = which("bpf-linker")
        .filter(is_usable)
        .unwrap_or(cache()?.join("bin/bpf-linker"));
    if !is_usable(&linker) {
        announce(&format!("building bpf-linker {BPF_LINKER_VERSION}"));
        cargo()
            .args(["install", "--quiet", "--force", "--locked", "bpf-linker"])
            // LLVM does its work, so optimising it would only make this step longer.
            .arg("--debug")
            .env("CARGO_PROFILE_DEV_DEBUG", "false")
            .args(["--version", BPF_LINKER_VERSION, "--no-default-features"])
            .args(["--features", &format!("llvm-{LLVM_VERSION}"), "--root"])
            .arg(cache()?)
            .env("PATH", env::join_paths(path)?)
            .run()?;
    }
    toolchain
        .cargo
        .env("CARGO_TARGET_BPFEL_UNKNOWN_NONE_LINKER", linker);
    Ok(toolchain)
}

/// The user's own compiler if it has or can get `rust-src`, otherwise Debian's.
fn compiler_with_source() -> Result<Toolchain> {
    const DEBIAN_RUSTC: &str = "/usr/bin/rustc";
    let add_source = || {
        let add = ["60", "rustup", "component", "add", "rust-src"];
        let is_added = is_on_our_llvm("rustc") && command("timeout").args(add).succeeds();
        is_added.then(|| source_of("rustc")).flatten()
    };
    let mut own = source_of("rustc");
    if own.is_none() && source_of(DEBIAN_RUSTC).is_none() {
        own = add_source();
    }
    if let Some(source) = own {
        return Ok(Toolchain {
            cargo: cargo(),
            source,
        });
    }
    apt(&["rustc-web", "cargo-web", "rust-web-src"])?;
    let source = source_of(DEBIAN_RUSTC)
        .with_context(|| format!("Debian's rustc-web is not built on LLVM {LLVM_VERSION}"))?;
    let mut cargo = command("/usr/bin/cargo");
    cargo.env("RUSTC", DEBIAN_RUSTC);
    Ok(Toolchain { cargo, source })
}

fn is_on_our_llvm(rustc: &str) -> bool {
    let wanted = format!("LLVM version: {LLVM_VERSION}.");
    let version = command(rustc).arg("-vV").output();
    version.is_ok_and(|output| String::from_utf8_lossy(&output.stdout).contains(&wanted))
}

/// Where a compiler that suits bpf-linker keeps the standard library's source, if it has it.
fn source_of(rustc: &str) -> Option<PathBuf> {
    let sysroot = is_on_our_llvm(rustc).then(|| command(rustc).args(["--print", "sysroot"]).read());
    let source = Path::new(sysroot?.ok()?.trim()).join("lib/rustlib/src/rust");
    source.join("library/core").is_dir().then_some(source)
}
