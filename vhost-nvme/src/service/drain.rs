//! Emptying a target while its volumes stay in use.
//!
//! The catalog marks the target as draining. Each host then moves the volumes that it serves, and
//! any host moves those that nobody serves. A volume's chunks are mirrored, copied, and then
//! switched in one change of the catalog. Until that change the old chunks are the valid ones, so a
//! crash costs only the copying.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard, TryLockError, mpsc};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use uuid::Uuid;
use vhost_nvme_catalog::{Catalog, CatalogState, Run, VolumeRecord};
use vhost_nvme_sys::crash_point;
use vhost_nvme_volume::{Change, TaskKind};

use super::access::{VolumeAccess, VolumeOpener};
use super::jobs::{Job, Jobs, Progress};
use super::pipeline::{TaskPipeline, blocks_of, is_damaged, succeeded};
use super::problems::Problems;
use super::reservations::Reservations;
use super::stop_flag::StopFlag;
use super::written_extents::WrittenExtents;
use crate::cancel;
use crate::cancel::Cancellation;
use crate::node::{NewChunks, Node};
use crate::runtime::{Handle, ReactorCommand};

const PAUSE: Duration = Duration::from_millis(200);

/// What is known of a mirror that has been filled.
struct Copied {
    /// The epoch of the writer's lease under which the mirror has missed no write.
    lease: u64,
    /// The cache epochs of the old chunks' targets, after the last block was read.
    cache_epochs: BTreeMap<usize, Uuid>,
}

/// The numbers of the targets that are being emptied.
fn draining_targets(state: &CatalogState) -> BTreeSet<usize> {
    state.listed_targets().filter(|(_, target)| target.draining).map(|(index, _)| index).collect()
}

/// The runs of a volume that must move.
fn runs_to_move(state: &CatalogState, volume: &VolumeRecord) -> Vec<Run> {
    let draining = draining_targets(state);
    volume.runs.iter().filter(|run| draining.contains(&run.target)).copied().collect()
}

/// What one `target drain` asks for.
struct Drain {
    index: usize,
    /// Tells the target from a later one with the same number.
    namespace: Uuid,
    lose_damaged: bool,
    /// Whether the catalog has been told.
    has_begun: AtomicBool,
}

impl Drain {
    fn has_target(&self, state: &CatalogState) -> bool {
        state.targets.get(&self.index).is_some_and(|it| it.namespace == self.namespace)
    }

    /// Whether `target drain --cancel` or `target remove --lost` has ended it.
    fn is_called_off(&self, catalog: &Catalog) -> bool {
        if !self.has_begun.load(SeqCst) {
            return false;
        }
        let state = catalog.cached();
        self.has_target(&state) && !draining_targets(&state).contains(&self.index)
    }
}

/// Moves chunks off the targets that are being drained.
pub struct Drainer {
    /// Held while chunks move, so that only one thread moves them.
    draining: Mutex<()>,
    jobs: Arc<Jobs>,
    reservations: Arc<Reservations>,
    opener: Arc<VolumeOpener>,
    problems: Arc<Problems>,
    stop: Arc<StopFlag>,
    node: Arc<Node>,
}

impl Drainer {
    pub(super) fn new(
        jobs: &Arc<Jobs>,
        reservations: &Arc<Reservations>,
        opener: &Arc<VolumeOpener>,
        problems: &Arc<Problems>,
        stop: &Arc<StopFlag>,
        node: &Arc<Node>,
    ) -> Self {
        Self {
            jobs: jobs.clone(),
            reservations: reservations.clone(),
            opener: opener.clone(),
            problems: problems.clone(),
            stop: stop.clone(),
            node: node.clone(),
            draining: Mutex::default(),
        }
    }

    /// Carries on with any drain that the catalog lists, unless another thread is moving chunks.
    pub(super) fn resume(&self) -> Result<()> {
        match self.try_to_drain() {
            Some(_turn) => self.drain_some(&Progress::default(), false),
            None => Ok(()),
        }
    }

