//! Getting at a volume's blocks: through its guest's worker, or else through a task's own.

use std::collections::btree_map::Entry;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use uuid::Uuid;
use vhost_nvme_catalog::{DeviceKind, DeviceRecord, State, VolumeRecord, VolumeState};
use vhost_nvme_sys::sync::lock;

use super::Service;
use crate::cancel;
use crate::runtime::{Device, Handle, Options, Pin};

/// How long a task's I/O waits for a target that is out of reach. It is longer than the wait for
/// old writes on another maker's, and shorter than [`Handle::wait`].
const IO_TIMEOUT: Duration = Duration::from_secs(25);
const LEASE_PATIENCE: Duration = Duration::from_secs(10);
/// How long cancelled work has to let go of a volume. A move waits for a frozen target's time-out.
const PREEMPT_PATIENCE: Duration = Duration::from_secs(30);

/// Keeps this process's other threads away from a volume.
pub(super) struct Reservation<'a>(&'a Service, String);

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        lock(&self.0.busy).remove(&self.1);
    }
}

/// A task's device. Dropping it stops that, and gives the volume back.
struct TaskDevice<'a> {
    service: &'a Arc<Service>,
    name: String,
    device: Option<Device>,
}

impl Drop for TaskDevice<'_> {
    fn drop(&mut self) {
        self.device = None;
        if let Err(error) = self.service.end_task(&self.name) {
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

impl Service {
    pub(super) fn reserve(&self, volume: &str) -> Result<Reservation<'_>> {
        let mut busy = lock(&self.busy);
        let Entry::Vacant(entry) = busy.entry(volume.to_owned()) else {
            bail!(
                "volume {volume:?} is being imported, exported, scrubbed, moved or detached; try again when that has ended"
            );
        };
        entry.insert(cancel::current());
        Ok(Reservation(self, volume.to_owned()))
    }

    /// Cancels whatever work has a volume, and reserves it.
    pub(super) fn preempt(&self, volume: &str) -> Result<Reservation<'_>> {
        let start = Instant::now();
        loop {
            match self.reserve(volume) {
                Err(_) if start.elapsed() < PREEMPT_PATIENCE => cancel::check()?,
                reserved => return reserved,
            }
            if let Some(Some(holder)) = lock(&self.busy).get(volume) {
                holder.cancel();
            }
            std::thread::sleep(cancel::TICK);
        }
    }

    /// Gives a volume to a new task of this process, and returns the task's name. With `unsettled`,
    /// writes of an earlier writer may still be on their way.
    pub(super) fn begin_task(
        &self,
        state: &mut State,
        volume: &str,
        unsettled: bool,
    ) -> Result<String> {
        state.ensure_no_task(volume)?;
        let (me, name) = (self.node.catalog.me, format!("task:{}", Uuid::new_v4()));
        let mut task = DeviceRecord::new(&name, me.host, DeviceKind::Task);
        (task.holder, task.handoff.has_unanswered_writes) = (Some(me), unsettled);
        state.devices.insert(name.clone(), task);
        state.attach(volume, &name)?;
        Ok(name)
    }

    /// Ends a task whose worker, if it had one, has stopped. An import that is unfinished goes too.
    pub(super) fn end_task(self: &Arc<Self>, name: &str) -> Result<()> {
        let state = self.node.catalog.refresh()?;
        let Some(task) = state.devices.get(name) else { return Ok(()) };
        let volumes =
            || task.namespaces.values().map(|attachment| &state.volumes[&attachment.volume]);
        if task.handoff.has_unanswered_writes {
            self.node
                .fencing
                .wait_for_stray_writes(volumes().flat_map(|it| &it.runs).map(|run| run.target))?;
        }
        self.node.catalog.change(|state| {
            let ended =
                state.devices.remove(name).into_iter().flat_map(|it| it.namespaces.into_values());
            for volume in ended.map(|attachment| attachment.volume) {
                if state.volumes[&volume].state == VolumeState::Importing {
                    state.delete_volume(&volume, self.node.catalog.me);
                }
                // A device that the volume is attached to must be able to take it back.
                let epoch = state.next_epoch();
                let all = state.devices.values_mut().flat_map(|it| it.namespaces.values_mut());
                all.filter(|it| it.volume == volume).for_each(|it| it.epoch = epoch);
            }
            Ok(())
        })?;
        self.reconcile();
        Ok(())
    }

    /// Ends this host's tasks that no thread is working on.
    pub fn end_stale_tasks(self: &Arc<Self>) -> Result<()> {
        let (catalog, mut outcome) = (&self.node.catalog, Ok(()));
        let state = catalog.cached();
        let tasks = state.devices.values().filter(|device| device.kind == DeviceKind::Task);
        for task in tasks.filter(|task| task.host == catalog.me.host) {
            let other = task.holder.filter(|&holder| holder != catalog.me);
            let volume = task.namespaces.values().next().map_or("", |it| &it.volume);
            if !other.map_or(Ok(false), |other| catalog.is_alive(other))?
                && let Ok(_busy) = self.reserve(volume)
            {
                outcome = outcome.and(self.end_task(&task.name));
            }
        }
        outcome
    }

    /// The running device of this process that has a volume open.
    pub(super) fn server_of(
        &self,
        state: &State,
        volume: &str,
    ) -> Result<Option<(String, Handle)>> {
        let device = state.attachment(volume).map(|(device, _)| device.name.clone());
        let Some((handle, name)) = device.and_then(|name| self.handle(&name).zip(Some(name)))
        else {
            return Ok(None);
        };
        Ok(handle.serves(state.volume(volume)?.id)?.then_some((name, handle)))
    }

    /// Checks that no other process can be running a device.
    pub(super) fn ensure_stopped(
        &self,
        state: &State,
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

    pub(super) fn borrow(self: &Arc<Self>, name: &str) -> Result<VolumeAccess<'_>> {
        let busy = self.reserve(name)?;
        let state = self.node.catalog.refresh()?;
        state.volume(name)?;
        let device_of = |state: &State| state.attachment(name).map(|(device, _)| device.id);
        let attached_to = device_of(&state);
        if attached_to.is_some() {
            // Its device may be just about to start.
            self.reconcile();
        }
        if let Some((device, handle)) = self.server_of(&state, name)? {
            return self.lend(busy, device, handle, None);
        }
        let task = self.node.catalog.change(|state| {
            // In either case a guest may be using the volume, although no device was found for it.
            ensure!(!self.is_stopping(), "the daemon is stopping");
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
                self.ensure_stopped(state, device, "wait until the guest has migrated")?;
            }
            let unsettled = device.is_some_and(|device| device.handoff.has_unanswered_writes);
            self.begin_task(state, name, unsettled)
        })?;
        self.run_task(busy, task)
    }

    /// Starts the worker of a task that has begun.
    pub(super) fn run_task<'a>(
        self: &'a Arc<Self>,
        busy: Reservation<'a>,
        name: String,
    ) -> Result<VolumeAccess<'a>> {
        let mut borrower = TaskDevice { service: self, name: name.clone(), device: None };
        let options = Options { io_timeout: Some(IO_TIMEOUT), ..Options::default() };
        let device = Device::start(&self.node, &name, None, (options, Box::new(drop)))?;
        let handle = borrower.device.insert(device).handle.clone();
        self.lend(busy, name, handle, Some(borrower))
    }

    fn lend<'a>(
        &'a self,
        busy: Reservation<'a>,
        device: String,
        handle: Handle,
        borrower: Option<TaskDevice<'a>>,
    ) -> Result<VolumeAccess<'a>> {
        let state = self.node.catalog.cached();
        let (volume, epoch) = (state.volume(&busy.1)?.clone(), state.epoch_in(&device, &busy.1));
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
