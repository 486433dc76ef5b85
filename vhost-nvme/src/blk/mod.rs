//! The virtio-blk front end: one volume, over vhost-user.
//!
//! `session` reads the VMM's messages, and `protocol` applies them to the `device`. `requests`
//! takes the guest's requests from its rings to the [`Initiator`], and back.
//!
//! This stands on the `vhost` crate and not on `vhost-user-backend`, whose handler refuses
//! in-flight tracking, cannot be extended, and runs each ring on its own thread behind a lock.

mod chain;
mod config;
mod device;
mod inflight;
mod memory;
mod protocol;
mod requests;
mod ring;
mod session;

use std::os::unix::net::UnixStream;
use std::time::Instant;

use anyhow::{Result, anyhow};

use self::config::Disk;
use self::inflight::Inflight;
use self::requests::Requests;
use self::session::Session;
use crate::catalog::VolumeRecord;
use crate::daemon::{FrontEnd, Note, Watcher};
use crate::volume::{Initiator, Nsid};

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
}

impl Blk {
    pub fn new(record: &VolumeRecord, initiator: &Initiator) -> Result<Self> {
        let nsid = initiator.nsid(record.nsid).map_err(|_| anyhow!("the volume is not open"))?;
        let volume = initiator.volume(nsid);
        let disk = Disk {
            id: volume.id,
            blocks: volume.blocks,
            geometry: record.geometry,
            read_only: volume.read_only,
            write_cache: record.write_cache,
        };
        let (noted_write_cache, requests) = (disk.write_cache, Requests::new(nsid));
        Ok(Self { nsid, disk, noted_write_cache, session: None, left_behind: None, requests })
    }

    fn disk(&mut self) -> &mut Disk {
        self.session.as_mut().map_or(&mut self.disk, |session| &mut session.device.disk)
    }
}

impl FrontEnd for Blk {
    fn attach(&mut self, socket: UnixStream, watcher: Watcher) -> std::io::Result<()> {
        self.session = Some(Session::new(socket, watcher, self.disk)?);
        Ok(())
    }

    fn has_vmm(&self) -> bool {
        self.session.as_ref().is_some_and(Session::is_live)
    }

    fn detach(&mut self, initiator: &mut Initiator) -> bool {
        self.disk = *self.disk();
        self.requests.abandon(initiator);
        let Some(mut session) = self.session.take() else { return false };
        self.left_behind = session.device.inflight.take().or(self.left_behind.take());
        session.has_spoken()
    }

    fn attend(&mut self, token: u64, initiator: &mut Initiator) -> Result<(), String> {
        let Some(session) = &mut self.session else { return Ok(()) };
        match token.checked_sub(1) {
            None => session.serve()?,
            Some(ring) => session.device.kicked(ring as usize),
        }
        if let Some(unflushed) = session.device.inherited.take() {
            initiator.targets.inherit(unflushed);
        }
        Ok(())
    }

    fn wants_lease(&self) -> bool {
        self.session.as_ref().is_some_and(|session| session.device.is_active())
    }

    fn leased(&mut self, volumes: &[VolumeRecord]) {
        // A guest that turned the cache off at the source of a migration sends no flushes here.
        if volumes.get(self.nsid.index()).is_some_and(|volume| !volume.write_cache) {
            self.disk().write_cache = false;
        }
    }

    fn released(&mut self, initiator: &mut Initiator) {
        let left_behind = self.left_behind.take();
        let current = self.session.as_ref().and_then(|session| session.device.inflight.as_ref());
        if let Some(inflight) = current.or(left_behind.as_ref()) {
            inflight.remember_unflushed(&mut initiator.targets);
        }
    }

    fn poll(&mut self, initiator: &mut Initiator, now: Instant) -> bool {
        let Some(session) = &mut self.session else { return false };
        session.device.memory.pass_time(now);
        let progress = self.requests.poll(&mut session.device, initiator);
        session.resume();
        progress
    }

    fn arm(&mut self) -> bool {
        self.session.as_mut().is_some_and(|session| session.device.arm())
    }

    fn grown(&mut self, nsid: Nsid, initiator: &Initiator) {
        if nsid == self.nsid {
            self.disk().blocks = initiator.volume(nsid).blocks;
            self.session.iter_mut().for_each(Session::announce_size);
        }
    }

    fn next_note(&mut self, _: Instant) -> Option<Note> {
        let write_cache = self.disk().write_cache;
        let changed = std::mem::replace(&mut self.noted_write_cache, write_cache) != write_cache;
        changed.then_some(Note::WriteCache(self.nsid, write_cache))
    }
}
