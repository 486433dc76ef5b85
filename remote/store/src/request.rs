//! What a store is asked, and how it answers.

use std::ops::Range;
use std::os::fd::BorrowedFd;

use uuid::Uuid;

use crate::{CacheEpoch, Error, Geometry, Identity, Lba, METADATA};

/// The tags in the protection information of the blocks that Write Zeroes writes. Their guard is
/// always zero.
#[derive(Clone, Copy, Debug)]
pub struct ZeroTags {
    /// Every block's application tag.
    pub app_tag: u16,
    /// The first block's reference tag. It counts up from there.
    pub ref_tag: u32,
}

/// The metadata of the block of zeros that is `index` blocks into its request.
pub(crate) fn zero_metadata(tags: Option<ZeroTags>, index: u64) -> [u8; METADATA] {
    let mut metadata = [0; METADATA];
    if let Some(ZeroTags { app_tag, ref_tag }) = tags {
        metadata[10..12].copy_from_slice(&app_tag.to_be_bytes());
        metadata[12..].copy_from_slice(&ref_tag.wrapping_add(index as u32).to_be_bytes());
    }
    metadata
}

/// What a request does. The caller keeps addresses within the capacity. A change that fails may
/// still take effect, block by block.
#[derive(Clone, Debug)]
#[allow(missing_docs, reason = "each variant's comment covers its fields")]
pub enum Action {
    /// Does nothing. With [`Request::sync`], it is a flush.
    Nothing,
    /// Waits until no earlier request of the caller's can still change anything.
    Drain,
    /// Waits as [`Self::Drain`] does. It is refused if a later writer of the caller's host has had
    /// a grant. The result is the latest epoch of that host's grants.
    Fence,
    /// Reads blocks. An unwritten block reads as zero data with all-ones metadata.
    Read(Range<Lba>),
    /// Writes blocks. Once it has completed, they survive a kill of the process.
    Write(Range<Lba>),
    /// Writes blocks of zeros, whose metadata is zeros but for the tags.
    WriteZeroes(Range<Lba>, Option<ZeroTags>),
    /// Makes blocks unwritten.
    Deallocate(Range<Lba>),
    /// Makes the blocks of several ranges unwritten, if the caller may touch them all.
    DeallocateListed(Vec<Range<Lba>>),
    /// Gives `owner` the first run of `count` aligned chunks, each of `chunk_gibs`, that have no
    /// owner and no written block. The result is the number of its first chunk. A store that fails
    /// [`Self::CheckRoom`] gives none.
    Allocate { owner: Uuid, chunk_gibs: u64, count: u64 },
    /// Fails with [`Fault::Full`] if new blocks would find no room.
    CheckRoom,
    /// Deallocates the chunks of `owner`, and only then frees them.
    Release { owner: Uuid },
    /// Gives the chunks of `owner` to the caller. It is refused if their epoch is later, or is the
    /// same and another holder's.
    ///
    /// With `known_stamp`, their stamp goes up by one and is the result. If it is below the known
    /// one, they are marked as rolled back instead, and the result has [`crate::IS_ROLLED_BACK`].
    Grant { owner: Uuid, epoch: u64, known_stamp: Option<u64> },
    /// Accepts the chunks of `owner` as current, although they may be an older copy. The result is
    /// their stamp, which is then at least the known one, with [`crate::IS_ROLLED_BACK`] if they
    /// were not current before.
    AcceptRollback { owner: Uuid, known_stamp: u64 },
    /// Finds the first block from `from` on that may have been written, in the run of `owner` that
    /// holds `from`. The result is its LBA, or all ones if there is none. It is denied if there is
    /// no such run.
    Seek { owner: Uuid, from: Lba },
}

impl Action {
    /// The ranges of blocks that the action reads or changes.
    pub(crate) fn ranges(&self) -> &[Range<Lba>] {
        match self {
            Self::Read(blocks)
            | Self::Write(blocks)
            | Self::WriteZeroes(blocks, _)
            | Self::Deallocate(blocks) => std::slice::from_ref(blocks),
            Self::DeallocateListed(ranges) => ranges,
            _ => &[],
        }
    }
}

/// The host that a request comes from, and what it may touch.
#[derive(Clone, Copy, Debug)]
pub struct Caller {
    /// The UUID by which grants name the host.
    pub holder: Uuid,
    /// Whether the host is confined to the chunks that it holds. Otherwise it may also touch blocks
    /// that have no owner.
    pub confined: bool,
    /// The epoch with which its host has fenced, if it has.
    pub writer_epoch: Option<u64>,
}

