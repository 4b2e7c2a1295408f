//! The demo and the benchmark, from an optimised build.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result};

use crate::shell::{Run, announce, command, root};
use crate::vm::{Vm, command_line};
use crate::{artifacts, setup};

const HOST_CASES: [&str; 2] = ["--skip", "cake/"];
const VM_CASES: [&str; 2] = ["--group", "cake"];
const CAKE_KERNEL: &str = "6.12";
/// An emulated guest can crash every few minutes, but each boot goes on where the last one ended.
const RESTARTS: u8 = 20;

/// Build ack-shaper and run its demo: a download without and with the shaper
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  cargo xtask demo --down 24mbit --up 256kbit --sender bbr")]
pub struct DemoArgs {
    /// Options for `ack-shaper demo`; `-- --help` lists them
    #[arg(allow_hyphen_values = true, trailing_var_arg = true)]
    options: Vec<String>,
}

/// Run the benchmark on this kernel, then its CAKE cases in a VM
///
/// The results go to bench-results/host and bench-results/cake.
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  cargo xtask bench cake --sender cubic --runs 3")]
pub struct BenchArgs {
    /// Options for `ack-shaper bench`; `-- --help` lists them
    #[arg(allow_hyphen_values = true, trailing_var_arg = true)]
    options: Vec<String>,
}

pub fn demo(args: DemoArgs) -> Result<()> {
    setup::testbed_tools()?;
    let binary = artifacts::release_binary()?;
    setup::as_root(binary)?.arg("demo").args(args.options).run()
}

pub fn bench(args: BenchArgs) -> Result<()> {
    setup::testbed_tools()?;
    let binary = artifacts::release_binary()?;
    let has_cases = |part: [&str; 2]| {
        command(&binary)
            .args(["bench", "--list"])
            .args(part)
            .args(&args.options)
            .succeeds()
    };
    let (for_host, for_vm) = (has_cases(HOST_CASES), has_cases(VM_CASES));
    if !for_host && !for_vm {
        // The options are wrong, and this says how.
        return command(&binary)
            .args(["bench", "--list"])
            .args(&args.options)
            .run();
    }
    // Both parts run even if one fails, since each takes minutes.
    let host = for_host.then(|| on_host(&binary, &args.options));
    let vm = for_vm.then(|| in_vm(&binary, &args.options));
    host.into_iter().chain(vm).collect()
}

fn on_host(binary: &Path, options: &[String]) -> Result<()> {
    const RESULTS: &str = "bench-results/host";
    announce("benchmarking on this kernel");
    fs::create_dir_all(root().join(RESULTS)).context("cannot make the results directory")?;
    let outcome = setup::as_root(binary)?
        .args(["bench", "--output", RESULTS])
        .args(HOST_CASES)
        .args(options)
        .run();
    // Root wrote the results, and the user must be able to delete them.
    let owner = root().metadata()?;
    let owner = format!("{}:{}", owner.uid(), owner.gid());
    setup::as_root("chown")?
        .args(["--recursive", &owner, RESULTS])
        .run()?;
    outcome
}

fn in_vm(binary: &Path, options: &[String]) -> Result<()> {
    const RESULTS: &str = "bench-results/cake";
    let mut vm = Vm::new(CAKE_KERNEL)?;
    vm.restarts = RESTARTS;
    let directory = root().join(RESULTS);
    fs::create_dir_all(&directory).context("cannot make the results directory")?;
    let saved = directory.join("results.json");
    if saved.exists() && !options.iter().any(|option| option == "--resume") {
        fs::remove_file(&saved).with_context(|| format!("cannot replace {}", saved.display()))?;
    }
    let mut args = ["bench", "--resume", "--output", RESULTS]
        .map(String::from)
        .to_vec();
    args.extend(VM_CASES.map(String::from));
    if vm.is_emulated() {
        // An emulated CPU carries one such link at a time.
        args.push("--jobs=1".into());
    }
    args.extend_from_slice(options);
    vm.run(&command_line(binary, &args), Some(&directory))
}
