//! Why discovery cannot start, or do as it is told.

use std::io;
use std::path::PathBuf;

/// A failure that the operator can mend.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error("cannot use {path:?} ({cause}); check its permissions, and that its disk has room")]
    File { path: PathBuf, cause: io::Error },
    #[error(
        "{path:?} has format {version}, from a newer vhost-nvme; use that version or a later one"
    )]
    Newer { path: PathBuf, version: u64 },
    #[error(
        "{path:?} is damaged ({fault}); restore it from a backup, or remove it to start without what it held"
    )]
    Damaged { path: PathBuf, fault: String },
    #[error("another discovery controller runs in {0:?}; stop it, or choose another --dir")]
    Busy(PathBuf),
    #[error(transparent)]
    Listen(#[from] crate::target::Error),
    #[error("discovery lacks a resource ({0}); check the limits on open files and threads")]
    Resource(#[from] io::Error),
    #[error("{0}")]
    Refused(String),
}