    /// Starts to drain a target, and a job that ends once the catalog no longer has it. With
    /// `lose_damaged`, a block that cannot be read stays damaged, instead of stopping the move.
    pub fn start(self: &Arc<Self>, name: &str, lose_damaged: bool) -> Result<Job> {
        let state = self.node.catalog.refresh()?;
        let index = state.target_named(name)?;
        let namespace = state.targets[&index].namespace;
        let drain = Arc::new(Drain { index, namespace, lose_damaged, has_begun: false.into() });
        let this = self.clone();
        self.jobs.start(format!("draining target {index}"), move |progress| {
            let called_off = Cancellation::when({
                let (drain, this) = (drain.clone(), this.clone());
                move || drain.is_called_off(&this.node.catalog)
            });
            let work = {
                let (drain, this, progress) = (drain.clone(), this.clone(), progress.clone());
                move || this.run_drain(&drain, &progress)
            };
            match called_off.scope(|| cancel::detachable(work)).flatten() {
                Ok(()) => Ok(Vec::new()),
                Err(_) if drain.is_called_off(&this.node.catalog) => {
                    bail!("the drain has been cancelled")
                }
                Err(_) if cancel::check().is_err() => {
                    bail!("it was cancelled, but the drain goes on until `target drain --cancel`")
                }
                Err(error) => Err(error),
            }
        })
    }

    fn run_drain(&self, drain: &Drain, progress: &Progress) -> Result<()> {
        // Taken first if it is free, so that the background thread does not begin without
        // `lose_damaged`.
        let mut turn = self.try_to_drain();
        self.node.catalog.change(|state| {
            let target = state.targets.get_mut(&drain.index);
            let target = target.filter(|it| it.namespace == drain.namespace && !it.lost);
            target.context("the target has been removed")?.draining = true;
            ensure!(
                state.targets.values().any(|it| !it.draining) || state.volumes.is_empty(),
                "its chunks have nowhere to go; `vhost-nvme target add` adds a target"
            );
            progress.set_total(state.allocated_on(drain.index));
            Ok(())
        })?;
        drain.has_begun.store(true, SeqCst);
        while turn.is_none() {
            std::thread::sleep(cancel::TICK);
            cancel::check()?;
            turn = self.try_to_drain();
        }
        loop {
            self.drain_some(progress, drain.lose_damaged).context(
                "the drain has stalled, and goes on when it can or until `target drain --cancel`",
            )?;
            let state = self.node.catalog.refresh()?;
            if !drain.has_target(&state) {
                return Ok(());
            }
            cancel::check()?;
            self.await_others(&state, drain.index, progress)?;
        }
    }

