//! Tests that one bad sector loses at most the block that is in it, however the store was left.

use super::Storage;
use super::driver::Driver;
use super::sample::{Sample, Stage, add_an_owner, assert_owners, build, replace_an_owner};
use super::sectors::{AREAS, Case, Harm, SECTOR};
use crate::disk::Area;
use crate::format::PAGE;
use crate::{CacheEpoch, Store};

/// A store that no process has open.
struct Left {
    storage: Storage,
    sample: Sample,
    /// The cache epoch, if it must go on.
    epoch: Option<CacheEpoch>,
}

impl Left {
    /// The block whose data is in a sector, if any.
    fn block_at(&self, area: Area, offset: u64) -> Option<u64> {
        let slot = offset - offset % self.sample.geometry.block_size as u64;
        let start: [u8; SECTOR] = self.storage.peek(area, slot);
        let mut lbas = self.sample.lbas().filter(|_| area == Area::Data && start != [0; SECTOR]);
        lbas.find(|&lba| self.sample.may_hold(lba, &start))
    }

    /// Harms a sector, checks the store, and returns whether that lost a block.
    fn survives(&self, harm: Harm, area: Area, offset: u64) -> bool {
        let _case = Case(format!("{harm:?} at {offset} of {area:?}"));
        let storage = self.storage.duplicate(offset);
        storage.harm(harm, area, offset);
        let mut driver = Driver::new(storage.open().unwrap());
        assert!(self.epoch.is_none_or(|epoch| epoch == driver.store.epoch()));
        assert_owners(&mut driver);
        // New blocks come first, so that any which took a slot in use would be noticed.
        add_an_owner(&mut driver);
        let lost = self.sample.unreadable(&mut driver);
        assert_eq!(lost, self.block_at(area, offset).into_iter().collect());
        replace_an_owner(&mut driver);
        driver.close().unwrap();
        !lost.is_empty()
    }

    fn survives_any_sector(&self) {
        for harm in [Harm::Zeroed, Harm::Unreadable] {
            let mut costly_sectors = 0;
            for area in AREAS {
                let sectors = self.storage.sectors_for(harm, area);
                assert!(!sectors.is_empty(), "{area:?} is blank");
                for offset in sectors {
                    costly_sectors += u64::from(self.survives(harm, area, offset));
                }
            }
            let sectors_in_a_block = (self.sample.geometry.block_size / SECTOR) as u64;
            assert_eq!(costly_sectors, self.sample.written() * sectors_in_a_block);
        }
    }
}

#[test]
fn after_a_stop() {
    let (mut storage, driver, sample) = build(Stage::Unflushed, 512, 1);
    let epoch = Some(driver.store.epoch());
    driver.close().unwrap();
    storage.cut_power();
    Left { storage, sample, epoch }.survives_any_sector();
}

#[test]
fn after_a_kill() {
    let (storage, driver, sample) = build(Stage::Unflushed, 4096, 2);
    let epoch = Some(driver.store.epoch());
    drop(driver);
    Left { storage, sample, epoch }.survives_any_sector();
}

#[test]
fn after_a_power_cut_that_follows_a_flush() {
    let (mut storage, driver, sample) = build(Stage::Flushed, 512, 3);
    storage.dies_in(0, || drop(driver));
    storage.cut_power();
    Left { storage, sample, epoch: None }.survives_any_sector();
}

/// The store as a kill leaves it at each step of a checkpoint, until both superblocks in the head
/// are new. With each comes how many of them are.
fn kills_in_a_checkpoint() -> Vec<(Left, usize)> {
    let mut kills: Vec<(Left, usize)> = Vec::new();
    while kills.last().is_none_or(|(_, new_copies)| *new_copies < 2) {
        let (storage, mut driver, sample) = build(Stage::Unflushed, 512, 4);
        let (epoch, generation) = (driver.store.epoch(), storage.superblocks()[0].generation);
        let idle_until_killed = || {
            driver.idle();
            drop(driver);
        };
        assert!(storage.dies_in(kills.len() as u32, idle_until_killed), "no checkpoint came");
        let new_copies =
            storage.superblocks().iter().filter(|it| it.generation > generation).count();
        kills.push((Left { storage, sample, epoch: Some(epoch) }, new_copies));
    }
    kills
}

#[test]
fn after_a_kill_between_a_checkpoints_pages_and_its_superblock() {
    let kills = kills_in_a_checkpoint();
    let (left, _) = kills.iter().rfind(|(_, new_copies)| *new_copies == 0).unwrap();
    let in_use = |left: &Left| left.storage.sectors_for(Harm::Zeroed, Area::MapA).len();
    assert!(in_use(left) > in_use(&kills[0].0), "the checkpoint had written no page");
    left.survives_any_sector();
}

/// These are what a checkpoint overwrites in place, so their copies may differ.
#[test]
fn a_superblock_or_a_mark_after_a_kill_at_any_step_of_a_checkpoint() {
    let pages = [
        (Area::Head, 0),
        (Area::Head, 1),
        (Area::Journal, 0),
        (Area::Journal, 1),
        (Area::Journal, 3),
    ];
    for (operations, (left, _)) in kills_in_a_checkpoint().iter().enumerate() {
        let _case = Case(format!("killed after {operations} operations"));
        for (area, page) in pages {
            for harm in [Harm::Zeroed, Harm::Unreadable] {
                assert!(!left.survives(harm, area, page * PAGE as u64));
            }
        }
    }
}
