//! How a volume's blocks are striped over its chunks (NVMe over Falcon section 6.6).

use std::ops::Range;

use vhost_nvme_transport::TargetLba;

use crate::{Chunk, Extent, Geometry, GuestLba};

/// Where a block lies among its volume's chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChunkPosition {
    /// The chunk's index among the volume's rows of the LBA translation table.
    pub row: u64,
    /// How many blocks into that chunk the block lies.
    pub offset: u64,
}

/// The arithmetic that translates a volume's LBAs. It is a trait because [`Geometry`] is defined in
/// another crate.
pub trait Striping: Copy {
    /// Where a block lies among its volume's chunks.
    fn position(self, lba: GuestLba) -> ChunkPosition;

    /// The block that lies `offset` blocks into a row's chunk.
    fn block_at(self, row: u64, offset: u64) -> GuestLba;

    /// The target that holds a block of a volume with `chunks`, and the block's address there.
    fn locate(self, chunks: &[Chunk], lba: u64) -> (usize, TargetLba);

    /// The address on its target of the block at `position`, if that row has `chunk`.
    fn address(self, chunk: Chunk, position: ChunkPosition) -> TargetLba;

    /// Cuts `extent` at each stripe boundary (section 6.6.3).
    fn split(self, extent: Extent) -> impl Iterator<Item = Extent>;

    /// The offsets in one chunk that hold blocks of `extent`. However many stripes that is, they
    /// are adjacent there, so a command without data needs only one tCMD for each chunk.
    fn offsets_in_row(self, row: u64, extent: Extent) -> Range<u64>;
}

impl Striping for Geometry {
    fn position(self, lba: GuestLba) -> ChunkPosition {
        let stripe_bits = self.stripe_blocks().ilog2();
        let group_bits = self.chunk_blocks().ilog2() + u32::from(self.group_shift);
        let stripe = (lba.0 & ((1 << group_bits) - 1)) >> stripe_bits;
        ChunkPosition {
            row: (lba.0 >> group_bits) << self.group_shift | stripe & (self.group() - 1),
            offset: (stripe >> self.group_shift) << stripe_bits | lba.0 & ((1 << stripe_bits) - 1),
        }
    }

    fn block_at(self, row: u64, offset: u64) -> GuestLba {
        let stripe = self.stripe_blocks();
        let group_start = row / self.group() * self.group() * self.chunk_blocks();
        GuestLba(
            group_start
                + (offset / stripe * self.group() + row % self.group()) * stripe
                + offset % stripe,
        )
    }

    fn locate(self, chunks: &[Chunk], lba: u64) -> (usize, TargetLba) {
        let position = self.position(GuestLba(lba));
        (
            chunks[position.row as usize].target,
            self.address(chunks[position.row as usize], position),
        )
    }

    fn address(self, chunk: Chunk, position: ChunkPosition) -> TargetLba {
        TargetLba(u64::from(chunk.number) * self.chunk_blocks() + position.offset)
    }

    fn split(self, mut extent: Extent) -> impl Iterator<Item = Extent> {
        std::iter::from_fn(move || {
            let into_stripe = extent.lba.0 & (self.stripe_blocks() - 1);
            let (piece, rest) = extent.split_at(self.stripe_blocks() - into_stripe);
            extent = rest;
            (piece.blocks > 0).then_some(piece)
        })
    }

    fn offsets_in_row(self, row: u64, extent: Extent) -> Range<u64> {
        let (stripe, round) = (self.stripe_blocks(), self.stripe_blocks() * self.group());
        let group_blocks = self.chunk_blocks() * self.group();
        let held_before = |lba: u64| {
            let into_group =
                lba.saturating_sub(row / self.group() * group_blocks).min(group_blocks);
            let into_stripe = (into_group % round).saturating_sub(row % self.group() * stripe);
            into_group / round * stripe + into_stripe.min(stripe)
        };
        held_before(extent.range().start)..held_before(extent.range().end)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn offsets_in_rows_are_exactly_the_stripes_of_the_extent() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let geometry = Geometry {
                block_shift: if random.bool() { 9 } else { 12 },
                chunk_shift: random.u8(0..2),
                stripe_shift: random.u8(7..=12),
                group_shift: random.u8(0..4),
            };
            let span = geometry.chunk_blocks() * geometry.group();
            let lba = GuestLba(random.u64(..3 * span) & !0 << random.u32(..24));
            let extent = Extent { lba, blocks: random.u64(..2 * span) >> random.u32(..24) };

            let mut by_stripe = BTreeMap::<u64, Range<u64>>::new();
            for piece in geometry.split(extent) {
                let ChunkPosition { row, offset } = geometry.position(piece.lba);
                assert_eq!(geometry.block_at(row, offset), piece.lba);
                let offsets = by_stripe.entry(row).or_insert(offset..offset);
                assert_eq!(offsets.end, offset);
                offsets.end += piece.blocks;
            }
            let by_row: BTreeMap<_, _> = geometry
                .rows(extent.range())
                .map(|row| (row, geometry.offsets_in_row(row, extent)))
                .filter(|(_, offsets)| !offsets.is_empty())
                .collect();
            assert_eq!(by_row, by_stripe, "{geometry:?} {extent:?}");
        }
    }
}
