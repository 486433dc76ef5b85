//! Tests that stores of format 1 migrate whole, whatever fails on the way.

use std::ops::Range;

use super::Storage;
use super::driver::Driver;
use super::fixture::Fixture;
use super::sample::{Stage, add_an_owner, assert_owners, reconnect, replace_an_owner};
use super::sectors::{AREAS, Case, Harm};
use crate::disk::{Area, Disk};
use crate::format::{LEAF_ENTRIES, PAGE};
use crate::head::HEAD_BYTES;
use crate::offline::prepare_migration_on;
use crate::{Error, Lba, Store};

const OLD_AREAS: [Area; 2] = [Area::Head, Area::Data];
const NEW_AREAS: [Area; 3] = [Area::MapA, Area::MapB, Area::Journal];

/// The page of a killed fixture's data area that has its unflushed records, and no others.
const UNFLUSHED_RECORDS: Range<u64> = 16_384..20_480;

fn prepare(storage: &Storage) -> Result<bool, Error> {
    prepare_migration_on(Box::new(storage.disk.clone()), storage.boot())
}

/// Opens a store that can have lost nothing.
fn open_whole(fixture: &Fixture, storage: &Storage) -> Driver {
    let mut driver = Driver::new(storage.open().unwrap());
    assert_eq!(driver.store.identity(), &fixture.identity);
    assert_eq!(driver.store.epoch(), fixture.epoch);
    fixture.sample.assert_whole(&mut driver);
    driver
}

fn assert_sound(fixture: &Fixture, storage: &Storage, format: u32) {
    let report = storage.check().unwrap();
    assert!(report.is_clean(), "{report:?}");
    assert_eq!((report.format, report.sound_blocks), (format, fixture.sample.written()));
}

#[test]
fn every_block_claim_and_grant_is_kept_and_the_store_goes_on() {
    for fixture in Fixture::all() {
        let (_case, storage) = (Case(fixture.name.clone()), fixture.storage(1));
        let before = storage.snapshot(&AREAS);
        assert_sound(&fixture, &storage, 1);
        assert!(storage.snapshot(&AREAS) == before, "a check has changed the store");

        drop(open_whole(&fixture, &storage));
        assert_sound(&fixture, &storage, 2);
        assert_eq!(storage.disk.length(Area::Head), HEAD_BYTES, "the old map still takes room");

        let mut driver = open_whole(&fixture, &storage);
        add_an_owner(&mut driver);
        driver.idle();
        driver.close().unwrap();
        replace_an_owner(&mut open_whole(&fixture, &storage));
    }
}

#[test]
fn a_new_boot_ends_the_cache_epoch_only_of_a_store_that_was_open() {
    let stopped = Fixture::stopped();
    let mut storage = stopped.storage(1);
    storage.cut_power();
    open_whole(&stopped, &storage);

    for fixture in [Fixture::killed(), Fixture::killed_512().on_a_device()] {
        for seed in 0..20 {
            let _case = Case(format!("{}, seed {seed}", fixture.name));
            let mut storage = fixture.storage(seed);
            storage.cut_power();
            let mut driver = Driver::new(storage.open().unwrap());
            assert_ne!(driver.store.epoch(), fixture.epoch);
            fixture.sample.certain_of(Stage::Flushed).assert_whole(&mut driver);
        }
    }
}

