//! A small store with some of everything, and what it must hold.
//!
//! The fixtures of format 1 hold the same, so neither the steps nor the blocks' bytes may change.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use uuid::Uuid;

use super::Storage;
use super::driver::{Driver, Version, blocks};
use crate::engine::Limits;
use crate::{Action, Caller, Fault, Geometry, Lba, Settings};

pub(super) const CAPACITY_GIBS: u64 = 64;

/// A volume's claim, and the host that holds it.
pub(super) struct Owner {
    pub id: Uuid,
    pub gibs: Range<u64>,
    pub holder: Caller,
}

const fn host(number: u128) -> Caller {
    Caller { holder: Uuid::from_u128(number), confined: false, writer_epoch: None }
}

pub(super) const OWNERS: [Owner; 2] = [
    Owner { id: Uuid::from_u128(0xa), gibs: 0..2, holder: host(0xa1) },
    Owner { id: Uuid::from_u128(0xb), gibs: 2..3, holder: host(0xb1) },
];
const STRANGER: Caller = host(0xc1);

/// The GiBs that have blocks: one of each owner's, and one of nobody's.
const WRITTEN_GIBS: [u64; 3] = [1, 2, UNOWNED_GIB];
pub(super) const UNOWNED_GIB: u64 = 5;

/// Each owner is granted at every epoch up to this, which fills a page of the journal.
const LAST_EPOCH: u64 = 40;

/// How far the changes of a step had come when the sample's process was killed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    Blank,
    Checkpointed,
    Flushed,
    Unflushed,
}

/// What is done in each of the written GiBs. Version 0 is a deallocation. A leaf ends at 128.
const STEPS: [(Stage, Range<u64>, Version); 7] = [
    (Stage::Checkpointed, 122..134, 1),
    (Stage::Flushed, 126..130, 2),
    (Stage::Flushed, 131..133, 0),
    (Stage::Flushed, 256..258, 3),
    (Stage::Unflushed, 125..127, 4),
    (Stage::Unflushed, 129..131, 0),
    (Stage::Unflushed, 132..133, 5),
];

/// What a version of a block holds: lines of text, which go on through its metadata.
pub(super) fn text(geometry: Geometry, lba: u64, version: Version) -> Vec<u8> {
    let line = format!("LBA {lba} version {version}\n");
    let mut block = line.repeat(geometry.stride().div_ceil(line.len())).into_bytes();
    block.truncate(geometry.stride());
    if version == 0 {
        geometry.fill_unwritten(&mut block);
    }
    block
}

/// Makes `driver` act as the host that may touch `lba`.
pub(super) fn act_for(driver: &mut Driver, lba: u64) {
    let gib = lba / driver.geometry().blocks_per_gib();
    let owner = OWNERS.iter().find(|owner| owner.gibs.contains(&gib));
    driver.caller = owner.map_or(STRANGER, |owner| owner.holder);
}

fn write(driver: &mut Driver, lbas: Range<u64>, version: Version) {
    let geometry = driver.geometry();
    let data: Vec<_> = lbas.clone().map(|lba| text(geometry, lba, version)).collect();
    let (result, _) = driver.exchange(Action::Write(blocks(&lbas)), false, &data.concat());
    assert_eq!(result, Ok(0), "the write of {lbas:?}");
}

/// The versions that blocks have had, and which of those they may have now.
#[derive(Clone)]
pub(super) struct Sample {
    pub geometry: Geometry,
    /// For each block that is looked at, oldest first.
    history: BTreeMap<u64, Vec<(Stage, Version)>>,
    /// No change of this stage or of an earlier one may be lost.
    certain: Stage,
}

impl Sample {
    /// What a store holds that has been through every step up to the end of `last`.
    pub fn after(last: Stage, geometry: Geometry) -> Self {
        let mut sample = Self { geometry, history: BTreeMap::new(), certain: last };
        for first in WRITTEN_GIBS.map(|gib| gib * geometry.blocks_per_gib()) {
            for (stage, offsets, version) in STEPS.into_iter().filter(|step| step.0 <= last) {
                // The unwritten neighbours are looked at too.
                sample.note(first + offsets.start - 1, Stage::Blank, 0);
                sample.note(first + offsets.end, Stage::Blank, 0);
                offsets.for_each(|offset| sample.note(first + offset, stage, version));
            }
        }
        sample
    }

