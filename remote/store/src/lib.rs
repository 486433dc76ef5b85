//! A target's thin storage: in files, on a block device or in RAM.
//!
//! [`MemoryStore`] answers at once. [`DiskStore`] takes requests and completes them later, on its
//! caller's thread and without ever waiting for the disk. Its layers, from the top:
//!
//! 1. `engine` runs each request, and the checkpoints and housekeeping, as a task.
//! 2. `changes` holds what has changed since the last checkpoint, and `journal` records it.
//! 3. `tree` is the copy-on-write map with its cache, and `space` knows which slots are free.
//! 4. `runtime` runs the tasks, and turns what they wait for into operations on a `disk`.
//!
//! `offline` migrates, checks and repairs a store that is not serving. `docs/target-store.md` gives
//! the stored `format`, and says why it is crash-safe.

mod bitmap;
mod buffer;
mod changes;
mod claims;
mod disk;
mod engine;
mod error;
mod format;
mod head;
mod journal;
mod label;
mod map;
mod memory;
mod offline;
mod reader;
mod request;
mod runtime;
mod settings;
mod space;
#[cfg(any(test, feature = "simulation"))]
#[doc(hidden)]
pub mod testing;
mod tree;

pub use claims::{EPOCHS, IS_ROLLED_BACK, NO_CHUNKS, STAMPS};
pub use disk::{create_dir, reserve_rings};
pub use engine::DiskStore;
pub use error::Error;
pub use memory::MemoryStore;
pub use offline::{Loss, Report, check, prepare_migration};
pub use request::{Action, Blocks, Caller, Completion, Fault, Request, RequestId, Store, ZeroTags};
pub use settings::{Settings, Tuning, check_nqn};
use uuid::Uuid;

/// The bytes of metadata in a block that has any.
pub const METADATA: usize = 16;

/// The address of one of the target's blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lba(pub u64);

/// Changes whenever a write that was acknowledged, but not flushed, may have been lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheEpoch(pub u128);

impl CacheEpoch {
    fn fresh() -> Self {
        Self(Uuid::new_v4().as_u128())
    }
}

/// The shape of a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// The bytes of data in a block.
    pub block_size: usize,
    /// The bytes of metadata in a block.
    pub metadata: usize,
    /// The capacity.
    pub blocks: u64,
}

impl Geometry {
    /// The size of a block with its metadata.
    pub fn stride(self) -> usize {
        self.block_size + self.metadata
    }

    fn blocks_per_gib(self) -> u64 {
        (1 << 30) / self.block_size as u64
    }

    /// The whole GiBs of the capacity.
    fn gibs(self) -> u64 {
        self.blocks / self.blocks_per_gib()
    }

    /// Makes `block` what an unwritten one reads as: zero data and all-ones metadata.
    pub fn fill_unwritten(self, block: &mut [u8]) {
        let (data, metadata) = block.split_at_mut(self.block_size);
        data.fill(0);
        metadata.fill(0xff);
    }
}

/// What hosts know a store by.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    /// It never changes.
    pub uuid: Uuid,
    /// The subsystem's name.
    pub nqn: String,
    /// The namespace's shape.
    pub geometry: Geometry,
}
