//! The registry of the counters that `status` and `/metrics` show.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use uuid::Uuid;
use vhost_nvme_catalog::CatalogState;
use vhost_nvme_sys::sync::lock;
use vhost_nvme_volume::metrics::{TargetMetrics, VolumeMetrics};

/// The counters of each volume and target. They outlive the devices and links that update them, so
/// they do not start again when one of those does.
pub struct MetricsRegistry {
    /// By the volume's identifier.
    volumes: Mutex<BTreeMap<Uuid, Arc<VolumeMetrics>>>,
    /// By the UUID of the target's namespace.
    targets: Mutex<BTreeMap<Uuid, Arc<TargetMetrics>>>,
}

impl MetricsRegistry {
    pub(super) fn new() -> Self {
        Self { volumes: Mutex::default(), targets: Mutex::default() }
    }

    /// The counters of a volume. They are made when they are first asked for.
    pub fn volume(&self, volume: Uuid) -> Arc<VolumeMetrics> {
        lock(&self.volumes).entry(volume).or_default().clone()
    }

    /// The counters of the target that has `namespace`. They are made when they are first asked
    /// for.
    pub fn target(&self, namespace: Uuid) -> Arc<TargetMetrics> {
        lock(&self.targets).entry(namespace).or_default().clone()
    }

    /// Drops the counters of the volumes and targets that the catalog no longer has.
    pub fn prune(&self, state: &CatalogState) {
        let volumes: BTreeSet<_> = state.volumes.values().map(|volume| volume.id).collect();
        lock(&self.volumes).retain(|id, _| volumes.contains(id));
        lock(&self.targets).retain(|id, _| state.targets.values().any(|it| it.namespace == *id));
    }
}
