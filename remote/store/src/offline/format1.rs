//! Reads a store of format 1. Nothing here changes its files.
//!
//! Its head has the superblock twice, and then groups of two copies of a directory page and the 256
//! leaves that it describes. Its data area has the label twice, a mark, a journal and the slots.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use uuid::Uuid;
use vhost_nvme_spec::wire_struct;
use zerocopy::{FromBytes, transmute};

use crate::buffer::Buffer;
use crate::claims::{Claim, Claims, Grant};
use crate::disk::Area;
use crate::format::{
    Entry, Key, LEAF_ENTRIES, Leaf, PAGE, Page, Salt, Slot, State, Superblock, data_crc, widen,
};
use crate::head::{HEAD_BYTES, read_copies};
use crate::journal::Strictness;
use crate::runtime::{Runtime, Transfer};
use crate::{Error, Geometry, Lba, METADATA};

const GROUP_LEAVES: u64 = 256;
const GROUP_BYTES: u64 = (2 + GROUP_LEAVES) * PAGE as u64;
const MARK: u64 = HEAD_BYTES;
const FIRST_RECORD: u64 = MARK + PAGE as u64;
const MOST_RECORDS: u64 = 1 << 16;

/// A key is an LBA, or one of these plus the GiB at which a claim starts.
const CLAIM_KEYS: u64 = 1 << 48;
const GRANT_KEYS: u64 = CLAIM_KEYS + (1 << 32);
const KEYS: u64 = GRANT_KEYS + (1 << 32);

wire_struct! {
    OldEntry [32] {
        /// A block's slot, a claim's length or a grant's epoch. All ones if the entry is vacant.
        value: [u8; 6],
        /// The data's CRC, salted with the LBA.
        sum: [u8; 6],
        metadata: [u8; METADATA],
        check: u32,
    }
}

impl OldEntry {
    const VACANT: Self = Self { value: [0xff; 6], sum: [0; 6], metadata: [0; _], check: 0 };

    fn value(&self) -> Option<u64> {
        (self.value != Self::VACANT.value).then(|| widen(self.value))
    }
}

wire_struct! {
    OldRecord [40] {
        key: u64,
        entry: OldEntry,
    }
}

wire_struct! {
    /// A leaf's number in a directory, or the count of durable records in the mark.
    Number [16] {
        value: u64,
        reserved: u32,
        check: u32,
    }
}

/// A leaf's entries. A damaged one is `None`.
type OldLeaf = [Option<OldEntry>; LEAF_ENTRIES];

/// Reads whole pages, with zeros for those that cannot be read. Also returns the offsets of those.
async fn read_pages(runtime: &Runtime, area: Area, offsets: &[u64]) -> (Buffer, Vec<u64>) {
    let mut buffer = Buffer::new(offsets.len() * PAGE);
    let transfer = |(index, &offset)| Transfer::new(area, offset, index * PAGE..(index + 1) * PAGE);
    let mut transfers: Vec<_> = offsets.iter().enumerate().map(transfer).collect();
    runtime.io.read_all(&mut buffer, &mut transfers).await;
    for transfer in transfers.iter_mut().filter(|transfer| transfer.error.is_some()) {
        // A page that is given up here is lost for good, so read it once more in case the failure
        // was temporary.
        let page = &mut buffer[transfer.bytes.clone()];
        transfer.error = runtime.io.read(area, transfer.offset, page).await.err();
        if transfer.error.is_some() {
            page.fill(0);
        }
    }
    (buffer, transfers.iter().filter(|it| it.error.is_some()).map(|it| it.offset).collect())
}

/// A store of format 1, whose directory and journal have been read.
pub(super) struct OldStore<'a> {
    runtime: &'a Runtime,
    geometry: Geometry,
    salt: Salt,
    strictness: Strictness,
    /// Where each leaf is stored, if it is, by its number.
    leaves: BTreeMap<u64, Option<u64>>,
    /// What the journal holds.
    recent: BTreeMap<u64, OldEntry>,
    /// The leaves that could not be read.
    unreadable: RefCell<BTreeSet<u64>>,
    /// Whether the journal had records that were not flushed and cannot be used.
    pub has_dropped_records: bool,
    /// What salvage has gone on without, although it cannot name the blocks concerned.
    pub unnamed_losses: Vec<&'static str>,
}

impl<'a> OldStore<'a> {
    pub async fn read(
        runtime: &'a Runtime,
        superblock: &Superblock,
        strictness: Strictness,
    ) -> Result<Self, Error> {
        let mut store = Self {
            runtime,
            geometry: superblock.identity().geometry,
            salt: superblock.salt(),
            strictness,
            leaves: BTreeMap::new(),
            recent: BTreeMap::new(),
            unreadable: RefCell::default(),
            has_dropped_records: false,
            unnamed_losses: Vec::new(),
        };
        let most_groups = runtime.disk().length(Area::Head).div_ceil(GROUP_BYTES);
        if superblock.old_groups > most_groups {
            store.lose("directory", Area::Head, runtime.disk().length(Area::Head))?;
        }
        for group in 0..superblock.old_groups.min(most_groups) {
            store.read_directory(group).await?;
        }
        store.replay(superblock).await?;
        Ok(store)
    }

