//! The crash-safe store.
//!
//! A block is never overwritten. Its new data goes to a free slot, and then one journal record
//! switches the block to that slot and to its new metadata. A checkpoint folds the journal into
//! the map.

mod open;

use std::io::IoSlice;
use std::ops::Range;

use uuid::Uuid;

use super::disk::{Area, Disk};
use super::journal::Journal;
use super::layout::{CLAIM_KEYS, Entry, GRANT_KEYS, Record, Salt, Slot, State, Superblock};
use super::map::Map;
use super::space::{LONG_BYTES, Space};
use super::{
    CacheEpoch, Claim, Claims, Error, Extent, Fault, Grant, Identity, Lba, METADATA, Store,
};
use crate::throttle::Throttle;

/// The most blocks that one system call writes.
const GATHERED: usize = 512;

/// How many spare slots one step of housekeeping gives back.
const TRIM_STEP: usize = 256;

/// Buffers that are kept from one call to the next.
#[derive(Default)]
struct Scratch {
    records: Vec<Record>,
    /// For a change, the entries that `records` replace.
    entries: Vec<Option<Entry>>,
    slots: Vec<Slot>,
    /// A block that recovery is checking.
    block: Vec<u8>,
}

pub(super) struct DurableStore<D> {
    disk: D,
    superblock: Superblock,
    identity: Identity,
    salt: Salt,
    journal: Journal,
    map: Map,
    space: Space,
    claims: Claims,
    /// Set by a failed sync: the state above cannot be trusted until it is recovered.
    broken: bool,
    scratch: Scratch,
    throttle: Throttle,
}

