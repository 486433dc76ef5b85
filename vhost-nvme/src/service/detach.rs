//! Taking a volume from its device.

use std::sync::mpsc::RecvTimeoutError;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;
use vhost_nvme_catalog::{CatalogState, DeviceKind, DeviceRecord, VolumeRecord};
use vhost_nvme_volume::{Fault, Task, TaskKind};

use super::devices::RunningDevices;
use super::mode::UP;
use super::reservations::Reservations;
use super::stop_flag::StopFlag;
use super::tasks::Tasks;
use crate::cancel;
use crate::node::Node;
use crate::runtime::{Handle, PATIENCE, Pause};

/// How long a forced detach waits for the commands in flight, and then for the flush.
const FORCED_PATIENCE: Duration = Duration::from_millis(1500);
/// What to tell the user if another daemon runs the volume's device.
const FAILOVER: &str =
    "detach the volume there or, if that host has failed, wait for its lease to end";

/// How to detach a volume.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Detach {
    /// The device that must have the volume. Name it, or a request that is repeated may take the
    /// volume from its next guest.
    #[serde(alias = "from")]
    pub device: Option<String>,
    /// Whether to go on if the volume cannot be flushed, and to cancel a job that has it.
    pub force: bool,
}

impl Detach {
    pub(super) const FORCED: Self = Self { device: None, force: true };

    /// Checks that there is something to take the volume from, and that it is what was meant.
    fn check(&self, state: &CatalogState, volume: &str) -> Result<()> {
        state.volume(volume)?;
        match (state.attachment(volume), &self.device) {
            (Some((device, _)), Some(meant)) if device.name != *meant => {
                bail!("volume {volume:?} is attached to device {:?}, not {meant:?}", device.name)
            }
            (Some(_), _) => Ok(()),
            (None, None) if state.task_with(volume).is_some() => Ok(()),
            (None, _) => bail!("volume {volume:?} is not attached"),
        }
    }

    /// Decides, from the outcome of the flush, whether the detach goes on.
    fn after_flush(&self, volume: &str, flushed: Result<()>) -> Result<Detached> {
        cancel::check().context("the volume is still attached")?;
        match flushed {
            Ok(()) => Ok(Detached { flush_error: None }),
            Err(error) if self.force => {
                tracing::warn!(volume, "detaching without a flush: {error:#}");
                Ok(Detached { flush_error: Some(format!("{error:#}")) })
            }
            Err(error) => bail!(
                "volume {volume:?} cannot be flushed, and is still attached: {error:#}. With \
                 --force it is detached, and its latest writes may be lost"
            ),
        }
    }
}

/// A volume has been detached.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Detached {
    /// Why a forced detach could not flush the volume. Its latest writes may then be lost.
    pub flush_error: Option<String>,
}

/// Flushes a paused volume through the device that has it.
fn flush_paused(handle: &Handle, pause: &Pause<'_>, patience: Duration) -> Result<()> {
    let is_idle = pause.wait_until_idle(patience)?;
    // Even if a command is stuck, the targets that do answer are flushed.
    let (ended, outcome) = mpsc::channel();
    let task =
        Task { volume: pause.volume, kind: TaskKind::Flush, lba: 0, blocks: 0, data: Vec::new() };
    handle.submit(task, ended);
    let patience = if is_idle { patience } else { FORCED_PATIENCE };
    match cancel::receive(&outcome, patience)? {
        Ok((_, Ok(()))) if is_idle => Ok(()),
        Ok((_, Err(Fault { status, .. }))) if !status.is_path_error() => bail!(
            "a target has lost writes that it had acknowledged, or cannot store them ({status:?}); \
             the daemon's log says which"
        ),
        Err(RecvTimeoutError::Disconnected) => bail!("the device has stopped"),
        _ => {
            bail!("a target does not answer, or has been removed as lost; see `vhost-nvme status`")
        }
    }
}

/// Takes a volume from its guest's device in `state`. A virtio-blk device is deleted with it,
/// unless it is that of `up`.
pub(super) fn remove_attachment(state: &mut CatalogState, volume: &str) {
    let Some(volume) = state.volumes.get(volume) else { return };
    for device in state.devices.values_mut().filter(|device| device.kind != DeviceKind::Task) {
        device.retire(volume);
    }
    state
        .devices
        .retain(|name, it| it.kind != DeviceKind::Blk || name == UP || !it.namespaces.is_empty());
}

/// Takes volumes from their devices.
pub struct Detacher {
    reservations: Arc<Reservations>,
    tasks: Arc<Tasks>,
    stop: Arc<StopFlag>,
    devices: Arc<RunningDevices>,
    node: Arc<Node>,
}

impl Detacher {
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

