//! Runs the durable store on a simulated disk, against a model of what each block may hold.

mod appends;
mod damage;

use std::ops::Range;

use uuid::Uuid;

use super::durable::DurableStore;
use super::simulated::disk::SimulatedDisk;
use super::{CacheEpoch, Claim, Extent, Fault, Geometry, Lba, Settings, Store};

/// Small, so that checkpoints are frequent.
const JOURNAL_RECORDS: u64 = 160;

/// The blocks in play: runs that cross leaves, far apart.
const REGIONS: [Range<u64>; 3] = [0..20, 120..140, (1 << 35) - 12..(1 << 35) + 12];

/// Names the content of a block. Version 0 is unwritten.
type Version = u64;

fn content(geometry: Geometry, lba: u64, version: Version) -> Vec<u8> {
    let mut block = vec![0; geometry.stride()];
    match version {
        0 => geometry.fill_unwritten(&mut block),
        // Some writes are all zeros, which must not pass for unwritten.
        _ if version.is_multiple_of(16) => {}
        _ => fastrand::Rng::with_seed(lba << 20 ^ version).fill(&mut block),
    }
    block
}

/// What one block, or the one claim, may hold.
#[derive(Clone)]
struct Possible {
    /// While the cache epoch lasts.
    now: Vec<Version>,
    /// Once it has ended.
    after_loss: Vec<Version>,
}

impl Possible {
    fn exactly(version: Version) -> Self {
        Self { now: vec![version], after_loss: vec![version] }
    }

    fn change(&mut self, version: Version, acknowledged: bool) {
        if acknowledged {
            self.now.clear();
        }
        self.now.push(version);
        self.after_loss.push(version);
    }
}

struct World {
    seed: u64,
    rng: fastrand::Rng,
    disk: SimulatedDisk,
    settings: Settings,
    boot: u128,
    store: DurableStore<SimulatedDisk>,
    epoch: CacheEpoch,
    /// By LBA. The claim is at `u64::MAX`, with its length as its version.
    model: std::collections::BTreeMap<u64, Possible>,
    version: Version,
    power_cuts: u32,
}

impl World {
    fn new(seed: u64) -> Self {
        let settings = Settings {
            capacity: Some(256 << 40),
            block_size: Some(if seed & 1 == 0 { 4096 } else { 512 }),
            metadata: Some(if seed & 6 == 0 { 0 } else { 16 }),
            nqn: None,
        };
        let (mut rng, disk) = (fastrand::Rng::with_seed(seed), SimulatedDisk::new(!seed));
        // Creation is cut short too.
        disk.machine().calls_left = Some(rng.u32(..30));
        drop(DurableStore::open(disk.clone(), &settings, Uuid::max(), JOURNAL_RECORDS));
        disk.machine().cut_power();
        disk.machine().calls_left = None;
        let store =
            DurableStore::open(disk.clone(), &settings, Uuid::nil(), JOURNAL_RECORDS).unwrap();
        let keys = REGIONS.into_iter().flatten().chain([u64::MAX]);
        let model = keys.map(|key| (key, Possible::exactly(0))).collect();
        let epoch = store.epoch();
        Self { seed, rng, disk, settings, boot: 0, store, epoch, model, version: 0, power_cuts: 0 }
    }

    fn geometry(&self) -> Geometry {
        self.store.identity().geometry
    }

    fn some_blocks(&mut self) -> Range<u64> {
        let region = REGIONS[self.rng.usize(..REGIONS.len())].clone();
        let start = self.rng.u64(region.clone());
        let longest = if self.rng.bool() { 3 } else { 24 };
        start..region.end.min(start + self.rng.u64(1..=longest))
    }

    fn follow_epoch(&mut self) {
        if self.store.epoch() != self.epoch {
            self.epoch = self.store.epoch();
            self.model.values_mut().for_each(|block| block.now = block.after_loss.clone());
        }
    }

