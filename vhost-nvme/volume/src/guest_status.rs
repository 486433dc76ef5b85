//! Which status a guest gets when a target fails one of its tCMDs.

use vhost_nvme_spec::Status;
use vhost_nvme_transport::{Op, TargetResponse};

use crate::Fault;

/// The guest gets the target's own status and Do Not Retry (NVMe over Falcon section 8.4), unless
/// it would misread that. Then it gets a media error.
pub(crate) fn fault_for_guest(op: Op, response: TargetResponse) -> Fault {
    let status = response.outcome.status;
    if !would_mislead(op, status) {
        return Fault { may_retry: response.may_retry, ..status.into() };
    }
    match op {
        Op::Read { .. } => Status::UNRECOVERED_READ_ERROR.into(),
        _ => Status::WRITE_FAULT.into(),
    }
}

fn would_mislead(op: Op, status: Status) -> bool {
    match status {
        // These are about outer PI, and the guest would take them to be about its own.
        Status::GUARD_CHECK_ERROR | Status::APP_TAG_CHECK_ERROR | Status::REF_TAG_CHECK_ERROR => {
            true
        }
        // Another host has taken the volume, which no guest can act on.
        Status::ACCESS_DENIED => true,
        // The guest has no other path to try, and knows nothing of the target's maker.
        _ if status.is_path_error() || status.is_vendor_specific() => true,
        // Linux takes these for "not supported", and fsync then reports success.
        Status::INVALID_OPCODE | Status::INVALID_FIELD | Status::INVALID_NAMESPACE => {
            op == Op::Flush
        }
        _ => status.is_command_specific() && op == Op::Flush,
    }
}
