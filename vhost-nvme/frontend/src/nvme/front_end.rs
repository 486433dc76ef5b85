//! The NVMe front end: the controller, behind a vfio-user session.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use vhost_nvme_sys::poller::Interest;
use vhost_nvme_sys::sync::lock;
use vhost_nvme_volume::{Nsid, VolumeEngine};

use super::{Controller, GuestView};
use crate::crew::Crew;
use crate::vfio_user::Session;
use crate::{FrontEnd, Note, Offer, Request, RequestFailure, VmmConnection, Watcher};

/// How often the SMART counters of an attached controller are stored.
const HEALTH_INTERVAL: Duration = Duration::from_secs(300);

pub struct Nvme {
    controller: Controller,
    vmm: Option<(Session, Watcher)>,
    guest_view: Arc<Mutex<GuestView>>,
    health_saved: Instant,
}

impl Nvme {
    pub fn new(controller: Controller, guest_view: Arc<Mutex<GuestView>>) -> Self {
        lock(&guest_view).device_started(Instant::now());
        Self { controller, vmm: None, guest_view, health_saved: Instant::now() }
    }
}

impl FrontEnd for Nvme {
    fn attach(&mut self, connection: VmmConnection, watcher: Watcher) -> std::io::Result<()> {
        lock(&self.guest_view).vmm_arrived(connection.is_resumed);
        watcher.poller.add(&connection.socket, watcher.first_token, Interest::READ)?;
        self.vmm = Some((Session::new(connection.socket, connection.is_resumed), watcher));
        self.controller.attach(connection.files, connection.is_resumed)
    }

    fn detach(&mut self, engine: &mut VolumeEngine) -> bool {
        let Some((session, _)) = self.vmm.take() else { return false };
        self.controller.power_off();
        self.controller.drop_orphans(engine);
        session.has_spoken()
    }

    fn attached(&mut self, engine: &VolumeEngine) {
        let open = engine.nsids().map(Nsid::get);
        lock(&self.guest_view).shown(open.chain(self.controller.changed_namespaces()));
    }

    fn dismissed(&mut self) {
        lock(&self.guest_view).vmm_left();
    }

    fn attend(&mut self, _: u64, _: &mut VolumeEngine) -> Result<(), String> {
        let Some((session, Watcher { poller, first_token })) = &mut self.vmm else { return Ok(()) };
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
            lock(&self.guest_view).listed(engine.nsids());
        }
        progress
    }

    fn arm(&mut self) -> bool {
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

    fn changed(&mut self, nsid: Nsid, _: &VolumeEngine) {
        if self.vmm.is_some() {
            lock(&self.guest_view).shown([nsid.get()]);
        }
        self.controller.namespace_changed(nsid);
    }

    fn set_offer(&mut self, offer: Offer) {
        self.controller.set_offer(offer);
    }

    fn next_request(&mut self) -> Option<Request> {
        self.controller.next_request()
    }

    fn answer(&mut self, answer: Result<u32, RequestFailure>) {
        self.controller.answer(answer);
    }

    fn next_note(&mut self, now: Instant) -> Option<Note> {
        let stale = self.vmm.is_some() && now >= self.health_saved + HEALTH_INTERVAL;
        (self.controller.take_health_due() || stale).then(|| {
            self.health_saved = now;
            Note::Health(self.controller.health())
        })
    }
}
