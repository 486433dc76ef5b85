//! How the configured memory is shared out, and how much may change between two checkpoints.

use crate::Tuning;
use crate::format::PAGE;

/// Old versions of blocks are freed by checkpoints. So that they take little room, a generation
/// ends once it has written a quarter as much as the store holds, or this much if that is more.
const LEAST_GENERATION_BYTES: u64 = 8 << 20;

/// What a changed entry takes in memory at worst, with its share of its leaf's.
const BYTES_PER_CHANGE: u64 = 128;

/// The limits that follow from the configured size of the cache.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// How many pages the cache holds.
    pub cache_pages: usize,
    /// How many entries one generation may set.
    pub entries: u64,
    /// How many leaves one generation may change. This bounds a checkpoint, and the replay after a
    /// crash.
    pub leaves: usize,
}

impl Limits {
    /// Three quarters of the cache hold pages, and the rest the changes of two generations.
    pub fn new(tuning: Tuning) -> Self {
        let entries = (tuning.cache / 8 / BYTES_PER_CHANGE).min(1 << 18);
        let cache_pages = (tuning.cache / 4 * 3 / PAGE as u64) as usize;
        Self { cache_pages, entries, leaves: entries as usize / 4 }
    }

    /// How many entries one generation may set in a store that has `used` slots.
    pub fn entries_for(&self, used: u64, block_size: usize) -> u64 {
        (used / 4).max(LEAST_GENERATION_BYTES / block_size as u64).min(self.entries)
    }

    /// In how many leaves one generation may deallocate. It leaves most of the room to writes.
    pub fn cleared_leaves(&self) -> usize {
        self.leaves.div_ceil(8)
    }

    /// Whether a generation has deallocated enough to be worth a checkpoint.
    pub fn is_worth_freeing(cleared_keys: u64, block_size: usize) -> bool {
        cleared_keys * block_size as u64 >= LEAST_GENERATION_BYTES
    }
}
