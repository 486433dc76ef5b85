//! The driver's side of a split ring, and of virtio-blk's requests (virtio 1.2, 2.7 and 5.2).

use crate::driver::Memory;
use vmm_sys_util::eventfd::{EFD_NONBLOCK, EventFd};

pub const ENTRIES: u16 = 128;

pub const NEXT: u16 = 1;
pub const WRITE: u16 = 2;
pub const INDIRECT: u16 = 4;

pub const IN: u32 = 0;
pub const OUT: u32 = 1;
pub const FLUSH: u32 = 4;
pub const GET_ID: u32 = 8;
pub const DISCARD: u32 = 11;
pub const WRITE_ZEROES: u32 = 13;

pub const OK: u8 = 0;
pub const IOERR: u8 = 1;
pub const UNSUPP: u8 = 2;
/// What a status byte holds until the device writes it.
pub const UNANSWERED: u8 = 0xee;

/// An address, a length, flags and the next index.
#[derive(Clone, Copy)]
pub struct Descriptor(pub u64, pub u32, pub u16, pub u16);

pub fn table(descriptors: &[Descriptor]) -> Vec<u8> {
    let encode = |&Descriptor(address, length, flags, next): &Descriptor| {
        [
            &address.to_le_bytes()[..],
            &length.to_le_bytes(),
            &flags.to_le_bytes(),
            &next.to_le_bytes(),
        ]
        .concat()
    };
    descriptors.iter().flat_map(encode).collect()
}

/// Links buffers, each an address, a length and flags, into a chain that starts at `first`.
pub fn chain(first: u16, buffers: &[(u64, u32, u16)]) -> Vec<Descriptor> {
    let link = |(index, &(address, length, flags)): (usize, &(u64, u32, u16))| {
        let more = if index + 1 < buffers.len() { NEXT } else { 0 };
        Descriptor(address, length, flags | more, first + index as u16 + 1)
    };
    buffers.iter().enumerate().map(link).collect()
}

pub fn header(kind: u32, sector: u64) -> Vec<u8> {
    [u64::from(kind).to_le_bytes(), sector.to_le_bytes()].concat()
}

/// A range to discard or to zero.
pub fn range(sector: u64, sectors: u32, flags: u32) -> Vec<u8> {
    [&sector.to_le_bytes()[..], &sectors.to_le_bytes(), &flags.to_le_bytes()].concat()
}

pub struct Ring {
    pub table: u64,
    pub available: u64,
    pub used: u64,
    pub kick: EventFd,
    pub call: EventFd,
    pub error: EventFd,
    offered: u16,
    seen: u16,
    next_descriptor: u16,
}

impl Ring {
    pub fn new(memory: &Memory) -> Self {
        let [table, available, used] = [(); 3].map(|()| memory.allocate(4096));
        let [kick, call, error] = [(); 3].map(|()| EventFd::new(EFD_NONBLOCK).unwrap());
        Self { table, available, used, kick, call, error, offered: 0, seen: 0, next_descriptor: 0 }
    }

    /// Writes the descriptors that `make` gives for their first index, and returns that index.
    pub fn put(&mut self, memory: &Memory, make: impl Fn(u16) -> Vec<Descriptor>) -> u16 {
        let count = make(0).len() as u16;
        let first = if self.next_descriptor + count > ENTRIES { 0 } else { self.next_descriptor };
        self.next_descriptor = first + count;
        memory.write(self.table + u64::from(first) * 16, &table(&make(first)));
        first
    }

    /// Makes `head` available, and kicks if the device's event index asks for that.
    pub fn offer(&mut self, memory: &Memory, head: u16) {
        memory
            .write(self.available + 4 + u64::from(self.offered % ENTRIES) * 2, &head.to_le_bytes());
        let before = self.offered;
        self.offered = before.wrapping_add(1);
        memory.store(self.available, u32::from(self.offered) << 16);
        if memory.load(self.used + 4 + u64::from(ENTRIES) * 8) as u16 == before {
            self.kick.write(1).unwrap();
        }
    }

    /// Asks for an interrupt when the used index passes `index`.
    pub fn interrupt_after(&self, memory: &Memory, index: u16) {
        memory.store(self.available + 4 + u64::from(ENTRIES) * 2, index.into());
    }

    pub fn used_index(&self, memory: &Memory) -> u16 {
        (memory.load(self.used) >> 16) as u16
    }

    /// The next completion's head and length.
    pub fn completion(&mut self, memory: &Memory) -> Option<(u16, u32)> {
        (self.used_index(memory) != self.seen).then(|| {
            let entry = self.used + 4 + u64::from(self.seen % ENTRIES) * 8;
            self.seen = self.seen.wrapping_add(1);
            (memory.load(entry) as u16, memory.load(entry + 4))
        })
    }
}
