//! Memory and descriptors that another process also holds.

use std::fs::File;
use std::io;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::AtomicU32;

use memmap2::{MmapOptions, MmapRaw};
use rustix::fs::{
    FileType, MemfdFlags, SealFlags, fcntl_add_seals, fcntl_get_seals, fstat, memfd_create,
};
use rustix::io::Errno;
use zerocopy::{FromBytes, IntoBytes};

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

/// Whether a write to `fd` could block. An eventfd is set not to, even when its count is full.
pub fn may_block(fd: impl AsFd) -> bool {
    let kind = fstat(&fd).map(|stat| FileType::from_raw_mode(stat.st_mode));
    !matches!(kind, Ok(FileType::Unknown | FileType::RegularFile))
        || rustix::io::ioctl_fionbio(fd, true).is_err()
}

/// A sealed file, mapped from some offset to its end.
struct Segment {
    file: File,
    map: MmapRaw,
}

impl Segment {
    fn open(file: File, offset: u64) -> io::Result<Self> {
        if !fcntl_get_seals(&file)?.contains(SealFlags::SHRINK) {
            return Err(Errno::INVAL.into());
        }
        Ok(Self { map: MmapOptions::new().offset(offset).map_raw(&file)?, file })
    }
}

/// One of a file's rows of plain data, used by one thread at a time. It starts as zeros.
pub struct Shared<T>(Segment, PhantomData<T>);

impl<T: FromBytes + IntoBytes> Shared<T> {
    /// How much of the file each row takes. No machine has larger pages.
    pub const ROW: usize = size_of::<T>().next_multiple_of(64 << 10);

    pub fn open(file: File, row: usize) -> io::Result<Self> {
        const { assert!(align_of::<T>() <= 4096) };
        let offset = (row * Self::ROW) as u64;
        mappable_length(&file, offset, size_of::<T>() as u64)?;
        Ok(Self(Segment::open(file, offset)?, PhantomData))
    }

    /// Opens another row of the same file.
    pub fn row(&self, row: usize) -> io::Result<Self> {
        Self::open(self.0.file.try_clone()?, row)
    }
}

impl<T> Deref for Shared<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: `open` mapped room for a `T` at a page boundary, and any bytes are a valid `T`.
        // The supervisor lends the file to one process at a time, and that lets one worker at a
        // time use a row, so only `self` reaches it while this borrow lasts.
        unsafe { &*self.0.map.as_ptr().cast() }
    }
}

impl<T> DerefMut for Shared<T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`, and this borrow of `self` is the only one.
        unsafe { &mut *self.0.map.as_mut_ptr().cast() }
    }
}

/// Dwords that another process may change at any time.
pub struct SharedDwords(Segment);

impl SharedDwords {
    pub fn open(file: File) -> io::Result<Self> {
        Segment::open(file, 0).map(Self)
    }
}

impl Deref for SharedDwords {
    type Target = [AtomicU32];

    fn deref(&self) -> &[AtomicU32] {
        // SAFETY: the mapping starts at a page boundary, lives as long as `self`, and is sealed
        // against shrinking. Atomics allow for the other process's writes.
        unsafe { std::slice::from_raw_parts(self.0.map.as_ptr().cast(), self.0.map.len() / 4) }
    }
}

impl AsFd for SharedDwords {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.file.as_fd()
    }
}
