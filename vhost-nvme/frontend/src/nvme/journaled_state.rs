//! The controller's working copy of its state, with what has changed since the last commit.

use std::io;
use std::mem::offset_of;
use std::ops::Deref;

use vhost_nvme_spec::Completion;
use vhost_nvme_spec::log::ErrorEntry;
use vhost_nvme_volume::VolumeEngine;
use zerocopy::{FromZeros, IntoBytes};

use super::journal::{DirtyLines, Journal, MAX_POSTS, Post};
use super::pci::ConfigSpace;
use super::queues::{CompletionQueue, SubmissionQueue};
use super::state::{AdminRegisters, DeferredWork, InFlight, Live, State, Unflushed, VERSION};
use crate::Health;
use crate::guest_memory::{BadAddress, GuestMemory};

/// A [`State`], its journal, and the completions that wait for the next commit.
///
/// It dereferences to the state for reading. Every change goes through a method, because a commit
/// compares only some of the state with the journal:
///
/// - What any command may change is always compared: the header, the health counters, and [`Live`]
///   as far as its queues are in use.
/// - The registers are compared after [`Self::mark_registers_dirty`].
/// - The error log, the unflushed writes and the in-flight table are marked by their methods.
pub(super) struct JournaledState {
    state: Box<State>,
    /// The journal, while a VMM is attached.
    journal: Option<Journal>,
    dirty: DirtyLines,
    /// The completions that the guest will see after the next commit.
    posts: Vec<Post>,
}

impl Deref for JournaledState {
    type Target = State;

    fn deref(&self) -> &State {
        &self.state
    }
}

impl JournaledState {
    /// Makes a state that is all zeros but for these counters, and has no journal.
    pub(super) fn new(health: Health) -> Self {
        let mut state = State::new_box_zeroed().expect("there is memory for one controller");
        state.version = VERSION;
        state.health = health;
        Self { state, journal: None, dirty: DirtyLines::NONE, posts: Vec::with_capacity(MAX_POSTS) }
    }

    pub(super) fn journal(&self) -> Option<&Journal> {
        self.journal.as_ref()
    }

    /// Commits to `journal` from now on. The first commit compares the whole state.
    pub(super) fn attach(&mut self, journal: Journal) {
        self.dirty.add(0..size_of::<State>());
        self.journal = Some(journal);
    }

    /// Lets go of the journal, leaving it as it was at the last commit.
    pub(super) fn detach(&mut self) {
        self.journal = None;
        self.posts.clear();
    }

    /// Replaces the state with the one that an earlier worker left in `journal`.
    pub(super) fn load(&mut self, journal: &Journal) -> io::Result<()> {
        if journal.state().version != VERSION {
            return Err(io::Error::other("its controller's state is of another release"));
        }
        let stored_health = self.state.health;
        self.state.as_mut_bytes().copy_from_slice(journal.state().as_bytes());
        // If the VMM came while there was no worker, its journal's counters started from zero.
        if self.state.health.power_cycles < stored_health.power_cycles {
            self.state.health = stored_health;
        }
        Ok(())
    }

    pub(super) fn live_mut(&mut self) -> &mut Live {
        &mut self.state.live
    }

    pub(super) fn health_mut(&mut self) -> &mut Health {
        &mut self.state.health
    }

    pub(super) fn set_powered(&mut self, is_powered: bool) {
        self.state.powered = is_powered.into();
    }

    pub(super) fn defer(&mut self, task: DeferredWork) {
        self.state.deferred.add(task);
    }

    /// Removes a deferred task, and returns whether it was due.
    pub(super) fn take_deferred(&mut self, task: DeferredWork) -> bool {
        self.state.deferred.take(task)
    }

    pub(super) fn config_mut(&mut self) -> &mut ConfigSpace {
        &mut self.state.config
    }

    pub(super) fn msix_table_mut(&mut self) -> &mut [u32] {
        &mut self.state.msix_table
    }

    pub(super) fn admin_mut(&mut self) -> &mut AdminRegisters {
        &mut self.state.admin
    }

    /// Has the next commit compare all that a register access can change, which is everything but
    /// the in-flight table.
    pub(super) fn mark_registers_dirty(&mut self) {
        self.dirty.add(0..offset_of!(State, in_flight));
    }

