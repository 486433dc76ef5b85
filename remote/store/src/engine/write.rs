//! Writing blocks: first their data, to free slots, and then the records that lead to it.

use std::collections::VecDeque;
use std::ops::Range;

use super::core::{Core, Purpose};
use crate::buffer::Buffer;
use crate::disk::Area;
use crate::format::{Entry, Key, Slot, Span, data_crc};
use crate::request::zero_metadata;
use crate::runtime::{Runtime, Transfer};
use crate::space::{REGION, Stream};
use crate::{Error, Geometry, Lba, METADATA, ZeroTags};

/// A write of at least this many bytes goes to other segments than shorter ones do.
const LONG_BYTES: usize = 64 << 10;
/// Write Zeroes writes this much at a time.
const ZERO_BYTES: usize = 256 << 10;
/// How many times a write tries to store its data, each time in newly taken slots.
const ATTEMPTS: usize = 3;

/// The checksum and the metadata of a block that is being written, for its entry.
#[derive(Clone, Copy)]
struct NewBlock {
    crc: u64,
    metadata: [u8; METADATA],
}

/// Writes one run of blocks at a time, and keeps its memory for the next.
#[derive(Default)]
pub(super) struct Writer {
    /// The blocks' data, end to end.
    buffer: Buffer,
    length: usize,
    blocks: Vec<NewBlock>,
    /// The slots that have been taken for the blocks which have no record yet, in their order.
    slots: VecDeque<Range<u64>>,
    transfers: Vec<Transfer>,
    entries: Vec<Entry>,
}

impl Writer {
    /// Takes a buffer for `length` bytes of data, and returns it for the caller to fill.
    pub fn prepare(&mut self, runtime: &Runtime, length: usize) -> &mut [u8] {
        self.clear(runtime);
        self.buffer = runtime.buffers.take(length);
        self.length = length;
        &mut self.buffer[..length]
    }

    pub fn clear(&mut self, runtime: &Runtime) {
        self.blocks.clear();
        runtime.buffers.give_back(std::mem::take(&mut self.buffer));
    }

    /// Copies and checksums a host's blocks, in which each one's metadata follows its data.
    pub fn fill(&mut self, runtime: &Runtime, geometry: Geometry, bytes: &[u8]) {
        let size = geometry.block_size;
        let given = bytes.chunks_exact(geometry.stride());
        self.prepare(runtime, given.len() * size);
        for (block, room) in given.zip(self.buffer.chunks_exact_mut(size)) {
            let (data, metadata) = block.split_at(size);
            room.copy_from_slice(data);
            let metadata = metadata.try_into().unwrap_or_default();
            self.blocks.push(NewBlock { crc: data_crc(data), metadata });
        }
    }

    /// Takes slots for the data, and writes it there.
    async fn try_store(&mut self, core: &Core, stream: Stream) -> Result<(), Error> {
        let size = core.geometry.block_size;
        let mut done = 0;
        self.transfers.clear();
        while done < self.length {
            let slots = core.space.take(stream, ((self.length - done) / size) as u64).await?;
            let bytes = done..done + (slots.end - slots.start) as usize * size;
            done = bytes.end;
            match (self.slots.back_mut(), self.transfers.last_mut()) {
                (Some(last), Some(transfer))
                    if last.end == slots.start && slots.start % REGION != 0 =>
                {
                    last.end = slots.end;
                    transfer.bytes.end = bytes.end;
                }
                _ => {
                    self.transfers.push(Transfer::new(
                        Area::Data,
                        slots.start * size as u64,
                        bytes,
                    ));
                    self.slots.push_back(slots);
                }
            }
        }
        core.context.runtime.io.write_all(&self.buffer, &mut self.transfers).await;
        Transfer::outcome(&mut self.transfers)
    }

