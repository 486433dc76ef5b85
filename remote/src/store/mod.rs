//! A target's thin storage: in files, on a block device or in RAM.
//!
//! Every call blocks until it is done. `docs/target-store.md` gives the stored format, and says
//! why it is crash-safe.

mod claims;
mod disk;
mod durable;
mod error;
mod files;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod fuzz;
mod heap;
mod journal;
mod layout;
mod map;
mod memory;
mod settings;
#[cfg(any(test, feature = "simulation"))]
pub(crate) mod simulated;
#[cfg(test)]
mod simulation;
mod space;
mod streaming;

use std::ops::Range;
use std::path::Path;

use uuid::Uuid;

pub(crate) use claims::{
    Caller, Claim, Claims, Grant, Refusal, allocate, grant, permits, release, seek,
};
pub use error::Error;
pub(crate) use files::create_dir;
pub(crate) use memory::MemoryStore;
pub(crate) use settings::{Settings, check_nqn};

/// The bytes of metadata in a block that has any.
pub(crate) const METADATA: usize = 16;

/// The address of one of the target's blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Lba(pub u64);

/// Changes whenever a write that was acknowledged, but not flushed, may have been lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CacheEpoch(pub u128);

impl CacheEpoch {
    fn fresh() -> Self {
        Self(Uuid::new_v4().as_u128())
    }
}

/// The shape of a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Geometry {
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

    pub fn fill_unwritten(self, block: &mut [u8]) {
        let (data, metadata) = block.split_at_mut(self.block_size);
        data.fill(0);
        metadata.fill(0xff);
    }
}

/// What hosts know a store by.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Identity {
    pub uuid: Uuid,
    pub nqn: String,
    pub geometry: Geometry,
}

/// Why a store could not do as asked. The store has logged the details.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    /// There is no room.
    Full,
    /// This block, the first such, is damaged or cannot be read.
    Unreadable(Lba),
    /// The operating system reported an error.
    Io,
}

/// One write of a group: whole blocks, lying at `bytes` in the group's buffer.
#[derive(Clone, Debug)]
pub(crate) struct Extent {
    pub first: Lba,
    pub bytes: Range<usize>,
}

/// Thin block storage. In buffers, each block's metadata follows its data.
///
/// The caller keeps addresses within the capacity. A change that fails may still take effect,
/// block by block.
pub(crate) trait Store: Send {
    fn identity(&self) -> &Identity;

    fn epoch(&self) -> CacheEpoch;

    /// Fills `blocks`. An unwritten block has zero data and all-ones metadata.
    fn read(&mut self, first: Lba, blocks: &mut [u8]) -> Result<(), Fault>;

    /// Whether a read has had to wait for the disk since the last call.
    fn take_cold(&mut self) -> bool {
        false
    }

    /// Starts to fetch what says where blocks are, which a write needs too.
    fn prefetch_entries(&mut self, _blocks: Range<Lba>) {}

    /// Starts to fetch blocks that are about to be read, so that the disk can work on many at once.
    fn prefetch(&mut self, _blocks: Range<Lba>) {}

    /// Applies the writes in order. Once this returns, they outlive the process.
    fn write(&mut self, buffer: &[u8], writes: &[Extent]) -> Result<(), Fault>;

    /// Makes blocks unwritten.
    fn deallocate(&mut self, blocks: Range<Lba>) -> Result<(), Fault>;

    /// Makes every change of this epoch outlive a power cut.
    fn sync(&mut self) -> Result<(), Fault>;

    /// The first of `blocks` that is not known to be unwritten.
    fn first_written(&mut self, blocks: Range<Lba>) -> Result<Option<Lba>, Fault>;

    fn claims(&self) -> &Claims;

    /// Records, or with `None` removes, the claim that starts at the GiB numbered `start`.
    fn set_claim(&mut self, start: u64, claim: Option<Claim>) -> Result<(), Fault>;

    /// Records, or with `None` removes, the grant of the claim that starts there.
    fn set_grant(&mut self, start: u64, grant: Option<Grant>) -> Result<(), Fault>;

    /// Does one step of the housekeeping that suits an idle moment, and says if more remains.
    fn rest(&mut self) -> bool {
        false
    }

    /// Syncs, and records that nothing can have been lost. No change may follow.
    fn close(&mut self) -> Result<(), Error> {
        Ok(())
    }
}

/// Opens or creates the store in `dir`, with its blocks on `device` if there is one.
pub(crate) fn open(
    dir: &Path,
    device: Option<&Path>,
    settings: &Settings,
) -> Result<Box<dyn Store>, Error> {
    settings.check()?;
    let disk = files::Files::open(dir, device)?;
    Ok(Box::new(durable::DurableStore::open(disk, settings, boot_id(), journal::RECORDS)?))
}

/// Names this run of the kernel, and so of its page cache. Without `/proc`, every start of the
/// process counts as a new boot, which errs on the safe side.
fn boot_id() -> Uuid {
    let text = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    Uuid::parse_str(text.trim()).unwrap_or_else(|_| Uuid::new_v4())
}
