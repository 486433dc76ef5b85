//! The real subsystem and sessions, in place of the server that gives them sockets.

use std::collections::BTreeMap;
use std::time::Instant;

use fastrand::Rng;
use uuid::Uuid;
use vhost_nvme_spec::Command;

use super::disk::Disk;
use super::network::{Destination, Network, Tap};
use crate::extension::{self, FENCE};
use crate::falcon::endpoint::Endpoint;
use crate::falcon::nvme::Layout;
use crate::falcon::time::{Ticks, earliest};
use crate::falcon::{Rejected, security};
use crate::store::{Geometry, Identity};
use crate::target::backend::Backend;
use crate::target::falcon::manager::{NoRoom, layout};
use crate::target::falcon::session::Session;
use crate::target::subsystem::{Binding, QueueToken, Submission, Subsystem};

struct Association {
    host: usize,
    bindings: [Binding; 2],
    fenced: bool,
    session: Option<Session>,
    deadline: Option<Ticks>,
}

pub(super) struct Target {
    pub disk: Disk,
    disk_latency: Option<Ticks>,
    /// When the store next finishes what it has been given.
    disk_deadline: Option<Ticks>,
    subsystem: Subsystem,
    /// By CID.
    associations: BTreeMap<u32, Association>,
    pub rejected: Rejected,
}

fn subsystem(disk: &Disk) -> Subsystem {
    Subsystem::new(Backend::stepped(Box::new(disk.clone())), Vec::new())
}

fn cid(queue: QueueToken) -> u32 {
    (queue.0 / 2) as u32
}

impl Target {
    pub fn new(layout: Layout, blocks: u64, disk_latency: Option<Ticks>) -> Self {
        let (block_size, metadata) = (layout.block_size as usize, layout.metadata as usize);
        let geometry = Geometry { block_size, metadata, blocks };
        let disk = Disk::new(Identity { uuid: Uuid::nil(), nqn: String::new(), geometry });
        let (subsystem, associations, rejected) =
            (subsystem(&disk), BTreeMap::new(), Rejected::default());
        Self { disk, disk_latency, disk_deadline: None, subsystem, associations, rejected }
    }

    pub fn restart(&mut self) {
        self.subsystem = subsystem(&self.disk);
        self.associations.clear();
    }

    /// Takes a host's Hello and its Fence, and returns the cache epoch.
    pub fn associate(&mut self, cid: u32, host: usize, writer_epoch: u32, now: Instant) -> u128 {
        let tokens = [0, 1].map(|queue| QueueToken(2 * u64::from(cid) + queue));
        let bindings =
            self.subsystem.attach(tokens, b"nqn.host\0", [host as u8; 16], 1, now).unwrap();
        let command = Command { cdw10: writer_epoch, ..extension::bare(FENCE) };
        let fence = Submission { command, data: &mut [], room: 0 };
        self.subsystem.submit(tokens[0], Some(bindings[0]), fence, now, &mut NoRoom);
        let association =
            Association { host, bindings, fenced: false, session: None, deadline: None };
        self.associations.insert(cid, association);
        self.subsystem.describe().1.0
    }

    /// Whether an association's Fence has completed, unless the association has ended.
    pub fn is_fenced(&self, cid: u32) -> Option<bool> {
        self.associations.get(&cid).map(|association| association.fenced)
    }

    pub fn open(&mut self, cid: u32, endpoint: Endpoint, depth: u16) {
        let association = self.associations.get_mut(&cid).unwrap();
        let session =
            Session::new(endpoint, association.bindings[1], layout(&self.subsystem), depth);
        association.session = Some(session);
    }

    pub fn wake(&mut self, now: Ticks) {
        self.disk_deadline.get_or_insert(now);
    }

    pub fn deadline(&self) -> Option<Ticks> {
        let sessions = self.associations.values().filter_map(|association| association.deadline);
        earliest([sessions.min(), self.disk_deadline])
    }

    pub fn receive(&mut self, now: Ticks, packet: &mut [u8]) {
        let Some(cid) = security::cid(packet, &mut self.rejected) else { return };
        let Some(Association { session: Some(session), deadline, bindings, .. }) =
            self.associations.get_mut(&cid)
        else {
            return self.rejected.stale += 1;
        };
        *deadline = Some(now);
        if let Err(broken) = session.receive(now, packet, &mut self.rejected) {
            super::host::assert_is_the_networks_fault(broken);
            self.subsystem.disconnect(bindings[0]);
            self.associations.remove(&cid);
        }
    }

    pub fn run(&mut self, now: Ticks, instant: Instant, network: &mut Network, random: &mut Rng) {
        let disk_is_done = self.disk_deadline.take_if(|at| *at <= now).is_some();
        if disk_is_done {
            let collected = self.subsystem.collect(|finished| {
                let association = self.associations.get_mut(&cid(finished.queue)).unwrap();
                association.deadline = Some(now);
                match &mut association.session {
                    Some(session) => session.finish(&finished),
                    None => association.fenced = finished.outcome.is_success(),
                }
            });
            collected.unwrap();
        }
        while let Some(queue) = self.subsystem.take_ended() {
            self.associations.remove(&cid(queue));
        }
        for Association { session, deadline, bindings, host, .. } in self.associations.values_mut()
        {
            let is_due = deadline.take_if(|at| *at <= now).is_some();
            let Some(session) =
                session.as_mut().filter(|it| is_due || disk_is_done && it.is_hungry())
            else {
                continue;
            };
            if session.endpoint.expire(now).is_err() {
                self.subsystem.disconnect(bindings[0]);
                self.disk_deadline.get_or_insert(now);
                continue;
            }
            if is_due || session.is_hungry() {
                session.work(&mut self.subsystem, instant);
            }
            session.transmit(now, &mut Tap { network, now, destination: Destination::Host(*host) });
            *deadline = session.endpoint.deadline();
        }
        if self.subsystem.is_busy() {
            let latency = self.disk_latency.map_or(0, |most| random.u64(..=most));
            self.disk_deadline.get_or_insert(now + latency);
        }
    }

    /// The bytes of the largest connection's buffers.
    pub fn largest_arena(&self) -> usize {
        let sessions = self.associations.values().filter_map(|it| it.session.as_ref());
        sessions.map(|session| session.arena.size()).max().unwrap_or(0)
    }
}
