//! Creating a store, opening one, and recovering it after a crash or a failed sync.

use uuid::Uuid;

use super::{DurableStore, Scratch};
use crate::store::disk::{Area, Disk};
use crate::store::journal::{self, Journal};
use crate::store::layout::{CLAIM_KEYS, HEAD, Label, PAGE, Record, Salt, Slot, State, Superblock};
use crate::store::map::Map;
use crate::store::space::Space;
use crate::store::{CacheEpoch, Claims, Error, Settings};
use crate::throttle::Throttle;

/// Refuses a data area that holds anything.
fn check_unused(disk: &mut dyn Disk) -> Result<(), Error> {
    if Label::read(disk)?.is_some() {
        Err(Error::MapMissing(disk.name(Area::Data)))
    } else if disk.is_blank(Area::Data)? {
        Ok(())
    } else {
        Err(Error::Occupied(disk.name(Area::Data)))
    }
}

/// Writes a new store's superblock. It goes before the label, so that a label without a
/// superblock always means a missing map and never an interrupted creation.
fn create(disk: &mut dyn Disk, settings: &Settings, records: u64) -> Result<Superblock, Error> {
    if !disk.is_blank(Area::Map)? {
        return Err(match Label::read(disk)? {
            Some(_) => Error::Damaged { what: "superblock", place: disk.place(Area::Map, 0) },
            None => Error::Occupied(disk.name(Area::Map)),
        });
    }
    check_unused(disk)?;
    let superblock = Superblock::new(&settings.create()?, records);
    let needed = journal::end(&superblock) + PAGE;
    if disk.data_limit() < needed {
        return Err(Error::TooSmall { place: disk.name(Area::Data), needed });
    }
    disk.reserve(Area::Map, 0..HEAD)?;
    superblock.write(disk)?;
    disk.sync(Area::Map)?;
    Ok(superblock)
}

impl<D: Disk> DurableStore<D> {
    /// Opens the store on `disk`, or creates one whose journal holds `journal_records`.
    pub fn open(
        mut disk: D,
        settings: &Settings,
        boot: Uuid,
        journal_records: u64,
    ) -> Result<Self, Error> {
        let mut superblock = match Superblock::read(&mut disk)? {
            Some(superblock) => superblock,
            None => create(&mut disk, settings, journal_records)?,
        };
        let identity = settings.reopen(superblock.identity())?;
        if Label::read(&mut disk)? != Some(identity.uuid) {
            if superblock.state != State::CREATING {
                return Err(Error::DataMissing(disk.name(Area::Data)));
            }
            check_unused(&mut disk)?;
        }
        if superblock.state == State::CREATING {
            disk.reserve(Area::Data, 0..journal::end(&superblock))?;
            Label::write(&mut disk, identity.uuid)?;
            disk.sync(Area::Data)?;
        }

        let crashed = superblock.state == State::OPEN;
        if superblock.state == State::CREATING || crashed && superblock.boot != boot.into_bytes() {
            superblock.epoch = CacheEpoch::fresh().0.to_le_bytes();
        }
        superblock.state = State::OPEN;
        superblock.boot = boot.into_bytes();
        superblock.set_identity(&identity);
        let salt = Salt::of(identity.uuid);
        let mut store = Self {
            journal: Journal::new(&superblock, salt),
            map: Map::new(salt),
            space: Space::new(identity.geometry.block_size, 0..0),
            claims: Claims::new(),
            broken: true,
            scratch: Scratch::default(),
            throttle: Throttle::default(),
            disk,
            superblock,
            identity,
            salt,
        };
        store.load(crashed)?;
        Ok(store)
    }

    /// Starts again from what the disk holds.
    pub(super) fn recover(&mut self) -> Result<(), Error> {
        self.load(true)
    }

    /// After a failed sync, the page cache may hold bytes that the medium lacks and will never
    /// get. So whatever is kept here without being known to be durable is written again.
    fn load(&mut self, crashed: bool) -> Result<(), Error> {
        self.map = Map::load(&mut self.disk, self.salt, self.superblock.groups as usize)?;
        self.map.write_directory(&mut self.disk)?;
        self.sync_area(Area::Map)?;

        self.journal = Journal::new(&self.superblock, self.salt);
        let slots = journal::end(&self.superblock)..self.disk.data_limit();
        self.space = Space::new(self.identity.geometry.block_size, slots);
        let replay = self.journal.replay(&mut self.disk)?;
        let mut lost = 0;
        for (position, record) in replay.records.iter().enumerate() {
            if position < replay.synced || self.rewrite_if_whole(record)? {
                self.map.prepare(&mut self.disk, record.key..record.key + 1)?;
                self.map.set(record.key, record.entry);
            } else {
                lost += 1;
            }
        }
        if lost > 0 {
            tracing::warn!("{lost} blocks that were never flushed have their earlier contents");
            self.end_epoch();
        }
        self.sync_area(Area::Data)?;
        self.checkpoint()?;
        self.map.shrink();

        self.scan()?;
        if crashed {
            let blocks = replay.records.iter().filter(|record| record.key < CLAIM_KEYS);
            let last = blocks.filter_map(|record| record.entry.value()).max();
            self.space.discard_free(&mut self.disk, Slot(last.map_or(0, |last| last + 1)));
        }
        self.broken = false;
        Ok(())
    }

    /// Whether all the data of a record that may not have been synced is there.
    fn rewrite_if_whole(&mut self, record: &Record) -> Result<bool, Error> {
        let Some(slot) = record.entry.slot().filter(|_| record.key < CLAIM_KEYS) else {
            return Ok(true);
        };
        if !self.space.has(slot) {
            return Ok(false);
        }
        let (offset, data) = (self.space.offset(slot), &mut self.scratch.block);
        data.resize(self.identity.geometry.block_size, 0);
        self.disk.read(Area::Data, offset, data)?;
        let whole = self.salt.with(record.key).sum(data) == record.entry.sum;
        if !whole {
            return Ok(false);
        }
        match self.disk.write(Area::Data, offset, data) {
            // Only a hole needs room, and it holds zeros as well as a write would.
            Err(Error::Full(_)) if data.iter().all(|&byte| byte == 0) => Ok(true),
            result => result.map(|()| true),
        }
    }

    /// Reads the whole map, to learn the live slots and the claims.
    fn scan(&mut self) -> Result<(), Error> {
        self.claims.clear();
        let (mut next, mut damaged, mut entries) = (0, 0, Vec::new());
        while let Some(keys) = self.map.next_mapped(next..u64::MAX) {
            next = keys.end;
            self.map.get(&mut self.disk, keys.clone(), &mut entries)?;
            for (key, entry) in keys.zip(entries.drain(..)) {
                damaged += u64::from(entry.is_none());
                if key >= CLAIM_KEYS {
                    self.note_entry(key, entry);
                } else if let Some(slot) = entry.and_then(|entry| entry.slot()) {
                    self.space.mark_live(slot);
                }
            }
        }
        if damaged > 0 {
            tracing::error!(
                "{damaged} entries of {} are damaged; their blocks read as errors until they are \
                 written again",
                self.disk.name(Area::Map)
            );
        }
        Ok(())
    }
}
