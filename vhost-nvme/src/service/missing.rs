//! The list of the blocks that an export has left out.

use anyhow::{Result, ensure};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use vhost_nvme_catalog::{Run, VolumeRecord};
use vhost_nvme_volume::{Geometry, Striping};

/// The most entries for blocks that were found unreadable one by one.
const MAX_ENTRIES: usize = 1 << 22;

/// Blocks that an image lacks: `times` runs of `blocks`, each `every` blocks after the last's start.
/// So one entry covers all the stripes of a chunk.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct MissingBlocks {
    /// The first, as the guest counts.
    pub lba: u64,
    pub blocks: u64,
    pub times: u64,
    /// Zero if `times` is 1.
    pub every: u64,
    /// The number of the target that has them, or had.
    pub target: usize,
}

/// Collects the blocks that an export leaves out, in as few entries as it can.
pub(super) struct MissingList {
    geometry: Geometry,
    /// The volume's size.
    blocks: u64,
    entries: Vec<MissingBlocks>,
}

/// Makes `next` part of `last`, if they are adjacent. Returns whether it did.
fn join(last: &mut MissingBlocks, next: &MissingBlocks) -> bool {
    let is_adjacent = (last.times, next.times) == (1, 1)
        && (last.target, last.lba + last.blocks) == (next.target, next.lba);
    if is_adjacent {
        last.blocks += next.blocks;
    }
    is_adjacent
}

impl MissingList {
    pub(super) fn new(volume: &VolumeRecord) -> Self {
        Self { geometry: volume.geometry, blocks: volume.blocks, entries: Vec::new() }
    }

    /// Adds adjacent blocks that could not be read.
    pub(super) fn add(&mut self, target: usize, lba: u64, blocks: u64) -> Result<()> {
        ensure!(self.entries.len() < MAX_ENTRIES, "it is damaged in over {MAX_ENTRIES} places");
        self.push(target, lba, blocks);
        Ok(())
    }

    /// Adds those of some adjacent blocks that lie inside the volume.
    fn push(&mut self, target: usize, lba: u64, blocks: u64) {
        let blocks = blocks.min(self.blocks.saturating_sub(lba));
        let entry = MissingBlocks { lba, blocks, times: 1, every: 0, target };
        if blocks > 0 && !self.entries.last_mut().is_some_and(|last| join(last, &entry)) {
            self.entries.push(entry);
        }
    }

    /// Adds all that lies `offset` blocks or more into a run's chunks.
    pub(super) fn add_rest_of(&mut self, run: Run, offset: u64) {
        let chunk = self.geometry.chunk_blocks();
        for (nth, (row, _)) in (0..).zip(run.rows()) {
            let start = offset.saturating_sub(nth * chunk);
            if start < chunk {
                self.add_rest_of_row(run.target, row, start);
            }
        }
    }

    fn add_rest_of_row(&mut self, target: usize, row: u64, offset: u64) {
        let geometry = self.geometry;
        let chunk = self.geometry.chunk_blocks();
        if geometry.group() == 1 {
            return self.push(target, geometry.block_at(row, offset).0, chunk - offset);
        }
        let stripe = geometry.stripe_size() >> geometry.block_shift;
        let whole = offset.next_multiple_of(stripe);
        let every = stripe * geometry.group();
        self.push(target, geometry.block_at(row, offset).0, whole - offset);
        let lba = geometry.block_at(row, whole).0;
        let stripes = (chunk - whole) / stripe;
        let inside = (self.blocks + every - stripe).saturating_sub(lba) / every;
        match stripes.min(inside) {
            0 => {}
            1 => self.push(target, lba, stripe),
            times => self.entries.push(MissingBlocks { lba, blocks: stripe, times, every, target }),
        }
        if inside < stripes {
            // The volume may end within this one.
            self.push(target, lba + inside * every, stripe);
        }
    }

    /// The entries in the order of their LBAs, with adjacent ones joined.
    pub(super) fn finish(mut self) -> Vec<MissingBlocks> {
        self.entries.sort_unstable_by_key(|entry| entry.lba);
        self.entries.dedup_by(|next, last| join(last, next));
        self.entries
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rest_of_a_run_is_exactly_its_blocks_inside_the_volume() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..40 {
            let (stripe_shift, group_shift) = (random.u8(0..=12), random.u8(0..3));
            let geometry = Geometry { block_shift: 12, chunk_shift: 0, stripe_shift, group_shift };
            let (chunk, step) = (geometry.chunk_blocks(), geometry.group() as u32);
            let blocks = random.u64(1..2 * chunk * geometry.group()) >> random.u32(..8);
            let row = random.u32(..step);
            let run = Run { target: 0, owner: uuid::Uuid::nil(), first: 0, count: 2, row, step };
            let offset = random.u64(..2 * chunk) >> random.u32(..24);
            let mut list = MissingList { geometry, blocks, entries: Vec::new() };
            list.add_rest_of(run, offset);
            let listed = list.finish().into_iter().flat_map(|it| {
                (0..it.times)
                    .flat_map(move |nth| (it.lba + nth * it.every..).take(it.blocks as usize))
            });
            let place =
                |at| geometry.block_at(u64::from(row) + at / chunk * u64::from(step), at % chunk);
            let expected = (offset..2 * chunk).map(|at| place(at).0).filter(|&lba| lba < blocks);
            assert!(
                listed.eq(expected),
                "{geometry:?}, {blocks} blocks, from {offset} of row {row}"
            );
        }
    }
}
