//! Making, changing and deleting devices in the catalog.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use vhost_nvme_catalog::{CatalogState, DeviceKind, DeviceRecord};

use super::devices::RunningDevices;
use super::mode::{RunMode, UP};
use crate::node::{Node, check_name};
use crate::supervisor::Listener;

/// The most devices in one catalog.
const MAX_DEVICES: usize = 4096;

/// An NVMe controller that has no volume yet.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewDevice {
    pub name: String,
    /// Where the VMM connects. The default is NAME.sock in the daemon's directory.
    pub socket: Option<PathBuf>,
    /// The bytes that the guest may take for namespaces of its own.
    #[serde(default)]
    pub quota: u64,
}

/// The operations of `vhost-nvme device`.
pub struct DeviceAdmin {
    mode: RunMode,
    devices: Arc<RunningDevices>,
    node: Arc<Node>,
}

impl DeviceAdmin {
    pub(super) fn new(mode: RunMode, devices: &Arc<RunningDevices>, node: &Arc<Node>) -> Self {
        Self { mode, devices: devices.clone(), node: node.clone() }
    }

    /// Adds a device to `state`, after checking its name and that its socket can be bound.
    pub(super) fn add(
        &self,
        state: &mut CatalogState,
        new: &NewDevice,
        kind: DeviceKind,
    ) -> Result<()> {
        let name = &new.name;
        let host = self.node.catalog.me.host;
        check_name(name)?;
        ensure!(kind != DeviceKind::Task, "a device is `nvme` or `blk`");
        ensure!(
            self.mode != RunMode::Up,
            "`up` runs one device, named {UP:?}; use `serve` for more"
        );
        ensure!(
            ![UP, "api"].contains(&name.as_str()),
            "no device can be named {name:?}; choose another name"
        );
        ensure!(
            !state.devices.contains_key(name),
            "there is a device named {name:?} already; choose another name"
        );
        ensure!(state.devices.len() < MAX_DEVICES, "a catalog holds at most {MAX_DEVICES} devices");
        let socket = new.socket.clone().unwrap_or_else(|| format!("{name}.sock").into());
        let place = |path: &PathBuf| std::path::absolute(self.node.dir.path().join(path)).ok();
        if let Some(other) = self
            .devices
            .own_devices(state)
            .find(|it| it.socket.as_ref().and_then(place) == place(&socket))
        {
            bail!("device {:?} has that socket; choose another with --socket", other.name);
        }
        Listener::bind(&self.node.dir.path().join(&socket))?;
        let device = DeviceRecord {
            socket: Some(socket),
            quota: new.quota,
            ..DeviceRecord::new(name, host, kind)
        };
        state.devices.insert(name.clone(), device);
        Ok(())
    }

    /// Makes an NVMe device that has no volume, and starts it if this process runs devices.
    pub fn create(&self, new: &NewDevice) -> Result<()> {
        self.node.catalog.change(|state| self.add(state, new, DeviceKind::Nvme))?;
        self.devices.apply(Some(&new.name))
    }

    /// Sets how many bytes the guest may take for namespaces of its own.
    pub fn set_quota(&self, name: &str, quota: u64) -> Result<()> {
        self.node.catalog.change(|state| {
            let device = state.device_mut(name)?;
            ensure!(device.kind == DeviceKind::Nvme, "only an NVMe guest can make namespaces");
            device.quota = quota;
            Ok(())
        })?;
        self.devices.apply(Some(name))
    }

    /// Deletes a device that has no volume and no VMM.
    pub fn delete(&self, name: &str) -> Result<()> {
        let running = self.devices.handle(name);
        ensure!(name != UP || running.is_none(), "`up` needs its device; stop it instead");
        ensure!(
            !running.is_some_and(|it| it.has_vmm()),
            "a VMM has device {name:?}; stop it first"
        );
        self.node.catalog.change(|state| {
            let device = state.device(name)?;
            if let Some(attachment) = device.namespaces.values().next() {
                bail!(
                    "device {name:?} has volume {:?}; run `vhost-nvme volume detach` first",
                    attachment.volume
                );
            }
            self.devices.ensure_stopped(state, device, "delete it there")?;
            state.devices.remove(name);
            Ok(())
        })?;
        self.devices.apply(None)
    }
}