impl<D: Disk> DurableStore<D> {
    /// Runs `action` on a sound store, and logs its failure.
    fn attempt<T>(
        &mut self,
        action: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<T, Fault> {
        self.mend().and_then(|()| action(self)).map_err(|error| {
            if self.throttle.allow() {
                tracing::error!("{}", error.with_cause());
            }
            if matches!(error, Error::Full(_)) { Fault::Full } else { Fault::Io }
        })
    }

    fn mend(&mut self) -> Result<(), Error> {
        if self.broken { self.recover() } else { Ok(()) }
    }

    /// Every sync goes through here. The kernel reports lost writes once and then forgets them,
    /// so a failure ends the cache epoch.
    fn sync_area(&mut self, area: Area) -> Result<(), Error> {
        self.disk.sync(area).inspect_err(|_| {
            self.broken = true;
            self.end_epoch();
        })
    }

    fn end_epoch(&mut self) {
        self.superblock.epoch = CacheEpoch::fresh().0.to_le_bytes();
        if self.superblock.state == State::CLOSED {
            self.superblock.state = State::OPEN;
        }
        // Tell a successor at once, in case this process does not live to the next checkpoint.
        if let Err(error) = self.superblock.write(&mut self.disk) {
            tracing::debug!("{}", error.with_cause());
        }
    }

    fn flush(&mut self) -> Result<(), Error> {
        if !self.journal.is_synced() {
            self.sync_area(Area::Data)?;
            self.journal.mark_synced(&mut self.disk)?;
            self.space.synced(&mut self.disk);
        }
        Ok(())
    }

    /// Each step is durable before the next refers to it: blocks and journal, leaves, directory,
    /// superblock. Until the last, the journal can redo the others.
    fn checkpoint(&mut self) -> Result<(), Error> {
        self.flush()?;
        self.journal.seal();
        self.map.write_leaves(&mut self.disk)?;
        self.sync_area(Area::Map)?;
        if self.map.write_directory(&mut self.disk)? {
            self.sync_area(Area::Map)?;
        }
        self.map.forget_recent();
        self.superblock.groups = self.map.groups();
        self.superblock.generation += 1;
        self.superblock.write(&mut self.disk)?;
        self.sync_area(Area::Map)?;
        self.journal = Journal::new(&self.superblock, self.salt);
        Ok(())
    }

    /// An append that failed may have left its records on the disk, for recovery to find. Whatever
    /// vouches for the present state without appending must first put them out of date.
    fn disown_failed_changes(&mut self) -> Result<(), Error> {
        if self.journal.is_sealed() { self.checkpoint() } else { Ok(()) }
    }

    /// Readies the journal and the scratch buffers for a change of up to `records` entries.
    fn begin_change(&mut self, records: usize) -> Result<(), Error> {
        assert!(records <= self.journal.capacity(), "no group of writes outgrows the journal");
        if !self.journal.has_room(records) {
            self.checkpoint()?;
        } else if self.space.has_too_much_garbage() {
            self.flush()?;
        }
        self.scratch.records.clear();
        self.scratch.entries.clear();
        Ok(())
    }

    /// Journals and applies the change in the scratch buffers.
    fn commit_change(&mut self) -> Result<(), Error> {
        self.journal.append(&mut self.disk, &mut self.scratch.records)?;
        for (record, &old) in self.scratch.records.iter().zip(&self.scratch.entries) {
            let old = self.map.set(record.key, record.entry).or(old);
            if let Some(slot) = old.and_then(|old| old.slot()) {
                self.space.retire(slot, record.entry.slot().is_some());
            }
        }
        Ok(())
    }

    fn write_group(&mut self, buffer: &[u8], writes: &[Extent]) -> Result<(), Error> {
        let stride = self.identity.geometry.stride();
        self.begin_change(writes.iter().map(|write| write.bytes.len() / stride).sum())?;
        for write in writes {
            let keys = write.first.0..write.first.0 + (write.bytes.len() / stride) as u64;
            self.map.prepare(&mut self.disk, keys.clone())?;
            self.map.get(&mut self.disk, keys, &mut self.scratch.entries)?;
        }
        self.space.begin_write();
        let result = self.write_blocks(buffer, writes).and_then(|()| self.commit_change());
        if result.is_err() {
            self.space.put_back(&mut self.disk);
        }
        result
    }

    /// Writes the blocks' data to new slots, and makes their records.
    fn write_blocks(&mut self, buffer: &[u8], writes: &[Extent]) -> Result<(), Error> {
        let geometry = self.identity.geometry;
        // The first `count` blocks of `run` go to `offset`.
        let (mut run, mut count, mut offset) = ([IoSlice::new(&[]); GATHERED], 0, 0);
        for write in writes {
            let blocks = buffer[write.bytes.clone()].chunks_exact(geometry.stride());
            for (key, block) in (write.first.0..).zip(blocks) {
                let full = || Error::Full(self.disk.name(Area::Data));
                let slot = self.space.take(write.bytes.len() >= LONG_BYTES).ok_or_else(full)?;
                let next = offset + (count * geometry.block_size) as u64;
                if self.space.offset(slot) != next || count == GATHERED {
                    self.disk.gather(Area::Data, offset, &mut run[..count])?;
                    (count, offset) = (0, self.space.offset(slot));
                }
                let (data, given) = block.split_at(geometry.block_size);
                run[count] = IoSlice::new(data);
                count += 1;
                let metadata = given.try_into().unwrap_or([0; METADATA]);
                let entry = Entry::new(slot.0, self.salt.with(key).sum(data), metadata);
                self.scratch.records.push(Record { key, entry });
            }
        }
        self.disk.gather(Area::Data, offset, &mut run[..count])
    }

    /// Deallocates keys that lie in one leaf.
    fn deallocate_part(&mut self, keys: Range<u64>) -> Result<(), Error> {
        self.begin_change((keys.end - keys.start) as usize)?;
        let Scratch { records, entries, .. } = &mut self.scratch;
        self.map.get(&mut self.disk, keys.clone(), entries)?;
        let occupied = keys.zip(entries.iter()).filter(|(_, entry)| is_occupied(entry));
        records.extend(occupied.map(|(key, _)| Record { key, entry: Entry::VACANT }));
        entries.retain(is_occupied);
        self.commit_change()
    }

    /// Reads the blocks of `scratch.entries[indices]`, whose slots are consecutive or which are one
    /// block, with one system call. Returns the index of the first bad one, and what is wrong.
    fn read_run(
        &mut self,
        first: Lba,
        indices: Range<usize>,
        blocks: &mut [u8],
    ) -> Result<(), (usize, String)> {
        let geometry = self.identity.geometry;
        let (size, stride) = (geometry.block_size, geometry.stride());
        let key = |index: usize| first.0 + index as u64;
        let run = &mut blocks[indices.start * stride..indices.end * stride];
        let Some(head) = self.scratch.entries[indices.start] else {
            let place = self.disk.place(Area::Map, self.map.offset(key(indices.start)));
            return Err((indices.start, format!("its map entry, at {place}, is damaged")));
        };
        let Some(slot) = head.slot() else {
            geometry.fill_unwritten(run);
            return Ok(());
        };
        let offset = self.space.offset(slot);
        if let Err(error) = self.disk.read(Area::Data, offset, &mut run[..indices.len() * size]) {
            if indices.len() > 1 {
                return indices
                    .into_iter()
                    .try_for_each(|at| self.read_run(first, at..at + 1, blocks));
            }
            let place = self.disk.place(Area::Data, offset);
            return Err((indices.start, format!("it is at {place}; {}", error.with_cause())));
        }
        // Spread the data out from the back, making gaps for the metadata.
        let mut result = Ok(());
        for (at, entry) in self.scratch.entries[indices.clone()].iter().enumerate().rev() {
            let (index, entry) = (indices.start + at, entry.unwrap_or(Entry::VACANT));
            if at * size != at * stride {
                run.copy_within(at * size..(at + 1) * size, at * stride);
            }
            let (data, metadata) = run[at * stride..][..stride].split_at_mut(size);
            metadata.copy_from_slice(&entry.metadata[..geometry.metadata]);
            if self.salt.with(key(index)).sum(data) != entry.sum {
                let place = self.disk.place(Area::Data, offset + (at * size) as u64);
                result = Err((index, format!("its data, at {place}, is damaged")));
            }
        }
        result
    }
}

/// Whether a block is written, or might be because its entry is damaged.
fn is_occupied(entry: &Option<Entry>) -> bool {
    entry.is_none_or(|entry| entry.slot().is_some())
}

impl<D: Disk> Store for DurableStore<D> {
    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn epoch(&self) -> CacheEpoch {
        CacheEpoch(u128::from_le_bytes(self.superblock.epoch))
    }

