//! The table of I/O commands that have been taken and not completed.

use std::mem::offset_of;

use vhost_nvme_spec::Command;
use vhost_nvme_transport::Tag;
use vhost_nvme_volume::{MAX_ICMDS, Refusal, VolumeEngine};

use super::Controller;
use super::state::{Chores, InFlight, Role, State};

/// What one process knows of the table. A command outlives its tag when the worker is replaced.
pub(super) struct Index {
    /// By the iCMD's tag.
    places: Vec<u16>,
    free: Vec<u16>,
    /// How many entries are [`Role::WAITING`]. No new command is taken before them.
    pub(super) waiting: usize,
    /// With this many entries, no new command is taken either.
    pub(super) most: usize,
}

impl Index {
    pub(super) fn takes_commands(&self) -> bool {
        self.waiting == 0 && usize::from(MAX_ICMDS) - self.free.len() < self.most
    }
}

impl Default for Index {
    fn default() -> Self {
        let (most, free) = (MAX_ICMDS.into(), (0..MAX_ICMDS).rev().collect());
        Self { places: vec![0; most], free, waiting: 0, most }
    }
}

impl Controller {
    fn set_entry(&mut self, place: u16, entry: InFlight) {
        let old = std::mem::replace(&mut self.state.in_flight[usize::from(place)], entry);
        let start = offset_of!(State, in_flight) + usize::from(place) * size_of::<InFlight>();
        self.dirt.add(start..start + size_of::<InFlight>());
        self.index.waiting -= usize::from(old.role == Role::WAITING);
        self.index.waiting += usize::from(entry.role == Role::WAITING);
        match entry.role {
            Role::FREE => self.index.free.push(place),
            Role::WAITING => {}
            _ => self.index.places[usize::from(entry.tag)] = place,
        }
    }

    pub(super) fn add_entry(&mut self, tag: Tag, role: Role, (sqid, command): (u16, Command)) {
        let place = self.index.free.pop().expect("there are as many places as tags");
        self.set_entry(place, InFlight { command, sqid, role, tag, reserved: 0 });
    }

    pub(super) fn entry(&self, tag: Tag) -> InFlight {
        self.state.in_flight[usize::from(self.index.places[usize::from(tag)])]
    }

    pub(super) fn remove_entry(&mut self, tag: Tag) {
        self.set_entry(
            self.index.places[usize::from(tag)],
            InFlight { role: Role::FREE, ..self.entry(tag) },
        );
    }

    /// Takes the commands in flight that `chosen` picks from the guest, and returns how many.
    pub(super) fn orphan(&mut self, mut chosen: impl FnMut(&InFlight) -> bool) -> u16 {
        self.recall();
        let mut count = 0;
        for place in 0..MAX_ICMDS {
            let entry = self.state.in_flight[usize::from(place)];
            if !matches!(entry.role, Role::FREE | Role::ORPHAN) && chosen(&entry) {
                let role = if entry.role == Role::WAITING { Role::FREE } else { Role::ORPHAN };
                self.set_entry(place, InFlight { role, ..entry });
                count += 1;
            }
        }
        self.state.chores.add(Chores::DROP_ORPHANS);
        count
    }

    /// Gives up the iCMDs of commands that have been taken from the guest.
    pub fn drop_orphans(&mut self, engine: &mut VolumeEngine) {
        if self.state.chores.take(Chores::DROP_ORPHANS) {
            for place in 0..usize::from(MAX_ICMDS) {
                if let InFlight { role: Role::ORPHAN, tag, .. } = self.state.in_flight[place] {
                    self.remove_entry(tag);
                    engine.abandon(tag);
                }
            }
        }
    }

    /// Makes the table that an earlier process left this one's. Its iCMDs ended with it.
    pub(super) fn adopt_entries(&mut self) {
        self.index = Index { free: Vec::with_capacity(MAX_ICMDS.into()), ..Index::default() };
        for place in (0..MAX_ICMDS).rev() {
            let entry = std::mem::take(&mut self.state.in_flight[usize::from(place)]);
            let is_wanted = matches!(entry.role, Role::COMMAND | Role::WAITING);
            self.set_entry(
                place,
                InFlight { role: if is_wanted { Role::WAITING } else { Role::FREE }, ..entry },
            );
        }
    }

    /// Starts those commands again, as far as there is room. Returns whether there were any.
    pub(super) fn restart_waiting(&mut self, engine: &mut VolumeEngine) -> bool {
        let before = self.index.waiting;
        for place in 0..if before > 0 { MAX_ICMDS } else { 0 } {
            let entry = self.state.in_flight[usize::from(place)];
            match (entry.role == Role::WAITING).then(|| self.start_io(&entry.command, engine)) {
                None | Some(Err(Refusal::Busy)) => {}
                Some(Ok(tag)) => {
                    self.set_entry(place, InFlight { role: Role::COMMAND, tag, ..entry })
                }
                Some(Err(Refusal::Failed(fault))) => {
                    self.set_entry(place, InFlight { role: Role::FREE, ..entry });
                    self.complete(entry.sqid, &entry.command, Err(fault));
                }
            }
        }
        self.index.waiting < before
    }
}
