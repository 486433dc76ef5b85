//! Tasks: the catalog's record that this host is working on a volume without a guest.
//!
//! A task is a device of the kind [`DeviceKind::Task`], to which the volume is attached. It keeps
//! other writers away during an import, an export, a scrub or a move, and after a detach for as
//! long as old writes may still land.

use std::sync::Arc;

use anyhow::Result;
use uuid::Uuid;
use vhost_nvme_catalog::{CatalogState, DeviceKind, DeviceRecord, VolumeState};

use super::devices::RunningDevices;
use super::reservations::Reservations;
use crate::node::Node;

/// Begins and ends this host's tasks in the catalog.
pub struct Tasks {
    reservations: Arc<Reservations>,
    devices: Arc<RunningDevices>,
    node: Arc<Node>,
}

impl Tasks {
    pub(super) fn new(
        reservations: &Arc<Reservations>,
        devices: &Arc<RunningDevices>,
        node: &Arc<Node>,
    ) -> Self {
        Self { reservations: reservations.clone(), devices: devices.clone(), node: node.clone() }
    }

    /// Gives a volume to a new task of this process, and returns the task's name.
    /// `has_unanswered_writes` says that writes of an earlier writer may still be on their way.
    pub(super) fn begin(
        &self,
        state: &mut CatalogState,
        volume: &str,
        has_unanswered_writes: bool,
    ) -> Result<String> {
        state.ensure_no_task(volume)?;
        let me = self.node.catalog.me;
        let name = format!("task:{}", Uuid::new_v4());
        let mut task = DeviceRecord::new(&name, me.host, DeviceKind::Task);
        task.holder = Some(me);
        task.handoff.has_unanswered_writes = has_unanswered_writes;
        state.devices.insert(name.clone(), task);
        state.attach(volume, &name)?;
        Ok(name)
    }

    /// Ends a task whose device, if it had one, has stopped. A volume whose import is unfinished is
    /// deleted with it.
    pub(super) fn end(&self, name: &str) -> Result<()> {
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
                for attachment in all.filter(|it| it.volume == volume) {
                    attachment.epoch = epoch;
                }
            }
            Ok(())
        })?;
        self.devices.reconcile();
        Ok(())
    }

    /// Ends this host's tasks that no thread is working on.
    pub fn end_stale(&self) -> Result<()> {
        let catalog = &self.node.catalog;
        let mut outcome = Ok(());
        let state = catalog.cached();
        let tasks = state.devices.values().filter(|device| device.kind == DeviceKind::Task);
        for task in tasks.filter(|task| task.host == catalog.me.host) {
            let other = task.holder.filter(|&holder| holder != catalog.me);
            let volume = task.namespaces.values().next().map_or("", |it| &it.volume);
            if !other.map_or(Ok(false), |other| catalog.is_alive(other))?
                && let Ok(_reservation) = self.reservations.reserve(volume)
            {
                outcome = outcome.and(self.end(&task.name));
            }
        }
        outcome
    }
}
