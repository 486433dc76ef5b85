//! Lending I/O queues to a [`Crew`], and taking them back.
//!
//! A member gets a controller of its own, with only its queues and with its own part of the journal.
//! The first worker's state says who has each queue, so one commit of that hands them over, and a
//! new process knows which parts to read. Taking queues back is the same whether their worker has
//! stopped or was killed.

use std::io;
use std::mem::offset_of;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Instant;

use vhost_nvme_spec::registers::Csts;
use vhost_nvme_volume::{MAX_ICMDS, VolumeEngine};
use zerocopy::{FromZeros, IntoBytes};

use super::events::Event;
use super::journal::Journal;
use super::resume::{Takeover, post};
use super::state::{Role, State};
use super::{Controller, Health, QUEUES};
use crate::crew::{Crew, MAX_WORKERS, Share};

/// A member's counters, on a cache line of their own.
#[derive(Default)]
#[repr(align(64))]
struct Tally([AtomicU64; 4]);

/// What the workers of one controller tell each other.
struct Board {
    /// The values of lent queues' doorbells, which trap to the first worker.
    doorbells: [AtomicU32; 2 * QUEUES],
    tallies: [Tally; MAX_WORKERS],
}

/// A controller's place in a crew.
#[derive(Clone)]
pub(super) struct Place {
    crew: Arc<Crew>,
    worker: usize,
    board: Arc<Board>,
}

impl Place {
    pub(super) fn is_over(&self) -> bool {
        self.crew.is_over()
    }

    /// For a member, the latest value that the first worker has passed on.
    pub(super) fn doorbell(&self, doorbell: usize) -> Option<u32> {
        (self.worker != 0).then(|| self.board.doorbells[doorbell].load(SeqCst))
    }

    /// Passes a trapped write on to the member that has the queue.
    pub(super) fn ring(&self, worker: usize, doorbell: usize, value: u32) {
        self.board.doorbells[doorbell].store(value, SeqCst);
        self.crew.waker(worker).wake();
    }

    /// Has a member's counters show in the SMART log, before the guest sees what they count.
    pub(super) fn post_tally(&self, health: &Health) {
        if self.worker != 0 {
            let tally = self.board.tallies[self.worker].0.iter().zip(health.tally());
            tally.for_each(|(posted, count)| posted.store(count, SeqCst));
        }
    }

    pub(super) fn add_tallies(&self, health: &mut Health) {
        for Tally(counts) in &self.board.tallies {
            health.add_tally(counts.each_ref().map(|count| count.load(SeqCst)));
        }
    }

    /// An error is for the first worker to log, so a member that has one ends the crew.
    pub(super) fn note_error(&self) {
        if self.worker != 0 {
            self.crew.end();
        }
    }
}

impl Share for Controller {
    fn poll(&mut self, engine: &mut VolumeEngine, now: Instant) -> bool {
        Self::poll(self, engine, now)
    }

    fn arm(&mut self) -> bool {
        self.arm_doorbells()
    }
}

impl Controller {
    /// The I/O completion queues in use. Each goes to one worker, with its submission queues.
    fn lendable(&self) -> impl Iterator<Item = usize> {
        let sqs = &self.state.live.sqs;
        (1..QUEUES).filter(|&cqid| sqs.iter().any(|sq| sq.posts_to(cqid)))
    }

    /// How many of those there are, unless anything but I/O is under way.
    pub fn steady_queues(&self) -> usize {
        let live = &self.state.live;
        let is_steady = self.takeover == Takeover::Done
            && self.takes_commands()
            && !self.state.config.is_dma_stopped()
            && (live.format.opcode, live.management.opcode, self.index.waiting) == (0, 0, 0)
            && !(0..QUEUES)
                .any(|it| live.sqs[it].ring.is_halted() || live.cqs[it].ring.is_halted());
        if is_steady { self.lendable().count() } else { 0 }
    }

    pub fn enlist(&mut self, crew: Arc<Crew>) {
        self.recall();
        let board =
            Board { doorbells: [const { AtomicU32::new(0) }; _], tallies: Default::default() };
        self.place = Some(Place { crew, worker: 0, board: Arc::new(board) });
    }

    /// Stops taking I/O commands, and lends the queues once it has none. Returns whether it has.
    pub fn lend(&mut self, engine: &VolumeEngine) -> io::Result<bool> {
        let (Some(place), Some(journal)) = (self.place.clone(), &self.journal) else {
            return Ok(false);
        };
        self.index.most = 0;
        if !engine.is_idle() {
            return Ok(false);
        }
        let workers = place.crew.workers();
        let parts =
            (1..workers).map(|worker| Ok((journal.part(worker)?.take()?, journal.part(worker)?)));
        let parts: Vec<_> = parts.collect::<io::Result<_>>()?;
        // The stored state may still name those parts, for the last crew.
        self.commit();
        // All that the workers have in flight must fit in one table when the queues come back.
        self.index.most = usize::from(MAX_ICMDS) / workers;
        for doorbell in 0..2 * QUEUES {
            place.board.doorbells[doorbell].store(self.rung(doorbell).unwrap_or(0), SeqCst);
        }
        let (queues, mut members) = (self.lendable().collect::<Vec<_>>(), Vec::new());
        for (worker, (theirs, ours)) in (1..).zip(parts) {
            let mut member = self.blank_member(Place { worker, ..place.clone() }, theirs);
            for &cqid in queues.iter().skip(worker).step_by(workers) {
                self.hand_over(cqid, &mut member.state, worker);
            }
            member.commit();
            members.push(member);
            self.lent.push((worker, ours));
        }
        self.commit();
        (1..).zip(members).for_each(|(worker, member)| place.crew.give(worker, Box::new(member)));
        Ok(true)
    }

