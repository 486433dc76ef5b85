//! A command's path through the controller: from its submission queue to its handler, and from
//! there to its completion queue.

use vhost_nvme_spec::log::ErrorEntry;
use vhost_nvme_spec::{Command, Completion};
use vhost_nvme_transport::Tag;
use vhost_nvme_volume::{Fault, Refusal, VolumeEngine};

use super::{Controller, NOT_SHARED, Started};
use crate::nvme::bit_set::BitSet;
use crate::nvme::in_flight::SLOTS;
use crate::nvme::state::{InFlight, Role};
use crate::nvme::{doorbells, io, logs};

/// The most commands taken in one poll, so that those taken are sent without long delay.
const BATCH: usize = 128;

/// Completions are posted this many at a time, so that a guest which polls can prepare its next
/// commands while the rest are decrypted.
const POSTS_AT_ONCE: usize = 8;

impl Controller {
    /// Takes commands from each queue in turn. Returns whether there were any.
    pub(super) fn fetch(&mut self, engine: &mut VolumeEngine) -> bool {
        let queues = self.state.live.queues_used();
        let burst = self.state.live.features.burst().min(BATCH);
        let mut sqid = self.state.live_mut().begin_round();
        let mut busy_queues = BitSet::EMPTY;
        let mut taken = 0;
        let mut taken_when_doorbells_were_read = 0;
        let mut idle_turns = 0;
        engine.begin_batch();
        while idle_turns < queues && taken < BATCH {
            let mut count = 0;
            while count < burst && self.fetch_one(sqid, engine) {
                count += 1;
            }
            taken += count;
            if count > 0 && sqid != 0 {
                busy_queues.insert(sqid);
            }
            idle_turns = if count == 0 { idle_turns + 1 } else { 0 };
            sqid = if sqid + 1 == queues { 0 } else { sqid + 1 };
            // Commands that the guest has submitted meanwhile can share packets with those taken.
            if idle_turns == queues
                && taken > taken_when_doorbells_were_read
                && self.state.live.takes_commands()
            {
                idle_turns = 0;
                taken_when_doorbells_were_read = taken;
                self.read_doorbells();
            }
        }
        for sqid in busy_queues.iter() {
            doorbells::disarm(sqid, &self.state.live, &self.memory);
        }
        taken > 0
    }

    /// Takes a queue's next command, if it has one that can start now. Returns whether it did.
    fn fetch_one(&mut self, sqid: usize, engine: &mut VolumeEngine) -> bool {
        let live = &self.state.live;
        let sq = live.sqs[sqid];
        let cq = &live.cqs[sq.cqid()];
        let is_stopped = sq.ring.is_halted() || cq.ring.is_halted() || live.csts().cfs();
        let is_full = sqid != 0 && (!self.in_flight.takes_commands() || engine.has_full_batch());
        if sq.ring.is_empty() || sq.ring.is_lent() || is_stopped || is_full || !cq.has_room() {
            return false;
        }
        let Ok(command) = self.memory.read_value(sq.address_of(sq.ring.head())) else {
            self.fail("a submission queue has left guest memory");
            return false;
        };
        let outcome = match self.start_command(sqid, &command, engine) {
            Err(Refusal::Busy) => return false,
            Err(Refusal::Failed(fault)) => Err(fault),
            Ok(started) => Ok(started),
        };
        let live = self.state.live_mut();
        live.sqs[sqid].consume(sq.ring.head());
        if !matches!(outcome, Ok(Started::Parked)) {
            live.cqs[sq.cqid()].reserve();
        }
        if sqid == 0 {
            doorbells::arm_admin(live, &self.memory);
        }
        match outcome {
            Ok(Started::Done(result)) => self.complete(sqid as u16, &command, Ok(result)),
            Err(fault) => self.complete(sqid as u16, &command, Err(fault)),
            Ok(Started::Running | Started::Parked) => {}
        }
        true
    }

