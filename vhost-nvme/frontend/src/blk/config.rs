//! What the guest is told of the disk: features and configuration (virtio 1.2 section 5.2).

use std::mem::offset_of;

use uuid::Uuid;
use vhost::vhost_user::VhostUserVirtioFeatures;
use vhost_nvme_spec::nvm::DSM_MAX_RANGES;
use vhost_nvme_spec::wire_struct;
use vhost_nvme_volume::Geometry;
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_F_BLK_SIZE, VIRTIO_BLK_F_CONFIG_WCE, VIRTIO_BLK_F_DISCARD, VIRTIO_BLK_F_FLUSH,
    VIRTIO_BLK_F_MQ, VIRTIO_BLK_F_RO, VIRTIO_BLK_F_SEG_MAX, VIRTIO_BLK_F_TOPOLOGY,
    VIRTIO_BLK_F_WRITE_ZEROES, VIRTIO_BLK_ID_BYTES,
};
use virtio_bindings::virtio_config::{VIRTIO_F_ANY_LAYOUT, VIRTIO_F_VERSION_1};
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};

use super::SECTOR;

/// The most rings. A vhost-user message names a ring in one byte.
pub(super) const MAX_RINGS: usize = 256;
/// The most entries in a ring.
pub(super) const MAX_ENTRIES: u16 = 4096;
/// The most data segments in one request. With its header and status, such a request fits the VMMs'
/// default ring of 128 entries.
pub(super) const MAX_SEGMENTS: u32 = 126;
/// The most blocks in one Write Zeroes.
pub(super) const MAX_ZEROES: u64 = 65_536;

pub(super) const WRITE_CACHE_OFFSET: usize = offset_of!(Config, writeback);

wire_struct! {
    /// `struct virtio_blk_config`, as far as the features that are offered.
    pub(super) Config [64] {
        sectors: u64,
        size_max: u32,
        seg_max: u32,
        geometry: u32,
        blk_size: u32,
        physical_block_exp: u8,
        alignment_offset: u8,
        /// In blocks, like the next.
        min_io_size: u16,
        opt_io_size: u32,
        writeback: u8,
        unused: u8,
        num_queues: u16,
        max_discard_sectors: u32,
        max_discard_seg: u32,
        discard_sector_alignment: u32,
        max_write_zeroes_sectors: u32,
        max_write_zeroes_seg: u32,
        write_zeroes_may_unmap: u8,
        reserved: [u8; 7],
    }
}

/// What a virtio-blk device tells its guest of its volume.
#[derive(Clone, Copy)]
pub struct Disk {
    /// The volume's UUID, from which the serial number comes.
    pub id: Uuid,
    /// The volume's size, in blocks.
    pub blocks: u64,
    /// The block size, and the striping from which the I/O size hints come.
    pub geometry: Geometry,
    /// Whether the guest is told that it cannot write.
    pub read_only: bool,
    /// Whether a write may complete before it is durable.
    pub write_cache: bool,
}

impl Disk {
    /// The virtio feature bits that are offered.
    pub(super) fn features(&self) -> u64 {
        let always = [
            VIRTIO_F_VERSION_1,
            // QEMU lets a legacy driver accept it whether or not it is offered.
            VIRTIO_F_ANY_LAYOUT,
            VIRTIO_RING_F_INDIRECT_DESC,
            VIRTIO_RING_F_EVENT_IDX,
            VIRTIO_BLK_F_SEG_MAX,
            VIRTIO_BLK_F_BLK_SIZE,
            VIRTIO_BLK_F_TOPOLOGY,
            VIRTIO_BLK_F_FLUSH,
            VIRTIO_BLK_F_CONFIG_WCE,
            VIRTIO_BLK_F_MQ,
        ];
        let access: &[u32] = if self.read_only {
            &[VIRTIO_BLK_F_RO]
        } else {
            &[VIRTIO_BLK_F_DISCARD, VIRTIO_BLK_F_WRITE_ZEROES]
        };
        let vhost = VhostUserVirtioFeatures::PROTOCOL_FEATURES | VhostUserVirtioFeatures::LOG_ALL;
        always.iter().chain(access).fold(vhost.bits(), |features, bit| features | 1 << bit)
    }

    pub(super) fn config(&self) -> Config {
        let block_size = self.geometry.block_size();
        let sectors_per_block = block_size / SECTOR as u32;
        let stripe = self.geometry.stripe_size() / u64::from(block_size);
        // The hints are a RAID-0's: one stripe, and one from each chunk of a group. They are left
        // out if a stripe is too large for its field.
        let (min_io_size, opt_io_size) = u16::try_from(stripe)
            .map_or((1, 0), |stripe| (stripe, u32::from(stripe) << self.geometry.group_shift));
        Config {
            sectors: self.blocks * u64::from(sectors_per_block),
            seg_max: MAX_SEGMENTS,
            blk_size: block_size,
            min_io_size,
            opt_io_size,
            writeback: self.write_cache.into(),
            num_queues: MAX_RINGS as u16,
            // Linux takes a request's bytes to fit 32 bits.
            max_discard_sectors: 1 << 22,
            max_discard_seg: DSM_MAX_RANGES as u32,
            discard_sector_alignment: sectors_per_block,
            max_write_zeroes_sectors: MAX_ZEROES as u32 * sectors_per_block,
            max_write_zeroes_seg: 1,
            write_zeroes_may_unmap: 1,
            ..Config::default()
        }
    }

    /// The serial number, which is the start of the volume's UUID.
    pub(super) fn serial(&self) -> [u8; VIRTIO_BLK_ID_BYTES as usize] {
        vhost_nvme_spec::padded(&hex::encode(self.id), 0)
    }
}

#[cfg(test)]
mod tests {
    use virtio_bindings::virtio_blk::virtio_blk_config as Linux;

    use super::*;

    #[test]
    fn the_layout_is_that_of_linux() {
        macro_rules! same_offsets {
            ($($field:ident),*) => {
                $(assert_eq!(offset_of!(Config, $field), offset_of!(Linux, $field));)*
            };
        }
        same_offsets!(seg_max, blk_size, min_io_size, opt_io_size, num_queues, max_discard_sectors);
        same_offsets!(max_discard_seg, discard_sector_alignment, max_write_zeroes_sectors);
        same_offsets!(max_write_zeroes_seg, write_zeroes_may_unmap);
        assert_eq!(WRITE_CACHE_OFFSET, offset_of!(Linux, wce));
    }
}
