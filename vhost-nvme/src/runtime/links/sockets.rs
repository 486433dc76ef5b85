//! The links' sockets in the event loop's poller. A socket's token is its target's index.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use vhost_nvme_remote::initiator::Link;
use vhost_nvme_sys::poller::{Interest, Poller};
use vhost_nvme_volume::TargetSet;

/// Keeps the poller waiting for the right events on each link's socket.
pub(super) struct Sockets {
    poller: Arc<Poller>,
    /// The links that wait for room in their sockets, which are therefore watched for writing too.
    blocked: TargetSet,
}

impl Sockets {
    pub(super) fn new(poller: Arc<Poller>) -> Self {
        Self { poller, blocked: TargetSet::EMPTY }
    }

    /// Starts to watch a new connection.
    pub(super) fn watch(&self, target: usize, socket: impl AsFd) -> io::Result<()> {
        self.poller.add(&socket, target as u64, Interest::READ)
    }

    /// Stops watching a link's connection, if it has one.
    pub(super) fn unwatch(&mut self, target: usize, link: &Link) {
        if let Some(socket) = link.descriptor() {
            // This fails only if adding the socket did.
            let _ = self.poller.remove(socket);
        }
        self.blocked.remove(target);
    }

    /// Sets whether a link waits for room to send. Only a change takes a system call.
    pub(super) fn set_blocked(
        &mut self,
        target: usize,
        link: &Link,
        blocked: bool,
    ) -> io::Result<()> {
        if blocked != self.blocked.contains(target)
            && let Some(socket) = link.descriptor()
        {
            self.poller.modify(socket, target as u64, Interest { read: true, write: blocked })?;
            if blocked {
                self.blocked.insert(target);
            } else {
                self.blocked.remove(target);
            }
        }
        Ok(())
    }
}
