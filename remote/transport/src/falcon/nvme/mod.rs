//! The NVMe layer: its packets, and the initiator's engine.

pub mod initiator;
pub mod wire;

use std::ops::Range;

/// The bytes of data in a full nCMD.
const NCMD_DATA: u32 = 4096;

/// The most nCMDs in a tCMD, which so has at most 256 KiB of data.
pub const MAX_NCMDS: u32 = u64::BITS;

/// The most tCMDs that an initiator has on a connection.
pub const DEPTH: u16 = 128;

/// The format of a namespace's blocks. Packets do not carry it, so both ends must know it.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    /// The bytes of data in a block.
    pub block_size: u32,
    /// The bytes of metadata in a block.
    pub metadata: u32,
}

impl Layout {
    /// The bytes of a block together with its metadata.
    pub fn stride(self) -> usize {
        (self.block_size + self.metadata) as usize
    }

    fn blocks_per_ncmd(self) -> u32 {
        NCMD_DATA / self.block_size
    }

    /// How many nCMDs it takes to carry `blocks`.
    pub fn ncmds(self, blocks: u32) -> u32 {
        blocks.div_ceil(self.blocks_per_ncmd())
    }

    /// Where the nCMD with the index `ncmd` lies in the buffer of a tCMD of `blocks` blocks.
    pub fn bytes(self, blocks: u32, ncmd: u32) -> Range<usize> {
        let offset = |ncmd: u32| (ncmd * self.blocks_per_ncmd()).min(blocks) as usize;
        offset(ncmd) * self.stride()..offset(ncmd + 1) * self.stride()
    }

    /// Copies blocks from DIF, where each is followed by its metadata, to DIX, where all the
    /// metadata comes last.
    pub fn separate(self, dif: &[u8], dix: &mut [u8]) {
        for (block, (data, metadata)) in dif.chunks_exact(self.stride()).zip(self.dix(dif.len())) {
            dix[data].copy_from_slice(&block[..self.block_size as usize]);
            dix[metadata].copy_from_slice(&block[self.block_size as usize..]);
        }
    }

    /// Copies blocks from DIX to DIF.
    pub fn interleave(self, dix: &[u8], dif: &mut [u8]) {
        let ranges = self.dix(dix.len());
        for (block, (data, metadata)) in dif.chunks_exact_mut(self.stride()).zip(ranges) {
            block[..self.block_size as usize].copy_from_slice(&dix[data]);
            block[self.block_size as usize..].copy_from_slice(&dix[metadata]);
        }
    }

    /// Where each block's data and metadata lie in `length` bytes of DIX.
    fn dix(self, length: usize) -> impl Iterator<Item = (Range<usize>, Range<usize>)> {
        let (size, extra) = (self.block_size as usize, self.metadata as usize);
        let count = length / self.stride();
        (0..count).map(move |index| {
            let (data, metadata) = (index * size, count * size + index * extra);
            (data..data + size, metadata..metadata + extra)
        })
    }
}
