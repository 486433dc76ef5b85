//! What hosts see while a sync is slow, and after one fails.

use vhost_nvme_spec::fabrics::{Connect, ConnectData, Kind, Property};
use vhost_nvme_spec::registers::Register;
use vhost_nvme_spec::{Command, admin, padded};
use vhost_nvme_store::Settings;
use vhost_nvme_store::testing::{SimulatedDisk, Storage};
use vhost_nvme_transport::extension::FENCE;
use zerocopy::{IntoBytes, transmute};

use super::*;

#[derive(Default)]
struct Room(Vec<u8>);

impl Reply for Room {
    fn buffer(&mut self, length: usize) -> &mut [u8] {
        self.0.resize(length, 0);
        &mut self.0
    }
}

struct Rig {
    disk: SimulatedDisk,
    subsystem: Subsystem,
    tokens: u64,
}

impl Rig {
    fn new() -> Self {
        let settings = Settings { capacity: Some(1 << 30), ..Settings::default() };
        let storage = Storage::new(settings, 0);
        let backend = Backend::on_disk(Box::new(storage.open().unwrap()));
        storage.disk.machine().holds_syncs = true;
        Self { disk: storage.disk, subsystem: Subsystem::new(backend, Vec::new()), tokens: 0 }
    }

    fn submit(&mut self, binding: Binding, command: Command, data: &mut [u8]) -> Progress {
        let submission = Submission { command, data, room: 0 };
        self.subsystem.submit(binding, submission, Instant::now(), &mut Room::default())
    }

    /// The status of a command, unless it has to wait for the store.
    fn run(&mut self, queue: Binding, opcode: u8, cdw12: u32) -> Option<Status> {
        let command = Command { opcode, nsid: 1, cdw12, ..Command::default() };
        match self.submit(queue, command, &mut [0; 4112]) {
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
        let submission =
            Submission { command: transmute!(command), data: data.as_mut_bytes(), room: 0 };
        self.tokens += 1;
        let connected =
            self.subsystem.connect_queue(QueueToken(self.tokens), &submission, Instant::now());
        connected.expect("Connect failed")
    }

    fn associate(&mut self, host: u8) -> (Binding, Binding) {
        let admin = self.connect(host, 0, fabrics::ANY_CONTROLLER);
        let enable = Property {
            opcode: fabrics::OPCODE,
            offset: Register::CC,
            value: 1,
            ..Default::default()
        };
        self.submit(admin, transmute!(enable), &mut []);
        (admin, self.connect(host, 1, admin.controller.0))
    }

    /// Lets the disk do all that it may, and returns the commands that end.
    fn poll(&mut self) -> Vec<(QueueToken, Status)> {
        let mut seen = Vec::new();
        for _ in 0..1000 {
            self.subsystem.collect(|finished| seen.push((finished.queue, finished.outcome.status)));
        }
        seen
    }

    /// Lets the syncs go that have been held, and has the first fail unless it `succeeds`.
    fn sync(&mut self, succeeds: bool) -> Vec<(QueueToken, Status)> {
        self.disk.machine().fails_next_sync = !succeeds;
        self.disk.machine().holds_syncs = false;
        let seen = self.poll();
        self.disk.machine().holds_syncs = true;
        seen
    }
}

const WRITE: u8 = nvm::Opcode::WRITE.0;
const FLUSH: u8 = nvm::Opcode::FLUSH.0;

#[test]
fn a_slow_sync_delays_a_fua_write_but_no_keep_alive() {
    let mut rig = Rig::new();
    let (admin, io) = rig.associate(1);
    let fua = nvm::IoDword::new().with_fua(true).into_bits();
    assert_eq!(rig.run(io, WRITE, fua), None);
    assert_eq!(rig.run(admin, admin::Opcode::KEEP_ALIVE.0, 0), Some(Status::SUCCESS));
    assert_eq!(rig.poll(), []);
    assert_eq!(rig.sync(false), [(io.token, Status::WRITE_FAULT)]);
}

#[test]
fn a_fenced_queue_submits_nothing_more_and_gets_no_answer() {
    let mut rig = Rig::new();
    let ((_, old), (admin, _)) = (rig.associate(1), rig.associate(1));
    assert_eq!(rig.run(old, WRITE, 0), None);
    assert_eq!(rig.run(admin, FENCE.0, 0), None);
    assert!(matches!(rig.submit(old, Command::default(), &mut []), Progress::Held));
    assert_eq!(rig.poll(), [(admin.token, Status::SUCCESS)]);
}

#[test]
fn a_failed_sync_ends_every_association_and_fails_the_next_flush_of_a_standard_host() {
    let mut rig = Rig::new();
    let ((admin, ours), _) = (rig.associate(1), rig.associate(2));
    rig.run(admin, FENCE.0, 0);
    rig.run(ours, WRITE, 0);
    rig.poll();
    let epoch = rig.subsystem.backend.epoch;
    rig.run(ours, FLUSH, 0);
    assert_eq!(rig.sync(false), [(ours.token, Status::WRITE_FAULT)]);
    assert_eq!(std::iter::from_fn(|| rig.subsystem.take_ended()).count(), 4);
    assert_ne!(rig.subsystem.backend.epoch, epoch);

    let ((_, ours), (_, standard)) = (rig.associate(1), rig.associate(2));
    assert_eq!(rig.run(standard, FLUSH, 0), Some(Status::WRITE_FAULT));
    for queue in [ours, standard] {
        rig.run(queue, FLUSH, 0);
        assert_eq!(rig.sync(true), [(queue.token, Status::SUCCESS)]);
    }
}
