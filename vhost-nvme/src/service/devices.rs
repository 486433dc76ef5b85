//! The devices that this process runs, and keeping them in step with the catalog.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::mpsc::Receiver;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, bail, ensure};
use vhost_nvme_catalog::{CatalogState, DeviceRecord};
use vhost_nvme_sys::sync::lock;

use super::guest_requests::GuestRequests;
use super::mode::{RunMode, UP};
use super::problems::Problems;
use super::stop_flag::StopFlag;
use crate::node::Node;
use crate::runtime::{Device, Handle, Manager, Options, Pin};
use crate::supervisor::parent;

struct Running {
    device: Device,
    /// Makes a device of `serve` keep its lease while no VMM is connected, so that a guest can
    /// reboot while etcd is away.
    _pin: Option<Pin>,
}

/// The guests' devices that run in this process.
///
/// `reconciling` is locked before `running`, and the problems' lock after both.
pub struct RunningDevices {
    /// By the device's name.
    running: Mutex<BTreeMap<String, Running>>,
    /// Held while devices start and stop.
    reconciling: Mutex<()>,
    mode: RunMode,
    options: Options,
    problems: Arc<Problems>,
    guest_requests: Arc<GuestRequests>,
    stop: Arc<StopFlag>,
    node: Arc<Node>,
}

impl RunningDevices {
    pub(super) fn new(
        mode: RunMode,
        options: Options,
        problems: &Arc<Problems>,
        guest_requests: &Arc<GuestRequests>,
        stop: &Arc<StopFlag>,
        node: &Arc<Node>,
    ) -> Self {
        Self {
            mode,
            options,
            problems: problems.clone(),
            guest_requests: guest_requests.clone(),
            stop: stop.clone(),
            node: node.clone(),
            running: Mutex::default(),
            reconciling: Mutex::default(),
        }
    }

    /// The handle of a device, if it runs in this process.
    pub fn handle(&self, device: &str) -> Option<Handle> {
        lock(&self.running).get(device).map(|running| running.device.handle.clone())
    }

    /// The path at which a device's VMM connects.
    pub fn socket_of(&self, device: &DeviceRecord) -> Option<String> {
        let running = lock(&self.running).get(&device.name).and_then(|it| it.device.socket.clone());
        let stored =
            device.socket.as_ref().map(|path| match device.host == self.node.catalog.me.host {
                true => std::path::absolute(self.node.dir.path().join(path)).unwrap_or_default(),
                false => path.clone(),
            });
        running.or(stored.map(|path| path.to_string_lossy().into_owned()))
    }

    /// Starts a device for the VMMs that come to `socket`, and returns its absolute path.
    pub fn start(self: &Arc<Self>, name: &str, socket: &Path) -> Result<String> {
        let parent = parent().context("only a daemon runs devices")?;
        let vmm_listener =
            parent.listen(self.node.catalog.cached().device(name)?, socket, self.options.poll)?;
        let path = vmm_listener.path.clone();
        let options = self.options.clone();
        let device =
            Device::start(&self.node, name, Some(vmm_listener), options, self.manager(name))?;
        let pin = (self.mode == RunMode::Serve).then(|| device.handle.pin());
        lock(&self.running).insert(name.to_owned(), Running { device, _pin: pin });
        Ok(path)
    }

    /// Starts and stops devices as the catalog says, and tells those that run to look at the
    /// catalog.
    pub fn reconcile(self: &Arc<Self>) {
        let _reconciling = lock(&self.reconciling);
        let state = self.node.catalog.cached();
        if self.mode == RunMode::Serve && !self.stop.is_set() {
            let is_over = |name: &String, running: &mut Running| {
                running.device.has_failed()
                    || state.devices.get(name).is_none_or(|it| it.id != running.device.id)
            };
            let over: Vec<_> = lock(&self.running).extract_if(.., is_over).collect();
            // Stopping a device takes time, so that happens after `running` has been unlocked.
            drop(over);
            let wanted = self.own_devices(&state).map(|device| device.id).collect();
            self.problems
                .record("the supervisor", parent().map_or(Ok(()), |parent| parent.retain(wanted)));
            self.problems.prune(&state);
            for device in self.own_devices(&state).filter(|it| self.handle(&it.name).is_none()) {
                let socket = device.socket.as_ref().map(|path| self.node.dir.path().join(path));
                let started = self.start(&device.name, &socket.unwrap_or_default()).map(drop);
                self.problems.record_device(&device.name, started);
            }
        }
        for running in lock(&self.running).values() {
            running.device.handle.notify_catalog_changed();
        }
        self.node.metrics.prune(&self.node.catalog.cached());
        self.node.guest_views.prune();
    }

