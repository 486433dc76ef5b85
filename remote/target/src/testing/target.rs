//! The real subsystem with its sessions and connections, in place of the servers that give them
//! sockets.

use std::collections::BTreeMap;
use std::os::unix::net::UnixStream;
use std::time::Instant;

use fastrand::Rng;
use vhost_nvme_spec::fabrics::ConnectData;
use vhost_nvme_spec::{Command, padded};
use vhost_nvme_store::{MemoryStore, Settings, Store};
use vhost_nvme_transport::extension::FENCE;
use vhost_nvme_transport::fabrics::{Binding, QueueToken, Service, Submission};
use vhost_nvme_transport::falcon::endpoint::Endpoint;
use vhost_nvme_transport::falcon::time::{Ticks, earliest};
use vhost_nvme_transport::falcon::{Rejected, security};
use vhost_nvme_transport::testing::tcp_host as host;
use vhost_nvme_transport::testing::tcp_host::TcpOptions;
use vhost_nvme_transport::{Connection, TargetInfo, extension};

use super::tcp_stream::Stream;
use crate::backend::Backend;
use crate::falcon::manager::{NoRoom, layout};
use crate::falcon::session::Session;
use crate::subsystem::Subsystem;
use crate::testing::falcon_connection::assert_is_the_networks_fault;
use crate::testing::network::{Destination, Network, Tap};

const HOST_NQN: &str = "nqn.host\0";

struct Association {
    host: usize,
    bindings: [Binding; 2],
    fenced: bool,
    session: Option<Session>,
    deadline: Option<Ticks>,
}

pub(crate) struct Target {
    disk_latency: Option<Ticks>,
    /// When the disk next finishes some of what it has been given.
    disk_deadline: Option<Ticks>,
    subsystem: Subsystem,
    /// By CID.
    associations: BTreeMap<u32, Association>,
    /// Likewise. A stream outlasts its association while it has bytes under way.
    streams: BTreeMap<u32, Stream>,
    last_cid: u32,
    pub rejected: Rejected,
    /// How many bytes have come by TCP for associations that had ended.
    pub late_bytes: u64,
}

fn cid(queue: QueueToken) -> u32 {
    (queue.0 / 2) as u32
}

impl Target {
    pub fn new(store: Box<dyn Store>, disk_latency: Option<Ticks>) -> Self {
        Self {
            disk_latency,
            disk_deadline: None,
            subsystem: Subsystem::new(Backend::on_disk(store), Vec::new()),
            associations: BTreeMap::new(),
            streams: BTreeMap::new(),
            last_cid: 0,
            rejected: Rejected::default(),
            late_bytes: 0,
        }
    }

    /// Lets the store work on what it has, as in a process that dies before it answers.
    pub fn work_without_answering(&mut self) {
        while self.subsystem.is_busy() {
            self.subsystem.collect(|_| {});
        }
    }

    /// Drops the store, and then has `open` give another.
    pub fn restart(&mut self, open: impl FnOnce() -> Box<dyn Store>) {
        let settings = Settings { capacity: Some(4096), ..Settings::default() };
        self.subsystem =
            Subsystem::new(Backend::in_memory(MemoryStore::new(&settings).unwrap()), Vec::new());
        self.subsystem = Subsystem::new(Backend::on_disk(open()), Vec::new());
        self.associations.clear();
        self.streams.clear();
    }

