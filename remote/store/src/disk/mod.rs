//! The [`Disk`] trait, through which a store reaches its files, and its real implementation. Tests
//! implement it too, to inject faults.

mod files;
mod real;
mod ring;
mod threads;

use std::io;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::ptr::NonNull;

pub use self::files::create_dir;
pub(crate) use self::real::RealDisk;
pub use self::ring::reserve_rings;

/// One of a store's address spaces. Each is synced on its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Area {
    /// The label and the blocks.
    Data,
    /// The superblock. In format 1, the map follows it.
    Head,
    /// The first copy of the map's pages.
    MapA,
    /// The second copy.
    MapB,
    /// Both copies of the journal.
    Journal,
}

impl Area {
    /// The two copies of the map's pages.
    pub const MAPS: [Self; 2] = [Self::MapA, Self::MapB];
}

/// What an [`Operation`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// Fills the memory, with zeros where nothing was ever written.
    Read,
    Write,
    /// Makes durable the area's writes that had completed when this started. After a failure,
    /// reads may go on returning writes that will never reach the medium.
    Sync,
    /// Sets space aside, so that writing there never finds the file system full.
    Reserve,
    /// Gives up part of the data area, if the storage can take it back.
    Discard,
    /// Makes the area end at the start of the range.
    Truncate,
}

/// One operation on a disk. In the data area, it crosses no multiple of 1 TiB.
#[derive(Clone, Debug)]
pub(crate) struct Operation {
    /// The number by which its completion is recognized.
    pub token: u64,
    pub kind: Kind,
    pub area: Area,
    pub bytes: Range<u64>,
    /// For a read or a write: as many bytes of memory as `bytes` has.
    pub memory: NonNull<u8>,
}

// SAFETY: `Disk::start` lends the memory to the operation alone, whichever thread carries it out.
unsafe impl Send for Operation {}

impl Operation {
    pub fn length(&self) -> usize {
        (self.bytes.end - self.bytes.start) as usize
    }
}

/// The completion of an [`Operation`].
pub(crate) struct Finished {
    pub token: u64,
    pub result: io::Result<()>,
}

/// Storage with a volatile cache, whose operations complete in any order. Until an area is synced,
/// a power cut may keep or drop each 512-byte sector that was written to it.
pub(crate) trait Disk {
    /// Queues an operation.
    ///
    /// # Safety
    ///
    /// Its memory stays valid until [`Self::reap`] has returned its token. Until then nothing else
    /// writes to that memory, or reads it if the operation is a read.
    unsafe fn start(&self, operation: Operation);

    /// Starts the queued operations.
    fn submit(&self);

    /// Appends the operations that have ended to `finished`. With `wait` it may sleep until one has.
    fn reap(&self, wait: bool, finished: &mut Vec<Finished>);

    /// One of these is readable while there is something to reap.
    fn descriptors(&self) -> Vec<BorrowedFd<'_>>;

    /// The area's present length in bytes.
    fn length(&self, area: Area) -> u64;

    /// The size of the block device that is the data area, if it is one.
    fn device_size(&self) -> Option<u64>;

    /// How many more bytes the data area may take for optional work, such as compaction.
    fn spare_bytes(&self) -> u64;

    /// Sets the size of the data area's smallest reads and writes. Call it before the first that is
    /// smaller than a page.
    fn set_block_size(&self, _bytes: usize) {}

    /// The file that holds `offset`, and the offset within that file.
    fn locate(&self, area: Area, offset: u64) -> (String, u64);

    /// The size to which the data area can grow.
    fn data_limit(&self) -> u64 {
        self.device_size().unwrap_or(files::DATA_FILES as u64 * files::FILE_SPAN)
    }

    /// Names the area's first file, for a message.
    fn name(&self, area: Area) -> String {
        self.locate(area, 0).0
    }

    /// Describes the location of a byte, for a message.
    fn location(&self, area: Area, offset: u64) -> String {
        let (file, offset) = self.locate(area, offset);
        format!("byte {offset} of {file}")
    }
}
