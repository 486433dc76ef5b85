//! Devices, and giving them volumes and taking those away.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use vhost_nvme_catalog::{DeviceKind, DeviceRecord, State, VolumeState};

use super::{Detach, RunMode, Service, UP};
use crate::node::check_name;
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

/// Takes a volume from its guest's device. A virtio-blk device goes with it.
pub(super) fn remove_attachment(state: &mut State, volume: &str) {
    let Some(volume) = state.volumes.get(volume) else { return };
    for device in state.devices.values_mut().filter(|device| device.kind != DeviceKind::Task) {
        device.retire(volume);
    }
    state
        .devices
        .retain(|name, it| it.kind != DeviceKind::Blk || name == UP || !it.namespaces.is_empty());
}

impl Service {
    fn add_device(&self, state: &mut State, new: &NewDevice, kind: DeviceKind) -> Result<()> {
        let (name, host) = (&new.name, self.node.catalog.me.host);
        check_name(name)?;
        ensure!(kind != DeviceKind::Task, "a device is `nvme` or `blk`");
        ensure!(
            self.role != RunMode::Up,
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
        if let Some(other) =
            self.own_devices(state).find(|it| it.socket.as_ref().and_then(place) == place(&socket))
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

    pub fn create_device(self: &Arc<Self>, new: &NewDevice) -> Result<()> {
        self.node.catalog.change(|state| self.add_device(state, new, DeviceKind::Nvme))?;
        self.publish(Some(&new.name))
    }

    pub fn set_quota(self: &Arc<Self>, name: &str, quota: u64) -> Result<()> {
        self.node.catalog.change(|state| {
            let device = state.device_mut(name)?;
            ensure!(device.kind == DeviceKind::Nvme, "only an NVMe guest can make namespaces");
            device.quota = quota;
            Ok(())
        })?;
        self.publish(Some(name))
    }

    pub fn delete_device(self: &Arc<Self>, name: &str) -> Result<()> {
        let running = self.handle(name);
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
            self.ensure_stopped(state, device, "delete it there")?;
            state.devices.remove(name);
            Ok(())
        })?;
        self.publish(None)
    }

    /// Attaches a volume, and returns the name of its device.
    pub fn attach(self: &Arc<Self>, volume: &str, to: &Attach) -> Result<String> {
        let name =
            to.device.as_deref().unwrap_or(if self.role == RunMode::Up { UP } else { volume });
        if self.role == RunMode::Offline
            && self.node.catalog.refresh()?.attachment(volume).is_some_and(|it| it.0.name == UP)
        {
            // A request that is refused must leave `up` its volume.
            let mut trial = State::clone(&self.node.catalog.cached());
            remove_attachment(&mut trial, volume);
            self.record_attachment(&mut trial, volume, name, to)?;
            self.detach(volume, &Detach::default())?;
        }
        self.node.catalog.change(|state| self.record_attachment(state, volume, name, to))?;
        self.publish(Some(name)).map(|()| name.to_owned())
    }

    /// Gives a volume to the device `name`, which is made if there is none.
    fn record_attachment(
        &self,
        state: &mut State,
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
            let (kind, socket) = (to.kind.unwrap_or_default(), to.socket.clone());
            ensure!(
                kind != DeviceKind::Blk || !is_erasing,
                "an NVMe format was interrupted; attach the volume as NVMe once to finish it"
            );
            self.add_device(state, &NewDevice { name: name.to_owned(), socket, quota: 0 }, kind)?;
        }
        self.node.guest_views.attach(state, volume, name)?.read_only = to.read_only;
        Ok(())
    }

    /// Sets the device of `up` up. If it is new, it gets every volume that no other has. Later, a
    /// volume that has been detached stays so, unless it is the `only` one to be served.
    pub fn prepare_up(
        &self,
        kind: DeviceKind,
        quota: Option<u64>,
        only: Option<&str>,
    ) -> Result<()> {
        let left_out = self.node.catalog.change(|state| {
            let is_new = !state.devices.contains_key(UP);
            let new = DeviceRecord::new(UP, self.node.catalog.me.host, kind);
            let device = state.devices.entry(UP.into()).or_insert(new);
            (device.kind, device.quota) = (kind, quota.unwrap_or(device.quota));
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
    pub fn retire_up(self: &Arc<Self>) -> Result<()> {
        let state = self.node.catalog.cached();
        let Some(device) = state.devices.get(UP) else { return Ok(()) };
        for attachment in device.namespaces.values() {
            self.detach(&attachment.volume, &Detach::FORCED)?;
        }
        self.node.catalog.change(|state| {
            state.devices.remove(UP);
            Ok(())
        })
    }
}
