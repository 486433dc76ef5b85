//! The requests that work on long ranges: deallocation, and the commands for owners' chunks.

use std::ops::Range;

use uuid::Uuid;

use super::core::{Core, Purpose};
use super::failure::Failure;
use super::sequencer::Sequencer;
use crate::claims::{ChunkSearch, Claim, Update};
use crate::format::{Key, Span};
use crate::{Error, Lba};

/// Deallocates `blocks`, by appending a record for each leaf that has any of them. Checkpoints free
/// the slots. A generation admits only so many such records, so checkpoints also set the pace.
pub(super) async fn deallocate(core: &Core, blocks: &Range<Lba>) -> Result<(), Error> {
    let mut next = blocks.start;
    while next < blocks.end {
        let span = Span::in_tree(&core.claims(), next..blocks.end);
        let mut keys = span.keys();
        while let Some(part) = core.map.first_mapped(keys.clone()).await? {
            let count = (part.end.0 - part.start.0) as usize;
            if !core.map.current().has_cleared(part.start, count) {
                core.admit(Purpose::Deallocate).await?;
                core.clear(part.start, count);
            }
            keys.start = part.end;
        }
        next = span.end();
    }
    Ok(())
}

/// The first of `blocks`, which lie in one tree, that is not known to be unwritten.
pub(super) async fn first_written(core: &Core, blocks: Range<Lba>) -> Result<Option<Lba>, Error> {
    let span = Span::in_tree(&core.claims(), blocks);
    let found = core.map.first_occupied(span.keys()).await?;
    Ok(found.map(|Key(key)| Lba(span.lba.0 + (key - span.key.0))))
}

/// Fails with [`Error::Full`] if new blocks would find no room, even after what can be freed.
pub(super) async fn check_room(core: &Core) -> Result<(), Error> {
    core.admit(Purpose::Add(1)).await?;
    // One round folds the latest changes in, and the next gives back what that has freed.
    for _ in 0..2 {
        match core.space.check_room().await {
            Err(Error::Full(_)) if core.make_room().await? => {}
            result => return result,
        }
    }
    core.space.check_room().await
}

/// Carries out [`crate::Action::Allocate`], and returns the number of the first chunk.
pub(super) async fn allocate(
    core: &Core,
    owner: Uuid,
    chunk_gibs: u64,
    count: u64,
) -> Result<u64, Failure> {
    check_room(core).await?;
    let mut search = ChunkSearch::new(core.geometry, chunk_gibs, count);
    loop {
        let candidate = search.candidate(&core.claims())?;
        if let Some(first) = search.examine(first_written(core, candidate).await?) {
            core.admit(Purpose::Add(2)).await?;
            let claim = Claim::new(owner, count * chunk_gibs);
            core.set_claim(first * chunk_gibs, Some(claim));
            return Ok(first);
        }
    }
}

/// Deallocates the chunks of `owner`, and then removes its claims. The journal keeps its records in
/// order, so no crash frees chunks that still have blocks.
pub(super) async fn release(core: &Core, sequencer: &Sequencer, owner: Uuid) -> Result<(), Error> {
    let owned = core.claims().owned_by(owner);
    for (start, claim) in owned {
        let blocks = core.claims().blocks(start, claim);
        // Withdraw the grant, so that nobody writes to blocks that have already been deallocated.
        core.override_claim(start, Claim { grant: None, ..claim });
        let emptied = async {
            sequencer.wait_for_running(&core.context.head, &blocks, |_| true).await?;
            deallocate(core, &blocks).await?;
            core.admit(Purpose::UpdateClaim).await
        };
        emptied.await.inspect_err(|_| core.override_claim(start, claim))?;
        core.set_claim(start, None);
    }
    Ok(())
}

/// Records changed claims, and returns the request's result.
pub(super) async fn update_claims(core: &Core, update: Update) -> Result<u64, Error> {
    for (start, claim) in update.changing {
        core.admit(Purpose::UpdateClaim).await?;
        core.set_claim(start, Some(claim));
    }
    Ok(update.result)
}

/// Waits until no request of an earlier holder's is left that could touch the chunks of `owner`.
pub(super) async fn wait_for_other_holders(
    core: &Core,
    sequencer: &Sequencer,
    owner: Uuid,
    holder: Uuid,
) -> Result<(), Error> {
    let owned = core.claims().owned_by(owner);
    for (start, claim) in owned {
        let blocks = core.claims().blocks(start, claim);
        sequencer.wait_for_running(&core.context.head, &blocks, |other| other != holder).await?;
    }
    Ok(())
}
