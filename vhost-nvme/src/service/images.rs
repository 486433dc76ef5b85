//! Copying raw images into volumes and out of them. Blocks of zeros take no space either way.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::io::Errno;

use super::loan::Loan;
use super::volumes::join_up;
use super::walk::{Pipe, Walk, succeeded};
use super::{Job, Progress, Service};
use crate::catalog::VolumeState;
use crate::image::Image;
use crate::site::Plan;
use crate::size::Size;
use crate::volume::{Duty, MAX_TRANSFER};

/// The byte ranges of the runs of blocks that are not all zeros.
fn nonzero(data: &[u8], block_size: usize) -> Vec<Range<usize>> {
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

/// Completes a plan for an image, on targets with blocks of `block_size`.
pub fn plan_for(image: &Image, plan: Plan, block_size: u32) -> Result<Plan> {
    let size = plan.size.unwrap_or(image.size.next_multiple_of(block_size.into()));
    ensure!(
        size >= image.size,
        "the image has {}; give a larger --size, or none",
        Size(image.size)
    );
    Ok(Plan { size: Some(size), ..plan })
}

impl Service {
    /// Starts to make a volume from an image. With `force`, its partition table need not fit.
    pub fn import(
        self: &Arc<Self>,
        name: &str,
        path: &Path,
        plan: Plan,
        force: bool,
    ) -> Result<Job> {
        let image = Image::open(path)?;
        let block_size = self.site.catalog.refresh()?.block_format().map_or(4096, |it| it.0);
        if let Some(needed) = image.block_size.filter(|&needed| needed != block_size && !force) {
            bail!(
                "the partition table of {path:?} counts in blocks of {needed} bytes, but the \
                 targets have {block_size}, so a guest would not find its partitions; use targets \
                 made with --block-size {needed}, or add --force"
            );
        }
        let (name, plan) = (name.to_owned(), plan_for(&image, plan, block_size)?);
        self.start_job(format!("importing {name}"), move |service, progress| {
            let imported = service.copy_in(&name, &image, plan, progress);
            if imported.is_err() {
                service.free_leftovers();
            }
            imported.map(|()| Vec::new())
        })
    }

    fn copy_in(
        self: &Arc<Self>,
        name: &str,
        image: &Image,
        plan: Plan,
        progress: &Progress,
    ) -> Result<()> {
        progress.set_total(image.size);
        let busy = self.reserve(name)?;
        let task = self.site.create_volume(name, plan, |state| {
            state.volume_mut(name)?.state = VolumeState::Importing;
            self.begin_task(state, name, false)
        })?;
        let loan = self.run_task(busy, task)?;
        let (block_size, piece) =
            (loan.volume.geometry.block_size() as usize, u64::from(MAX_TRANSFER));
        let (mut pipe, mut buffer, mut at) = (Pipe::new(&loan), vec![0; piece as usize], 0);
        let check = |outcome| succeeded(outcome).map(drop);
        while let Some(start) = image.next_data(at).map(|found| found / piece * piece) {
            image.read(start, &mut buffer)?;
            for run in nonzero(&buffer, block_size) {
                let extent = (
                    (start + run.start as u64) / block_size as u64,
                    (run.len() / block_size) as u64,
                );
                pipe.push(Duty::Write, extent, buffer[run].to_vec())?.map_or(Ok(()), check)?;
            }
            progress.advance(start + piece - std::mem::replace(&mut at, start + piece))?;
        }
        pipe.finish(check)?;
        Pipe::new(&loan).run(Duty::Flush, [Ok((0, 0))].into_iter(), check)?;
        self.site.catalog.change(|state| {
            let is_ours = state.task_with(name).is_some_and(|task| task.name == loan.device);
            ensure!(is_ours, "another host has ended the import");
            state.volume_mut(name)?.state = VolumeState::Ready;
            join_up(state, name)
        })?;
        drop(loan);
        progress.advance(image.size).or(Ok(()))
    }

    /// Starts to write a volume that no guest is using to a new file.
    pub fn export(self: &Arc<Self>, name: &str, path: &Path) -> Result<Job> {
        let state = self.site.catalog.refresh()?;
        let (name, path) = (state.volume(name)?.name.clone(), path.to_owned());
        ensure!(fs::symlink_metadata(&path).is_err(), "{path:?} exists; name a new file");
        self.start_job(format!("exporting {name}"), move |service, progress| {
            let loan = service.borrow(&name)?;
            let vmms = loan.handle.vmms();
            let cure =
                "so the image would not be of one moment; stop the guest, or detach the volume";
            ensure!(!loan.handle.has_vmm(), "a guest has volume {name:?}, {cure}");
            let draft = path.with_added_extension(format!("{}.part", std::process::id()));
            let file =
                File::create_new(&draft).with_context(|| format!("cannot make {draft:?}"))?;
            let written = service.copy_out(&loan, &file, progress).and_then(|()| {
                ensure!(
                    loan.handle.vmms() == vmms,
                    "a guest has taken volume {name:?} meanwhile, {cure}"
                );
                publish(&draft, &path).with_context(|| format!("cannot make {path:?}"))
            });
            if written.is_err() {
                let _ = fs::remove_file(&draft);
            }
            written.map(|()| Vec::new())
        })
    }

    fn copy_out(&self, loan: &Loan<'_>, file: &File, progress: &Progress) -> Result<()> {
        let (volume, failed) = (&loan.volume, "cannot write the image");
        let block_size = volume.geometry.block_size();
        progress.set_total(volume.allocated());
        file.set_len(volume.size()).context(failed)?;
        Pipe::new(loan).run(
            Duty::Read,
            Walk::new(self, loan, &volume.runs, progress),
            |piece| {
                let task = succeeded(piece)?;
                nonzero(&task.data, block_size as usize).into_iter().try_for_each(|run| {
                    let offset = task.lba * u64::from(block_size) + run.start as u64;
                    file.write_all_at(&task.data[run], offset).context(failed)
                })
            },
        )?;
        file.sync_all().context(failed)
    }
}

/// Durably gives a file its name, unless another has taken that.
fn publish(draft: &Path, path: &Path) -> Result<()> {
    match renameat_with(CWD, draft, CWD, path, RenameFlags::NOREPLACE) {
        // Network file systems lack the flag.
        Err(Errno::INVAL) if !path.exists() => fs::rename(draft, path)?,
        renamed => renamed?,
    }
    Ok(File::open(path.with_file_name("."))?.sync_all()?)
}
