//! A target's thin storage: in files, on a block device or in RAM.
//!
//! [`MemoryStore`] answers at once. [`DiskStore`] takes requests and completes them later, on its
//! caller's thread and without ever waiting for the disk. It never overwrites a block: new data
//! goes to a free *slot*, a *journal* records that, and a *checkpoint* later folds one *generation*
//! of the journal into the *map* from blocks to slots. Its layers, from the top:
//!
//! 1. `engine` runs each request, and the checkpoints and housekeeping, as a task.
//! 2. `map` finds a block's entry, and `reader` reads and verifies the data that it leads to.
//! 3. `changes` holds what has changed since the last checkpoint, and `journal` records it.
//! 4. `tree` stores the map's pages, with a cache, and `space` knows which slots are free.
//! 5. `head` keeps the superblock, and `label` ties the data area to it.
//! 6. `runtime` runs the tasks, and turns what they wait for into operations on a `disk`.
//!
//! Both kinds of store keep `claims`, which say who owns which chunks. `offline` migrates, checks
//! and repairs a store that is not serving. `format` has the stored structures, and
//! `docs/target-store.md` says why they are crash-safe.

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

/// The size in bytes of a block's metadata, in a store whose blocks have any.
pub const METADATA: usize = 16;

/// The address of one of the target's blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lba(pub u64);

/// A random value that changes whenever a write that was acknowledged, but not flushed, may have
/// been lost. Hosts compare it to learn of such a loss.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheEpoch(pub u128);

impl CacheEpoch {
    fn fresh() -> Self {
        Self(Uuid::new_v4().as_u128())
    }
}

/// The block format and the capacity of a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// The bytes of data in a block.
    pub block_size: usize,
    /// The bytes of metadata in a block.
    pub metadata: usize,
    /// The capacity, in blocks.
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

    /// The capacity in GiB, rounded down.
    fn gibs(self) -> u64 {
        self.blocks / self.blocks_per_gib()
    }

    /// Fills `block` with what an unwritten block reads as: zero data and all-ones metadata.
    pub fn fill_unwritten(self, block: &mut [u8]) {
        let (data, metadata) = block.split_at_mut(self.block_size);
        data.fill(0);
        metadata.fill(0xff);
    }
}

/// The names and the geometry by which hosts know a store.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    /// The store's UUID, which never changes.
    pub uuid: Uuid,
    /// The NVMe Qualified Name of the subsystem.
    pub nqn: String,
    /// The block format and the capacity of the namespace.
    pub geometry: Geometry,
}
