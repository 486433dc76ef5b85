//! What hosts see while a sync is slow, and after one fails.

use std::ops::Range;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use vhost_nvme_spec::fabrics::{Connect, ConnectData, Kind, Property};
use vhost_nvme_spec::registers::Register;
use vhost_nvme_spec::{admin, padded};
use zerocopy::{IntoBytes, transmute};

use super::*;
use crate::extension::FENCE;
use crate::poller::{Interest, Poller};
use crate::store::{
    CacheEpoch, Claim, Claims, Extent, Fault, Grant, Identity, Lba, MemoryStore, Settings, Store,
};

/// A store whose every sync waits to be told whether it succeeds.
struct Gated {
    store: MemoryStore,
    verdicts: Receiver<bool>,
    failures: u128,
}

impl Store for Gated {
    fn identity(&self) -> &Identity {
        self.store.identity()
    }

    fn epoch(&self) -> CacheEpoch {
        CacheEpoch(self.failures)
    }

    fn read(&mut self, first: Lba, blocks: &mut [u8]) -> Result<(), Fault> {
        self.store.read(first, blocks)
    }

    fn write(&mut self, buffer: &[u8], writes: &[Extent]) -> Result<(), Fault> {
        self.store.write(buffer, writes)
    }

    fn deallocate(&mut self, blocks: Range<Lba>) -> Result<(), Fault> {
        self.store.deallocate(blocks)
    }

    fn sync(&mut self) -> Result<(), Fault> {
        let succeeds = self.verdicts.recv().unwrap_or(false);
        self.failures += u128::from(!succeeds);
        if succeeds { Ok(()) } else { Err(Fault::Io) }
    }

    fn first_written(&mut self, blocks: Range<Lba>) -> Result<Option<Lba>, Fault> {
        self.store.first_written(blocks)
    }

    fn claims(&self) -> &Claims {
        self.store.claims()
    }

    fn set_grant(&mut self, start: u64, grant: Option<Grant>) -> Result<(), Fault> {
        self.store.set_grant(start, grant)
    }

    fn set_claim(&mut self, start: u64, claim: Option<Claim>) -> Result<(), Fault> {
        self.store.set_claim(start, claim)
    }
}

impl Reply for Vec<u8> {
    fn buffer(&mut self, length: usize) -> &mut [u8] {
        self.resize(length, 0);
        self
    }
}

struct Rig {
    /// First, so that it is dropped first and frees the store's thread.
    verdicts: Sender<bool>,
    subsystem: Subsystem,
    tokens: u64,
}

impl Rig {
    fn new() -> Self {
        let settings = Settings { capacity: Some(1 << 30), ..Settings::default() };
        let (sender, verdicts) = channel();
        let store = Gated { store: MemoryStore::new(&settings).unwrap(), verdicts, failures: 0 };
        let backend = Backend::threaded(Box::new(store)).unwrap();
        Self { verdicts: sender, subsystem: Subsystem::new(backend, Vec::new()), tokens: 0 }
    }

    fn submit(&mut self, binding: Option<Binding>, command: Command, data: &mut [u8]) -> Progress {
        self.tokens += 1;
        let (token, submission) = (QueueToken(self.tokens), Submission { command, data, room: 0 });
        let progress =
            self.subsystem.submit(token, binding, submission, Instant::now(), &mut Vec::new());
        self.subsystem.dispatch();
        progress
    }

    /// The status of a command, unless it has to wait for the store.
    fn run(&mut self, queue: Binding, opcode: u8, cdw12: u32) -> Option<Status> {
        let command = Command { opcode, nsid: 1, cdw12, ..Command::default() };
        match self.submit(Some(queue), command, &mut [0; 4112]) {
            Progress::Done(outcome, _) => Some(outcome.status),
            _ => None,
        }
    }

