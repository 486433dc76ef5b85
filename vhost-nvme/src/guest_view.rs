//! What a device's guest may take each namespace identifier (NSID) to mean.
//!
//! A command names its volume only by NSID. If a detached volume's NSID went to another at once,
//! writes that the guest meant for the first would land on the second. So the catalog *retires* the
//! NSID, which outlasts any worker. The worker, which sees the guest, says when that may end.

use std::time::{Duration, Instant};

use uuid::Uuid;

use crate::catalog::{DeviceRecord, RetiredNsid};
use crate::volume::{MAX_NAMESPACES, Nsid};

/// If the supervisor has sent a new worker no VMM within this time, it has none.
const ARRIVAL_PATIENCE: Duration = Duration::from_secs(10);

/// What the guest knows of one NSID.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Knowledge {
    /// There is no guest, or this one has never had a volume there, or has deleted it itself.
    Nothing,
    /// Only an earlier worker could tell.
    Uncertain,
    /// It may have seen a volume there.
    Volume,
    /// It has since read a list of namespaces that lacks the NSID.
    Gone,
}

/// One device's guest, as this process knows it.
pub struct GuestView {
    /// By NSID, from 1.
    knowledge: [Knowledge; MAX_NAMESPACES],
    /// When the device began to wait for its first VMM, until one comes.
    waiting_since: Option<Instant>,
}

impl GuestView {
    /// `may_have_guest` says whether another process may have served a VMM that is still there.
    pub fn new(may_have_guest: bool) -> Self {
        let knowledge = if may_have_guest { Knowledge::Uncertain } else { Knowledge::Nothing };
        Self { knowledge: [knowledge; _], waiting_since: None }
    }

    fn replace(&mut self, old: Knowledge, new: Knowledge) {
        for knowledge in self.knowledge.iter_mut().filter(|it| **it == old) {
            *knowledge = new;
        }
    }

    /// The device has started, and the supervisor will send it the VMM that it has, if any.
    pub fn device_started(&mut self, now: Instant) {
        self.waiting_since = Some(now);
    }

    /// A VMM has come. With `is_resumed`, it has been served before.
    pub fn vmm_arrived(&mut self, is_resumed: bool) {
        self.vmm_left();
        if is_resumed {
            self.knowledge.fill(Knowledge::Uncertain);
        }
    }

    /// The VMM has gone for good.
    pub fn vmm_left(&mut self) {
        *self = Self::new(false);
    }

    /// The guest can see, or could until now, a volume at each of these.
    pub fn shown(&mut self, nsids: impl IntoIterator<Item = u32>) {
        for nsid in nsids {
            self.knowledge[nsid as usize - 1] = Knowledge::Volume;
        }
    }

    /// The guest has read the list of active namespaces, which had these.
    pub fn listed(&mut self, active: impl Iterator<Item = Nsid>) {
        self.replace(Knowledge::Uncertain, Knowledge::Gone);
        self.replace(Knowledge::Volume, Knowledge::Gone);
        self.shown(active.map(Nsid::get));
    }

    /// The guest has deleted this namespace itself.
    pub fn deleted(&mut self, nsid: u32) {
        self.knowledge[nsid as usize - 1] = Knowledge::Nothing;
    }

    /// Brings the retired NSIDs of `device` up to date, before it is given `volume`.
    ///
    /// A guest takes some time to act on a list that it has read. So an NSID that it has seen go is
    /// freed only when no other is left, and the oldest first.
    pub fn update_retired(&self, device: &mut DeviceRecord, volume: Uuid, now: Instant) {
        let has_no_vmm = self.waiting_since.is_some_and(|it| now >= it + ARRIVAL_PATIENCE);
        let of = |nsid: u32| match self.knowledge.get((nsid as usize).wrapping_sub(1)) {
            Some(Knowledge::Uncertain) if has_no_vmm => Knowledge::Gone,
            Some(&knowledge) => knowledge,
            None => Knowledge::Nothing,
        };
        device.retired.retain(|retired| of(retired.nsid) != Knowledge::Nothing);
        // An earlier release detaches a volume without retiring its NSID.
        for nsid in 1..=MAX_NAMESPACES as u32 {
            if of(nsid) == Knowledge::Volume && device.is_free(nsid) {
                device.retired.push(RetiredNsid { nsid, volume: Uuid::nil() });
            }
        }
        while device.nsid_for(volume).is_none()
            && let Some(oldest) =
                device.retired.iter().position(|it| of(it.nsid) == Knowledge::Gone)
        {
            device.retired.remove(oldest);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::DeviceKind;

    const NEW: Uuid = Uuid::max();

    /// A device that has retired every NSID, the highest first.
    fn exhausted() -> DeviceRecord {
        let retired = |nsid| RetiredNsid { nsid, volume: Uuid::from_u128(nsid.into()) };
        let retired = (1..=MAX_NAMESPACES as u32).rev().map(retired).collect();
        DeviceRecord { retired, ..DeviceRecord::new("vm", Uuid::nil(), DeviceKind::Nvme) }
    }

    fn next(view: &GuestView, device: &mut DeviceRecord, now: Instant) -> Option<u32> {
        view.update_retired(device, NEW, now);
        device.nsid_for(NEW)
    }

    #[test]
    fn with_none_left_the_oldest_is_reused_but_only_once_the_guest_has_seen_it_go() {
        let (mut view, mut device, now) = (GuestView::new(true), exhausted(), Instant::now());
        view.vmm_arrived(true);
        assert_eq!(next(&view, &mut device, now), None);
        assert_eq!(device.nsid_for(Uuid::from_u128(7)), Some(7));
        view.listed(std::iter::empty());
        view.shown([256]);
        assert_eq!(next(&view, &mut device, now), Some(255));
        assert_eq!(device.retired.len(), 255);
        view.vmm_left();
        assert_eq!(next(&view, &mut device, now), Some(1));
    }

    #[test]
    fn a_new_worker_waits_for_a_vmm_that_the_supervisor_may_have() {
        let (mut view, mut device, now) = (GuestView::new(true), exhausted(), Instant::now());
        view.device_started(now);
        assert_eq!(next(&view, &mut device, now), None);
        assert_eq!(next(&view, &mut device, now + ARRIVAL_PATIENCE), Some(256));
    }

    #[test]
    fn an_nsid_that_the_catalog_does_not_list_as_retired_is_kept_back_too() {
        let mut device = DeviceRecord::new("vm", Uuid::nil(), DeviceKind::Nvme);
        let mut view = GuestView::new(false);
        view.shown([1]);
        assert_eq!(next(&view, &mut device, Instant::now()), Some(2));
    }
}
