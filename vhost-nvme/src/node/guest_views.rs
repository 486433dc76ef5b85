//! Giving each attached volume a namespace identifier (NSID) that its guest cannot mistake for
//! another volume's.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use anyhow::Result;
use uuid::Uuid;
use vhost_nvme_catalog::{Attachment, Catalog, CatalogState, DeviceRecord, RetiredNsid};
use vhost_nvme_frontend::nvme::{NamespaceVisibility, NsidKnowledge};
use vhost_nvme_sys::sync::lock;
use vhost_nvme_volume::MAX_NAMESPACES;

use crate::supervisor::parent;

/// What each NVMe guest of this host has been shown of its namespaces. That decides which NSID a
/// newly attached volume may have.
pub struct GuestViews {
    /// By the device's identifier.
    views: Mutex<BTreeMap<Uuid, Arc<Mutex<NamespaceVisibility>>>>,
    catalog: Arc<Catalog>,
}

impl GuestViews {
    pub(super) fn new(catalog: &Arc<Catalog>) -> Self {
        Self { catalog: catalog.clone(), views: Mutex::default() }
    }

    /// What this process knows of the guest of one of this host's devices.
    pub fn of_device(&self, device: &DeviceRecord) -> Arc<Mutex<NamespaceVisibility>> {
        let new = || {
            // An NVMe guest outlives a worker but not the daemon, and learns nothing of a device
            // that has never had the lease.
            let follows_another = parent().is_some_and(|parent| parent.restarts > 0);
            Arc::new(Mutex::new(NamespaceVisibility::new(follows_another && device.epoch != 0)))
        };
        lock(&self.views).entry(device.id).or_insert_with(new).clone()
    }

    /// Drops the views of devices that are gone.
    pub fn prune(&self) {
        let state = self.catalog.cached();
        let devices: BTreeSet<_> = state.devices.values().map(|device| device.id).collect();
        lock(&self.views).retain(|id, _| devices.contains(id));
    }

    /// Attaches a volume to a guest's device in `state`, for writing, under an NSID that is safe to
    /// use.
    pub fn attach<'a>(
        &self,
        state: &'a mut CatalogState,
        volume: &str,
        device: &str,
    ) -> Result<&'a mut Attachment> {
        let id = state.volume(volume)?.id;
        let record = state.device_mut(device)?;
        if record.host == self.catalog.me.host {
            let view = self.of_device(record);
            update_retired(&lock(&view), record, id, Instant::now());
        }
        state.attach(volume, device)
    }
}

/// Brings the retired NSIDs of `device` up to date, before it is given `volume`.
///
/// A guest takes some time to act on a list that it has read. So an NSID that it has seen go is
/// freed only when no other is left, and the oldest first.
fn update_retired(
    view: &NamespaceVisibility,
    device: &mut DeviceRecord,
    volume: Uuid,
    now: Instant,
) {
    let of = |nsid| view.knowledge(nsid, now);
    device.retired.retain(|retired| of(retired.nsid) != NsidKnowledge::Nothing);
    // An earlier release detaches a volume without retiring its NSID.
    for nsid in 1..=MAX_NAMESPACES as u32 {
        if of(nsid) == NsidKnowledge::Volume && device.is_free(nsid) {
            device.retired.push(RetiredNsid { nsid, volume: Uuid::nil() });
        }
    }
    while device.nsid_for(volume).is_none()
        && let Some(oldest) =
            device.retired.iter().position(|it| of(it.nsid) == NsidKnowledge::Gone)
    {
        device.retired.remove(oldest);
    }
}

#[cfg(test)]
mod tests {
    use vhost_nvme_catalog::DeviceKind;

    use super::*;

    const NEW: Uuid = Uuid::max();

    /// A device that has retired every NSID, the highest first.
    fn exhausted() -> DeviceRecord {
        let retired = |nsid| RetiredNsid { nsid, volume: Uuid::from_u128(nsid.into()) };
        let retired = (1..=MAX_NAMESPACES as u32).rev().map(retired).collect();
        DeviceRecord { retired, ..DeviceRecord::new("vm", Uuid::nil(), DeviceKind::Nvme) }
    }

    fn next(view: &NamespaceVisibility, device: &mut DeviceRecord, now: Instant) -> Option<u32> {
        update_retired(view, device, NEW, now);
        device.nsid_for(NEW)
    }

    #[test]
    fn with_none_left_the_oldest_is_reused_but_only_once_the_guest_has_seen_it_go() {
        let (mut view, mut device, now) =
            (NamespaceVisibility::new(true), exhausted(), Instant::now());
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
        let (mut view, mut device, now) =
            (NamespaceVisibility::new(true), exhausted(), Instant::now());
        view.device_started(now);
        assert_eq!(next(&view, &mut device, now), None);
        assert_eq!(next(&view, &mut device, now + std::time::Duration::from_secs(10)), Some(256));
    }

    #[test]
    fn an_nsid_that_the_catalog_does_not_list_as_retired_is_kept_back_too() {
        let mut device = DeviceRecord::new("vm", Uuid::nil(), DeviceKind::Nvme);
        let mut view = NamespaceVisibility::new(false);
        view.shown([1]);
        assert_eq!(next(&view, &mut device, Instant::now()), Some(2));
    }
}