    fn connect(&mut self, host: u8, qid: u16, cntlid: u16) -> Binding {
        let (opcode, kind) = (fabrics::OPCODE, Kind::CONNECT);
        let command = Connect { opcode, kind, qid, sqsize_z: 31, ..Connect::default() };
        let (subnqn, hostnqn) = (padded(self.subsystem.nqn(), 0), padded("nqn.host", 0));
        let mut data =
            ConnectData { hostid: [host; 16], cntlid, subnqn, hostnqn, ..Default::default() };
        match self.submit(None, transmute!(command), data.as_mut_bytes()) {
            Progress::Connected(binding, _) => binding,
            _ => panic!("Connect failed"),
        }
    }

    fn associate(&mut self, host: u8) -> (Binding, Binding) {
        let admin = self.connect(host, 0, fabrics::ANY_CONTROLLER);
        let enable = Property {
            opcode: fabrics::OPCODE,
            offset: Register::CC,
            value: 1,
            ..Default::default()
        };
        self.submit(Some(admin), transmute!(enable), &mut []);
        (admin, self.connect(host, 1, admin.controller.0))
    }

    fn poll(&mut self) -> Vec<(QueueToken, Status)> {
        let mut seen = Vec::new();
        self.subsystem
            .collect(|finished| seen.push((finished.queue, finished.outcome.status)))
            .unwrap();
        seen
    }

    fn wait(&mut self) -> Vec<(QueueToken, Status)> {
        let (poller, waker) = (Poller::new().unwrap(), self.subsystem.backend.waker().unwrap());
        poller.add(&waker, 0, Interest::READ).unwrap();
        loop {
            assert!(!poller.wait(Duration::from_secs(120)).unwrap().tokens().is_empty());
            waker.clear();
            let seen = self.poll();
            if !seen.is_empty() {
                return seen;
            }
        }
    }
}

const FLUSH: u8 = nvm::Opcode::FLUSH.0;

#[test]
fn a_slow_sync_delays_a_fua_write_but_no_keep_alive() {
    let mut rig = Rig::new();
    let (admin, io) = rig.associate(1);
    let fua = nvm::IoDword::new().with_fua(true).into_bits();
    assert_eq!(rig.run(io, nvm::Opcode::WRITE.0, fua), None);
    assert_eq!(rig.run(admin, admin::Opcode::KEEP_ALIVE.0, 0), Some(Status::SUCCESS));
    assert_eq!(rig.poll(), []);
    rig.verdicts.send(false).unwrap();
    assert_eq!(rig.wait(), [(io.token, Status::WRITE_FAULT)]);
}

#[test]
fn a_fenced_queue_submits_nothing_more_and_gets_no_answer() {
    let mut rig = Rig::new();
    let ((_, old), (admin, _)) = (rig.associate(1), rig.associate(1));
    assert_eq!(rig.run(old, FLUSH, 0), None);
    assert_eq!(rig.run(admin, FENCE.0, 0), None);
    assert!(matches!(rig.submit(Some(old), Command::default(), &mut []), Progress::Held));
    rig.verdicts.send(true).unwrap();
    assert_eq!(rig.wait(), [(admin.token, Status::SUCCESS)]);
}

#[test]
fn a_failed_sync_ends_every_association_and_fails_the_next_flush_of_a_standard_host() {
    let mut rig = Rig::new();
    let ((admin, ours), _) = (rig.associate(1), rig.associate(2));
    rig.run(admin, FENCE.0, 0);
    rig.wait();
    rig.run(ours, FLUSH, 0);
    rig.verdicts.send(false).unwrap();
    assert_eq!(rig.wait(), [(ours.token, Status::WRITE_FAULT)]);
    assert_eq!(std::iter::from_fn(|| rig.subsystem.take_ended()).count(), 4);
    assert_eq!(rig.subsystem.backend.epoch, CacheEpoch(1));

    let ((_, ours), (_, standard)) = (rig.associate(1), rig.associate(2));
    assert_eq!(rig.run(standard, FLUSH, 0), Some(Status::WRITE_FAULT));
    for queue in [ours, standard] {
        rig.run(queue, FLUSH, 0);
        rig.verdicts.send(true).unwrap();
        assert_eq!(rig.wait(), [(queue.token, Status::SUCCESS)]);
    }
}
