//! Folding a generation of changes into the trees, in steps, while the next generation fills.

use std::rc::Rc;

use super::core::Core;
use crate::Error;
use crate::changes::Changes;
use crate::disk::Area;
use crate::map::fold;
use crate::space::SlotChanges;

/// The task that makes checkpoints.
pub(super) async fn run(core: &Core) -> Result<(), Error> {
    let schedule = &core.checkpoints;
    loop {
        schedule.wait_for_request().await;
        core.resume().await?;
        // A replay may have left a frozen generation, which must be folded in first.
        let frozen = match core.map.frozen() {
            Some(frozen) => frozen,
            None => {
                core.journal.end_generation();
                schedule.note_generation_ended();
                core.map.freeze()
            }
        };
        checkpoint(core, frozen, schedule.oldest_generation()).await?;
        schedule.note_checkpoint_done();
    }
}

/// Makes one checkpoint. Each step is durable before the next refers to it: blocks and journal,
/// pages, superblock. Until the last, the old roots are whole and the journal can redo the rest.
async fn checkpoint(core: &Core, frozen: Rc<Changes>, generation: u64) -> Result<(), Error> {
    let head = &core.context.head;
    let pages = &core.pages;
    core.journal.flush().await?;
    let mut roots = head.superblock().roots;
    let mut slots = SlotChanges::default();
    roots.blocks = fold(pages, roots.blocks, &frozen, generation, &mut slots).await?;
    drop(frozen);
    let summaries = slots.write(pages, &mut roots, generation).await?;
    roots.pages = pages.update_bitmap(roots.pages, generation).await?;
    head.sync(&Area::MAPS).await?;
    head.commit(|superblock| {
        superblock.roots = roots;
        superblock.generation = generation + 1;
    })
    .await?;

    // A read that found a slot through the old root must end before that slot is reused.
    core.map.install(roots.blocks);
    core.pins.wait_for_earlier().await;
    core.space.release(&slots, &summaries, &head.superblock());
    // Likewise, a task that is loading an old bitmap must finish before that page is reused.
    core.pins.wait_for_earlier().await;
    pages.free_retired();
    Ok(())
}
