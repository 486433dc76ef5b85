//! The I/O commands that have been taken from the guest and not yet completed.

use vhost_nvme_spec::Command;
use vhost_nvme_transport::Tag;
use vhost_nvme_volume::{MAX_ICMDS, VolumeEngine};

use super::journaled_state::JournaledState;
use super::state::{DeferredWork, InFlight, Role, State};

/// How many entries the table has.
pub(super) const SLOTS: usize = MAX_ICMDS as usize;

/// Manages the in-flight table, whose entries are part of the journaled state.
///
/// An entry's slot is not its iCMD's tag, since a command outlives its iCMD when the worker is
/// replaced. This holds what only the present worker knows, and every change to an entry goes
/// through it.
pub(super) struct InFlightTable {
    slot_by_tag: Vec<u16>,
    free_slots: Vec<u16>,
    /// How many entries are [`Role::WAITING`]. No new command is taken until they have started.
    waiting: usize,
    /// No new command is taken while this many entries are in use.
    limit: usize,
}

impl Default for InFlightTable {
    fn default() -> Self {
        Self {
            slot_by_tag: vec![0; SLOTS],
            free_slots: (0..MAX_ICMDS).rev().collect(),
            waiting: 0,
            limit: SLOTS,
        }
    }
}

impl InFlightTable {
    /// Takes over the entries that an earlier worker left. Its iCMDs ended with it, so its commands
    /// wait to be started again.
    pub(super) fn recover(state: &mut JournaledState) -> Self {
        let mut table = Self { free_slots: Vec::with_capacity(SLOTS), ..Self::default() };
        for slot in (0..SLOTS).rev() {
            let mut entry = state.in_flight[slot];
            entry.role = match entry.role {
                Role::COMMAND | Role::WAITING => Role::WAITING,
                _ => Role::FREE,
            };
            table.store(state, slot, entry);
        }
        table
    }

    /// Whether a new command may be taken from the guest.
    pub(super) fn takes_commands(&self) -> bool {
        self.waiting == 0 && SLOTS - self.free_slots.len() < self.limit
    }

    /// How many commands wait to be started again.
    pub(super) fn waiting(&self) -> usize {
        self.waiting
    }

    pub(super) fn limit(&self) -> usize {
        self.limit
    }

    /// Takes no new command while `limit` entries are in use.
    pub(super) fn set_limit(&mut self, limit: usize) {
        self.limit = limit;
    }

    /// Writes an entry to a slot that is not counted as waiting.
    fn store(&mut self, state: &mut JournaledState, slot: usize, entry: InFlight) {
        state.set_in_flight(slot, entry);
        match entry.role {
            Role::FREE => self.free_slots.push(slot as u16),
            Role::WAITING => self.waiting += 1,
            _ => self.slot_by_tag[usize::from(entry.tag)] = slot as u16,
        }
    }

    fn replace(&mut self, state: &mut JournaledState, slot: usize, entry: InFlight) {
        self.waiting -= usize::from(state.in_flight[slot].role == Role::WAITING);
        self.store(state, slot, entry);
    }

    fn add(&mut self, state: &mut JournaledState, entry: InFlight) {
        let slot = self.free_slots.pop().expect("there are as many places as tags");
        self.replace(state, slot.into(), entry);
    }

    /// Adds a guest's command, whose iCMD has started.
    pub(super) fn add_command(
        &mut self,
        state: &mut JournaledState,
        tag: Tag,
        sqid: u16,
        command: Command,
    ) {
        self.add(state, InFlight { command, sqid, role: Role::COMMAND, tag, reserved: 0 });
    }

    /// Adds a command that a member of the crew left unfinished.
    pub(super) fn add_waiting(&mut self, state: &mut JournaledState, sqid: u16, command: Command) {
        self.add(state, InFlight { command, sqid, role: Role::WAITING, tag: 0, reserved: 0 });
    }

    /// Adds the flush that completes a shutdown.
    pub(super) fn add_shutdown_flush(&mut self, state: &mut JournaledState, tag: Tag) {
        self.add(state, InFlight { role: Role::SHUTDOWN, tag, ..InFlight::default() });
    }

    /// Records that the waiting command in `slot` has a new iCMD.
    pub(super) fn mark_restarted(&mut self, state: &mut JournaledState, slot: usize, tag: Tag) {
        let entry = InFlight { role: Role::COMMAND, tag, ..state.in_flight[slot] };
        self.replace(state, slot, entry);
    }

    /// The entry of a running iCMD.
    pub(super) fn get(&self, state: &State, tag: Tag) -> InFlight {
        state.in_flight[usize::from(self.slot_by_tag[usize::from(tag)])]
    }

    /// Frees the entry of a running iCMD.
    pub(super) fn remove(&mut self, state: &mut JournaledState, tag: Tag) {
        self.free_slot(state, self.slot_by_tag[usize::from(tag)].into());
    }

    pub(super) fn free_slot(&mut self, state: &mut JournaledState, slot: usize) {
        let entry = InFlight { role: Role::FREE, ..state.in_flight[slot] };
        self.replace(state, slot, entry);
    }

    /// Orphans the entries that `is_chosen` picks, and returns how many there were. An orphan never
    /// completes, and [`Self::drop_orphans`] abandons its iCMD.
    pub(super) fn orphan(
        &mut self,
        state: &mut JournaledState,
        is_chosen: impl Fn(&InFlight) -> bool,
    ) -> u16 {
        let mut count = 0;
        for slot in 0..SLOTS {
            let entry = &state.in_flight[slot];
            if !matches!(entry.role, Role::FREE | Role::ORPHAN) && is_chosen(entry) {
                self.orphan_slot(state, slot);
                count += 1;
            }
        }
        state.defer(DeferredWork::DROP_ORPHANS);
        count
    }

    /// Orphans the first command that has these identifiers, and returns it.
    pub(super) fn orphan_command(
        &mut self,
        state: &mut JournaledState,
        sqid: u16,
        cid: u16,
    ) -> Option<Command> {
        state.defer(DeferredWork::DROP_ORPHANS);
        let slot = state.in_flight.iter().position(|entry| {
            matches!(entry.role, Role::COMMAND | Role::WAITING)
                && entry.sqid == sqid
                && entry.command.cid == cid
        })?;
        self.orphan_slot(state, slot);
        Some(state.in_flight[slot].command)
    }

    fn orphan_slot(&mut self, state: &mut JournaledState, slot: usize) {
        let entry = state.in_flight[slot];
        // A waiting command has no iCMD to abandon.
        let role = if entry.role == Role::WAITING { Role::FREE } else { Role::ORPHAN };
        self.replace(state, slot, InFlight { role, ..entry });
    }

    /// Abandons the iCMDs of the orphans, and frees their entries.
    pub(super) fn drop_orphans(&mut self, state: &mut JournaledState, engine: &mut VolumeEngine) {
        if state.take_deferred(DeferredWork::DROP_ORPHANS) {
            for slot in 0..SLOTS {
                if let InFlight { role: Role::ORPHAN, tag, .. } = state.in_flight[slot] {
                    self.remove(state, tag);
                    engine.abandon(tag);
                }
            }
        }
    }
}
