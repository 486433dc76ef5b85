//! What a check finds.

use std::ops::Range;

use uuid::Uuid;

use crate::Lba;
use crate::claims::Claims;

/// Blocks that read as errors until they are written or deallocated.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Loss {
    /// Their addresses on the target.
    pub blocks: Range<Lba>,
    /// The owner of their chunks, if they have one.
    pub owner: Option<Uuid>,
    /// What is wrong with the first of them.
    pub cause: String,
}

/// What [`super::check`] found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// The store's format when the check began.
    pub format: u32,
    /// How many written blocks were read and found sound.
    pub sound_blocks: u64,
    /// Damage that a repair undoes, or has undone, at no cost.
    pub repairable: Vec<String>,
    /// Damage that has lost data, but for which the blocks cannot be listed.
    pub unnamed_losses: Vec<String>,
    /// The blocks that are lost, in order.
    pub losses: Vec<Loss>,
    /// Whether the store was changed.
    pub was_repaired: bool,
}

impl Report {
    /// Whether nothing at all is wrong.
    pub fn is_clean(&self) -> bool {
        self.repairable.is_empty() && self.unnamed_losses.is_empty() && self.losses.is_empty()
    }

    /// How many blocks are lost.
    pub fn lost_blocks(&self) -> u64 {
        self.losses.iter().map(|loss| loss.blocks.end.0 - loss.blocks.start.0).sum()
    }

    /// Reports lost blocks that all have the same owner. They are joined to the last loss if they
    /// follow it.
    pub(super) fn lose(&mut self, claims: &Claims, blocks: Range<Lba>, cause: String) {
        let owner =
            claims.holding(blocks.start).map(|(_, claim)| claim.owner).filter(|it| !it.is_nil());
        match self.losses.last_mut() {
            Some(last) if last.blocks.end == blocks.start && last.owner == owner => {
                last.blocks.end = blocks.end
            }
            _ => self.losses.push(Loss { blocks, owner, cause }),
        }
    }

    pub(super) fn note_ownerless(&mut self, claims: &Claims) {
        for (start, claim) in claims.iter().filter(|(_, claim)| claim.owner.is_nil()) {
            self.unnamed_losses.push(format!(
                "the owner of the {} GiB from GiB {start} is not known. Any admitted host can touch \
                 those chunks, and they are never freed, so drain this target and make it anew",
                claim.gibs
            ));
        }
    }

    pub(super) fn note_bad_copies(&mut self, what: &str, places: &[String]) {
        self.repairable.extend(
            places.iter().map(|place| format!("one copy of {what} is damaged, at {place}")),
        );
    }
}
