//! The pretend guest's memory.

use std::cell::Cell;
use std::fs::File;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::Ordering;

use rustix::fs::{MemfdFlags, memfd_create};
use vm_memory::{Bytes, FileOffset, MmapRegion, VolatileMemory};

use super::spec::PAGE;

/// Memory that the controller can be given. Addresses are the guest's physical ones.
#[derive(Debug)]
pub struct Memory {
    mapping: MmapRegion,
    base: u64,
    used: Cell<usize>,
}

impl Memory {
    /// Cuts its file to nothing, as a broken VMM might. It must not be touched afterwards.
    pub fn truncate(&self) {
        File::options()
            .write(true)
            .truncate(true)
            .open(format!("/proc/self/fd/{}", self.fd()))
            .unwrap();
    }

    /// Makes `size` bytes of zeros that begin at the address `base`.
    #[must_use]
    pub fn new(base: u64, size: usize) -> Self {
        let file = File::from(memfd_create("guest", MemfdFlags::CLOEXEC).unwrap());
        file.set_len(size as u64).unwrap();
        Self::map(FileOffset::new(file, 0), base, size)
    }

    pub(super) fn map(file: FileOffset, base: u64, size: usize) -> Self {
        Self { mapping: MmapRegion::from_file(file, size).unwrap(), base, used: Cell::new(0) }
    }

    /// The first address.
    #[must_use]
    pub fn base(&self) -> u64 {
        self.base
    }

    /// The address after the last.
    #[must_use]
    pub fn end(&self) -> u64 {
        self.base + self.mapping.size() as u64
    }

    /// The file behind it.
    #[must_use]
    pub fn fd(&self) -> RawFd {
        self.mapping.file_offset().unwrap().file().as_raw_fd()
    }

    /// Takes whole pages that were never used, and so hold zeros.
    pub fn allocate(&self, length: usize) -> u64 {
        let start = self.used.replace(self.used.get() + length.next_multiple_of(PAGE));
        assert!(self.used.get() <= self.mapping.size(), "out of guest memory");
        self.base + start as u64
    }

    /// Copies `bytes` to new pages.
    pub fn place(&self, bytes: &[u8]) -> u64 {
        let address = self.allocate(bytes.len());
        self.write(address, bytes);
        address
    }

    /// Makes a PRP list of all pages but the first of the `length` bytes at `buffer`.
    pub fn prp_list(&self, buffer: u64, length: usize) -> u64 {
        let pages = (buffer..buffer + length as u64).step_by(PAGE).skip(1);
        self.place(&pages.flat_map(u64::to_le_bytes).collect::<Vec<_>>())
    }

    /// Copies into the memory.
    pub fn write(&self, address: u64, bytes: &[u8]) {
        self.mapping.as_volatile_slice().write_slice(bytes, self.offset(address)).unwrap();
    }

    /// Copies out of the memory.
    #[must_use]
    pub fn read(&self, address: u64, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.mapping.as_volatile_slice().read_slice(&mut bytes, self.offset(address)).unwrap();
        bytes
    }

    /// Loads a dword at once, ordered against all other accesses.
    #[must_use]
    pub fn load(&self, address: u64) -> u32 {
        let slice = self.mapping.as_volatile_slice();
        u32::from_le(slice.load(self.offset(address), Ordering::SeqCst).unwrap())
    }

    /// Stores a dword at once, ordered against all other accesses.
    pub fn store(&self, address: u64, value: u32) {
        let slice = self.mapping.as_volatile_slice();
        slice.store(value.to_le(), self.offset(address), Ordering::SeqCst).unwrap();
    }

    fn offset(&self, address: u64) -> usize {
        (address - self.base) as usize
    }
}
