//! Getting at a volume's blocks: through its guest's worker, or else through a task's own.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use vhost_nvme_catalog::{State, VolumeRecord};

use super::devices::RunningDevices;
use super::reservations::{Reservation, Reservations};
use super::stop_flag::StopFlag;
use super::tasks::Tasks;
use crate::cancel;
use crate::node::Node;
use crate::runtime::{Device, Handle, Options, Pin};

/// How long a task's I/O waits for a target that is out of reach. It is longer than the wait for
/// old writes on another maker's, and shorter than [`Handle::wait`].
const IO_TIMEOUT: Duration = Duration::from_secs(25);
const LEASE_PATIENCE: Duration = Duration::from_secs(10);

/// A task's device. Dropping it stops that, and gives the volume back.
struct TaskDevice<'a> {
    tasks: &'a Tasks,
    name: String,
    device: Option<Device>,
}

impl Drop for TaskDevice<'_> {
    fn drop(&mut self) {
        self.device = None;
        if let Err(error) = self.tasks.end(&self.name) {
            tracing::warn!("a task will be cleared up later: {error:#}");
        }
    }
}

/// A volume, and a worker that has it.
pub(super) struct VolumeAccess<'a> {
    pub(super) volume: VolumeRecord,
    pub(super) handle: Handle,
    /// The name of the worker's device.
    pub(super) device: String,
    /// That of the volume's attachment there.
    pub(super) epoch: Option<u64>,
    _pin: Pin,
    _borrower: Option<TaskDevice<'a>>,
    _busy: Reservation<'a>,
}

/// Opens volumes for the operations that read or write their blocks.
pub(super) struct VolumeOpener {
    reservations: Arc<Reservations>,
    tasks: Arc<Tasks>,
    stop: Arc<StopFlag>,
    devices: Arc<RunningDevices>,
    node: Arc<Node>,
}

impl VolumeOpener {
    pub(super) fn new(
        reservations: &Arc<Reservations>,
        tasks: &Arc<Tasks>,
        stop: &Arc<StopFlag>,
        devices: &Arc<RunningDevices>,
        node: &Arc<Node>,
    ) -> Self {
        Self {
            reservations: reservations.clone(),
            tasks: tasks.clone(),
            stop: stop.clone(),
            devices: devices.clone(),
            node: node.clone(),
        }
    }

    pub(super) fn open(&self, name: &str) -> Result<VolumeAccess<'_>> {
        let busy = self.reservations.reserve(name)?;
        let state = self.node.catalog.refresh()?;
        state.volume(name)?;
        let device_of = |state: &State| state.attachment(name).map(|(device, _)| device.id);
        let attached_to = device_of(&state);
        if attached_to.is_some() {
            // Its device may be just about to start.
            self.devices.reconcile();
        }
        if let Some((device, handle)) = self.devices.server_of(&state, name)? {
            return self.wait_until_open(busy, device, handle, None);
        }
        let task = self.node.catalog.change(|state| {
            // In either case a guest may be using the volume, although no device was found for it.
            ensure!(!self.stop.is_set(), "the daemon is stopping");
            ensure!(
                device_of(state) == attached_to,
                "volume {name:?} has just been attached; try again"
            );
            let device = state.attachment(name).map(|(device, _)| device);
            if let Some(device) = device {
                ensure!(
                    device.host == self.node.catalog.me.host,
                    "volume {name:?} is attached on host {:?}; run the command there, or detach it",
                    state.host_name(device.host)
                );
                self.devices.ensure_stopped(state, device, "wait until the guest has migrated")?;
            }
            let unsettled = device.is_some_and(|device| device.handoff.has_unanswered_writes);
            self.tasks.begin(state, name, unsettled)
        })?;
        self.open_for_task(busy, task)
    }

    /// Starts the worker of a task that has begun.
    pub(super) fn open_for_task<'a>(
        &'a self,
        busy: Reservation<'a>,
        name: String,
    ) -> Result<VolumeAccess<'a>> {
        let mut borrower = TaskDevice { tasks: &self.tasks, name: name.clone(), device: None };
        let options = Options { io_timeout: Some(IO_TIMEOUT), ..Options::default() };
        let device = Device::start(&self.node, &name, None, (options, Box::new(drop)))?;
        let handle = borrower.device.insert(device).handle.clone();
        self.wait_until_open(busy, name, handle, Some(borrower))
    }

    fn wait_until_open<'a>(
        &'a self,
        busy: Reservation<'a>,
        device: String,
        handle: Handle,
        borrower: Option<TaskDevice<'a>>,
    ) -> Result<VolumeAccess<'a>> {
        let state = self.node.catalog.cached();
        let (volume, epoch) =
            (state.volume(busy.volume())?.clone(), state.epoch_in(&device, busy.volume()));
        let access = VolumeAccess {
            volume,
            epoch,
            _pin: handle.pin(),
            handle,
            device,
            _borrower: borrower,
            _busy: busy,
        };
        let start = Instant::now();
        while !access.handle.settle().context("cannot open the volume")? {
            let cure =
                "another daemon has the writer's lease; try again when its guest has migrated";
            ensure!(start.elapsed() < LEASE_PATIENCE, cure);
            cancel::check()?;
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(access)
    }
}
