//! The two ways in which a request can fail.

use crate::{Error, Fault};

/// Why a request failed: for a reason that its answer gives, or for one that belongs in the log.
pub(super) enum Failure {
    Fault(Fault),
    Error(Error),
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}