    fn start_command(
        &mut self,
        sqid: usize,
        command: &Command,
        engine: &mut VolumeEngine,
    ) -> Result<Started, Refusal> {
        if sqid == 0 {
            if *command == Command::default() && self.log_limiter.allow() {
                // A file that the VMM maps privately still arrives here, but stays blank.
                tracing::warn!("an admin command is blank, so perhaps {NOT_SHARED}");
            }
            return self.start_admin(command, engine);
        }
        let tag = self.start_io(command, engine)?;
        self.in_flight.add_command(&mut self.state, tag, sqid as u16, *command);
        Ok(Started::Running)
    }

    fn start_io(&self, command: &Command, engine: &mut VolumeEngine) -> Result<Tag, Refusal> {
        io::start(command, &self.memory, self.state.live.features.write_cache(), engine)
    }

    /// Starts the commands that an earlier worker or a crew left unfinished, as far as there is
    /// room. Returns whether fewer are waiting now.
    pub(super) fn restart_waiting(&mut self, engine: &mut VolumeEngine) -> bool {
        let waiting_before = self.in_flight.waiting();
        if waiting_before == 0 {
            return false;
        }
        for slot in 0..SLOTS {
            let InFlight { command, sqid, role, .. } = self.state.in_flight[slot];
            if role != Role::WAITING {
                continue;
            }
            match self.start_io(&command, engine) {
                Ok(tag) => self.in_flight.mark_restarted(&mut self.state, slot, tag),
                Err(Refusal::Busy) => {}
                Err(Refusal::Failed(fault)) => {
                    self.in_flight.free_slot(&mut self.state, slot);
                    self.complete(sqid, &command, Err(fault));
                }
            }
        }
        self.in_flight.waiting() < waiting_before
    }

    /// Completes every command whose iCMD has ended, and commits. Returns whether there were any.
    pub(super) fn finish_io(&mut self, engine: &mut VolumeEngine) -> bool {
        let mut progress = false;
        while let Some(tag) = engine.next_done() {
            if !progress {
                self.state.record_unflushed(engine);
                progress = true;
            }
            let InFlight { command, sqid, role, .. } = self.in_flight.get(&self.state, tag);
            let outcome = match role {
                Role::COMMAND => io::collect(tag, &command, &self.memory, engine),
                _ => engine.collect(tag, |_, _| Ok(())),
            };
            let Some(outcome) = outcome else { continue };
            self.in_flight.remove(&mut self.state, tag);
            if role == Role::SHUTDOWN {
                self.finish_shutdown(outcome.is_ok());
            } else {
                if outcome.is_ok() {
                    io::count(&command, self.state.health_mut(), engine);
                }
                self.complete(sqid, &command, outcome.map(|()| 0));
            }
            // A completion that cannot be posted stops the controller, and orphans the rest.
            self.drop_orphans(engine);
            if self.state.pending_completions() >= POSTS_AT_ONCE {
                self.commit_commands();
            }
        }
        if progress {
            self.commit_commands();
        }
        progress
    }

    /// Completes a command, in the entry reserved for it. The guest sees that at the next commit.
    pub(super) fn complete(&mut self, sqid: u16, command: &Command, outcome: Result<u32, Fault>) {
        let sq = self.state.live.sqs[usize::from(sqid)];
        let mut entry = Completion {
            dw0: outcome.unwrap_or(0),
            sq_head: sq.ring.head(),
            sq_id: sqid,
            cid: command.cid,
            status_phase: self.state.live.cqs[sq.cqid()].phase(),
            ..Completion::default()
        };
        if let Err(fault) = outcome {
            entry.status_phase |= fault.status_field() | Completion::MORE;
            let error = logs::command_error(&entry, command.nsid, fault);
            self.log_error(error, fault.status.is_integrity_error());
        }
        let address = self.state.live_mut().cqs[sq.cqid()].push();
        if self.state.post(address, entry, &self.memory).is_err() {
            self.fail("a completion queue has left guest memory");
        }
    }

    /// Adds an entry to the error log.
    pub(super) fn log_error(&mut self, entry: ErrorEntry, is_media_error: bool) {
        // The guest reads only the first reactor's log, so a member with an error ends the crew.
        if let Some(membership) = &self.membership
            && !membership.is_first()
        {
            membership.crew().end();
        }
        self.state.log_error(entry, is_media_error);
    }
}
