//! Finding a store on a disk, or making one.

use std::rc::Rc;

use uuid::Uuid;

use crate::disk::Area;
use crate::format::{FORMAT, PAGE, State, Superblock};
use crate::head::{HEAD_BYTES, Head, Labels, Superblocks};
use crate::offline::migrate;
use crate::runtime::{Buffer, Runtime};
use crate::space::SEGMENT;
use crate::{CacheEpoch, Error, Settings};

/// A search for other data reads this much at each end, and evenly spaced samples between.
const BLANK_ENDS: u64 = 4 << 20;
const BLANK_SAMPLES: u64 = 1024;
const BLANK_SAMPLE: u64 = 256 << 10;

/// Names this run of the kernel, and so of its page cache. Without `/proc`, every start of the
/// process counts as a new boot, which errs on the safe side.
pub(crate) fn boot_id() -> Uuid {
    let text = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    Uuid::parse_str(text.trim()).unwrap_or_else(|_| Uuid::new_v4())
}

/// Refuses an area that seems to hold anything.
async fn check_blank(runtime: &Runtime, area: Area) -> Result<(), Error> {
    let size = runtime.disk().length(area);
    let step = (size / BLANK_SAMPLES).next_multiple_of(BLANK_SAMPLE).max(BLANK_SAMPLE);
    let last = size.saturating_sub(BLANK_ENDS) / BLANK_SAMPLE * BLANK_SAMPLE;
    let ends = [0..BLANK_ENDS.min(size), last..size];
    let ends = ends.into_iter().flat_map(|end| end.step_by(BLANK_SAMPLE as usize));
    let mut sample = Buffer::new(BLANK_SAMPLE.min(size) as usize);
    for offset in ends.chain((0..size).step_by(step as usize)) {
        runtime.io.read(area, offset, &mut sample).await?;
        if sample.as_chunks().0.iter().any(|page| *page != [0; PAGE]) {
            return Err(Error::Occupied(runtime.disk().name(area)));
        }
    }
    Ok(())
}

/// Why a data area that has a label cannot be opened without a superblock.
pub(crate) async fn without_superblock(runtime: &Runtime) -> Error {
    let disk = runtime.disk();
    match check_blank(runtime, Area::Head).await {
        Ok(()) if disk.length(Area::MapA) == 0 => Error::MapMissing(disk.name(Area::Data)),
        _ => Error::Destroyed { what: "superblock", place: disk.place(Area::Head, 0) },
    }
}

/// Writes a new store's superblock. It goes before the label, so that a label without a
/// superblock always means a missing map and never an interrupted creation.
async fn create(runtime: &Rc<Runtime>, settings: &Settings) -> Result<Superblock, Error> {
    if Labels::read(runtime).await.store.is_some() {
        return Err(without_superblock(runtime).await);
    }
    for area in [Area::Head, Area::MapA, Area::MapB, Area::Journal, Area::Data] {
        check_blank(runtime, area).await?;
    }
    let identity = settings.create()?;
    let needed = 2 * SEGMENT * identity.geometry.block_size as u64;
    if runtime.disk().data_limit() < needed {
        return Err(Error::TooSmall { place: runtime.disk().name(Area::Data), needed });
    }
    let head = Head::new(runtime.clone(), Superblock::new(&identity));
    runtime.io.reserve(&[Area::Head], 0..HEAD_BYTES).await?;
    head.create().await?;
    Ok(head.superblock())
}

/// Makes sure that the data area is this store's. It labels one whose creation is unfinished.
pub(crate) async fn check_label(runtime: &Runtime, superblock: &Superblock) -> Result<(), Error> {
    let (labels, uuid) = (Labels::read(runtime).await, superblock.identity().uuid);
    let name = runtime.disk().name(Area::Data);
    match labels {
        Labels { store: Some(store), .. } if store == uuid => Ok(()),
        Labels { error: Some(error), .. } => Err(error),
        _ if superblock.state != State::CREATING => Err(Error::DataMissing(name)),
        Labels { store: Some(_), .. } => Err(Error::MapMissing(name)),
        Labels { store: None, .. } => {
            check_blank(runtime, Area::Data).await?;
            Labels::write(runtime, uuid).await
        }
    }
}

/// Finds or creates the store, and brings it to the present format.
pub(super) async fn open_head(
    runtime: &Rc<Runtime>,
    settings: &Settings,
    boot: Uuid,
) -> Result<Head, Error> {
    let found = Superblocks::read(runtime).await?;
    let mut superblock = match found.current {
        Some(superblock) => superblock,
        None => create(runtime, settings).await?,
    };
    let identity = settings.reopen(superblock.identity())?;
    check_label(runtime, &superblock).await?;
    runtime.disk().set_block_size(identity.geometry.block_size);
    if superblock.state != State::CREATING {
        for place in &found.damaged {
            tracing::warn!("the copy of the superblock at {place} is damaged; another serves");
        }
    }
    if superblock.format < FORMAT {
        superblock = migrate(runtime, &superblock, found.staged, boot).await?;
    }
    if superblock.may_have_lost_writes(boot) {
        superblock.set_epoch(CacheEpoch::fresh());
    }
    superblock.set_identity(&identity);
    Ok(Head::new(runtime.clone(), superblock))
}