    /// Flushes a volume and takes it from its device, once nothing that the device sent can still
    /// harm the next writer.
    pub fn detach(&self, name: &str, how: &Detach) -> Result<Detached> {
        how.check(&*self.node.catalog.refresh()?, name)?;
        let _reservation = if how.force {
            self.reservations.preempt(name)?
        } else {
            self.reservations.reserve(name)?
        };
        let state = self.node.catalog.refresh()?;
        how.check(&state, name)?;
        let Some((device, _)) = state.attachment(name) else {
            self.take_from_stopped(name, how)?;
            return Ok(Detached { flush_error: None });
        };
        // A forced detach does not ask the device whether it has the volume open, since the answer
        // may have to wait for a frozen target.
        let handle = match how.force && device.name != UP && state.task_with(name).is_none() {
            true => self.devices.handle(&device.name),
            false => self.devices.server_of(&state, name)?.map(|(_, handle)| handle),
        };
        if let Some(handle) = handle {
            return self.detach_running(&state, name, how, &handle);
        }
        // Its device may still be taking writes, although it is no longer listed as running.
        ensure!(!self.stop.is_set(), "the daemon is stopping");
        self.devices.ensure_stopped(&state, device, FAILOVER)?;
        let detached =
            how.after_flush(name, self.flush_left_behind(&state, device, state.volume(name)?))?;
        self.take_from_stopped(name, &Detach { device: Some(device.name.clone()), ..*how })?;
        Ok(detached)
    }

    /// Detaches a volume from a device that runs in this process.
    fn detach_running(
        &self,
        state: &CatalogState,
        name: &str,
        how: &Detach,
        handle: &Handle,
    ) -> Result<Detached> {
        let catalog = &self.node.catalog;
        let id = state.volume(name)?.id;
        let (device, _) = state.attachment(name).context("the volume is not attached")?;
        let is_only = device.name == UP && device.kind == DeviceKind::Blk;
        ensure!(!is_only, "it is the one volume of `up`; stop that instead");
        let epoch = state.epoch_in(&device.name, name);
        let take_away = |state: &mut CatalogState| {
            ensure!(state.epoch_in(&device.name, name) == epoch, "another host has detached it");
            remove_attachment(state, name);
            Ok(())
        };
        let pause = handle.pause(id);
        let patience = if how.force { FORCED_PATIENCE } else { PATIENCE };
        let detached = how.after_flush(name, flush_paused(handle, &pause, patience))?;
        // From here on the guest sees the volume go, so it is too late to cancel.
        if detached.flush_error.is_none() {
            cancel::shielded(|| handle.close_during(id, || catalog.change(take_away)))?;
        } else {
            let task = handle.abandon(id, || {
                catalog.change(|state| {
                    take_away(state)?;
                    self.tasks.begin(state, name, true)
                })
            })?;
            self.end_holding_task(&task, how)?;
        }
        self.devices.apply(None)?;
        Ok(detached)
    }

    /// Flushes what a device that is not running may have left in the targets' caches.
    fn flush_left_behind(
        &self,
        state: &CatalogState,
        device: &DeviceRecord,
        volume: &VolumeRecord,
    ) -> Result<()> {
        let mut outcome = Ok(());
        for (index, unflushed) in &device.handoff.unflushed {
            if !volume.uses(*index) && volume.was_moved_without(*index, *unflushed) {
                outcome = Err(anyhow!("target {index} lost writes before it was drained"));
            }
        }
        for (index, target) in state.targets.iter().filter(|(index, _)| volume.uses(**index)) {
            let cache_epoch = device.handoff.unflushed.get(index).map(Uuid::as_u128);
            // A writer that was killed has recorded nothing.
            let may_have_writes =
                cache_epoch.is_some() || device.handoff.has_unanswered_writes && !target.lost;
            if target.native && may_have_writes {
                let flushed = self.node.connector.flush(target, cache_epoch);
                outcome = outcome.and(flushed.with_context(|| format!("target {}", target.url)));
            }
        }
        outcome
    }

    /// Takes a volume from a device or a task that is not running. A new task holds the volume
    /// until the old writer's writes can no longer land.
    fn take_from_stopped(&self, name: &str, how: &Detach) -> Result<()> {
        let task = self.node.catalog.change(|state| {
            how.check(state, name)?;
            let mut has_unanswered_writes = false;
            for device in state.devices.values().filter(|it| it.nsid_of(name).is_some()) {
                self.devices.ensure_stopped(state, device, FAILOVER)?;
                has_unanswered_writes |= device.handoff.has_unanswered_writes;
            }
            state.devices.retain(|_, it| it.kind != DeviceKind::Task || it.nsid_of(name).is_none());
            remove_attachment(state, name);
            self.tasks.begin(state, name, has_unanswered_writes)
        })?;
        let state = self.node.catalog.cached();
        if let Some(task) =
            state.devices.get(&task).filter(|task| task.handoff.has_unanswered_writes)
        {
            // The old host may only be paused. This grant is what keeps it from writing again.
            let writer = self.node.connector.identity(task.id);
            let epoch = state.header.epoch;
            if let Err(error) =
                self.node.fencing.grant(&state, &state.volume(name)?.runs, writer, epoch)
            {
                tracing::warn!("the next writer will have to fence the last: {error:#}");
            }
        }
        self.end_holding_task(&task, how)
    }

    /// Ends the task that keeps a detached volume from its next writer while old writes may land.
    fn end_holding_task(&self, task: &str, how: &Detach) -> Result<()> {
        let ended = self.tasks.end(task).context(
            "the volume is detached, but cannot be used until its targets answer, or until \
             `vhost-nvme target remove --lost`",
        );
        match ended {
            Err(error) if how.force => tracing::warn!("{error:#}"),
            ended => return ended,
        }
        Ok(())
    }
}
