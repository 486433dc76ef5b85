//! Targets that have come back from an older copy: reporting them, and accepting the loss.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;
use vhost_nvme_catalog::{CatalogState, ChunkState, Stamp, VolumeRecord};
use vhost_nvme_remote::extension::Stamped;

use super::devices::RunningDevices;
use crate::node::{Node, StampPriority, stamp_keys};

/// What accepting a target's rollback has done. Each member lists volumes.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
pub struct Accepted {
    /// Those that serve again, with the older copy's blocks on this target.
    pub rolled_back: BTreeSet<String>,
    /// Those of which the target lacks chunks altogether. I/O on these chunks goes on failing.
    pub incomplete: BTreeSet<String>,
    /// Those that a guest or another host has, and that were left as they are.
    pub in_use: BTreeSet<String>,
}

fn listed(names: &[&str]) -> String {
    let noun = if names.len() == 1 { "volume" } else { "volumes" };
    format!("{noun} {}", names.join(", "))
}

/// Reports and accepts the rollbacks of targets.
pub struct Rollbacks {
    devices: Arc<RunningDevices>,
    node: Arc<Node>,
}

impl Rollbacks {
    pub(super) fn new(devices: &Arc<RunningDevices>, node: &Arc<Node>) -> Self {
        Self { devices: devices.clone(), node: node.clone() }
    }

    /// The volumes that have chunks on `target` which were found in the state `wanted`.
    pub fn volumes_with<'a>(
        &self,
        state: &'a CatalogState,
        target: usize,
        wanted: ChunkState,
    ) -> Vec<&'a str> {
        let has_such = |volume: &&VolumeRecord| {
            let is_such = |it: &Stamp| it.target == target && it.state == wanted;
            volume.uses(target) && self.node.stamps.of_volume(volume).iter().any(is_such)
        };
        state.volumes.values().filter(has_such).map(|volume| volume.name.as_str()).collect()
    }

    /// What `status` says of targets whose chunks are not as the catalog expects.
    pub fn problems(&self, state: &CatalogState) -> BTreeMap<String, String> {
        let mut problems = BTreeMap::new();
        for &target in state.targets.keys() {
            if let names @ [_, ..] = &self.volumes_with(state, target, ChunkState::RolledBack)[..] {
                let problem = format!(
                    "it is an older copy of itself, so I/O on {} fails; start it on its latest \
                     directory, or run `vhost-nvme target accept-rollback {target}` to go on \
                     without the later writes",
                    listed(names)
                );
                problems.insert(format!("target {target}'s data"), problem);
            }
            if let names @ [_, ..] = &self.volumes_with(state, target, ChunkState::Missing)[..] {
                let problem = format!(
                    "it lacks chunks of {}, so either it or the catalog is an older copy; put the \
                     latest back, or delete what cannot be read",
                    listed(names)
                );
                problems.insert(format!("target {target}'s chunks"), problem);
            }
        }
        problems
    }

    /// Whether a guest could be running on a volume, and so would see its blocks go back.
    fn may_have_guest(&self, state: &CatalogState, volume: &str) -> Result<bool> {
        let Some((device, _)) = state.attachment(volume) else { return Ok(false) };
        let catalog = &self.node.catalog;
        if device.host != catalog.me.host {
            return catalog.is_alive(state.last_on(device.host));
        }
        match (self.devices.handle(&device.name), device.holder) {
            (Some(handle), _) if handle.has_vmm() => Ok(true),
            (_, Some(holder)) if holder != catalog.me => catalog.is_alive(holder),
            _ => Ok(false),
        }
    }

    /// Accepts a target's blocks as they now are, for every volume that has no guest.
    pub fn accept(&self, name: &str) -> Result<Accepted> {
        let node = &self.node;
        let state = self.node.catalog.refresh()?;
        let index = state.target_named(name)?;
        let target = &state.targets[&index];
        ensure!(target.native, "it is another maker's target, whose rollback nothing notices");
        let context = || format!("target {}", target.url);
        let mut control = node.connector.connect(target, Uuid::new_v4()).with_context(context)?;
        let mut accepted = Accepted::default();
        for volume in state.volumes.values().filter(|volume| volume.uses(index)) {
            if self.may_have_guest(&state, &volume.name)? {
                accepted.in_use.insert(volume.name.clone());
                continue;
            }
            for key in stamp_keys(&volume.runs).into_iter().filter(|it| it.target == index) {
                let known = node.stamps.known(&node.catalog, key);
                let now = match control.accept_rollback(key.owner, known).with_context(context)? {
                    Stamped::RolledBack(stamp) => {
                        accepted.rolled_back.insert(volume.name.clone());
                        Stamped::Current(stamp)
                    }
                    Stamped::NoChunks => {
                        accepted.incomplete.insert(volume.name.clone());
                        Stamped::NoChunks
                    }
                    current => current,
                };
                node.stamps.note(key, now, StampPriority::AtOnce);
            }
        }
        node.stamps.store(&node.catalog)?;
        let state = node.catalog.cached();
        let left = self.volumes_with(&state, index, ChunkState::RolledBack);
        ensure!(
            left.is_empty(),
            "the rollback of {} is not accepted, since a guest may be running on it and would find \
             its writes undone; stop the VMM, and run this again on the host that has the volume",
            listed(&left)
        );
        Ok(accepted)
    }
}
