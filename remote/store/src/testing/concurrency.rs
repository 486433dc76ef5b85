//! Tests of which requests wait for which, counted in operations of the simulated disk and not in
//! time.

use std::collections::BTreeMap;

use uuid::Uuid;

use super::Storage;
use super::driver::{Driver, HOST, blocks, contents};
use crate::disk::Area;
use crate::{Action, Caller, Fault, Request, Settings, Store};

const OWNER: Uuid = Uuid::from_u128(7);
const OTHER: Caller = Caller { holder: Uuid::from_u128(2), confined: false, writer_epoch: None };
const GIB: u64 = 1 << 18;

fn storage(seed: u64) -> Storage {
    Storage::new(Settings { capacity: Some(1 << 40), ..Settings::default() }, seed)
}

/// A store whose first GiB `HOST` holds.
fn granted(storage: &Storage) -> Driver {
    let mut driver = Driver::new(storage.open().unwrap());
    driver.run(Action::Allocate { owner: OWNER, chunk_gibs: 1, count: 1 }).unwrap();
    driver.run(Action::Grant { owner: OWNER, epoch: 1, known_stamp: None }).unwrap();
    driver
}

fn submit(driver: &mut Driver, caller: Caller, action: Action) -> usize {
    let data = match &action {
        Action::Write(lbas) => contents(driver.geometry(), lbas.start.0..lbas.end.0, 1),
        _ => Vec::new(),
    };
    driver.store.submit(Request { action, caller, sync: false }, &data).0
}

/// Lets the store finish everything. Returns each result, with how many had come before it.
fn finish(driver: &mut Driver) -> BTreeMap<usize, (usize, Result<u64, Fault>)> {
    let mut ended = BTreeMap::new();
    while driver.store.is_busy() {
        driver.step();
        driver.store.collect(&mut |it| _ = ended.insert(it.id.0, (ended.len(), it.result)));
    }
    ended
}

