//! Memory and descriptors that another process also holds.

use std::fs::File;
use std::io;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::AtomicU32;

use memmap2::MmapRaw;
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

/// A sealed file, mapped.
struct Segment {
    file: File,
    map: MmapRaw,
}

impl Segment {
    fn open(file: File) -> io::Result<Self> {
        if !fcntl_get_seals(&file)?.contains(SealFlags::SHRINK) {
            return Err(Errno::INVAL.into());
        }
        Ok(Self { map: MmapRaw::map_raw(&file)?, file })
    }
}

/// Plain data in shared memory, used by one process at a time. It starts as zeros.
pub struct Shared<T>(Segment, PhantomData<T>);

impl<T: FromBytes + IntoBytes> Shared<T> {
    pub fn open(file: File) -> io::Result<Self> {
        const { assert!(align_of::<T>() <= 4096) };
        mappable_length(&file, 0, size_of::<T>() as u64)?;
        Ok(Self(Segment::open(file)?, PhantomData))
    }
}

impl<T> Deref for Shared<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: `open` mapped room for a `T` at a page boundary, and any bytes are a valid `T`.
        // The supervisor lends the file to one user at a time, so only `self` reaches the mapping.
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
        Segment::open(file).map(Self)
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
