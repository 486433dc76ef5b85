//! Changing what is registered and zoned. Nothing is seen, or said to be done, before it is stored.

use std::net::SocketAddr;
use std::sync::Arc;

use vhost_nvme_spec::Status;
use vhost_nvme_transport::address::on_link;
use vhost_nvme_transport::fabrics::Origin;
use vhost_nvme_transport::tcp::kickstart::{Reason, Request, Response};

use super::Controller;
use crate::Error;
use crate::entry::Entry;
use crate::listing::Listing;
use crate::registry::{Change, Entity, Holder};
use crate::zoning::{Database, Edit};

impl Controller {
    pub(super) fn commit(&mut self, change: Change) -> Result<(), Error> {
        let lasts = change.size() > 0 && change.entity.holder != Holder::Local;
        if lasts && let Some(store) = &mut self.store {
            store.note(&change, &self.registry)?;
        }
        let touched = self.registry.apply(change);
        self.notify(&touched);
        Ok(())
    }

    pub(super) fn commit_zones(&mut self, zones: Database) -> Result<(), Error> {
        if let Some(store) = &self.store {
            store.save_zones(&zones)?;
        }
        self.enforce(zones);
        Ok(())
    }

    /// Logs why a command's change could not be stored, and returns its status.
    pub(super) fn failure(&mut self, error: &Error) -> Status {
        if self.log_limiter.allow() {
            tracing::error!("{error}");
        }
        Status::INTERNAL_ERROR
    }

    /// Leaves an entity with just these entries, less any that another has registered.
    pub(crate) fn replace(&mut self, entity: Entity, mut entries: Vec<Entry>) -> Result<(), Error> {
        let taken =
            entries.extract_if(.., |entry| self.registry.is_taken(entry, &entity.id)).count();
        if taken > 0 && self.log_limiter.allow() {
            tracing::warn!(
                "{taken} entries of {:?} are left out, since others registered them",
                entity.id
            );
        }
        let full = "there is no room for its entries; raise --max-entries, or forget others";
        let change = self.registry.plan_all(entity, entries);
        self.commit(change.map_err(|_| Error::Refused(full.into()))?)
    }

    /// Sets the entries that this process itself provides.
    pub(crate) fn set_local(&mut self, entries: Vec<Entry>) {
        // No registered identifier is empty.
        let entity = Entity { id: String::new(), name: String::new(), holder: Holder::Local };
        // These are neither counted nor stored, so nothing can fail.
        let _ = self.replace(entity, entries);
    }

    /// Sets what a target's own controller lists, and tells its readers if that has changed.
    pub(crate) fn set_listing(&mut self, listing: Arc<Listing>) {
        if self.listing.as_ref().is_none_or(|old| !Arc::ptr_eq(old, &listing)) {
            let entries = listing.entries(None);
            self.listing = Some(listing);
            self.set_local(entries);
        }
    }

    pub(crate) fn set_connected(&mut self, holder: Holder, connected: bool) {
        let records: Vec<_> = self.registry.of_holder(&holder).cloned().collect();
        let known = &mut self.registry.connected;
        let changed = if connected { known.insert(holder) } else { known.remove(&holder) };
        if self.profile.central {
            self.notify(if changed { &records } else { &[] });
            return;
        }
        // A target keeps a host's registration only while the host is connected.
        if connected {
            return;
        }
        for record in &records {
            let _ = self.replace((*record.entity).clone(), Vec::new());
        }
    }

    pub(crate) fn edit(&mut self, edit: Edit) -> Result<(), Error> {
        if edit.active_group(&self.profile.nqn).is_some_and(|id| self.transfers.is_locked(&id)) {
            let message = "that group is locked while a peer replaces it; try again in 30 s";
            return Err(Error::Refused(message.into()));
        }
        self.commit_zones(self.zones.edited(edit, &self.profile.nqn).map_err(Error::Refused)?)
    }

    /// Answers a KDReq. `proven` says that it came over TLS.
    pub(super) fn take_kickstart(
        &mut self,
        request: &Request,
        origin: &Origin,
        proven: bool,
    ) -> Response {
        let outcome = match self.choose_source(request, origin, proven) {
            Ok(address) => {
                self.kickstarts.push(address);
                Ok(())
            }
            Err((reason, why)) => {
                if self.log_limiter.allow() {
                    tracing::warn!("a kickstart from {} was refused: {why}", origin.peer.ip());
                }
                Err(reason)
            }
        };
        Response { outcome, nqn: self.profile.nqn.clone() }
    }

    fn choose_source(
        &self,
        request: &Request,
        origin: &Origin,
        proven: bool,
    ) -> Result<SocketAddr, (Reason, &'static str)> {
        let addresses =
            request.addresses.as_ref().map_err(|&reason| (reason, "a record is bad"))?;
        if let Some(why) = self.kickstart_ban {
            return Err((Reason::NOT_GIVEN, why));
        }
        // A stranger must not be able to aim our connections at a third party.
        let sender = origin.peer.ip();
        let is_its =
            |it: &&SocketAddr| it.ip() == sender || it.ip().is_loopback() && sender.is_loopback();
        let address = addresses.iter().find(is_its).or(addresses.first().filter(|_| proven));
        let &address = address.ok_or((Reason::NOT_GIVEN, "it names no address of its sender's"))?;
        let address = match origin.peer {
            SocketAddr::V6(peer) => on_link(address, peer.scope_id()),
            SocketAddr::V4(_) => address,
        };
        let holder = Holder::Pulled(address);
        let is_known = self.registry.of_holder(&holder).next().is_some();
        let has_turn = self.kickstarts.len() < self.kickstart_room + usize::from(is_known);
        if !has_turn || !self.registry.has_room(&holder, request.entries.into()) {
            return Err((Reason::INSUFFICIENT_RESOURCES, "there is no room for it"));
        }
        Ok(address)
    }
}
