//! Removing a target without moving anything off it.

use std::sync::Arc;

use anyhow::{Result, bail, ensure};

use super::devices::RunningDevices;
use super::reachability::Reachability;
use super::tasks::Tasks;
use crate::cancel;
use crate::node::Node;

/// The operations of `vhost-nvme target remove`.
pub struct TargetRemover {
    reachability: Arc<Reachability>,
    tasks: Arc<Tasks>,
    devices: Arc<RunningDevices>,
    node: Arc<Node>,
}

impl TargetRemover {
    pub(super) fn new(
        reachability: &Arc<Reachability>,
        tasks: &Arc<Tasks>,
        devices: &Arc<RunningDevices>,
        node: &Arc<Node>,
    ) -> Self {
        Self {
            reachability: reachability.clone(),
            tasks: tasks.clone(),
            devices: devices.clone(),
            node: node.clone(),
        }
    }

    /// Forgets a target that holds no volume, even if it cannot be reached to free its chunks.
    pub fn remove(&self, name: &str) -> Result<()> {
        self.node.catalog.change(|state| {
            let index = state.target_named(name)?;
            if let Some(volume) = state.volumes.values().find(|volume| volume.uses(index)) {
                bail!(
                    "it holds part of volume {:?}; use `vhost-nvme target drain` or, if it is gone \
                     for good, add --lost",
                    volume.name
                );
            }
            state.remove_target(index);
            Ok(())
        })
    }

    /// Gives up a target that does not answer, so that nothing waits for it any longer. Returns the
    /// names of the volumes that have lost blocks.
    pub fn remove_lost(&self, name: &str) -> Result<Vec<String>> {
        let state = self.node.catalog.refresh()?;
        let index = state.target_named(name)?;
        let target = &state.targets[&index];
        let has_volumes = state.volumes.values().any(|volume| volume.uses(index));
        ensure!(
            !has_volumes || !self.reachability.answers(target),
            "target {} answers, so it is not lost; `vhost-nvme target drain` saves its blocks",
            target.url
        );
        cancel::check()?;
        let volumes = self.node.catalog.change(|state| {
            let is_same =
                state.targets.get(&index).is_some_and(|it| it.namespace == target.namespace);
            ensure!(is_same, "the target has been removed meanwhile");
            state.give_up_target(index);
            let volumes = state.volumes.values().filter(|volume| volume.uses(index));
            Ok(volumes.map(|volume| volume.name.clone()).collect())
        })?;
        self.devices.reconcile();
        if let Err(error) = self.tasks.end_stale() {
            tracing::warn!("a task will be cleared up later: {error:#}");
        }
        Ok(volumes)
    }
}
