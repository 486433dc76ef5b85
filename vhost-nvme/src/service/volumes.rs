//! Making, changing and deleting volumes.

use std::sync::Arc;

use anyhow::{Result, bail};
use vhost_nvme_catalog::{Limits, State};

use super::{Detach, Service, UP};
use crate::node::{Plan, Site};

/// Attaches a new volume to the device of `up`, if that is how the directory is used.
pub(super) fn join_up(site: &Site, state: &mut State, volume: &str) -> Result<()> {
    if state.devices.contains_key(UP) {
        site.attach(state, volume, UP)?;
    }
    Ok(())
}

impl Service {
    /// Waits until the device of a volume, if it runs here, does as the catalog says.
    fn publish_volume(self: &Arc<Self>, name: &str) -> Result<()> {
        self.publish(self.site.catalog.cached().attachment(name).map(|it| it.0.name.as_str()))
    }

    pub(super) fn free_leftovers(&self) {
        if let Err(error) = self.site.free_leftovers() {
            tracing::warn!("some chunks will be freed later: {error:#}");
        }
    }

    pub fn create_volume(self: &Arc<Self>, name: &str, plan: Plan) -> Result<()> {
        self.site.create_volume(name, plan, |state| join_up(&self.site, state, name))?;
        self.publish_volume(name)
    }

    pub fn resize_volume(self: &Arc<Self>, name: &str, size: u64) -> Result<()> {
        self.site.grow_volume(name, size)?;
        self.publish_volume(name)
    }

    pub fn limit_volume(self: &Arc<Self>, name: &str, edit: impl Fn(&mut Limits)) -> Result<()> {
        self.site.catalog.change(|state| {
            let limits = &mut state.volume_mut(name)?.limits;
            edit(limits);
            limits.check()
        })?;
        self.publish_volume(name)
    }

    /// Deletes a volume that is not attached, with its key.
    pub fn delete_volume(self: &Arc<Self>, name: &str) -> Result<()> {
        let state = self.site.catalog.refresh()?;
        // `up` has every volume, whether or not it runs.
        let is_up = state.attachment(name).is_some_and(|(device, _)| device.name == UP);
        if is_up && self.server_of(&state, name)?.is_none() {
            self.detach(name, &Detach::FORCED)?;
        }
        self.site.catalog.change(|state| {
            state.volume(name)?;
            state.ensure_no_task(name)?;
            if let Some((device, _)) = state.attachment(name) {
                bail!(
                    "volume {name:?} is attached to device {:?}; run `vhost-nvme volume detach` first",
                    device.name
                );
            }
            state.delete_volume(name, self.site.catalog.me); Ok(())
        })?;
        self.free_leftovers();
        self.publish(None)
    }
}
