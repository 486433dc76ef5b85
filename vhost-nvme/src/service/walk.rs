//! Going through the written parts of a volume, with several commands in flight.

use std::sync::mpsc::{self, Receiver};

use anyhow::{Context, Result, anyhow, ensure};
use uuid::Uuid;
use vhost_nvme_catalog::Run;
use vhost_nvme_remote::extension::ROLLED_BACK;
use vhost_nvme_remote::initiator::{Control, Error, TargetLba};
use vhost_nvme_spec::Status;
use vhost_nvme_volume::{Ended, Fault, LOST_WRITES, MAX_TRANSFER, Striping, Task, TaskKind};

use super::access::VolumeAccess;
use super::{Progress, Service};
use crate::runtime::Handle;

/// The most tasks in flight. They share a pool of 32 large buffers with the guest.
const DEPTH: usize = 8;
/// How many pieces are taken to be written after each that a target finds.
const STRETCH: u64 = 8;

pub(super) type Outcome = (Task, Result<(), Fault>);

#[derive(Debug, thiserror::Error)]
#[error(
    "it lacks chunks of the volume, so either it or the catalog is an older copy; put the latest back"
)]
pub(super) struct LacksChunks;

/// Sends tasks to a loan's worker.
pub(super) struct TaskPipeline<'a> {
    access: &'a VolumeAccess<'a>,
    channel: (Ended, Receiver<Outcome>),
    in_flight: usize,
}

impl<'a> TaskPipeline<'a> {
    pub(super) fn new(access: &'a VolumeAccess<'a>) -> Self {
        Self { access, channel: mpsc::channel(), in_flight: 0 }
    }

    /// Starts a task. If that fills the pipe, waits for one to end.
    pub(super) fn push(
        &mut self,
        kind: TaskKind,
        (lba, blocks): (u64, u64),
        data: Vec<u8>,
    ) -> Result<Option<Outcome>> {
        let task = Task { volume: self.access.volume.id, kind, lba, blocks, data };
        self.access.handle.submit(task, self.channel.0.clone());
        self.in_flight += 1;
        if self.in_flight < DEPTH { Ok(None) } else { self.pop() }
    }

    /// Waits for a task to end, if any is in flight.
    pub(super) fn pop(&mut self) -> Result<Option<Outcome>> {
        if self.in_flight == 0 {
            return Ok(None);
        }
        let outcome = Handle::wait(&self.channel.1)?;
        self.in_flight -= 1;
        Ok(Some(outcome))
    }

    /// Runs a task for each of `extents`, and gives `ended` their outcomes in any order.
    pub(super) fn run(
        mut self,
        kind: TaskKind,
        extents: impl Iterator<Item = Result<(u64, u64)>>,
        mut ended: impl FnMut(Outcome) -> Result<()>,
    ) -> Result<()> {
        for extent in extents {
            self.push(kind, extent?, Vec::new())?.map_or(Ok(()), &mut ended)?;
        }
        self.finish(ended)
    }

    pub(super) fn finish(mut self, mut ended: impl FnMut(Outcome) -> Result<()>) -> Result<()> {
        while let Some(outcome) = self.pop()? {
            ended(outcome)?;
        }
        Ok(())
    }
}

impl Drop for TaskPipeline<'_> {
    fn drop(&mut self) {
        if self.in_flight > 0 {
            self.access.handle.withdraw_tasks(self.access.volume.id);
        }
    }
}

/// Passes a task that succeeded, and explains one that did not.
pub(super) fn succeeded((task, outcome): Outcome) -> Result<Task> {
    let Err(Fault { status, lba, .. }) = outcome else { return Ok(task) };
    let lba = lba.map_or(task.lba, |lba| lba.0);
    Err(match status {
        Status::CAPACITY_EXCEEDED => anyhow!("a target's disk is full; make room on it"),
        Status::ACCESS_DENIED | Status::INVALID_NAMESPACE => {
            anyhow!("another host has taken the volume")
        }
        ROLLED_BACK => anyhow!(
            "a target is an older copy of itself, and lacks writes that were flushed; start it on \
             its latest directory, or run `vhost-nvme target accept-rollback`"
        ),
        LOST_WRITES => anyhow!(
            "a target has lost writes that the guest had not flushed, as in a power cut. That is no \
             damage, but nothing can be read from it while that guest may count on them; reboot the \
             guest, or run `vhost-nvme volume detach --force`, and try again"
        ),
        _ if status.is_path_error() => anyhow!("a target is out of reach; bring it back"),
        _ if status.is_integrity_error() => anyhow!(
            "block {lba} is damaged; `vhost-nvme volume scrub` lists all such, and writing them \
             again repairs them"
        ),
        _ => anyhow!("a target failed a command at block {lba} with {status:?}; its log says why"),
    })
}

