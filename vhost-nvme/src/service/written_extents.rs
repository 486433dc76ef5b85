//! Finding the parts of a volume that may have been written, so that the rest need not be read.

use anyhow::{Context, Result, ensure};
use uuid::Uuid;
use vhost_nvme_catalog::Run;
use vhost_nvme_remote::initiator::{Control, Error, TargetLba};
use vhost_nvme_spec::Status;
use vhost_nvme_volume::{Fault, MAX_TRANSFER, Striping, TaskKind};

use super::access::VolumeAccess;
use super::jobs::Progress;
use super::pipeline::{BlockRange, TaskPipeline, succeeded};
use super::stop_flag::StopFlag;
use crate::node::Node;

/// When a target finds a written block, this many pieces from there on are read without asking
/// again.
const STRETCH: u64 = 8;

#[derive(Debug, thiserror::Error)]
#[error(
    "it lacks chunks of the volume, so either it or the catalog is an older copy; put the latest back"
)]
/// The error when a target does not have chunks that the catalog lists on it.
pub(super) struct LacksChunks;

/// Iterates over the pieces of some runs that may hold data, and counts the job's progress as it
/// goes. A piece is at most one transfer long.
pub(super) struct WrittenExtents<'a> {
    node: &'a Node,
    stop: &'a StopFlag,
    access: &'a VolumeAccess<'a>,
    progress: &'a Progress,
    /// The runs that are left. The last is the current one.
    runs: Vec<Run>,
    /// How many blocks of the current run are done.
    at: u64,
    /// Up to which block of the current run the target need not be asked.
    known: u64,
    /// The association with the current run's target.
    control: Option<Box<dyn Control>>,
}

impl<'a> WrittenExtents<'a> {
    pub(super) fn new(
        node: &'a Node,
        stop: &'a StopFlag,
        access: &'a VolumeAccess<'a>,
        runs: &[Run],
        progress: &'a Progress,
    ) -> Self {
        Self { node, stop, access, progress, runs: runs.to_vec(), at: 0, known: 0, control: None }
    }

    /// How many blocks of the current run have been dealt with, unless the walk is over.
    pub(super) fn offset_in_run(&self) -> Option<u64> {
        self.runs.last().map(|_| self.at)
    }

    /// How many blocks into the run the next written block may be, if there is any. Only a
    /// vhost-nvme target can tell, so on another every block counts as written.
    fn seek(&mut self, run: Run) -> Result<Option<u64>> {
        let node = self.node;
        let start = u64::from(run.first) * self.access.volume.geometry.chunk_blocks();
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
        let flush = std::iter::once(Ok(BlockRange::NONE));
        TaskPipeline::new(self.access).run(TaskKind::FlushTarget(target), flush, |outcome| {
            match outcome.1 {
                // A target whose disk refuses a flush may still give its blocks back.
                Err(Fault { status: Status::WRITE_FAULT, .. }) => Ok(()),
                _ => succeeded(outcome).map(drop),
            }
        })
    }

    fn advance(&mut self) -> Result<Option<BlockRange>> {
        let geometry = self.access.volume.geometry;
        let blocks = self.access.volume.blocks;
        let piece = u64::from(MAX_TRANSFER >> geometry.block_shift);
        let chunk = geometry.chunk_blocks();
        while let Some(&run) = self.runs.last() {
            ensure!(!self.stop.is_set(), "the daemon is stopping");
            let before = self.at;
            let end = u64::from(run.count) * chunk;
            if (self.known..end).contains(&self.at) {
                self.at = self.seek(run)?.map_or(end, |found| found.min(end) / piece * piece);
                self.known = self.at + STRETCH * piece;
            }
            let at = self.at;
            let is_over = self.at >= end;
            self.at = end.min(at + piece);
            self.progress.advance((self.at - before) << geometry.block_shift)?;
            if is_over {
                self.runs.pop();
                self.at = 0;
                self.known = 0;
                self.control = None;
                continue;
            }
            let lba = geometry
                .block_at(u64::from(run.row) + at / chunk * u64::from(run.step), at % chunk)
                .0;
            if lba < blocks {
                return Ok(Some(BlockRange { lba, blocks: piece.min(blocks - lba) }));
            }
        }
        Ok(None)
    }
}

impl Iterator for WrittenExtents<'_> {
    type Item = Result<BlockRange>;

    fn next(&mut self) -> Option<Self::Item> {
        self.advance().transpose()
    }
}
