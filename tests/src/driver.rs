//! A user-space NVMe driver. This file has its queues and doorbells.

mod command;
mod device;
mod memory;
mod requests;
pub mod spec;

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::path::Path;
use std::time::Instant;

pub use self::command::{Command, Completion};
pub use self::device::Device;
pub use self::memory::Memory;
use self::spec::{PAGE, admin, feature, register};
use crate::wait::{PATIENCE, eventually};

/// The most that one command may transfer.
pub const MAX_TRANSFER: usize = 256 << 10;
/// The I/O queue pairs that the driver asks for.
pub const IO_QUEUES: u16 = 64;

const ADMIN_ENTRIES: u16 = 32;

/// How the driver tells the controller of new entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Doorbells {
    /// Every write is a vfio-user message.
    Trapped,
    /// I/O queues write to memory, and send a message only if the controller asks for one.
    Shadow,
    /// Writes go to the page that `--poll` offers.
    Mapped,
}

struct SubmissionQueue {
    address: u64,
    entries: u16,
    head: u16,
    tail: u16,
    cq: u16,
    next_cid: u16,
    outstanding: HashSet<u16>,
}

struct CompletionQueue {
    address: u64,
    entries: u16,
    head: u16,
    phase: bool,
    /// Completions that came while the driver waited for another.
    early: VecDeque<Completion>,
}

/// Drives one controller. Completion queue `n` interrupts on vector `n`.
///
/// It checks every completion against what is outstanding, so a command that completes twice, or
/// one that was never sent, fails whichever test is running.
pub struct Driver {
    /// The PCI function.
    pub device: Device,
    /// How many doorbell writes have been messages.
    pub traps: usize,
    doorbells: Doorbells,
    /// The shadow doorbells; the event indexes are in the page after them.
    shadow: Option<u64>,
    sqs: BTreeMap<u16, SubmissionQueue>,
    cqs: BTreeMap<u16, CompletionQueue>,
    /// The buffer of `requests`, and a PRP list of all its pages but the first.
    scratch: (u64, u64),
    block_size: usize,
}

impl Driver {
    /// Brings the controller up with trapped doorbells and I/O queue pair 1.
    #[must_use]
    pub fn connect(socket: &Path) -> Self {
        Self::connect_with(socket, Doorbells::Trapped)
    }

    /// Brings the controller up with I/O queue pair 1.
    #[must_use]
    pub fn connect_with(socket: &Path, doorbells: Doorbells) -> Self {
        let mut driver = Self::attach(socket, doorbells);
        driver.bring_up();
        driver
    }

    /// Attaches to the device and leaves the controller disabled.
    #[must_use]
    pub fn attach(socket: &Path, doorbells: Doorbells) -> Self {
        let device = Device::attach(socket);
        let scratch = requests::scratch(&device.memory);
        let (sqs, cqs) = Default::default();
        Self { device, traps: 0, doorbells, shadow: None, sqs, cqs, scratch, block_size: 0 }
    }

    /// The guest's memory.
    #[must_use]
    pub fn memory(&self) -> &Memory {
        &self.device.memory
    }

    /// Enables the controller and creates I/O queue pair 1.
    pub fn bring_up(&mut self) {
        self.enable();
        let wanted = u32::from(IO_QUEUES - 1);
        self.admin(Command::set_feature(feature::NUMBER_OF_QUEUES, wanted << 16 | wanted)).ok();
        if self.doorbells == Doorbells::Shadow {
            let pages = self.memory().allocate(2 * PAGE);
            self.admin(Command::new(admin::DOORBELL_BUFFER).prp(pages, pages + PAGE as u64)).ok();
            self.shadow = Some(pages);
        }
        self.create_pair(1, 256);
        self.block_size = self.block_size_of(1);
    }

    /// Enables the controller with new admin queues, and forgets all others.
    pub fn enable(&mut self) {
        self.shadow = None;
        self.sqs.clear();
        self.cqs.clear();
        let (cq, sq) = (self.track_cq(0, ADMIN_ENTRIES), self.track_sq(0, ADMIN_ENTRIES, 0));
        let size = u32::from(ADMIN_ENTRIES - 1);
        self.device.write32(register::AQA, size << 16 | size);
        self.device.write64(register::ASQ, sq);
        self.device.write64(register::ACQ, cq);
        self.device.write32(register::CC, register::CC_ENABLE);
        self.wait_for_status(register::CSTS_READY);
    }

