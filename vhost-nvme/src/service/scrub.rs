//! Reading and checking every written block of a volume.

use std::sync::Arc;

use anyhow::{Result, ensure};
use vhost_nvme_volume::{Striping, TaskKind};

use super::access::VolumeOpener;
use super::jobs::{DamagedBlocks, Job, Jobs, Progress};
use super::pipeline::{TaskPipeline, blocks_of, is_damaged, succeeded};
use super::stop_flag::StopFlag;
use super::written_extents::WrittenExtents;
use crate::node::Node;

/// The most damaged blocks that are listed.
const MAX_DAMAGED: usize = 1 << 22;

/// The operation of `vhost-nvme volume scrub`.
pub struct Scrubber {
    jobs: Arc<Jobs>,
    opener: Arc<VolumeOpener>,
    stop: Arc<StopFlag>,
    node: Arc<Node>,
}

impl Scrubber {
    pub(super) fn new(
        jobs: &Arc<Jobs>,
        opener: &Arc<VolumeOpener>,
        stop: &Arc<StopFlag>,
        node: &Arc<Node>,
    ) -> Self {
        Self { jobs: jobs.clone(), opener: opener.clone(), stop: stop.clone(), node: node.clone() }
    }

    /// Starts a job that reads a whole volume, and lists the blocks that are damaged.
    pub fn start(self: &Arc<Self>, name: &str) -> Result<Job> {
        let name = self.node.catalog.refresh()?.volume(name)?.name.clone();
        let this = self.clone();
        self.jobs
            .start(format!("scrubbing {name}"), move |progress| this.find_damage(&name, progress))
    }

    fn find_damage(&self, name: &str, progress: &Progress) -> Result<Vec<DamagedBlocks>> {
        let access = self.opener.open(name)?;
        let volume = &access.volume;
        let mut damaged = Vec::new();
        progress.set_total(volume.allocated());
        TaskPipeline::new(&access).run(
            TaskKind::Read,
            WrittenExtents::new(&self.node, &self.stop, &access, &volume.runs, progress),
            |piece| {
                if !is_damaged(&piece) {
                    return succeeded(piece).map(drop);
                }
                ensure!(
                    damaged.len() < MAX_DAMAGED,
                    "over {MAX_DAMAGED} blocks are damaged; see the targets' logs"
                );
                TaskPipeline::new(&access).run(TaskKind::Read, blocks_of(&piece.0), |block| {
                    match is_damaged(&block) {
                        true => {
                            damaged.push(block.0.lba);
                            Ok(())
                        }
                        false => succeeded(block).map(drop),
                    }
                })
            },
        )?;
        damaged.sort_unstable();
        let chunks = volume.chunks()?;
        let mut found = Vec::<DamagedBlocks>::new();
        for lba in damaged {
            let (target, target_lba) = volume.geometry.locate(&chunks, lba);
            let next = |last: &DamagedBlocks| {
                (last.lba + last.blocks, last.target, last.target_lba + last.blocks)
            };
            match found.last_mut().filter(|last| next(last) == (lba, target, target_lba.0)) {
                Some(last) => last.blocks += 1,
                None => {
                    found.push(DamagedBlocks { lba, blocks: 1, target, target_lba: target_lba.0 })
                }
            }
        }
        Ok(found)
    }
}
