//! Runs the store on a simulated disk, with many requests at once, against a model of what each
//! block may hold.

use std::collections::BTreeMap;
use std::ops::Range;

use fastrand::Rng;
use uuid::Uuid;

use super::Storage;
use super::driver::{Driver, HOST, Version, blocks, content, contents};
use crate::offline::check_on;
use crate::{Action, CacheEpoch, Fault, Geometry, Request, Settings, Store};

/// The blocks in play: runs that cross leaves, far apart. The first GiB has an owner, so the second
/// run also crosses from one tree to another. `gib` is the blocks in a GiB.
fn regions(gib: u64) -> [Range<u64>; 3] {
    [100..150, gib - 12..gib + 12, (1 << 35) - 12..(1 << 35) + 12]
}

const OWNER: Uuid = Uuid::from_u128(7);
/// An owner whose one chunk comes and goes, and whose epoch the model has under this key.
const VISITOR: Uuid = Uuid::from_u128(8);
const VISITOR_KEY: u64 = u64::MAX;

/// One version of a block that may be on the disk.
#[derive(Clone, Copy)]
struct Candidate {
    version: Version,
    /// The number of the request that wrote it.
    request: u64,
    /// How many requests had been submitted when it was acknowledged, if it has been.
    acknowledged: Option<u64>,
}

/// What one block may hold, oldest first. Nothing before the last that was flushed is kept.
#[derive(Clone)]
struct History(Vec<Candidate>);

impl History {
    fn exactly(version: Version) -> Self {
        Self(vec![Candidate { version, request: 0, acknowledged: Some(0) }])
    }

    /// What a read with this number may find, while the cache epoch lasts.
    fn visible(&self, request: u64) -> Vec<Version> {
        let earlier = &self.0[..self.0.partition_point(|it| it.request < request)];
        let last = earlier.iter().rposition(|it| it.acknowledged.is_some()).unwrap_or(0);
        earlier[last..].iter().map(|it| it.version).collect()
    }
}

struct InFlight {
    number: u64,
    lbas: Range<u64>,
    /// For a read: what each of its blocks may have held when it was submitted.
    before: Option<Vec<History>>,
    sync: bool,
    may_be_full: bool,
    epoch: CacheEpoch,
}

struct World {
    seed: u64,
    rng: Rng,
    storage: Storage,
    geometry: Geometry,
    epoch: CacheEpoch,
    model: BTreeMap<u64, History>,
    in_flight: BTreeMap<usize, InFlight>,
    requests: u64,
    power_cuts: u64,
}

impl World {
    fn new(seed: u64) -> (Self, Driver) {
        let settings = Settings {
            capacity: Some(256 << 40),
            block_size: Some(if seed & 1 == 0 { 4096 } else { 512 }),
            metadata: Some(if seed & 6 == 0 { 0 } else { 16 }),
            nqn: None,
        };
        let (mut rng, mut storage) = (Rng::with_seed(seed), Storage::new(settings, !seed));
        // A device of two or three segments is soon so full that holes must be used.
        let block_size = u64::from(storage.settings.block_size.unwrap());
        storage.disk.machine().device_size =
            (rng.u8(..4) == 0).then(|| rng.u64(600..1100) * block_size / 4096 * 4096);
        // Creation is cut short too.
        storage.die_after(rng.u32(..50));
        drop(storage.open());
        let mut driver = Driver::new(storage.recover(true, &mut rng));
        assert_eq!(driver.run(Action::Allocate { owner: OWNER, chunk_gibs: 1, count: 1 }), Ok(0));
        driver.run(Action::Grant { owner: OWNER, epoch: 1, known_stamp: None }).unwrap();
        driver.flush().unwrap();
        let (geometry, epoch) = (driver.geometry(), driver.store.epoch());
        let keys = regions(geometry.blocks_per_gib()).into_iter().flatten().chain([VISITOR_KEY]);
        let model = keys.map(|key| (key, History::exactly(0))).collect();
        let in_flight = BTreeMap::new();
        (
            Self {
                seed,
                rng,
                storage,
                geometry,
                epoch,
                model,
                in_flight,
                requests: 0,
                power_cuts: 0,
            },
            driver,
        )
    }

