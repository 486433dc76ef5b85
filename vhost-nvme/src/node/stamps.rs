//! Remembering how far each target has come, so that an older copy of one is noticed.
//!
//! A *stamp* is a counter that a target keeps for each owner's chunks. It goes up whenever their
//! writer connects or ends, and every few seconds while it writes. The host gives back the last
//! stamp that it was told, and a target that has a lower one refuses I/O on those chunks. Stamps
//! reach the catalog in the background, so no I/O waits for that.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Condvar, Mutex};
use std::time::Duration;

use anyhow::Result;
use uuid::Uuid;
use vhost_nvme_catalog::{Catalog, CatalogState, ChunkState, Run, Stamp, VolumeRecord};
use vhost_nvme_remote::extension::Stamped;
use vhost_nvme_sys::sync::lock;

/// The most volumes in one change of the catalog, since etcd limits a transaction.
const VOLUMES_AT_ONCE: usize = 8;

/// What a stamp is kept for: one owner's chunks on one target.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct StampKey {
    pub target: usize,
    pub owner: Uuid,
}

/// How soon a stamp should be in the catalog.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StampPriority {
    /// As soon as possible.
    AtOnce,
    /// With the next routine update. A busy writer would otherwise change the catalog without end.
    Later,
}

/// The stamps that the catalog does not have yet.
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
    /// Held while stamps are stored, so that an older one never lands after a newer one.
    storing: Mutex<()>,
}

impl Stamps {
    /// The latest stamp that a target is known to have stored, or zero.
    pub fn known(&self, catalog: &Catalog, key: StampKey) -> u64 {
        // The catalog is read second, so a stamp that is being stored is found in one or the other.
        let unstored = lock(&self.unstored).stamps.get(&key).map(|stamp| stamp.count);
        let state = catalog.cached();
        let mut stored = state.volumes.values().flat_map(|volume| &volume.stamps);
        let stored = stored.find(|it| (it.target, it.owner) == (key.target, key.owner));
        unstored.max(stored.map(|stamp| stamp.count)).unwrap_or(0)
    }

    /// Notes what a target has said about its stamp, for the catalog to get later.
    pub fn note(&self, key: StampKey, answer: Stamped, priority: StampPriority) {
        let (count, state) = match answer {
            Stamped::Current(0) => return,
            Stamped::Current(count) => (count, ChunkState::Current),
            Stamped::RolledBack(count) => (count, ChunkState::RolledBack),
            Stamped::NoChunks => (0, ChunkState::Missing),
        };
        let mut unstored = lock(&self.unstored);
        let count = unstored.stamps.get(&key).map_or(count, |it| it.count.max(count));
        let StampKey { target, owner } = key;
        unstored.stamps.insert(key, Stamp { target, owner, count, state });
        if priority == StampPriority::AtOnce {
            unstored.is_urgent = true;
            self.became_urgent.notify_all();
        }
    }

    /// A volume's stamps, including those that the catalog does not have yet.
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
        let noted = {
            let mut unstored = lock(&self.unstored);
            unstored.is_urgent = false;
            unstored.stamps.clone()
        };
        if noted.is_empty() {
            return Ok(());
        }
        let state = catalog.cached();
        let changed = state.volumes.values().filter(|it| merged(it, &noted) != it.stamps);
        for volumes in changed.collect::<Vec<_>>().chunks(VOLUMES_AT_ONCE) {
            let stored = catalog.change(|state| {
                for volume in volumes {
                    if let Some(volume) = state.volumes.get_mut(&volume.name) {
                        volume.stamps = merged(volume, &noted);
                    }
                }
                Ok(())
            });
            if let Err(error) = stored {
                lock(&self.unstored).is_urgent = true;
                return Err(error);
            }
        }
        lock(&self.unstored)
            .stamps
            .retain(|key, stamp| noted.get(key) != Some(stamp) || may_join_a_volume(&state, *key));
        Ok(())
    }
}

/// Whether the chunks belong to an allocation in progress. Their stamp is then kept until a volume
/// has them.
fn may_join_a_volume(state: &CatalogState, key: StampKey) -> bool {
    state.intents.get(&key.owner).is_some_and(|intent| !intent.must_free)
}

/// The keys of the stamps that cover `runs`.
pub fn stamp_keys(runs: &[Run]) -> BTreeSet<StampKey> {
    runs.iter().map(|run| StampKey { target: run.target, owner: run.owner }).collect()
}

/// The stamps of a volume's present chunks, brought up to date with `noted`.
fn merged(volume: &VolumeRecord, noted: &BTreeMap<StampKey, Stamp>) -> Vec<Stamp> {
    let latest = |key: StampKey| {
        let mut stored = volume.stamps.iter();
        let old = stored.find(|it| (it.target, it.owner) == (key.target, key.owner));
        let Some(&new) = noted.get(&key) else { return old.copied() };
        Some(Stamp { count: old.map_or(0, |old| old.count).max(new.count), ..new })
    };
    stamp_keys(&volume.runs).into_iter().filter_map(latest).collect()
}
