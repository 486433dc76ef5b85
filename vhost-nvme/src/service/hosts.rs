//! Clearing up after a host that will not come back.

use std::sync::Arc;

use anyhow::{Result, ensure};
use uuid::Uuid;
use vhost_nvme_catalog::{CatalogState, ProcessId};

use super::detach::{Detach, Detacher};
use crate::node::Node;

/// The operation of `vhost-nvme host forget`.
pub struct HostRemover {
    detacher: Arc<Detacher>,
    node: Arc<Node>,
}

impl HostRemover {
    pub(super) fn new(detacher: &Arc<Detacher>, node: &Arc<Node>) -> Self {
        Self { detacher: detacher.clone(), node: node.clone() }
    }

    /// Detaches a stopped host's volumes, deletes its devices, and frees what it left half done.
    pub fn forget(&self, name: &str) -> Result<()> {
        let catalog = &self.node.catalog;
        let state = self.node.catalog.refresh()?;
        let host = state.host_named(name)?;
        let ensure_gone = |state: &CatalogState| {
            let is_alive = host == catalog.me.host || catalog.is_alive(state.last_on(host))?;
            ensure!(!is_alive, "host {name:?} is running; stop it, and wait for its lease to end");
            Ok(())
        };
        ensure_gone(&state)?;
        let first_volume = |state: &CatalogState| {
            let devices = state.devices.values().filter(|device| device.host == host);
            devices.flat_map(|it| it.namespaces.values()).next().map(|it| it.volume.clone())
        };
        while let Some(volume) = first_volume(&catalog.cached()) {
            self.detacher.detach(&volume, &Detach::FORCED)?;
        }
        // One record goes at a time, since etcd takes only 128 in a change.
        let forget_one = |state: &mut CatalogState| {
            ensure_gone(state)?;
            ensure!(
                first_volume(state).is_none(),
                "it has been given a volume meanwhile; try again"
            );
            if let Some(intent) = state.intents.values_mut().find(|it| it.holder.host == host) {
                // As if an earlier process of this host had left it.
                intent.holder = ProcessId { process: Uuid::nil(), ..catalog.me };
                intent.must_free = true;
            } else if state.devices.extract_if(.., |_, it| it.host == host).next().is_none() {
                state.hosts.remove(&host);
                return Ok(false);
            }
            Ok(true)
        };
        while catalog.change(forget_one)? {}
        self.node.allocator.free_leftovers_or_warn();
        Ok(())
    }
}