    pub fn note(&mut self, lba: u64, stage: Stage, version: Version) {
        let history = self.history.entry(lba).or_insert_with(|| vec![(Stage::Blank, 0)]);
        if stage != Stage::Blank {
            history.push((stage, version));
        }
    }

    /// The same, but the changes that came after `certain` may be lost.
    pub fn certain_of(&self, certain: Stage) -> Self {
        Self { certain: certain.min(self.certain), ..self.clone() }
    }

    /// The same, but the blocks without an owner may have any version, or be unwritten.
    pub fn unsure_of_unowned(&self) -> Self {
        let mut sample = Self { certain: self.certain.min(Stage::Flushed), ..self.clone() };
        let first = UNOWNED_GIB * self.geometry.blocks_per_gib();
        for (&lba, history) in &mut sample.history {
            for (stage, _) in &mut history[1..] {
                *stage = if lba >= first { Stage::Unflushed } else { Stage::Checkpointed };
            }
        }
        sample
    }

    /// The blocks that are looked at.
    pub fn lbas(&self) -> impl Iterator<Item = u64> {
        self.history.keys().copied()
    }

    /// How many blocks are written, if no change is lost.
    pub fn written(&self) -> u64 {
        self.history.values().filter(|history| history[history.len() - 1].1 != 0).count() as u64
    }

    /// Whether a block may hold `bytes`, which need not reach to its end.
    pub fn may_hold(&self, lba: u64, bytes: &[u8]) -> bool {
        let history = &self.history[&lba];
        let last_certain = history.partition_point(|(stage, _)| *stage <= self.certain) - 1;
        let mut versions = history[last_certain..].iter().rev();
        versions.any(|&(_, version)| text(self.geometry, lba, version).starts_with(bytes))
    }

    /// Reads every block, requires that none is wrong, and returns those that read as errors.
    pub fn unreadable(&self, driver: &mut Driver) -> BTreeSet<u64> {
        let (lbas, mut failed) = (Vec::from_iter(self.lbas()), BTreeSet::new());
        let runs = lbas.chunk_by(|a, b| a + 1 == *b);
        let mut runs: Vec<_> = runs.map(|run| run[0]..run[0] + run.len() as u64).collect();
        while let Some(run) = runs.pop() {
            act_for(driver, run.start);
            match driver.read(run.clone()) {
                Ok(bytes) => {
                    for (lba, block) in run.zip(bytes.chunks(self.geometry.stride())) {
                        let start = || block[..32].escape_ascii();
                        assert!(self.may_hold(lba, block), "LBA {lba} holds {}", start());
                    }
                }
                Err(Fault::Unreadable(Lba(lba))) if run.contains(&lba) => {
                    failed.insert(lba);
                    let around = [run.start..lba, lba + 1..run.end];
                    runs.extend(around.into_iter().filter(|part| !part.is_empty()));
                }
                Err(fault) => panic!("the read of {run:?}: {fault:?}"),
            }
        }
        failed
    }

    /// Requires that every block, claim and grant is right.
    pub fn assert_whole(&self, driver: &mut Driver) {
        assert_eq!(self.unreadable(driver), BTreeSet::new());
        assert_owners(driver);
    }
}

/// Requires that each owner has just its chunks, at the last epoch, and that others are kept out.
pub(super) fn assert_owners(driver: &mut Driver) {
    let per_gib = driver.geometry().blocks_per_gib();
    for Owner { id: owner, gibs, holder } in OWNERS {
        let (first, last) = (gibs.start * per_gib, gibs.end * per_gib - 1);
        driver.caller = STRANGER;
        for lba in [first, last] {
            assert_eq!(driver.read(lba..lba + 1), Err(Fault::Denied));
            assert!(driver.run(Action::Seek { owner, from: Lba(lba) }).is_ok());
        }
        assert_eq!(driver.run(Action::Seek { owner, from: Lba(last + 1) }), Err(Fault::Denied));
        let grant = Action::Grant { owner, epoch: LAST_EPOCH, known_stamp: None };
        let refusal = Fault::Superseded { epoch: LAST_EPOCH, by_another_holder: true };
        assert_eq!(driver.run(grant.clone()), Err(refusal));
        driver.caller = holder;
        assert_ne!(driver.read(last..last + 1), Err(Fault::Denied));
        assert_eq!(driver.run(grant), Ok(0));
    }
}