    /// The guests' devices that the catalog gives this host.
    pub(super) fn own_devices<'a>(
        &self,
        state: &'a CatalogState,
    ) -> impl Iterator<Item = &'a DeviceRecord> {
        let host = self.node.catalog.me.host;
        state.devices.values().filter(move |device| device.host == host && device.socket.is_some())
    }

    /// Reconciles after a change of the catalog. If `device` is given and is this process's, waits
    /// until it does as the catalog says.
    pub(super) fn apply(self: &Arc<Self>, device: Option<&str>) -> Result<()> {
        self.reconcile();
        let Some(name) = device else { return Ok(()) };
        let problem = self.problems.of_device(name);
        let applied = match (self.handle(name), problem) {
            (Some(handle), _) => handle.reconcile().map(drop),
            (None, problem) => problem.map_or(Ok(()), |it| Err(anyhow::anyhow!(it))),
        };
        applied.with_context(|| {
            format!(
                "the change is recorded, but device {name:?} has yet to follow it, and keeps trying"
            )
        })
    }

    /// The name and handle of the running device that has a volume open, if this process has one.
    pub(super) fn server_of(
        &self,
        state: &CatalogState,
        volume: &str,
    ) -> Result<Option<(String, Handle)>> {
        let Some((device, _)) = state.attachment(volume) else { return Ok(None) };
        let Some(handle) = self.handle(&device.name) else { return Ok(None) };
        Ok(handle.serves(state.volume(volume)?.id)?.then_some((device.name.clone(), handle)))
    }

    /// Checks that no other process can be running a device. `cure` ends the error's message.
    pub(super) fn ensure_stopped(
        &self,
        state: &CatalogState,
        device: &DeviceRecord,
        cure: &str,
    ) -> Result<()> {
        let catalog = &self.node.catalog;
        let elsewhere = (device.host != catalog.me.host).then(|| state.last_on(device.host));
        for holder in elsewhere.into_iter().chain(device.holder).filter(|&it| it != catalog.me) {
            if catalog.is_alive(holder)? {
                bail!(
                    "another daemon, on host {:?}, runs device {:?}; {cure}",
                    state.host_name(device.host),
                    device.name
                );
            }
        }
        Ok(())
    }

    /// Checks that the device of `up` still runs. Nothing would start it again.
    pub fn check_alive(&self) -> Result<()> {
        let has_failed = lock(&self.running).get(UP).is_some_and(|it| it.device.has_failed());
        ensure!(self.mode != RunMode::Up || !has_failed, "the device has stopped");
        Ok(())
    }

    /// Whether a device has stopped of itself.
    pub(super) fn has_failed_device(&self) -> bool {
        lock(&self.running).values().any(|running| running.device.has_failed())
    }

    /// Has every device probe its targets. Each channel closes when a device has its answers.
    pub(super) fn probe_targets(&self) -> Vec<Receiver<()>> {
        lock(&self.running).values().map(|it| it.device.handle.probe_targets()).collect()
    }

    /// Flushes and stops every device, and then calls `close`, while no device can start.
    pub(super) fn stop_all(&self, close: impl FnOnce() -> Result<()>) -> Result<()> {
        let _reconciling = lock(&self.reconciling);
        let devices = std::mem::take(&mut *lock(&self.running));
        for running in devices.values() {
            running.device.begin_to_stop();
        }
        drop(devices);
        close()
    }

    /// What a device calls with its guest's namespace commands. It holds `self` weakly, since
    /// `self` owns the device.
    fn manager(self: &Arc<Self>, device: &str) -> Manager {
        let devices = Arc::downgrade(self);
        let device = device.to_owned();
        Box::new(move |request| {
            let Some(devices) = devices.upgrade() else { return };
            let Some(handle) = devices.handle(&device) else { return };
            devices.guest_requests.submit(&device, &handle, request);
        })
    }
}
