//! Damage that is worse than one sector: what a check says of it, and what a repair leaves.

use std::ops::Range;

use super::Storage;
use super::driver::Driver;
use super::sample::{
    OWNERS, Sample, Stage, UNOWNED_GIB, act_for, add_an_owner, assert_owners, build,
    replace_an_owner,
};
use super::sectors::{AREAS, Case, Harm};
use crate::disk::Area;
use crate::format::{FANOUT, Key, PAGE, Page, Pointer, Position, pointers};
use crate::head::SPARE_SUPERBLOCK;
use crate::journal::file_offset;
use crate::tree::Tree;
use crate::{Error, Fault, Lba, Report, Store};

/// A copy of the sample to damage.
struct Victim {
    storage: Storage,
    sample: Sample,
    harm: Harm,
    was_killed: bool,
}

impl Victim {
    fn new(was_killed: bool, harm: Harm) -> Self {
        let (storage, driver, sample) = build(Stage::Unflushed, 4096, 1);
        if was_killed {
            drop(driver)
        } else {
            driver.close().unwrap()
        }
        Self { storage, sample, harm, was_killed }
    }

    /// The offsets of the pages that lead to a leaf, by level.
    fn path(&self, tree: Tree, leaf: u64) -> Vec<u64> {
        let offset = |pointer: Pointer| pointer.page().unwrap() * PAGE as u64;
        let mut path = vec![offset(tree.root)];
        for level in (0..tree.height).rev() {
            let page: Page = self.storage.peek(Area::MapA, path[0]);
            let index = (leaf >> (level * FANOUT.ilog2())) as usize % FANOUT;
            path.insert(0, offset(pointers(&page)[index]));
        }
        path
    }

    fn path_to(&self, key: Key) -> Vec<u64> {
        self.path(Tree::of_blocks(self.storage.superblocks()[0].roots.blocks), key.leaf())
    }

    /// Harms the first sector in use of a page, in both copies of the map.
    fn harm_page(&self, offset: u64) {
        let sectors = self.storage.sectors_for(Harm::Zeroed, Area::MapA);
        let sector = sectors.into_iter().find(|&sector| sector >= offset).unwrap();
        Area::MAPS.into_iter().for_each(|area| self.storage.harm(self.harm, area, sector));
    }

    fn harm_all(&self, places: &[(Area, u64)]) {
        places.iter().for_each(|&(area, offset)| self.storage.harm(self.harm, area, offset));
    }

    /// Requires that the target refuses to start, and says what to do.
    fn assert_needs_repair(&self) {
        let error = self.storage.duplicate(0).open().err().expect("it has opened").to_string();
        assert!(error.contains("target check --repair"), "{error}");
    }

    /// Checks and repairs, and returns the report with the repaired store.
    fn salvage(&self) -> (Report, Driver) {
        let (storage, before) = (self.storage.duplicate(1), self.storage.snapshot(&AREAS));
        let operations = || storage.disk.machine().operations;
        let start = operations();
        let report = storage.check().unwrap();
        let reads = (operations() - start) as u32;
        assert!(!report.repairable.is_empty() && !report.was_repaired, "{report:?}");
        assert!(storage.snapshot(&AREAS) == before, "a check has changed the store");

        let repaired = storage.repair().unwrap();
        assert!(repaired.was_repaired);
        assert_eq!(
            (&repaired.losses, &repaired.unnamed_losses),
            (&report.losses, &report.unnamed_losses)
        );
        let driver = assert_repaired(&storage, &self.sample, &report);
        self.interrupt_repairs(reads, &report);
        (report, driver)
    }

    /// A repair starts with the `reads` of a check, which change nothing. The cases take turns at
    /// the steps after those.
    fn interrupt_repairs(&self, reads: u32, report: &Report) {
        let turn = 2 * u32::from(self.was_killed) + self.harm as u32;
        for operations in (reads + turn..).step_by(4) {
            let _case = Case(format!("a repair cut short after {operations} operations"));
            let mut storage = self.storage.duplicate(operations.into());
            if !storage.dies_in(operations, || drop(storage.repair())) {
                assert!(operations > reads + turn, "no repair was cut short");
                return;
            }
            // A power cut would take the killed store's unflushed writes.
            if !self.was_killed {
                storage.cut_power();
            }
            storage.repair().unwrap();
            assert_repaired(&storage, &self.sample, report);
        }
    }

    /// The same, for damage that must cost nothing.
    fn salvage_whole(&self) {
        let (report, mut driver) = self.salvage();
        assert!(report.losses.is_empty() && report.unnamed_losses.is_empty(), "{report:?}");
        add_an_owner(&mut driver);
        self.sample.assert_whole(&mut driver);
        replace_an_owner(&mut driver);
    }
}

fn lost_ranges(report: &Report) -> Vec<Range<Lba>> {
    report.losses.iter().map(|loss| loss.blocks.clone()).collect()
}

