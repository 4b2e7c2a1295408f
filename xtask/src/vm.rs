//! Running commands under other kernels, in virtme-ng VMs that see this machine's files.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::{env, panic, thread};

use anyhow::{Context, Result, ensure};
use clap::builder::PossibleValuesParser;

use crate::artifacts::{self, KERNEL_TESTS, REQUIRE_ROOT};
use crate::shell::{Run, announce, command, root};
use crate::{kernels, setup};

const PACKAGES: [&str; 7] = [
    "qemu-system-x86",
    "busybox-static",
    "kmod",
    "udev",
    "zstd",
    "xz-utils",
    "python3-venv",
];
const VIRTME_NG: &str = "virtme-ng>=1.35,<2";
/// This machine's files once more, for [`preparation`] to mount with a cache.
const SECOND_EXPORT: &str =
    "-virtfs local,path=/,mount_tag=cached,security_model=none,readonly=on,multidevs=remap";
/// Under emulation the default clock is a device that is slow to read, and defences against
/// speculation cost time while there is none. The real-time link needs that time. And QEMU
/// translates a program anew each time that it starts at another address.
const EMULATED_BOOT_OPTIONS: &str = "tsc=reliable clocksource=tsc mitigations=off norandmaps";
/// Told that `rep movsb` is fast, Linux copies and clears memory with it, which QEMU does bytewise.
const EMULATED_CPU: &str = "-cpu max,-erms";
/// QEMU returns to its main loop after each block of code, which makes it several times slower.
const SLOW_CPU: &str = "-d nochain";
/// virtme-ng adds six serial devices and uses one port of each. By default each has 31, and QEMU
/// polls them all whenever a timer of the guest fires.
const FEW_PORTS: &str = "-global virtio-serial-device.max_ports=2";
/// Under CI nobody can press Ctrl-C, so a guest that hangs is ended after this many seconds.
const CI_LIMIT_S: &str = "1800";
/// The status of virtme-ng when the guest ends before its script does.
const GUEST_DIED: i32 = 255;

/// Run the kernel tests, or a command, in VMs on Debian's kernels
#[derive(Debug, Default, clap::Args)]
#[command(after_help = "Examples:
  cargo xtask vm
  cargo xtask vm --kernel 6.1 -- --nocapture held_ack
  cargo xtask vm --kernel 6.12 --exec 'target/debug/ack-shaper doctor'")]
pub struct Args {
    /// Only this kernel series
    #[arg(long, value_parser = PossibleValuesParser::new(kernels::SERIES))]
    kernel: Option<String>,
    /// Run this shell command as root instead of the tests
    #[arg(long, value_name = "COMMAND", conflicts_with = "test_args")]
    exec: Option<String>,
    /// Emulate a slow CPU, to find tests that need a fast one
    #[arg(long)]
    slow: bool,
    /// A filter and options for the tests
    test_args: Vec<String>,
}

pub fn run(args: Args) -> Result<()> {
    let is_chosen = |series: &&str| args.kernel.as_deref().is_none_or(|only| only == *series);
    let chosen = kernels::SERIES.into_iter().filter(is_chosen);
    let mut vms = chosen.map(Vm::new).collect::<Result<Vec<_>>>()?;
    for vm in vms.iter_mut().filter(|_| args.slow) {
        vm.engine = Engine::SlowEmulator;
    }
    if let Some(script) = args.exec {
        return vms.iter().try_for_each(|vm| vm.run(&script, None));
    }
    let tests = artifacts::find(&artifacts::tests()?, "test", KERNEL_TESTS)?;
    let line = command_line(&tests, &args.test_args);
    let script = format!("cd ack-shaper && {REQUIRE_ROOT}=1 ACK_SHAPER_IN_VM=1 {line}");
    if !vms.iter().any(Vm::is_emulated) {
        return vms.iter().try_for_each(|vm| vm.run(&script, None));
    }
    // The tests attach hooks all the time, which two emulated CPUs do not survive; see
    // `is_emulator_fault`. With one CPU each, the guests can run side by side instead.
    vms.iter_mut().for_each(|vm| vm.cpus = 1);
    thread::scope(|scope| {
        let runs: Vec<_> = vms
            .iter()
            .map(|vm| scope.spawn(|| vm.run(&script, None)))
            .collect();
        runs.into_iter()
            .try_for_each(|run| run.join().unwrap_or_else(|why| panic::resume_unwind(why)))
    })
}

