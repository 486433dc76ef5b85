//! Getting chunks from targets and giving them back, so that a crash at any point leaks none.
//!
//! The catalog first gets an *intent*: a record of the allocation in progress, whose UUID the
//! targets know as the chunks' owner. One later change gives the chunks to a volume and drops the
//! intent. Whatever an intent still lists when its process is gone, or has given up, is freed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, anyhow, ensure};
use uuid::Uuid;
use vhost_nvme_catalog::{
    Catalog, CatalogState, ChunkRange, Intent, Run, TargetRecord, VolumeRecord,
};
use vhost_nvme_remote::initiator::Allocation;
use vhost_nvme_sys::crash_point;
use vhost_nvme_sys::sync::lock;
use vhost_nvme_volume::Geometry;

use super::connector::TargetConnector;
use super::fencing::Fencing;
use super::fullness::DiskFullness;
use super::placement::{Assignment, FreeChunks};
use super::{placement, target_contents};
use crate::cancel;
use crate::size::Size;

/// The most runs in one volume, so that its record fits in one request to etcd.
const MAX_RUNS: usize = 4096;

/// The error when the targets have too few free chunks. It holds the message.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct OutOfSpace(String);

/// Marks an intent as one that a thread is working on, so that it is not freed as a leftover.
struct ActiveIntent<'a> {
    allocator: &'a ChunkAllocator,
    id: Uuid,
}

impl Drop for ActiveIntent<'_> {
    fn drop(&mut self) {
        lock(&self.allocator.active).remove(&self.id);
    }
}

/// Empty chunks that an intent holds. The caller commits them to a volume, or releases them.
pub struct NewChunks<'a> {
    intent: ActiveIntent<'a>,
    runs: Vec<Run>,
}

impl NewChunks<'_> {
    /// Where the chunks are, and which rows of the volume they are for.
    pub fn runs(&self) -> &[Run] {
        &self.runs
    }

    /// Gives the chunks to the volume `name` in `state`. They replace its `old` runs, which go into
    /// the intent, for [`Self::release`] to free.
    pub fn commit(&self, state: &mut CatalogState, name: &str, old: &[Run]) -> Result<()> {
        let intent = state.intents.remove(&self.intent.id).filter(|intent| !intent.must_free);
        let intent = intent.context("the new chunks have been freed meanwhile; try again")?;
        let volume = state.volume_mut(name)?;
        volume.runs.retain(|run| !old.contains(run));
        volume.runs.extend(&self.runs);
        ensure!(
            volume.runs.len() <= MAX_RUNS,
            "the volume would be in over {MAX_RUNS} pieces; export it, and import it again"
        );
        let shares: Vec<_> = old.iter().map(|run| run.share(volume.geometry)).collect();
        if !shares.is_empty() {
            state.intents.insert(self.intent.id, Intent { shares, must_free: true, ..intent });
        }
        Ok(())
    }

    /// Frees whatever the intent still lists. If `may_have_writes`, this first waits for writes
    /// that may be on their way to those chunks. After a failure they are freed later, as
    /// leftovers.
    pub fn release(self, may_have_writes: bool) {
        if let Err(error) = self.intent.allocator.free(self.intent.id, may_have_writes) {
            tracing::warn!("some chunks will be freed later: {error:#}");
        }
    }
}

fn chunks_in(target: &TargetRecord, geometry: Geometry) -> u32 {
    u32::try_from(target.blocks / geometry.chunk_blocks()).unwrap_or(u32::MAX)
}

/// The ranges of a target's chunks that the catalog lists as free.
fn gaps(state: &CatalogState, index: usize, geometry: Geometry) -> Vec<std::ops::Range<u32>> {
    let taken = state.shares_of(index).map(|share| share.gibs).filter(|gibs| !gibs.is_empty());
    placement::gaps(taken, geometry.chunk_shift, chunks_in(&state.targets[&index], geometry))
}

/// What a target has said of its space.
#[derive(Clone, Copy)]
struct Capacity {
    /// The size of its namespace.
    blocks: u64,
    /// The most chunks that it will give, as far as is known.
    max_chunks: u32,
}

/// A target that had fewer chunks than it was asked for.
struct Shortfall {
    target: usize,
    /// How many it did give.
    given: u32,
}

/// Gets chunks from the targets for volumes, and frees those that no volume has.
pub struct ChunkAllocator {
    /// The intents that a thread of this process is working on.
    active: Mutex<BTreeSet<Uuid>>,
    catalog: Arc<Catalog>,
    fullness: Arc<DiskFullness>,
    fencing: Arc<Fencing>,
    connector: Arc<TargetConnector>,
}

