//! Keeping the state for the next process, and carrying on from what the last one kept.

use std::fs::File;
use std::io;
use std::mem::offset_of;
use std::sync::Arc;

use vhost_nvme_sys::shared_memory::{SharedDwords, sealed_file};
use vhost_nvme_volume::VolumeEngine;
use zerocopy::IntoBytes;

use super::Controller;
use super::journal::{Dirt, Journal, Post};
use super::queues::{CompletionQueue, SubmissionQueue};
use super::registers::BAR_SIZE;
use super::state::{self, State};
use crate::guest_memory::GuestMemory;

/// How far a controller is in taking over from an earlier process.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Takeover {
    /// Guest memory and the interrupts have yet to be given again, so nothing may happen.
    Briefing,
    /// The initiator has yet to be told of unflushed writes.
    Inheriting,
    /// A Format NVM has yet to start again.
    Formatting,
    Done,
}

pub(super) fn post(memory: &GuestMemory, &Post { address, entry }: &Post) {
    // The last dword has the phase tag, which hands the entry to the guest. The address has been
    // checked, and a VMM that has taken the memory away since wants nothing there.
    let [.., last]: [u32; 4] = zerocopy::transmute!(entry);
    let _ = memory
        .write(address, &entry.as_bytes()[..12])
        .and_then(|()| memory.store(address + 12, last));
}

impl Controller {
    /// Makes the files for one VMM's connection. With `map_doorbells`, nothing announces a command,
    /// so whoever serves it must poll without pause.
    pub fn files(map_doorbells: bool) -> io::Result<Vec<File>> {
        let bar = map_doorbells.then(|| sealed_file("vhost-nvme-bar0", BAR_SIZE));
        [Journal::create()].into_iter().chain(bar).collect()
    }

    /// Takes those files. The controller must be powered off, with no orphans.
    pub fn attach(&mut self, files: Vec<File>, is_resumed: bool) -> io::Result<()> {
        let mut files = files.into_iter();
        let journal = Journal::open(files.next().ok_or(io::ErrorKind::InvalidInput)?)?;
        self.mapped_bar = files.next().map(SharedDwords::open).transpose()?.map(Arc::new);
        self.dirt.add(0..size_of::<State>());
        if is_resumed {
            if journal.state().version != state::VERSION {
                return Err(io::Error::other("its controller's state is of another release"));
            }
            let stored = self.state.health;
            self.state.as_mut_bytes().copy_from_slice(journal.state().as_bytes());
            // A VMM that came while there was no worker has counted from nothing.
            if self.state.health.power_cycles < stored.power_cycles {
                self.state.health = stored;
            }
            self.adopt_entries();
            self.takeover = Takeover::Briefing;
            self.open_lent(&journal)?;
        }
        self.journal = Some(journal);
        Ok(())
    }

    /// Ends the briefing, and makes up for what the last process may not have got round to.
    pub(super) fn end_briefing(&mut self) {
        self.takeover = Takeover::Inheriting;
        self.journal.iter_mut().for_each(|it| it.publish(|entry| post(&self.memory, entry)));
        self.recall();
        self.announce_every_queue();
        if self.state.live.management.opcode != 0 {
            // Doing it twice could make two namespaces, so the guest must look at what happened.
            self.complete_namespace_request(Err(crate::NamespaceError::Internal));
        }
    }

    /// Takes the steps that need the initiator. Returns whether the controller can be polled.
    pub(super) fn take_over(&mut self, engine: &mut VolumeEngine) -> bool {
        if self.takeover == Takeover::Inheriting {
            engine
                .connections_mut()
                .inherit_unflushed(self.state.unflushed.map(state::Unflushed::cache_epoch));
            self.notice_missed_changes(engine);
            self.takeover = Takeover::Formatting;
        }
        if self.takeover == Takeover::Formatting && self.restart_format(engine) {
            self.takeover = Takeover::Done;
        }
        self.takeover != Takeover::Briefing
    }

    /// Before a write is acknowledged, the next process must know that it needs flushing. Returns
    /// whether there is anything to commit.
    pub(super) fn note_unflushed(&mut self, engine: &mut VolumeEngine) -> bool {
        let mut has_changed = false;
        for (target, cache_epoch) in engine.connections_mut().unflushed_changes() {
            has_changed |= self.state.unflushed[target].cache_epoch() != cache_epoch;
            self.state.unflushed[target] = state::Unflushed::new(cache_epoch);
            let start = offset_of!(State, unflushed) + target * size_of::<state::Unflushed>();
            self.dirt.add(start..start + size_of::<state::Unflushed>());
        }
        has_changed
    }

    /// Commits after a register access, which may have changed anything.
    pub(super) fn commit(&mut self) {
        self.dirt.add(0..offset_of!(State, in_flight));
        self.commit_commands();
    }

    /// Makes the state last, and only then tells the guest what has ended. It looks for changes where
    /// every command makes them, and where `dirt` says.
    pub(super) fn commit_commands(&mut self) {
        if self.takeover == Takeover::Briefing {
            return;
        }
        let used = self.state.live.queues_used as usize;
        for bytes in [
            0..offset_of!(State, config),
            offset_of!(State, health)..offset_of!(State, errors),
            offset_of!(State, live)
                ..offset_of!(State, live.sqs) + used * size_of::<SubmissionQueue>(),
            offset_of!(State, live.cqs)
                ..offset_of!(State, live.cqs) + used * size_of::<CompletionQueue>(),
            offset_of!(State, live.features)..offset_of!(State, unflushed),
        ] {
            self.dirt.add(bytes);
        }
        self.place.iter().for_each(|place| place.post_tally(&self.state.health));
        if let Some(journal) = &mut self.journal {
            journal.commit(&self.state, std::mem::replace(&mut self.dirt, Dirt::NONE), &self.posts);
            journal.publish(|entry| post(&self.memory, entry));
            debug_assert!(
                journal.state().as_bytes() == self.state.as_bytes(),
                "a change is unmarked"
            );
        }
        self.posts.clear();
    }
}
