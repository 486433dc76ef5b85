//! The mirror, by which chunks are moved under a running guest.
//!
//! While rows have a mirror, a change to them goes to the old chunks and then, durably, to the new
//! ones. A copy does the same with the blocks that it has read. No two such commands run on the
//! same blocks at the same time. So once every written block has been copied, both sets of chunks
//! are equal, and the catalog may name either.

use std::ops::Range;

use crate::{Chunk, TargetSet};

/// The chunks that some of a volume's rows are moving to.
pub(crate) struct Mirror {
    /// The new chunk of each row that moves. The list may be shorter than the volume.
    chunks: Vec<Option<Chunk>>,
    /// Whether a change has failed to reach it.
    broken: bool,
    /// Whether the catalog may already name its chunks as the volume's.
    sealed: bool,
    /// The blocks of a copy that waits for changes in flight. No new change to them starts first.
    waiting_copy: Range<u64>,
}

pub(crate) fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start < b.end && b.start < a.end
}

impl Mirror {
    pub(crate) fn new(chunks: Vec<Option<Chunk>>) -> Self {
        Self { chunks, broken: false, sealed: false, waiting_copy: 0..0 }
    }

    /// The chunk that a row is moving to, if it is moving.
    pub(crate) fn chunk(&self, row: u64) -> Option<Chunk> {
        *self.chunks.get(row as usize)?
    }

    pub(crate) fn targets(&self) -> TargetSet {
        TargetSet::of_chunks(self.chunks.iter().flatten())
    }

    /// Seals it unless it has missed a change. Returns whether it did.
    pub(crate) fn seal(&mut self) -> bool {
        self.sealed = !self.broken;
        self.sealed
    }

    /// Whether changes still go to it.
    pub(crate) fn is_live(&self) -> bool {
        self.sealed || !self.broken
    }

    /// Notes that a change has failed to reach it, and returns whether the guest must be told.
    pub(crate) fn fail(&mut self) -> bool {
        self.broken = true;
        self.sealed
    }

    /// Returns whether a change to `blocks`, or with `is_copy` a copy of them, may start.
    /// `is_busy` says whether a command in flight is changing any of them.
    pub(crate) fn admit(&mut self, blocks: Range<u64>, is_copy: bool, is_busy: bool) -> bool {
        if is_copy {
            self.waiting_copy = if is_busy { blocks.clone() } else { 0..0 };
        }
        !is_busy && !overlap(&self.waiting_copy, &blocks)
    }
}