/// Requires that nothing is left to repair, and that just the blocks in `report` read as errors.
fn assert_repaired(storage: &Storage, sample: &Sample, report: &Report) -> Driver {
    let (again, lost) = (storage.check().unwrap(), lost_ranges(report));
    assert!(again.repairable.is_empty(), "{again:?}");
    assert_eq!(lost_ranges(&again), lost);

    let mut driver = Driver::new(storage.open().unwrap());
    let is_lost = |lba: &u64| lost.iter().any(|blocks| blocks.contains(&Lba(*lba)));
    assert_eq!(sample.unreadable(&mut driver), sample.lbas().filter(is_lost).collect());
    for Range { start: Lba(start), end: Lba(end) } in lost.iter().cloned() {
        for lba in [start.saturating_sub(1), start, end - 1, end] {
            act_for(&mut driver, lba);
            let expected = is_lost(&lba).then_some(Fault::Unreadable(Lba(lba)));
            assert_eq!(driver.read(lba..lba + 1).err(), expected);
        }
    }
    driver
}

/// Runs `test` on a store that was stopped and on one that was killed, with each kind of harm.
fn each_victim(test: impl Fn(Victim)) {
    for was_killed in [false, true] {
        for harm in [Harm::Zeroed, Harm::Unreadable] {
            let _case = Case(format!("{harm:?}, killed: {was_killed}"));
            test(Victim::new(was_killed, harm));
        }
    }
}

/// The second owner's first block.
fn owned_key() -> Key {
    Key::tree_of_claim(OWNERS[1].gibs.start).start
}

#[test]
fn both_copies_of_a_page_of_an_owners_tree_cost_only_blocks_below_it() {
    for level in 0..=4 {
        let _case = Case(format!("level {level}"));
        each_victim(|victim| {
            victim.harm_page(victim.path_to(owned_key())[level]);
            let (report, mut driver) = victim.salvage();
            let per_gib = victim.sample.geometry.blocks_per_gib();
            let (first, below) = (OWNERS[1].gibs.start * per_gib, per_gib.min(128 << (8 * level)));
            assert!(report.unnamed_losses.is_empty(), "{report:?}");
            assert_eq!(report.losses[0].blocks.start, Lba(first));
            for loss in &report.losses {
                assert!(loss.owner == Some(OWNERS[1].id) && loss.blocks.end <= Lba(first + below));
            }
            // The journal still has some of a killed store's blocks.
            assert_eq!(report.lost_blocks() < below, victim.was_killed);
            assert_owners(&mut driver);
            add_an_owner(&mut driver);
            replace_an_owner(&mut driver);
        });
    }
}

#[test]
fn both_copies_of_a_page_above_every_owners_tree_leave_the_owners() {
    for level in 5..=6 {
        let _case = Case(format!("level {level}"));
        each_victim(|mut victim| {
            victim.harm_page(victim.path_to(owned_key())[level]);
            victim.sample = victim.sample.unsure_of_unowned();
            let (report, mut driver) = victim.salvage();
            assert!(report.unnamed_losses[0].contains("no volume owned"), "{report:?}");
            for owner in OWNERS {
                assert!(report.losses.iter().any(|loss| loss.owner == Some(owner.id)));
            }
            assert_owners(&mut driver);
            replace_an_owner(&mut driver);
        });
    }
}

#[test]
fn both_copies_of_a_leaf_without_an_owner_cost_its_blocks() {
    each_victim(|victim| {
        let first = UNOWNED_GIB * victim.sample.geometry.blocks_per_gib();
        victim.harm_page(victim.path_to(Key(first))[0]);
        let (report, mut driver) = victim.salvage();
        let kept = if victim.was_killed { 3 } else { 0 };
        assert_eq!(
            lost_ranges(&report),
            [Range { start: Lba(first), end: Lba(first + 128 - kept) }]
        );
        assert_eq!(report.losses[0].owner, None);
        add_an_owner(&mut driver);
    });
}

fn lose_the_owners(victim: &Victim) {
    victim.harm_page(victim.path_to(Key::of_claim(0))[0]);
    match victim.harm {
        Harm::Zeroed => victim.assert_needs_repair(),
        // An error may pass, so it is not called damage.
        Harm::Unreadable => assert!(matches!(victim.storage.open(), Err(Error::Unreadable { .. }))),
    }
}

#[test]
fn both_copies_of_the_owners_cost_no_owner_a_block() {
    each_victim(|mut victim| {
        lose_the_owners(&victim);
        if victim.was_killed {
            // Each grant in the journal has its whole claim.
            return victim.salvage_whole();
        }
        victim.sample = victim.sample.unsure_of_unowned();
        let (report, _) = victim.salvage();
        assert!(report.losses.is_empty(), "{report:?}");
        assert!(report.unnamed_losses[0].contains("2 GiB from GiB 0 is not known"), "{report:?}");
    });
}

