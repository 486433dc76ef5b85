//! The tCMD: one command for one target (NVMe over Falcon section 6.5).

use std::ops::Range;

use vhost_nvme_spec::{Completion, Status};

/// The most bytes that one command to a target moves: 256 KiB of data, with 16 bytes of metadata
/// for each block of 512 bytes.
pub const MAX_TCMD_BYTES: u32 = 512 * (512 + 16);

/// A range of bytes in the initiator's pool of buffers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    /// Where it starts.
    pub offset: u32,
    /// How long it is.
    pub length: u32,
}

impl Span {
    /// The same bytes, as indices.
    pub fn range(self) -> Range<usize> {
        self.offset as usize..self.offset as usize + self.length as usize
    }

    /// The `length` bytes that start `offset` bytes in.
    #[must_use]
    pub fn part(self, offset: u32, length: u32) -> Self {
        debug_assert!(offset + length <= self.length);
        Self { offset: self.offset + offset, length }
    }
}

/// A block's address in a target's namespace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TargetLba(pub u64);

impl TargetLba {
    /// The address `blocks` further on.
    #[must_use]
    pub fn plus(self, blocks: u64) -> Self {
        Self(self.0 + blocks)
    }
}

/// Names a command to whoever submitted it.
pub type Tag = u16;

/// What a tCMD does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Fills `data` with blocks, each followed by its metadata.
    Read {
        /// Where the blocks go.
        data: Span,
        /// Whether the target checks outer PI.
        protected: bool,
    },
    /// Stores the blocks in `data`, each followed by its metadata.
    Write {
        /// The blocks.
        data: Span,
        /// Whether the target checks outer PI.
        protected: bool,
        /// Whether they are durable before the command completes.
        fua: bool,
    },
    /// Makes at most 65,536 blocks read as unwritten.
    WriteZeroes {
        /// Whether that is durable before the command completes.
        fua: bool,
    },
    /// Gives blocks' space back.
    Deallocate,
    /// Makes every completed command durable. It has no range.
    Flush,
}

impl Op {
    /// Whether it leaves a change that only a flush makes durable.
    pub fn needs_flush(self) -> bool {
        match self {
            Self::Write { fua, .. } | Self::WriteZeroes { fua } => !fua,
            Self::Deallocate => true,
            Self::Read { .. } | Self::Flush => false,
        }
    }
}

/// The iCMD that a read or write is a share of. Falcon's packets name it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    /// The guest's namespace.
    pub nsid: u16,
    /// Differs between the iCMDs that are in flight.
    pub icmd: Tag,
    /// The blocks of the iCMD's other tCMD, if that is the first.
    pub blocks_before: u16,
    /// The blocks of the iCMD's other tCMD, if that is the second.
    pub blocks_after: u16,
}

impl Origin {
    /// The origin of a command that moves no blocks.
    pub const NONE: Self = Self { nsid: 0, icmd: 0, blocks_before: 0, blocks_after: 0 };
}

/// One command for one target.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tcmd {
    /// What to do.
    pub op: Op,
    /// The first block.
    pub lba: TargetLba,
    /// How many blocks.
    pub blocks: u32,
    /// The guest's command that it is a share of.
    pub origin: Origin,
}

impl Tcmd {
    /// A flush.
    pub const FLUSH: Self =
        Self { op: Op::Flush, lba: TargetLba(0), blocks: 0, origin: Origin::NONE };
}

/// How a tCMD ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outcome {
    /// The target's status.
    pub status: Status,
    /// Which of the command's blocks failed, counted from zero, if the target said.
    pub block: Option<u32>,
}

impl From<Status> for Outcome {
    fn from(status: Status) -> Self {
        Self { status, block: None }
    }
}

/// A target's answer to a tCMD.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TargetResponse {
    /// How the tCMD ended.
    pub outcome: Outcome,
    /// Whether it failed with Do Not Retry clear, so that it might succeed if it is sent again.
    pub may_retry: bool,
}

impl TargetResponse {
    /// Takes Do Not Retry from `status_phase`, which is that field of a completion entry.
    pub(crate) fn new(outcome: Outcome, status_phase: u16) -> Self {
        let has_failed = outcome.status != Status::SUCCESS;
        Self { outcome, may_retry: has_failed && status_phase & Completion::DO_NOT_RETRY == 0 }
    }
}

impl From<Outcome> for TargetResponse {
    fn from(outcome: Outcome) -> Self {
        Self { outcome, may_retry: false }
    }
}

impl From<Status> for TargetResponse {
    fn from(status: Status) -> Self {
        Outcome::from(status).into()
    }
}
