//! Asynchronous events (section 5.2).

use vhost_nvme_spec::admin::{EventType, Opcode};
use vhost_nvme_spec::log::Page;
use vhost_nvme_spec::{Command, Status, wire_struct};
use vhost_nvme_volume::{Nsid, VolumeEngine};

use super::Controller;

/// The most Asynchronous Event Requests outstanding.
pub(super) const MAX_REQUESTS: usize = 4;

/// An event, as dword 0 of the completion that reports it.
#[derive(Clone, Copy)]
pub(super) struct Event(u32);

impl Event {
    pub(super) const INVALID_DOORBELL: Self = Self::new(EventType::ERROR, 0, Page::ERROR);
    pub(super) const INVALID_DOORBELL_VALUE: Self = Self::new(EventType::ERROR, 1, Page::ERROR);
    pub(super) const TEMPERATURE: Self = Self::new(EventType::SMART, 1, Page::SMART);
    const NAMESPACE_CHANGED: Self = Self::new(EventType::NOTICE, 0, Page::CHANGED_NAMESPACES);

    const fn new(kind: EventType, information: u8, page: Page) -> Self {
        Self(u32::from_le_bytes([kind.0, information, page.0, 0]))
    }
}

wire_struct! {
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

    /// Pairs an event with a request, if there is one of each.
    fn take(&mut self) -> Option<(u16, Event)> {
        let remaining = self.request_count.checked_sub(1)?;
        let kind = self.pending.iter().position(|&event| event != 0)?;
        let cid = self.requests[0];
        self.requests.rotate_left(1);
        self.request_count = remaining;
        self.masked |= 1 << kind;
        Some((cid, Event(std::mem::take(&mut self.pending[kind]))))
    }
}

/// A digest of the active namespaces and their sizes. It is never zero.
pub(super) fn inventory(engine: &VolumeEngine) -> u64 {
    let mix = |digest: u64, word: u64| {
        (digest ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29)
    };
    let words = engine.nsids().flat_map(|nsid| {
        let volume = engine.volume(nsid);
        [nsid.get().into(), volume.id.as_u64_pair().1, volume.blocks]
    });
    words.fold(0, mix) | 1
}

impl Controller {
    /// Tells the guest that a namespace has come, gone or changed its size.
    pub fn namespace_changed(&mut self, nsid: Nsid) {
        let live = &mut self.state.live;
        live.changed_namespaces[nsid.index()] = 1;
        if live.features.namespace_notices() {
            live.events.raise(Event::NAMESPACE_CHANGED);
        }
    }

    /// The namespaces that have changed since the guest last read that log.
    pub fn changed_namespaces(&self) -> impl Iterator<Item = u32> {
        let flags = (1..).zip(self.state.live.changed_namespaces);
        flags.filter(|&(_, has_changed)| has_changed != 0).map(|(nsid, _)| nsid)
    }

    /// Whether the guest has read the whole list of active namespaces since the last call.
    pub fn take_has_listed(&mut self) -> bool {
        std::mem::take(&mut self.has_listed)
    }

    /// Tells the guest if the namespaces have changed while there was no process to say so. Which
    /// ones is not known, so it lists them all.
    pub(super) fn notice_missed_changes(&mut self, engine: &VolumeEngine) {
        let (live, present) = (&mut self.state.live, inventory(engine));
        if ![0, present].contains(&live.inventory) {
            live.inventory = present;
            engine.nsids().for_each(|nsid| live.changed_namespaces[nsid.index()] = 1);
            if live.features.namespace_notices() {
                live.events.raise(Event::NAMESPACE_CHANGED);
            }
        }
    }

    /// Reports one event, if it can. Returns whether it did.
    pub(super) fn report_events(&mut self) -> bool {
        let live = &mut self.state.live;
        if live.cqs[0].has_room()
            && let Some((cid, event)) = live.events.take()
        {
            live.cqs[0].reserved += 1;
            let opcode = Opcode::ASYNC_EVENT_REQUEST.0;
            self.complete(0, &Command { opcode, cid, ..Command::default() }, Ok(event.0));
            return true;
        }
        false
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