    /// Resets the controller by disabling it.
    pub fn disable(&mut self) {
        self.device.write32(register::CC, 0);
        self.wait_for_status(0);
    }

    /// Performs a normal shutdown.
    pub fn shut_down(&mut self) {
        self.device.write32(register::CC, register::CC_ENABLE | register::CC_SHUTDOWN);
        self.wait_for_status(register::CSTS_READY | register::CSTS_SHUTDOWN_COMPLETE);
    }

    /// Waits until the controller status register reads `status`.
    #[track_caller]
    pub fn wait_for_status(&mut self, status: u32) {
        eventually(&format!("CSTS {status:#x}"), || self.device.read32(register::CSTS) == status);
    }

    /// Creates a completion queue and a submission queue with the same id.
    pub fn create_pair(&mut self, id: u16, entries: u16) {
        self.create_cq(id, entries);
        self.create_sq(id, entries, id);
    }

    /// Creates a completion queue.
    pub fn create_cq(&mut self, id: u16, entries: u16) {
        let address = self.track_cq(id, entries);
        self.admin(Command::create_cq(id, entries.into(), address, id)).ok();
    }

    /// Creates a submission queue.
    pub fn create_sq(&mut self, id: u16, entries: u16, cq: u16) {
        let address = self.track_sq(id, entries, cq);
        self.admin(Command::create_sq(id, entries.into(), address, cq)).ok();
    }

    /// Deletes both queues of a pair.
    pub fn delete_pair(&mut self, id: u16) {
        self.admin(Command::new(admin::DELETE_SQ).or(10, id.into())).ok();
        self.admin(Command::new(admin::DELETE_CQ).or(10, id.into())).ok();
    }

    fn track_cq(&mut self, id: u16, entries: u16) -> u64 {
        let address = self.memory().allocate(usize::from(entries) * 16);
        let early = VecDeque::new();
        self.cqs.insert(id, CompletionQueue { address, entries, head: 0, phase: true, early });
        self.clear_shadow(Self::cq_doorbell(id));
        address
    }

    fn track_sq(&mut self, id: u16, entries: u16, cq: u16) -> u64 {
        let address = self.memory().allocate(usize::from(entries) * 64);
        let outstanding = HashSet::new();
        let sq =
            SubmissionQueue { address, entries, head: 0, tail: 0, cq, next_cid: 1, outstanding };
        self.sqs.insert(id, sq);
        self.clear_shadow(Self::sq_doorbell(id));
        address
    }

    fn clear_shadow(&self, doorbell: u64) {
        if let Some(shadow) = self.shadow_of(doorbell) {
            self.memory().store(shadow, 0);
            self.memory().store(shadow + PAGE as u64, 0);
        }
    }

    /// The offset of a submission queue's tail doorbell in BAR 0.
    #[must_use]
    pub fn sq_doorbell(id: u16) -> u64 {
        register::DOORBELLS + 8 * u64::from(id)
    }

    /// The offset of a completion queue's head doorbell in BAR 0.
    #[must_use]
    pub fn cq_doorbell(id: u16) -> u64 {
        Self::sq_doorbell(id) + 4
    }

    fn shadow_of(&self, doorbell: u64) -> Option<u64> {
        let shadow = self.shadow.filter(|_| doorbell >= Self::sq_doorbell(1))?;
        Some(shadow + doorbell - register::DOORBELLS)
    }

    /// Writes any value to any doorbell, in this driver's way.
    pub fn write_doorbell(&mut self, doorbell: u64, value: u16) {
        if let Some(shadow) = self.shadow_of(doorbell) {
            let old = self.memory().load(shadow) as u16;
            self.memory().store(shadow, value.into());
            // The controller wants a message when the doorbell moves past its event index.
            let event = self.memory().load(shadow + PAGE as u64) as u16;
            if value.wrapping_sub(event).wrapping_sub(1) >= value.wrapping_sub(old) {
                return;
            }
        }
        if self.doorbells == Doorbells::Mapped {
            let page = self.device.mapped.as_ref().expect("the doorbells cannot be mapped");
            page.store(doorbell, value.into());
        } else {
            self.traps += 1;
            self.device.write32(doorbell, value.into());
        }
    }

