//! The description of an open volume.

use std::sync::Arc;

use uuid::Uuid;
use vhost_nvme_spec::Status;

use crate::metrics::VolumeMetrics;
use crate::{Chunk, Codec, Extent, Fault, Geometry, GuestFormat, GuestLba, Limits};

/// An open volume, as the front ends see it.
#[derive(Clone)]
pub struct Volume {
    /// Its name in the catalog and in the log.
    pub name: String,
    /// The UUID by which other threads refer to it.
    pub id: Uuid,
    /// Its size, in blocks.
    pub blocks: u64,
    /// The metadata and protection with which the guest has formatted it.
    pub format: GuestFormat,
    /// How its blocks are stored.
    pub codec: Codec,
    /// Whether the guest's commands that would change it are refused.
    pub read_only: bool,
    /// Whether the guest made it, and so may delete it.
    pub guests_own: bool,
    /// Whether the guest can use it. A guest can detach a namespace without deleting it.
    pub active: bool,
    /// Its counters, which other threads read.
    pub metrics: Arc<VolumeMetrics>,
}

impl Volume {
    /// Checks that a run of blocks lies inside the volume.
    pub fn extent(&self, lba: u64, blocks: u64) -> Result<Extent, Fault> {
        let inside = lba.checked_add(blocks).is_some_and(|end| end <= self.blocks);
        let lba = GuestLba(lba);
        if inside {
            Ok(Extent { lba, blocks })
        } else {
            Err(Fault::at(lba, Status::LBA_OUT_OF_RANGE))
        }
    }
}

/// Everything that the engine needs to open a volume.
pub struct Opening {
    /// Its namespace identifier, which must be free and at most [`crate::MAX_NAMESPACES`].
    pub nsid: u32,
    /// The volume itself.
    pub volume: Volume,
    /// How its blocks are striped over its chunks.
    pub geometry: Geometry,
    /// Its rows of the LBA translation table, which must cover all of its blocks.
    pub chunks: Vec<Chunk>,
    /// The limits on the guest's commands.
    pub limits: Limits,
    /// Whether a format that an earlier process began must be finished.
    pub erasing: bool,
}
