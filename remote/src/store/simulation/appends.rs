//! What an append to the journal leaves on the disk, when it succeeds and when it fails.

use super::damage::{JOURNAL, holds, open, write, written};
use super::{JOURNAL_RECORDS, content};
use crate::store::disk::{Area, Disk};
use crate::store::durable::DurableStore;
use crate::store::simulated::disk::SimulatedDisk;
use crate::store::{Extent, Fault, Lba, Store};

const FIRST_SLOT: u64 = (JOURNAL + JOURNAL_RECORDS * 40).next_multiple_of(4096);

#[test]
fn the_first_record_in_a_page_of_the_journal_fills_that_page_and_no_other() {
    let mut disk = written();
    let mut store = open(&disk).unwrap();
    disk.write(Area::Data, JOURNAL, &[0xff; 4097]).unwrap();
    write(&mut store, 0, 2);
    let mut page = [0; 4097];
    disk.read(Area::Data, JOURNAL, &mut page).unwrap();
    assert!(page[40..4096] == [0; 4056] && page[4096] == 0xff);
    assert_eq!(holds(&mut open(&disk).unwrap(), 0, 2), Ok(true));
}

/// A store that has refused version 1 of LBA 1000, although the record of it is on the disk.
fn after_a_false_alarm(disk: &SimulatedDisk) -> DurableStore<SimulatedDisk> {
    let mut store = open(disk).unwrap();
    let block = content(store.identity().geometry, 1000, 1);
    disk.machine().false_alarm = Some(JOURNAL);
    let refusal = store.write(&block, &[Extent { first: Lba(1000), bytes: 0..block.len() }]);
    assert_eq!(refusal, Err(Fault::Io));
    // As on a device that cannot discard, the data stays in its slot.
    disk.clone().write(Area::Data, FIRST_SLOT, &block[..4096]).unwrap();
    store
}

#[test]
fn a_write_that_failed_does_not_come_back_after_a_deallocation() {
    for calls in 0..8 {
        let disk = SimulatedDisk::new(0);
        let mut store = after_a_false_alarm(&disk);
        // The checkpoint that this starts fails at each of its steps in turn.
        disk.machine().calls_left = Some(calls);
        let _ = store.set_claim(0, None);
        disk.machine().calls_left = None;
        store.deallocate(Lba(1000)..Lba(1001)).unwrap();
        assert_eq!(holds(&mut open(&disk).unwrap(), 1000, 0), Ok(true), "{calls}");
    }
}

#[test]
fn a_write_that_failed_may_come_back_only_until_the_next_flush() {
    for (flushes, version) in [(false, 1), (true, 0)] {
        let disk = SimulatedDisk::new(0);
        let mut store = after_a_false_alarm(&disk);
        assert_eq!(holds(&mut store, 1000, 0), Ok(true));
        if flushes {
            store.sync().unwrap();
        }
        assert_eq!(holds(&mut open(&disk).unwrap(), 1000, version), Ok(true), "{flushes}");
    }
}
