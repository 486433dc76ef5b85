//! How a volume is laid out in chunks, stripes and blocks (NVMe over Falcon sections 6.6 and 6.7).
//!
//! These definitions are here because both the catalog and the data path need them, and neither
//! depends on the other.

use core::ops::Range;

use crate::admin::FormatDword;

/// The most targets in one catalog, so that a set of them fits in a word.
pub const MAX_TARGETS: usize = 64;
/// The most volumes of one device.
pub const MAX_NAMESPACES: usize = 256;
/// The bytes of metadata that inner and outer PI take together.
pub const PI_METADATA: u32 = 16;
/// The most bytes of metadata that a target's block may have.
pub const MAX_METADATA: u32 = 128;

/// Whether a target whose blocks have this many bytes of `metadata` can be used.
pub fn allows_metadata(metadata: u32) -> bool {
    metadata <= MAX_METADATA && metadata.is_multiple_of(8)
}

/// A row of the LBA translation table: where one chunk is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Chunk {
    /// The index into the connection table.
    pub target: usize,
    /// The chunk's number on that target.
    pub number: u32,
}

/// A volume's shape. Every size is a power of two, kept as a shift.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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

impl Geometry {
    /// The size of the smallest chunk, in bytes.
    pub const MIN_CHUNK: u64 = 1 << 30;
    /// The size of the largest chunk, in bytes.
    pub const MAX_CHUNK: u64 = 1 << 40;
    /// The size of the smallest stripe, in bytes.
    pub const MIN_STRIPE: u64 = 256 << 10;
    /// The most chunks in a striping group.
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

    /// The bytes in a block.
    pub fn block_size(self) -> u32 {
        1 << self.block_shift
    }

    /// The bytes in a chunk.
    pub fn chunk_size(self) -> u64 {
        Self::MIN_CHUNK << self.chunk_shift
    }

    /// The bytes in a stripe.
    pub fn stripe_size(self) -> u64 {
        Self::MIN_STRIPE << self.stripe_shift
    }

    /// The chunks in a striping group.
    pub fn group(self) -> u64 {
        1 << self.group_shift
    }

    /// The blocks in a chunk.
    pub fn chunk_blocks(self) -> u64 {
        self.chunk_size() >> self.block_shift
    }

    /// The blocks in a stripe.
    pub fn stripe_blocks(self) -> u64 {
        self.stripe_size() >> self.block_shift
    }

    /// The rows of every striping group that holds one of `blocks`.
    pub fn rows(self, blocks: Range<u64>) -> Range<u64> {
        let group_blocks = self.chunk_blocks() * self.group();
        blocks.start / group_blocks * self.group()..blocks.end.div_ceil(group_blocks) * self.group()
    }
}

/// What the guest chose with Format NVM: bits 8:0 of that command's dword 10.
///
/// LBA format 0 has no metadata, and format 1 has eight bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct GuestFormat(u16);

impl GuestFormat {
    /// Checks a choice against what a volume offers.
    pub fn new(dword: FormatDword, protected: bool) -> Option<Self> {
        let offered = match dword.lbaf() {
            0 => dword.protection() == 0,
            1 => protected && dword.protection() <= 3,
            _ => false,
        };
        offered.then_some(Self(dword.into_bits() as u16 & 0x1ff))
    }

    /// Takes the bits as they were stored. [`Self::new`] checks them.
    pub fn from_bits(bits: u16) -> Self {
        Self(bits)
    }

    /// The bits to store.
    pub fn bits(self) -> u16 {
        self.0
    }

    /// The choice as dword 10 of Format NVM.
    pub fn dword(self) -> FormatDword {
        u32::from(self.0).into()
    }

    /// Whether the guest's blocks have metadata.
    pub fn has_metadata(self) -> bool {
        self.dword().lbaf() == 1
    }
}