/// One command for a store.
#[derive(Clone, Debug)]
pub struct Request {
    /// What the store is to do.
    pub action: Action,
    /// The host that sent the request.
    pub caller: Caller,
    /// Whether this request, and every change that completed before it, must survive a power cut.
    pub sync: bool,
}

/// Why a store did not do as asked. It has logged the details of any failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// There is no room.
    Full,
    /// A block is damaged or cannot be read. This is the first such block of the request.
    Unreadable(Lba),
    /// The operating system reported an error.
    Io,
    /// The blocks or chunks are not the caller's.
    Denied,
    /// The chunks have been granted to a later writer.
    Superseded {
        /// The epoch of that writer's grant.
        epoch: u64,
        /// Whether that writer is on another host than the caller.
        by_another_holder: bool,
    },
    /// The chunks are marked as rolled back.
    RolledBack,
    /// No run of free chunks is long enough. The longest has this many.
    LongestRun(u64),
}

/// The blocks that a read found, in the buffer that the disk filled.
#[derive(Clone, Copy, Debug)]
pub struct Blocks<'a> {
    pub(crate) geometry: Geometry,
    pub(crate) buffer: &'a [u8],
    pub(crate) blocks: &'a [ReadBlock],
}

/// One block of a read.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ReadBlock {
    /// The offset of its data in the buffer, or `None` if it is unwritten.
    pub offset: Option<usize>,
    pub metadata: [u8; METADATA],
}

static ZEROS: [u8; 4096] = [0; _];

impl<'a> Blocks<'a> {
    /// No blocks. Every completion has this, except that of a read which succeeded.
    pub const NONE: Self = Self {
        geometry: Geometry { block_size: 0, metadata: 0, blocks: 0 },
        buffer: &[],
        blocks: &[],
    };

    /// The size of the blocks in bytes, metadata included.
    pub fn len(&self) -> usize {
        self.blocks.len() * self.geometry.stride()
    }

    /// Whether there are no blocks.
    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    /// Each block's data and metadata.
    pub fn iter(self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        let Geometry { block_size, metadata, .. } = self.geometry;
        self.blocks.iter().map(move |block| {
            let data = block.offset.map_or(&ZEROS[..], |offset| &self.buffer[offset..]);
            (&data[..block_size], &block.metadata[..metadata])
        })
    }

    /// Copies the blocks to the start of `bytes`, with each block's metadata after its data.
    pub fn copy_to(self, mut bytes: &mut [u8]) {
        for part in self.iter().flat_map(|(data, metadata)| [data, metadata]) {
            let (room, rest) = bytes.split_at_mut(part.len());
            room.copy_from_slice(part);
            bytes = rest;
        }
    }
}

/// Names a request until it completes. The numbers are small, and are used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestId(pub usize);

/// The outcome of a request.
#[derive(Clone, Copy, Debug)]
pub struct Completion<'a> {
    /// The identifier that [`Store::submit`] returned for the request.
    pub id: RequestId,
    /// The result, which on success is zero unless the [`Action`] names one.
    pub result: Result<u64, Fault>,
    /// The blocks that a read found.
    pub blocks: Blocks<'a>,
}

/// A store that completes requests some time after it takes them, and never blocks.
///
/// Requests that share a block, of which either is a change, take effect in the order of their
/// submission. Others may complete in any order.
pub trait Store: Send {
    /// The names and the geometry by which hosts know the store.
    fn identity(&self) -> &Identity;

    /// The current cache epoch. It changes only in [`Self::advance`].
    fn epoch(&self) -> CacheEpoch;

    /// Whether the store has room for another read or write. Collecting completions makes room.
    fn has_room(&self) -> bool;

    /// Takes a request. A write's `data` has each block's metadata after its data.
    fn submit(&mut self, request: Request, data: &[u8]) -> RequestId;

    /// Starts the requests that have been submitted. Returns whether any completion is waiting to
    /// be collected.
    fn dispatch(&mut self) -> bool;

    /// Processes some of the operations that the disk has finished, and starts the work that waited
    /// for them.
    fn advance(&mut self);

    /// Calls `deliver` with the completion of each request that has ended.
    fn collect(&mut self, deliver: &mut dyn FnMut(Completion<'_>));

    /// The descriptors to poll. Call [`Self::advance`] whenever one of them is readable.
    fn descriptors(&self) -> Vec<BorrowedFd<'_>>;

    /// Whether [`Self::advance`] or [`Self::collect`] has anything to do, or will have.
    fn is_busy(&self) -> bool;

    /// Advances the clock by which housekeeping is timed. Call it twice a second.
    fn tick(&mut self);

    /// Finishes all requests, syncs, and records a clean shutdown, so that the next start keeps the
    /// cache epoch. This blocks.
    fn close(self: Box<Self>) -> Result<(), Error>;
}
