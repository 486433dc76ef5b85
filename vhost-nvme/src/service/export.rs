//! Writing a volume to a raw image. Blocks of zeros take no space.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use uuid::Uuid;
use vhost_nvme_catalog::Run;
use vhost_nvme_remote::extension::ROLLED_BACK;
use vhost_nvme_spec::Status;
use vhost_nvme_volume::{LOST_WRITES, TaskKind};

use super::access::{VolumeAccess, VolumeOpener};
use super::import::nonzero;
use super::jobs::{Job, Jobs, Progress};
use super::missing::MissingList;
use super::pending_file::PendingFile;
use super::pipeline::{BlockRange, Outcome, TaskPipeline, blocks_of, succeeded};
use super::stop_flag::StopFlag;
use super::written_extents::{LacksChunks, WrittenExtents};
use crate::cancel;
use crate::node::Node;

/// The context of the errors that no target is to blame for.
#[derive(Debug, thiserror::Error)]
#[error("cannot write the image")]
struct CannotWrite;

/// The operation of `vhost-nvme volume export`.
pub struct Exporter {
    jobs: Arc<Jobs>,
    opener: Arc<VolumeOpener>,
    stop: Arc<StopFlag>,
    node: Arc<Node>,
}

impl Exporter {
    pub(super) fn new(
        jobs: &Arc<Jobs>,
        opener: &Arc<VolumeOpener>,
        stop: &Arc<StopFlag>,
        node: &Arc<Node>,
    ) -> Self {
        Self { jobs: jobs.clone(), opener: opener.clone(), stop: stop.clone(), node: node.clone() }
    }

    /// Starts to write a volume that no guest is using to a new file. With `skip_damaged`, what
    /// cannot be read is left as zeros, and the job lists it.
    pub fn start(self: &Arc<Self>, name: &str, path: &Path, skip_damaged: bool) -> Result<Job> {
        let state = self.node.catalog.refresh()?;
        let name = state.volume(name)?.name.clone();
        let path = path.to_owned();
        ensure!(fs::symlink_metadata(&path).is_err(), "{path:?} exists; name a new file");
        let this = self.clone();
        self.jobs.start(format!("exporting {name}"), move |progress| {
            let access = this.opener.open(&name)?;
            let vmms = access.handle.vmms();
            let cure =
                "so the image would not be of one moment; stop the guest, or detach the volume";
            ensure!(!access.handle.has_vmm(), "a guest has volume {name:?}, {cure}");
            let draft = PendingFile::new(this.node.dir.path(), &path)?;
            draft.file.set_len(access.volume.size()).context(CannotWrite)?;
            progress.set_total(access.volume.allocated());
            let export = Export {
                node: &this.node,
                stop: &this.stop,
                access: &access,
                file: &draft.file,
                progress,
            };
            if skip_damaged {
                progress.set_missing(export.salvage()?.finish());
            } else {
                export.copy_all()?;
            }
            let file = draft.file.try_clone()?;
            cancel::blocking(move || file.sync_all())?.context(CannotWrite)?;
            ensure!(
                access.handle.vmms() == vmms,
                "a guest has taken volume {name:?} meanwhile, {cure}"
            );
            cancel::check()?;
            draft.publish().map(|()| Vec::new())
        })
    }
}

/// One export in progress.
struct Export<'a> {
    node: &'a Node,
    stop: &'a StopFlag,
    access: &'a VolumeAccess<'a>,
    file: &'a File,
    progress: &'a Progress,
}

/// Whether a read failed because of its own blocks. If a whole target refuses, the cure is another,
/// so that does not count.
fn is_unreadable((_, outcome): &Outcome) -> bool {
    let refusals = [Status::ACCESS_DENIED, Status::INVALID_NAMESPACE, ROLLED_BACK, LOST_WRITES];
    outcome.is_err_and(|fault| !fault.status.is_path_error() && !refusals.contains(&fault.status))
}