    fn changed(&mut self, keys: impl Iterator<Item = u64>, version: Version, acknowledged: bool) {
        self.follow_epoch();
        keys.for_each(|key| self.model.get_mut(&key).unwrap().change(version, acknowledged));
    }

    fn write(&mut self) -> Result<(), Fault> {
        let (mut buffer, mut writes, mut changes) = (Vec::new(), Vec::new(), Vec::new());
        for _ in 0..self.rng.u8(1..4) {
            let (blocks, start) = (self.some_blocks(), buffer.len());
            self.version += 1;
            blocks
                .clone()
                .for_each(|lba| buffer.extend(content(self.geometry(), lba, self.version)));
            writes.push(Extent { first: Lba(blocks.start), bytes: start..buffer.len() });
            changes.push((blocks, self.version));
        }
        let result = self.store.write(&buffer, &writes);
        for (blocks, version) in changes {
            self.changed(blocks, version, result.is_ok());
        }
        result
    }

    fn sync(&mut self) -> Result<(), Fault> {
        let result = self.store.sync();
        self.follow_epoch();
        if result.is_ok() {
            self.model.values_mut().for_each(|block| block.after_loss = block.now.clone());
        }
        result
    }

    /// Checks blocks against the model, and returns their versions.
    fn read(&mut self, blocks: Range<u64>) -> Result<Vec<Version>, Fault> {
        let geometry = self.geometry();
        let mut bytes = vec![0x5a; blocks.clone().count() * geometry.stride()];
        let result = self.store.read(Lba(blocks.start), &mut bytes);
        self.follow_epoch();
        result?;
        let versions = blocks.zip(bytes.chunks(geometry.stride())).map(|(lba, block)| {
            let mut possible = self.model[&lba].now.iter().rev().copied();
            let found = possible.find(|&version| content(geometry, lba, version) == block);
            found.unwrap_or_else(|| panic!("seed {}: LBA {lba} holds what it must not", self.seed))
        });
        Ok(versions.collect())
    }

    fn step(&mut self) {
        if self.rng.u8(..50) == 0 {
            self.disk.machine().full ^= true;
        }
        let (failed_syncs, epoch) = (self.disk.machine().failed_syncs, self.epoch);
        let blocks = self.some_blocks();
        let (action, mut may_be_full) = (self.rng.u8(..20), false);
        let result = match action {
            0..9 => {
                may_be_full = true;
                self.write()
            }
            9..12 => {
                let blocks = if action == 9 { REGIONS[2].clone() } else { blocks };
                let result = self.store.deallocate(Lba(blocks.start)..Lba(blocks.end));
                self.changed(blocks, 0, result.is_ok());
                result
            }
            12..14 => self.sync(),
            14 => {
                let gibs = self.rng.u64(..3);
                may_be_full = self.store.claims().is_empty();
                let result = self.store.set_claim(
                    7,
                    (gibs > 0).then_some(Claim { owner: Uuid::max(), gibs, grant: None }),
                );
                self.changed([u64::MAX].into_iter(), gibs, result.is_ok());
                result
            }
            15 if self.rng.bool() => {
                self.store.rest();
                self.follow_epoch();
                Ok(())
            }
            _ => self.read(blocks).map(drop),
        };
        let machine = self.disk.machine();
        if machine.failed_syncs != failed_syncs {
            assert_ne!(self.epoch, epoch, "seed {}: a failed sync went unnoticed", self.seed);
            assert!(result.is_err() || action == 15, "seed {}: a failed sync succeeded", self.seed);
        }
        if machine.failure_odds.is_none() && !machine.is_dead() {
            let excused = machine.full && may_be_full && result == Err(Fault::Full);
            assert!(result.is_ok() || excused, "seed {}: action {action}: {result:?}", self.seed);
        }
    }

