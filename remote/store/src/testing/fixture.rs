//! The stores in `tests/fixtures/store-1`, which the engine of format 1 wrote. That engine is gone,
//! so **they can never be made again.**
//!
//! Each holds the [`Sample`], and was made in the boot that a new [`Storage`] starts in. Beside `map`
//! and `data.000`, an archive has `identity`, with the store's UUID and cache epoch, and `flushed`,
//! which is `data.000` as the last flush left it.

use std::fs;
use std::path::Path;
use std::process::Command;

use super::Storage;
use super::sample::{CAPACITY_GIBS, Sample, Stage, blank_storage};
use crate::disk::Area;
use crate::format::{LEAF_ENTRIES, PAGE};
use crate::{CacheEpoch, Geometry, Identity, Settings};

/// So many more leaves take the map of format 1 into its second group.
const SCATTERED_BLOCKS: u64 = 260;

pub(super) struct Fixture {
    pub name: String,
    pub identity: Identity,
    pub epoch: CacheEpoch,
    pub sample: Sample,
    storage: Storage,
}

impl Fixture {
    /// Killed, with flushed and unflushed records in its journal.
    pub fn killed() -> Self {
        Self::load("killed", 4096, 16)
    }

    /// The same, with blocks of 512 bytes that have no metadata.
    pub fn killed_512() -> Self {
        Self::load("killed-512", 512, 0)
    }

    /// What [`Self::killed`] became when it was opened again, had a block written in each of the
    /// first owner's first leaves, and was stopped.
    pub fn stopped() -> Self {
        let mut fixture = Self::load("stopped", 4096, 16);
        for leaf in 0..SCATTERED_BLOCKS {
            fixture.sample.note(leaf * LEAF_ENTRIES as u64, Stage::Checkpointed, 6);
        }
        fixture
    }

    fn load(name: &str, block_size: usize, metadata: usize) -> Self {
        let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/fixtures/store-1");
        let (dir, mut tar) = (tempfile::tempdir().unwrap(), Command::new("tar"));
        tar.args(["--no-same-owner", "-xf"]).arg(fixtures.join(format!("{name}.tar.gz")));
        assert!(tar.current_dir(&dir).status().unwrap().success());
        let read = |file| fs::read(dir.path().join(file)).unwrap();

        let storage = blank_storage(Settings::default(), 0);
        let (flushed, mut machine) = (read("flushed"), storage.disk.machine());
        for (area, file) in [(Area::Head, &read("map")), (Area::Data, &flushed)] {
            for (offset, page) in (0..).step_by(PAGE).zip(file.chunks(PAGE)) {
                if page != [0; PAGE] || offset + PAGE >= file.len() {
                    machine.poke(area, offset as u64, page);
                }
            }
        }
        for (offset, page) in (0..).step_by(PAGE).zip(read("data.000").chunks(PAGE)) {
            if flushed.get(offset..offset + page.len()) != Some(page) {
                machine.poke_unsynced(Area::Data, offset as u64, page);
            }
        }
        drop(machine);

        let identity = String::from_utf8(read("identity")).unwrap();
        let (uuid, epoch) = identity.trim().split_once(' ').unwrap();
        let blocks = (CAPACITY_GIBS << 30) / block_size as u64;
        let (geometry, nqn) = (Geometry { block_size, metadata, blocks }, "nqn.2026-01.test:old");
        Self {
            name: name.into(),
            identity: Identity { uuid: uuid.parse().unwrap(), nqn: nqn.into(), geometry },
            epoch: CacheEpoch(epoch.parse().unwrap()),
            sample: Sample::after(Stage::Unflushed, geometry),
            storage,
        }
    }

    /// The same, with its blocks on a device. Format 1 lays a device out as it does `data.000`.
    pub fn on_a_device(self) -> Self {
        self.storage.disk.machine().device_size = Some(8 << 20);
        Self { name: format!("{} on a device", self.name), ..self }
    }

    /// Each of them, in files and on a device.
    pub fn all() -> Vec<Self> {
        let kinds = [Self::stopped, Self::killed, Self::killed_512];
        kinds.into_iter().flat_map(|load| [load(), load().on_a_device()]).collect()
    }

    /// A disk that holds it.
    pub fn storage(&self, seed: u64) -> Storage {
        self.storage.duplicate(seed)
    }
}
