//! Lending rings to a [`Crew`], and taking them back.
//!
//! Each ring has its own part of the VMM's in-flight state, so a restart needs no record of who had
//! it. A lent ring's kicks still reach the first reactor, which passes them on.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Instant;

use vhost_nvme_volume::VolumeEngine;

use super::Blk;
use super::device::Device;
use super::requests::Requests;
use super::ring::Ring;
use crate::crew::{Crew, Share};

/// The first reactor's side: its crew, and the channel on which the members give rings back.
pub(super) struct LentRings {
    crew: Arc<Crew>,
    sender: Sender<Ring>,
    returned: Receiver<Ring>,
}

impl LentRings {
    pub(super) fn crew(&self) -> &Crew {
        &self.crew
    }
}

/// A member's side. Dropping it gives the rings back.
struct MemberRings {
    device: Device,
    requests: Requests,
    returns: Sender<Ring>,
}

impl Share for MemberRings {
    fn poll(&mut self, engine: &mut VolumeEngine, _: Instant) -> bool {
        self.requests.poll(&mut self.device, engine)
    }

    fn arm(&mut self) -> bool {
        self.device.arm()
    }
}

impl Drop for MemberRings {
    fn drop(&mut self) {
        self.requests.put_back(&mut self.device);
        // The first reactor listens until every member has ended.
        for ring in self.device.rings.drain(..) {
            let _ = self.returns.send(ring);
        }
    }
}

impl Blk {
    /// How many rings take requests, unless anything but I/O is under way.
    pub(super) fn steady_rings(&self) -> usize {
        let device = self.session.as_ref().map(|session| &session.device);
        let steady = device.filter(|device| device.is_steady() && self.requests.is_steady(device));
        steady.map_or(0, |device| device.rings.iter().filter(|ring| ring.is_taking()).count())
    }

    pub(super) fn join_crew(&mut self, crew: Arc<Crew>) {
        self.recall();
        let (sender, returned) = mpsc::channel();
        self.lent = Some(LentRings { crew, sender, returned });
    }

    /// Stops taking requests, and lends the rings once it has none. Returns whether it has.
    pub(super) fn lend_rings(&mut self) -> bool {
        let (Some(LentRings { crew, sender, .. }), Some(session)) = (&self.lent, &mut self.session)
        else {
            return false;
        };
        let device = &mut session.device;
        self.requests.is_paused = device.rings.iter().any(Ring::is_busy);
        if self.requests.is_paused {
            return false;
        }
        let taking = device.rings.iter().filter(|ring| ring.is_taking());
        let taking: Vec<_> = taking.map(|ring| ring.index).collect();
        for worker in 1..crew.workers() {
            let mut theirs = device.with_no_rings();
            for &ring in taking.iter().skip(worker).step_by(crew.workers()) {
                theirs.rings[ring] = device.rings[ring].lend(worker);
            }
            let requests = Requests::new(self.nsid);
            let returns = sender.clone();
            crew.give(worker, Box::new(MemberRings { device: theirs, requests, returns }));
        }
        true
    }

    /// Ends the crew, if there is one. The first reactor then has every ring.
    pub(super) fn recall(&mut self) {
        let Some(LentRings { crew, returned, .. }) = self.lent.take() else { return };
        crew.end();
        self.requests.is_paused = false;
        let Some(session) = &mut self.session else { return };
        for ring in returned.try_iter().filter(Ring::has_started) {
            session.device.rings[ring.index].take_back(ring);
        }
        if !session.device.writes_through() {
            self.requests.inherit_cached_writes();
        }
    }
}