    fn read(&mut self, first: Lba, blocks: &mut [u8]) -> Result<(), Fault> {
        let count = blocks.len() / self.identity.geometry.stride();
        self.attempt(|store| {
            store.scratch.entries.clear();
            let keys = first.0..first.0 + count as u64;
            store.map.get(&mut store.disk, keys, &mut store.scratch.entries)
        })?;
        let mut start = 0;
        while start < count {
            let slot = |index: usize| self.scratch.entries[index].and_then(|entry| entry.value());
            let follows =
                |index: usize| slot(index - 1).is_some_and(|at| slot(index) == Some(at + 1));
            let end = (start + 1..count).find(|&index| !follows(index)).unwrap_or(count);
            if let Err((index, problem)) = self.read_run(first, start..end, blocks) {
                let lba = first.0 + index as u64;
                if self.throttle.allow() {
                    tracing::error!("cannot read LBA {lba}: {problem}; writing the block heals it");
                }
                return Err(Fault::Unreadable(Lba(lba)));
            }
            start = end;
        }
        Ok(())
    }

    fn take_cold(&mut self) -> bool {
        self.disk.take_cold()
    }

    fn prefetch_entries(&mut self, blocks: Range<Lba>) {
        self.map.prefetch(&mut self.disk, blocks.start.0..blocks.end.0);
    }

    fn prefetch(&mut self, blocks: Range<Lba>) {
        let Scratch { entries, slots, .. } = &mut self.scratch;
        entries.clear();
        slots.clear();
        // The read itself will report any failure.
        let _ = self.map.get(&mut self.disk, blocks.start.0..blocks.end.0, entries);
        slots.extend(entries.iter().filter_map(|entry| (*entry)?.slot()));
        for run in slots.chunk_by(|a, b| a.0 + 1 == b.0) {
            let end = Slot(run[0].0 + run.len() as u64);
            self.disk.prefetch(Area::Data, self.space.offset(run[0])..self.space.offset(end));
        }
    }

    fn write(&mut self, buffer: &[u8], writes: &[Extent]) -> Result<(), Fault> {
        self.attempt(|store| match store.write_group(buffer, writes) {
            Err(Error::Full(_)) if store.space.tighten() && !store.broken => {
                store.flush()?;
                store.write_group(buffer, writes)
            }
            result => result,
        })
    }

    fn deallocate(&mut self, blocks: Range<Lba>) -> Result<(), Fault> {
        self.attempt(|store| {
            store.disown_failed_changes()?;
            let mut next = blocks.start.0;
            while let Some(keys) = store.map.next_mapped(next..blocks.end.0) {
                next = keys.end;
                store.deallocate_part(keys)?;
            }
            Ok(())
        })
    }

