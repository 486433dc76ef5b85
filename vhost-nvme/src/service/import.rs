//! Making a volume from a raw image. Blocks of zeros take no space.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use vhost_nvme_catalog::VolumeState;
use vhost_nvme_volume::{MAX_TRANSFER, TaskKind};

use super::access::VolumeOpener;
use super::jobs::{Job, Jobs, Progress};
use super::pipeline::{BlockRange, TaskPipeline, succeeded};
use super::reservations::Reservations;
use super::tasks::Tasks;
use super::up_device::attach_to_up;
use crate::cancel;
use crate::image::Image;
use crate::node::{Node, VolumeSpec};
use crate::size::Size;

/// The byte ranges of the runs of blocks that are not all zeros.
pub(super) fn nonzero(data: &[u8], block_size: usize) -> Vec<Range<usize>> {
    let mut runs = Vec::<Range<usize>>::new();
    let blocks = (0..).step_by(block_size).zip(data.chunks(block_size));
    for (start, _) in blocks.filter(|(_, block)| block.iter().any(|&byte| byte != 0)) {
        match runs.last_mut().filter(|last| last.end == start) {
            Some(last) => last.end += block_size,
            None => runs.push(start..start + block_size),
        }
    }
    runs
}

/// Gives `spec` the size of an image, unless it has one, for targets with blocks of `block_size`.
pub fn spec_for_image(image: &Image, spec: VolumeSpec, block_size: u32) -> Result<VolumeSpec> {
    let size = spec.size.unwrap_or(image.size.next_multiple_of(block_size.into()));
    ensure!(
        size >= image.size,
        "the image has {}; give a larger --size, or none",
        Size(image.size)
    );
    Ok(VolumeSpec { size: Some(size), ..spec })
}

/// The operation of `vhost-nvme volume import`.
pub struct Importer {
    jobs: Arc<Jobs>,
    reservations: Arc<Reservations>,
    tasks: Arc<Tasks>,
    opener: Arc<VolumeOpener>,
    node: Arc<Node>,
}

impl Importer {
    pub(super) fn new(
        jobs: &Arc<Jobs>,
        reservations: &Arc<Reservations>,
        tasks: &Arc<Tasks>,
        opener: &Arc<VolumeOpener>,
        node: &Arc<Node>,
    ) -> Self {
        Self {
            jobs: jobs.clone(),
            reservations: reservations.clone(),
            tasks: tasks.clone(),
            opener: opener.clone(),
            node: node.clone(),
        }
    }

    /// Starts to make a volume from an image. With `force`, its partition table need not fit.
    pub fn start(
        self: &Arc<Self>,
        name: &str,
        path: &Path,
        spec: VolumeSpec,
        force: bool,
    ) -> Result<Job> {
        let image = Image::open(path)?;
        let block_size = self.node.catalog.refresh()?.block_format().map_or(4096, |it| it.0);
        if let Some(needed) = image.block_size.filter(|&needed| needed != block_size && !force) {
            bail!(
                "the partition table of {path:?} counts in blocks of {needed} bytes, but the \
                 targets have {block_size}, so a guest would not find its partitions; use targets \
                 made with --block-size {needed}, or add --force"
            );
        }
        let name = name.to_owned();
        let spec = spec_for_image(&image, spec, block_size)?;
        let this = self.clone();
        self.jobs.start(format!("importing {name}"), move |progress| {
            let imported = this.copy_in(&name, &image, spec, progress);
            if imported.is_err() {
                this.node.allocator.free_leftovers_or_warn();
            }
            imported.map(|()| Vec::new())
        })
    }

    fn copy_in(
        &self,
        name: &str,
        image: &Image,
        spec: VolumeSpec,
        progress: &Progress,
    ) -> Result<()> {
        progress.set_total(image.size);
        let reservation = self.reservations.reserve(name)?;
        let task = self.node.provisioner.create_volume(name, spec, |state| {
            state.volume_mut(name)?.state = VolumeState::Importing;
            self.tasks.begin(state, name, false)
        })?;
        let access = self.opener.open_for_task(reservation, task)?;
        let block_size = access.volume.geometry.block_size() as usize;
        let piece = u64::from(MAX_TRANSFER);
        let (mut pipeline, mut buffer, mut at) =
            (TaskPipeline::new(&access), vec![0; piece as usize], 0);
        let check = |outcome| succeeded(outcome).map(drop);
        while let Some(start) = image.next_data(at).map(|found| found / piece * piece) {
            image.read(start, &mut buffer)?;
            for run in nonzero(&buffer, block_size) {
                let extent = BlockRange {
                    lba: (start + run.start as u64) / block_size as u64,
                    blocks: (run.len() / block_size) as u64,
                };
                if let Some(outcome) =
                    pipeline.push(TaskKind::Write, extent, buffer[run].to_vec())?
                {
                    check(outcome)?;
                }
            }
            progress.advance(start + piece - at)?;
            at = start + piece;
        }
        pipeline.finish(check)?;
        TaskPipeline::new(&access).run(
            TaskKind::Flush,
            [Ok(BlockRange::NONE)].into_iter(),
            check,
        )?;
        cancel::check()?;
        self.node.catalog.change(|state| {
            let is_ours = state.task_with(name).is_some_and(|task| task.name == access.device);
            ensure!(is_ours, "another host has ended the import");
            state.volume_mut(name)?.state = VolumeState::Ready;
            attach_to_up(&self.node, state, name)
        })?;
        drop(access);
        progress.advance(image.size).or(Ok(()))
    }
}
