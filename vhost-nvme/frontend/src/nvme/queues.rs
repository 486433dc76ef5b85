//! Submission and completion queues (section 4.1).
//!
//! A command is taken only once a completion entry is reserved for it, so ending one never waits.

use vhost_nvme_spec::admin::CreateQueueDword;
use vhost_nvme_spec::registers::{CQES, Cc, Csts, SQES};
use vhost_nvme_spec::{Command, Completion, Status, wire_struct};
use vhost_nvme_sys::bits::set_bits;
use vhost_nvme_volume::{Fault, Refusal, VolumeEngine};

use super::journal::Post;
use super::registers::NOT_SHARED;
use super::state::Role;
use super::{Controller, MAX_QUEUE_ENTRIES, PAGE, QUEUES};
use crate::guest_memory::{BadAddress, GuestMemory};

/// The most commands taken in one poll, so that those taken are sent without long delay.
const BATCH: usize = 128;

wire_struct! {
    pub(super) Ring [16] {
        base: u64,
        /// Zero if the queue does not exist.
        pub(super) entries: u16,
        pub(super) head: u16,
        pub(super) tail: u16,
        /// Set by a bad doorbell, until the queue is deleted.
        halted: u8,
        /// The worker that has it. While that is another, only the doorbell's value is kept here.
        holder: u8,
    }
}

impl Ring {
    pub(super) fn new(base: u64, entries: u16) -> Self {
        Self { base, entries, ..Self::default() }
    }

    pub(super) fn exists(&self) -> bool {
        self.entries != 0
    }

    pub(super) fn is_halted(&self) -> bool {
        self.halted != 0
    }

    pub(super) fn halt(&mut self) {
        self.halted = 1;
    }

    pub(super) fn holder(&self) -> usize {
        self.holder.into()
    }

    pub(super) fn lend(&mut self, worker: usize) {
        self.holder = worker as u8;
    }

    fn distance(&self, from: u16, to: u16) -> u16 {
        if from <= to { to - from } else { to + self.entries - from }
    }

    fn len(&self) -> u16 {
        self.distance(self.head, self.tail)
    }

    fn after(&self, index: u16) -> u16 {
        if index + 1 == self.entries { 0 } else { index + 1 }
    }

    /// Moves the tail, unless that would take it out of the queue or past the head.
    pub(super) fn move_tail(&mut self, tail: u32) -> bool {
        let valid =
            tail < self.entries.into() && self.distance(self.head, tail as u16) >= self.len();
        self.tail = if valid { tail as u16 } else { self.tail };
        valid
    }

    /// Moves the head, unless that would take it out of the queue or past the tail.
    pub(super) fn move_head(&mut self, head: u32) -> bool {
        let valid =
            head < self.entries.into() && self.distance(head as u16, self.tail) <= self.len();
        self.head = if valid { head as u16 } else { self.head };
        valid
    }
}

wire_struct! {
    pub(super) SubmissionQueue [24] {
        pub(super) ring: Ring,
        cqid: u16,
        reserved: [u16; 3],
    }
}

impl SubmissionQueue {
    pub(super) fn new(ring: Ring, cqid: u16) -> Self {
        Self { ring, cqid, ..Self::default() }
    }

    pub(super) fn posts_to(&self, cqid: usize) -> bool {
        self.ring.exists() && usize::from(self.cqid) == cqid
    }

    pub(super) fn check(&self, memory: &GuestMemory) -> Result<(), BadAddress> {
        memory.check(self.ring.base, usize::from(self.ring.entries) << SQES, false)
    }
}

wire_struct! {
    pub(super) CompletionQueue [24] {
        pub(super) ring: Ring,
        /// Its vector, or [`NO_VECTOR`].
        vector: u16,
        phase: u16,
        /// How many entries are promised to commands in flight.
        pub(super) reserved: u16,
        /// Whether it has entries that no interrupt has announced.
        pub(super) unannounced: u16,
    }
}

const NO_VECTOR: u16 = u16::MAX;

impl CompletionQueue {
    pub(super) fn new(ring: Ring, vector: Option<u16>) -> Self {
        Self { ring, vector: vector.unwrap_or(NO_VECTOR), phase: 1, ..Self::default() }
    }

    pub(super) fn check(&self, memory: &GuestMemory) -> Result<(), BadAddress> {
        memory.check(self.ring.base, usize::from(self.ring.entries) << CQES, true)
    }

    pub(super) fn has_room(&self) -> bool {
        self.ring.len() + self.reserved + 1 < self.ring.entries
    }
}

/// What became of a command that was offered and not refused.
pub(super) enum Started {
    /// It has ended, with this dword 0.
    Done(u32),
    /// It will end later, in its reserved entry.
    Running,
    /// It may never end, so it gives its entry back.
    Parked,
}

