//! The iCMD, or initiator command: one command on a volume, from its start until its outcome is
//! collected. It is carried out by tCMDs, the commands that go to targets (NVMe over Falcon section
//! 6.5).

use std::ops::Range;
use std::time::Instant;

use vhost_nvme_initiator::Buffer;
use vhost_nvme_transport::Tag;

use crate::clearing::Clearing;
use crate::metrics::Kind;
use crate::{Extent, Fault, Nsid, TargetSet};

/// The most iCMDs in flight. Further commands wait in the guest's queues.
pub const MAX_ICMDS: Tag = 1024;

/// The most tCMDs that one iCMD has on one link at a time: two stripes and a flush.
pub(crate) const MAX_TCMDS: u32 = 3;

/// What an iCMD does.
#[derive(Debug)]
pub(crate) enum Work {
    /// Reads `window` into the buffer. If the whole read did not fit, `rest` is read afterwards.
    Read { nsid: Nsid, window: Extent, rest: Extent },
    /// Writes the sealed blocks in the buffer to `extent`.
    Write { nsid: Nsid, extent: Extent },
    /// Reads `extent` as it is stored, and writes it to the mirror. With `poison`, a block that
    /// cannot be read is replaced by one that fails its checks.
    CopyToMirror { nsid: Nsid, extent: Extent, poison: bool },
    /// Zeroes or deallocates blocks.
    Clear(Clearing),
    /// Flushes one namespace or, with `None`, all of them.
    Flush(Option<Nsid>),
}

impl Work {
    /// The namespace that it works on. Only a flush of all namespaces has none.
    pub(crate) fn nsid(&self) -> Option<Nsid> {
        match self {
            Self::Read { nsid, .. }
            | Self::Write { nsid, .. }
            | Self::CopyToMirror { nsid, .. } => Some(*nsid),
            Self::Clear(clearing) => Some(clearing.nsid()),
            Self::Flush(nsid) => *nsid,
        }
    }

    /// The namespace whose blocks it changes, if it changes any.
    pub(crate) fn changed_namespace(&self) -> Option<Nsid> {
        match self {
            Self::Read { .. } | Self::Flush(_) => None,
            Self::Write { .. } | Self::CopyToMirror { .. } | Self::Clear(_) => self.nsid(),
        }
    }

    /// A range that includes every block that it changes, and perhaps more.
    pub(crate) fn changed_blocks(&self) -> Range<u64> {
        match self {
            Self::Write { extent, .. } | Self::CopyToMirror { extent, .. } => extent.range(),
            Self::Clear(clearing) => clearing.changed_blocks(),
            Self::Read { .. } | Self::Flush(_) => 0..0,
        }
    }

    /// What it counts as in metrics and for limits.
    pub(crate) fn kind(&self) -> Kind {
        match self {
            Self::Read { .. } => Kind::Read,
            Self::Write { .. } | Self::CopyToMirror { .. } => Kind::Write,
            Self::Clear(_) => Kind::Discard,
            Self::Flush(_) => Kind::Flush,
        }
    }

    /// How many blocks are still to pass to or from the guest.
    pub(crate) fn blocks_to_transfer(&self) -> u64 {
        match self {
            Self::Read { window, rest, .. } => window.blocks + rest.blocks,
            Self::Write { extent, .. } => extent.blocks,
            _ => 0,
        }
    }
}

/// Who is told when an iCMD ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Waiter {
    /// The front end, for a command of the guest's.
    FrontEnd,
    /// The format of this namespace.
    Format(Nsid),
    /// One of the daemon's own tasks.
    Task,
    /// The iCMD was abandoned, or is a flush whose outcome nobody needs.
    Nobody,
}

/// How far an iCMD has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    /// Its tCMDs go to the volume's own chunks.
    Running,
    /// It has changed the volume's chunks, and has sent `done` blocks on to the mirror.
    Mirroring { done: u64 },
    /// All its work is done, but a limit delays its completion.
    HeldBack,
}

/// The state of one iCMD. It is plain data, which the dispatcher moves from stage to stage.
#[derive(Debug)]
pub(crate) struct Icmd {
    pub(crate) work: Work,
    pub(crate) waiter: Waiter,
    pub(crate) stage: Stage,
    /// The blocks of a read, write or copy, or the list of ranges of a deallocation.
    pub(crate) buffer: Option<Buffer>,
    /// How many of its tCMDs have not ended.
    pub(crate) pending: u32,
    /// Its first failure.
    pub(crate) fault: Option<Fault>,
    /// The targets to flush once every other tCMD has ended.
    pub(crate) flush_last: TargetSet,
    /// Whether it belongs to a task whose outcome nobody wants any more. Such an iCMD does not
    /// wait for a connection, and its failures are not logged.
    pub(crate) is_withdrawn: bool,
    /// How many bytes pass to or from the guest.
    pub(crate) bytes: u64,
    pub(crate) started: Instant,
    /// When its latest tCMDs went out.
    pub(crate) sent: Instant,
    /// The earliest time at which the volume's limits let it complete.
    pub(crate) due: Instant,
}

impl Icmd {
    pub(crate) fn is_on(&self, nsid: Nsid) -> bool {
        self.work.nsid() == Some(nsid)
    }

    pub(crate) fn is_mirroring(&self) -> bool {
        matches!(self.stage, Stage::Mirroring { .. })
    }
}
