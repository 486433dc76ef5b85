//! Lending I/O queues to a [`Crew`], and taking them back.
//!
//! A member gets a controller of its own, with only its queues and with its own part of the journal.
//! The first reactor's state says who has each queue, so one commit of that hands them over, and a
//! new process knows which parts to read. Taking queues back is the same whether their member has
//! stopped or was killed.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use vhost_nvme_volume::VolumeEngine;
use zerocopy::{FromZeros, IntoBytes};

use super::Controller;
use super::takeover::Takeover;
use crate::Health;
use crate::crew::{Crew, MAX_WORKERS, Share};
use crate::nvme::QUEUES;
use crate::nvme::crew_membership::CrewMembership;
use crate::nvme::events::Event;
use crate::nvme::in_flight::SLOTS;
use crate::nvme::journal::{Journal, JournalPart};
use crate::nvme::queues::Doorbell;
use crate::nvme::state::{Live, Role, State};

/// The part of the journal from which the first reactor will take a member's queues back.
pub(super) struct LentPart {
    worker: usize,
    part: JournalPart,
}

impl Share for Controller {
    fn poll(&mut self, engine: &mut VolumeEngine, now: Instant) -> bool {
        Self::poll(self, engine, now)
    }

    fn arm(&mut self) -> bool {
        self.arm_doorbells()
    }
}

/// The I/O completion queues in use. Each is lent together with its submission queues.
fn lendable(live: &Live) -> impl Iterator<Item = usize> {
    (1..QUEUES).filter(|&cqid| live.sqs.iter().any(|sq| sq.posts_to(cqid)))
}

/// Copies a completion queue and its submission queues to a member, and marks them as lent.
fn hand_over(cqid: usize, first: &mut Live, member: &mut Live, worker: usize) {
    member.cqs[cqid] = first.cqs[cqid];
    first.cqs[cqid].ring.lend(worker);
    for (sqid, sq) in first.sqs.iter_mut().enumerate().filter(|(_, sq)| sq.posts_to(cqid)) {
        member.sqs[sqid] = *sq;
        sq.ring.lend(worker);
    }
}

impl Controller {
    /// How many completion queues could be lent. It is zero while anything but I/O is under way.
    pub fn steady_queues(&self) -> usize {
        let live = &self.state.live;
        let is_steady = self.takeover == Takeover::Done
            && live.takes_commands()
            && !self.state.config.is_dma_stopped()
            && live.format.opcode == 0
            && live.management.opcode == 0
            && self.in_flight.waiting() == 0
            && !(0..QUEUES)
                .any(|qid| live.sqs[qid].ring.is_halted() || live.cqs[qid].ring.is_halted());
        if is_steady { lendable(live).count() } else { 0 }
    }

    /// Becomes the first reactor of `crew`, after ending any earlier one.
    pub fn enlist(&mut self, crew: Arc<Crew>) {
        self.recall();
        self.membership = Some(CrewMembership::first(crew));
    }

    /// Stops taking I/O commands, and lends the queues once it has none. Returns whether it has.
    pub fn lend(&mut self, engine: &VolumeEngine) -> io::Result<bool> {
        let (Some(membership), Some(journal)) = (self.membership.clone(), self.state.journal())
        else {
            return Ok(false);
        };
        self.in_flight.set_limit(0);
        if !engine.is_idle() {
            return Ok(false);
        }
        let workers = membership.crew().workers();
        let mut parts = Vec::new();
        for worker in 1..workers {
            let theirs = journal.part(worker)?.take()?;
            parts.push((theirs, LentPart { worker, part: journal.part(worker)? }));
        }
        // The stored state may still name those parts, for the last crew.
        self.commit_all();
        // All that the workers have in flight must fit in one table when the queues come back.
        self.in_flight.set_limit(SLOTS / workers);
        for doorbell in Doorbell::of_queues(0..QUEUES) {
            membership
                .set_doorbell(doorbell, self.state.live.doorbell_value(doorbell).unwrap_or(0));
        }
        let queues: Vec<_> = lendable(&self.state.live).collect();
        let mut members = Vec::new();
        for (theirs, ours) in parts {
            let worker = ours.worker;
            let mut member = self.blank_member(membership.for_worker(worker), theirs);
            for &cqid in queues.iter().skip(worker).step_by(workers) {
                hand_over(cqid, self.state.live_mut(), member.state.live_mut(), worker);
            }
            member.commit_all();
            members.push(member);
            self.lent.push(ours);
        }
        self.commit_all();
        for (worker, member) in (1..).zip(members) {
            membership.crew().give(worker, Box::new(member));
        }
        Ok(true)
    }

    /// A controller that is set up as this one is, but has no queue and has counted nothing.
    fn blank_member(&self, membership: CrewMembership, journal: Journal) -> Self {
        let mut member = Self::new(self.id, Health::default());
        member.state.config_mut().as_mut_bytes().copy_from_slice(self.state.config.as_bytes());
        let live = member.state.live_mut();
        live.as_mut_bytes().copy_from_slice(self.state.live.as_bytes());
        live.sqs.zero();
        live.cqs.zero();
        live.events.zero();
        member.state.attach(journal);
        member.in_flight.set_limit(self.in_flight.limit());
        member.memory = self.memory.clone();
        member.interrupts = self.interrupts.share();
        member.doorbells = self.doorbells.clone();
        member.membership = Some(membership);
        member
    }

    /// Opens the parts of `journal` whose members had queues when an earlier process ended.
    pub(super) fn open_lent_parts(&mut self, journal: &Journal) -> io::Result<()> {
        let mut lent = Vec::new();
        for worker in 1..MAX_WORKERS {
            if self.state.live.cqs.iter().any(|cq| cq.ring.holder() == worker) {
                lent.push(LentPart { worker, part: journal.part(worker)? });
            }
        }
        self.lent = lent;
        Ok(())
    }

