//! The guest's memory, as the VMM shares it.
//!
//! The guest can change any byte at any time, so no reference into it ever exists: bytes are
//! copied out once, and looked at only in our own memory.

mod backing;
mod registry;
mod truncation;

use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU32, Ordering};

pub use registry::{PageSize, Registered};
use rustix::io::Errno;
pub use truncation::{Guard, has_shrunk, survive_truncation};
use zerocopy::{FromBytes, IntoBytes};

use self::backing::{Backing, Backings};

/// The most regions, which is vfio-user's default.
const MAX_REGIONS: usize = 65_535;

/// Why an address cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BadAddress {
    /// No memory is there, or it is read-only.
    Unmapped,
    /// The guest has memory there, but the VMM did not share it.
    Unshared,
}

/// A range of guest addresses, and where its bytes are.
pub struct Region {
    /// The guest address at which it starts.
    pub address: u64,
    /// Its length in bytes.
    pub size: u64,
    /// Whether the device may write to it.
    pub writable: bool,
    /// The file and the offset in it, unless the VMM keeps this memory to itself.
    pub backing: Option<(OwnedFd, u64)>,
}

/// A region that has been added. It has no backing if the VMM does not share it.
#[derive(Clone)]
struct Mapped {
    start: u64,
    end: u64,
    writable: bool,
    backing: Option<Backing>,
}

/// The regions of guest memory that a vfio-user VMM has announced, mapped into this process.
#[derive(Clone, Default)]
pub struct GuestMemory {
    /// The regions, in order of address. They do not overlap.
    regions: Vec<Mapped>,
    backings: Backings,
}

impl GuestMemory {
    /// Adds a region. It must not be empty, or overlap another.
    pub fn map(&mut self, region: Region) -> io::Result<()> {
        let Region { address: start, size, writable, backing } = region;
        if size == 0 {
            return Err(Errno::INVAL.into());
        }
        let end = start.checked_add(size).ok_or(Errno::INVAL)?;
        let index = self.regions.partition_point(|other| other.end <= start);
        if self.regions.get(index).is_some_and(|other| other.start < end) {
            return Err(Errno::EXIST.into());
        }
        if self.regions.len() == MAX_REGIONS {
            return Err(Errno::NOSPC.into());
        }
        let backing = match backing {
            Some((fd, offset)) => {
                let bytes = offset..offset.checked_add(size).ok_or(Errno::INVAL)?;
                Some(self.backings.of(&fd.into(), bytes, writable)?)
            }
            None => None,
        };
        self.regions.insert(index, Mapped { start, end, writable, backing });
        Ok(())
    }

    /// Drops every region that the range touches.
    pub fn unmap(&mut self, address: u64, size: u64) {
        let end = address.saturating_add(size);
        self.regions.retain(|region| region.end <= address || end <= region.start);
    }

    /// Where the byte at `address` is in our process, and how many bytes follow it there.
    fn locate(&self, address: u64, write: bool) -> Result<(*mut u8, usize), BadAddress> {
        let region = self.regions.get(self.regions.partition_point(|region| region.end <= address));
        let region = region
            .filter(|region| region.start <= address && (region.writable || !write))
            .ok_or(BadAddress::Unmapped)?;
        let backing = region.backing.as_ref().ok_or(BadAddress::Unshared)?;
        let pointer = backing.start().wrapping_add((address - region.start) as usize);
        Ok((pointer, (region.end - address) as usize))
    }

    /// Calls `visit` with each part of a range: its pointer, offset into the range, and length.
    fn for_each_part(
        &self,
        address: u64,
        length: usize,
        write: bool,
        mut visit: impl FnMut(*mut u8, usize, usize),
    ) -> Result<(), BadAddress> {
        let mut done = 0;
        while done < length {
            // The sum is the end of a region at most, so it cannot overflow.
            let (pointer, available) = self.locate(address + done as u64, write)?;
            let part = available.min(length - done);
            visit(pointer, done, part);
            done += part;
        }
        if has_shrunk() { Err(BadAddress::Unmapped) } else { Ok(()) }
    }

    /// Checks that a range can be read, and also written if `write`.
    pub fn check(&self, address: u64, length: usize, write: bool) -> Result<(), BadAddress> {
        self.for_each_part(address, length, write, |_, _, _| {})
    }

    /// Copies bytes out of the guest.
    pub fn read(&self, address: u64, bytes: &mut [u8]) -> Result<(), BadAddress> {
        self.for_each_part(address, bytes.len(), false, |source, offset, length| {
            // SAFETY: `source` starts `length` bytes of a live mapping, which is apart from
            // `bytes`. Any value is a valid byte, so a racing guest spoils only its own data.
            unsafe { source.copy_to_nonoverlapping(bytes[offset..].as_mut_ptr(), length) }
        })
    }

    /// Copies bytes into the guest.
    pub fn write(&self, address: u64, bytes: &[u8]) -> Result<(), BadAddress> {
        self.for_each_part(address, bytes.len(), true, |destination, offset, length| {
            // SAFETY: `destination` starts `length` bytes of a live, writable mapping, which is
            // apart from `bytes` and to which no reference exists.
            unsafe { destination.copy_from_nonoverlapping(bytes[offset..].as_ptr(), length) }
        })
    }

