//! What a relay needs from the protocol that its VMM speaks.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use vhost_nvme_frontend::vfio_user::Hangup;

/// The last thing that a worker sends when it disconnects a VMM on purpose. It is a valid message
/// in neither protocol. If a connection ends without it, the next worker takes that VMM over.
pub const DISCONNECT_MESSAGE: [u8; 16] = [0xff; 16];

/// Sends a replayed message and its descriptors, and waits until it has been handled.
pub(crate) type ReplaySink<'a> = dyn FnMut(&[u8], &[BorrowedFd<'_>]) -> Result<(), RelayError> + 'a;

/// A server inside the supervisor, for the time in which there is no worker. Each call answers the
/// requests that are waiting at its socket.
pub(crate) type FallbackServer = Box<dyn FnMut() -> Result<(), Hangup>>;

/// The framing of vfio-user or vhost-user, and a record of what one VMM has set up with it.
pub(crate) trait Protocol {
    /// How many of the relay's ticks a worker may take to answer before it is killed. `None` means
    /// that there is no limit.
    const WORKER_TICKS: Option<u32>;

    /// The length of the message at the start of `bytes`, or `None` if too few have come to tell.
    fn length(bytes: &[u8]) -> Result<Option<usize>, Hangup>;

    /// Rewrites a request, if need be, so that the worker answers it. Returns whether the VMM wants
    /// that answer, or `None` if the request is to be dropped.
    fn prepare(request: &mut [u8]) -> Option<bool>;

    /// A message to send after `request`, for protocols in which some requests get no answer. The
    /// sentinel's answer shows that `request` has been handled.
    fn sentinel(_request: &[u8]) -> Option<&'static [u8]> {
        None
    }

    /// Records the effect of a request that has been handled, for [`Self::replay`].
    fn record(
        &mut self,
        request: &[u8],
        fds: Vec<OwnedFd>,
        answer: &[u8],
    ) -> Result<(), RelayError>;

    /// Whether the peer has spoken the protocol, which shows that it is a VMM and not a probe.
    fn is_established(&self) -> bool;

    /// The files that a worker gets along with the socket.
    fn files(&self) -> Vec<BorrowedFd<'_>> {
        Vec::new()
    }

    /// Sends the messages that bring a new worker up to date with what the VMM has set up.
    fn replay(&self, sink: &mut ReplaySink<'_>) -> Result<(), RelayError>;

    /// Makes a server that answers at `socket` while there is no worker. It is `None` if the VMM
    /// will wait for the next worker.
    fn fallback_server(&self, _socket: UnixStream) -> io::Result<Option<FallbackServer>> {
        Ok(None)
    }
}

/// Why a message was not answered.
pub(crate) enum RelayError {
    /// The worker has gone. The message can be sent again to the next one.
    WorkerGone,
    /// The VMM or the worker has ended the connection, and there is nothing to log.
    Closed,
    /// The connection must end, for a reason that is worth logging.
    Failed(Hangup),
}

impl<T: Into<Hangup>> From<T> for RelayError {
    fn from(error: T) -> Self {
        match error.into() {
            Hangup::Closed => Self::Closed,
            other => Self::Failed(other),
        }
    }
}