    /// A controller that is set up as this one is, but has no queue and has counted nothing.
    fn blank_member(&self, place: Place, journal: Journal) -> Self {
        let mut member = Self::new(self.id, Health::default());
        let state = &mut *member.state;
        state.live.as_mut_bytes().copy_from_slice(self.state.live.as_bytes());
        state.config.as_mut_bytes().copy_from_slice(self.state.config.as_bytes());
        state.live.sqs.zero();
        state.live.cqs.zero();
        state.live.events.zero();
        member.dirt.add(0..size_of::<State>());
        member.index.most = self.index.most;
        member.memory = self.memory.clone();
        member.interrupts = self.interrupts.share();
        member.mapped_bar = self.mapped_bar.clone();
        (member.journal, member.place) = (Some(journal), Some(place));
        member
    }

    fn hand_over(&mut self, cqid: usize, member: &mut State, worker: usize) {
        let live = &mut self.state.live;
        member.live.cqs[cqid] = live.cqs[cqid];
        live.cqs[cqid].ring.lend(worker);
        for (sqid, sq) in live.sqs.iter_mut().enumerate().filter(|(_, sq)| sq.posts_to(cqid)) {
            member.live.sqs[sqid] = *sq;
            sq.ring.lend(worker);
        }
    }

    /// Opens the parts of `journal` that had queues when an earlier process ended.
    pub(super) fn open_lent(&mut self, journal: &Journal) -> io::Result<()> {
        let cqs = &self.state.live.cqs;
        let holders = (1..MAX_WORKERS).filter(|&it| cqs.iter().any(|cq| cq.ring.holder() == it));
        self.lent = holders.map(|it| Ok((it, journal.part(it)?))).collect::<io::Result<_>>()?;
        Ok(())
    }

    /// Ends the crew, if there is one. The first worker then has every queue.
    pub(super) fn recall(&mut self) {
        if let Some(Place { crew, worker, .. }) = &self.place {
            crew.end();
            if *worker != 0 {
                return;
            }
            (self.place, self.index.most) = (None, MAX_ICMDS.into());
        }
        if self.takeover == Takeover::Briefing {
            return;
        }
        let mut has_failed = false;
        for (worker, part) in std::mem::take(&mut self.lent) {
            let mut journal = part.take().expect("a crew that has ended has dropped its members");
            journal.publish(|entry| post(&self.memory, entry));
            self.take_back(worker, journal.state());
            has_failed |= Csts::from(journal.state().live.csts).cfs();
        }
        if has_failed {
            self.fail("one of its workers has stopped");
        }
    }

    fn take_back(&mut self, worker: usize, member: &State) {
        for doorbell in 2..2 * QUEUES {
            if self.holder(doorbell) != worker {
                continue;
            }
            let (trapped, live) = (self.rung_while_lent(doorbell), &mut self.state.live);
            let ring = if doorbell.is_multiple_of(2) {
                live.sqs[doorbell / 2] = member.live.sqs[doorbell / 2];
                live.sqs[doorbell / 2].ring
            } else {
                live.cqs[doorbell / 2] = member.live.cqs[doorbell / 2];
                // Its vector may have had no eventfd, or its worker no time.
                live.cqs[doorbell / 2].unannounced = 1;
                live.cqs[doorbell / 2].ring
            };
            if ring.is_halted() {
                live.events.raise(Event::INVALID_DOORBELL_VALUE);
            }
            trapped.into_iter().for_each(|value| self.take_doorbell(doorbell, value));
        }
        for entry in member.in_flight.iter().filter(|entry| entry.role == Role::COMMAND) {
            self.add_entry(0, Role::WAITING, (entry.sqid, entry.command));
        }
        for (ours, theirs) in self.state.unflushed.iter_mut().zip(member.unflushed) {
            if ours.cache_epoch().is_none() {
                *ours = theirs;
            }
        }
        self.state.health.add_tally(member.health.tally());
        self.adopt_errors(member);
        self.dirt.add(0..offset_of!(State, in_flight));
    }
}

#[cfg(test)]
mod tests {
    use vhost_nvme_spec::{Command, nvm};
    use vhost_nvme_sys::poller::Waker;
    use vhost_nvme_sys::shared_memory::sealed_file;
    use vhost_nvme_volume::testing::Volumes;

    use super::*;
    use crate::nvme::PAGE;
    use crate::nvme::fuzz::{MEMORY, start};
    use crate::nvme::queues::{CompletionQueue, Ring, SubmissionQueue};
    use crate::nvme::registers::DOORBELLS;
    use crate::vfio_user::{Function, Space};

    #[test]
    fn a_kill_before_a_passed_on_doorbell_is_answered_repeats_no_command() {
        let memory = sealed_file("guest", MEMORY as usize).unwrap();
        let files = Controller::files(false).unwrap();
        let (mut first, mut volumes) = (start(&memory, &files, false), Volumes::new());
        first.state.live.csts = Csts::new().with_rdy(true).into();
        for qid in 1..=2 {
            let ring = |page: usize| Ring::new((2 * qid + page) as u64 * PAGE, 8);
            first.add_cq(qid, CompletionQueue::new(ring(0), None));
            first.add_sq(qid, SubmissionQueue::new(ring(1), qid as u16));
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
        assert_eq!((sq.head, sq.tail, sq.is_halted(), cq.tail), (1, 1, false, 1));
    }
}