    fn some_blocks(&mut self) -> Range<u64> {
        let region = regions(self.geometry.blocks_per_gib())[self.rng.usize(..3)].clone();
        let (start, longest) = (self.rng.u64(region.clone()), if self.rng.bool() { 2 } else { 24 });
        start..region.end.min(start + self.rng.u64(1..=longest))
    }

    /// With a new epoch, nothing that was not flushed counts as acknowledged.
    fn follow_epoch(&mut self, epoch: CacheEpoch) {
        if std::mem::replace(&mut self.epoch, epoch) != epoch {
            let later = self.model.values_mut().flat_map(|history| &mut history.0[1..]);
            later.for_each(|candidate| candidate.acknowledged = None);
        }
    }

    fn submit(&mut self, driver: &mut Driver) {
        self.requests += 1;
        let (number, mut lbas) = (self.requests, self.some_blocks());
        let (mut data, mut before, mut sync) = (Vec::new(), None, self.rng.u8(..20) == 0);
        let visitor = VISITOR_KEY..VISITOR_KEY;
        let (action, version) = match self.rng.u8(..40) {
            0..16 => {
                data = contents(self.geometry, lbas.clone(), number);
                (Action::Write(blocks(&lbas)), Some(number))
            }
            16 => (Action::WriteZeroes(blocks(&lbas), None), Some(16)),
            17 => {
                lbas = regions(self.geometry.blocks_per_gib())[2].clone();
                (Action::Deallocate(blocks(&(1 << 30..self.geometry.blocks))), Some(0))
            }
            18..22 => (Action::Deallocate(blocks(&lbas)), Some(0)),
            22..25 => {
                (lbas, sync) = (0..0, true);
                (Action::Nothing, None)
            }
            25 => {
                lbas = visitor;
                (Action::Release { owner: VISITOR }, Some(0))
            }
            26 => {
                lbas = visitor;
                (Action::Allocate { owner: VISITOR, chunk_gibs: 4, count: 1 }, Some(1))
            }
            _ => {
                before = Some(lbas.clone().map(|lba| self.model[&lba].clone()).collect());
                (Action::Read(blocks(&lbas)), None)
            }
        };
        for key in keys(&lbas).filter(|_| version.is_some()) {
            let candidate =
                Candidate { version: version.unwrap(), request: number, acknowledged: None };
            self.model.get_mut(&key).unwrap().0.push(candidate);
        }
        let machine = self.storage.disk.machine();
        let may_be_full = match action {
            // A small device may still take writes when it has less than a segment free.
            Action::Allocate { .. } => machine.is_full || machine.device_size.is_some(),
            _ => machine.is_full && version.is_some_and(|version| version > 0),
        };
        drop(machine);
        let id = driver.store.submit(Request { action, caller: HOST, sync }, &data);
        self.in_flight
            .insert(id.0, InFlight { number, lbas, before, sync, may_be_full, epoch: self.epoch });
    }

    fn check_read(&self, request: &InFlight, before: &[History], bytes: &[u8]) {
        for ((lba, before), block) in
            request.lbas.clone().zip(before).zip(bytes.chunks(self.geometry.stride()))
        {
            // The writes that were in flight then have since been acknowledged, or have failed.
            let (mut history, now) = (before.clone(), &self.model[&lba].0);
            for candidate in &mut history.0 {
                let same = now.iter().find(|it| it.request == candidate.request);
                candidate.acknowledged =
                    candidate.acknowledged.or(same.and_then(|it| it.acknowledged));
            }
            let is_right = |&version: &Version| content(self.geometry, lba, version) == block;
            let seed = self.seed;
            assert!(
                history.visible(request.number).iter().any(is_right),
                "seed {seed}: LBA {lba} holds what it must not"
            );
        }
    }