/// Ends the migration after each number of operations, with a kill and with a power cut.
fn interrupt_everywhere(fixture: &Fixture, seeds: u64) {
    let before = fixture.storage(0).snapshot(&OLD_AREAS);
    let was_flushed = fixture.name.starts_with("stopped");
    // A migration starts with hundreds of reads, which one seed is enough for.
    let mut first_reads = 0;
    for seed in 0..seeds {
        let (mut formats, mut last_changes) = (Vec::new(), None);
        for operations in first_reads.. {
            let _case = Case(format!("{}, seed {seed}, {operations} operations", fixture.name));
            let seed = seed << 32 | u64::from(operations);
            let killed = fixture.storage(seed);
            let has_died = killed.dies_in(operations, || drop(killed.open()));
            let format = killed.superblocks().map(|copy| copy.format).into_iter().max().unwrap();
            assert!(format == 2 || killed.snapshot(&OLD_AREAS) == before, "the old files changed");
            formats.push(format);
            let changes = killed.disk.machine().changes;
            if changes == 0 {
                first_reads = operations;
            }
            // One more read leaves nothing new to recover from.
            if last_changes.replace(changes) == Some(changes) && has_died {
                continue;
            }

            let mut cut = killed.duplicate(seed);
            open_whole(fixture, &killed);
            cut.cut_power();
            let mut driver = Driver::new(cut.open().unwrap());
            assert_eq!(driver.store.identity(), &fixture.identity);
            // What the old engine never flushed can go only before the switch, and hosts are told.
            if was_flushed || format == 2 || driver.store.epoch() == fixture.epoch {
                fixture.sample.assert_whole(&mut driver);
            } else {
                fixture.sample.certain_of(Stage::Flushed).assert_whole(&mut driver);
            }
            if !has_died {
                break;
            }
        }
        assert_eq!((formats[0], formats[formats.len() - 1]), (1, 2));
    }
}

#[test]
fn a_kill_or_a_power_cut_at_any_step_loses_nothing_of_a_killed_store() {
    interrupt_everywhere(&Fixture::killed(), 4);
    interrupt_everywhere(&Fixture::killed_512().on_a_device(), 4);
}

#[test]
fn a_kill_or_a_power_cut_at_any_step_loses_nothing_of_a_stopped_store() {
    interrupt_everywhere(&Fixture::stopped(), 1);
}

#[test]
fn preparing_leaves_format_1_and_its_work_is_used() {
    for fixture in Fixture::all() {
        let (_case, mut storage) = (Case(fixture.name.clone()), fixture.storage(1));
        let old = storage.snapshot(&OLD_AREAS);
        assert!(prepare(&storage).unwrap());
        assert!(storage.snapshot(&OLD_AREAS) == old, "the old files changed");
        assert_sound(&fixture, &storage, 1);

        // From here on, any use of the old map would fail.
        storage.cut_power();
        for offset in (HEAD_BYTES..storage.disk.length(Area::Head)).step_by(PAGE) {
            storage.harm(Harm::Unreadable, Area::Head, offset);
        }
        assert!(prepare(&storage).unwrap());
        drop(open_whole(&fixture, &storage));

        let new = storage.snapshot(&AREAS);
        assert!(!prepare(&storage).unwrap());
        assert!(storage.snapshot(&AREAS) == new, "a store of format 2 was changed");
    }
}

#[test]
fn prepared_work_is_dropped_if_the_previous_release_has_served_since() {
    let (storage, later) = (Fixture::killed().storage(1), Fixture::stopped());
    assert!(prepare(&storage).unwrap());
    for area in OLD_AREAS {
        let (pages, mut machine) =
            (later.storage(0).disk.machine().pages(area), storage.disk.machine());
        machine.remove(area);
        pages.iter().for_each(|(number, page)| machine.poke(area, number * PAGE as u64, &**page));
    }
    open_whole(&later, &storage);
}