impl ChunkAllocator {
    pub(super) fn new(
        catalog: &Arc<Catalog>,
        fullness: &Arc<DiskFullness>,
        fencing: &Arc<Fencing>,
        connector: &Arc<TargetConnector>,
    ) -> Self {
        Self {
            catalog: catalog.clone(),
            fullness: fullness.clone(),
            fencing: fencing.clone(),
            connector: connector.clone(),
            active: Mutex::default(),
        }
    }

    /// Marks an intent as active, unless another thread has done so.
    fn activate(&self, intent: Uuid) -> Option<ActiveIntent<'_>> {
        let is_new = lock(&self.active).insert(intent);
        is_new.then(|| ActiveIntent { allocator: self, id: intent })
    }

    /// Gets chunks for the rows of a volume from `first` on.
    pub(super) fn allocate_rows(&self, volume: &VolumeRecord, first: u64) -> Result<NewChunks<'_>> {
        let rows = first as u32..volume.rows() as u32;
        let group = volume.geometry.group() as u32;
        self.obtain(volume.geometry, rows.len(), |room| {
            placement::assign_rows(room, rows.clone(), group)
        })
    }

    /// Gets chunks to replace some runs of a volume.
    pub fn allocate_replacements(
        &self,
        volume: &VolumeRecord,
        runs: &[Run],
    ) -> Result<NewChunks<'_>> {
        let table = volume.chunks()?;
        let group = volume.geometry.group() as u32;
        let count = runs.iter().map(|run| run.count as usize).sum();
        self.obtain(volume.geometry, count, |mut room| {
            room.retain(|it| runs.iter().all(|run| run.target != it.target));
            placement::replace(room, runs, table.clone(), group)
        })
    }

    /// Gets `needed` empty chunks, on the targets that `choose` picks. If a target turns out to
    /// have fewer than it seemed to, everything is given back and chosen again.
    fn obtain(
        &self,
        geometry: Geometry,
        needed: usize,
        choose: impl Fn(Vec<FreeChunks>) -> Option<Vec<Assignment>>,
    ) -> Result<NewChunks<'_>> {
        let mut capacities = BTreeMap::new();
        let mut unreachable = None;
        let state = self.catalog.refresh()?;
        for (&index, target) in state.targets.iter().filter(|(_, it)| !it.draining && needed > 0) {
            match target_contents::measure(&self.connector, &self.catalog, index, target)
                .with_context(|| format!("target {}", target.url))
            {
                Ok(blocks) => {
                    let max_chunks = if self.fullness.is_still_full(target) { 0 } else { u32::MAX };
                    capacities.insert(index, Capacity { blocks, max_chunks });
                }
                Err(error) => unreachable = Some(error),
            }
        }
        loop {
            cancel::check()?;
            let intent = self.activate(Uuid::new_v4()).context("a UUID came twice")?;
            let reserved = self.catalog.change(|state| {
                let room = room(state, &capacities, geometry);
                let assignments = choose(room.clone()).ok_or_else(|| {
                    let cause = unreachable.take().or_else(|| self.full_disk(state));
                    cause.unwrap_or_else(|| out_of_space(state, geometry, needed, &room))
                })?;
                Ok(self.reserve(state, intent.id, geometry, assignments))
            });
            let (runs, assignments) = reserved?;
            let mut chunks = NewChunks { intent, runs };
            let state = self.catalog.cached();
            match self.allocate_on_targets(&state, &mut chunks, geometry, assignments) {
                Ok(None) => {}
                Ok(Some(Shortfall { target, given })) => {
                    capacities.entry(target).and_modify(|known| known.max_chunks = given);
                    chunks.release(false);
                    self.fullness.update(&state.targets[&target])?;
                    continue;
                }
                Err(error) => {
                    chunks.release(false);
                    return Err(error);
                }
            }
            if let Err(error) =
                target_contents::clear(&self.connector, &state, &chunks.runs, geometry)
            {
                chunks.release(true);
                return Err(error);
            }
            if let Err(cancelled) = cancel::check() {
                chunks.release(false);
                return Err(cancelled.into());
            }
            if let Some(error) = unreachable {
                tracing::warn!("a target gets no chunks: {error:#}");
            }
            return Ok(chunks);
        }
    }

    /// Why there are too few chunks, if that may be a target's full disk.
    fn full_disk(&self, state: &CatalogState) -> Option<anyhow::Error> {
        let mut targets = state.targets.iter();
        let (&index, target) = targets.find(|(_, it)| !it.draining && self.fullness.is_full(it))?;
        Some(anyhow!(OutOfSpace(format!(
            "the disk of target {} is full, so it gets no new chunks; make room there, add a \
             target, or choose a smaller --stripe-group",
            self.connector.target_name(index, target)
        ))))
    }

    /// Records an intent. The host itself picks the chunks of other makers' targets, and returns
    /// them as runs. It also returns the remaining assignments, for which the targets must be
    /// asked.
    fn reserve(
        &self,
        state: &mut CatalogState,
        owner: Uuid,
        geometry: Geometry,
        mut assignments: Vec<Assignment>,
    ) -> (Vec<Run>, Vec<Assignment>) {
        let targets: BTreeSet<_> = assignments.iter().map(|assignment| assignment.target).collect();
        let mut runs = Vec::new();
        let mut shares = Vec::new();
        for index in targets {
            let mut gaps = gaps(state, index, geometry);
            let Some(target) = state.targets.get_mut(&index).filter(|target| !target.native) else {
                shares.push(ChunkRange { target: index, owner, gibs: 0..0 });
                continue;
            };
            for mut assignment in
                assignments.extract_if(.., |assignment| assignment.target == index)
            {
                for gap in &mut gaps {
                    let count = assignment.count.min(gap.end - gap.start);
                    if count > 0 {
                        runs.push(assignment.take(owner, gap.start, count));
                    }
                    gap.start += count;
                    let end = u64::from(gap.start) * geometry.chunk_blocks();
                    let start = end - u64::from(count) * geometry.chunk_blocks();
                    target.label_covered |= (start..end).contains(&target.label_block);
                }
            }
        }
        shares.extend(runs.iter().map(|run| run.share(geometry)));
        state.intents.insert(owner, Intent { holder: self.catalog.me, shares, must_free: false });
        (runs, assignments)
    }

    /// Asks vhost-nvme targets for the chunks of `assignments`. Stops at a target that has too few.
    fn allocate_on_targets(
        &self,
        state: &CatalogState,
        chunks: &mut NewChunks<'_>,
        geometry: Geometry,
        mut assignments: Vec<Assignment>,
    ) -> Result<Option<Shortfall>> {
        let owner = chunks.intent.id;
        assignments.sort_by_key(|assignment| assignment.target);
        for assignments in assignments.chunk_by_mut(|a, b| a.target == b.target) {
            let index = assignments[0].target;
            let target = state.targets.get(&index).context("a target has been removed")?;
            let mut ask = || {
                let mut control = self.connector.connect(target, owner)?;
                let mut taken = 0;
                let capacity = control.info().blocks / geometry.chunk_blocks();
                for assignment in &mut *assignments {
                    let mut count = assignment.count;
                    while count > 0 {
                        match control.allocate(owner, geometry.chunk_shift, count)? {
                            Allocation::Granted(first) => {
                                let end = u64::from(first) + u64::from(count);
                                ensure!(end <= capacity, "it gave chunks that it does not have");
                                chunks.runs.push(assignment.take(owner, first, count));
                                taken += count;
                                count = assignment.count;
                            }
                            Allocation::Longest(longest) if (1..count).contains(&longest) => {
                                count = longest
                            }
                            Allocation::Longest(_) => {
                                return Ok(Some(Shortfall { target: index, given: taken }));
                            }
                        }
                        crash_point();
                    }
                }
                Ok(None)
            };
            if let Some(short) = ask().with_context(|| format!("target {}", target.url))? {
                return Ok(Some(short));
            }
        }
        Ok(None)
    }

    /// Frees the chunks of this host's intents, except those that a living process is working on.
    pub fn free_leftovers(&self) -> Result<()> {
        let me = self.catalog.me;
        let mut outcome = Ok(());
        let state = self.catalog.cached();
        for (&id, intent) in state.intents.iter().filter(|(_, it)| it.holder.host == me.host) {
            if !intent.shares.is_empty() && intent.shares.iter().all(|it| state.is_lost(it.target))
            {
                continue;
            }
            let is_mine = intent.holder == me;
            if (is_mine || !self.catalog.is_alive(intent.holder)?)
                && let Some(_active) = self.activate(id)
            {
                outcome = outcome.and(self.free(id, !is_mine || !intent.must_free));
            }
        }
        outcome
    }

    /// Calls [`Self::free_leftovers`] for a caller that has done its work either way.
    pub fn free_leftovers_or_warn(&self) {
        if let Err(error) = self.free_leftovers() {
            tracing::warn!("some chunks will be freed later: {error:#}");
        }
    }

    /// Frees the chunks of an intent, and drops it. For `may_have_writes`, see
    /// [`NewChunks::release`].
    fn free(&self, id: Uuid, may_have_writes: bool) -> Result<()> {
        if may_have_writes && let Some(intent) = self.catalog.cached().intents.get(&id) {
            self.fencing.wait_for_stray_writes(intent.shares.iter().map(|share| share.target))?;
        }
        // This also decides whether a change that seemed to fail has given the chunks to a volume.
        let shares = self.catalog.change(|state| {
            let Some(intent) = state.intents.get_mut(&id) else { return Ok(None) };
            intent.must_free = true;
            intent.holder = self.catalog.me;
            Ok(Some(intent.shares.iter().map(|it| (it.target, it.owner)).collect::<BTreeSet<_>>()))
        })?;
        let state = self.catalog.cached();
        let mut outcome = Ok(());
        for (index, owner) in shares.into_iter().flatten() {
            let Some(target) = state.targets.get(&index).filter(|it| it.native && !it.lost) else {
                continue;
            };
            let released = self.connector.connect(target, owner).and_then(|mut control| {
                // A request for chunks from a process that failed must not come after this.
                control.fence(0)?;
                Ok(control.release(owner)?)
            });
            outcome = outcome.and(
                released.with_context(|| format!("cannot free chunks of target {}", target.url)),
            );
            crash_point();
        }
        outcome?;
        self.catalog.change(|latest| {
            if let Some(mut intent) = latest.intents.remove(&id) {
                // These are freed if their target is taken back.
                intent.shares.retain(|share| state.is_lost(share.target));
                if !intent.shares.is_empty() {
                    latest.intents.insert(id, intent);
                }
            }
            Ok(())
        })
    }
}