    fn finish(&mut self, request: InFlight, result: Result<u64, Fault>, bytes: &[u8]) {
        let machine = self.storage.disk.machine();
        let is_excused = result == Err(Fault::Full) && request.may_be_full;
        let is_troubled = machine.failure_odds.is_some() || machine.is_dead();
        assert!(
            result.is_ok() || is_excused || is_troubled,
            "seed {}: request {}: {result:?}",
            self.seed,
            request.number
        );
        drop(machine);
        // A target ends its associations with the epoch, so no host hears of these.
        if result.is_err() || request.epoch != self.epoch {
            return;
        }
        if let Some(before) = &request.before {
            self.check_read(&request, before, bytes);
        }
        for key in keys(&request.lbas) {
            let own = self
                .model
                .get_mut(&key)
                .unwrap()
                .0
                .iter_mut()
                .find(|it| it.request == request.number);
            own.into_iter().for_each(|it| it.acknowledged = Some(self.requests));
        }
        for history in self.model.values_mut().filter(|_| request.sync) {
            let is_flushed = |it: &Candidate| {
                it.request == request.number
                    || it.acknowledged.is_some_and(|at| at < request.number)
            };
            history.0.drain(..history.0.iter().rposition(is_flushed).unwrap_or(0));
        }
    }

    fn step(&mut self, driver: &mut Driver) {
        driver.store.advance();
        // A process that is dead finds that its syncs fail, but tells nobody.
        if self.storage.disk.machine().is_dead() && driver.store.epoch() != self.epoch {
            return;
        }
        self.follow_epoch(driver.store.epoch());
        let mut ended = Vec::new();
        driver.store.collect(&mut |completion| {
            let mut bytes = vec![0; completion.blocks.len()];
            completion.blocks.copy_to(&mut bytes);
            ended.push((completion.id.0, completion.result, bytes));
        });
        for (id, result, bytes) in ended {
            let request = self.in_flight.remove(&id).unwrap();
            self.finish(request, result, &bytes);
        }
        assert!(
            self.in_flight.is_empty() || driver.store.is_busy(),
            "seed {}: requests hang",
            self.seed
        );
    }

    /// Works for a while under some kind of trouble, then dies or closes. Says whether it closed.
    fn live(&mut self, mut driver: Driver) -> bool {
        match self.rng.u8(..4) {
            0 => self.storage.disk.machine().failure_odds = Some(self.rng.u32(10..200)),
            1 => self.storage.disk.machine().is_full = true,
            _ => {}
        }
        self.storage.die_after(self.rng.u32(1..500));
        let (depth, mut pause) = (1 << self.rng.u8(..5), 0);
        while !self.storage.disk.machine().is_dead() {
            if pause > 0 {
                pause -= 1;
                driver.store.tick();
            } else if self.rng.u8(..40) == 0 {
                pause = self.rng.u8(..60);
            } else if self.rng.u16(..400) == 0 {
                return driver.close().is_ok();
            } else {
                (self.in_flight.len()..self.rng.usize(..=depth))
                    .for_each(|_| self.submit(&mut driver));
            }
            self.step(&mut driver);
        }
        false
    }

