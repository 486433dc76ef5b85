//! Giving volumes namespace identifiers that no guest takes to mean another volume.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use anyhow::Result;

use super::Site;
use crate::catalog::{Attachment, DeviceRecord, State};
use crate::guest_view::GuestView;
use crate::supervisor::parent;
use crate::sync::lock;

impl Site {
    /// What this process knows of the guest of one of this host's devices.
    pub fn guest_view(&self, device: &DeviceRecord) -> Arc<Mutex<GuestView>> {
        let new = || {
            // An NVMe guest outlives a worker but not the daemon, and learns nothing of a device
            // that has never had the lease.
            let follows_another = parent().is_some_and(|parent| parent.restarts > 0);
            Arc::new(Mutex::new(GuestView::new(follows_another && device.epoch != 0)))
        };
        lock(&self.guest_views).entry(device.id).or_insert_with(new).clone()
    }

    /// Drops the views of devices that are gone.
    pub fn prune_guest_views(&self) {
        let state = self.catalog.cached();
        let devices: BTreeSet<_> = state.devices.values().map(|device| device.id).collect();
        lock(&self.guest_views).retain(|id, _| devices.contains(id));
    }

    /// Gives a volume a namespace of a guest's device, for writing.
    pub fn attach<'a>(
        &self,
        state: &'a mut State,
        volume: &str,
        device: &str,
    ) -> Result<&'a mut Attachment> {
        let id = state.volume(volume)?.id;
        let record = state.device_mut(device)?;
        if record.host == self.catalog.me.host {
            let view = self.guest_view(record);
            lock(&view).update_retired(record, id, Instant::now());
        }
        state.attach(volume, device)
    }
}
