//! Bringing a store from format 1 to format 2. The map is rewritten, and the blocks stay.
//!
//! The new map goes to new files, and the old files are only read. The first superblock of format 2
//! in the head is what switches over, so a crash before it leaves format 1, and one after it format 2.

use std::rc::Rc;

use uuid::Uuid;

use super::format1::OldStore;
use super::rebuild::{set_claims, write_free_maps};
use crate::bitmap::Bitmap;
use crate::claims::Claims;
use crate::disk::Area;
use crate::format::{
    Entry, Key, LEAF_ENTRIES, PAGE, Page, Pointer, Span, State, Superblock, entries_mut,
};
use crate::head::Head;
use crate::journal::{INITIAL_BYTES, Strictness};
use crate::map::is_fragmented;
use crate::runtime::Runtime;
use crate::tree::{BATCH_PAGES, OnDamage, PageAllocator, Pages, Tree};
use crate::{CacheEpoch, Error, Lba};

/// The files that format 2 adds.
const NEW_AREAS: [Area; 3] = [Area::MapA, Area::MapB, Area::Journal];

/// The size of the cache for offline work, which is enough for the paths of a few batches.
pub(super) const CACHE_PAGES: usize = 1024;

/// Migrates a store, and returns the superblock of format 2 for the caller to commit. `staged` is
/// an earlier result of [`stage`], if the store has not changed since.
pub(crate) async fn migrate(
    runtime: &Rc<Runtime>,
    old: &Superblock,
    staged: Option<Superblock>,
    boot: Uuid,
) -> Result<Superblock, Error> {
    let mut superblock = match staged {
        Some(staged) => staged,
        None => {
            stage(runtime, old, &OldStore::read(runtime, old, Strictness::Refuse).await?, boot)
                .await?
        }
    };
    superblock.state = State::CLOSED;
    Ok(superblock)
}

/// Durably writes the new files. The store is still of format 1 afterwards.
pub(super) async fn stage(
    runtime: &Rc<Runtime>,
    old: &Superblock,
    store: &OldStore<'_>,
    boot: Uuid,
) -> Result<Superblock, Error> {
    let name = runtime.disk().name(Area::Head);
    tracing::info!("bringing {name:?} to format 2");
    let staged = write_new_files(runtime, old, store, boot).await;
    if staged.is_err() {
        // The new files take room that the previous release may need. The next try starts afresh
        // anyway.
        let _ = runtime.io.truncate(&NEW_AREAS, 0).await;
    }
    staged.map_err(|error| match error {
        Error::Full(_) => {
            let leaves = store.block_leaves().len() as u64;
            // Two copies, with the pages above the leaves and the room to grow by.
            let needed_mib = (leaves * PAGE as u64 * 5 / 2).div_ceil(1 << 20) + 3;
            Error::NoRoomToMigrate { place: name, needed_mib }
        }
        error => error,
    })
}

async fn write_new_files(
    runtime: &Rc<Runtime>,
    old: &Superblock,
    store: &OldStore<'_>,
    boot: Uuid,
) -> Result<Superblock, Error> {
    // What an earlier try staged must be gone before its pages are overwritten.
    runtime.io.truncate(&NEW_AREAS, 0).await?;
    runtime.io.sync(&NEW_AREAS).await?;
    runtime.io.reserve(&[Area::Journal], 0..INITIAL_BYTES).await?;
    let pages = Pages::new(runtime.clone(), old.salt(), CACHE_PAGES, OnDamage::Heal);
    pages.set_allocator(PageAllocator::new(0, Bitmap::default(), std::iter::empty()));

    let mut superblock = Superblock::new(&old.identity());
    let mut slots = Bitmap::default();
    let claims = store.claims().await;
    let root = convert_blocks(&pages, store, &claims, &mut slots).await?;
    if store.strictness() == Strictness::Refuse {
        store.ensure_readable()?;
    }
    superblock.roots.blocks = set_claims(&pages, root, &claims, 0).await?;
    write_free_maps(&pages, &mut superblock.roots, &slots, 0).await?;
    // Blocks that were never flushed become durable too, so the new store has nothing to replay.
    runtime.io.sync(&[Area::Data, Area::Head, Area::MapA, Area::MapB]).await?;

    let has_lost = old.may_have_lost_writes(boot)
        || store.has_dropped_records
        || !store.unnamed_losses.is_empty();
    superblock.set_epoch(if has_lost { CacheEpoch::fresh() } else { old.epoch() });
    superblock.migrated_from = old.generation;
    let head = Head::new(runtime.clone(), superblock);
    head.stage().await?;
    Ok(head.superblock())
}

/// The key of a block, given the claims.
pub(super) fn key_of(claims: &Claims, lba: Lba) -> Key {
    Span::in_tree(claims, lba..Lba(lba.0 + 1)).key
}

/// Writes the tree of blocks, notes their slots, and returns its root.
async fn convert_blocks(
    pages: &Pages,
    store: &OldStore<'_>,
    claims: &Claims,
    slots: &mut Bitmap,
) -> Result<Pointer, Error> {
    let new_number = |number: &u64| key_of(claims, Lba(number * LEAF_ENTRIES as u64)).leaf();
    let mut numbers = store.block_leaves();
    let mut root = Pointer::NULL;
    let mut lost = 0;
    numbers.sort_by_key(new_number);
    for batch in numbers.chunks(BATCH_PAGES) {
        let mut converted = store.convert(batch, |lba| key_of(claims, lba)).await.into_iter();
        let edit = |_, page: &mut Page| {
            let leaf = entries_mut(page);
            *leaf = converted.next().expect("there is one for each leaf");
            for slot in leaf.iter().filter_map(Entry::slot) {
                slots.set(slot.0, true);
            }
            lost += leaf.iter().filter(|entry| entry.is_lost()).count();
            is_fragmented(leaf)
        };
        let leaves: Vec<_> = batch.iter().map(new_number).collect();
        root = pages.update(Tree::of_blocks(root), &leaves, 0, edit).await?;
    }
    if lost > 0 {
        tracing::error!(
            "{lost} entries of the map are damaged; their blocks read as errors until they are \
             written again, and `vhost-nvme target check` lists them"
        );
    }
    Ok(root)
}
