//! A simulated disk with a store on it, through the lives of many processes.

use fastrand::Rng;
use uuid::Uuid;

use super::SimulatedDisk;
use crate::engine::Limits;
use crate::{DiskStore, Error, Settings};

/// A simulated disk with a store's settings: everything that outlives a target's process.
#[derive(Clone)]
pub struct Storage {
    /// Where faults are injected.
    pub disk: SimulatedDisk,
    pub(crate) settings: Settings,
    pub(crate) limits: Limits,
    boots: u128,
}

impl Storage {
    /// Makes a blank disk. The store's limits are small, so that checkpoints are frequent and the
    /// cache overflows.
    pub fn new(settings: Settings, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let limits = Limits {
            cache_pages: 4 << rng.u8(..6),
            entries: 32 << rng.u8(..5),
            leaves: 4 << rng.u8(..4),
        };
        Self { disk: SimulatedDisk::new(rng.u64(..)), settings, limits, boots: 1 }
    }

    /// Gives the store the limits of a real one.
    #[must_use]
    pub fn with_default_limits(self) -> Self {
        Self { limits: Limits::new(Default::default()), ..self }
    }

    /// Makes an independent copy, whose disk has the same contents. No store may be open.
    #[must_use]
    pub fn duplicate(&self, seed: u64) -> Self {
        Self { disk: self.disk.duplicate(seed), ..self.clone() }
    }

    pub(crate) fn boot(&self) -> Uuid {
        Uuid::from_u128(self.boots)
    }

    /// Opens or creates the store.
    pub fn open(&self) -> Result<DiskStore, Error> {
        DiskStore::open_on(Box::new(self.disk.clone()), &self.settings, self.limits, self.boot())
    }

    /// Kills the process after this many more operations of the disk.
    pub fn die_after(&self, operations: u32) {
        self.disk.machine().operations_left = Some(operations);
    }

    /// Simulates a power cut. No store may be open.
    pub fn cut_power(&mut self) {
        self.disk.machine().cut_power();
        self.boots += 1;
    }

    /// Opens the store after its process has died, and been dropped. Recovery itself may be cut
    /// short the same way.
    pub fn recover(&mut self, cut_power: bool, random: &mut Rng) -> DiskStore {
        loop {
            if cut_power {
                self.cut_power();
            }
            if random.u8(..4) > 0 {
                self.disk.machine().operations_left = None;
                return self.open().expect("a store recovers from any crash");
            }
            self.die_after(random.u32(..60));
            drop(self.open());
        }
    }
}
