//! The durable store on a simulated disk, behind a layer that spoils blocks where only PI can tell.

pub(super) mod disk;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use uuid::Uuid;
use vhost_nvme_crypto::pi::{Pi, crc16};

use self::disk::SimulatedDisk;
use super::durable::DurableStore;
use super::{
    CacheEpoch, Claim, Claims, Error, Extent, Fault, Grant, Identity, Lba, Settings, Store,
};

/// Small, so that checkpoints are frequent, but more than a batch of writes has blocks.
const JOURNAL_RECORDS: u64 = 320;

/// The damaged blocks, each with a seed that says how.
type Damage = Arc<Mutex<BTreeMap<u64, u64>>>;

/// What outlives a target's process.
pub(crate) struct Storage {
    disk: SimulatedDisk,
    settings: Settings,
    boot: u128,
    damage: Damage,
    skips_sync: bool,
}

impl Storage {
    pub fn new(block_size: u32, skips_sync: bool, seed: u64) -> Self {
        let (capacity, block_size) = (Some(64 << 30), Some(block_size));
        let settings = Settings { capacity, block_size, ..Settings::default() };
        Self {
            disk: SimulatedDisk::new(seed),
            settings,
            boot: 0,
            damage: Damage::default(),
            skips_sync,
        }
    }

    pub fn open(&self) -> Result<Box<dyn Store>, Error> {
        let boot = Uuid::from_u128(self.boot);
        let store = DurableStore::open(self.disk.clone(), &self.settings, boot, JOURNAL_RECORDS)?;
        Ok(Box::new(Spoiler { store, damage: self.damage.clone(), skips_sync: self.skips_sync }))
    }

    /// The process has only this many more calls of the disk.
    pub fn die_after(&self, calls: u32) {
        self.disk.machine().calls_left = Some(calls);
    }

    /// Opens the store after its process has died. Recovery itself may be cut short the same way.
    pub fn recover(&mut self, cut_power: bool, random: &mut Rng) -> Box<dyn Store> {
        loop {
            if cut_power {
                self.disk.machine().cut_power();
                self.boot += 1;
            }
            if random.u8(..4) > 0 {
                self.disk.machine().calls_left = None;
                return self.open().expect("a store recovers from any crash");
            }
            self.die_after(random.u32(..40));
            drop(self.open());
        }
    }

    pub fn damage(&self, lba: u64, seed: u64) {
        self.damage.lock().unwrap().insert(lba, seed);
    }

    pub fn repair(&self) {
        self.damage.lock().unwrap().clear();
    }
}

struct Spoiler {
    store: DurableStore<SimulatedDisk>,
    damage: Damage,
    skips_sync: bool,
}

impl Spoiler {
    /// Flips a bit, or gives the neighbouring block instead, perhaps with this one's outer PI.
    fn spoil(&mut self, lba: u64, block: &mut [u8], mut random: Rng) -> Result<(), Fault> {
        let (mut neighbour, mut unwritten) = (block.to_vec(), block.to_vec());
        self.store.read(Lba(lba ^ 1), &mut neighbour)?;
        self.identity().geometry.fill_unwritten(&mut unwritten);
        // An unwritten block has no PI that could give its place away.
        if random.u8(..3) == 0 || neighbour == unwritten {
            block[random.usize(..block.len())] ^= 1 << random.u8(..8);
            return Ok(());
        }
        block.copy_from_slice(&neighbour);
        if let (true, Some((covered, pi))) = (random.bool(), block.split_last_chunk_mut()) {
            *pi = Pi { guard: crc16(covered), app_tag: lba as u16, ref_tag: lba as u32 }.to_bytes();
        }
        Ok(())
    }

    fn heal(&self, blocks: Range<u64>) {
        self.damage.lock().unwrap().retain(|lba, _| !blocks.contains(lba));
    }
}

impl Store for Spoiler {
    fn identity(&self) -> &Identity {
        self.store.identity()
    }

    fn epoch(&self) -> CacheEpoch {
        self.store.epoch()
    }

    fn read(&mut self, first: Lba, blocks: &mut [u8]) -> Result<(), Fault> {
        self.store.read(first, blocks)?;
        let stride = self.identity().geometry.stride();
        (first.0..).zip(blocks.chunks_exact_mut(stride)).try_for_each(|(lba, block)| {
            let seed = self.damage.lock().unwrap().get(&lba).copied();
            seed.map_or(Ok(()), |seed| self.spoil(lba, block, Rng::with_seed(seed)))
        })
    }

    fn write(&mut self, buffer: &[u8], writes: &[Extent]) -> Result<(), Fault> {
        for Extent { first, bytes } in writes {
            self.heal(first.0..first.0 + (bytes.len() / self.identity().geometry.stride()) as u64);
        }
        self.store.write(buffer, writes)
    }

    fn deallocate(&mut self, blocks: Range<Lba>) -> Result<(), Fault> {
        self.heal(blocks.start.0..blocks.end.0);
        self.store.deallocate(blocks)
    }

    fn sync(&mut self) -> Result<(), Fault> {
        if self.skips_sync { Ok(()) } else { self.store.sync() }
    }

    fn first_written(&mut self, blocks: Range<Lba>) -> Result<Option<Lba>, Fault> {
        self.store.first_written(blocks)
    }

    fn claims(&self) -> &Claims {
        self.store.claims()
    }

    fn set_claim(&mut self, start: u64, claim: Option<Claim>) -> Result<(), Fault> {
        self.store.set_claim(start, claim)
    }

    fn set_grant(&mut self, start: u64, grant: Option<Grant>) -> Result<(), Fault> {
        self.store.set_grant(start, grant)
    }
}