impl Controller {
    /// Takes commands from every queue in turn. Returns whether there were any.
    pub(super) fn fetch(&mut self, engine: &mut VolumeEngine) -> bool {
        let live = &mut self.state.live;
        let (queues, burst) = (live.queues_used as usize, live.features.burst());
        let (mut taken, mut taken_at_last_look, mut busy) = (0, 0, 0u128);
        let mut idle_turns = 0;
        // A full circle without a command ends where it began, so start one further each time.
        live.next_sq = (live.next_sq + 1) % queues as u32;
        let mut sqid = live.next_sq as usize;
        engine.begin_batch();
        while idle_turns < queues && taken < BATCH {
            let count = (0..burst.min(BATCH)).take_while(|_| self.fetch_one(sqid, engine)).count();
            taken += count;
            busy |= u128::from(count > 0 && sqid != 0) << sqid;
            idle_turns = if count == 0 { idle_turns + 1 } else { 0 };
            sqid = if sqid + 1 == queues { 0 } else { sqid + 1 };
            // What the guest has rung meanwhile can share these commands' packets.
            if idle_turns == queues && taken > taken_at_last_look && self.takes_commands() {
                (idle_turns, taken_at_last_look) = (0, taken);
                self.read_doorbells();
            }
        }
        set_bits(busy).for_each(|sqid| self.disarm(sqid, self.state.live.sqs[sqid].cqid.into()));
        taken > 0
    }

    fn fetch_one(&mut self, sqid: usize, engine: &mut VolumeEngine) -> bool {
        let live = &mut self.state.live;
        let SubmissionQueue { ring, cqid, .. } = live.sqs[sqid];
        let cq = &live.cqs[usize::from(cqid)];
        let stopped = ring.is_halted() || cq.ring.is_halted() || Csts::from(live.csts).cfs();
        let is_behind = sqid != 0 && (!self.index.takes_commands() || engine.has_full_batch());
        if ring.head == ring.tail || ring.holder() != 0 || stopped || is_behind || !cq.has_room() {
            return false;
        }
        let Ok(command) = self.memory.read_value(ring.base + (u64::from(ring.head) << SQES)) else {
            self.fail("a submission queue has left guest memory");
            return false;
        };
        let started = if sqid == 0 {
            if command == Command::default() && self.log_limiter.allow() {
                // A file that the VMM maps privately still arrives here, but stays blank.
                tracing::warn!("an admin command is blank, so perhaps {NOT_SHARED}");
            }
            self.admin(&command, engine)
        } else {
            self.start_io(&command, engine).map(|tag| {
                self.add_entry(tag, Role::COMMAND, (sqid as u16, command));
                Started::Running
            })
        };
        let outcome = match started {
            Err(Refusal::Busy) => return false,
            Err(Refusal::Failed(fault)) => Err(fault),
            Ok(started) => Ok(started),
        };
        let live = &mut self.state.live;
        live.sqs[sqid].ring.head = ring.after(ring.head);
        live.cqs[usize::from(cqid)].reserved += u16::from(!matches!(outcome, Ok(Started::Parked)));
        if sqid == 0 {
            self.arm_admin_doorbells();
        }
        match outcome {
            Ok(Started::Done(result)) => self.complete(sqid as u16, &command, Ok(result)),
            Err(fault) => self.complete(sqid as u16, &command, Err(fault)),
            Ok(Started::Running | Started::Parked) => {}
        }
        true
    }

    /// Completes a command, in the entry reserved for it. The guest sees that at the next commit.
    pub(super) fn complete(&mut self, sqid: u16, command: &Command, outcome: Result<u32, Fault>) {
        let sq = self.state.live.sqs[usize::from(sqid)];
        let mut entry = Completion {
            dw0: outcome.unwrap_or(0),
            sq_head: sq.ring.head,
            sq_id: sqid,
            cid: command.cid,
            status_phase: self.state.live.cqs[usize::from(sq.cqid)].phase,
            ..Completion::default()
        };
        if let Err(fault) = outcome {
            entry.status_phase |= fault.status_field() | Completion::MORE;
            self.log_error(Some((&entry, command.nsid)), fault);
        }
        let cq = &mut self.state.live.cqs[usize::from(sq.cqid)];
        let address = cq.ring.base + (u64::from(cq.ring.tail) << CQES);
        cq.ring.tail = cq.ring.after(cq.ring.tail);
        cq.phase ^= u16::from(cq.ring.tail == 0);
        cq.reserved -= 1;
        cq.unannounced = 1;
        match self.memory.check(address, size_of::<Completion>(), true) {
            Ok(()) => self.posts.push(Post { address, entry }),
            Err(_) => self.fail("a completion queue has left guest memory"),
        }
    }

    /// Interrupts for every queue, in case an earlier process was killed just before it would have.
    pub(super) fn announce_every_queue(&mut self) {
        let existing = self.state.live.cqs.iter_mut().filter(|cq| cq.ring.exists());
        existing.for_each(|cq| cq.unannounced = 1);
        self.raise_interrupts();
    }

    /// Raises each vector once for all the entries posted since the last call.
    pub(super) fn raise_interrupts(&mut self) {
        let live = &mut self.state.live;
        let mut vectors = 0u128;
        for cq in &mut live.cqs[..live.queues_used as usize] {
            if std::mem::take(&mut cq.unannounced) != 0 && cq.vector != NO_VECTOR {
                vectors |= 1 << cq.vector;
            }
        }
        set_bits(vectors).for_each(|vector| self.interrupts.raise(vector));
    }