    /// Works for a while under some kind of trouble, then dies or closes, and starts again.
    fn live_once(&mut self) {
        match self.rng.u8(..4) {
            0 => self.disk.machine().failure_odds = Some(self.rng.u32(5..60)),
            1 => self.disk.machine().full = true,
            _ => {}
        }
        // A record whose write failed may look like a lost one, which ends the epoch needlessly.
        let mut same_epoch = self.disk.machine().failure_odds.is_none().then_some(self.epoch);
        self.disk.machine().calls_left = Some(self.rng.u32(1..150));
        let mut closed = false;
        while !self.disk.machine().is_dead() {
            if self.rng.u8(..60) == 0 {
                let failed_syncs = self.disk.machine().failed_syncs;
                closed = self.store.close().is_ok();
                assert!(!closed || self.disk.machine().failed_syncs == failed_syncs);
                break;
            }
            self.step();
        }
        loop {
            if self.rng.u8(..3) > 0 || self.disk.machine().has_untold_loss {
                self.disk.machine().cut_power();
                self.boot += 1;
                self.power_cuts += 1;
                same_epoch = same_epoch.filter(|_| closed);
            }
            // Recovery may itself be cut short, or fail.
            let troubled = self.rng.u8(..3) == 0;
            let mut machine = self.disk.machine();
            machine.calls_left = troubled.then(|| self.rng.u32(..40));
            machine.failure_odds = machine.failure_odds.filter(|_| troubled);
            drop(machine);
            let boot = Uuid::from_u128(self.boot);
            match DurableStore::open(self.disk.clone(), &self.settings, boot, JOURNAL_RECORDS) {
                Ok(store) => break self.store = store,
                Err(error) => assert!(troubled, "seed {}: {error}", self.seed),
            }
            closed = false;
        }
        let mut machine = self.disk.machine();
        (machine.calls_left, machine.failure_odds, machine.full) = (None, None, false);
        if let Some(epoch) = same_epoch {
            assert_eq!(self.store.epoch(), epoch, "seed {}: nothing was lost", self.seed);
        }
        drop(machine);
        self.check_everything();
    }

    /// What a store holds just after it opens is durable.
    fn check_everything(&mut self) {
        for region in REGIONS {
            let versions = self.read(region.clone());
            let versions = versions.unwrap_or_else(|fault| panic!("seed {}: {fault:?}", self.seed));
            for (lba, version) in region.zip(versions) {
                self.model.insert(lba, Possible::exactly(version));
            }
        }
        let gibs = self.store.claims().get(&7).map_or(0, |claim| claim.gibs);
        assert!(self.model[&u64::MAX].now.contains(&gibs), "seed {}: wrong claim", self.seed);
        self.model.insert(u64::MAX, Possible::exactly(gibs));
    }
}

/// `STORE_SEEDS=from..to` runs other seeds.
#[test]
fn blocks_are_old_or_new_and_flushed_ones_survive() {
    let seeds = std::env::var("STORE_SEEDS").unwrap_or("0..500".into());
    let (from, to) = seeds.split_once("..").expect("STORE_SEEDS is like 0..1000");
    let mut power_cuts = 0;
    for seed in from.parse::<u64>().unwrap()..to.parse().unwrap() {
        let mut world = World::new(seed);
        (0..25).for_each(|_| world.live_once());
        power_cuts += world.power_cuts;
    }
    println!("{power_cuts} power cuts");
    assert!(power_cuts > 0);
}

#[test]
fn overwriting_is_bounded_and_deallocation_returns_space() {
    for seed in [2, 3] {
        let mut world = World::new(seed);
        let empty = world.disk.machine().data_bytes();
        (0..300).for_each(|_| world.write().unwrap());
        let versions = REGIONS.into_iter().flatten().count() + 2 * JOURNAL_RECORDS as usize;
        assert!(
            world.disk.machine().data_bytes() <= empty + versions * world.geometry().block_size
        );
        world.store.deallocate(Lba(0)..Lba(world.geometry().blocks)).unwrap();
        world.store.sync().unwrap();
        assert_eq!(world.disk.machine().data_bytes(), empty);
    }
}
