//! The changes to the map since the last checkpoint, in order.

use std::io::IoSlice;

use zerocopy::{FromZeros, IntoBytes};

use super::Error;
use super::disk::{Area, Disk};
use super::layout::{HEAD, KEYS, Number, PAGE, Record, Salt, Superblock};

/// The capacity of a new store's journal.
pub(super) const RECORDS: u64 = 1 << 16;

/// Holds how many records are known to be synced. It is written after each sync, so it may lag
/// behind the truth but never runs ahead.
const MARK: u64 = HEAD;
const FIRST_RECORD: u64 = MARK + PAGE;

static ZEROS: [u8; PAGE as usize] = [0; _];

/// The records that a crash left.
pub(super) struct Replay {
    pub records: Vec<Record>,
    /// This many are known to be durable, with their blocks.
    pub synced: usize,
}

pub(super) struct Journal {
    salt: Salt,
    capacity: u64,
    length: u64,
    synced: u64,
    /// Set while the disk may hold records, or a generation, that `length` and `salt` do not
    /// account for. Only a checkpoint gets past that.
    sealed: bool,
}

fn offset(position: u64) -> u64 {
    FIRST_RECORD + position * size_of::<Record>() as u64
}

/// Where in the data area the journal ends and the slots begin.
pub(super) fn end(superblock: &Superblock) -> u64 {
    offset(superblock.journal_records).next_multiple_of(PAGE)
}

impl Journal {
    /// The empty journal of the superblock's generation.
    pub fn new(superblock: &Superblock, store: Salt) -> Self {
        let salt = store.with(u64::MAX).with(superblock.generation);
        Self { salt, capacity: superblock.journal_records, length: 0, synced: 0, sealed: false }
    }

    /// Reads the records up to the first that a crash cut short.
    pub fn replay(&self, disk: &mut dyn Disk) -> Result<Replay, Error> {
        let mut mark = Number::default();
        disk.read(Area::Data, MARK, mark.as_mut_bytes())?;
        let synced = if self.salt.verify(&mark) { mark.value } else { 0 };
        let mut records = Vec::new();
        let mut page = [Record::new_zeroed(); 1024];
        for position in 0..self.capacity {
            let index = position as usize % page.len();
            if index == 0 {
                disk.read(Area::Data, offset(position), page.as_mut_bytes())?;
            }
            if self.salt.with(position).verify(&page[index]) && page[index].key < KEYS {
                records.push(page[index]);
            } else if position < synced {
                let place = disk.place(Area::Data, offset(position));
                return Err(Error::Damaged { what: "journal", place });
            } else {
                break;
            }
        }
        Ok(Replay { records, synced: synced as usize })
    }

    pub fn capacity(&self) -> usize {
        self.capacity as usize
    }

    pub fn has_room(&self, records: usize) -> bool {
        !self.sealed && self.length + records as u64 <= self.capacity
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    pub fn is_synced(&self) -> bool {
        self.synced == self.length
    }

    pub fn is_sealed(&self) -> bool {
        self.sealed
    }

    pub fn seal(&mut self) {
        self.sealed = true;
    }

    pub fn append(&mut self, disk: &mut dyn Disk, records: &mut [Record]) -> Result<(), Error> {
        assert!(self.has_room(records.len()), "the caller makes room");
        for (position, record) in (self.length..).zip(records.iter_mut()) {
            *record = self.salt.with(position).seal(*record);
        }
        let (start, end) = (offset(self.length), offset(self.length + records.len() as u64));
        // A page is first written whole. If it is not cached, a part would wait for it to be read.
        let begins_page = end > start.next_multiple_of(PAGE);
        let padding = if begins_page { end.next_multiple_of(PAGE) - end } else { 0 };
        let mut pieces = [records.as_bytes(), &ZEROS[..padding as usize]].map(IoSlice::new);
        disk.gather(Area::Data, start, &mut pieces).inspect_err(|_| self.seal())?;
        self.length += records.len() as u64;
        Ok(())
    }

    /// Notes that the data area has just been synced.
    pub fn mark_synced(&mut self, disk: &mut dyn Disk) -> Result<(), Error> {
        disk.write(Area::Data, MARK, Number::sealed(self.length, self.salt).as_bytes())?;
        self.synced = self.length;
        Ok(())
    }
}
