//! Damage to the store's own structures is noticed, and never passes for an unwritten block.

use uuid::Uuid;

use super::{JOURNAL_RECORDS, content};
use crate::store::disk::{Area, Disk};
use crate::store::durable::DurableStore;
use crate::store::simulated::disk::SimulatedDisk;
use crate::store::{
    Error, Extent, Fault, Grant, Lba, Refusal, Settings, Store, allocate, grant, release,
};

const DIRECTORY: u64 = 2 * 4096;
const FIRST_LEAF: u64 = 4 * 4096;
pub(super) const JOURNAL: u64 = 3 * 4096;

pub(super) fn open(disk: &SimulatedDisk) -> Result<DurableStore<SimulatedDisk>, Error> {
    let settings = Settings { capacity: Some(8 << 30), ..Settings::default() };
    DurableStore::open(disk.clone(), &settings, Uuid::nil(), JOURNAL_RECORDS)
}

pub(super) fn write(store: &mut dyn Store, lba: u64, version: u64) {
    let block = content(store.identity().geometry, lba, version);
    store.write(&block, &[Extent { first: Lba(lba), bytes: 0..block.len() }]).unwrap();
}

pub(super) fn holds(store: &mut dyn Store, lba: u64, version: u64) -> Result<bool, Fault> {
    let mut block = [0; 4112];
    store.read(Lba(lba), &mut block)?;
    Ok(block[..] == content(store.identity().geometry, lba, version))
}

/// A closed store with version 1 of LBAs 0 to 3.
pub(super) fn written() -> SimulatedDisk {
    let disk = SimulatedDisk::new(0);
    let mut store = open(&disk).unwrap();
    (0..4).for_each(|lba| write(&mut store, lba, 1));
    store.close().unwrap();
    disk
}

fn flip(disk: &mut SimulatedDisk, area: Area, offset: u64) {
    let mut byte = [0];
    disk.read(area, offset, &mut byte).unwrap();
    disk.write(area, offset, &[byte[0] ^ 0x10]).unwrap();
}

#[test]
fn a_damaged_entry_spoils_only_its_block_until_that_is_written() {
    for byte in 0..32 {
        let mut disk = written();
        flip(&mut disk, Area::Map, FIRST_LEAF + 32 + byte);
        let mut store = open(&disk).unwrap();
        assert_eq!(holds(&mut store, 1, 1), Err(Fault::Unreadable(Lba(1))));
        write(&mut store, 1, 2);
        store.close().unwrap();
        let mut store = open(&disk).unwrap();
        for (lba, version) in [(0, 1), (1, 2), (2, 1), (3, 1), (4, 0)] {
            assert_eq!(holds(&mut store, lba, version), Ok(true));
        }
    }
}

#[test]
fn a_zeroed_leaf_is_an_error_until_it_is_deallocated() {
    let mut disk = written();
    disk.write(Area::Map, FIRST_LEAF, &[0; 4096]).unwrap();
    let mut store = open(&disk).unwrap();
    assert_eq!(holds(&mut store, 2, 0), Err(Fault::Unreadable(Lba(2))));
    assert_eq!(holds(&mut store, 128, 0), Ok(true));
    store.deallocate(Lba(0)..Lba(128)).unwrap();
    assert_eq!(holds(&mut store, 2, 0), Ok(true));
}

#[test]
fn one_copy_of_the_superblock_or_directory_is_enough_and_none_is_refused() {
    for (offset, name) in [(40, "superblock"), (DIRECTORY, "directory")] {
        let mut disk = written();
        for copy in [offset, offset + 4096] {
            flip(&mut disk, Area::Map, copy);
            assert_eq!(holds(&mut open(&disk).unwrap(), 3, 1), Ok(true));
        }
        flip(&mut disk, Area::Map, offset);
        flip(&mut disk, Area::Map, offset + 4096);
        assert!(matches!(open(&disk), Err(Error::Damaged { what, .. }) if what == name));
    }
}

#[test]
fn a_damaged_record_that_was_flushed_is_refused() {
    let mut disk = written();
    let mut store = open(&disk).unwrap();
    write(&mut store, 0, 2);
    store.sync().unwrap();
    flip(&mut disk, Area::Data, JOURNAL + 9);
    assert!(matches!(open(&disk), Err(Error::Damaged { what: "journal", .. })));
}

#[test]
fn a_grant_outlasts_the_process_and_goes_with_its_claim() {
    let (disk, owner) = (SimulatedDisk::new(0), Uuid::from_u128(1));
    let at = |epoch| Grant { holder: Uuid::from_u128(epoch as u128), epoch };
    let mut store = open(&disk).unwrap();
    allocate(&mut store, owner, 1, 2).unwrap();
    assert_eq!(grant(&mut store, owner, at(Grant::EPOCHS - 1)), Ok(true));
    let mut store = open(&disk).unwrap();
    assert_eq!(grant(&mut store, owner, at(5)), Ok(false));
    release(&mut store, owner).unwrap();
    allocate(&mut store, owner, 1, 2).unwrap();
    assert_eq!(grant(&mut open(&disk).unwrap(), owner, at(5)), Ok(true));
}

#[test]
fn the_chunks_of_a_damaged_claim_get_no_second_owner() {
    let mut disk = SimulatedDisk::new(0);
    let mut store = open(&disk).unwrap();
    for (owner, count, first) in [(1, 2, 0), (2, 3, 2), (3, 1, 5)] {
        assert_eq!(allocate(&mut store, Uuid::from_u128(owner), 1, count), Ok(first));
    }
    store.close().unwrap();
    flip(&mut disk, Area::Map, FIRST_LEAF + 32);
    flip(&mut disk, Area::Map, FIRST_LEAF + 2 * 32);
    let mut store = open(&disk).unwrap();
    assert_eq!(allocate(&mut store, Uuid::max(), 1, 3), Err(Refusal::LongestRun(2)));
    release(&mut store, Uuid::from_u128(1)).unwrap();
    assert_eq!(allocate(&mut store, Uuid::max(), 1, 2), Ok(0));
}
