//! Putting scattered blocks back in order, so that a long read is one operation again.

use super::core::{Core, Purpose};
use super::write::Writer;
use crate::format::{Key, LEAF_ENTRIES};
use crate::map::is_fragmented;
use crate::reader::Reader;
use crate::space::Stream;
use crate::{Error, Lba};

/// Compacts one leaf at a time, by reading its blocks and writing them again.
#[derive(Default)]
pub(super) struct Compactor {
    reader: Reader,
    writer: Writer,
}

impl Compactor {
    /// Reads a leaf's blocks if they are scattered. Returns whether they were, and could all be
    /// read.
    async fn read(&mut self, core: &Core, first: Key) -> Result<bool, Error> {
        let _pin = core.pins.pin();
        let runtime = &core.context.runtime;
        core.map.get(first, self.reader.add(first, LEAF_ENTRIES)).await?;
        if !is_fragmented(self.reader.entries()) {
            return Ok(false);
        }
        // The LBA affects only the metadata that is returned, which compaction does not use.
        let bad = self.reader.fetch(runtime, core.salt, core.geometry.block_size, Lba(0)).await;
        Ok(bad.is_empty())
    }

    async fn try_compact(&mut self, core: &Core, leaf: u64) -> Result<(), Error> {
        let first = Key::of_leaf(leaf);
        let size = core.geometry.block_size;
        core.map.watch(leaf);
        if !self.read(core, first).await? {
            return Ok(());
        }
        let mut entries = self.reader.entries().to_vec();
        let blocks = self.reader.blocks(core.geometry).iter().zip(&entries);
        let written: Vec<_> =
            blocks.filter(|(_, it)| !it.is_vacant()).map(|((data, _), _)| data).collect();
        let room = self.writer.prepare(&core.context.runtime, written.len() * size);
        for (room, data) in room.chunks_exact_mut(size).zip(written) {
            room.copy_from_slice(data);
        }
        self.writer.store(core, Stream::Compaction).await?;
        // One record for each run of written blocks. An entry keeps its birth and its checksum.
        let mut key = first;
        for run in entries.chunk_by_mut(|a, b| a.is_vacant() == b.is_vacant()) {
            if !run[0].is_vacant() {
                core.admit(Purpose::Add(run.len())).await?;
                if !core.map.is_unchanged(leaf) {
                    break;
                }
                self.writer.record(core, key, run);
                core.map.watch(leaf);
            }
            key = key.plus(run.len());
        }
        Ok(())
    }

    /// Moves a leaf's blocks to adjacent slots, unless a request changes it meanwhile.
    pub async fn compact(&mut self, core: &Core, leaf: u64) -> Result<(), Error> {
        let result = self.try_compact(core, leaf).await;
        self.writer.abandon(core);
        self.writer.clear(&core.context.runtime);
        self.reader.clear(&core.context.runtime);
        result
    }
}