    /// Forwards a trapped write to the member that has the queue, and returns true. If the value
    /// lies outside the queue, it takes the queues back instead, and returns false.
    pub(super) fn forward_doorbell(&mut self, doorbell: Doorbell, value: u32) -> bool {
        let ring = self.state.live_mut().ring_mut(doorbell);
        let Some(ring) = ring.filter(|ring| value < ring.entries().into()) else {
            self.recall();
            return false;
        };
        ring.store_doorbell(doorbell, value as u16);
        let worker = ring.holder();
        // The next process applies the stored value, so no member may have got ahead of that.
        self.commit_commands();
        self.doorbells.store_mapped(doorbell, value);
        if let Some(membership) = &self.membership {
            membership.forward_doorbell(worker, doorbell, value);
        }
        true
    }

    /// Whether it is still in a crew that has been ended.
    pub(super) fn has_crew_ended(&self) -> bool {
        self.membership.as_ref().is_some_and(|membership| membership.crew().is_over())
    }

    /// Ends the crew, if there is one. The first reactor then has every queue.
    pub(super) fn recall(&mut self) {
        if let Some(membership) = &self.membership {
            membership.crew().end();
            if !membership.is_first() {
                return;
            }
            self.membership = None;
            self.in_flight.set_limit(SLOTS);
        }
        if self.takeover == Takeover::AwaitingReplay {
            return;
        }
        let mut has_failed = false;
        for LentPart { worker, part } in std::mem::take(&mut self.lent) {
            let mut journal = part.take().expect("a crew that has ended has dropped its members");
            journal.publish(|post| post.write_to(&self.memory));
            self.take_back(worker, journal.state());
            has_failed |= journal.state().live.csts().cfs();
        }
        if has_failed {
            self.fail("one of its workers has stopped");
        }
    }

    /// Takes a member's queues, unfinished commands and counters from its last committed state.
    fn take_back(&mut self, worker: usize, member: &State) {
        for doorbell in Doorbell::of_queues(1..QUEUES) {
            let live = self.state.live_mut();
            if live.holder(doorbell) != worker {
                continue;
            }
            // The member may not have seen the last trapped write, and it is stored nowhere else.
            let is_only_trapped = self.doorbells.is_only_trapped(doorbell, live);
            let trapped = if is_only_trapped { live.doorbell_value(doorbell) } else { None };
            let qid = doorbell.qid();
            let ring = if doorbell.is_submission() {
                live.sqs[qid] = member.live.sqs[qid];
                live.sqs[qid].ring
            } else {
                live.cqs[qid] = member.live.cqs[qid];
                // Its vector may have had no eventfd, or its member no time to raise it.
                live.cqs[qid].request_interrupt();
                live.cqs[qid].ring
            };
            if ring.is_halted() {
                live.events.raise(Event::INVALID_DOORBELL_VALUE);
            }
            if let Some(value) = trapped {
                self.apply_doorbell(doorbell, value);
            }
        }
        for entry in member.in_flight.iter().filter(|entry| entry.role == Role::COMMAND) {
            self.in_flight.add_waiting(&mut self.state, entry.sqid, entry.command);
        }
        self.state.merge(member);
    }
}

#[cfg(test)]
mod tests {
    use vhost_nvme_spec::registers::Csts;
    use vhost_nvme_spec::{Command, nvm};
    use vhost_nvme_sys::poller::Waker;
    use vhost_nvme_sys::shared_memory::sealed_file;
    use vhost_nvme_volume::testing::Volumes;

    use super::*;
    use crate::nvme::PAGE;
    use crate::nvme::bar::DOORBELLS;
    use crate::nvme::queues::{CompletionQueue, Ring, SubmissionQueue};
    use crate::testing::nvme::{MEMORY, start};
    use crate::vfio_user::{Function, Space};

    #[test]
    fn a_kill_before_a_passed_on_doorbell_is_answered_repeats_no_command() {
        let memory = sealed_file("guest", MEMORY as usize).unwrap();
        let files = Controller::files(false).unwrap();
        let (mut first, mut volumes) = (start(&memory, &files, false), Volumes::new());
        let live = first.state.live_mut();
        live.set_csts(Csts::new().with_rdy(true));
        for qid in 1..=2 {
            let ring = |page: usize| Ring::new((2 * qid + page) as u64 * PAGE, 8);
            live.add_cq(qid, CompletionQueue::new(ring(0), None));
            live.add_sq(qid, SubmissionQueue::new(ring(1), qid as u16));
        }
        let flush = Command { opcode: nvm::Opcode::FLUSH.0, nsid: 1, ..Command::default() };
        first.memory.write(5 * PAGE, [flush; 8].as_bytes()).unwrap();
        let ring = |it: &mut Controller| it.write(Space::Bar0, DOORBELLS + 16, 1u32.as_bytes());

        let crew = Arc::new(Crew::new(Waker::new().unwrap(), 2).unwrap());
        first.enlist(crew.clone());
        assert!(first.lend(&volumes.engine).unwrap());
        ring(&mut first);
        assert!(crew.take(1).unwrap().poll(&mut Volumes::new().engine, Instant::now()));
        drop(first);

        let mut next = start(&memory, &files, true);
        while volumes.answer(0) | next.poll(&mut volumes.engine, Instant::now()) {}
        ring(&mut next);
        let (sq, cq) = (next.state.live.sqs[2].ring, next.state.live.cqs[2].ring);
        assert_eq!((sq.head(), sq.tail(), sq.is_halted(), cq.tail()), (1, 1, false, 1));
    }
}
