//! The iCMD: a guest's command, while its tCMDs are out (NVMe over Falcon section 6.5).

use std::ops::Range;
use std::time::Instant;

use vhost_nvme_initiator::Buffer;

use super::clearing::Clearing;
use super::{Extent, Fault, Nsid};
use crate::metrics::Kind;

#[derive(Debug)]
pub(super) enum Work {
    /// `window` is being read into the buffer. `rest` follows, if the whole did not fit.
    Read {
        nsid: Nsid,
        window: Extent,
        rest: Extent,
    },
    Write {
        nsid: Nsid,
        extent: Extent,
    },
    /// `extent` is read as it is stored, and written to the mirror.
    Copy {
        nsid: Nsid,
        extent: Extent,
        poison: bool,
    },
    Clear(Clearing),
    /// Of one namespace, or of all.
    Flush(Option<Nsid>),
}

impl Work {
    pub(super) fn nsid(&self) -> Option<Nsid> {
        match *self {
            Self::Read { nsid, .. } | Self::Write { nsid, .. } | Self::Copy { nsid, .. } => {
                Some(nsid)
            }
            Self::Clear(Clearing { nsid, .. }) => Some(nsid),
            Self::Flush(nsid) => nsid,
        }
    }

    /// The volume whose blocks it changes, if it changes any.
    pub(super) fn changes(&self) -> Option<Nsid> {
        self.nsid().filter(|_| !matches!(self, Self::Read { .. } | Self::Flush(_)))
    }

    /// Blocks among which are all that it changes.
    pub(super) fn reach(&self) -> Range<u64> {
        match self {
            Self::Write { extent, .. } | Self::Copy { extent, .. } => extent.range(),
            Self::Clear(clearing) => clearing.reach(),
            Self::Read { .. } | Self::Flush(_) => 0..0,
        }
    }

    pub(super) fn kind(&self) -> Kind {
        match self {
            Self::Read { .. } => Kind::Read,
            Self::Write { .. } | Self::Copy { .. } => Kind::Write,
            Self::Clear(_) => Kind::Discard,
            Self::Flush(_) => Kind::Flush,
        }
    }

    /// How many blocks are still to pass to or from the guest.
    pub(super) fn blocks_moved(&self) -> u64 {
        match self {
            Self::Read { window, rest, .. } => window.blocks + rest.blocks,
            Self::Write { extent, .. } => extent.blocks,
            _ => 0,
        }
    }
}

/// Who is told when an iCMD ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Waiter {
    FrontEnd,
    Format(Nsid),
    Task,
    Nobody,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Running,
    /// It has changed the volume's chunks, and has sent `done` blocks on to the mirror.
    Mirroring {
        done: u64,
    },
    /// All is done, but a limit holds its end back.
    Collected,
}

#[derive(Debug)]
pub(super) struct Icmd {
    pub(super) work: Work,
    pub(super) waiter: Waiter,
    pub(super) stage: Stage,
    pub(super) buffer: Option<Buffer>,
    /// How many of its tCMDs have not ended.
    pub(super) pending: u32,
    pub(super) fault: Option<Fault>,
    /// The targets to flush once every other tCMD has ended.
    pub(super) flush_last: u64,
    /// How much passes to or from the guest.
    pub(super) bytes: u64,
    pub(super) started: Instant,
    /// When its latest tCMDs went out.
    pub(super) sent: Instant,
    /// It ends no sooner than this.
    pub(super) due: Instant,
}

impl Icmd {
    pub(super) fn is_mirroring(&self) -> bool {
        matches!(self.stage, Stage::Mirroring { .. })
    }
}
