//! Attaching a VMM's files, and carrying on from the state that an earlier worker left in them.

use std::fs::File;
use std::io;

use vhost_nvme_sys::shared_memory::sealed_file;
use vhost_nvme_volume::VolumeEngine;

use super::Controller;
use crate::NamespaceError;
use crate::nvme::bar::BAR_SIZE;
use crate::nvme::doorbells::Doorbells;
use crate::nvme::in_flight::InFlightTable;
use crate::nvme::journal::Journal;
use crate::nvme::state::Unflushed;
use crate::nvme::{format, namespace_changes};

/// How far a controller is in taking over from an earlier worker. The steps come in this order.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Takeover {
    /// The supervisor has yet to replay the VMM's memory and interrupts, so nothing may happen.
    AwaitingReplay,
    /// The volume engine has yet to be told of the unflushed writes.
    InheritingWrites,
    /// A Format NVM may have yet to start again.
    RestartingFormat,
    Done,
}

impl Controller {
    /// Makes the files for one VMM's connection. With `map_doorbells`, nothing announces a command,
    /// so whoever serves the controller must poll without pause.
    pub fn files(map_doorbells: bool) -> io::Result<Vec<File>> {
        let mut files = vec![Journal::create()?];
        if map_doorbells {
            files.push(sealed_file("vhost-nvme-bar0", BAR_SIZE)?);
        }
        Ok(files)
    }

    /// Starts to use the files that [`Self::files`] made. With `is_resumed`, it loads the state
    /// that an earlier worker left in them. The controller must be powered off, with no orphans.
    pub fn attach(&mut self, files: Vec<File>, is_resumed: bool) -> io::Result<()> {
        let mut files = files.into_iter();
        let journal = Journal::open(files.next().ok_or(io::ErrorKind::InvalidInput)?)?;
        self.doorbells = Doorbells::open(files.next())?;
        if is_resumed {
            self.state.load(&journal)?;
            self.in_flight = InFlightTable::recover(&mut self.state);
            self.takeover = Takeover::AwaitingReplay;
            self.open_lent_parts(&journal)?;
        }
        self.state.attach(journal);
        Ok(())
    }

    /// Follows the supervisor's replay, and does what the last worker may have been killed before.
    pub(super) fn end_replay(&mut self) {
        self.takeover = Takeover::InheritingWrites;
        self.state.publish_interrupted_commit(&self.memory);
        self.recall();
        // It may have been killed between a completion and its interrupt.
        for cq in &mut self.state.live_mut().cqs {
            if cq.ring.exists() {
                cq.request_interrupt();
            }
        }
        self.raise_interrupts();
        if self.state.live.management.opcode != 0 {
            // Doing it twice could make two namespaces, so the guest must look at what happened.
            self.management.set_result(Err(NamespaceError::Internal));
        }
    }

    /// Takes the steps that need the volume engine. Returns whether the controller can be polled.
    pub(super) fn continue_takeover(&mut self, engine: &mut VolumeEngine) -> bool {
        if self.takeover == Takeover::InheritingWrites {
            engine
                .connections_mut()
                .inherit_unflushed(self.state.unflushed.map(Unflushed::cache_epoch));
            namespace_changes::record_missed(self.state.live_mut(), engine);
            self.takeover = Takeover::RestartingFormat;
        }
        if self.takeover == Takeover::RestartingFormat && self.restart_format(engine) {
            self.takeover = Takeover::Done;
        }
        self.takeover != Takeover::AwaitingReplay
    }

    /// Starts an earlier worker's Format NVM again, once the volumes have finished what they
    /// recorded of it. Returns whether nothing is left to start.
    fn restart_format(&mut self, engine: &mut VolumeEngine) -> bool {
        if self.state.live.format.opcode == 0 {
            return true;
        }
        if engine.is_formatting() || self.state.config.is_dma_stopped() {
            return false;
        }
        let running = &mut self.state.live_mut().format;
        let command = std::mem::take(running);
        if let Err(status) = format::start(&command, running, engine) {
            self.complete(0, &command, Err(status.into()));
        }
        true
    }
}
