//! The guest's NVMe driver: its queues and registers, and the admin commands that it waits for.

use std::fs::File;

use vhost_nvme_frontend::guest_memory::GuestMemory;
use vhost_nvme_spec::admin::{CreateQueueDword, Feature, Opcode};
use vhost_nvme_spec::identify::Cns;
use vhost_nvme_spec::log::Page;
use vhost_nvme_spec::registers::{CQES, Cc, Register, SQES};
use vhost_nvme_spec::{Command, Completion, Status};
use zerocopy::IntoBytes;

use super::worker::{Worker, whole};

/// How many queues there are, counting the admin queue.
pub(super) const QUEUES: usize = 4;
/// The entries in each queue. They are few, so that the queues wrap often.
pub(super) const ENTRIES: u16 = 8;
const PAGE: u64 = 4096;
const NAMESPACE_NOTICES: u32 = 1 << 8;
const DOORBELLS: usize = 0x1000;
/// The page for the data of admin commands. Each queue has two pages before it.
const IDENTITY: u64 = 2 * QUEUES as u64 * PAGE;
/// The first address that the driver does not use.
pub(super) const FREE: u64 = IDENTITY + PAGE;

/// How many commands a queue has been given, and how many completions it has given.
#[derive(Clone, Copy, Default)]
struct Queue {
    submitted: u32,
    completed: u32,
}

pub(super) struct Driver {
    pub memory: GuestMemory,
    queues: [Queue; QUEUES],
}

/// Where a submission queue is, and its completion queue.
fn rings(qid: usize) -> [u64; 2] {
    [0, 1].map(|index| (2 * qid as u64 + index) * PAGE)
}

impl Driver {
    pub fn new(file: &File) -> Self {
        let mut memory = GuestMemory::default();
        memory.map(whole(file)).unwrap();
        Self { memory, queues: Default::default() }
    }

    /// Brings up a controller that is disabled.
    pub fn enable(&mut self, worker: &mut Worker) {
        self.queues = Default::default();
        self.memory.write(0, &[0; IDENTITY as usize]).unwrap();
        let size = u32::from(ENTRIES) - 1;
        let cc = Cc::new().with_en(true).with_iosqes(SQES).with_iocqes(CQES);
        for (register, value) in [
            (Register::AQA, size << 16 | size),
            (Register::ASQ, rings(0)[0] as u32),
            (Register::ACQ, rings(0)[1] as u32),
            (Register::CC, cc.into()),
        ] {
            worker.write_register(register.0 as usize, value);
        }
        let (cdw10, cdw11) = (Feature::ASYNC_EVENT_CONFIG.0.into(), NAMESPACE_NOTICES);
        self.admin(worker, Opcode::SET_FEATURES, Command { cdw10, cdw11, ..Command::default() });
        for qid in 1..QUEUES {
            let cdw11 = CreateQueueDword::new().with_contiguous(true).with_peer(qid as u16).into();
            let (cdw10, [sq, cq]) = (size << 16 | qid as u32, rings(qid));
            for (opcode, ring) in [(Opcode::CREATE_CQ, cq), (Opcode::CREATE_SQ, sq)] {
                self.admin(
                    worker,
                    opcode,
                    Command { dptr: [ring, 0], cdw10, cdw11, ..Command::default() },
                );
            }
        }
    }

    /// Takes the event that says that a namespace has changed, and reads its log to allow the next.
    pub fn take_notice(&mut self, worker: &mut Worker) {
        let page = u32::from(Page::CHANGED_NAMESPACES.0);
        let event = self.admin(worker, Opcode::ASYNC_EVENT_REQUEST, Command::default());
        assert_eq!(event >> 16, page);
        let log = Command { dptr: [IDENTITY, 0], cdw10: page, ..Command::default() };
        self.admin(worker, Opcode::GET_LOG_PAGE, log);
    }

    /// The caller keeps fewer than [`ENTRIES`] commands outstanding in a queue.
    pub fn submit(&mut self, worker: &mut Worker, qid: usize, command: &Command) {
        let (count, entries) = (&mut self.queues[qid].submitted, u32::from(ENTRIES));
        let address = rings(qid)[0] + (u64::from(*count % entries) << SQES);
        self.memory.write(address, command.as_bytes()).unwrap();
        *count += 1;
        worker.write_register(DOORBELLS + 8 * qid, *count % entries);
    }

    pub fn next_completion(&mut self, worker: &mut Worker, qid: usize) -> Option<Completion> {
        let (count, entries) = (&mut self.queues[qid].completed, u32::from(ENTRIES));
        let address = rings(qid)[1] + (u64::from(*count % entries) << CQES);
        let entry: Completion = self.memory.read_value(address).unwrap();
        if u32::from(entry.status_phase & 1) == *count / entries % 2 {
            return None;
        }
        assert_eq!(usize::from(entry.sq_id), qid, "a completion is in the wrong queue");
        *count += 1;
        worker.write_register(DOORBELLS + 8 * qid + 4, *count % entries);
        Some(entry)
    }

    /// Runs a command that needs no target, and returns dword 0 of its completion.
    fn admin(&mut self, worker: &mut Worker, opcode: Opcode, command: Command) -> u32 {
        let cid = self.queues[0].submitted as u16;
        self.submit(worker, 0, &Command { opcode: opcode.0, cid, ..command });
        worker.poll();
        let entry =
            self.next_completion(worker, 0).unwrap_or_else(|| panic!("{opcode:?} has not ended"));
        assert_eq!((entry.cid, entry.status()), (cid, Status::SUCCESS), "{opcode:?}");
        entry.dw0
    }

    /// Returns whether the controller says that it aborted the command.
    pub fn abort(&mut self, worker: &mut Worker, qid: usize, cid: u16) -> bool {
        let cdw10 = u32::from(cid) << 16 | qid as u32;
        self.admin(worker, Opcode::ABORT, Command { cdw10, ..Command::default() }) & 1 == 0
    }

    /// The namespace's size, in blocks.
    pub fn size(&mut self, worker: &mut Worker) -> u64 {
        let (dptr, cdw10) = ([IDENTITY, 0], Cns::NAMESPACE.0.into());
        self.admin(
            worker,
            Opcode::IDENTIFY,
            Command { nsid: 1, dptr, cdw10, ..Command::default() },
        );
        self.memory.read_value(IDENTITY).unwrap()
    }
}