    fn sync(&mut self) -> Result<(), Fault> {
        self.attempt(|store| store.disown_failed_changes().and_then(|()| store.flush()))
            .map_err(|_| Fault::Io)
    }

    fn first_written(&mut self, blocks: Range<Lba>) -> Result<Option<Lba>, Fault> {
        self.attempt(|store| {
            let (mut next, entries) = (blocks.start.0, &mut store.scratch.entries);
            while let Some(keys) = store.map.next_mapped(next..blocks.end.0) {
                entries.clear();
                store.map.get(&mut store.disk, keys.clone(), entries)?;
                if let Some(index) = entries.iter().position(is_occupied) {
                    return Ok(Some(Lba(keys.start + index as u64)));
                }
                next = keys.end;
            }
            Ok(None)
        })
    }

    fn claims(&self) -> &Claims {
        &self.claims
    }

    fn set_claim(&mut self, start: u64, claim: Option<Claim>) -> Result<(), Fault> {
        let entry = claim.map(|claim| Entry::new(claim.gibs, [0; 6], claim.owner.into_bytes()));
        self.set_entry(CLAIM_KEYS + start, entry.unwrap_or(Entry::VACANT))
    }

    fn set_grant(&mut self, start: u64, grant: Option<Grant>) -> Result<(), Fault> {
        let entry = grant.map(|grant| Entry::new(grant.epoch, [0; 6], grant.holder.into_bytes()));
        self.set_entry(GRANT_KEYS + start, entry.unwrap_or(Entry::VACANT))
    }

    fn rest(&mut self) -> bool {
        let step = self.attempt(|store| {
            if !store.journal.is_empty() {
                store.checkpoint()?;
            }
            store.map.shrink();
            store.scratch = Scratch::default();
            Ok(store.space.trim(&mut store.disk, TRIM_STEP))
        });
        step.unwrap_or(false)
    }

    fn close(&mut self) -> Result<(), Error> {
        self.mend()?;
        self.flush()?;
        self.superblock.state = State::CLOSED;
        self.checkpoint()?;
        self.space.trim(&mut self.disk, usize::MAX);
        Ok(())
    }
}

impl<D: Disk> DurableStore<D> {
    /// Changes a claim or a grant.
    fn set_entry(&mut self, key: u64, entry: Entry) -> Result<(), Fault> {
        self.attempt(|store| {
            store.begin_change(1)?;
            store.map.prepare(&mut store.disk, key..key + 1)?;
            store.journal.append(&mut store.disk, &mut [Record { key, entry }])?;
            store.map.set(key, entry);
            store.note_entry(key, Some(entry));
            Ok(())
        })
    }

    /// Updates `claims` from a claim's entry or a grant's. A damaged grant is nobody's.
    fn note_entry(&mut self, key: u64, entry: Option<Entry>) {
        let Some(start) = key.checked_sub(GRANT_KEYS) else {
            return self.note_claim(key - CLAIM_KEYS, entry);
        };
        let grant = entry.and_then(|entry| {
            Some(Grant { holder: Uuid::from_bytes(entry.metadata), epoch: entry.value()? })
        });
        self.claims.entry(start).and_modify(|claim| claim.grant = grant);
    }

    /// Updates `claims` from an entry. A damaged entry becomes a claim of nobody's, which reaches
    /// as far as the lost one might have, so that no chunk gets a second owner.
    fn note_claim(&mut self, start: u64, entry: Option<Entry>) {
        let geometry = self.identity.geometry;
        let room = (geometry.blocks / geometry.blocks_per_gib()).saturating_sub(start);
        let claim = match entry {
            Some(entry) => entry.value().map(|gibs| Claim {
                owner: Uuid::from_bytes(entry.metadata),
                gibs: gibs.min(room),
                grant: None,
            }),
            None => Some(Claim { owner: Uuid::nil(), gibs: room, grant: None }),
        };
        let Some(claim) = claim else {
            self.claims.remove(&start);
            return;
        };
        match self.claims.range_mut(..start).next_back() {
            Some((before, lost)) if lost.owner.is_nil() => lost.gibs = start - before,
            // No claim can have started inside a sound one.
            Some((before, sound)) if before + sound.gibs > start => return,
            _ => {}
        }
        self.claims.insert(start, claim);
    }
}