    /// Copies a value out of the guest.
    pub fn read_value<T: FromBytes + IntoBytes>(&self, address: u64) -> Result<T, BadAddress> {
        let mut value = T::new_zeroed();
        self.read(address, value.as_mut_bytes()).map(|()| value)
    }

    fn dword(&self, address: u64) -> Result<&AtomicU32, BadAddress> {
        let (pointer, available) = self.locate(address, true)?;
        let pointer = pointer.cast::<u32>();
        if available < 4 || !pointer.is_aligned() {
            return Err(BadAddress::Unmapped);
        }
        // SAFETY: the four bytes are aligned and writable, and stay mapped while `self` is
        // borrowed. An atomic allows for the guest changing them.
        Ok(unsafe { AtomicU32::from_ptr(pointer) })
    }

    /// Reads a dword, and sees all that the guest wrote before it.
    pub fn load(&self, address: u64) -> Result<u32, BadAddress> {
        Ok(self.dword(address)?.load(Ordering::Acquire))
    }

    /// Writes a dword, which the guest sees only after all that was written before it.
    pub fn store(&self, address: u64, value: u32) -> Result<(), BadAddress> {
        self.dword(address).map(|dword| dword.store(value, Ordering::Release))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A region backed by a file of its own.
    fn region(address: u64, size: u64) -> Region {
        let file = tempfile::tempfile().unwrap();
        file.set_len(size).unwrap();
        Region { address, size, writable: true, backing: Some((file.into(), 0)) }
    }

    #[test]
    fn an_access_may_span_regions_but_not_a_gap() {
        let mut memory = GuestMemory::default();
        for address in [0x2000, 0x1000, 0x4000] {
            memory.map(region(address, 0x1000)).unwrap();
        }
        memory.write(0x1ffe, b"span").unwrap();
        assert_eq!(memory.read_value(0x1ffe), Ok(*b"span"));
        for address in [0xffe, 0x2ffe, 0x4ffe, u64::MAX - 1] {
            assert_eq!(memory.read_value::<u32>(address), Err(BadAddress::Unmapped));
        }
        assert_eq!(memory.load(0x1001), Err(BadAddress::Unmapped));
        memory.unmap(0x2800, 1);
        assert_eq!(memory.write(0x2000, b"x"), Err(BadAddress::Unmapped));
        assert_eq!(memory.read_value(0x1ffe), Ok(*b"sp"));
    }

    #[test]
    fn the_regions_of_one_file_share_a_mapping_even_when_there_are_more_than_a_process_may_have() {
        let file = tempfile::tempfile().unwrap();
        file.set_len(40_000 << 13).unwrap();
        let mut guests = [(); 2].map(|()| GuestMemory::default());
        for memory in &mut guests {
            for nth in 0..40_000 {
                // The gaps keep the kernel from joining separate mappings.
                let backing = Some((file.try_clone().unwrap().into(), nth << 13));
                memory
                    .map(Region { address: nth << 12, size: 4096, writable: true, backing })
                    .unwrap();
            }
        }
        guests[0].write((39_999 << 12) - 2, b"span").unwrap();
        assert_eq!(guests[1].read_value((39_999 << 12) - 2), Ok(*b"span"));
        let mut stored = [0; 2];
        std::os::unix::fs::FileExt::read_exact_at(&file, &mut stored, 39_999 << 13).unwrap();
        assert_eq!(&stored, b"an");

        file.set_len(40_001 << 13).unwrap();
        let backing = Some((file.into(), 40_000 << 13));
        guests[0].map(Region { address: 1 << 40, size: 4096, writable: true, backing }).unwrap();
        assert_eq!(guests[0].read_value(1 << 40), Ok(0u8), "a file may grow");
    }

    #[test]
    fn read_only_and_unshared_regions_are_respected() {
        let mut memory = GuestMemory::default();
        memory.map(Region { writable: false, ..region(0, 0x1000) }).unwrap();
        memory.map(Region { backing: None, ..region(0x1000, 0x1000) }).unwrap();
        assert_eq!(memory.read_value(0), Ok(0u8));
        assert_eq!(memory.write(0, b"x"), Err(BadAddress::Unmapped));
        assert_eq!(memory.store(0, 1), Err(BadAddress::Unmapped));
        assert_eq!(memory.read_value::<u8>(0x1000), Err(BadAddress::Unshared));
    }

    #[test]
    fn impossible_regions_are_refused() {
        let mut memory = GuestMemory::default();
        memory.map(region(0x1000, 0x2000)).unwrap();
        for (region, errno) in [
            (region(0, 0x2000), Errno::EXIST),
            (region(0x2000, 0x1000), Errno::EXIST),
            (region(0x8000, 0), Errno::INVAL),
            (region(u64::MAX - 0xfff, 0x2000), Errno::INVAL),
            (Region { size: 0x2000, ..region(0x8000, 0x1000) }, Errno::INVAL),
        ] {
            assert_eq!(Errno::from_io_error(&memory.map(region).unwrap_err()), Some(errno));
        }
    }
}