#[test]
fn a_disk_that_fills_at_any_step_says_how_much_room_is_needed() {
    for fixture in [Fixture::stopped(), Fixture::killed().on_a_device()] {
        let (before, mut promised_pages) = (fixture.storage(0).snapshot(&OLD_AREAS), 0);
        for room in (0..).step_by(23) {
            let _case = Case(format!("{}, with room for {room} pages", fixture.name));
            let storage = fixture.storage(room);
            storage.disk.machine().pages_left = Some(room);
            let Err(error) = storage.open() else {
                assert!(room <= promised_pages && room > 0, "{promised_pages} pages were to do");
                open_whole(&fixture, &storage);
                break;
            };
            let Error::NoRoomToMigrate { needed_mib, .. } = error else { panic!("{error}") };
            let advice = format!("up to {needed_mib} MiB; free that much and try again");
            assert!(error.to_string().contains(&advice), "{error}");
            promised_pages = (needed_mib << 20) / PAGE as u64;
            assert!(storage.snapshot(&OLD_AREAS) == before, "the old files changed");
            assert_eq!(NEW_AREAS.map(|area| storage.disk.machine().allocated(area)), [0; 3]);

            storage.disk.machine().pages_left = Some(promised_pages);
            open_whole(&fixture, &storage);
        }
    }
}

/// Format 1 has one copy of its leaves and of its journal, so a sector costs more than it does now.
fn migrate_with_a_bad_sector(fixture: &Fixture, harm: Harm, area: Area, offset: u64) {
    let _case = Case(format!("{}, {harm:?} at {offset} of {area:?}", fixture.name));
    let storage = fixture.storage(offset);
    storage.harm(harm, area, offset);
    let (report, mut sample) = (storage.check().unwrap(), fixture.sample.clone());
    let store = storage.open().unwrap_or_else(|error| {
        assert!(error.to_string().contains("target check --repair"), "{error}");
        assert!(storage.repair().unwrap().was_repaired);
        if area == Area::Data {
            assert!(report.unnamed_losses[0].contains("journal is lost"), "{report:?}");
            sample = sample.certain_of(Stage::Checkpointed);
        } else {
            // An error where the owners are may pass, so the migration waits for the operator.
            assert_eq!(harm, Harm::Unreadable, "{error}");
        }
        storage.open().unwrap()
    });
    if store.epoch() != fixture.epoch {
        sample = sample.certain_of(Stage::Flushed);
    }
    let mut driver = Driver::new(store);
    reconnect(&mut driver);
    let failed = sample.unreadable(&mut driver);
    let is_reported = |lba: &u64| report.losses.iter().any(|it| it.blocks.contains(&Lba(*lba)));
    assert_eq!(failed, sample.lbas().filter(is_reported).collect());
    assert!(report.lost_blocks() <= LEAF_ENTRIES as u64, "{report:?}");
    if report.unnamed_losses.is_empty() {
        assert_owners(&mut driver);
        replace_an_owner(&mut driver);
    }
}

fn migrate_with_each_bad_sector(harm: Harm) {
    let fixture = Fixture::killed_512();
    for area in OLD_AREAS {
        for offset in fixture.storage(0).disk.machine().sectors_in_use(area) {
            if area != Area::Data || !UNFLUSHED_RECORDS.contains(&offset) {
                migrate_with_a_bad_sector(&fixture, harm, area, offset);
            }
        }
    }
}

#[test]
fn a_zeroed_sector_of_the_old_store_costs_at_most_a_leaf_or_takes_a_repair() {
    migrate_with_each_bad_sector(Harm::Zeroed);
}

#[test]
fn an_unreadable_sector_of_the_old_store_costs_no_more() {
    migrate_with_each_bad_sector(Harm::Unreadable);
}

/// Zeros there are just what the end of a journal looks like, so nothing can tell of the loss.
#[test]
fn a_zeroed_sector_of_unflushed_records_costs_nothing_that_was_flushed() {
    let mut fixture = Fixture::killed_512();
    fixture.sample = fixture.sample.certain_of(Stage::Flushed);
    migrate_with_a_bad_sector(&fixture, Harm::Zeroed, Area::Data, UNFLUSHED_RECORDS.start);
}

#[test]
fn an_unreadable_sector_of_unflushed_records_does_not_lose_them_in_silence() {
    let fixture = Fixture::killed_512();
    migrate_with_a_bad_sector(&fixture, Harm::Unreadable, Area::Data, UNFLUSHED_RECORDS.start);
}
