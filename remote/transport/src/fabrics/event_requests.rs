//! The Asynchronous Event Requests that a controller holds until it has something to report.

use std::collections::VecDeque;

use vhost_nvme_spec::Status;

/// The command identifiers of the requests that are held, oldest first.
#[derive(Debug, Default)]
pub struct EventRequests(VecDeque<u16>);

impl EventRequests {
    /// The most requests that are held at once.
    pub const LIMIT: u8 = 4;

    /// Holds a request, unless [`Self::LIMIT`] are held already.
    pub fn hold(&mut self, cid: u16) -> Result<(), Status> {
        if self.0.len() == usize::from(Self::LIMIT) {
            return Err(Status::ASYNC_EVENT_LIMIT_EXCEEDED);
        }
        self.0.push_back(cid);
        Ok(())
    }

    /// Gives up the oldest request, so that it can be completed with an event.
    pub fn take(&mut self) -> Option<u16> {
        self.0.pop_front()
    }

    /// Forgets every request without completing it, as a reset does.
    pub fn clear(&mut self) {
        self.0.clear();
    }
}
