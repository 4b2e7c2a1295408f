//! Listing tests, and skipping honestly those that cannot run.

use std::{env, process::ExitCode};

use ack_shaper::{hooks, host, report::TcHook};
use ack_shaper_lab::testbed::{Namespace, favour};
use anyhow::{Context, Result};
use libtest_mimic::{Arguments, Completion, Failed, Trial};

use super::{idle_host, is_emulated};

/// Something that a test cannot do without, besides root and iproute2.
#[derive(Clone, Copy, Debug)]
pub enum Need {
    Tcx,
    /// Not an emulated VM, where the test would be slow and show nothing new.
    Host,
    /// A program, which must answer this option with success.
    Tool(&'static str, &'static str),
    /// These `ip` commands must work in a namespace that has a veth called `eth0`.
    Ip(&'static str),
    /// Likewise for `tc`.
    Tc(&'static str),
    /// A feature of the kernel, and a function that succeeds if it is there.
    Feature(&'static str, fn() -> Result<()>),
}

impl Need {
    fn check(self) -> Result<()> {
        match self {
            Self::Feature(name, probe) => probe().ok().with_context(|| format!("needs {name}")),
            Self::Host => env::var_os("ACK_SHAPER_IN_VM")
                .is_none()
                .then_some(())
                .context("runs only outside the VMs"),
            Self::Tcx => hooks::choose(Some(TcHook::Tcx))
                .map(drop)
                .ok()
                .context("needs tcx"),
            Self::Tool(name, option) => Namespace::new()?
                .output(name, &[option], "")
                .map(drop)
                .ok()
                .with_context(|| format!("needs {name}")),
            Self::Ip(lines) => idle_host()?
                .ip(lines)
                .map(drop)
                .ok()
                .with_context(|| format!("needs `ip {lines}`")),
            Self::Tc(lines) => idle_host()?
                .tc(lines)
                .map(drop)
                .ok()
                .with_context(|| format!("needs `tc {lines}`")),
        }
    }
}

/// The error of a test that finds out only while it runs that the machine lacks something.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Skipped(pub &'static str);

pub struct Test {
    name: String,
    needs_root: bool,
    needs: Vec<Need>,
    body: Box<dyn FnOnce() -> Result<()> + Send>,
}

/// `case!(function)` is a test named after the function. `case!(function, argument)` passes it the
/// argument, whose `Display` ends the name.
#[macro_export]
macro_rules! case {
    ($function:ident) => {
        $crate::support::harness::Test::new(stringify!($function), $function)
    };
    ($function:ident, $argument:expr) => {{
        let argument = $argument;
        let name = format!("{}::{argument}", stringify!($function));
        $crate::support::harness::Test::new(&name, move || $function(argument))
    }};
}

/// Two tests of a function that takes a [`TcHook`].
#[macro_export]
macro_rules! under_each_hook {
    ($function:ident) => {
        [
            $crate::case!($function, ack_shaper::report::TcHook::Tcx)
                .needs($crate::support::harness::Need::Tcx),
            $crate::case!($function, ack_shaper::report::TcHook::Clsact),
        ]
    };
}

impl Test {
    pub fn new(name: &str, body: impl FnOnce() -> Result<()> + Send + 'static) -> Self {
        Self {
            name: name.into(),
            needs_root: true,
            needs: Vec::new(),
            body: Box::new(body),
        }
    }

    pub fn needs(mut self, need: Need) -> Self {
        self.needs.push(need);
        self
    }

    /// Marks a test that any user can run. It loads nothing, so other kernels would add nothing.
    pub fn without_root(self) -> Self {
        Self {
            needs_root: false,
            ..self.needs(Need::Host)
        }
    }

    fn run(self, root: &Result<(), String>) -> Result<Completion, Failed> {
        if let Some(reason) = root.as_ref().err().filter(|_| self.needs_root) {
            return match env::var("ACK_SHAPER_REQUIRE_ROOT").as_deref() {
                Ok("1") => Err(reason.into()),
                _ => Ok(Completion::ignored_with(reason)),
            };
        }
        if let Err(reason) = self.needs.iter().try_for_each(|need| need.check()) {
            return Ok(Completion::ignored_with(reason));
        }
        if is_emulated() {
            // Its own transfers would otherwise starve the test that is to end them.
            favour(None);
        }
        match (self.body)() {
            Ok(()) => Ok(Completion::Completed),
            Err(error) if error.is::<Skipped>() => Ok(Completion::ignored_with(error)),
            Err(error) => Err(format!("{error:#}").into()),
        }
    }
}

/// Runs the tests that the command line selects.
pub fn run(topics: impl IntoIterator<Item = (&'static str, Vec<Test>)>) -> ExitCode {
    let root = check_root().map_err(|error| error.to_string());
    let mut trials = Vec::new();
    for (topic, tests) in topics {
        for test in tests {
            let root = root.clone();
            trials.push(Trial::ignorable_test(
                format!("{topic}::{}", test.name),
                move || test.run(&root),
            ));
        }
    }
    libtest_mimic::run(&Arguments::from_args(), trials).exit_code()
}

fn check_root() -> Result<()> {
    let namespace = host::check_privileges()
        .and_then(|()| Namespace::new())
        .context("needs root")?;
    namespace
        .ip("link show")
        .map(drop)
        .context("needs iproute2")
}
