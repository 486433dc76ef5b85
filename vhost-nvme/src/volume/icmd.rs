//! The iCMD: a guest's command, while its tCMDs are out (NVMe over Falcon section 6.5).

use vhost_nvme_remote::initiator::Buffer;

use super::clearing::Clearing;
use super::{Extent, Fault, Nsid};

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
    Clear(Clearing),
    Flush,
}

impl Work {
    pub(super) fn nsid(&self) -> Option<Nsid> {
        match *self {
            Self::Read { nsid, .. } | Self::Write { nsid, .. } => Some(nsid),
            Self::Clear(Clearing { nsid, .. }) => Some(nsid),
            Self::Flush => None,
        }
    }

    /// The volume whose blocks it changes, if it changes any.
    pub(super) fn changes(&self) -> Option<Nsid> {
        self.nsid().filter(|_| !matches!(self, Self::Read { .. }))
    }
}

/// Who is told when an iCMD ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Waiter {
    FrontEnd,
    Format(Nsid),
    Nobody,
}

#[derive(Debug)]
pub(super) struct Icmd {
    pub(super) work: Work,
    pub(super) waiter: Waiter,
    pub(super) buffer: Option<Buffer>,
    /// How many of its tCMDs have not ended.
    pub(super) pending: u32,
    pub(super) fault: Option<Fault>,
    /// The targets to flush once every other tCMD has ended.
    pub(super) flush_last: u64,
}