    /// Notes that `what` is damaged beyond recovery, which is an error unless salvaging.
    fn lose(&mut self, what: &'static str, area: Area, offset: u64) -> Result<(), Error> {
        if self.strictness == Strictness::Refuse {
            return Err(Error::Damaged { what, place: self.runtime.disk().location(area, offset) });
        } else if !self.unnamed_losses.contains(&what) {
            self.unnamed_losses.push(what);
        }
        Ok(())
    }

    async fn read_directory(&mut self, group: u64) -> Result<(), Error> {
        let start = HEAD_BYTES + group * GROUP_BYTES;
        let places = [0, PAGE as u64].map(|copy| (Area::Head, start + copy));
        let copies: [Result<[Number; GROUP_LEAVES as usize], _>; 2] =
            read_copies(self.runtime, places).await;
        for index in 0..GROUP_LEAVES {
            let salt = self.salt.with(u64::MAX - 1).with(group * GROUP_LEAVES + index);
            let mut sound = copies
                .iter()
                .flatten()
                .map(|copy| copy[index as usize])
                .filter(|it| salt.verify(it));
            match sound.next().map(|number| number.value) {
                Some(u64::MAX) => {}
                Some(leaf) if leaf < KEYS / LEAF_ENTRIES as u64 => {
                    self.leaves.insert(leaf, Some(start + (2 + index) * PAGE as u64));
                }
                _ => self.lose("directory", Area::Head, start)?,
            }
        }
        Ok(())
    }

    /// Takes the records up to the first that a crash cut short.
    async fn replay(&mut self, superblock: &Superblock) -> Result<(), Error> {
        let count = superblock.old_journal_records.min(MOST_RECORDS);
        let end = FIRST_RECORD + count * size_of::<OldRecord>() as u64;
        let offsets: Vec<_> = (MARK..end).step_by(PAGE).collect();
        let (bytes, unreadable) = read_pages(self.runtime, Area::Data, &offsets).await;
        let salt = self.salt.with(u64::MAX).with(superblock.generation);
        let mark = Number::read_from_prefix(&bytes).ok().filter(|(mark, _)| salt.verify(mark));
        let synced = mark.map_or(0, |(mark, _)| mark.value);
        let records = bytes[PAGE..].chunks_exact(size_of::<OldRecord>());
        let mut records = (0..count).zip(records.flat_map(OldRecord::read_from_bytes));
        for (position, record) in records.by_ref() {
            if !salt.with(position).verify(&record) || record.key >= KEYS {
                let start = FIRST_RECORD + position * size_of::<OldRecord>() as u64;
                let page_of = |offset: u64| offset / PAGE as u64 * PAGE as u64;
                let ends = [start, start + size_of::<OldRecord>() as u64 - 1];
                // A store that was closed has no record to lose.
                let may_be_record = superblock.state != State::CLOSED
                    && ends.iter().any(|&offset| unreadable.contains(&page_of(offset)));
                if position >= synced && !may_be_record {
                    break;
                }
                self.lose("journal", Area::Data, start)?;
            } else if position < synced || self.is_whole(&record).await? {
                self.leaves.entry(record.key / LEAF_ENTRIES as u64).or_insert(None);
                self.recent.insert(record.key, record.entry);
            } else {
                self.has_dropped_records = true;
            }
        }
        // Records beyond a gap may have been acknowledged.
        self.has_dropped_records |= records.any(|(at, record)| salt.with(at).verify(&record));
        Ok(())
    }

    /// Whether all the data of a record that may not have been synced is there.
    async fn is_whole(&self, record: &OldRecord) -> Result<bool, Error> {
        if record.key >= CLAIM_KEYS {
            return Ok(true);
        }
        let Some(slot) = record.entry.value() else {
            return Ok(true);
        };
        let size = self.geometry.block_size;
        let mut buffer = Buffer::new(PAGE);
        if slot >= self.runtime.disk().data_limit() / size as u64 {
            return Ok(false);
        }
        // A block that cannot be read is to be an error, and not its earlier version.
        let Ok(()) =
            self.runtime.io.read(Area::Data, slot * size as u64, &mut buffer[..size]).await
        else {
            return Ok(true);
        };
        let sum = self.salt.with(record.key).toggle(data_crc(&buffer[..size]));
        Ok(sum.to_le_bytes()[..6] == record.entry.sum)
    }

