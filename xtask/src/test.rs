//! Every check that a change must pass.

use std::thread;

use anyhow::Result;

use crate::artifacts::{self, KERNEL_TESTS, REQUIRE_ROOT};
use crate::shell::{Run, announce, cargo, root};
use crate::{build_ebpf, setup, vm};

/// Run the lints and all tests, on this kernel and in VMs on Debian's 6.1 and 6.12
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  cargo xtask test --no-vm")]
pub struct Args {
    /// Leave out the VMs
    #[arg(long)]
    no_vm: bool,
}

pub fn run(args: Args) -> Result<()> {
    // Installing comes first, so that sudo asks for a password while the user is still there.
    setup::lint_tools()?;
    let toolchain = thread::scope(|scope| {
        // Installing leaves a core idle, so the dependencies are checked meanwhile. Any error will
        // show again in the lints.
        let check = ["check", "--locked", "--workspace", "--all-targets"];
        scope.spawn(move || cargo().args(check).succeeds());
        setup::test_tools()?;
        if !args.no_vm {
            vm::install()?;
        }
        setup::ebpf_toolchain()
    })?;
    // Everything below is built on the object made here, not on the committed one.
    build_ebpf::run(toolchain)?;
    lint()?;
    test_on_host()?;
    if !args.no_vm {
        vm::run(vm::Args::default())?;
    }
    announce("all checks passed");
    Ok(())
}

fn lint() -> Result<()> {
    announce("checking format and lints");
    cargo().args(["fmt", "--all", "--check"]).run()?;
    // Clippy sees the fuzz targets' checks through the kernel tests, which include them.
    cargo()
        .args(["fmt", "--check", "--manifest-path", "fuzz/Cargo.toml"])
        .run()?;
    cargo()
        .args(["clippy", "--locked", "--workspace", "--all-targets"])
        .args(["--", "-D", "warnings"])
        .run()?;
    build_ebpf::lint()?;
    // Without the tests, whose dependencies could switch on a feature that the product lacks.
    cargo().args(["check", "--locked", "--workspace"]).run()
}

/// Runs the kernel tests as root, and all others as the user.
fn test_on_host() -> Result<()> {
    let built = artifacts::tests()?;
    let workspace = ["test", "--locked", "--workspace"];
    announce("running the tests that need no privileges");
    let others = built
        .iter()
        .filter(|test| test.kind == "test" && test.name != KERNEL_TESTS);
    let others = others.flat_map(|test| ["--test", &test.name]);
    cargo()
        .args(workspace)
        .args(["--no-fail-fast", "--lib", "--bins"])
        .args(others)
        .run()?;
    cargo().args(workspace).arg("--doc").run()?;

    announce("running the kernel tests on this kernel");
    setup::as_root("env")?
        .arg(format!("{REQUIRE_ROOT}=1"))
        .arg(artifacts::find(&built, "test", KERNEL_TESTS)?)
        .current_dir(root().join("ack-shaper"))
        .run()
}