    /// Queues a command without ringing the doorbell, and returns its id.
    pub fn push(&mut self, sq: u16, command: Command) -> u16 {
        let queue = self.sqs.get_mut(&sq).expect("no such submission queue");
        let mut cid = queue.next_cid;
        while !queue.outstanding.insert(cid) {
            cid = (cid + 1) % u16::MAX;
        }
        // The error log reserves the id of all ones.
        queue.next_cid = (cid + 1) % u16::MAX;
        let slot = queue.address + 64 * u64::from(queue.tail);
        queue.tail = (queue.tail + 1) % queue.entries;
        assert_ne!(queue.tail, queue.head, "submission queue {sq} is full");
        self.device.memory.write(slot, command.encode(cid).as_flattened());
        cid
    }

    /// Tells the controller of everything pushed.
    pub fn ring(&mut self, sq: u16) {
        self.write_doorbell(Self::sq_doorbell(sq), self.sqs[&sq].tail);
    }

    /// Pushes a command and rings.
    pub fn submit(&mut self, sq: u16, command: Command) -> u16 {
        let cid = self.push(sq, command);
        self.ring(sq);
        cid
    }

    /// Takes a completion if there is one, without ringing the doorbell.
    pub fn pop(&mut self, cq: u16) -> Option<Completion> {
        let early = self.cqs.get_mut(&cq).expect("no such completion queue").early.pop_front();
        early.or_else(|| self.pop_from_memory(cq))
    }

    fn pop_from_memory(&mut self, cq: u16) -> Option<Completion> {
        let queue = self.cqs.get_mut(&cq).expect("no such completion queue");
        let slot = queue.address + 16 * u64::from(queue.head);
        let dword = |index: u64| self.device.memory.load(slot + 4 * index);
        if (dword(3) >> 16 & 1 == 1) != queue.phase {
            return None;
        }
        let completion = Completion::decode([0, 1, 2, 3].map(dword));
        queue.head = (queue.head + 1) % queue.entries;
        queue.phase ^= queue.head == 0;

        let sq = self.sqs.get_mut(&completion.sq).filter(|sq| sq.cq == cq);
        let sq = sq.unwrap_or_else(|| panic!("on the wrong queue: {completion:?}"));
        assert!(sq.outstanding.remove(&completion.cid), "not outstanding: {completion:?}");
        assert!(completion.sq_head < sq.entries, "{completion:?}");
        sq.head = completion.sq_head;
        Some(completion)
    }

    /// Gives back the slots of everything popped.
    pub fn release(&mut self, cq: u16) {
        self.write_doorbell(Self::cq_doorbell(cq), self.cqs[&cq].head);
    }

    /// Sleeps until the next completion. A lost interrupt is a failure.
    #[track_caller]
    pub fn next(&mut self, cq: u16) -> Completion {
        match self.cqs.get_mut(&cq).unwrap().early.pop_front() {
            Some(completion) => completion,
            None => self.next_from_memory(cq),
        }
    }

    #[track_caller]
    fn next_from_memory(&mut self, cq: u16) -> Completion {
        let deadline = Instant::now() + PATIENCE;
        loop {
            if let Some(completion) = self.pop_from_memory(cq) {
                self.release(cq);
                return completion;
            }
            if !self.device.interrupt(cq, deadline.saturating_duration_since(Instant::now())) {
                panic!("no interrupt on queue {cq}, which holds {:?}", self.pop_from_memory(cq));
            }
        }
    }

    /// Waits for one command, keeping other completions for later.
    #[track_caller]
    pub fn wait(&mut self, sq: u16, cid: u16) -> Completion {
        let cq = self.sqs[&sq].cq;
        loop {
            let early = &mut self.cqs.get_mut(&cq).unwrap().early;
            if let Some(at) = early.iter().position(|done| (done.sq, done.cid) == (sq, cid)) {
                return early.remove(at).unwrap();
            }
            let completion = self.next_from_memory(cq);
            self.cqs.get_mut(&cq).unwrap().early.push_back(completion);
        }
    }

    /// Runs one command.
    #[track_caller]
    pub fn run(&mut self, sq: u16, command: Command) -> Completion {
        let cid = self.submit(sq, command);
        self.wait(sq, cid)
    }

    /// Runs one command on the admin queue.
    #[track_caller]
    pub fn admin(&mut self, command: Command) -> Completion {
        self.run(0, command)
    }

    /// Runs one command on queue 1.
    #[track_caller]
    pub fn io(&mut self, command: Command) -> Completion {
        self.run(1, command)
    }
}
