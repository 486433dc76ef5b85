//! Finding a store on a disk, or making one.

use std::rc::Rc;

use uuid::Uuid;

use crate::disk::Area;
use crate::format::{FORMAT, State, Superblock};
use crate::head::{HEAD_BYTES, Head, Superblocks};
use crate::label::{Labels, check_blank, check_label, without_superblock};
use crate::offline::migrate;
use crate::runtime::Runtime;
use crate::space::SEGMENT;
use crate::{CacheEpoch, Error, Settings};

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