    async fn read_leaves(&self, numbers: &[u64]) -> Vec<OldLeaf> {
        let offsets: Vec<_> = numbers.iter().filter_map(|number| self.leaves[number]).collect();
        let (bytes, unreadable) = read_pages(self.runtime, Area::Head, &offsets).await;
        let is_unreadable =
            |number: &&u64| self.leaves[number].is_some_and(|it| unreadable.contains(&it));
        self.unreadable.borrow_mut().extend(numbers.iter().filter(is_unreadable));
        let mut pages = bytes.as_chunks().0.iter();
        let leaf = |&number: &u64| {
            let (first, mut leaf) =
                (number * LEAF_ENTRIES as u64, [Some(OldEntry::VACANT); LEAF_ENTRIES]);
            if let Some(page) = self.leaves[&number].and_then(|_| pages.next()) {
                let stored: [OldEntry; LEAF_ENTRIES] = transmute!(*(page as &Page));
                for ((key, entry), stored) in (first..).zip(&mut leaf).zip(stored) {
                    *entry = self.salt.with(key).verify(&stored).then_some(stored);
                }
            }
            for (key, &entry) in self.recent.range(first..first + LEAF_ENTRIES as u64) {
                leaf[(key - first) as usize] = Some(entry);
            }
            leaf
        };
        numbers.iter().map(leaf).collect()
    }

    /// Fails if more than one leaf of blocks, or any leaf of claims, has been unreadable so far.
    /// The disk may only be disconnected, and a migration would make the loss permanent.
    pub fn ensure_readable(&self) -> Result<(), Error> {
        let unreadable = self.unreadable.borrow();
        match unreadable.last() {
            Some(&leaf) if unreadable.len() > 1 || leaf >= CLAIM_KEYS / LEAF_ENTRIES as u64 => {
                let place =
                    self.runtime.disk().location(Area::Head, self.leaves[&leaf].unwrap_or(0));
                Err(Error::Damaged { what: "map", place })
            }
            _ => Ok(()),
        }
    }

    pub fn strictness(&self) -> Strictness {
        self.strictness
    }

    /// The numbers of the leaves that have blocks, in order.
    pub fn block_leaves(&self) -> Vec<u64> {
        let end = self.geometry.blocks.div_ceil(LEAF_ENTRIES as u64);
        self.leaves.range(..end).map(|(&number, _)| number).collect()
    }

    /// The leaves with these numbers, as format 2 has them at the keys that `first_key` gives.
    pub async fn convert(&self, numbers: &[u64], first_key: impl Fn(Lba) -> Key) -> Vec<Leaf> {
        let slots =
            (self.runtime.disk().data_limit() / self.geometry.block_size as u64).min(Slot::LIMIT);
        let convert = |(&number, old): (&u64, OldLeaf)| {
            let first = number * LEAF_ENTRIES as u64;
            let key = first_key(Lba(first));
            std::array::from_fn(|index| match old[index].map(|entry| (entry, entry.value())) {
                _ if first + index as u64 >= self.geometry.blocks => Entry::VACANT,
                Some((_, None)) => Entry::VACANT,
                Some((entry, Some(slot))) if (1..slots).contains(&slot) => {
                    let lba = Lba(first + index as u64);
                    let crc = self.salt.with(lba.0).toggle(widen(entry.sum));
                    Entry::block(self.salt, key.plus(index), lba, crc, entry.metadata)
                        .at(Slot(slot))
                }
                _ => Entry::LOST,
            })
        };
        numbers.iter().zip(self.read_leaves(numbers).await).map(convert).collect()
    }

    /// Reads the claims. A damaged one becomes a claim with the nil owner, which reaches as far as
    /// the lost one might have, so that no chunk gets a second owner. A damaged grant is dropped.
    pub async fn claims(&self) -> Claims {
        let numbers: Vec<_> =
            self.leaves.range(CLAIM_KEYS / LEAF_ENTRIES as u64..).map(|(&it, _)| it).collect();
        let mut runs: BTreeMap<u64, Claim> = BTreeMap::new();
        for batch in numbers.chunks(LEAF_ENTRIES) {
            for (number, leaf) in batch.iter().zip(self.read_leaves(batch).await) {
                for (key, entry) in (number * LEAF_ENTRIES as u64..).zip(leaf) {
                    match key.checked_sub(GRANT_KEYS) {
                        None => self.add_claim(&mut runs, key - CLAIM_KEYS, entry),
                        Some(start) => {
                            let holder = entry.map(|entry| Uuid::from_bytes(entry.metadata));
                            let grant = holder.zip(entry.and_then(|entry| entry.value()));
                            let grant = grant.map(|(holder, epoch)| Grant {
                                holder,
                                epoch,
                                writer_epoch: 0,
                            });
                            runs.entry(start).and_modify(|claim| claim.grant = grant);
                        }
                    }
                }
            }
        }
        let mut claims = Claims::new(self.geometry);
        for (start, claim) in runs {
            claims.set(start, Some(claim));
        }
        claims
    }

    fn add_claim(&self, runs: &mut BTreeMap<u64, Claim>, start: u64, entry: Option<OldEntry>) {
        let room = self.geometry.gibs().saturating_sub(start);
        let (owner, gibs) = match entry {
            Some(entry) => (Uuid::from_bytes(entry.metadata), entry.value().unwrap_or(0).min(room)),
            None => (Uuid::nil(), room),
        };
        match runs.iter_mut().next_back() {
            _ if gibs == 0 => return,
            Some((before, lost)) if lost.owner.is_nil() => lost.gibs = start - before,
            // No claim can have started inside a sound one.
            Some((before, sound)) if before + sound.gibs > start => return,
            _ => {}
        }
        runs.insert(start, Claim::new(owner, gibs));
    }
}
