//! Memory and descriptors that another process also holds.

use std::fs::File;
use std::io;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut, Range};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::sync::Mutex;
use std::sync::atomic::AtomicU32;

use memmap2::{MmapOptions, MmapRaw};
use rustix::fs::{
    FileType, MemfdFlags, SealFlags, fcntl_add_seals, fcntl_get_seals, fstat, memfd_create,
};
use rustix::io::Errno;
use zerocopy::{FromBytes, IntoBytes};

use crate::sync::lock;

/// Makes a zeroed file in memory, whose size nobody can change.
pub fn sealed_file(name: &str, size: usize) -> io::Result<File> {
    let file = File::from(memfd_create(name, MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?);
    file.set_len(size as u64)?;
    fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
    Ok(file)
}

/// Checks that another process's file has `size` bytes at `offset`, and returns that size.
/// Touching a mapping past the end of its file would kill this process.
pub fn mappable_length(file: &File, offset: u64, size: u64) -> io::Result<usize> {
    let (metadata, end) = (file.metadata()?, offset.checked_add(size).ok_or(Errno::INVAL)?);
    if metadata.is_file() && end > metadata.len() {
        return Err(Errno::INVAL.into());
    }
    Ok(size.try_into().map_err(|_| Errno::INVAL)?)
}

/// Whether a write to `fd` could block. It makes an eventfd non-blocking, so that a write to it
/// does not block even when its count is full.
pub fn may_block(fd: impl AsFd) -> bool {
    let kind = fstat(&fd).map(|stat| FileType::from_raw_mode(stat.st_mode));
    !matches!(kind, Ok(FileType::Unknown | FileType::RegularFile))
        || rustix::io::ioctl_fionbio(fd, true).is_err()
}

/// Some bytes of a file, and how this process refers to them.
#[derive(Clone, PartialEq, Eq)]
struct Extent {
    device: u64,
    inode: u64,
    bytes: Range<u64>,
    /// Whether they are reached through `&mut`, which allows no other reference.
    is_exclusive: bool,
}

impl Extent {
    fn conflicts_with(&self, other: &Self) -> bool {
        (self.device, self.inode) == (other.device, other.inode)
            && self.bytes.start < other.bytes.end
            && other.bytes.start < self.bytes.end
            && (self.is_exclusive || other.is_exclusive)
    }
}

/// The extent of every [`Claim`]. Two mappings of one file have different addresses, so the
/// compiler cannot see that references into them overlap.
static CLAIMED: Mutex<Vec<Extent>> = Mutex::new(Vec::new());

/// The right to refer to an extent.
struct Claim(Extent);

impl Claim {
    fn take(extent: &Extent) -> io::Result<Self> {
        let mut claimed = lock(&CLAIMED);
        if claimed.iter().any(|other| other.conflicts_with(extent)) {
            return Err(Errno::BUSY.into());
        }
        claimed.push(extent.clone());
        Ok(Self(extent.clone()))
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut claimed = lock(&CLAIMED);
        if let Some(index) = claimed.iter().position(|extent| *extent == self.0) {
            claimed.swap_remove(index);
        }
    }
}

/// Some bytes of a sealed file, mapped.
struct Segment {
    file: File,
    map: MmapRaw,
    extent: Extent,
}

impl Segment {
    fn open(file: File, bytes: Range<u64>, is_exclusive: bool) -> io::Result<Self> {
        if !fcntl_get_seals(&file)?.contains(SealFlags::SHRINK) {
            return Err(Errno::INVAL.into());
        }
        let length = mappable_length(&file, bytes.start, bytes.end - bytes.start)?;
        let map = MmapOptions::new().offset(bytes.start).len(length).map_raw(&file)?;
        let metadata = file.metadata()?;
        let extent = Extent { device: metadata.dev(), inode: metadata.ino(), bytes, is_exclusive };
        Ok(Self { file, map, extent })
    }
}

/// One `T` in a file that holds an array of them, each of which starts as zeros. The row is mapped,
/// but it cannot be read or written until it is claimed.
pub struct Row<T> {
    segment: Segment,
    content: PhantomData<T>,
}

impl<T: FromBytes + IntoBytes> Row<T> {
    /// How much of the file each row takes. No machine has larger pages.
    pub const SIZE: usize = size_of::<T>().next_multiple_of(64 << 10);

    /// Maps the row with index `row`. The file must be sealed against shrinking.
    pub fn open(file: File, row: usize) -> io::Result<Self> {
        const { assert!(align_of::<T>() <= 4096) };
        let start = row.checked_mul(Self::SIZE).ok_or(Errno::INVAL)? as u64;
        let segment = Segment::open(file, start..start + size_of::<T>() as u64, true)?;
        Ok(Self { segment, content: PhantomData })
    }

    /// Takes exclusive access to the row. It fails only if something else in this process has
    /// claimed it.
    pub fn claim(self) -> io::Result<Shared<T>> {
        Ok(Shared { _claim: Claim::take(&self.segment.extent)?, row: self })
    }
}

/// A [`Row`] that nothing else in this process can reach.
pub struct Shared<T> {
    row: Row<T>,
    _claim: Claim,
}

impl<T: FromBytes + IntoBytes> Shared<T> {
    /// Opens a row of the same file.
    pub fn row(&self, row: usize) -> io::Result<Row<T>> {
        Row::open(self.row.segment.file.try_clone()?, row)
    }
}

impl<T> Deref for Shared<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: `Row::open` mapped room for a `T` at a page boundary, and any bytes are a valid
        // `T`. The claim keeps the rest of this process away from them, and the supervisor lends
        // the file to one process at a time.
        unsafe { &*self.row.segment.map.as_ptr().cast() }
    }
}

impl<T> DerefMut for Shared<T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`, and this borrow of `self` is the only one.
        unsafe { &mut *self.row.segment.map.as_mut_ptr().cast() }
    }
}

/// Dwords that another process may change at any time.
pub struct SharedDwords {
    segment: Segment,
    _claim: Claim,
}

impl SharedDwords {
    /// Maps all of a file, which must be sealed against shrinking.
    pub fn open(file: File) -> io::Result<Self> {
        let length = file.metadata()?.len();
        let segment = Segment::open(file, 0..length, false)?;
        Ok(Self { _claim: Claim::take(&segment.extent)?, segment })
    }
}

impl Deref for SharedDwords {
    type Target = [AtomicU32];

    fn deref(&self) -> &[AtomicU32] {
        let map = &self.segment.map;
        // SAFETY: the mapping starts at a page boundary, lives as long as `self`, and is sealed
        // against shrinking. Atomics allow for the other process's writes.
        unsafe { std::slice::from_raw_parts(map.as_ptr().cast(), map.len() / 4) }
    }
}

impl AsFd for SharedDwords {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.segment.file.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_has_one_user_at_a_time_however_it_is_opened() {
        let file = sealed_file("rows", 2 * Row::<u64>::SIZE).unwrap();
        let copy = || file.try_clone().unwrap();
        let mut first = Row::<u64>::open(copy(), 0).unwrap().claim().unwrap();
        *first = 7;
        assert!(first.row(0).unwrap().claim().is_err());
        assert!(Row::<u8>::open(copy(), 0).unwrap().claim().is_err());
        assert!(SharedDwords::open(copy()).is_err());

        let (_second, again) = (first.row(1).unwrap().claim().unwrap(), first.row(0).unwrap());
        drop(first);
        assert_eq!(*again.claim().unwrap(), 7);
    }
}
