//! Asynchronous events (section 5.2).

use vhost_nvme_spec::admin::EventType;
use vhost_nvme_spec::log::Page;
use vhost_nvme_spec::{Status, wire_struct};

/// The most Asynchronous Event Requests outstanding.
pub(super) const MAX_REQUESTS: usize = 4;

/// An event, as dword 0 of the completion that reports it.
#[derive(Clone, Copy)]
pub(super) struct Event(u32);

impl Event {
    pub(super) const INVALID_DOORBELL: Self = Self::new(EventType::ERROR, 0, Page::ERROR);
    pub(super) const INVALID_DOORBELL_VALUE: Self = Self::new(EventType::ERROR, 1, Page::ERROR);
    pub(super) const TEMPERATURE: Self = Self::new(EventType::SMART, 1, Page::SMART);
    pub(super) const NAMESPACE_CHANGED: Self =
        Self::new(EventType::NOTICE, 0, Page::CHANGED_NAMESPACES);

    const fn new(kind: EventType, information: u8, page: Page) -> Self {
        Self(u32::from_le_bytes([kind.0, information, page.0, 0]))
    }

    pub(super) fn dword(self) -> u32 {
        self.0
    }
}

wire_struct! {
    /// The events that wait to be reported, and the requests that wait for an event.
    pub(super) Events [24] {
        /// For each type, the event not yet reported, or zero.
        pending: [u32; 3],
        /// The identifiers of the outstanding requests, oldest first.
        requests: [u16; MAX_REQUESTS],
        request_count: u16,
        /// The types that were reported, and stay silent until their log is read.
        masked: u16,
    }
}

impl Events {
    /// Makes an event pending, unless its type is masked or has one pending already.
    pub(super) fn raise(&mut self, event: Event) {
        let kind = event.0 as usize & 0b111;
        if self.masked & 1 << kind == 0 && self.pending[kind] == 0 {
            self.pending[kind] = event.0;
        }
    }

    /// Notes that the guest has read the log for a type of event.
    pub(super) fn clear(&mut self, kind: EventType) {
        self.masked &= !(1 << kind.0);
        self.pending[usize::from(kind.0)] = 0;
    }

    pub(super) fn add_request(&mut self, cid: u16) -> Result<(), Status> {
        let slot = self.requests.get_mut(usize::from(self.request_count));
        *slot.ok_or(Status::ASYNC_EVENT_LIMIT_EXCEEDED)? = cid;
        self.request_count += 1;
        Ok(())
    }

    /// Takes the oldest request and a pending event, if there is one of each. Returns the
    /// request's command identifier, and the event.
    pub(super) fn take(&mut self) -> Option<(u16, Event)> {
        let remaining = self.request_count.checked_sub(1)?;
        let kind = self.pending.iter().position(|&event| event != 0)?;
        let cid = self.requests[0];
        self.requests.rotate_left(1);
        self.request_count = remaining;
        self.masked |= 1 << kind;
        Some((cid, Event(std::mem::take(&mut self.pending[kind]))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_layout;

    #[test]
    fn the_layout_is_the_one_that_earlier_workers_left() {
        assert_layout!(Events, 24, { pending: 0, requests: 12, request_count: 20, masked: 22 });
    }
}
