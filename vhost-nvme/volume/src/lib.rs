//! Volumes: from a guest's blocks to sealed blocks on targets (NVMe over Falcon sections 6.5 to
//! 6.7). Nothing here knows which device the guest sees, and nothing here does I/O of its own.
//!
//! A volume is striped over *chunks*, which are fixed-size pieces of targets. A command on a volume
//! is an *iCMD*, and it is carried out by *tCMDs*, each of which goes to one target. A block is
//! *sealed* before it leaves: encrypted, and given protection information (PI).
//!
//! [`VolumeEngine`] is the way in. Behind it, from the top down:
//!
//! | Modules | What they do |
//! |---|---|
//! | `format`, `tasks`, `change` | Formats, the daemon's own I/O, and changes to open volumes |
//! | `dispatcher` | Splits each iCMD into tCMDs, and gathers their outcomes |
//! | `namespace_table`, `icmd_table`, `connections` | The open volumes, the iCMDs, and the links |
//! | `translation`, `geometry` | Find a block's target, and its address there |
//! | `block` | Seals and opens one block |
//! | `limits`, `mirror`, [`metrics`] | Rate limits, moving chunks, and counters |

mod block;
mod change;
mod clearing;
mod connections;
mod dispatcher;
mod engine;
mod failure_log;
mod format;
mod format_state;
mod geometry;
mod guest_status;
mod icmd;
mod icmd_table;
mod limits;
pub mod metrics;
mod mirror;
mod mirror_write;
mod namespace;
mod namespace_table;
mod target_set;
mod tasks;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
mod translation;
mod volume;

use std::ops::Range;

pub use block::{Codec, InnerPi, Opened};
pub use change::Change;
pub use connections::{ConnectionTable, Move};
pub use engine::VolumeEngine;
pub use format::FormatRecord;
pub use geometry::{ChunkPosition, Striping};
pub use icmd::MAX_ICMDS;
pub use limits::Limits;
pub use target_set::TargetSet;
pub use tasks::{Task, TaskKind, TaskReply};
pub use vhost_nvme_spec::layout::{
    Chunk, Geometry, GuestFormat, MAX_NAMESPACES, MAX_TARGETS, PI_METADATA,
};
use vhost_nvme_spec::{Completion, Status};
pub use volume::{Opening, Volume};

/// The most data in one write. It is the smallest stripe, so a write makes at most two tCMDs.
pub const MAX_TRANSFER: u32 = Geometry::MIN_STRIPE as u32;

/// The status of a task that met a target which has lost the guest's unflushed writes. No target
/// sends it, and no guest sees it.
pub const LOST_WRITES: Status = Status(0x7ff);

/// A block's address as the guest sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GuestLba(pub u64);

impl GuestLba {
    /// The address that lies `blocks` further on.
    pub fn plus(self, blocks: u64) -> Self {
        Self(self.0 + blocks)
    }
}

/// A run of a volume's blocks that is known to lie inside it. [`Volume::extent`] makes one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    lba: GuestLba,
    blocks: u64,
}

impl Extent {
    fn range(self) -> Range<u64> {
        self.lba.0..self.lba.0 + self.blocks
    }

    /// Its first block.
    pub fn lba(self) -> GuestLba {
        self.lba
    }

    /// How many blocks it has.
    pub fn blocks(self) -> u64 {
        self.blocks
    }

    /// Its first `blocks` blocks, or all if it has fewer, and the rest.
    pub fn split_at(self, blocks: u64) -> (Self, Self) {
        let blocks = blocks.min(self.blocks);
        (Self { blocks, ..self }, Self { lba: self.lba.plus(blocks), blocks: self.blocks - blocks })
    }
}

/// The identifier of a namespace that exists. [`VolumeEngine::nsid`] makes one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Nsid(u32);

impl Nsid {
    /// The namespace of a virtio-blk device's one volume.
    pub const FIRST: Self = Self(1);

    /// The number that the guest uses, which counts from 1.
    pub fn get(self) -> u32 {
        self.0
    }

    /// Its index in a table of namespaces, which counts from 0.
    pub fn index(self) -> usize {
        self.0 as usize - 1
    }
}

/// Why a command failed, and at which block if that is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault {
    /// The NVMe status.
    pub status: Status,
    /// The block at which it failed.
    pub lba: Option<GuestLba>,
    /// Whether a target gave this status with Do Not Retry clear.
    pub may_retry: bool,
}

impl Fault {
    /// A failure at a known block.
    pub fn at(lba: GuestLba, status: Status) -> Self {
        Self { lba: Some(lba), ..status.into() }
    }

    /// The status field of the command's completion entry, shifted past the phase tag.
    pub fn status_field(self) -> u16 {
        let cleared = if self.may_retry { Completion::DO_NOT_RETRY } else { 0 };
        self.status.field() & !cleared
    }
}

impl From<Status> for Fault {
    fn from(status: Status) -> Self {
        Self { status, lba: None, may_retry: false }
    }
}

/// Why a command did not start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// There is no room for it yet. Offer it again once another command has ended.
    Busy,
    /// It has failed without starting.
    Failed(Fault),
}

impl<T: Into<Fault>> From<T> for Refusal {
    fn from(fault: T) -> Self {
        Self::Failed(fault.into())
    }
}
