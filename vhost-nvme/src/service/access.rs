//! Getting at a volume's blocks: through its guest's device if that runs here, or else through a
//! device that is started for a task.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use vhost_nvme_catalog::{CatalogState, VolumeRecord};

use super::devices::RunningDevices;
use super::reservations::{Reservation, Reservations};
use super::stop_flag::StopFlag;
use super::tasks::Tasks;
use crate::cancel;
use crate::node::Node;
use crate::runtime::{Device, Handle, Options, Pin};

/// How long a task's I/O waits for a target that is out of reach. It is longer than the wait for
/// old writes on another maker's target, and shorter than [`Handle::wait`].
const IO_TIMEOUT: Duration = Duration::from_secs(25);
/// How long to wait for another daemon to give up the writer's lease.
const LEASE_PATIENCE: Duration = Duration::from_secs(10);

/// The device that runs for a task. Dropping this stops the device, and then ends the task.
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

/// An open volume, with the device that carries out I/O on it.
///
/// The last three fields are dropped in this order: the device may give up its lease, a task's
/// device stops and its task ends, and only then may another thread reserve the volume.
pub(super) struct VolumeAccess<'a> {
    pub(super) volume: VolumeRecord,
    pub(super) handle: Handle,
    /// The name of the device.
    pub(super) device: String,
    /// The epoch of the volume's attachment to that device.
    pub(super) epoch: Option<u64>,
    _pin: Pin,
    _task_device: Option<TaskDevice<'a>>,
    _reservation: Reservation<'a>,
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

    /// Reserves a volume and opens it, through its guest's device or else a new task's.
    pub(super) fn open(&self, name: &str) -> Result<VolumeAccess<'_>> {
        let reservation = self.reservations.reserve(name)?;
        let state = self.node.catalog.refresh()?;
        state.volume(name)?;
        let device_of = |state: &CatalogState| state.attachment(name).map(|(device, _)| device.id);
        let attached_to = device_of(&state);
        if attached_to.is_some() {
            // Its device may be just about to start.
            self.devices.reconcile();
        }
        if let Some((device, handle)) = self.devices.server_of(&state, name)? {
            return self.wait_until_open(reservation, device, handle, None);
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
            let has_unanswered_writes =
                device.is_some_and(|device| device.handoff.has_unanswered_writes);
            self.tasks.begin(state, name, has_unanswered_writes)
        })?;
        self.open_for_task(reservation, task)
    }

    /// Starts the device of the task `name`, which has begun, and opens its volume.
    pub(super) fn open_for_task<'a>(
        &'a self,
        reservation: Reservation<'a>,
        name: String,
    ) -> Result<VolumeAccess<'a>> {
        let mut task_device = TaskDevice { tasks: &self.tasks, name: name.clone(), device: None };
        let options = Options { io_timeout: Some(IO_TIMEOUT), ..Options::default() };
        let device = Device::start(&self.node, &name, None, options, Box::new(drop))?;
        let handle = task_device.device.insert(device).handle.clone();
        self.wait_until_open(reservation, name, handle, Some(task_device))
    }

    /// Waits until `device` has the writer's lease, and so has the volume open.
    fn wait_until_open<'a>(
        &'a self,
        reservation: Reservation<'a>,
        device: String,
        handle: Handle,
        task_device: Option<TaskDevice<'a>>,
    ) -> Result<VolumeAccess<'a>> {
        let state = self.node.catalog.cached();
        let volume = state.volume(reservation.volume())?.clone();
        let epoch = state.epoch_in(&device, reservation.volume());
        let access = VolumeAccess {
            volume,
            epoch,
            _pin: handle.pin(),
            handle,
            device,
            _task_device: task_device,
            _reservation: reservation,
        };
        let start = Instant::now();
        while !access.handle.reconcile().context("cannot open the volume")? {
            let cure =
                "another daemon has the writer's lease; try again when its guest has migrated";
            ensure!(start.elapsed() < LEASE_PATIENCE, cure);
            cancel::check()?;
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(access)
    }
}