    /// Writes the data to free slots. The caller must then call [`Self::record`] or
    /// [`Self::abandon`].
    pub async fn store(&mut self, core: &Core, stream: Stream) -> Result<(), Error> {
        let mut attempt = 1;
        let mut suspect = Vec::new();
        let result = loop {
            let result = self.try_store(core, stream).await;
            match result {
                // These slots may be bad, so they are held while others are tried.
                Err(ref error @ Error::Io { .. }) if attempt < ATTEMPTS => {
                    core.context.log_error(error);
                    suspect.extend(self.slots.drain(..));
                }
                Err(Error::Full(_)) if attempt < ATTEMPTS && stream != Stream::Compaction => {
                    self.abandon(core);
                    if !core.make_room().await.unwrap_or(false) {
                        break result;
                    }
                }
                _ => break result,
            }
            attempt += 1;
        };
        for slots in &suspect {
            core.space.put_back(slots);
        }
        result
    }

    /// Frees the slots of the blocks that have no record.
    pub fn abandon(&mut self, core: &Core) {
        for slots in self.slots.drain(..) {
            core.space.put_back(&slots);
        }
    }

    /// Gives the next slots to `entries`, which lie in one leaf, and records them in the journal
    /// and the map. The caller has just returned from [`Core::admit`].
    pub fn record(&mut self, core: &Core, first: Key, entries: &mut [Entry]) {
        let generation = core.journal.end().generation;
        let mut done = 0;
        while done < entries.len() {
            let run = self.slots.front_mut().expect("each block has a slot");
            let used = run.start..run.end.min(run.start + (entries.len() - done) as u64);
            run.start = used.end;
            self.slots.pop_front_if(|run| run.is_empty());
            core.space.record(&used, generation);
            for slot in used {
                entries[done] = entries[done].at(Slot(slot));
                done += 1;
            }
        }
        core.set(first, entries);
    }

    async fn store_and_record(&mut self, core: &Core, blocks: &Range<Lba>) -> Result<(), Error> {
        core.resume().await?;
        self.store(core, if self.length < LONG_BYTES { Stream::Short } else { Stream::Long })
            .await?;
        let mut next = blocks.start;
        while next < blocks.end {
            let span = Span::in_leaf(&core.claims(), next..blocks.end);
            core.admit(Purpose::Add(span.count)).await?;
            let mut entries = std::mem::take(&mut self.entries);
            let generation = core.journal.end().generation;
            let given = &self.blocks[(next.0 - blocks.start.0) as usize..][..span.count];
            entries.clear();
            entries.extend(given.iter().enumerate().map(|(index, block)| {
                let key = span.key.plus(index);
                let lba = Lba(next.0 + index as u64);
                Entry::block(core.salt, key, lba, block.crc, block.metadata).born(generation)
            }));
            self.record(core, span.key, &mut entries);
            self.entries = entries;
            next = span.end();
        }
        Ok(())
    }

    /// Writes the blocks that [`Self::fill`] copied to the addresses `blocks`.
    pub async fn write(&mut self, core: &Core, blocks: &Range<Lba>) -> Result<(), Error> {
        let result = self.store_and_record(core, blocks).await;
        self.abandon(core);
        result
    }

    pub async fn write_zeroes(
        &mut self,
        core: &Core,
        blocks: &Range<Lba>,
        tags: Option<ZeroTags>,
    ) -> Result<(), Error> {
        let size = core.geometry.block_size;
        for first in (blocks.start.0..blocks.end.0).step_by(ZERO_BYTES / size) {
            let end = blocks.end.0.min(first + (ZERO_BYTES / size) as u64);
            self.prepare(&core.context.runtime, (end - first) as usize * size).fill(0);
            let crc = data_crc(&self.buffer[..size]);
            let block = |lba| NewBlock { crc, metadata: zero_metadata(tags, lba - blocks.start.0) };
            self.blocks.extend((first..end).map(block));
            self.write(core, &(Lba(first)..Lba(end))).await?;
        }
        Ok(())
    }
}