/// The pieces of some runs that may hold data, each as a guest LBA and a count.
pub(super) struct WrittenExtents<'a> {
    service: &'a Service,
    access: &'a VolumeAccess<'a>,
    progress: &'a Progress,
    runs: Vec<Run>,
    /// How many blocks of the last run are done, and up to where they need no asking.
    at: u64,
    known: u64,
    control: Option<Box<dyn Control>>,
}

impl<'a> WrittenExtents<'a> {
    pub(super) fn new(
        service: &'a Service,
        access: &'a VolumeAccess<'a>,
        runs: &[Run],
        progress: &'a Progress,
    ) -> Self {
        Self { service, access, progress, runs: runs.to_vec(), at: 0, known: 0, control: None }
    }

    /// How many blocks of the current run have been dealt with, unless the walk is over.
    pub(super) fn offset_in_run(&self) -> Option<u64> {
        self.runs.last().map(|_| self.at)
    }

    /// How many blocks into the run the next written one may be. Only our own targets can tell.
    fn seek(&mut self, run: Run) -> Result<Option<u64>> {
        let (node, start) =
            (&self.service.node, u64::from(run.first) * self.access.volume.geometry.chunk_blocks());
        let state = node.catalog.cached();
        let target = state.targets.get(&run.target).context("a target has been removed")?;
        if !target.native {
            return Ok(Some(self.at));
        }
        let from = TargetLba(start + self.at);
        // The association may have timed out while the last pieces were dealt with.
        let found = match self.control.as_mut().map(|control| control.seek(run.owner, from)) {
            Some(Ok(found)) => Ok(found),
            _ => node
                .connector
                .connect(target, Uuid::new_v4())
                .and_then(|new| Ok(self.control.insert(new).seek(run.owner, from)?)),
        };
        let found = found.map_err(|error| match error.downcast_ref() {
            Some(Error::Refused { status: Status::ACCESS_DENIED, .. }) => LacksChunks.into(),
            _ => error,
        });
        let found = found.with_context(|| format!("target {}", target.url))?;
        if self.at == 0 || found.is_none() {
            self.ensure_nothing_lost(run.target)
                .with_context(|| format!("target {}", run.target))?;
        }
        Ok(found.map(|lba| lba.0 - start))
    }

    /// Checks that a target has what it acknowledged. Reads would fail too, but a block that it has
    /// lost may pass for unwritten, and so not be read.
    fn ensure_nothing_lost(&self, target: usize) -> Result<()> {
        let flush = std::iter::once(Ok((0, 0)));
        TaskPipeline::new(self.access).run(TaskKind::FlushTarget(target), flush, |outcome| {
            match outcome.1 {
                // A target whose disk refuses a flush may still give its blocks back.
                Err(Fault { status: Status::WRITE_FAULT, .. }) => Ok(()),
                _ => succeeded(outcome).map(drop),
            }
        })
    }

    fn advance(&mut self) -> Result<Option<(u64, u64)>> {
        let (geometry, blocks) = (self.access.volume.geometry, self.access.volume.blocks);
        let (piece, chunk) =
            (u64::from(MAX_TRANSFER >> geometry.block_shift), geometry.chunk_blocks());
        while let Some(&run) = self.runs.last() {
            ensure!(!self.service.is_stopping(), "the daemon is stopping");
            let (before, end) = (self.at, u64::from(run.count) * chunk);
            if (self.known..end).contains(&self.at) {
                self.at = self.seek(run)?.map_or(end, |found| found.min(end) / piece * piece);
                self.known = self.at + STRETCH * piece;
            }
            let (at, is_over) = (self.at, self.at >= end);
            self.at = end.min(at + piece);
            self.progress.advance((self.at - before) << geometry.block_shift)?;
            if is_over {
                self.runs.pop();
                (self.at, self.known, self.control) = (0, 0, None);
                continue;
            }
            let lba = geometry
                .block_at(u64::from(run.row) + at / chunk * u64::from(run.step), at % chunk)
                .0;
            if lba < blocks {
                return Ok(Some((lba, piece.min(blocks - lba))));
            }
        }
        Ok(None)
    }
}

impl Iterator for WrittenExtents<'_> {
    type Item = Result<(u64, u64)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.advance().transpose()
    }
}

/// Whether a task failed because of what is stored.
pub(super) fn met_damage((_, outcome): &Outcome) -> bool {
    outcome.is_err_and(|fault| fault.status.is_integrity_error())
}

/// Each block of a task, as an extent of its own.
pub(super) fn blocks_of(task: &Task) -> impl Iterator<Item = Result<(u64, u64)>> + use<> {
    (task.lba..task.lba + task.blocks).map(|lba| Ok((lba, 1)))
}