/// Has each holder ask for its grant again, as a host does when it connects.
pub(super) fn reconnect(driver: &mut Driver) {
    grant(driver, LAST_EPOCH);
}

fn grant(driver: &mut Driver, epoch: u64) {
    for owner in OWNERS {
        driver.caller = owner.holder;
        assert_eq!(driver.run(Action::Grant { owner: owner.id, epoch, known_stamp: None }), Ok(0));
    }
}

/// Gives a new owner chunks and writes to them, which must touch none of the sample's blocks.
pub(super) fn add_an_owner(driver: &mut Driver) {
    let (owner, geometry) = (Uuid::from_u128(0xd), driver.geometry());
    // No run before the unowned blocks is so long.
    let first = driver.run(Action::Allocate { owner, chunk_gibs: 1, count: 3 });
    assert_eq!(first, Ok(UNOWNED_GIB + 1));
    driver.caller = STRANGER;
    assert_eq!(driver.run(Action::Grant { owner, epoch: 1, known_stamp: None }), Ok(0));
    let lba = (UNOWNED_GIB + 1) * geometry.blocks_per_gib();
    write(driver, lba..lba + 8, 1);
    assert_eq!(driver.read(lba..lba + 1), Ok(text(geometry, lba, 1)));
}

/// Releases the second owner's chunk, and requires that it is given out again, blank.
pub(super) fn replace_an_owner(driver: &mut Driver) {
    let ([_, old], owner, geometry) = (OWNERS, Uuid::from_u128(0xe), driver.geometry());
    assert_eq!(driver.run(Action::Release { owner: old.id }), Ok(0));
    assert_eq!(driver.run(Action::Allocate { owner, chunk_gibs: 1, count: 1 }), Ok(old.gibs.start));
    let from = Lba(old.gibs.start * geometry.blocks_per_gib());
    assert_eq!(driver.run(Action::Seek { owner, from }), Ok(u64::MAX));
}

fn take_steps(driver: &mut Driver, stage: Stage) {
    for first in WRITTEN_GIBS.map(|gib| gib * driver.geometry().blocks_per_gib()) {
        act_for(driver, first);
        for (_, offsets, version) in STEPS.into_iter().filter(|step| step.0 == stage) {
            let lbas = first + offsets.start..first + offsets.end;
            match version {
                0 => assert_eq!(driver.run(Action::Deallocate(blocks(&lbas))), Ok(0)),
                _ => write(driver, lbas, version),
            }
        }
    }
}

/// A blank disk, on which a store of the sample's size makes no checkpoint until it is idle.
pub(super) fn blank_storage(settings: Settings, seed: u64) -> Storage {
    let mut storage = Storage::new(settings, seed);
    storage.limits = Limits { cache_pages: 64, entries: 4096, leaves: 1024 };
    storage
}

/// Makes a store, takes it to the end of `last`, which is no earlier than the flush, and leaves it open.
pub(super) fn build(last: Stage, block_size: u32, seed: u64) -> (Storage, Driver, Sample) {
    let (capacity, block_size) = (Some(CAPACITY_GIBS << 30), Some(block_size));
    let storage = blank_storage(Settings { capacity, block_size, ..Settings::default() }, seed);
    let mut driver = Driver::new(storage.open().unwrap());
    for Owner { id: owner, gibs, .. } in OWNERS {
        let allocate = Action::Allocate { owner, chunk_gibs: 1, count: gibs.end - gibs.start };
        assert_eq!(driver.run(allocate), Ok(gibs.start));
    }
    grant(&mut driver, 1);
    take_steps(&mut driver, Stage::Checkpointed);
    driver.idle();
    take_steps(&mut driver, Stage::Flushed);
    (2..=LAST_EPOCH).for_each(|epoch| grant(&mut driver, epoch));
    driver.flush().unwrap();
    if last == Stage::Unflushed {
        take_steps(&mut driver, last);
    }
    let sample = Sample::after(last, driver.geometry());
    (storage, driver, sample)
}
