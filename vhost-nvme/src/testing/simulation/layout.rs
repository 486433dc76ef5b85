//! The volume of a run: its shape, the sizes that it grows through, and the blocks in play.

use std::ops::Range;

use fastrand::Rng;
use uuid::Uuid;
use vhost_nvme_crypto::xts::{Xts, XtsKey};
use vhost_nvme_remote::initiator::TargetLba;
use vhost_nvme_spec::admin::FormatDword;
use vhost_nvme_volume::{Chunk, Codec, Geometry, GuestFormat, Limits, Opening, Striping, Volume};

/// The blocks in each region.
pub(super) const REGION: u64 = 16;
/// Two striping groups, each on both targets. The second comes with growth.
const CHUNKS: [Chunk; 4] = [
    Chunk { target: 0, number: 0 },
    Chunk { target: 1, number: 0 },
    Chunk { target: 0, number: 7 },
    Chunk { target: 1, number: 2 },
];

#[derive(Clone, Copy, Debug)]
pub(super) struct Layout {
    pub geometry: Geometry,
    encrypted: bool,
    /// Whether the guest has formatted it with PI, and so asks for the inner checks itself.
    pub guest_pi: bool,
}

impl Layout {
    pub fn random(random: &mut Rng) -> Self {
        let block_shift = if random.bool() { 9 } else { 12 };
        Self {
            geometry: Geometry { block_shift, chunk_shift: 0, stripe_shift: 0, group_shift: 1 },
            encrypted: random.u8(..4) > 0,
            guest_pi: random.u8(..4) == 0,
        }
    }

    pub fn block_size(self) -> usize {
        self.geometry.block_size() as usize
    }

    /// The runs of blocks that the guest uses. Each lies across two targets, and the second across
    /// two striping groups.
    pub fn regions(self) -> [Range<u64>; 3] {
        let stripe = self.geometry.stripe_size() >> self.geometry.block_shift;
        let group = 2 * self.geometry.chunk_blocks();
        [stripe, group, group + stripe].map(|middle| middle - REGION / 2..middle + REGION / 2)
    }

    /// The sizes that the volume grows through, in blocks.
    pub fn sizes(self) -> [u64; 3] {
        let [first, second, third] = self.regions();
        [first.end - 3, second.start + REGION / 2, third.end]
    }

    pub fn chunks(self, blocks: u64) -> Vec<Chunk> {
        CHUNKS[..self.geometry.rows(0..blocks).end as usize].to_vec()
    }

    pub fn locate(self, lba: u64) -> (usize, TargetLba) {
        self.geometry.locate(&CHUNKS, lba)
    }

    pub fn opening(self, blocks: u64) -> Opening {
        let key = XtsKey::from_bytes(std::array::from_fn(|index| index as u8));
        let cipher = self.encrypted.then(|| Xts::new(&key));
        let kind = u8::from(self.guest_pi);
        let format = FormatDword::new().with_lbaf(kind).with_protection(kind);
        let volume = Volume {
            name: "disk".into(),
            id: Uuid::max(),
            blocks,
            format: GuestFormat::new(format, true).unwrap(),
            codec: Codec { block_size: self.block_size(), metadata: 16, cipher, protected: true },
            read_only: false,
            guests_own: false,
            active: true,
            metrics: Default::default(),
        };
        let (geometry, chunks) = (self.geometry, self.chunks(blocks));
        Opening { nsid: 1, volume, geometry, chunks, limits: Limits::default(), erasing: false }
    }
}
