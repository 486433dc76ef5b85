//! The virtio-blk front end: one volume, over vhost-user.
//!
//! `session` reads the VMM's messages, and `protocol` applies them to the `device`. `requests`
//! takes the guest's requests from its rings to the [`VolumeEngine`], and back.
//!
//! This stands on the `vhost` crate and not on `vhost-user-backend`, whose handler refuses
//! in-flight tracking, cannot be extended, and runs each ring on its own thread behind a lock.

pub(crate) mod chain;
mod config;
mod device;
mod inflight;
pub(crate) mod memory;
mod protocol;
mod requests;
mod ring;
mod session;
mod sharing;

use std::sync::Arc;
use std::time::Instant;

use uuid::Uuid;
use vhost_nvme_volume::{Nsid, VolumeEngine};

pub use self::config::Disk;
use self::inflight::Inflight;
use self::requests::Requests;
use self::session::Session;
use self::sharing::Loan;
use crate::crew::Crew;
use crate::{FrontEnd, PollerHandle, StateUpdate, VmmConnection};

/// Requests count in these, whatever the block size.
const SECTOR: u64 = 512;

pub struct Blk {
    nsid: Nsid,
    /// As the last VMM left it. While there is one, its device has the truth.
    disk: Disk,
    /// What the catalog has been told of the write cache.
    noted_write_cache: bool,
    session: Option<Session>,
    /// The last VMM's in-flight state, until the lease is given up. That VMM may reconnect to a
    /// later daemon, which must not take writes that were flushed since for unflushed ones.
    left_behind: Option<Inflight>,
    requests: Requests,
    /// While there is a crew.
    loan: Option<Loan>,
}

impl Blk {
    /// Serves `disk`, which the worker is to open as namespace `nsid`.
    pub fn new(disk: Disk, nsid: Nsid) -> Self {
        let (noted_write_cache, requests) = (disk.write_cache, Requests::new(nsid));
        Self {
            nsid,
            disk,
            noted_write_cache,
            session: None,
            left_behind: None,
            requests,
            loan: None,
        }
    }

    fn disk(&mut self) -> &mut Disk {
        self.session.as_mut().map_or(&mut self.disk, |session| &mut session.device.disk)
    }
}

impl FrontEnd for Blk {
    fn attach(
        &mut self,
        connection: VmmConnection,
        poller_handle: PollerHandle,
    ) -> std::io::Result<()> {
        self.session = Some(Session::new(connection.socket, poller_handle, self.disk)?);
        Ok(())
    }

    fn detach(&mut self, engine: &mut VolumeEngine) -> bool {
        self.recall();
        self.disk = *self.disk();
        self.requests.abandon(engine);
        let Some(mut session) = self.session.take() else { return false };
        self.left_behind = session.device.inflight.take().or(self.left_behind.take());
        session.has_spoken()
    }

    fn handle_event(&mut self, token: u64, engine: &mut VolumeEngine) -> Result<(), String> {
        if token == 0 {
            self.recall();
        }
        let Some(session) = &mut self.session else { return Ok(()) };
        match token.checked_sub(1) {
            None => session.serve()?,
            Some(ring) => {
                let holder = session.device.kicked(ring as usize).zip(self.loan.as_ref());
                holder.inspect(|(worker, loan)| loan.crew.waker(*worker).wake());
            }
        }
        if let Some(unflushed) = session.device.inherited.take() {
            if unflushed.iter().any(Option::is_some) {
                self.requests.inherit_cached_writes();
            }
            engine.connections_mut().inherit_unflushed(unflushed);
        }
        Ok(())
    }

    fn wants_lease(&self) -> bool {
        self.session.as_ref().is_some_and(|session| session.device.is_active())
    }

    fn lease_acquired(&mut self, uncached: &[Uuid]) {
        // A guest that turned the cache off at the source of a migration sends no flushes here.
        if uncached.contains(&self.disk.id) {
            self.disk().write_cache = false;
        }
    }

    fn lease_released(&mut self, engine: &mut VolumeEngine) {
        let left_behind = self.left_behind.take();
        let current = self.session.as_ref().and_then(|session| session.device.inflight.as_ref());
        if let Some(inflight) = current.or(left_behind.as_ref()) {
            inflight.remember_unflushed(engine.connections_mut());
        }
    }

    fn poll(&mut self, engine: &mut VolumeEngine, now: Instant) -> bool {
        if self.loan.as_ref().is_some_and(|loan| loan.crew.is_over()) {
            self.recall();
        }
        // Its volume closes first when another host takes it.
        let is_open = engine.nsid(self.nsid.get()).is_ok();
        let Some(session) = self.session.as_mut().filter(|_| is_open) else { return false };
        session.device.memory.pass_time(now);
        let progress = self.requests.poll(&mut session.device, engine);
        session.resume();
        progress
    }

    fn enable_notifications(&mut self) -> bool {
        self.session.as_mut().is_some_and(|session| session.device.arm())
    }

    fn steady_queues(&self) -> usize {
        self.steady_rings()
    }

    fn enlist(&mut self, crew: Arc<Crew>) {
        self.begin_loan(crew);
    }

    fn lend(&mut self, _: &VolumeEngine) -> std::io::Result<bool> {
        Ok(self.lend_rings())
    }

    fn namespace_changed(&mut self, _: Nsid, engine: &VolumeEngine) {
        let blocks = engine.nsid(self.nsid.get()).map(|nsid| engine.volume(nsid).blocks);
        if let Some(blocks) = blocks.ok().filter(|&blocks| blocks != self.disk().blocks) {
            self.disk().blocks = blocks;
            self.session.iter_mut().for_each(Session::announce_size);
        }
    }

    fn take_state_update(&mut self, _: Instant) -> Option<StateUpdate> {
        let write_cache = self.disk().write_cache;
        let changed = std::mem::replace(&mut self.noted_write_cache, write_cache) != write_cache;
        changed.then_some(StateUpdate::WriteCache { volume: self.disk.id, enabled: write_cache })
    }
}
