//! Folding a generation of changes into the trees, in steps, while the next generation fills.

use std::cell::Cell;
use std::rc::Rc;

use super::compaction::is_fragmented;
use super::core::Core;
use crate::Error;
use crate::changes::Changes;
use crate::disk::Area;
use crate::format::{Key, Page, Pointer, entries_mut};
use crate::head::Head;
use crate::journal::Journal;
use crate::runtime::{Runtime, Signal};
use crate::space::SlotChanges;
use crate::tree::{Pages, Tree};

/// How other tasks ask for checkpoints, and wait for them.
pub(super) struct Checkpoints {
    head: Rc<Head>,
    /// The generations before `wanted` are to be folded in, and those before `done` have been.
    wanted: Cell<u64>,
    done: Cell<u64>,
    requested: Signal,
    progressed: Signal,
}

impl Checkpoints {
    pub fn new(runtime: &Runtime, head: Rc<Head>) -> Self {
        let (wanted, done) = (Cell::new(0), Cell::new(head.superblock().generation));
        Self { head, wanted, done, requested: runtime.signal(), progressed: runtime.signal() }
    }

    /// Asks for everything so far to be folded in. Returns the current generation.
    pub fn request(&self, journal: &Journal) -> u64 {
        let generation = journal.end().generation;
        self.wanted.set(generation + 1);
        self.requested.notify();
        generation
    }

    /// Waits until a new generation has begun, which takes until the last checkpoint has ended.
    pub async fn end_generation(&self, journal: &Journal) -> Result<(), Error> {
        let generation = self.request(journal);
        self.progressed
            .until(|| journal.end().generation > generation || self.head.is_stopped())
            .await;
        self.head.ensure_running()
    }

    /// Waits until everything so far has been folded in, and what it replaced is free.
    pub async fn fold_all(&self, journal: &Journal) -> Result<(), Error> {
        let generation = self.request(journal);
        self.progressed.until(|| self.done.get() > generation || self.head.is_stopped()).await;
        self.head.ensure_running()
    }
}

/// The task that makes checkpoints.
pub(super) async fn run(core: &Core) -> Result<(), Error> {
    let Checkpoints { head, wanted, done, requested, progressed } = &core.checkpoints;
    loop {
        requested.until(|| wanted.get() > done.get() || head.is_stopped()).await;
        core.resume().await?;
        let frozen = core.map.frozen().unwrap_or_else(|| {
            core.journal.end_generation();
            progressed.notify();
            core.map.freeze()
        });
        checkpoint(core, frozen, done.get()).await?;
        done.set(done.get() + 1);
        progressed.notify();
    }
}

/// Returns the root of the tree of blocks with `changes` in it, and notes which slots that takes
/// and leaves.
pub(crate) async fn fold(
    pages: &Pages,
    root: Pointer,
    changes: &Changes,
    generation: u64,
    slots: &mut SlotChanges,
) -> Result<Pointer, Error> {
    changes.superseded().iter().for_each(|&slot| slots.release(slot));
    let edit = |leaf, page: &mut Page| {
        let (entries, has_blocks) = (entries_mut(page), Key::of_leaf(leaf).is_block());
        changes.apply(leaf, entries, |old, new| {
            if let Some(slot) = old.slot().filter(|_| has_blocks) {
                slots.release(slot);
            }
            if let Some(slot) = new.slot().filter(|_| has_blocks) {
                slots.add(slot);
            }
        });
        has_blocks && is_fragmented(entries)
    };
    let leaves: Vec<_> = changes.leaves().collect();
    pages.update(Tree::of_blocks(root), &leaves, generation, edit).await
}

/// Each step is durable before the next refers to it: blocks and journal, pages, superblock. Until
/// the last, the old roots are whole and the journal can redo the rest.
async fn checkpoint(core: &Core, frozen: Rc<Changes>, generation: u64) -> Result<(), Error> {
    let (head, pages) = (&core.context.head, &core.pages);
    core.journal.flush().await?;
    let (mut roots, mut slots) = (head.superblock().roots, SlotChanges::default());
    roots.blocks = fold(pages, roots.blocks, &frozen, generation, &mut slots).await?;
    drop(frozen);
    let summaries = slots.write(pages, &mut roots, generation).await?;
    roots.pages = pages.update_bitmap(roots.pages, generation).await?;
    head.sync(&Area::MAPS).await?;
    head.commit(|it| (it.roots, it.generation) = (roots, generation + 1)).await?;

    // A read that found a slot through the old root must end before that slot is reused.
    core.map.install(roots.blocks);
    core.pins.wait_for_earlier().await;
    core.space.release(&slots, &summaries, &head.superblock());
    // So must the loading of an old bitmap, before its page is.
    core.pins.wait_for_earlier().await;
    pages.free_retired();
    Ok(())
}
