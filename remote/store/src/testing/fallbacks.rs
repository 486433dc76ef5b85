//! The same tests on real files, with and without io_uring and direct I/O.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;

use fastrand::Rng;
use tempfile::TempDir;
use zerocopy::FromBytes;

use super::driver::{Driver, HOST, Version, blocks, content, contents};
use crate::format::{LEAF_ENTRIES, Superblock};
use crate::{Action, DiskStore, Request, Settings, Store, Tuning};

const DEPTH: usize = 32;

/// A store's directory, and how to open it.
struct Files {
    dir: TempDir,
    block_size: u32,
    tuning: Tuning,
}

impl Files {
    fn open(&self) -> Driver {
        let (capacity, block_size) = (Some(1 << 40), Some(self.block_size));
        let settings = Settings { capacity, block_size, ..Settings::default() };
        let store = DiskStore::open(self.dir.path(), None, &settings, self.tuning).unwrap();
        // The threads have one descriptor, and a ring would be another.
        assert!(self.tuning.io_uring || store.descriptors().len() == 1);
        Driver::new(store)
    }

    fn generation(&self) -> u64 {
        let head = fs::read(self.dir.path().join("map")).unwrap();
        Superblock::read_from_prefix(&head).unwrap().0.generation
    }

    fn data_bytes(&self) -> u64 {
        fs::metadata(self.dir.path().join("data.000")).unwrap().blocks() * 512
    }

    /// Closes the store, and requires that it has just the model's blocks.
    fn assert_sound(&self, driver: Driver, model: &Model) {
        driver.close().unwrap();
        let report = crate::check(self.dir.path(), None, false).unwrap();
        assert!(report.is_clean(), "{report:?}");
        let written = model.submitted.values().filter(|&&version| version != 0).count();
        assert_eq!(report.sound_blocks, written as u64);
    }
}

enum InFlight {
    /// With what it must return.
    Read(Vec<u8>),
    Change(Range<u64>, Version),
}

/// Requests that share a block take effect in order, so a read has just one right answer.
#[derive(Default)]
struct Model {
    submitted: BTreeMap<u64, Version>,
    /// For each block, the number of its last change that was acknowledged, and its version.
    acknowledged: BTreeMap<u64, (u64, Version)>,
    /// By their identifiers, each with its number.
    in_flight: BTreeMap<usize, (u64, InFlight)>,
    requests: u64,
}

impl Model {
    fn submit(&mut self, driver: &mut Driver, action: Action, sync: bool) {
        self.wait_until_fewer_than(DEPTH, driver);
        self.requests += 1;
        let (geometry, range) = (driver.geometry(), &action.ranges()[0]);
        let (lbas, mut data) = (range.start.0..range.end.0, Vec::new());
        let request = if let Action::Read(_) = action {
            let version = |lba| self.submitted.get(&lba).copied().unwrap_or(0);
            let expected: Vec<_> = lbas.map(|lba| content(geometry, lba, version(lba))).collect();
            InFlight::Read(expected.concat())
        } else {
            let version = if let Action::Write(_) = action { self.requests } else { 0 };
            if version != 0 {
                data = contents(geometry, lbas.clone(), version);
            }
            self.submitted.extend(lbas.clone().map(|lba| (lba, version)));
            InFlight::Change(lbas, version)
        };
        let id = driver.store.submit(Request { action, caller: HOST, sync }, &data);
        self.in_flight.insert(id.0, (self.requests, request));
    }

    fn wait_until_fewer_than(&mut self, count: usize, driver: &mut Driver) {
        while self.in_flight.len() >= count {
            assert!(driver.store.is_busy() || driver.store.dispatch(), "requests hang");
            driver.step();
            driver.store.collect(&mut |completion| {
                let (number, request) = self.in_flight.remove(&completion.id.0).unwrap();
                assert_eq!(completion.result, Ok(0), "request {number}");
                match request {
                    InFlight::Read(expected) => {
                        let mut bytes = vec![0; completion.blocks.len()];
                        completion.blocks.copy_to(&mut bytes);
                        assert!(bytes == expected, "request {number} read the wrong data");
                    }
                    InFlight::Change(lbas, version) => {
                        for lba in lbas {
                            let last = self.acknowledged.entry(lba).or_default();
                            *last = (number, version).max(*last);
                        }
                    }
                }
            });
        }
    }

    /// Submits reads, writes and deallocations that often overlap, and leaves the last in flight.
    fn mix(&mut self, driver: &mut Driver, rng: &mut Rng, requests: usize) {
        for _ in 0..requests {
            let first = [0, 1 << 27][rng.usize(..2)] + rng.u64(..300);
            let longest = if rng.bool() { 2 } else { 32 };
            let range = blocks(&(first..first + rng.u64(1..=longest)));
            let action = match rng.u8(..10) {
                0 => Action::Deallocate(range),
                1..6 => Action::Write(range),
                _ => Action::Read(range),
            };
            self.submit(driver, action, rng.u8(..100) == 0);
        }
    }