    /// Takes a host's Hello, and its Fence if there is a `writer_epoch`. Returns the CID and the
    /// cache epoch.
    pub fn associate(
        &mut self,
        host: usize,
        writer_epoch: Option<u32>,
        now: Instant,
    ) -> (u32, u128) {
        self.last_cid += 1;
        let tokens = [0, 1].map(|queue| QueueToken(2 * u64::from(self.last_cid) + queue));
        let bindings =
            self.subsystem.attach(tokens, HOST_NQN.as_bytes(), [host as u8; 16], 1, now).unwrap();
        if let Some(cdw10) = writer_epoch {
            let command = Command { cdw10, ..extension::bare(FENCE) };
            let fence = Submission { command, data: &mut [], room: 0 };
            self.subsystem.submit(bindings[0], fence, now, &mut NoRoom);
        }
        let fenced = writer_epoch.is_none();
        let association = Association { host, bindings, fenced, session: None, deadline: None };
        self.associations.insert(self.last_cid, association);
        (self.last_cid, self.subsystem.describe().1.0)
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

    /// Gives an association an NVMe/TCP I/O queue instead, and returns the host's end.
    pub fn open_stream(
        &mut self,
        cid: u32,
        options: TcpOptions,
        now: Instant,
        random: Rng,
    ) -> Box<dyn Connection> {
        let Association { host, bindings: [_, io], .. } = self.associations[&cid];
        self.subsystem.disconnect(io);
        let (identity, epoch) = self.subsystem.describe();
        let info = TargetInfo {
            id: identity.uuid,
            block_size: identity.geometry.block_size as u32,
            metadata: identity.geometry.metadata as u32,
            blocks: identity.geometry.blocks,
            cache_epoch: Some(epoch.0),
        };
        let names = ConnectData {
            hostid: [host as u8; 16],
            cntlid: io.controller.0,
            subnqn: padded(&identity.nqn, 0),
            hostnqn: padded(HOST_NQN, 0),
            ..ConnectData::default()
        };
        let (ours, theirs) = UnixStream::pair().unwrap();
        let mut stream = Stream::new(io.token, ours, options, now, random);
        let exchange = |bytes: &[u8]| stream.exchange(bytes, &mut self.subsystem, now);
        let connection = host::connect(theirs, options, names, info, exchange);
        self.streams.insert(cid, stream);
        connection
    }

    /// Takes in what a host has written to its stream.
    pub fn listen(&mut self, cid: u32, now: Ticks, network: &Network) {
        if let Some(stream) = self.streams.get_mut(&cid) {
            stream.listen(now, network);
        }
    }

    /// Holds back whatever is on its way to the target in a stream, and all that follows it.
    pub fn strand(&mut self, cid: u32, until: Ticks) {
        if let Some(stream) = self.streams.get_mut(&cid) {
            stream.strand(until);
        }
    }

    /// Whether a stream's host may have something to read, or room to write, since the last call.
    pub fn take_activity(&mut self, cid: u32) -> bool {
        self.streams.get_mut(&cid).is_some_and(|stream| std::mem::take(&mut stream.has_activity))
    }

    pub fn wake(&mut self, now: Ticks) {
        self.disk_deadline.get_or_insert(now);
    }

    pub fn deadline(&self) -> Option<Ticks> {
        let sessions = self.associations.values().filter_map(|association| association.deadline);
        earliest([
            sessions.min(),
            self.streams.values().filter_map(Stream::deadline).min(),
            self.disk_deadline,
        ])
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
            assert_is_the_networks_fault(broken);
            self.subsystem.disconnect(bindings[0]);
            self.associations.remove(&cid);
        }
    }

    pub fn run(&mut self, now: Ticks, instant: Instant, network: &mut Network, random: &mut Rng) {
        let disk_is_done = self.disk_deadline.take_if(|at| *at <= now).is_some();
        // A disk without latency finishes all that it has. Any other finishes some of it.
        let mut is_working = disk_is_done;
        while is_working {
            self.subsystem.collect(|finished| {
                let association = self.associations.get_mut(&cid(finished.queue)).unwrap();
                association.deadline = Some(now);
                match (&mut association.session, self.streams.get_mut(&cid(finished.queue))) {
                    (Some(session), _) => session.finish(&finished),
                    (_, Some(stream)) => stream.finish(&finished),
                    _ => association.fenced = finished.outcome.is_success(),
                }
            });
            is_working = self.disk_latency.is_none() && self.subsystem.is_busy();
        }
        while let Some(queue) = self.subsystem.take_ended() {
            self.associations.remove(&cid(queue));
            if let Some(stream) = self.streams.get_mut(&cid(queue)) {
                stream.end(&mut self.subsystem, instant);
            }
        }
        self.streams.retain(|cid, stream| {
            let arrived = stream.run(now, instant, &mut self.subsystem, network);
            let is_current = self.associations.contains_key(cid);
            self.late_bytes += if is_current { 0 } else { arrived as u64 };
            is_current || stream.deadline().is_some()
        });
        for Association { session, deadline, bindings, host, .. } in self.associations.values_mut()
        {
            let is_due = deadline.take_if(|at| *at <= now).is_some();
            let Some(session) =
                session.as_mut().filter(|it| is_due || disk_is_done && it.waits_for_store())
            else {
                continue;
            };
            if session.endpoint.expire(now).is_err() {
                self.subsystem.disconnect(bindings[0]);
                self.disk_deadline.get_or_insert(now);
                continue;
            }
            if is_due || session.waits_for_store() {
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
    #[cfg(test)]
    pub fn largest_arena(&self) -> usize {
        let sessions = self.associations.values().filter_map(|it| it.session.as_ref());
        sessions.map(|session| session.arena.size()).max().unwrap_or(0)
    }
}
