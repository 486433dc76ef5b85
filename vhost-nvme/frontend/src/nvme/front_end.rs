//! The NVMe front end: the controller, behind a vfio-user session.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use vhost_nvme_sys::poller::Interest;
use vhost_nvme_sys::sync::lock;
use vhost_nvme_volume::{Nsid, VolumeEngine};

use super::{Controller, NamespaceVisibility};
use crate::crew::Crew;
use crate::vfio_user::Session;
use crate::{
    FrontEnd, NamespaceError, NamespaceQuota, NamespaceRequest, PollerHandle, StateUpdate,
    VmmConnection,
};

/// How often the SMART counters of an attached controller are stored.
const HEALTH_INTERVAL: Duration = Duration::from_secs(300);

pub struct Nvme {
    controller: Controller,
    vmm: Option<(Session, PollerHandle)>,
    visibility: Arc<Mutex<NamespaceVisibility>>,
    health_saved: Instant,
}

impl Nvme {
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
        self.vmm = Some((Session::new(connection.socket, connection.is_resumed), poller_handle));
        self.controller.attach(connection.files, connection.is_resumed)
    }

    fn detach(&mut self, engine: &mut VolumeEngine) -> bool {
        let Some((session, _)) = self.vmm.take() else { return false };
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

    fn handle_event(&mut self, _: u64, _: &mut VolumeEngine) -> Result<(), String> {
        let Some((session, PollerHandle { poller, first_token })) = &mut self.vmm else {
            return Ok(());
        };
        let before = session.interest();
        let served = session.serve(&mut self.controller).and_then(|()| match session.interest() {
            interest if interest == before => Ok(()),
            interest => Ok(poller.modify(session, *first_token, interest)?),
        });
        served.map_err(|hangup| hangup.to_string())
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
        let stale = self.vmm.is_some() && now >= self.health_saved + HEALTH_INTERVAL;
        (self.controller.take_health_due() || stale).then(|| {
            self.health_saved = now;
            StateUpdate::Health(self.controller.health())
        })
    }
}