/// Installs virtme-ng, QEMU and both kernels.
pub fn install() -> Result<()> {
    virtme_ng()?;
    kernels::SERIES
        .into_iter()
        .try_for_each(|series| kernels::image(series).map(drop))
}

/// A program and its arguments, quoted for the guest's shell.
pub fn command_line(program: &Path, args: &[String]) -> String {
    let words = std::iter::once(program.display().to_string()).chain(args.iter().cloned());
    words
        .map(|word| format!("'{}'", word.replace('\'', r"'\''")))
        .collect::<Vec<_>>()
        .join(" ")
}

/// What runs the guest's code.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Engine {
    Kvm,
    Emulator,
    SlowEmulator,
}

pub struct Vm {
    vng: PathBuf,
    series: &'static str,
    kernel: PathBuf,
    cpus: u8,
    engine: Engine,
    /// How often a script is started again after the emulator's fault.
    pub restarts: u8,
}

impl Vm {
    pub fn new(series: &'static str) -> Result<Self> {
        let mut vm = Self {
            vng: virtme_ng()?,
            series,
            kernel: kernels::image(series)?,
            cpus: 2,
            engine: Engine::Kvm,
            restarts: 1,
        };
        // Inside another VM, /dev/kvm may exist and still not run a guest. Only a boot tells.
        if !cpu_offers_kvm() || !vm.boot(Some("30"))?.args(["--exec", "true"]).succeeds() {
            vm.engine = Engine::Emulator;
        }
        Ok(vm)
    }

    pub fn is_emulated(&self) -> bool {
        self.engine != Engine::Kvm
    }

    /// Runs a shell script as root in the workspace. The guest's writes are discarded, except
    /// those under `writable`.
    pub fn run(&self, script: &str, writable: Option<&Path>) -> Result<()> {
        let series = self.series;
        let console = root().join(format!("target/console-{series}.log"));
        fs::create_dir_all(root().join("target")).context("cannot make the target directory")?;
        let printed = || String::from_utf8_lossy(&fs::read(&console).unwrap_or_default()).into();
        let mut status = self.run_once(script, writable, &console)?;
        let mut log: String = printed();
        for _ in 0..self.restarts {
            if status.code() != Some(GUEST_DIED) || !self.is_emulated() || !is_emulator_fault(&log)
            {
                break;
            }
            announce("QEMU ran stale code and crashed the guest; booting it again");
            status = self.run_once(script, writable, &console)?;
            log = printed();
        }
        ensure!(
            status.code() != Some(GUEST_DIED),
            "the {series} guest died; its kernel printed:\n{log}"
        );
        ensure!(
            status.success(),
            "the run under Linux {series} failed with {status}"
        );
        Ok(())
    }

    fn run_once(
        &self,
        script: &str,
        writable: Option<&Path>,
        console: &Path,
    ) -> Result<ExitStatus> {
        let mode = if self.is_emulated() {
            "emulated"
        } else {
            "kvm"
        };
        let name = self.kernel.file_name().unwrap_or_default().display();
        announce(&format!("booting {name} ({mode})"));
        let mut vng = self.boot(env::var_os("CI").map(|_| CI_LIMIT_S))?;
        // virtme-ng discards the console, and a kernel panic with it.
        let console = command_line(console, &[]);
        vng.arg(format!("--qemu-opts=-set chardev.console.path={console}"));
        vng.args(writable.map(|directory| format!("--rwdir={}", directory.display())));
        vng.args([
            "--exec",
            &format!("export ACK_SHAPER_VM={mode}\n{}\n{script}", preparation()),
        ]);
        // QEMU reopens its output by name, and would write a log file over from its start.
        vng.stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut guest = vng.spawn().context("cannot start vng")?;
        let (stdout, stderr) = (guest.stdout.take(), guest.stderr.take());
        thread::scope(|scope| {
            scope.spawn(|| stdout.map(|pipe| self.relay(pipe, io::stdout())));
            scope.spawn(|| stderr.map(|pipe| self.relay(pipe, io::stderr())));
        });
        Ok(guest.wait()?)
    }

    /// Copies the guest's output in whole lines, labelled because two guests may be writing.
    fn relay(&self, from: impl Read, mut to: impl Write) -> io::Result<()> {
        for line in BufReader::new(from).split(b'\n') {
            let line = format!("[{}] {}\n", self.series, String::from_utf8_lossy(&line?));
            to.write_all(line.as_bytes())?;
        }
        Ok(())
    }

