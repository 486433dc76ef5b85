//! Volumes: from a guest's blocks to sealed blocks on targets (NVMe over Falcon sections 6.5 to
//! 6.7). Nothing here knows which device the guest sees, and nothing here does I/O of its own.

mod block;
mod clearing;
mod connections;
mod engine;
mod format;
mod geometry;
mod guest_status;
mod icmd;
mod limits;
pub mod metrics;
mod mirror;
mod namespaces;
mod outcome;
mod tables;
mod target_set;
mod tasks;
#[cfg(any(test, feature = "testing"))]
pub mod testing;

use std::ops::Range;

pub use block::{Codec, InnerPi, Opened};
pub use connections::{ConnectionTable, Move};
pub use engine::{MAX_ICMDS, MAX_TRANSFER, VolumeEngine};
pub use format::FormatRecord;
pub use geometry::Striping;
pub use limits::Limits;
pub use namespaces::{Change, Opening, Volume};
pub use target_set::TargetSet;
pub use tasks::{LOST_WRITES, Task, TaskKind, TaskReply};
pub use vhost_nvme_spec::layout::{
    Chunk, Geometry, GuestFormat, MAX_NAMESPACES, MAX_TARGETS, PI_METADATA,
};
use vhost_nvme_spec::{Completion, Status};

/// A block's address as the guest sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GuestLba(pub u64);

impl GuestLba {
    pub fn plus(self, blocks: u64) -> Self {
        Self(self.0 + blocks)
    }
}

/// A run of a volume's blocks, known to lie inside it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    lba: GuestLba,
    blocks: u64,
}

impl Extent {
    fn range(self) -> Range<u64> {
        self.lba.0..self.lba.0 + self.blocks
    }

    pub fn lba(self) -> GuestLba {
        self.lba
    }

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
    /// That of a virtio-blk device's one volume.
    pub const FIRST: Self = Self(1);

    pub fn get(self) -> u32 {
        self.0
    }

    pub fn index(self) -> usize {
        self.0 as usize - 1
    }
}

/// Why a command failed, and at which block if that is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault {
    pub status: Status,
    pub lba: Option<GuestLba>,
    /// Whether a target gave this status with Do Not Retry clear.
    pub may_retry: bool,
}

impl Fault {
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
    /// Back-pressure: offer it again once another has ended.
    Busy,
    Failed(Fault),
}

impl<T: Into<Fault>> From<T> for Refusal {
    fn from(fault: T) -> Self {
        Self::Failed(fault.into())
    }
}
