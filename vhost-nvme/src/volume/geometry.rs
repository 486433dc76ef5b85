//! How a volume's blocks are dealt out over chunks (NVMe over Falcon section 6.6).

use std::ops::Range;

use serde::{Deserialize, Serialize};
use vhost_nvme_remote::initiator::TargetLba;

use super::{Chunk, Extent, GuestLba};

/// A volume's shape. Every size is a power of two, kept as a shift.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Geometry {
    /// A block has `2^block_shift` bytes.
    pub block_shift: u8,
    /// A chunk has `2^chunk_shift` GiB.
    pub chunk_shift: u8,
    /// A stripe has `2^stripe_shift` times 256 KiB.
    pub stripe_shift: u8,
    /// A striping group has `2^group_shift` chunks.
    pub group_shift: u8,
}

/// Where a block lies among its volume's chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place {
    /// Which of the volume's rows in the LBA translation table.
    pub(super) row: u64,
    /// How many blocks into that chunk.
    pub(super) offset: u64,
}

impl Geometry {
    pub const MIN_CHUNK: u64 = 1 << 30;
    pub const MAX_CHUNK: u64 = 1 << 40;
    pub const MIN_STRIPE: u64 = 256 << 10;
    pub const MAX_GROUP: u64 = 64;
    /// The most chunks in one volume.
    pub const MAX_ROWS: u64 = 1 << 20;

    /// Whether the shifts are ones that the arithmetic below holds for.
    pub fn is_valid(self) -> bool {
        matches!(self.block_shift, 9 | 12)
            && u32::from(self.chunk_shift) <= (Self::MAX_CHUNK / Self::MIN_CHUNK).ilog2()
            && self.stripe_shift <= self.chunk_shift + 12
            && u32::from(self.group_shift) <= Self::MAX_GROUP.ilog2()
    }

    /// Whether a volume of this shape can have `blocks` blocks.
    pub fn can_hold(self, blocks: u64) -> bool {
        (1..=Self::MAX_ROWS * self.chunk_blocks()).contains(&blocks)
    }

    pub fn block_size(self) -> u32 {
        1 << self.block_shift
    }

    pub fn chunk_size(self) -> u64 {
        Self::MIN_CHUNK << self.chunk_shift
    }

    pub fn stripe_size(self) -> u64 {
        Self::MIN_STRIPE << self.stripe_shift
    }

    pub fn group(self) -> u64 {
        1 << self.group_shift
    }

    pub fn chunk_blocks(self) -> u64 {
        self.chunk_size() >> self.block_shift
    }

    fn stripe_blocks(self) -> u64 {
        self.stripe_size() >> self.block_shift
    }

    /// The rows of every striping group that holds one of `blocks`.
    pub fn rows(self, blocks: Range<u64>) -> Range<u64> {
        let group_blocks = self.chunk_blocks() * self.group();
        blocks.start / group_blocks * self.group()..blocks.end.div_ceil(group_blocks) * self.group()
    }

    pub(super) fn place(self, lba: GuestLba) -> Place {
        let stripe_bits = self.stripe_blocks().ilog2();
        let group_bits = self.chunk_blocks().ilog2() + u32::from(self.group_shift);
        let stripe = (lba.0 & ((1 << group_bits) - 1)) >> stripe_bits;
        Place {
            row: (lba.0 >> group_bits) << self.group_shift | stripe & (self.group() - 1),
            offset: (stripe >> self.group_shift) << stripe_bits | lba.0 & ((1 << stripe_bits) - 1),
        }
    }

    /// The block that lies `offset` blocks into a row's chunk.
    pub fn block_at(self, row: u64, offset: u64) -> GuestLba {
        let stripe = self.stripe_blocks();
        let group_start = row / self.group() * self.group() * self.chunk_blocks();
        GuestLba(
            group_start
                + (offset / stripe * self.group() + row % self.group()) * stripe
                + offset % stripe,
        )
    }

    /// The target that holds a block of a volume with `chunks`, and the block's address there.
    pub fn locate(self, chunks: &[Chunk], lba: u64) -> (usize, TargetLba) {
        let place = self.place(GuestLba(lba));
        (chunks[place.row as usize].target, self.address(chunks[place.row as usize], place))
    }

    /// Where a place is on its target, if its row has `chunk`.
    pub(super) fn address(self, chunk: Chunk, place: Place) -> TargetLba {
        TargetLba(u64::from(chunk.number) * self.chunk_blocks() + place.offset)
    }

    /// Cuts `extent` at each stripe boundary (section 6.6.3).
    pub(super) fn split(self, mut extent: Extent) -> impl Iterator<Item = Extent> {
        std::iter::from_fn(move || {
            let into_stripe = extent.lba.0 & (self.stripe_blocks() - 1);
            let piece;
            (piece, extent) = extent.split_at(self.stripe_blocks() - into_stripe);
            (piece.blocks > 0).then_some(piece)
        })
    }

    /// The offsets in one chunk that hold blocks of `extent`. However many stripes that is, they
    /// are adjacent there, so a command without data needs only one tCMD for each chunk.
    pub(super) fn offsets_in_row(self, row: u64, extent: Extent) -> Range<u64> {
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
                let Place { row, offset } = geometry.place(piece.lba);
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
