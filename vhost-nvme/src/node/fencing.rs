//! Fencing: making sure that only a volume's present writer can change it.
//!
//! A vhost-nvme target enforces that, by granting chunks to one writer at a time. Another maker's
//! target cannot, so the host waits until the old writer's commands must have ended.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use uuid::Uuid;
use vhost_nvme_catalog::{Catalog, CatalogState, Run};
use vhost_nvme_remote::extension::Granted;
use vhost_nvme_remote::initiator::{Error, Host};

use super::connector::TargetConnector;
use super::stamps::{StampKey, StampPriority, Stamps};
use crate::cancel;

/// The error when a target has granted the chunks to a later writer. It holds that writer's epoch,
/// if the target told it.
#[derive(Debug, thiserror::Error)]
#[error("{}", Error::Superseded)]
pub struct GrantSuperseded(pub u64);

/// Keeps a volume's earlier writers from harming its next one.
pub struct Fencing {
    catalog: Arc<Catalog>,
    stamps: Arc<Stamps>,
    connector: Arc<TargetConnector>,
}

impl Fencing {
    pub(super) fn new(
        catalog: &Arc<Catalog>,
        stamps: &Arc<Stamps>,
        connector: &Arc<TargetConnector>,
    ) -> Self {
        Self { catalog: catalog.clone(), stamps: stamps.clone(), connector: connector.clone() }
    }

    /// Waits until no write that an ended process sent can still land on any of `targets`. Only
    /// other makers' targets need that, since they cannot be fenced.
    pub fn wait_for_stray_writes(&self, targets: impl Iterator<Item = usize>) -> Result<()> {
        let state = self.catalog.cached();
        let mut linger = Duration::ZERO;
        for index in targets.collect::<BTreeSet<_>>() {
            if let Some(target) = state.targets.get(&index).filter(|it| !it.native && !it.lost) {
                let control = self.connector.connect(target, Uuid::new_v4());
                linger =
                    linger.max(control.with_context(|| format!("target {}", target.url))?.linger());
            }
        }
        if !linger.is_zero() {
            tracing::info!("waiting {linger:?}, until no write of an unfinished change can land");
            cancel::sleep(linger)?;
        }
        Ok(())
    }

    /// Makes `writer` the only host that may touch `runs`, on the targets that enforce that, and
    /// notes the stamps that they answer with. A target that fails does not keep the others from
    /// being asked.
    pub fn grant(
        &self,
        state: &CatalogState,
        runs: &[Run],
        writer: Host,
        epoch: u64,
    ) -> Result<()> {
        let mut outcome = Ok(());
        for (index, target) in state.listed_targets().filter(|(_, target)| target.native) {
            let own = runs.iter().filter(|run| run.target == index);
            let owners: BTreeSet<_> = own.map(|run| run.owner).collect();
            if !owners.is_empty() {
                let granted = self.connector.connect(target, writer.id).and_then(|mut control| {
                    for owner in owners {
                        let key = StampKey { target: index, owner };
                        let known = self.stamps.known(&self.catalog, key);
                        match control.grant_and_stamp(owner, epoch, known)? {
                            Granted::Yes(answer) => {
                                self.stamps.note(key, answer, StampPriority::AtOnce)
                            }
                            Granted::Superseded { epoch, .. } => {
                                return Err(GrantSuperseded(epoch).into());
                            }
                        }
                    }
                    Ok(())
                });
                outcome = outcome.and(granted.with_context(|| format!("target {}", target.url)));
            }
        }
        outcome
    }
}
