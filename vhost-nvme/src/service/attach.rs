//! Attaching a volume to a device.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use vhost_nvme_catalog::{CatalogState, DeviceKind, VolumeState};

use super::detach::{Detach, Detacher, remove_attachment};
use super::device_admin::{DeviceAdmin, NewDevice};
use super::devices::RunningDevices;
use super::mode::{RunMode, UP};
use crate::node::Node;

/// Where a volume is to be attached.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Attach {
    /// The device, which is made if there is none. The default is one named after the volume.
    pub device: Option<String>,
    /// What the guest sees, if the device is new. The default is `nvme`.
    pub kind: Option<DeviceKind>,
    /// Where the VMM connects, if the device is new.
    pub socket: Option<PathBuf>,
    pub read_only: bool,
}

/// Gives volumes to devices.
pub struct Attacher {
    mode: RunMode,
    device_admin: Arc<DeviceAdmin>,
    detacher: Arc<Detacher>,
    devices: Arc<RunningDevices>,
    node: Arc<Node>,
}

impl Attacher {
    pub(super) fn new(
        mode: RunMode,
        device_admin: &Arc<DeviceAdmin>,
        detacher: &Arc<Detacher>,
        devices: &Arc<RunningDevices>,
        node: &Arc<Node>,
    ) -> Self {
        Self {
            mode,
            device_admin: device_admin.clone(),
            detacher: detacher.clone(),
            devices: devices.clone(),
            node: node.clone(),
        }
    }

    /// Attaches a volume, and returns the name of its device.
    pub fn attach(&self, volume: &str, to: &Attach) -> Result<String> {
        let name =
            to.device.as_deref().unwrap_or(if self.mode == RunMode::Up { UP } else { volume });
        if self.mode == RunMode::Offline
            && self.node.catalog.refresh()?.attachment(volume).is_some_and(|it| it.0.name == UP)
        {
            // A request that is refused must leave `up` its volume.
            let mut trial = CatalogState::clone(&self.node.catalog.cached());
            remove_attachment(&mut trial, volume);
            self.record_attachment(&mut trial, volume, name, to)?;
            self.detacher.detach(volume, &Detach::default())?;
        }
        self.node.catalog.change(|state| self.record_attachment(state, volume, name, to))?;
        self.devices.apply(Some(name)).map(|()| name.to_owned())
    }

    /// Gives a volume to the device `name`, which is made if there is none.
    fn record_attachment(
        &self,
        state: &mut CatalogState,
        volume: &str,
        name: &str,
        to: &Attach,
    ) -> Result<()> {
        let is_erasing = state.volume(volume)?.state == VolumeState::Erasing;
        state.ensure_no_task(volume)?;
        if let Some((device, _)) = state.attachment(volume) {
            bail!(
                "volume {volume:?} is attached to device {:?} on host {:?}, and can have one \
                     writer; run `vhost-nvme volume detach` first",
                device.name,
                state.host_name(device.host)
            );
        }
        if let Some(device) = state.devices.get(name) {
            ensure!(
                device.kind == DeviceKind::Nvme || name == UP,
                "device {name:?} has its one volume; choose another with --to"
            );
            ensure!(
                to.socket.is_none() && to.kind.is_none_or(|kind| kind == device.kind),
                "device {name:?} exists; drop --device and --socket, or choose another with --to"
            );
        } else {
            let kind = to.kind.unwrap_or_default();
            let socket = to.socket.clone();
            ensure!(
                kind != DeviceKind::Blk || !is_erasing,
                "an NVMe format was interrupted; attach the volume as NVMe once to finish it"
            );
            self.device_admin.add(
                state,
                &NewDevice { name: name.to_owned(), socket, quota: 0 },
                kind,
            )?;
        }
        self.node.guest_views.attach(state, volume, name)?.read_only = to.read_only;
        Ok(())
    }
}
