//! Adding remote targets to the catalog, and finding them again when their addresses change.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use vhost_nvme_catalog::{Catalog, CatalogState, TargetRecord};
use vhost_nvme_remote::initiator::TargetUrl;
use vhost_nvme_volume::MAX_TARGETS;

use super::connector::TargetConnector;
use super::target_contents;
use super::target_records::{
    check_same_format, index_of, is_known, record, restore_if_lost, url_of,
};
use super::volume_spec::VolumeSpec;
use crate::cancel;

/// Adds remote targets to the catalog, and keeps their addresses there up to date.
pub struct TargetRegistry {
    catalog: Arc<Catalog>,
    connector: Arc<TargetConnector>,
}

impl TargetRegistry {
    pub(super) fn new(catalog: &Arc<Catalog>, connector: &Arc<TargetConnector>) -> Self {
        Self { catalog: catalog.clone(), connector: connector.clone() }
    }

    /// Adds the targets at `urls`, all or none, and records the new addresses of those that are
    /// known. Unless `overwrite` is set, a new one must hold nothing of value. If `spec` is given,
    /// nothing is written to the targets unless they could hold that volume.
    pub fn add(
        &self,
        urls: &[TargetUrl],
        block_size: Option<u32>,
        overwrite: bool,
        spec: Option<VolumeSpec>,
    ) -> Result<()> {
        ensure!(urls.len() <= MAX_TARGETS, "a catalog can have at most {MAX_TARGETS} targets");
        let state = self.catalog.refresh()?;
        let mut found = Vec::<TargetRecord>::new();
        let is_new = |target: &TargetRecord| index_of(&state, target).is_none();
        for url in urls {
            let target = self.connector.probe(url, false)?;
            if let Some(twin) = found.iter().find(|other| other.namespace == target.namespace) {
                bail!(
                    "{} and {url} are the same target; name each once, with a comma between its \
                     addresses",
                    twin.url
                );
            }
            if is_new(&target) {
                check_same_format(&target, state.targets.values().chain(&found), block_size)?;
            }
            if is_new(&target) && !overwrite {
                target_contents::check_vacant(&self.connector, &self.catalog, &target)
                    .with_context(|| format!("target {url}"))?;
            }
            found.push(target);
        }
        let mut trial = CatalogState::clone(&state);
        found.iter().try_for_each(|target| record(&mut trial, target))?;
        if let Some(spec) = spec {
            spec.check_fits(&mut trial)?;
        }
        for target in found.iter().filter(|target| !target.native && is_new(target)) {
            cancel::check()?;
            target_contents::label(&self.connector, &self.catalog, target)
                .with_context(|| format!("cannot clear space on target {}", target.url))?;
        }
        cancel::check()?;
        self.catalog.change(|state| {
            for target in &found {
                record(state, target)?;
                restore_if_lost(state, target);
            }
            Ok(())
        })
    }

    /// Records which of the catalog's targets are at `urls` now, and returns the URLs at which it
    /// finds other targets. A target need not be up if the catalog has its address already.
    pub fn update_addresses(&self, urls: &[TargetUrl]) -> Result<Vec<TargetUrl>> {
        let state = self.catalog.cached();
        let mut moved = Vec::new();
        let mut others = Vec::new();
        for url in urls {
            // Targets may have swapped addresses, so even a known one is asked who is there.
            let known = is_known(&state, url);
            if known && state.targets.len() == 1 && !url.lacks_nqn() {
                continue;
            }
            match self.connector.probe(url, false) {
                Ok(target) if index_of(&state, &target).is_some() => moved.push(target),
                _ if known => {}
                found => others.push(url_of(&found?)?),
            }
        }
        self.catalog.change(|state| moved.iter().try_for_each(|target| record(state, target)))?;
        Ok(others)
    }
}
