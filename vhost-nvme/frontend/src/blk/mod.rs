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
use self::sharing::LentRings;
use crate::crew::Crew;
use crate::{FrontEnd, PollerHandle, StateUpdate, VmmConnection};

/// Requests count in sectors of this many bytes, whatever the block size.
const SECTOR: u64 = 512;

/// The [`FrontEnd`] that shows the guest one volume as a virtio-blk disk.
pub struct Blk {
    nsid: Nsid,
    /// The disk as the last VMM left it. While a VMM is attached, its device has the current copy.
    disk: Disk,
    /// The write cache setting that was last given out to be stored.
    stored_write_cache: bool,
    session: Option<Session>,
    /// The last VMM's in-flight state, until the lease is given up. That VMM may reconnect to a
    /// later daemon, which must not take writes that were flushed since for unflushed ones.
    left_behind: Option<Inflight>,
    requests: Requests,
    /// The rings that are lent, while there is a crew.
    lent: Option<LentRings>,
}

impl Blk {
    /// Serves `disk`, which the volume engine is to open as namespace `nsid`.
    pub fn new(disk: Disk, nsid: Nsid) -> Self {
        Self {
            nsid,
            disk,
            stored_write_cache: disk.write_cache,
            session: None,
            left_behind: None,
            requests: Requests::new(nsid),
            lent: None,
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
        // Token 0 is the VMM's socket, and the rest are the rings' kicks.
        if token == 0 {
            self.recall();
        }
        let Some(session) = &mut self.session else { return Ok(()) };
        match token.checked_sub(1) {
            None => session.serve()?,
            Some(ring) => {
                let holder = session.device.kicked(ring as usize);
                if let (Some(worker), Some(lent)) = (holder, &self.lent) {
                    lent.crew().waker(worker).wake();
                }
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
        if self.lent.as_ref().is_some_and(|lent| lent.crew().is_over()) {
            self.recall();
        }
        // Its volume closes first when another host takes it.
        let is_open = engine.nsid(self.nsid.get()).is_ok();
        if !is_open {
            return false;
        }
        let Some(session) = &mut self.session else { return false };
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
        self.join_crew(crew);
    }

    fn lend(&mut self, _: &VolumeEngine) -> std::io::Result<bool> {
        Ok(self.lend_rings())
    }

    fn namespace_changed(&mut self, _: Nsid, engine: &VolumeEngine) {
        let blocks = engine.nsid(self.nsid.get()).map(|nsid| engine.volume(nsid).blocks);
        if let Ok(blocks) = blocks
            && blocks != self.disk().blocks
        {
            self.disk().blocks = blocks;
            if let Some(session) = &mut self.session {
                session.announce_size();
            }
        }
    }

    fn take_state_update(&mut self, _: Instant) -> Option<StateUpdate> {
        let write_cache = self.disk().write_cache;
        let changed = std::mem::replace(&mut self.stored_write_cache, write_cache) != write_cache;
        changed.then_some(StateUpdate::WriteCache { volume: self.disk.id, enabled: write_cache })
    }
}
