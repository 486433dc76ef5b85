//! A region is the slots that one page of the bitmap covers. It has 128 segments.

use std::ops::Range;

use vhost_nvme_spec::wire_struct;

use crate::bitmap::{PAGE_BITS, count_bits};
use crate::format::{PAGE, Page};

/// The slots in a region, and in a segment: 128 MiB and 1 MiB of 4 KiB blocks.
pub(crate) const REGION: u64 = PAGE_BITS;
pub(crate) const SEGMENT: u64 = REGION / Segments::BITS as u64;

/// One bit for each segment of a region.
pub(super) type Segments = u128;

/// The segments that `slots` touches. They are counted from the start of their region.
pub(super) fn segments(slots: &Range<u64>) -> Segments {
    let first = slots.start / SEGMENT;
    let end = slots.end.div_ceil(SEGMENT);
    Segments::MAX >> (u64::from(Segments::BITS) - (end - first)) << first
}

wire_struct! {
    /// What is known of a region without its bitmap. It only guides the search for room: the bitmap
    /// alone decides whether a slot is given out or discarded.
    pub(crate) Summary [32] {
        /// The segments that have a slot in use.
        pub(super) occupied: [u8; 16],
        /// How many slots are in use.
        pub(super) used: [u8; 4],
        reserved: [u8; 12],
    }
}

/// The summaries in a leaf of their tree.
pub(super) const LEAF_SUMMARIES: u64 = (PAGE / size_of::<Summary>()) as u64;

impl Summary {
    pub fn of(bitmap: &Page) -> Self {
        let (parts, _) = bitmap.as_chunks::<{ SEGMENT as usize / 8 }>();
        let occupied = parts
            .iter()
            .rev()
            .fold(0, |all: Segments, it| all << 1 | Segments::from(*it != [0; _]));
        let used = count_bits(bitmap) as u32;
        Self { occupied: occupied.to_le_bytes(), used: used.to_le_bytes(), reserved: [0; _] }
    }
}

/// A region, as the allocator keeps track of it.
#[derive(Clone, Copy, Default)]
pub(super) struct Region {
    pub used: u64,
    pub occupied: Segments,
    /// The segments for which the file system has set room aside, as far as is known.
    pub backed: Segments,
}

impl Region {
    pub fn set_summary(&mut self, summary: Summary) {
        self.occupied = Segments::from_le_bytes(summary.occupied);
        self.used = u64::from(u32::from_le_bytes(summary.used)).min(self.occupied_slots());
        self.backed |= self.occupied;
    }

    fn occupied_slots(&self) -> u64 {
        u64::from(self.occupied.count_ones()) * SEGMENT
    }

    /// The empty segments that are ready for use.
    pub fn spare(&self) -> Segments {
        self.backed & !self.occupied
    }

    /// How many slots are free between slots that are in use.
    pub fn holes(&self) -> u64 {
        self.occupied_slots() - self.used
    }
}