    fn boot(&self, limit_s: Option<&str>) -> Result<Command> {
        let mut vng = command(if limit_s.is_some() {
            Path::new("timeout")
        } else {
            &self.vng
        });
        if let Some(limit_s) = limit_s {
            vng.arg(limit_s).arg(&self.vng);
        }
        // vng starts its helpers by name, and some of them are in sbin.
        let mut path: Vec<PathBuf> = self.vng.parent().into_iter().map(Into::into).collect();
        path.extend(["/usr/sbin", "/usr/bin", "/sbin", "/bin"].map(PathBuf::from));
        vng.env("PATH", env::join_paths(path)?);
        vng.arg("--run")
            .arg(&self.kernel)
            .args(["--user", "root", "--memory", "2G"])
            .arg(format!("--cpus={}", self.cpus));
        vng.arg("--disable-microvm")
            .arg(format!("--qemu-opts={SECOND_EXPORT}"));
        if self.is_emulated() {
            vng.args(["--disable-kvm", "--append", EMULATED_BOOT_OPTIONS])
                .arg(format!("--qemu-opts={EMULATED_CPU} {FEW_PORTS}"));
        }
        if self.engine == Engine::SlowEmulator {
            vng.arg(format!("--qemu-opts={SLOW_CPU}"));
        }
        Ok(vng)
    }
}

/// What the guest does first. virtme-ng mounts our files without a cache, so that starting a
/// program takes up to a second; the directories that hold programs get a cached mount.
fn preparation() -> String {
    let target = command_line(&root().join("target"), &[]);
    format!(
        "mkdir /run/cached
         mount -t 9p -o ro,trans=virtio,msize=512000,cache=loose cached /run/cached &&
         for directory in /usr/lib/x86_64-linux-gnu /usr/bin /usr/sbin {target}; do
             [ ! -d \"$directory\" ] || mount --bind \"/run/cached$directory\" \"$directory\"
         done
         modprobe tun"
    )
}

/// Linux patches its own code through a breakpoint, as when a hook is attached. Before QEMU 8.1
/// another emulated CPU can still meet that breakpoint after it is gone. No other crash is excused.
fn is_emulator_fault(console: &str) -> bool {
    let first_oops = console.lines().find(|line| line.contains("[#1]"));
    first_oops.is_some_and(|line| line.contains("int3: "))
}

fn cpu_offers_kvm() -> bool {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    cpuinfo
        .split_whitespace()
        .any(|flag| flag == "vmx" || flag == "svm")
        && File::options()
            .read(true)
            .write(true)
            .open("/dev/kvm")
            .is_ok()
}

/// Installs virtme-ng into a Python environment of its own, and returns its program.
fn virtme_ng() -> Result<PathBuf> {
    ensure!(
        env::consts::ARCH == "x86_64",
        "the VMs need an x86-64 machine"
    );
    setup::test_tools()?;
    setup::apt(&PACKAGES)?;
    let environment = setup::cache()?.join("virtme-ng");
    let vng = environment.join("bin/vng");
    if !command(&vng).arg("--version").succeeds() {
        announce("installing virtme-ng");
        command("/usr/bin/python3")
            .args(["-m", "venv", "--clear"])
            .arg(&environment)
            .run()?;
        command(environment.join("bin/pip"))
            .args(["install", "--quiet", VIRTME_NG])
            .run()?;
    }
    Ok(vng)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_stale_breakpoint_excuses_a_crash() {
        let breakpoint = "[ 91.2] Oops: int3: 0000 [#1] PREEMPT SMP NOPTI\n";
        let fault = "[ 90.1] Oops: general protection fault: 0000 [#1] PREEMPT SMP NOPTI\n";
        assert!(is_emulator_fault(breakpoint));
        assert!(!is_emulator_fault(fault) && !is_emulator_fault(""));
        assert!(!is_emulator_fault(&format!("{fault}{breakpoint}")));
    }

    #[test]
    fn arguments_reach_the_guests_shell_unchanged() {
        let args = ["%s|", "it's", "$HOME *", ""].map(String::from);
        let line = command_line(Path::new("printf"), &args);
        assert_eq!(
            command("sh").args(["-c", &line]).read().unwrap(),
            "it's|$HOME *||"
        );
    }
}