/// Checks that `volume` would fit on the targets, going by the catalog alone.
pub(super) fn check_fits(state: &mut CatalogState, volume: &VolumeRecord) -> Result<()> {
    let capacities = state
        .targets
        .iter()
        .map(|(&index, it)| (index, Capacity { blocks: it.blocks, max_chunks: u32::MAX }))
        .collect();
    let room = room(state, &capacities, volume.geometry);
    let geometry = volume.geometry;
    let assignments =
        placement::assign_rows(room.clone(), 0..volume.rows() as u32, geometry.group() as u32);
    assignments
        .map(drop)
        .ok_or_else(|| out_of_space(state, geometry, volume.rows() as usize, &room))
}

/// How many chunks each target that is not draining has free, the least used target first. This
/// also records the measured sizes in `state`.
fn room(
    state: &mut CatalogState,
    capacities: &BTreeMap<usize, Capacity>,
    geometry: Geometry,
) -> Vec<FreeChunks> {
    let usable: Vec<_> =
        state.targets.iter().filter(|(_, it)| !it.draining).map(|it| *it.0).collect();
    let mut room = Vec::new();
    for target in usable {
        let mut free = 0;
        if let Some(capacity) = capacities.get(&target) {
            state.targets.entry(target).and_modify(|record| record.blocks = capacity.blocks);
            let in_gaps: u32 =
                gaps(state, target, geometry).iter().map(|gap| gap.end - gap.start).sum();
            free = in_gaps.min(capacity.max_chunks);
        }
        room.push(FreeChunks { target, free });
    }
    room.sort_by_cached_key(|it| state.allocated_on(it.target));
    room
}

/// The error that explains why `needed` chunks do not fit.
fn out_of_space(
    state: &CatalogState,
    geometry: Geometry,
    needed: usize,
    room: &[FreeChunks],
) -> anyhow::Error {
    let free = room.iter().map(|it| u64::from(it.free)).sum();
    let size = |chunks: u64| Size(chunks.saturating_mul(geometry.chunk_size()));
    let fullest = room.iter().min_by_key(|it| it.free).map(|it| &state.targets[&it.target].url);
    let which = fullest.map_or("every target".into(), |url| format!("target {url}"));
    anyhow!(OutOfSpace(format!(
        "{which} is full: the volume needs {} in chunks of {}, striped {} wide, and {} is free in \
         all; choose a smaller size, add a target, or give one a larger --capacity",
        size(needed as u64),
        size(1),
        geometry.group(),
        size(free),
    )))
}
