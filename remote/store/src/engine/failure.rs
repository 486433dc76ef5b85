//! The two ways in which a request can fail.

use crate::{Error, Fault};

/// Why a request failed: a [`Fault`] that is the answer to its caller, or an [`Error`] that must be
/// logged first.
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
