//! The binary under test: as a daemon whose log can be read while it runs, and as a command.

use std::{
    env, fs,
    io::{BufRead, BufReader},
    path::PathBuf,
    process::{Child, Command, ExitStatus, Output, Stdio},
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

use ack_shaper::{
    control::{Query, client},
    report::{InterfaceStats, Stats},
};
use ack_shaper_lab::testbed::{Namespace, Testbed, favour};
use anyhow::{Context, Result, ensure};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};

use super::{is_emulated, wait_until};

/// The binary of this build, or the one that `ACK_SHAPER_BINARY` names.
pub fn binary() -> PathBuf {
    env::var_os("ACK_SHAPER_BINARY").map_or(env!("CARGO_BIN_EXE_ack-shaper").into(), PathBuf::from)
}

/// `ack-shaper` with the words of `line` as its arguments.
pub fn command(line: &str) -> Command {
    let mut command = Command::new(binary());
    command.args(line.split_whitespace());
    command
}

/// Runs `ack-shaper LINE` in `host` to its end.
pub fn run(host: &Namespace, line: &str) -> Result<Ran> {
    host.run(|| {
        favour(None);
        Ok(Ran(command(line).output()?))
    })
}

/// A command that has ended.
pub struct Ran(pub Output);

impl Ran {
    /// Its standard output, if it succeeded.
    pub fn succeeded(self) -> Result<String> {
        ensure!(
            self.0.status.success(),
            "{}: {}",
            self.0.status,
            String::from_utf8_lossy(&self.0.stderr)
        );
        Ok(String::from_utf8(self.0.stdout)?)
    }

    /// Checks that it failed, without a panic, and with a message that has all of `parts`.
    pub fn failed_with(self, parts: &[&str]) -> Result<()> {
        let message = String::from_utf8(self.0.stderr)?;
        ensure!(
            matches!(self.0.status.code(), Some(1 | 2)),
            "{}: {message}",
            self.0.status
        );
        ensure!(
            parts.iter().all(|part| message.contains(part)),
            "{parts:?} is not in: {message}"
        );
        Ok(())
    }
}

/// `ack-shaper attach`. It ends when this is dropped, or with the thread that started it.
pub struct Daemon {
    host: Namespace,
    child: Child,
    log: Arc<Mutex<String>>,
}

impl Daemon {
    /// Runs `ack-shaper attach LINE` and waits until it has attached.
    pub fn attach(host: &Namespace, line: &str) -> Result<Self> {
        let mut daemon = Self::spawn(host, line, &[])?;
        daemon.wait_for_log(": attached (")?;
        Ok(daemon)
    }

    /// Starts `ack-shaper attach LINE` with more variables in its environment.
    pub fn spawn(host: &Namespace, line: &str, variables: &[(&str, &str)]) -> Result<Self> {
        let mut command = host.command(binary());
        command
            .arg("attach")
            .args(line.split_whitespace())
            .envs(variables.iter().copied());
        let mut child = command
            .stdin(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()?;
        // The ends of every test's transfers are favoured, and would starve it on a busy machine.
        favour(Some(Pid::from_raw(child.id().cast_signed())));
        let lines = BufReader::new(child.stderr.take().context("no standard error")?).lines();
        let log = Arc::new(Mutex::new(String::new()));
        let sink = log.clone();
        thread::spawn(move || {
            lines
                .map_while(Result::ok)
                .for_each(|line| *sink.lock().unwrap() += &(line + "\n"))
        });
        Ok(Self {
            host: host.clone(),
            child,
            log,
        })
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    pub fn wait_for_log(&mut self, text: &str) -> Result<()> {
        let waited = wait_until(&format!("the log says {text:?}"), || {
            let is_logged = self.log().contains(text);
            ensure!(
                is_logged || self.child.try_wait()?.is_none(),
                "the daemon ended"
            );
            Ok(is_logged)
        });
        waited.with_context(|| format!("its log:\n{}", self.log()))
    }

    /// The statistics of its first interface, with the flows.
    pub fn stats(&self) -> Result<InterfaceStats> {
        let query = Query {
            interface: None,
            flows: true,
        };
        let mut stats = Stats::default();
        wait_until("the daemon answers", || {
            match self.host.run(|| client::survey(&query))?.into_result() {
                // An emulated CPU on a busy machine can be away for longer than either end waits.
                Err(error) if is_emulated() && is_timeout(&error) => return Ok(false),
                answer => stats = answer?,
            }
            Ok(true)
        })?;
        let mut interfaces = stats.interfaces.into_iter();
        interfaces
            .find(|interface| interface.pid == self.pid())
            .with_context(|| format!("no statistics; its log:\n{}", self.log()))
    }

    /// Stops the link for longer than any hold, without losing a frame, until the daemon has had to
    /// release an ACK. A single stop may find none held. This replaces the testbed's filter.
    pub fn provoke_release(&self, testbed: &Testbed) -> Result<()> {
        let before = self.stats()?.acks_released;
        wait_until("an ACK is released", || {
            let mut pause = Duration::from_millis(60);
            testbed.filter(move |_| {
                thread::sleep(std::mem::take(&mut pause));
                true
            });
            thread::sleep(Duration::from_millis(200));
            Ok(self.stats()?.acks_released > before)
        })
    }

    /// A line of `/proc/PID/status`.
    pub fn status_field(&self, name: &str) -> Result<String> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid()))?;
        let value = status
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        Ok(value.context("no such field")?.trim().into())
    }

    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        // Once it has been waited for, its id may belong to another process.
        ensure!(
            self.child.try_wait()?.is_none(),
            "the daemon has ended:\n{}",
            self.log()
        );
        Ok(kill(Pid::from_raw(self.pid().cast_signed()), signal)?)
    }

    /// Sends SIGKILL and waits until it is gone.
    pub fn kill(mut self) -> Result<()> {
        self.signal(Signal::SIGKILL)?;
        self.wait().map(drop)
    }

    /// Sends SIGTERM, and checks that it exits with success.
    pub fn stop(mut self) -> Result<()> {
        self.signal(Signal::SIGTERM)?;
        self.exits_cleanly()
    }

    pub fn exits_cleanly(mut self) -> Result<()> {
        let status = self.wait()?;
        ensure!(
            status.success() && !self.log().contains("error"),
            "{status}:\n{}",
            self.log()
        );
        Ok(())
    }

    fn wait(&mut self) -> Result<ExitStatus> {
        wait_until("the daemon exits", || Ok(self.child.try_wait()?.is_some()))?;
        Ok(self.child.wait()?)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let asked = self
            .signal(Signal::SIGTERM)
            .and_then(|()| self.signal(Signal::SIGCONT));
        if asked.is_ok() && self.wait().is_err() {
            let _ = self.child.kill();
        }
    }
}

/// Whether the client or the daemon gave up waiting for the other.
fn is_timeout(error: &anyhow::Error) -> bool {
    let message = error.to_string();
    message.contains("does not answer") || message.contains("took too long")
}
