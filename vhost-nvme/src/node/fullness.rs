//! Which targets' disks are full. A target is thinly provisioned, so its disk may fill long before
//! it has given out all its chunks.

use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use uuid::Uuid;
use vhost_nvme_catalog::{Catalog, TargetRecord};

use super::connector::TargetConnector;
use super::metrics::MetricsRegistry;

/// Tracks which targets' disks are full. The flag itself is in each target's metrics, where the
/// data path sets it too.
pub struct DiskFullness {
    catalog: Arc<Catalog>,
    metrics: Arc<MetricsRegistry>,
    connector: Arc<TargetConnector>,
}

impl DiskFullness {
    pub(super) fn new(
        catalog: &Arc<Catalog>,
        metrics: &Arc<MetricsRegistry>,
        connector: &Arc<TargetConnector>,
    ) -> Self {
        Self { catalog: catalog.clone(), metrics: metrics.clone(), connector: connector.clone() }
    }

    /// Whether a target was full when this process last learnt of it.
    pub(super) fn is_full(&self, target: &TargetRecord) -> bool {
        self.metrics.target(target.namespace).is_full()
    }

    /// Asks a target whether its disk is full. One that cannot say counts as full for as long as it
    /// keeps failing commands.
    pub(super) fn update(&self, target: &TargetRecord) -> Result<()> {
        let ask = || anyhow::Ok(self.connector.connect(target, Uuid::new_v4())?.has_room()?);
        let has_room = if target.native { ask() } else { Ok(None) };
        let metrics = self.metrics.target(target.namespace);
        match has_room.with_context(|| format!("target {}", target.url))? {
            Some(has_room) => metrics.set_full(!has_room),
            None if !metrics.has_failed_lately(Instant::now()) => metrics.set_full(false),
            None => {}
        }
        Ok(())
    }

    /// Like [`DiskFullness::is_full`], but first asks a target that was full whether it still is.
    pub(super) fn is_still_full(&self, target: &TargetRecord) -> bool {
        if self.is_full(target)
            && let Err(error) = self.update(target)
        {
            // That a target is out of reach shows in its condition.
            tracing::debug!("cannot ask whether there is room: {error:#}");
        }
        self.is_full(target)
    }

    /// Asks the targets that were full whether they still are.
    pub fn recheck(&self) {
        for (_, target) in self.catalog.cached().listed_targets() {
            self.is_still_full(target);
        }
    }
}