    /// Takes the lock for moving chunks, unless another thread has it.
    fn try_to_drain(&self) -> Option<MutexGuard<'_, ()>> {
        match self.draining.try_lock() {
            Ok(turn) => Some(turn),
            Err(TryLockError::Poisoned(turn)) => Some(turn.into_inner()),
            Err(TryLockError::WouldBlock) => None,
        }
    }

    /// Pauses while other hosts have yet to move their volumes off `target`. Fails if one of them
    /// is not running.
    fn await_others(&self, state: &CatalogState, target: usize, progress: &Progress) -> Result<()> {
        let volumes = state.volumes.values().filter(|volume| volume.uses(target));
        let devices = volumes.filter_map(|it| {
            state.task_with(&it.name).or(state.attachment(&it.name).map(|it| it.0))
        });
        let intents =
            state.intents.values().filter(|it| it.shares.iter().any(|it| it.target == target));
        for host in devices.map(|device| device.host).chain(intents.map(|it| it.holder.host)) {
            let name = state.host_name(host);
            ensure!(
                host == self.node.catalog.me.host
                    || self.node.catalog.is_alive(state.last_on(host))?,
                "the drain waits for host {name:?}, which is not running; start it, detach its \
                 volumes, or run `vhost-nvme host forget`"
            );
            progress.set_activity(format!("waiting for host {name}"));
        }
        std::thread::sleep(PAUSE);
        Ok(cancel::check()?)
    }

    /// Ends a drain. The target keeps the chunks that have not moved, and gets new ones again.
    pub fn cancel(&self, name: &str) -> Result<()> {
        self.node.catalog.change(|state| {
            let index = state.target_named(name)?;
            state.targets.entry(index).and_modify(|target| target.draining = false);
            Ok(())
        })
    }

    /// Moves what this host can off the draining targets, and forgets those that are empty. The
    /// caller holds `draining`.
    fn drain_some(&self, progress: &Progress, lose_damaged: bool) -> Result<()> {
        let catalog = &self.node.catalog;
        let draining = draining_targets(&catalog.cached());
        if draining.is_empty() {
            return Ok(());
        }
        let node = self.node.clone();
        let moves = Cancellation::when(move || {
            !draining.is_subset(&draining_targets(&node.catalog.cached()))
        });
        let outcome = moves.scope(|| self.move_volumes(progress, lose_damaged));
        cancel::check()?;
        if moves.is_cancelled() {
            // What is still to be drained is taken up again.
            return Ok(());
        }
        let freed = self
            .node
            .allocator
            .free_leftovers()
            .context("`vhost-nvme target remove` gives up on it");
        let emptied = catalog.change(|state| {
            let is_empty = |index: &usize| state.shares_of(*index).next().is_none();
            let empty: Vec<_> = draining_targets(state).into_iter().filter(is_empty).collect();
            for &index in &empty {
                state.remove_target(index);
            }
            Ok(empty)
        })?;
        for index in emptied {
            tracing::info!("target {index} is drained, and can be stopped");
        }
        outcome.and(freed)
    }

    /// Moves each volume that this host may move. One that fails does not keep the others back.
    fn move_volumes(&self, progress: &Progress, lose_damaged: bool) -> Result<()> {
        let catalog = &self.node.catalog;
        let is_ours = |state: &CatalogState, name: &str| {
            state.volumes.get(name).is_some_and(|it| !runs_to_move(state, it).is_empty())
                && state.task_with(name).is_none()
                && state.attachment(name).is_none_or(|(device, _)| device.host == catalog.me.host)
                && !self.reservations.is_reserved(name)
        };
        let state = catalog.refresh()?;
        let volumes: Vec<_> =
            state.volumes.values().filter(|it| is_ours(&state, &it.name)).collect();
        // A move from a target that is away would only hold up the guest's I/O to the others.
        let mut absent = Vec::new();
        let mut outcome = Ok(());
        for index in draining_targets(&state) {
            if volumes.iter().any(|volume| volume.uses(index))
                && let Err(error) =
                    self.node.connector.connect(&state.targets[&index], Uuid::new_v4())
            {
                absent.push(index);
                outcome = outcome.and(Err(error.context(format!(
                    "target {index} does not answer (if it is gone for good, run `vhost-nvme target \
                     remove {index} --lost`)"
                ))));
            }
        }
        for volume in volumes {
            let name = &volume.name;
            if absent.iter().any(|&index| volume.uses(index)) || !is_ours(&catalog.cached(), name) {
                continue;
            }
            cancel::check()?;
            progress.set_activity(format!("moving {name}"));
            let moved = match self.opener.open(name) {
                Err(_) if !is_ours(&catalog.cached(), name) => Ok(()),
                access => {
                    access.and_then(|access| self.move_volume(access, progress, lose_damaged))
                }
            };
            outcome = outcome.and(moved.with_context(|| format!("volume {name:?}")));
        }
        outcome
    }

    fn move_volume(
        &self,
        mut access: VolumeAccess<'_>,
        progress: &Progress,
        lose_damaged: bool,
    ) -> Result<()> {
        let id = access.volume.id;
        let handle = access.handle.clone();
        let old = runs_to_move(&self.node.catalog.cached(), &access.volume);
        if old.is_empty() {
            return Ok(());
        }
        let chunks = self.node.allocator.allocate_replacements(&access.volume, &old)?;
        let copied = handle
            .mirror(id, chunks.runs().to_vec())
            .and_then(|()| self.copy(&mut access, &old, progress, lose_damaged));
        let moved = match copied {
            Ok(copied) => self.persist(|| self.switch(&access, &copied, &chunks, &old))?,
            Err(error) => Err(error),
        };
        // Whichever chunks are now spare, the reactor must be done with them before they are freed.
        self.persist(|| match handle.serves(id) {
            Ok(true) => handle.mirror(id, Vec::new()),
            Ok(false) => handle.reconcile().map(drop),
            Err(_) if handle.has_stopped() => Ok(()),
            Err(error) => Err(error),
        })?;
        chunks.release(moved.is_err());
        moved
    }

    /// Repeats `attempt` until it succeeds or the service stops, even if the work is cancelled.
    fn persist<T>(&self, attempt: impl Fn() -> Result<T>) -> Result<T> {
        loop {
            match cancel::shielded(&attempt) {
                Err(error) if !self.stop.is_set() => self.problems.record("a move", Err(error)),
                Err(error) => return Err(error),
                Ok(value) => {
                    self.problems.record("a move", Ok(()));
                    return Ok(value);
                }
            }
            std::thread::sleep(PAUSE);
        }
    }

    /// Fills and seals the mirror.
    fn copy(
        &self,
        access: &mut VolumeAccess<'_>,
        old: &[Run],
        progress: &Progress,
        lose_damaged: bool,
    ) -> Result<Copied> {
        // The volume may have grown within these chunks, and been written there, before they had a
        // mirror.
        access.volume.blocks = self.node.catalog.cached().volume(&access.volume.name)?.blocks;
        access.handle.reconcile()?;
        let access = &*access;
        let check = |outcome| succeeded(outcome).map(drop);
        TaskPipeline::new(access).run(
            TaskKind::Copy,
            WrittenExtents::new(&self.node, &self.stop, access, old, progress),
            |piece| {
                cancel::check()?;
                match is_damaged(&piece) {
                    false => check(piece),
                    true if !access.volume.protected => check(piece),
                    true if lose_damaged => {
                        TaskPipeline::new(access).run(TaskKind::Poison, blocks_of(&piece.0), check)
                    }
                    true => check(piece).context("--lose-damaged moves the rest"),
                }
            },
        )?;
        crash_point();
        let state = self.node.catalog.cached();
        let lease = state.device(&access.device)?.epoch;
        let mut cache_epochs = BTreeMap::new();
        for index in old.iter().map(|run| run.target).collect::<BTreeSet<_>>() {
            let target = state.targets.get(&index).context("a target has been removed")?;
            if target.native {
                let control = self.node.connector.connect(target, Uuid::new_v4());
                let info = control.with_context(|| format!("target {}", target.url))?.info();
                cache_epochs.extend(info.cache_epoch.map(|it| (index, Uuid::from_u128(it))));
            }
        }
        let (answer, answered) = mpsc::channel();
        access
            .handle
            .command(ReactorCommand::Change(access.volume.id, Change::RequireMirror(answer)));
        ensure!(Handle::wait(&answered)?, "a new chunk missed a write; the daemon's log says why");
        Ok(Copied { lease, cache_epochs })
    }

    /// Gives the volume its new chunks. After an outer error it is unknown whether the catalog has
    /// changed, so the caller tries again. The inner result is certain.
    fn switch(
        &self,
        access: &VolumeAccess<'_>,
        copied: &Copied,
        chunks: &NewChunks<'_>,
        old: &[Run],
    ) -> Result<Result<()>> {
        let name = &access.volume.name;
        self.node.catalog.change(|state| {
            let volume = state.volumes.get(name).filter(|volume| volume.id == access.volume.id);
            if volume.is_some_and(|volume| volume.runs.contains(&chunks.runs()[0])) {
                return Ok(Ok(()));
            }
            // A later writer, such as the other end of a migration, has no mirror.
            let is_last_writer =
                state.devices.get(&access.device).is_some_and(|it| it.epoch == copied.lease);
            let is_as_it_was = is_last_writer
                && volume.is_some_and(|it| old.iter().all(|run| it.runs.contains(run)))
                && state.epoch_in(&access.device, name) == access.epoch;
            let mut changed = state.clone();
            let committed = match is_as_it_was {
                true => chunks.commit(&mut changed, name, old),
                false => Err(anyhow::anyhow!("another daemon has taken the volume")),
            };
            if let Some(volume) = changed.volumes.get_mut(name) {
                volume.moved_from.retain(|&target, _| old.iter().all(|run| run.target != target));
                volume.moved_from.extend(&copied.cache_epochs);
            }
            if committed.is_ok() {
                *state = changed;
            }
            Ok(committed)
        })
    }
}
