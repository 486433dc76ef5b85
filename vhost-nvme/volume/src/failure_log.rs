//! What the log says when a target fails a tCMD or returns a damaged block.

use vhost_nvme_spec::Status;
use vhost_nvme_sys::log_limiter::LogLimiter;
use vhost_nvme_transport::extension::ROLLED_BACK;
use vhost_nvme_transport::{Op, TargetLba};

use crate::block::{BlockAddress, Damage};
use crate::{ConnectionTable, GuestLba};

/// A tCMD that a target has failed.
pub(crate) struct FailedTcmd<'a> {
    pub(crate) target: usize,
    pub(crate) op: Op,
    pub(crate) status: Status,
    /// The volume's name. A flush of all volumes has none.
    pub(crate) volume: Option<&'a str>,
    /// The block that failed, if the tCMD moves data.
    pub(crate) guest_lba: Option<GuestLba>,
    /// The block's address on the target. It means nothing for a flush.
    pub(crate) target_lba: TargetLba,
}

/// Logs I/O errors with their cause and cure, but not so many that they flood the log.
#[derive(Default)]
pub(crate) struct FailureLog {
    limiter: LogLimiter,
}

impl FailureLog {
    pub(crate) fn failed_tcmd(&mut self, failed: &FailedTcmd<'_>, connections: &ConnectionTable) {
        if !self.limiter.allow() {
            return;
        }
        let FailedTcmd { target, op, status, .. } = *failed;
        let what = if status == ROLLED_BACK {
            "is an older copy of itself; `vhost-nvme status` says what to do"
        } else if connections.has_lost_writes(target) {
            "lost writes that it had acknowledged; reboot the guest"
        } else if connections.is_lost(target) {
            "has been removed as lost; `vhost-nvme volume export --skip-damaged` saves the rest"
        } else if status.is_path_error() {
            "is out of reach; bring it back, or raise --io-timeout"
        } else if status == Status::ACCESS_DENIED {
            "has given the volume to another host, or has lost it; detach it here"
        } else if status == Status::CAPACITY_EXCEEDED {
            "is full; make room on its disk, or discard unused blocks in the guest (fstrim)"
        } else if !matches!(op, Op::Read { .. }) {
            "failed a write or a flush; its own log says why"
        } else if status.is_media_error() {
            "cannot read a block back; writing the block again repairs it"
        } else {
            "failed a read; its own log says why"
        };
        tracing::error!(
            volume = failed.volume,
            guest_lba = failed.guest_lba.map(|lba| lba.0),
            target_lba = (op != Op::Flush).then_some(failed.target_lba.0),
            status = ?status,
            "target {} {what}",
            connections.name(target),
        );
    }

    /// Logs a block that a target returned as good, but that failed its checks here.
    pub(crate) fn damaged_block(
        &mut self,
        volume: &str,
        target_name: &str,
        address: BlockAddress,
        damage: Damage,
    ) {
        if self.limiter.allow() {
            tracing::error!(
                volume,
                guest_lba = address.guest.0,
                target_lba = address.target.0,
                "target {target_name} returned a damaged block: {damage}; writing the block again \
                 repairs it",
            );
        }
    }
}
