//! Remembering how far each target has come, so that an older copy of one is noticed.
//!
//! A target counts a *stamp* up for an owner's chunks whenever their writer connects or ends, and
//! every few seconds while it writes. The host gives back the last that it was told, and a target that has
//! less refuses I/O on those chunks. Stamps reach the catalog in the background, so no I/O waits
//! for it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Condvar, Mutex};
use std::time::Duration;

use anyhow::Result;
use uuid::Uuid;
use vhost_nvme_catalog::{Catalog, ChunkState, Run, Stamp, State, VolumeRecord};
use vhost_nvme_remote::extension::Stamped;
use vhost_nvme_sys::sync::lock;

/// The most volumes in one change of the catalog, since etcd limits a transaction.
const VOLUMES_AT_ONCE: usize = 8;

/// An owner's chunks on one target.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct StampKey {
    pub target: usize,
    pub owner: Uuid,
}

/// How soon a stamp should be in the catalog.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StampPriority {
    AtOnce,
    /// With the next routine update. A busy writer would otherwise change the catalog without end.
    Later,
}

#[derive(Default)]
struct Unstored {
    stamps: BTreeMap<StampKey, Stamp>,
    is_urgent: bool,
}

/// The stamps that this process has been told, until the catalog has them.
#[derive(Default)]
pub struct Stamps {
    unstored: Mutex<Unstored>,
    became_urgent: Condvar,
    /// Held while they are stored, so that no older finding lands after a newer one.
    storing: Mutex<()>,
}

impl Stamps {
    /// The latest stamp that a target is known to have stored, or zero.
    pub fn known(&self, catalog: &Catalog, claim: StampKey) -> u64 {
        // In this order, one that is being stored is found in either place.
        let unstored = lock(&self.unstored).stamps.get(&claim).map(|stamp| stamp.count);
        let state = catalog.cached();
        let mut stored = state.volumes.values().flat_map(|volume| &volume.stamps);
        let stored = stored.find(|it| (it.target, it.owner) == (claim.target, claim.owner));
        unstored.max(stored.map(|stamp| stamp.count)).unwrap_or(0)
    }

    /// Takes a target's answer.
    pub fn note(&self, claim: StampKey, answer: Stamped, urgency: StampPriority) {
        let (count, state) = match answer {
            Stamped::Current(0) => return,
            Stamped::Current(count) => (count, ChunkState::Current),
            Stamped::RolledBack(count) => (count, ChunkState::RolledBack),
            Stamped::NoChunks => (0, ChunkState::Missing),
        };
        let mut unstored = lock(&self.unstored);
        let count = unstored.stamps.get(&claim).map_or(count, |it| it.count.max(count));
        let StampKey { target, owner } = claim;
        unstored.stamps.insert(claim, Stamp { target, owner, count, state });
        if urgency == StampPriority::AtOnce {
            unstored.is_urgent = true;
            self.became_urgent.notify_all();
        }
    }

    /// A volume's stamps, with what the catalog has yet to be told.
    pub fn of_volume(&self, volume: &VolumeRecord) -> Vec<Stamp> {
        merged(volume, &lock(&self.unstored).stamps)
    }

    /// Waits until a stamp should be stored at once, but no longer than `longest`.
    pub fn wait_until_urgent(&self, longest: Duration) {
        let unstored = lock(&self.unstored);
        drop(self.became_urgent.wait_timeout_while(unstored, longest, |it| !it.is_urgent));
    }

    /// Brings the catalog up to date.
    pub fn store(&self, catalog: &Catalog) -> Result<()> {
        let _storing = lock(&self.storing);
        let news = {
            let mut unstored = lock(&self.unstored);
            unstored.is_urgent = false;
            unstored.stamps.clone()
        };
        if news.is_empty() {
            return Ok(());
        }
        let state = catalog.cached();
        let changed = state.volumes.values().filter(|it| merged(it, &news) != it.stamps);
        for volumes in changed.collect::<Vec<_>>().chunks(VOLUMES_AT_ONCE) {
            let stored = catalog.change(|state| {
                for volume in volumes {
                    if let Some(volume) = state.volumes.get_mut(&volume.name) {
                        volume.stamps = merged(volume, &news);
                    }
                }
                Ok(())
            });
            stored.inspect_err(|_| lock(&self.unstored).is_urgent = true)?;
        }
        lock(&self.unstored).stamps.retain(|claim, stamp| {
            news.get(claim) != Some(stamp) || may_join_a_volume(&state, *claim)
        });
        Ok(())
    }
}

fn may_join_a_volume(state: &State, claim: StampKey) -> bool {
    state.intents.get(&claim.owner).is_some_and(|intent| !intent.must_free)
}

/// The claims that hold some runs.
pub fn stamp_keys(runs: &[Run]) -> BTreeSet<StampKey> {
    runs.iter().map(|run| StampKey { target: run.target, owner: run.owner }).collect()
}

/// The stamps of a volume's present chunks, brought up to date with `news`.
fn merged(volume: &VolumeRecord, news: &BTreeMap<StampKey, Stamp>) -> Vec<Stamp> {
    let latest = |claim: StampKey| {
        let mut stored = volume.stamps.iter();
        let old = stored.find(|it| (it.target, it.owner) == (claim.target, claim.owner));
        let Some(&new) = news.get(&claim) else { return old.copied() };
        Some(Stamp { count: old.map_or(0, |old| old.count).max(new.count), ..new })
    };
    stamp_keys(&volume.runs).into_iter().filter_map(latest).collect()
}