    /// Starts again, perhaps after a power cut. Recovery may itself be cut short, or fail.
    fn restart(&mut self, mut is_closed: bool) -> Driver {
        self.in_flight.clear();
        let mut keeps_epoch = self.storage.disk.machine().failure_odds.is_none();
        let store = loop {
            if self.rng.u8(..3) > 0 || self.storage.disk.machine().has_untold_loss {
                self.storage.cut_power();
                self.power_cuts += 1;
                keeps_epoch &= is_closed;
            }
            let (is_troubled, mut machine) = (self.rng.u8(..3) == 0, self.storage.disk.machine());
            machine.operations_left = is_troubled.then(|| self.rng.u32(..60));
            machine.failure_odds = machine.failure_odds.filter(|_| is_troubled);
            drop(machine);
            if !is_troubled && self.rng.u8(..4) == 0 {
                let report =
                    check_on(Box::new(self.storage.disk.clone()), false, self.storage.boot())
                        .unwrap();
                // A write that fails or is torn leaves one copy short, but no more than that.
                let is_harmless = report.repairable.iter().all(|it| it.starts_with("one copy"));
                assert!(
                    is_harmless && report.losses.is_empty() && report.unnamed_losses.is_empty(),
                    "seed {}: {report:?}",
                    self.seed
                );
            }
            match self.storage.open() {
                Ok(store) if !is_troubled => break store,
                Ok(_) => {}
                Err(error) => assert!(is_troubled, "seed {}: {error}", self.seed),
            }
            is_closed = false;
        };
        let mut machine = self.storage.disk.machine();
        (machine.operations_left, machine.is_full) = (None, false);
        assert!(
            !keeps_epoch || store.epoch() == self.epoch,
            "seed {}: nothing was lost",
            self.seed
        );
        Driver::new(store)
    }

    /// What a store holds just after it opens is durable.
    fn check_everything(&mut self, driver: &mut Driver) {
        self.follow_epoch(driver.store.epoch());
        let seed = self.seed;
        for region in regions(self.geometry.blocks_per_gib()) {
            let bytes = driver
                .read(region.clone())
                .unwrap_or_else(|fault| panic!("seed {seed}: {fault:?}"));
            for (lba, block) in region.zip(bytes.chunks(self.geometry.stride())) {
                let possible = self.model[&lba].visible(u64::MAX).into_iter();
                let version =
                    possible.rev().find(|&version| content(self.geometry, lba, version) == block);
                let version = version
                    .unwrap_or_else(|| panic!("seed {seed}: LBA {lba} holds what it must not"));
                self.model.insert(lba, History::exactly(version));
            }
        }
        let visitor = |gib: u64| Action::Seek {
            owner: VISITOR,
            from: crate::Lba(gib * self.geometry.blocks_per_gib()),
        };
        let is_there = u64::from(driver.run(visitor(4)).is_ok());
        // A release that is cut short may have freed any of the visitor's chunks.
        let possible = self.model[&VISITOR_KEY].visible(u64::MAX);
        assert!(possible.contains(&is_there), "seed {seed}: the claim is wrong");
        driver.run(Action::Release { owner: VISITOR }).unwrap();
        driver.flush().unwrap();
        self.model.insert(VISITOR_KEY, History::exactly(0));
    }
}

/// The model's keys for a request's blocks.
fn keys(lbas: &Range<u64>) -> impl Iterator<Item = u64> + use<> {
    lbas.clone().chain((lbas.start == VISITOR_KEY).then_some(VISITOR_KEY))
}

/// `STORE_SEEDS=from..to` runs other seeds.
#[test]
fn blocks_are_old_or_new_and_flushed_ones_survive() {
    let seeds = std::env::var("STORE_SEEDS").unwrap_or("0..300".into());
    let (from, to) = seeds.split_once("..").expect("STORE_SEEDS is like 0..1000");
    let (mut power_cuts, mut requests) = (0, 0);
    for seed in from.parse::<u64>().unwrap()..to.parse().unwrap() {
        let (mut world, mut driver) = World::new(seed);
        for _ in 0..12 {
            let is_closed = world.live(driver);
            driver = world.restart(is_closed);
            world.check_everything(&mut driver);
        }
        (power_cuts, requests) = (power_cuts + world.power_cuts, requests + world.requests);
    }
    println!("{requests} requests, {power_cuts} power cuts");
    assert!(power_cuts > 0);
}
