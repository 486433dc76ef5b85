//! Moving chunks under a running guest.
//!
//! While rows have a mirror, a change to them goes to the old chunks and then, durably, to the new
//! ones. A copy does the same with what it has read. No two of these overlap in time and place, so
//! once every written block is copied both sets of chunks are equal, and either can be the truth.

use std::ops::Range;

use vhost_nvme_transport::{Op, Origin, Tag, Tcmd};

use super::connections::MAX_TCMDS;
use super::icmd::{Stage, Work};
use super::namespaces::targets_of;
use super::{Chunk, Extent, Nsid, Refusal, VolumeEngine};
use crate::Striping;

pub(super) struct Mirror {
    /// By row. It may be shorter than the volume.
    chunks: Vec<Option<Chunk>>,
    /// Whether a change has failed to reach it.
    broken: bool,
    /// Whether the catalog may already name it.
    sealed: bool,
    /// The blocks of a copy that waits. No change to them starts before it.
    wanted: Range<u64>,
}

fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start < b.end && b.start < a.end
}

impl Mirror {
    pub(super) fn new(chunks: Vec<Option<Chunk>>) -> Self {
        Self { chunks, broken: false, sealed: false, wanted: 0..0 }
    }

    pub(super) fn chunk(&self, row: u64) -> Option<Chunk> {
        *self.chunks.get(row as usize)?
    }

    pub(super) fn seal(&mut self) -> bool {
        self.sealed = !self.broken;
        self.sealed
    }

    pub(super) fn is_live(&self) -> bool {
        self.sealed || !self.broken
    }

    /// Notes a failure, and returns whether the guest must be told.
    pub(super) fn fail(&mut self) -> bool {
        self.broken = true;
        self.sealed
    }
}

impl VolumeEngine {
    /// Whether a change to `blocks`, or with `is_copy` a copy of them, may start now.
    pub(super) fn admit_to_mirror(
        &mut self,
        nsid: Nsid,
        blocks: Range<u64>,
        is_copy: bool,
    ) -> Result<(), Refusal> {
        let Some(mirror) = &mut self.namespaces[nsid].mirror else { return Ok(()) };
        let mut works = self.icmds.iter().filter(|(_, icmd)| icmd.stage != Stage::Collected);
        let is_busy = works.any(|(_, icmd)| {
            icmd.work.changes() == Some(nsid) && overlap(&icmd.work.reach(), &blocks)
        });
        if is_copy {
            mirror.wanted = if is_busy { blocks.clone() } else { 0..0 };
        }
        if is_busy || overlap(&mirror.wanted, &blocks) { Err(Refusal::Busy) } else { Ok(()) }
    }

    /// Starts the second half of a change whose first has succeeded, if it has one.
    pub(super) fn begin_mirroring(&mut self, tag: Tag) {
        let icmd = &mut self.icmds[tag];
        let mirror = icmd.work.changes().and_then(|nsid| self.namespaces[nsid].mirror.as_ref());
        let Some(mirror) = mirror.filter(|mirror| mirror.is_live()) else { return };
        icmd.stage = Stage::Mirroring { done: 0 };
        if let Work::Clear(clearing) = &mut icmd.work {
            clearing.restart(&self.tables);
            icmd.flush_last |= targets_of(mirror.chunks.iter().flatten());
        }
    }

    /// Sends the next of a write's or a copy's blocks to the mirror.
    pub(super) fn mirror_blocks(&mut self, tag: Tag, nsid: Nsid, extent: Extent) {
        let (icmd, namespace) = (&mut self.icmds[tag], &self.namespaces[nsid]);
        let (Stage::Mirroring { done }, Some(mirror), Some(buffer)) =
            (&mut icmd.stage, &namespace.mirror, &icmd.buffer)
        else {
            return;
        };
        let (codec, geometry) = (&namespace.volume.codec, self.tables.geometry(nsid));
        let (stride, is_copy) = (codec.stride(), matches!(icmd.work, Work::Copy { .. }));
        while icmd.pending < MAX_TCMDS
            && mirror.is_live()
            && let Some(piece) = geometry.split(extent.split_at(*done).1).next()
        {
            let place = geometry.place(piece.lba);
            let Some(chunk) = mirror.chunk(place.row) else {
                *done += piece.blocks;
                continue;
            };
            let span = |blocks: u64| {
                buffer.span().part(*done as u32 * stride as u32, blocks as u32 * stride as u32)
            };
            let blocks = &mut self.pool.memory()[span(piece.blocks).range()];
            // The mirror started empty, so a copy leaves out what is unwritten.
            let is_left_out = |block: &[u8]| is_copy && codec.is_unwritten(block);
            let left_out = is_left_out(&blocks[..stride]);
            let count = blocks.chunks(stride).take_while(|it| is_left_out(it) == left_out).count();
            if !left_out {
                let (old, lba) =
                    (self.tables.resolve(nsid, place).1, geometry.address(chunk, place));
                for (nth, block) in (0..).zip(blocks.chunks_mut(stride).take(count)) {
                    codec.relocate(block, old.plus(nth), lba.plus(nth));
                }
                // A copy carries a damaged block over as it is, so that it stays an error.
                let protected = codec.protected && !is_copy;
                let op = Op::Write { data: span(count as u64), protected, fua: true };
                let origin = Origin { nsid: nsid.0 as u16, icmd: tag, ..Origin::NONE };
                self.targets.submit(
                    chunk.target,
                    tag,
                    Tcmd { op, lba, blocks: count as u32, origin },
                );
                icmd.pending += 1;
            }
            *done += count as u64;
        }
    }
}