#[test]
fn no_write_of_the_old_holders_lands_after_a_grant_a_release_or_a_drain() {
    for seed in 0..150 {
        let storage = storage(seed);
        let mut driver = granted(&storage);
        let write = |lba: u64| Action::Write(blocks(&(lba % 3..lba % 3 + 1)));
        let writes: Vec<_> = (0..6)
            .map(|lba| submit(&mut driver, Caller { confined: true, ..HOST }, write(lba)))
            .collect();
        let last = match seed % 3 {
            0 => submit(
                &mut driver,
                OTHER,
                Action::Grant { owner: OWNER, epoch: 2, known_stamp: None },
            ),
            1 => submit(&mut driver, OTHER, Action::Release { owner: OWNER }),
            _ => submit(&mut driver, HOST, Action::Drain),
        };
        let ended = finish(&mut driver);
        assert_eq!(ended[&last].1, Ok(0));
        for (place, result) in writes.iter().map(|id| ended[id]) {
            let is_denied = result == Err(Fault::Denied) && seed % 3 < 2;
            assert!(is_denied || result.is_ok() && place < ended[&last].0, "seed {seed}");
        }
        if seed % 3 == 1 {
            assert_eq!(
                driver.run(Action::Allocate { owner: OWNER, chunk_gibs: 1, count: 1 }),
                Ok(0)
            );
            let from = crate::Lba(0);
            assert_eq!(
                driver.run(Action::Seek { owner: OWNER, from }),
                Ok(u64::MAX),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn every_request_ends_although_the_disk_fails_under_a_grant() {
    for seed in 0..600 {
        let storage = storage(seed);
        let mut driver = granted(&storage);
        storage.disk.machine().failure_odds = Some(6);
        for lba in 0..12 {
            submit(&mut driver, HOST, Action::Write(blocks(&(lba % 4..lba % 4 + 1))));
        }
        submit(&mut driver, OTHER, Action::Grant { owner: OWNER, epoch: 2, known_stamp: None });
        submit(&mut driver, OTHER, Action::Release { owner: OWNER });
        assert_eq!(finish(&mut driver).len(), 14, "seed {seed}");
    }
}

#[test]
fn a_neighbour_reads_while_a_flush_a_checkpoint_and_a_deallocation_wait_for_the_disk() {
    let storage = storage(0);
    let mut driver = granted(&storage);
    (0..200).for_each(|leaf| driver.write(leaf * 128..leaf * 128 + 1, 1).unwrap());
    driver.write(GIB..GIB + 1, 1).unwrap();
    storage.disk.machine().holds_syncs = true;
    let waiting = [Action::Deallocate(blocks(&(0..GIB))), Action::Nothing];
    for action in waiting {
        driver.store.submit(Request { action, caller: HOST, sync: true }, &[]);
    }
    for _ in 0..100 {
        driver.step();
        driver.store.collect(&mut |it| panic!("{:?} has ended without a sync", it.id));
    }
    driver.caller = OTHER;
    assert_eq!(driver.read(GIB..GIB + 1), Ok(contents(driver.geometry(), GIB..GIB + 1, 1)));
    storage.disk.machine().holds_syncs = false;
    assert!(finish(&mut driver).values().map(|(_, result)| result).eq([&Ok(0); 2]));
}

#[test]
fn a_long_read_of_overwritten_blocks_is_one_operation_once_the_store_has_been_quiet() {
    let storage = storage(0).with_default_limits();
    let (mut driver, mut rng) = (granted(&storage), fastrand::Rng::with_seed(0));
    (0..16).for_each(|part| driver.write(part * 64..part * 64 + 64, 1).unwrap());
    (0..400).map(|_| rng.u64(..1024)).for_each(|lba| driver.write(lba..lba + 1, 1).unwrap());
    let reads = |driver: &mut Driver| {
        let before = storage.disk.machine().data_reads;
        for lbas in (0..32).map(|part| part * 32..part * 32 + 32) {
            assert!(driver.read(lbas.clone()) == Ok(contents(driver.geometry(), lbas, 1)));
        }
        storage.disk.machine().data_reads - before
    };
    assert!(reads(&mut driver) > 200);
    driver.idle();
    assert_eq!(reads(&mut driver), 32);
    assert!(storage.disk.machine().allocated(Area::Data) <= 6 << 20, "the old slots were kept");
}

#[test]
fn starting_takes_no_more_operations_for_thirty_times_the_map() {
    let operations = |leaves: u64, is_killed: bool| {
        let storage = storage(0).with_default_limits();
        let mut driver = granted(&storage);
        (0..leaves)
            .for_each(|leaf| driver.write(GIB + leaf * 128..GIB + leaf * 128 + 1, 1).unwrap());
        driver.idle();
        driver.write(0..1, 1).unwrap();
        if is_killed {
            drop(driver)
        } else {
            driver.close().unwrap()
        }
        let before = storage.disk.machine().operations;
        storage.open().unwrap();
        storage.disk.machine().operations - before
    };
    for is_killed in [false, true] {
        assert_eq!(operations(3000, is_killed), operations(100, is_killed));
    }
}

#[test]
fn a_full_disk_still_deallocates_and_then_takes_writes_again() {
    let storage = storage(0).with_default_limits();
    let mut driver = granted(&storage);
    driver.write(0..64, 1).unwrap();
    storage.disk.machine().is_full = true;
    let fitted =
        (1..).take_while(|leaf| driver.write(leaf * 128..leaf * 128 + 1, 1).is_ok()).count();
    assert_eq!(driver.write(GIB..GIB + 1, 1), Err(Fault::Full));
    assert_eq!(driver.flush(), Ok(()));
    assert_eq!(driver.run(Action::Deallocate(blocks(&(64..GIB)))), Ok(0), "{fitted} leaves");
    storage.disk.machine().is_full = false;
    driver.write(GIB..GIB + 1, 1).unwrap();
    assert!(driver.read(0..64) == Ok(contents(driver.geometry(), 0..64, 1)));
}
