//! Carrying out what guests ask for with Namespace Management.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use uuid::Uuid;
use vhost_nvme_catalog::{Attachment, CatalogState, NoFreeNsid};
use vhost_nvme_frontend::{NamespaceError, NamespaceRequest};
use vhost_nvme_sys::sync::lock;
use vhost_nvme_volume::{Geometry, GuestFormat};

use super::reservations::Reservations;
use crate::node::{Node, OutOfSpace, VolumeSpec};
use crate::runtime::{Handle, ReactorCommand};

/// The least time that a request takes, so that no guest can keep the catalog busy.
const MIN_DURATION: Duration = Duration::from_millis(200);

#[derive(Debug, thiserror::Error)]
#[error("the device's quota is used up; `vhost-nvme device quota` raises it")]
struct OverQuota;

/// What a guest is told of a request that failed.
fn failure_for(error: &anyhow::Error) -> NamespaceError {
    if error.is::<OverQuota>() || error.is::<OutOfSpace>() {
        NamespaceError::NoSpace
    } else if error.is::<NoFreeNsid>() {
        NamespaceError::NoIdentifier
    } else {
        NamespaceError::Internal
    }
}

/// The attachment of the volume `id`, which must be one that the guest of `device` made.
fn guest_created_attachment<'a>(
    state: &'a mut CatalogState,
    device: &str,
    id: Uuid,
) -> Result<&'a mut Attachment> {
    let name = state.volumes.values().find(|volume| volume.id == id).map(|it| it.name.clone());
    let mut attachments = state.device_mut(device)?.namespaces.values_mut();
    let found = attachments.find(|it| it.guest_created && Some(&it.volume) == name.as_ref());
    found.context("the volume has been detached")
}

/// Carries out the namespace commands of guests, each on a thread of its own.
pub(super) struct GuestRequests {
    node: Arc<Node>,
    reservations: Arc<Reservations>,
}

impl GuestRequests {
    pub(super) fn new(node: &Arc<Node>, reservations: &Arc<Reservations>) -> Self {
        Self { node: node.clone(), reservations: reservations.clone() }
    }

    /// Starts to carry out a request of the guest of `device`. The outcome goes to `handle`.
    pub(super) fn submit(
        self: &Arc<Self>,
        device: &str,
        handle: &Handle,
        request: NamespaceRequest,
    ) {
        let this = self.clone();
        let device = device.to_owned();
        let theirs = handle.clone();
        let spawned = std::thread::Builder::new().name("manager".into()).spawn(move || {
            std::thread::sleep(MIN_DURATION);
            let outcome = this.manage(&device, &theirs, request).map_err(|error| {
                tracing::warn!(device, "a guest's namespace command failed: {error:#}");
                failure_for(&error)
            });
            theirs.command(ReactorCommand::Answer(outcome));
        });
        if spawned.is_err() {
            handle.command(ReactorCommand::Answer(Err(NamespaceError::Internal)));
        }
    }

    /// Carries out a request, and waits until the device shows its effect. Returns the NSID of a
    /// new namespace, or else zero.
    fn manage(&self, device: &str, handle: &Handle, request: NamespaceRequest) -> Result<u32> {
        let catalog = &self.node.catalog;
        let mut nsid = 0;
        match request {
            NamespaceRequest::Create { bytes, format } => {
                nsid = self.create_for_guest(device, bytes, format)?
            }
            NamespaceRequest::SetActive { volume: id, active } => {
                catalog.change(|state| {
                    guest_created_attachment(state, device, id)?.active = active;
                    Ok(())
                })?;
            }
            NamespaceRequest::Delete(ids) => {
                for id in ids {
                    let name = catalog.change(|it| {
                        Ok(guest_created_attachment(it, device, id)?.volume.clone())
                    })?;
                    let _reservation = self.reservations.reserve(&name)?;
                    let state = catalog.cached();
                    handle.close_during(id, || {
                        catalog.change(|state| {
                            guest_created_attachment(state, device, id)?;
                            state.delete_volume(&name, catalog.me);
                            Ok(())
                        })
                    })?;
                    if let Some((record, nsid)) = state.attachment(&name) {
                        lock(&self.node.guest_views.of_device(record)).deleted(nsid);
                    }
                }
                self.node.allocator.free_leftovers_or_warn();
            }
        }
        handle.reconcile().map(|_| nsid)
    }

    /// Makes a volume for a guest, within its quota, as a namespace that is not active yet. Returns
    /// the NSID.
    fn create_for_guest(&self, device: &str, bytes: u64, format: GuestFormat) -> Result<u32> {
        let state = self.node.catalog.refresh()?;
        // The striping group must divide the number of chunks. A wider one would add spare chunks,
        // which would count against the guest's quota.
        let widest = state.targets.values().filter(|it| !it.draining).count().max(1).ilog2();
        let shift = bytes.div_ceil(Geometry::MIN_CHUNK).trailing_zeros().min(widest);
        let spec = VolumeSpec {
            size: Some(bytes),
            stripe_group: Some(1 << shift),
            no_protect: state
                .block_format()
                .is_some_and(|(_, metadata)| metadata < vhost_nvme_volume::PI_METADATA),
            ..VolumeSpec::default()
        };
        let name = format!("{:.55}-{:08x}", device, fastrand::u32(..));
        self.node.provisioner.create_volume(&name, spec, |state| {
            state.volume_mut(&name)?.format = format;
            let attachment = self.node.guest_views.attach(state, &name, device)?;
            attachment.guest_created = true;
            attachment.active = false;
            let device = state.device(device)?;
            ensure!(state.quota_used(device) <= device.quota, OverQuota);
            device.nsid_of(&name).context("it has just been attached")
        })
    }
}