    fn verify(&mut self, driver: &mut Driver) {
        for lba in Vec::from_iter(self.submitted.keys().copied()) {
            self.submit(driver, Action::Read(blocks(&(lba..lba + 1))), false);
        }
        self.wait_until_fewer_than(1, driver);
    }

    /// Learns which of the changes that a kill cut short took effect. No other may be missing.
    fn recover(&mut self, driver: &mut Driver) {
        let (in_flight, geometry) = (std::mem::take(&mut self.in_flight), driver.geometry());
        for (&lba, version) in &mut self.submitted {
            let (last, acknowledged) = self.acknowledged.get(&lba).copied().unwrap_or_default();
            let mut possible = vec![acknowledged];
            for (number, request) in in_flight.values() {
                if let InFlight::Change(lbas, version) = request
                    && lbas.contains(&lba)
                    && *number > last
                {
                    possible.push(*version);
                }
            }
            if possible.len() > 1 {
                let block = driver.read(lba..lba + 1).unwrap();
                possible.retain(|&version| content(geometry, lba, version) == block);
            }
            *version =
                *possible.first().unwrap_or_else(|| panic!("LBA {lba} is neither old nor new"));
            self.acknowledged.insert(lba, (self.requests, *version));
        }
    }
}

fn concurrent_requests_agree_with_a_model_and_outlast_a_stop(files: &Files) {
    let (mut driver, mut model) = (files.open(), Model::default());
    model.mix(&mut driver, &mut Rng::with_seed(1), 600);
    model.verify(&mut driver);
    let (identity, epoch) = (driver.store.identity().clone(), driver.store.epoch());
    files.assert_sound(driver, &model);
    let mut driver = files.open();
    assert_eq!((driver.store.identity(), driver.store.epoch()), (&identity, epoch));
    model.verify(&mut driver);
}

fn a_kill_loses_no_acknowledged_write(files: &Files) {
    let (mut driver, mut model, mut rng) = (files.open(), Model::default(), Rng::with_seed(2));
    let epoch = driver.store.epoch();
    for _ in 0..4 {
        model.mix(&mut driver, &mut rng, 150);
        drop(driver);
        driver = files.open();
        assert_eq!(driver.store.epoch(), epoch);
        model.recover(&mut driver);
        model.verify(&mut driver);
    }
    files.assert_sound(driver, &model);
}

fn a_map_that_outgrows_the_cache_is_checkpointed_under_load(files: &Files) {
    let (mut driver, mut model) = (files.open(), Model::default());
    let generation = files.generation();
    // A third generation cannot start before the first is checkpointed, and each takes 1024 leaves.
    for lba in (0..2200).map(|leaf| leaf * LEAF_ENTRIES as u64) {
        model.submit(&mut driver, Action::Write(blocks(&(lba..lba + 1))), false);
    }
    model.verify(&mut driver);
    assert!(files.generation() > generation);
    drop(driver);
    let mut driver = files.open();
    model.verify(&mut driver);
    files.assert_sound(driver, &model);
}

fn deallocated_space_goes_back_to_the_file_system(files: &Files) {
    let (mut driver, mut model) = (files.open(), Model::default());
    let count = (128 << 10) / u64::from(files.block_size);
    for first in (0..64).map(|index| index * count) {
        model.submit(&mut driver, Action::Write(blocks(&(first..first + count))), false);
    }
    model.wait_until_fewer_than(1, &mut driver);
    driver.flush().unwrap();
    assert!(files.data_bytes() >= 8 << 20);
    model.submit(&mut driver, Action::Deallocate(blocks(&(count..64 * count))), false);
    model.wait_until_fewer_than(1, &mut driver);
    driver.idle();
    assert!(files.data_bytes() <= 3 << 20, "{} bytes are still taken", files.data_bytes());
    model.verify(&mut driver);
    files.assert_sound(driver, &model);
}

fn with_both_block_sizes(test: fn(&Files), io_uring: bool, direct: bool) {
    for block_size in [4096, 512] {
        let tuning = Tuning { cache: 4 << 20, io_uring, direct };
        test(&Files { dir: tempfile::tempdir().unwrap(), block_size, tuning });
    }
}

/// Makes four tests of each function.
macro_rules! with_every_tuning {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            #[test]
            fn io_uring_direct() {
                super::with_both_block_sizes(super::$name, true, true);
            }

            #[test]
            fn io_uring_cached() {
                super::with_both_block_sizes(super::$name, true, false);
            }

            #[test]
            fn threads_direct() {
                super::with_both_block_sizes(super::$name, false, true);
            }

            #[test]
            fn threads_cached() {
                super::with_both_block_sizes(super::$name, false, false);
            }
        }
    )*};
}

with_every_tuning!(
    concurrent_requests_agree_with_a_model_and_outlast_a_stop,
    a_kill_loses_no_acknowledged_write,
    a_map_that_outgrows_the_cache_is_checkpointed_under_load,
    deallocated_space_goes_back_to_the_file_system,
);