#[test]
fn a_repair_of_the_owners_does_not_hide_the_blocks_that_had_none() {
    let victim = Victim::new(false, Harm::Zeroed);
    lose_the_owners(&victim);
    victim.salvage();
}

#[test]
fn both_copies_of_a_list_of_free_space_cost_nothing() {
    for list in ["slots", "summaries", "pages"] {
        for level in [0, 4] {
            let _case = Case(format!("level {level} of the {list}"));
            each_victim(|victim| {
                let roots = victim.storage.superblocks()[0].roots;
                let root = match list {
                    "slots" => roots.slots,
                    "summaries" => roots.summaries,
                    _ => roots.pages,
                };
                victim.harm_page(victim.path(Tree::of_space(root), 0)[level]);
                victim.salvage_whole();
            });
        }
    }
}

#[test]
fn both_copies_of_flushed_records_are_reported_and_end_the_cache_epoch() {
    for harm in [Harm::Zeroed, Harm::Unreadable] {
        let (_case, mut victim) = (Case(format!("{harm:?}")), Victim::new(true, harm));
        let [superblock, _] = victim.storage.superblocks();
        let first = Position::start_of(superblock.generation);
        victim.harm_all(&[0, 1].map(|copy| (Area::Journal, file_offset(first, copy))));
        victim.assert_needs_repair();
        victim.sample = victim.sample.certain_of(Stage::Checkpointed);
        let (report, mut driver) = victim.salvage();
        assert!(report.unnamed_losses[0].contains("lost with the journal"), "{report:?}");
        assert_ne!(driver.store.epoch(), superblock.epoch());
        // The records after the gap still count.
        assert_owners(&mut driver);
        replace_an_owner(&mut driver);
    }
}

#[test]
fn both_marks_cost_nothing() {
    each_victim(|victim| {
        victim.harm_all(&[(Area::Journal, 0), (Area::Journal, 3 * PAGE as u64)]);
        if victim.was_killed {
            victim.assert_needs_repair();
        }
        victim.salvage_whole();
    });
}

#[test]
fn both_superblocks_in_the_head_cost_nothing() {
    each_victim(|victim| {
        victim.harm_all(&[(Area::Head, 0), (Area::Head, PAGE as u64)]);
        victim.sample.assert_whole(&mut Driver::new(victim.storage.duplicate(0).open().unwrap()));
        victim.salvage_whole();
    });
}

#[test]
fn both_labels_cost_nothing() {
    each_victim(|victim| {
        victim.harm_all(&[(Area::Data, 0), (Area::Data, PAGE as u64)]);
        assert!(victim.storage.duplicate(0).open().is_err(), "it may be another store's device");
        victim.salvage_whole();
    });
}

#[test]
fn a_missing_copy_of_the_map_costs_nothing() {
    for (area, other) in [(Area::MapA, Area::MapB), (Area::MapB, Area::MapA)] {
        for was_killed in [false, true] {
            let _case = Case(format!("{area:?}, killed: {was_killed}"));
            let victim = Victim::new(was_killed, Harm::Zeroed);
            victim.storage.disk.machine().remove(area);
            victim
                .sample
                .assert_whole(&mut Driver::new(victim.storage.duplicate(0).open().unwrap()));
            victim.salvage_whole();

            // The copy that the repair makes will do alone.
            victim.storage.repair().unwrap();
            victim.storage.disk.machine().remove(other);
            victim.sample.assert_whole(&mut Driver::new(victim.storage.open().unwrap()));
        }
    }
}

/// Requires that a repair gives up, and leaves the store as it is for other means.
fn assert_beyond_repair(victim: &Victim) -> Error {
    let before = victim.storage.snapshot(&AREAS);
    assert!(victim.storage.open().is_err() && victim.storage.check().is_err());
    let error = victim.storage.repair().unwrap_err();
    assert!(victim.storage.snapshot(&AREAS) == before, "the store was changed");
    error
}

#[test]
fn without_the_maps_root_or_any_superblock_nothing_is_touched() {
    each_victim(|victim| {
        victim.harm_page(victim.path_to(owned_key())[Tree::BLOCKS_HEIGHT as usize]);
        let error = assert_beyond_repair(&victim);
        assert!(matches!(error, Error::Destroyed { what: "map's root", .. }), "{error}");
    });
    each_victim(|victim| {
        victim.harm_all(&[
            (Area::Head, 0),
            (Area::Head, PAGE as u64),
            (Area::Journal, SPARE_SUPERBLOCK),
        ]);
        match (victim.harm, assert_beyond_repair(&victim)) {
            (Harm::Zeroed, Error::Destroyed { what: "superblock", .. }) => {}
            (Harm::Unreadable, Error::Io { action: "read", .. }) => {}
            (_, error) => panic!("{error}"),
        }
    });
}
