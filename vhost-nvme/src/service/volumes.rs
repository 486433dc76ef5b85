//! Making, changing and deleting volumes.

use std::sync::Arc;

use anyhow::{Result, bail};
use vhost_nvme_catalog::{Limits, State};

use super::{Detach, Service, UP};
use crate::node::{Node, VolumeSpec};

/// Attaches a new volume to the device of `up`, if that is how the directory is used.
pub(super) fn attach_to_up(node: &Node, state: &mut State, volume: &str) -> Result<()> {
    if state.devices.contains_key(UP) {
        node.guest_views.attach(state, volume, UP)?;
    }
    Ok(())
}

impl Service {
    /// Waits until the device of a volume, if it runs here, does as the catalog says.
    fn publish_volume(self: &Arc<Self>, name: &str) -> Result<()> {
        self.publish(self.node.catalog.cached().attachment(name).map(|it| it.0.name.as_str()))
    }

    pub(super) fn free_leftovers(&self) {
        if let Err(error) = self.node.allocator.free_leftovers() {
            tracing::warn!("some chunks will be freed later: {error:#}");
        }
    }

    pub fn create_volume(self: &Arc<Self>, name: &str, plan: VolumeSpec) -> Result<()> {
        self.node
            .provisioner
            .create_volume(name, plan, |state| attach_to_up(&self.node, state, name))?;
        self.publish_volume(name)
    }

    pub fn resize_volume(self: &Arc<Self>, name: &str, size: u64) -> Result<()> {
        self.node.provisioner.grow_volume(name, size)?;
        self.publish_volume(name)
    }

    pub fn limit_volume(self: &Arc<Self>, name: &str, edit: impl Fn(&mut Limits)) -> Result<()> {
        self.node.catalog.change(|state| {
            let limits = &mut state.volume_mut(name)?.limits;
            edit(limits);
            limits.check()
        })?;
        self.publish_volume(name)
    }

    /// Deletes a volume that is not attached, with its key.
    pub fn delete_volume(self: &Arc<Self>, name: &str) -> Result<()> {
        let state = self.node.catalog.refresh()?;
        // `up` has every volume, whether or not it runs.
        let is_up = state.attachment(name).is_some_and(|(device, _)| device.name == UP);
        if is_up && self.server_of(&state, name)?.is_none() {
            self.detach(name, &Detach::FORCED)?;
        }
        self.node.catalog.change(|state| {
            state.volume(name)?;
            state.ensure_no_task(name)?;
            if let Some((device, _)) = state.attachment(name) {
                bail!(
                    "volume {name:?} is attached to device {:?}; run `vhost-nvme volume detach` first",
                    device.name
                );
            }
            state.delete_volume(name, self.node.catalog.me); Ok(())
        })?;
        self.free_leftovers();
        self.publish(None)
    }
}