impl<'a> Export<'a> {
    fn walk(&self, runs: &[Run]) -> WrittenExtents<'a> {
        WrittenExtents::new(self.node, self.stop, self.access, runs, self.progress)
    }

    /// Puts what a read returned into the image.
    fn store(&self, read: Outcome) -> Result<()> {
        let task = succeeded(read)?;
        let block_size = self.access.volume.geometry.block_size();
        for bytes in nonzero(&task.data, block_size as usize) {
            let offset = task.lba * u64::from(block_size) + bytes.start as u64;
            self.file.write_all_at(&task.data[bytes], offset).context(CannotWrite)?;
        }
        Ok(())
    }

    fn copy_all(&self) -> Result<()> {
        let pieces = self.walk(&self.access.volume.runs);
        let copied =
            TaskPipeline::new(self.access).run(TaskKind::Read, pieces, |read| self.store(read));
        match copied {
            Err(error) if cancel::check().is_ok() && !error.is::<CannotWrite>() => {
                Err(error.context("cannot read all of it (--skip-damaged goes past what is lost)"))
            }
            copied => copied,
        }
    }

    /// Copies what can be read, and returns a list of the rest.
    fn salvage(&self) -> Result<MissingList> {
        let volume = &self.access.volume;
        let mut missing = MissingList::new(volume);
        let mut absent = BTreeSet::new();
        for target in volume.runs.iter().map(|run| run.target).collect::<BTreeSet<_>>() {
            if self.is_absent(target)? {
                absent.insert(target);
            }
        }
        for &run in &volume.runs {
            if absent.contains(&run.target) {
                missing.add_rest_of(run, 0);
                self.progress.advance(u64::from(run.count) * volume.geometry.chunk_size())?;
            } else if !self.salvage_run(run, &mut missing)? {
                absent.insert(run.target);
            }
        }
        Ok(missing)
    }

    fn is_absent(&self, target: usize) -> Result<bool> {
        let node = self.node;
        let state = self.node.catalog.cached();
        let record = state.targets.get(&target).context("a target has been removed")?;
        let reached = node.connector.connect(record, Uuid::new_v4());
        cancel::check()?;
        if let Err(error) = &reached {
            tracing::warn!("the export skips target {}: {error:#}", record.url);
        }
        Ok(reached.is_err())
    }

    /// Copies what can be read of a run. Returns whether its target still answers.
    fn salvage_run(&self, run: Run, missing: &mut MissingList) -> Result<bool> {
        // The lengths of the pieces that have been asked for and not dealt with, by their LBAs.
        let mut walk = self.walk(&[run]);
        let pending = RefCell::new(BTreeMap::new());
        let pieces = walk.by_ref().inspect(|piece| {
            if let Ok(BlockRange { lba, blocks }) = piece {
                pending.borrow_mut().insert(*lba, *blocks);
            }
        });
        let copied = TaskPipeline::new(self.access).run(TaskKind::Read, pieces, |read| {
            let lba = read.0.lba;
            for block in self.salvage_piece(read)? {
                missing.add(run.target, block, 1)?;
            }
            pending.borrow_mut().remove(&lba);
            Ok(())
        });
        let Err(error) = copied else { return Ok(true) };
        let lacks_run = error.is::<LacksChunks>();
        if !lacks_run && (error.is::<CannotWrite>() || !self.is_absent(run.target)?) {
            return Err(error);
        }
        for (lba, blocks) in pending.into_inner() {
            missing.add(run.target, lba, blocks)?;
        }
        if let Some(offset) = walk.offset_in_run() {
            missing.add_rest_of(run, offset);
        }
        Ok(lacks_run)
    }

    /// Stores a piece, or else each of its blocks that can be read alone. Returns the others.
    fn salvage_piece(&self, read: Outcome) -> Result<BTreeSet<u64>> {
        let mut unreadable = BTreeSet::new();
        if !is_unreadable(&read) {
            return self.store(read).map(|()| unreadable);
        }
        TaskPipeline::new(self.access).run(TaskKind::Read, blocks_of(&read.0), |block| {
            if !is_unreadable(&block) {
                return self.store(block);
            }
            unreadable.insert(block.0.lba);
            Ok(())
        })?;
        Ok(unreadable)
    }
}
