//! The store's background work. While it is busy, it only gives back space that was freed in bulk.
//! Once it is quiet it also makes a checkpoint, compacts, and gives back the rest.

use super::compaction::Compactor;
use super::core::Core;
use super::limits::Limits;
use crate::Error;
use crate::space::Trim;

/// The most discards in one tick of a busy store, so that they take a small share of its time.
const BUSY_TRIMS: usize = 16;

/// The task that does a round of housekeeping at each tick.
pub(super) async fn run(core: &Core) -> Result<(), Error> {
    let schedule = &core.housekeeping;
    let head = &core.context.head;
    loop {
        schedule.wait_for_tick(head).await;
        head.ensure_running()?;
        let _round = schedule.lock_round().await;
        let result = if schedule.begin_quiet_round() {
            let result = quiet_round(core).await;
            schedule.end_quiet_round();
            result
        } else {
            busy_round(core).await
        };
        match result {
            // Compaction needs room to write to. Without any, blocks stay where they are.
            Ok(()) | Err(Error::Full(_)) => {}
            Err(error) => core.context.log_error(&error),
        }
    }
}

/// Asks for a checkpoint if much has been deallocated, and gives some empty segments back.
async fn busy_round(core: &Core) -> Result<(), Error> {
    if Limits::is_worth_freeing(core.map.current().cleared_keys(), core.geometry.block_size) {
        core.resume().await?;
        core.checkpoints.request(&core.journal);
    }
    // Overwrites cycle through about this many slots, so it would be a waste to give those back.
    let keep = 3 * core.generation_entries();
    for _ in 0..BUSY_TRIMS {
        if core.space.spare() <= keep || core.housekeeping.is_closing() {
            break;
        }
        core.space.trim_step(Trim::SpareBeyond(keep)).await?;
    }
    Ok(())
}

/// Makes a checkpoint, compacts, and gives free space back, for as long as the store stays quiet.
async fn quiet_round(core: &Core) -> Result<(), Error> {
    core.resume().await?;
    checkpoint_if_quiet(core).await?;
    let compacted = compact_while_quiet(core).await;
    checkpoint_if_quiet(core).await?;
    while core.housekeeping.is_quiet() && core.space.trim_step(Trim::Idle).await? {
        core.context.head.ensure_running()?;
    }
    core.map.shrink();
    compacted
}

async fn checkpoint_if_quiet(core: &Core) -> Result<(), Error> {
    if core.housekeeping.is_quiet() && core.map.has_changes() {
        core.checkpoints.fold_all(&core.journal).await?;
    }
    Ok(())
}

async fn compact_while_quiet(core: &Core) -> Result<(), Error> {
    let mut compactor = Compactor::default();
    let mut next = 0;
    while core.housekeeping.is_quiet()
        && let Some(leaf) = core.map.first_fragmented(next).await?
    {
        core.context.head.ensure_running()?;
        compactor.compact(core, leaf).await?;
        next = leaf + 1;
    }
    Ok(())
}
