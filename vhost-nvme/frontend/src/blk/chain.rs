//! A request's descriptors, read once and kept as one run of bytes (virtio 1.2 section 2.7.5).
//!
//! `virtio-queue` has no way to walk the chain of a request that an earlier process took, and
//! ends a bad chain without saying why.

use virtio_queue::desc::split::Descriptor;
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend};

use super::memory::{Memory, Outside};

/// The most descriptors in a chain, as in QEMU. It also ends one that loops.
const MAX_DESCRIPTORS: usize = 1024;
const DESCRIPTOR: u32 = size_of::<Descriptor>() as u32;

/// A ring's table of descriptors, in guest memory.
#[derive(Clone, Copy)]
pub(crate) struct DescriptorTable {
    pub(crate) address: u64,
    pub(crate) entries: u16,
}

/// The bytes that one descriptor names.
#[derive(Clone, Copy, Debug)]
struct Segment {
    address: u64,
    length: u32,
}

/// The bytes that the device reads, followed by those that it writes.
#[derive(Debug, Default)]
pub(crate) struct Chain {
    segments: Vec<Segment>,
    pub(crate) readable: u64,
    pub(crate) writable: u64,
}

impl Chain {
    /// Replaces this chain with the one at `head` in `table`. An error says what is
    /// wrong with it. Such a chain has no status byte that can be trusted.
    pub(crate) fn load(
        &mut self,
        memory: &Memory,
        table: DescriptorTable,
        head: u16,
    ) -> Result<(), &'static str> {
        self.segments.clear();
        self.readable = 0;
        self.writable = 0;
        let mut entries = u32::from(table.entries);
        let mut table = table.address;
        let mut index = head;
        let mut indirect = false;
        loop {
            if u32::from(index) >= entries {
                return Err("a descriptor's index is out of range");
            }
            let address = table.checked_add(u64::from(index) * u64::from(DESCRIPTOR));
            let descriptor: Descriptor = address
                .and_then(|address| memory.guest.read_obj(GuestAddress(address)).ok())
                .ok_or("a descriptor is outside guest memory")?;
            let (address, length) = (descriptor.addr().0, descriptor.len());
            if descriptor.refers_to_indirect_table() {
                if indirect || descriptor.has_next() || !length.is_multiple_of(DESCRIPTOR) {
                    return Err("an indirect table is nested, chained or not whole descriptors");
                }
                table = address;
                entries = length / DESCRIPTOR;
                index = 0;
                indirect = true;
                continue;
            }
            if self.segments.len() == MAX_DESCRIPTORS {
                return Err("a chain loops, or has over 1,024 descriptors");
            }
            self.segments.push(Segment { address, length });
            if descriptor.is_write_only() {
                self.writable += u64::from(length);
            } else if self.writable == 0 {
                self.readable += u64::from(length);
            } else {
                return Err("a readable descriptor follows a writable one");
            }
            if !descriptor.has_next() {
                return self.check_ends(memory);
            }
            index = descriptor.next();
        }
    }

    fn check_ends(&self, memory: &Memory) -> Result<(), &'static str> {
        let last = self.segments.iter().rfind(|segment| segment.length > 0);
        let status = last.and_then(|last| last.address.checked_add(u64::from(last.length) - 1));
        if self.readable + self.writable > u32::MAX.into() {
            Err("a chain has over 4 GiB")
        } else if self.writable == 0 {
            Err("a chain has no status byte")
        } else if !status.is_some_and(|at| memory.guest.address_in_range(GuestAddress(at))) {
            Err("a status byte is outside guest memory")
        } else {
            Ok(())
        }
    }

    /// Whether all of its bytes lie in guest memory.
    pub(crate) fn is_inside(&self, memory: &Memory) -> bool {
        self.segments.iter().all(|&Segment { address, length }| {
            length == 0 || memory.guest.check_range(GuestAddress(address), length as usize)
        })
    }

    /// A cursor `offset` bytes into the chain.
    pub(crate) fn at<'a>(&'a self, memory: &'a Memory, offset: u64) -> Cursor<'a> {
        Cursor { memory, segments: &self.segments, offset }
    }
}

/// A position in a [`Chain`].
pub(crate) struct Cursor<'a> {
    memory: &'a Memory,
    segments: &'a [Segment],
    /// The position, in bytes from the start of `segments`.
    offset: u64,
}

impl Cursor<'_> {
    /// Claims up to `most` adjacent bytes, and returns their address and count.
    fn next_run(&mut self, most: usize) -> Result<(u64, usize), Outside> {
        loop {
            let (first, rest) = self.segments.split_first().ok_or(Outside)?;
            if let Some(beyond) = self.offset.checked_sub(first.length.into()) {
                (self.segments, self.offset) = (rest, beyond);
                continue;
            }
            let length = (u64::from(first.length) - self.offset).min(most as u64);
            let address = first.address.checked_add(self.offset).ok_or(Outside)?;
            self.offset += length;
            return Ok((address, length as usize));
        }
    }

    pub(crate) fn read(&mut self, mut bytes: &mut [u8]) -> Result<(), Outside> {
        while !bytes.is_empty() {
            let (address, length) = self.next_run(bytes.len())?;
            let (run, rest) = bytes.split_at_mut(length);
            self.memory.read(address, run)?;
            bytes = rest;
        }
        Ok(())
    }

    pub(crate) fn write(&mut self, mut bytes: &[u8]) -> Result<(), Outside> {
        while !bytes.is_empty() {
            let (address, length) = self.next_run(bytes.len())?;
            self.memory.write(address, &bytes[..length])?;
            bytes = &bytes[length..];
        }
        Ok(())
    }
}
