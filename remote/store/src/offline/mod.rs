//! Work on a store that is not serving: migrating it, checking it and repairing it.

mod format1;
mod inspection;
mod migration;
mod rebuild;
mod report;
mod survey;

use std::path::Path;
use std::rc::Rc;

use uuid::Uuid;

use self::format1::OldStore;
use self::inspection::Inspection;
pub(crate) use self::migration::migrate;
use self::migration::{key_of, stage};
pub use self::report::{Loss, Report};
use crate::claims::Claims;
use crate::disk::{Area, Disk, RealDisk};
use crate::format::{FORMAT, LEAF_ENTRIES, State, Superblock};
use crate::head::{Head, Superblocks, boot_id};
use crate::journal::Strictness;
use crate::label::{Labels, check_label, without_superblock};
use crate::reader::{BadBlock, Reader};
use crate::runtime::{Executor, Runtime};
use crate::tree::BATCH_PAGES;
use crate::{Error, Lba, Tuning};

fn open_existing(dir: &Path, device: Option<&Path>) -> Result<Box<dyn Disk>, Error> {
    let name = dir.display().to_string();
    match dir.metadata() {
        Ok(metadata) if metadata.is_dir() => {}
        Err(error) if error.kind() == std::io::ErrorKind::PermissionDenied => {
            return Err(Error::from_io("open", name, error));
        }
        _ => return Err(Error::NoStore(name)),
    }
    Ok(Box::new(RealDisk::open(dir, device, Tuning::default())?))
}

/// If the store in `dir` is of format 1, does all the work of its migration but the last step, and
/// returns true. The previous release still opens the store, and this one then opens it quickly.
pub fn prepare_migration(dir: &Path) -> Result<bool, Error> {
    prepare_migration_on(open_existing(dir, None)?, boot_id())
}

pub(crate) fn prepare_migration_on(disk: Box<dyn Disk>, boot: Uuid) -> Result<bool, Error> {
    let mut executor = Executor::new(disk);
    let runtime = executor.runtime().clone();
    executor.block_on(async move {
        let found = Superblocks::read(&runtime).await?;
        let Some(old) = found.current.filter(|it| it.format < FORMAT) else { return Ok(false) };
        check_label(&runtime, &old).await?;
        runtime.disk().set_block_size(old.identity().geometry.block_size);
        migrate(&runtime, &old, found.staged, boot).await.map(|_| true)
    })
}

/// Reads all of a store that no target has open, blocks included. Without `repair` it changes
/// nothing. With it, the store can be opened afterwards, and only the report's losses remain.
pub fn check(dir: &Path, device: Option<&Path>, repair: bool) -> Result<Report, Error> {
    check_on(open_existing(dir, device)?, repair, boot_id())
}

pub(crate) fn check_on(disk: Box<dyn Disk>, repair: bool, boot: Uuid) -> Result<Report, Error> {
    let mut executor = Executor::new(disk);
    executor.block_on(check_store(executor.runtime().clone(), repair, boot))
}

async fn check_store(runtime: Rc<Runtime>, repair: bool, boot: Uuid) -> Result<Report, Error> {
    let found = Superblocks::read(&runtime).await?;
    let labels = Labels::read(&runtime).await;
    let data_missing = || Error::DataMissing(runtime.disk().name(Area::Data));
    let mut superblock = match (found.current, labels.store) {
        (None, Some(_)) => return Err(without_superblock(&runtime).await),
        (Some(superblock), _) if superblock.state != State::CREATING => superblock,
        _ => return Err(Error::NoStore(runtime.disk().name(Area::Head))),
    };
    let identity = superblock.identity();
    if labels.store.is_some_and(|store| store != identity.uuid) {
        return Err(data_missing());
    }
    runtime.disk().set_block_size(identity.geometry.block_size);
    let mut report = Report { format: superblock.format, ..Report::default() };
    report.note_bad_copies("the superblock", &found.damaged);
    report.note_bad_copies("the label", &labels.damaged);
    // Without a label, only sound blocks show that this is the right device.
    let is_ours = |report: &Report| labels.store.is_some() || report.sound_blocks > 0;

    if superblock.format < FORMAT {
        let old = OldStore::read(&runtime, &superblock, Strictness::Salvage).await?;
        check_format_1(&runtime, &superblock, &old, &mut report).await;
        if !is_ours(&report) {
            return Err(data_missing());
        } else if !repair || report.repairable.is_empty() {
            return Ok(report);
        }
        superblock = stage(&runtime, &superblock, &old, boot).await?;
        let head = Head::new(runtime.clone(), superblock);
        head.commit(|superblock| superblock.state = State::CLOSED).await?;
    } else {
        let inspection = Inspection::new(runtime.clone(), superblock, boot, &mut report).await?;
        inspection.verify_blocks(&mut report).await?;
        if !is_ours(&report) {
            return Err(data_missing());
        } else if !repair || report.repairable.is_empty() {
            return Ok(report);
        }
        inspection.repair().await?;
    }
    Labels::write(&runtime, identity.uuid).await?;
    runtime.io.sync(&[Area::Data, Area::Journal]).await?;
    Ok(Report { was_repaired: true, ..report })
}

async fn check_format_1(
    runtime: &Runtime,
    superblock: &Superblock,
    old: &OldStore<'_>,
    report: &mut Report,
) {
    for what in &old.unnamed_losses {
        report.repairable.push(format!("the {what} is damaged"));
        report.unnamed_losses.push(format!(
            "part of the {what} is lost. The blocks that it named cannot be known, and read as \
             they did before those writes"
        ));
    }
    let claims = old.claims().await;
    let mut reader = Reader::default();
    report.note_ownerless(&claims);
    for batch in old.block_leaves().chunks(BATCH_PAGES) {
        for (number, leaf) in batch.iter().zip(old.convert(batch, |lba| key_of(&claims, lba)).await)
        {
            let first = Lba(number * LEAF_ENTRIES as u64);
            reader.add(key_of(&claims, first), LEAF_ENTRIES).copy_from_slice(&leaf);
            verify(runtime, superblock, &claims, &mut reader, first, report).await;
        }
    }
    if old.ensure_readable().is_err() {
        report.repairable.push("parts of the map cannot be read".into());
    }
}

/// Reads the blocks that `reader` has the entries of, from `first` on, and reports on them.
async fn verify(
    runtime: &Runtime,
    superblock: &Superblock,
    claims: &Claims,
    reader: &mut Reader,
    first: Lba,
    report: &mut Report,
) {
    let block_size = superblock.identity().geometry.block_size;
    let bad = reader.fetch(runtime, superblock.salt(), block_size, first).await;
    let written = reader.entries().iter().filter(|entry| !entry.is_vacant()).count();
    report.sound_blocks += (written - bad.len()) as u64;
    for BadBlock { index, problem } in bad {
        let lba = first.0 + index as u64;
        report.lose(claims, Lba(lba)..Lba(lba + 1), problem);
    }
    reader.clear(runtime);
}