    pub(super) fn set_in_flight(&mut self, slot: usize, entry: InFlight) {
        self.state.in_flight[slot] = entry;
        let start = offset_of!(State, in_flight) + slot * size_of::<InFlight>();
        self.dirty.add(start..start + size_of::<InFlight>());
    }

    /// Copies from `engine` which targets have unflushed writes. The next worker must know that a
    /// write needs flushing, so this comes before the write is acknowledged. Returns whether there
    /// is anything to commit.
    pub(super) fn record_unflushed(&mut self, engine: &mut VolumeEngine) -> bool {
        let mut has_changed = false;
        for (target, cache_epoch) in engine.connections_mut().unflushed_changes() {
            has_changed |= self.state.unflushed[target].cache_epoch() != cache_epoch;
            self.state.unflushed[target] = Unflushed::new(cache_epoch);
            let start = offset_of!(State, unflushed) + target * size_of::<Unflushed>();
            self.dirty.add(start..start + size_of::<Unflushed>());
        }
        has_changed
    }

    /// Counts an error, and adds it to the error log under its new count.
    pub(super) fn log_error(&mut self, entry: ErrorEntry, is_media_error: bool) {
        self.state.health.errors += 1;
        self.state.health.media_errors += u64::from(is_media_error);
        self.push_error(ErrorEntry { error_count: self.state.health.errors, ..entry });
    }

    fn push_error(&mut self, entry: ErrorEntry) {
        self.dirty.add(offset_of!(State, errors)..offset_of!(State, live));
        self.state.errors.rotate_right(1);
        self.state.errors[0] = entry;
    }

    /// Adds the unflushed writes, the counters and the errors of a crew's member to this state.
    pub(super) fn merge(&mut self, member: &State) {
        for (ours, theirs) in self.state.unflushed.iter_mut().zip(member.unflushed) {
            if ours.cache_epoch().is_none() {
                *ours = theirs;
            }
        }
        for entry in member.errors.iter().rev().filter(|entry| entry.error_count != 0) {
            let error_count = self.state.health.errors + entry.error_count;
            self.push_error(ErrorEntry { error_count, ..*entry });
        }
        let health = &mut self.state.health;
        health.add_io_counters(member.health.io_counters());
        health.errors += member.health.errors;
        health.media_errors += member.health.media_errors;
        self.mark_registers_dirty();
    }

    /// Queues a completion, which the next commit writes to `address` in guest memory.
    pub(super) fn post(
        &mut self,
        address: u64,
        entry: Completion,
        memory: &GuestMemory,
    ) -> Result<(), BadAddress> {
        memory.check(address, size_of::<Completion>(), true)?;
        self.posts.push(Post { address, entry });
        Ok(())
    }

    /// How many completions wait for the next commit.
    pub(super) fn pending_completions(&self) -> usize {
        self.posts.len()
    }

    /// Stores the state in the journal, and only then writes the completions to the guest.
    pub(super) fn commit(&mut self, memory: &GuestMemory) {
        let used = self.state.live.queues_used();
        let sqs = offset_of!(State, live.sqs);
        let cqs = offset_of!(State, live.cqs);
        for bytes in [
            0..offset_of!(State, config),
            offset_of!(State, health)..offset_of!(State, errors),
            offset_of!(State, live)..sqs + used * size_of::<SubmissionQueue>(),
            cqs..cqs + used * size_of::<CompletionQueue>(),
            offset_of!(State, live.features)..offset_of!(State, unflushed),
        ] {
            self.dirty.add(bytes);
        }
        if let Some(journal) = &mut self.journal {
            let dirty = std::mem::replace(&mut self.dirty, DirtyLines::NONE);
            journal.commit(&self.state, dirty, &self.posts);
            journal.publish(|post| post.write_to(memory));
            debug_assert!(
                journal.state().as_bytes() == self.state.as_bytes(),
                "a change is unmarked"
            );
        }
        self.posts.clear();
    }

    /// Writes the completions of an earlier worker's last commit, if it was killed before it had.
    pub(super) fn publish_interrupted_commit(&mut self, memory: &GuestMemory) {
        if let Some(journal) = &mut self.journal {
            journal.publish(|post| post.write_to(memory));
        }
    }
}
