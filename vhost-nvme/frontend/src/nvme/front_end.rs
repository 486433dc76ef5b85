//! The NVMe front end: the controller, behind a vfio-user session.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use vhost_nvme_sys::poller::Interest;
use vhost_nvme_sys::sync::lock;
use vhost_nvme_volume::{Nsid, VolumeEngine};

use super::controller::Controller;
use super::visibility::NamespaceVisibility;
use crate::crew::Crew;
use crate::vfio_user::{Hangup, Session};
use crate::{
    FrontEnd, NamespaceError, NamespaceQuota, NamespaceRequest, PollerHandle, StateUpdate,
    VmmConnection,
};

/// How often the SMART counters of an attached controller are stored.
const HEALTH_INTERVAL: Duration = Duration::from_secs(300);

/// The connection to the VMM that is attached.
struct Vmm {
    session: Session,
    poller_handle: PollerHandle,
}

impl Vmm {
    /// Serves the socket, and tells the poller if the session now waits for something else.
    fn serve(&mut self, controller: &mut Controller) -> Result<(), Hangup> {
        let before = self.session.interest();
        self.session.serve(controller)?;
        let interest = self.session.interest();
        if interest != before {
            let PollerHandle { poller, first_token } = &self.poller_handle;
            poller.modify(&self.session, *first_token, interest)?;
        }
        Ok(())
    }
}

/// The [`FrontEnd`] that shows the guest an NVMe controller.
pub struct Nvme {
    controller: Controller,
    vmm: Option<Vmm>,
    visibility: Arc<Mutex<NamespaceVisibility>>,
    /// When the counters were last given out to be stored.
    health_saved: Instant,
}

impl Nvme {
    /// Serves `controller`, and records in `visibility` which namespaces its guest has seen.
    pub fn new(controller: Controller, visibility: Arc<Mutex<NamespaceVisibility>>) -> Self {
        lock(&visibility).device_started(Instant::now());
        Self { controller, vmm: None, visibility, health_saved: Instant::now() }
    }
}

impl FrontEnd for Nvme {
    fn attach(
        &mut self,
        connection: VmmConnection,
        poller_handle: PollerHandle,
    ) -> std::io::Result<()> {
        lock(&self.visibility).vmm_arrived(connection.is_resumed);
        poller_handle.poller.add(&connection.socket, poller_handle.first_token, Interest::READ)?;
        let session = Session::new(connection.socket, connection.is_resumed);
        self.vmm = Some(Vmm { session, poller_handle });
        self.controller.attach(connection.files, connection.is_resumed)
    }

    fn detach(&mut self, engine: &mut VolumeEngine) -> bool {
        let Some(Vmm { session, .. }) = self.vmm.take() else { return false };
        self.controller.power_off();
        self.controller.drop_orphans(engine);
        session.has_spoken()
    }

    fn after_attach(&mut self, engine: &VolumeEngine) {
        let open = engine.nsids().map(Nsid::get);
        lock(&self.visibility).shown(open.chain(self.controller.changed_namespaces()));
    }

    fn vmm_left(&mut self) {
        lock(&self.visibility).vmm_left();
    }

    fn handle_event(&mut self, _token: u64, _: &mut VolumeEngine) -> Result<(), String> {
        let Some(vmm) = &mut self.vmm else { return Ok(()) };
        vmm.serve(&mut self.controller).map_err(|hangup| hangup.to_string())
    }

    /// Its guest cannot migrate, so no other daemon ever wants the lease.
    fn wants_lease(&self) -> bool {
        true
    }

    fn poll(&mut self, engine: &mut VolumeEngine, now: Instant) -> bool {
        let progress = self.controller.poll(engine, now);
        if self.controller.take_has_listed() {
            lock(&self.visibility).listed(engine.nsids());
        }
        progress
    }

    fn enable_notifications(&mut self) -> bool {
        self.controller.arm_doorbells()
    }

    fn steady_queues(&self) -> usize {
        self.controller.steady_queues()
    }

    fn enlist(&mut self, crew: Arc<Crew>) {
        self.controller.enlist(crew);
    }

    fn lend(&mut self, engine: &VolumeEngine) -> std::io::Result<bool> {
        self.controller.lend(engine)
    }

    fn namespace_changed(&mut self, nsid: Nsid, _: &VolumeEngine) {
        if self.vmm.is_some() {
            lock(&self.visibility).shown([nsid.get()]);
        }
        self.controller.namespace_changed(nsid);
    }

    fn set_namespace_quota(&mut self, offer: NamespaceQuota) {
        self.controller.set_namespace_quota(offer);
    }

    fn take_namespace_request(&mut self) -> Option<NamespaceRequest> {
        self.controller.take_namespace_request()
    }

    fn complete_namespace_request(&mut self, result: Result<u32, NamespaceError>) {
        self.controller.complete_namespace_request(result);
    }

    fn take_state_update(&mut self, now: Instant) -> Option<StateUpdate> {
        let is_stale = self.vmm.is_some() && now >= self.health_saved + HEALTH_INTERVAL;
        if self.controller.take_health_due() || is_stale {
            self.health_saved = now;
            return Some(StateUpdate::Health(self.controller.health()));
        }
        None
    }
}
