//! Development tasks: `cargo xtask --help`.

mod artifacts;
mod build_ebpf;
mod dist;
mod fuzz;
mod kernels;
mod lab;
mod ns2;
mod setup;
mod shell;
mod soak;
mod test;
mod vm;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

/// Development tasks of ack-shaper. Each installs what it lacks.
#[derive(Debug, Parser)]
#[command(name = "cargo xtask", bin_name = "cargo xtask")]
enum Task {
    /// Install everything that the other tasks need
    Setup,
    /// Rebuild the committed eBPF object from its sources
    BuildEbpf {
        /// Lint the eBPF crate first
        #[arg(long)]
        lint: bool,
    },
    Demo(lab::DemoArgs),
    Test(test::Args),
    Vm(vm::Args),
    Bench(lab::BenchArgs),
    Soak(soak::Args),
    Fuzz(fuzz::Args),
    Dist(dist::Args),
    Ns2(ns2::Args),
}

impl Task {
    fn run(self) -> Result<()> {
        match self {
            Self::Setup => setup::run(),
            Self::Demo(args) => lab::demo(args),
            Self::BuildEbpf { lint } => {
                if lint {
                    build_ebpf::lint()?;
                }
                build_ebpf::run(setup::ebpf_toolchain()?)
            }
            Self::Test(args) => test::run(args),
            Self::Vm(args) => vm::run(args),
            Self::Bench(args) => lab::bench(args),
            Self::Soak(args) => soak::run(args),
            Self::Fuzz(args) => fuzz::run(args),
            Self::Dist(args) => dist::run(args),
            Self::Ns2(args) => ns2::run(args),
        }
    }
}

fn main() -> ExitCode {
    match Task::try_parse().map_or_else(|usage| usage.exit(), Task::run) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
