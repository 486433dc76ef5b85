//! Reads the data of blocks whose entries are known, in few operations, and verifies it.

use std::ops::Range;

use crate::buffer::Buffer;
use crate::disk::Area;
use crate::format::{Entry, Key, Salt, data_crc};
use crate::request::ReadBlock;
use crate::runtime::{Runtime, Transfer};
use crate::space::REGION;
use crate::{Blocks, Geometry, Lba, METADATA};

/// One operation reads across a gap of up to this much, which costs less than a second operation.
/// Overwrites leave such gaps in blocks that were written in order.
const GAP_BYTES: usize = 32 << 10;

/// A block that is damaged or cannot be read.
pub(crate) struct BadBlock {
    /// Its index among the blocks that were added to the reader.
    pub index: usize,
    pub problem: String,
}

/// Reads one list of blocks at a time, and keeps its memory for the next.
#[derive(Default)]
pub(crate) struct Reader {
    keys: Vec<Key>,
    entries: Vec<Entry>,
    blocks: Vec<ReadBlock>,
    /// The slots to read, each with its block's index.
    by_slot: Vec<(u64, usize)>,
    transfers: Vec<Transfer>,
    buffer: Buffer,
}

impl Reader {
    /// Forgets the blocks, and gives their buffer back.
    pub fn clear(&mut self, runtime: &Runtime) {
        self.keys.clear();
        self.entries.clear();
        self.blocks.clear();
        runtime.buffers.give_back(std::mem::take(&mut self.buffer));
    }

    /// Adds `count` blocks from `first` on. The caller fills their entries in.
    pub fn add(&mut self, first: Key, count: usize) -> &mut [Entry] {
        let before = self.entries.len();
        self.keys.extend((0..count).map(|index| first.plus(index)));
        self.entries.resize(before + count, Entry::VACANT);
        &mut self.entries[before..]
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// What [`Self::fetch`] read.
    pub fn blocks(&self, geometry: Geometry) -> Blocks<'_> {
        Blocks { geometry, buffer: &self.buffer, blocks: &self.blocks }
    }

    /// Groups the slots into transfers, and gives each block its offset in their buffer. Returns
    /// the size of that buffer, which is at most twice that of the blocks.
    fn plan(&mut self, size: usize, slots: u64) -> usize {
        self.by_slot.clear();
        self.transfers.clear();
        let written = self.entries.iter().enumerate();
        self.by_slot.extend(written.filter_map(|(index, it)| Some((it.slot()?.0, index))));
        self.by_slot.retain(|&(slot, _)| slot < slots);
        self.by_slot.sort_unstable();
        let mut length = 0;
        let mut gaps_left = self.by_slot.len() * size;
        let mut last = None;
        for &(slot, index) in &self.by_slot {
            let near = last.filter(|last| last / REGION == slot / REGION);
            let step = near.map(|last| (slot - last) as usize * size);
            let step = step.filter(|step| step.saturating_sub(size) <= gaps_left.min(GAP_BYTES));
            match (step, self.transfers.last_mut()) {
                (Some(step), Some(transfer)) => {
                    gaps_left -= step.saturating_sub(size);
                    transfer.bytes.end += step;
                    length += step;
                }
                _ => {
                    let bytes = length..length + size;
                    self.transfers.push(Transfer::new(Area::Data, slot * size as u64, bytes));
                    length += size;
                }
            }
            self.blocks[index].offset = Some(length - size);
            last = Some(slot);
        }
        length
    }

    /// Reads and checks the blocks, of which the first has the address `first`. Returns the bad
    /// ones, in order.
    pub async fn fetch(
        &mut self,
        runtime: &Runtime,
        salt: Salt,
        size: usize,
        first: Lba,
    ) -> Vec<BadBlock> {
        self.blocks.extend((first.0..).zip(&self.entries).map(|(lba, entry)| ReadBlock {
            offset: None,
            metadata: if entry.is_vacant() { [0xff; METADATA] } else { entry.metadata(Lba(lba)) },
        }));
        let length = self.plan(size, runtime.disk().data_limit() / size as u64);
        if length > 0 {
            self.buffer = runtime.buffers.take(length);
            runtime.io.read_all(&mut self.buffer, &mut self.transfers).await;
        }
        let failed = self.transfers.iter().filter(|transfer| transfer.error.is_some());
        let failed: Vec<Range<usize>> = failed.map(|transfer| transfer.bytes.clone()).collect();
        let mut bad = Vec::new();
        for (index, entry) in self.entries.iter().enumerate().filter(|(_, it)| !it.is_vacant()) {
            let (Some(slot), Some(start)) = (entry.slot(), self.blocks[index].offset) else {
                bad.push(BadBlock {
                    index,
                    problem: "its entry in the map was lost to damage".into(),
                });
                continue;
            };
            let offset = slot.0 * size as u64;
            let data = &mut self.buffer[start..start + size];
            let place = || runtime.disk().location(Area::Data, offset);
            // One bad sector must cost only its own block.
            if failed.iter().any(|bytes| bytes.contains(&start))
                && let Err(error) = runtime.io.read(Area::Data, offset, data).await
            {
                let problem = format!("it is at {}; {}", place(), error.with_cause());
                bad.push(BadBlock { index, problem });
            } else if !entry.matches(salt, self.keys[index], data_crc(data)) {
                bad.push(BadBlock {
                    index,
                    problem: format!("its data, at {}, is damaged", place()),
                });
            }
        }
        bad
    }
}
