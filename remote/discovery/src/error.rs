//! The errors of discovery, and of a target that cannot start.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use vhost_nvme_transport::listener::ListenError;

/// Why discovery cannot start, or cannot carry out a request. Each message says what the operator
/// can do about it.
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
    Listen(#[from] TargetError),
    #[error("discovery lacks a resource ({0}); check the limits on open files and threads")]
    Resource(#[from] io::Error),
    #[error("{0}")]
    Refused(String),
}

/// Why a target cannot start or go on.
///
/// The target's crate exports this as its `Error`. It is defined here because the released
/// [`Error::Listen`] holds one.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TargetError {
    /// The store cannot be opened or closed.
    #[error(transparent)]
    Store(#[from] vhost_nvme_store::Error),
    /// The target cannot listen on an address.
    #[error("cannot listen on {address}; give a free port on one of this machine's addresses")]
    Listen {
        /// The address that was asked for.
        address: SocketAddr,
        /// Why it was refused.
        source: io::Error,
    },
    /// The event loop lacks a resource, such as a descriptor or a thread.
    #[error("the target's event loop failed; check the limits on open files and threads")]
    EventLoop(#[from] io::Error),
    /// The target cannot start to register with discovery controllers, or to answer mDNS.
    #[error("{0}")]
    Announce(String),
    /// This is never returned. It remains so that programs which name it still compile.
    #[error("the target's store stopped unexpectedly; start the target again to recover it")]
    StoreStopped,
}

impl From<ListenError> for TargetError {
    fn from(error: ListenError) -> Self {
        match error {
            ListenError::Bind { address, source } => Self::Listen { address, source },
            ListenError::EventLoop(error) => Self::EventLoop(error),
        }
    }
}