    pub(super) fn add_sq(&mut self, qid: usize, sq: SubmissionQueue) {
        self.state.live.sqs[qid] = sq;
        self.note_queue(2 * qid);
    }

    pub(super) fn add_cq(&mut self, qid: usize, cq: CompletionQueue) {
        self.state.live.cqs[qid] = cq;
        self.note_queue(2 * qid + 1);
    }

    fn note_queue(&mut self, doorbell: usize) {
        let used = &mut self.state.live.queues_used;
        *used = (*used).max(doorbell as u32 / 2 + 1);
        self.restore_doorbell(doorbell);
    }

    /// Checks what the two commands that create a queue have in common.
    fn new_ring(&self, command: &Command, entry_size: (u8, u8)) -> Result<Ring, Status> {
        let (entries, base) = ((command.cdw10 >> 16) + 1, command.dptr[0]);
        if !(2..=MAX_QUEUE_ENTRIES).contains(&entries) || entry_size.0 != entry_size.1 {
            Err(Status::INVALID_QUEUE_SIZE)
        } else if !CreateQueueDword::from(command.cdw11).contiguous() {
            Err(Status::INVALID_FIELD)
        } else if !base.is_multiple_of(PAGE) {
            Err(Status::PRP_OFFSET_INVALID)
        } else {
            Ok(Ring::new(base, entries as u16))
        }
    }

    pub(super) fn create_cq(&mut self, command: &Command) -> Result<(), Status> {
        let live = &self.state.live;
        let qid = io_queue(command.cdw10, |qid| !live.cqs[qid].ring.exists())?;
        let ring = self.new_ring(command, (Cc::from(live.cc).iocqes(), CQES))?;
        let dword = CreateQueueDword::from(command.cdw11);
        let vector = dword.interrupts().then_some(dword.peer());
        if vector.is_some_and(|vector| usize::from(vector) >= QUEUES) {
            return Err(Status::INVALID_INTERRUPT_VECTOR);
        }
        let cq = CompletionQueue::new(ring, vector);
        cq.check(&self.memory).map_err(|_| Status::INVALID_FIELD)?;
        self.add_cq(qid, cq);
        Ok(())
    }

    pub(super) fn create_sq(&mut self, command: &Command) -> Result<(), Status> {
        let live = &self.state.live;
        let qid = io_queue(command.cdw10, |qid| !live.sqs[qid].ring.exists())?;
        let cqid = io_queue(command.cdw11 >> 16, |_| true)?;
        if !live.cqs[cqid].ring.exists() {
            return Err(Status::COMPLETION_QUEUE_INVALID);
        }
        let ring = self.new_ring(command, (Cc::from(live.cc).iosqes(), SQES))?;
        let sq = SubmissionQueue::new(ring, cqid as u16);
        sq.check(&self.memory).map_err(|_| Status::INVALID_FIELD)?;
        self.add_sq(qid, sq);
        Ok(())
    }

    /// Deletes a queue. Its commands in flight are aborted implicitly, with no completion.
    pub(super) fn delete_sq(
        &mut self,
        command: &Command,
        engine: &mut VolumeEngine,
    ) -> Result<(), Status> {
        let qid = io_queue(command.cdw10, |qid| self.state.live.sqs[qid].ring.exists())?;
        let count = self.orphan(|entry| entry.role != Role::SHUTDOWN && entry.sqid == qid as u16);
        self.drop_orphans(engine);
        let sq = std::mem::take(&mut self.state.live.sqs[qid]);
        self.state.live.cqs[usize::from(sq.cqid)].reserved -= count;
        Ok(())
    }

    pub(super) fn delete_cq(&mut self, command: &Command) -> Result<(), Status> {
        let live = &mut self.state.live;
        let qid = io_queue(command.cdw10, |qid| live.cqs[qid].ring.exists())?;
        if live.sqs.iter().any(|sq| sq.posts_to(qid)) {
            return Err(Status::INVALID_QUEUE_DELETION);
        }
        live.cqs[qid] = CompletionQueue::default();
        Ok(())
    }
}

/// The I/O queue identifier in the low half of `dword`, if it is one that `suits`.
fn io_queue(dword: u32, suits: impl Fn(usize) -> bool) -> Result<usize, Status> {
    let qid = usize::from(dword as u16);
    ((1..QUEUES).contains(&qid) && suits(qid)).then_some(qid).ok_or(Status::INVALID_QUEUE_ID)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_layout;

    #[test]
    fn the_layout_is_the_one_that_earlier_workers_left() {
        assert_layout!(Ring, 16, {
            base: 0, entries: 8, head: 10, tail: 12, halted: 14, holder: 15,
        });
        assert_layout!(SubmissionQueue, 24, { ring: 0, cqid: 16 });
        assert_layout!(CompletionQueue, 24, {
            ring: 0, vector: 16, phase: 18, reserved: 20, unannounced: 22,
        });
    }
}
