//! Making, changing and deleting volumes.

use std::sync::Arc;

use anyhow::{Result, bail};
use vhost_nvme_catalog::Limits;

use super::detach::{Detach, Detacher};
use super::devices::RunningDevices;
use super::mode::UP;
use super::up_device::attach_to_up;
use crate::node::{Node, VolumeSpec};

/// Creates, resizes, limits and deletes volumes, and brings their devices up to date.
pub struct VolumeAdmin {
    detacher: Arc<Detacher>,
    devices: Arc<RunningDevices>,
    node: Arc<Node>,
}

impl VolumeAdmin {
    pub(super) fn new(
        detacher: &Arc<Detacher>,
        devices: &Arc<RunningDevices>,
        node: &Arc<Node>,
    ) -> Self {
        Self { detacher: detacher.clone(), devices: devices.clone(), node: node.clone() }
    }

    /// Waits until the device of a volume, if it runs here, does as the catalog says.
    fn apply(&self, name: &str) -> Result<()> {
        self.devices.apply(self.node.catalog.cached().attachment(name).map(|it| it.0.name.as_str()))
    }

    /// Makes a volume. In a directory that `up` uses, it is attached at once.
    pub fn create(&self, name: &str, spec: VolumeSpec) -> Result<()> {
        self.node
            .provisioner
            .create_volume(name, spec, |state| attach_to_up(&self.node, state, name))?;
        self.apply(name)
    }

    /// Grows a volume to `size` bytes.
    pub fn resize(&self, name: &str, size: u64) -> Result<()> {
        self.node.provisioner.grow_volume(name, size)?;
        self.apply(name)
    }

    /// Changes a volume's rate limits with `edit`.
    pub fn set_limits(&self, name: &str, edit: impl Fn(&mut Limits)) -> Result<()> {
        self.node.catalog.change(|state| {
            let limits = &mut state.volume_mut(name)?.limits;
            edit(limits);
            limits.check()
        })?;
        self.apply(name)
    }

    /// Deletes a volume that is not attached, with its key.
    pub fn delete(&self, name: &str) -> Result<()> {
        let state = self.node.catalog.refresh()?;
        // `up` has every volume, whether or not it runs.
        let is_up = state.attachment(name).is_some_and(|(device, _)| device.name == UP);
        if is_up && self.devices.server_of(&state, name)?.is_none() {
            self.detacher.detach(name, &Detach::FORCED)?;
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
        self.node.allocator.free_leftovers_or_warn();
        self.devices.apply(None)
    }
}
