//! Keeps the hooks on an interface, whatever happens to it. Every call here may block.

use std::sync::Arc;

use ack_shaper_core::packet::Framing;
use anyhow::{Result, bail, ensure};

use super::{
    Options,
    load::{self, Loaded},
};
use crate::{
    control::{
        claim::{Attempt, Claim},
        directory::Directory,
    },
    hooks::{self, Hooks, Programs, device::Device},
    output::escape,
    report::TcHook,
};

/// Fails unless `names` are different interfaces, which exist or may be waited for.
pub fn check_names(names: &[String], wait: bool) -> Result<()> {
    let mut seen = Vec::new();
    for name in names {
        let primary = match Device::by_name(name)? {
            Some(device) => device.name,
            None if wait && Device::is_possible_name(name) => name.clone(),
            None => return Err(Device::not_found(name)),
        };
        ensure!(
            !seen.contains(&primary),
            "{} is named twice; name it once",
            escape(&primary)
        );
        seen.push(primary);
    }
    Ok(())
}

/// An interface can be deleted at any step after it was looked up, and each step fails differently.
fn has_vanished(index: u32) -> Result<bool> {
    Ok(Device::by_index(index)?.is_none())
}

pub struct Keeper {
    pub options: Arc<Options>,
    pub hook: TcHook,
    /// The name that the user gave.
    pub first_name: String,
    /// The name that the interface had when last seen.
    pub name: String,
    /// A datapath that was loaded in place of the last, for the caller to take and run.
    pub fresh: Option<Loaded>,
    directory: Directory,
    programs: Option<(Framing, Programs)>,
    attachment: Option<Attachment>,
    has_attached: bool,
}

struct Attachment {
    device: Device,
    // Fields drop in order: the hooks must be gone before another may claim the interface.
    hooks: Hooks,
    _claim: Claim,
}

impl Keeper {
    pub fn new(name: &str, hook: TcHook, options: Arc<Options>, directory: Directory) -> Self {
        Self {
            options,
            hook,
            first_name: name.into(),
            name: name.into(),
            fresh: None,
            directory,
            programs: None,
            attachment: None,
            has_attached: false,
        }
    }

    /// The interface, if the hooks are on it.
    pub fn device(&self) -> Option<&Device> {
        self.attachment
            .as_ref()
            .map(|attachment| &attachment.device)
    }

    /// Finds out what has changed, and attaches if the hooks are not in place.
    pub fn check(&mut self) -> Result<()> {
        if self.is_still_attached()? {
            return Ok(());
        }
        self.attachment = None;
        let Some(device) = Device::by_name(&self.name)?.or(Device::by_name(&self.first_name)?)
        else {
            return Ok(());
        };
        let index = device.index;
        match self.attach(device) {
            Err(_) if has_vanished(index)? => Ok(()),
            outcome => outcome,
        }
    }

    fn is_still_attached(&mut self) -> Result<bool> {
        let (Some(attachment), Some((_, programs))) = (&mut self.attachment, &self.programs) else {
            return Ok(false);
        };
        let name = escape(&self.name);
        let report_gone = || {
            log::warn!("{name}: the interface is gone; waiting for it to come back");
            Ok(false)
        };
        let Some(device) = Device::by_index(attachment.device.index)? else {
            return report_gone();
        };
        let are_intact = attachment.hooks.are_intact(&device, programs);
        if !matches!(are_intact, Ok(true)) && has_vanished(device.index)? {
            return report_gone();
        }
        if !are_intact? {
            log::warn!("{name}: a hook was removed; attaching again");
            return Ok(false);
        }
        if device.name != self.name {
            log::info!("{name}: renamed to {}", escape(&device.name));
            self.name.clone_from(&device.name);
        }
        if device.is_up != attachment.device.is_up {
            log::info!(
                "{}: {}",
                escape(&self.name),
                if device.is_up { "up" } else { "down" }
            );
        }
        attachment.device = device;
        Ok(true)
    }

    fn attach(&mut self, device: Device) -> Result<()> {
        let name = escape(&device.name);
        let framing = device.framing()?;
        let claim = match Claim::take(&self.directory, device.index)? {
            Attempt::Won(claim) => claim,
            Attempt::HeldBy(pid) => bail!(
                "{name} is already attached{}; run `ack-shaper detach {name}` first",
                pid.map(|pid| format!(" by pid {pid}")).unwrap_or_default()
            ),
        };
        if hooks::remove_leftovers(&device)? {
            log::info!("{name}: removed the filters of a daemon that was killed");
        }
        let programs = match &mut self.programs {
            Some((loaded_for, programs)) if *loaded_for == framing => programs,
            stale => {
                let (loaded, programs) = load::load(&self.options, framing, self.hook)?;
                self.fresh = Some(loaded);
                &stale.insert((framing, programs)).1
            }
        };
        let hooks = Hooks::attach(&device, programs)?;
        if std::mem::replace(&mut self.has_attached, true) {
            log::info!("{name}: attached again");
        }
        self.name.clone_from(&device.name);
        self.attachment = Some(Attachment {
            device,
            hooks,
            _claim: claim,
        });
        Ok(())
    }
}
