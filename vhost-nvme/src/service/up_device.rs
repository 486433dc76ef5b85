//! The one device of `vhost-nvme up`, to which every volume is attached by default.

use std::sync::Arc;

use anyhow::Result;
use vhost_nvme_catalog::{CatalogState, DeviceKind, DeviceRecord, VolumeState};

use super::detach::{Detach, Detacher};
use super::mode::UP;
use crate::node::Node;

/// Attaches a new volume to the device of `up`, if that is how the directory is used.
pub(super) fn attach_to_up(node: &Node, state: &mut CatalogState, volume: &str) -> Result<()> {
    if state.devices.contains_key(UP) {
        node.guest_views.attach(state, volume, UP)?;
    }
    Ok(())
}

/// Sets up and retires the device named [`UP`].
pub struct UpDevice {
    detacher: Arc<Detacher>,
    node: Arc<Node>,
}

impl UpDevice {
    pub(super) fn new(detacher: &Arc<Detacher>, node: &Arc<Node>) -> Self {
        Self { detacher: detacher.clone(), node: node.clone() }
    }

    /// Makes or updates the device of `up`. If it is new, it gets every volume that no other device
    /// has. In later runs a volume that has been detached stays so, unless it is the `only` one to
    /// be served.
    pub fn prepare(&self, kind: DeviceKind, quota: Option<u64>, only: Option<&str>) -> Result<()> {
        let left_out = self.node.catalog.change(|state| {
            let is_new = !state.devices.contains_key(UP);
            let new = DeviceRecord::new(UP, self.node.catalog.me.host, kind);
            let device = state.devices.entry(UP.into()).or_insert(new);
            device.kind = kind;
            device.quota = quota.unwrap_or(device.quota);
            let is_free = |name: &&String| {
                state.attachment(name).is_none()
                    && state.volumes[*name].state != VolumeState::Importing
            };
            let free = state.volumes.keys().filter(is_free).cloned();
            let (wanted, left_out): (Vec<_>, Vec<_>) =
                free.partition(|name| is_new || only == Some(name));
            for name in wanted {
                self.node.guest_views.attach(state, &name, UP)?;
            }
            Ok(left_out)
        })?;
        for name in left_out {
            tracing::info!(
                "volume {name:?} is detached; `vhost-nvme volume attach` serves it again"
            );
        }
        Ok(())
    }

    /// Ends the directory's use by `up`, so that its volumes can be attached elsewhere.
    pub fn retire(&self) -> Result<()> {
        let state = self.node.catalog.cached();
        let Some(device) = state.devices.get(UP) else { return Ok(()) };
        for attachment in device.namespaces.values() {
            self.detacher.detach(&attachment.volume, &Detach::FORCED)?;
        }
        self.node.catalog.change(|state| {
            state.devices.remove(UP);
            Ok(())
        })
    }
}
