//! Admin commands: which handler takes each, and the two that reach into I/O (section 5).

use vhost_nvme_spec::admin::{FormatDword, Opcode, SecureErase};
use vhost_nvme_spec::identify::Cns;
use vhost_nvme_spec::{Command, DataPointer, NSID_ALL, Status};
use vhost_nvme_volume::{GuestFormat, Nsid, Refusal, VolumeEngine};

use super::Controller;
use super::events::inventory;
use super::identify::offers_cryptographic_erase;
use super::queues::Started;
use super::resume::Takeover;
use super::sharing::Place;
use super::state::Role;

/// The namespaces that a command names.
fn named(command: &Command, engine: &VolumeEngine) -> impl Iterator<Item = Nsid> + use<> {
    let named = engine.nsids().filter(|nsid| [NSID_ALL, nsid.get()].contains(&command.nsid));
    named.collect::<Vec<_>>().into_iter()
}

impl Controller {
    pub(super) fn admin(
        &mut self,
        command: &Command,
        engine: &mut VolumeEngine,
    ) -> Result<Started, Refusal> {
        let only_asks = matches!(
            Opcode(command.opcode),
            Opcode::IDENTIFY
                | Opcode::GET_FEATURES
                | Opcode::GET_LOG_PAGE
                | Opcode::ASYNC_EVENT_REQUEST
        );
        if !only_asks || self.place.as_ref().is_some_and(Place::is_over) {
            self.recall();
        }
        if command.is_fused() || command.data_pointer() != DataPointer::PRP {
            return Err(Status::INVALID_FIELD.into());
        }
        match Opcode(command.opcode) {
            Opcode::NAMESPACE_MANAGEMENT | Opcode::NAMESPACE_ATTACHMENT => {
                self.start_management(command, engine).map(|()| Started::Running)
            }
            Opcode::FORMAT_NVM if named(command, engine).any(|it| engine.is_held(it)) => {
                Err(Refusal::Busy)
            }
            _ => Ok(self.run_admin(command, engine)?),
        }
    }

    fn run_admin(
        &mut self,
        command: &Command,
        engine: &mut VolumeEngine,
    ) -> Result<Started, Status> {
        let done = |()| Started::Done(0);
        match Opcode(command.opcode) {
            Opcode::CREATE_CQ => self.create_cq(command).map(done),
            Opcode::CREATE_SQ => self.create_sq(command).map(done),
            Opcode::DELETE_CQ => self.delete_cq(command).map(done),
            Opcode::DELETE_SQ => self.delete_sq(command, engine).map(done),
            Opcode::IDENTIFY => {
                self.state.live.inventory = inventory(engine);
                self.identify(command, engine)?;
                self.has_listed |=
                    Cns(command.cdw10 as u8) == Cns::ACTIVE_NAMESPACES && command.nsid == 0;
                Ok(Started::Done(0))
            }
            Opcode::GET_LOG_PAGE => self.get_log_page(command).map(done),
            Opcode::GET_FEATURES => self.get_feature(command, engine).map(Started::Done),
            Opcode::SET_FEATURES => self.set_feature(command, engine).map(Started::Done),
            Opcode::DOORBELL_BUFFER_CONFIG => self.configure_shadows(command).map(done),
            Opcode::ABORT => Ok(Started::Done(u32::from(!self.abort(command, engine)))),
            Opcode::FORMAT_NVM => self.start_format(command, engine).map(|()| Started::Running),
            Opcode::ASYNC_EVENT_REQUEST => {
                self.state.live.events.add_request(command.cid).map(|()| Started::Parked)
            }
            _ => Err(Status::INVALID_OPCODE),
        }
    }

    /// Aborts an I/O command that is in flight, and returns whether there was one.
    ///
    /// An aborted write may still land, but before any command that starts later.
    fn abort(&mut self, abort: &Command, engine: &mut VolumeEngine) -> bool {
        let (sqid, cid) = (abort.cdw10 as u16, (abort.cdw10 >> 16) as u16);
        let mut found = None;
        self.orphan(|entry| {
            let is_it =
                entry.role != Role::SHUTDOWN && (entry.sqid, entry.command.cid) == (sqid, cid);
            is_it && found.is_none() && found.replace(entry.command).is_none()
        });
        self.drop_orphans(engine);
        let Some(command) = found else { return false };
        self.complete(sqid, &command, Err(Status::ABORT_REQUESTED.into()));
        true
    }

    /// Format NVM. Every kind erases all blocks; a cryptographic erase also replaces the key.
    fn start_format(&mut self, command: &Command, engine: &mut VolumeEngine) -> Result<(), Status> {
        if command.nsid != NSID_ALL {
            engine.nsid(command.nsid)?;
        }
        if engine.is_formatting() || self.state.live.format.opcode != 0 {
            return Err(Status::FORMAT_IN_PROGRESS);
        }
        if named(command, engine).any(|nsid| engine.volume(nsid).read_only) {
            return Err(Status::WRITE_PROTECTED);
        }
        let dword = FormatDword::from(command.cdw10);
        let new_key = match SecureErase(dword.secure_erase()) {
            SecureErase::NONE | SecureErase::USER_DATA => false,
            SecureErase::CRYPTOGRAPHIC if offers_cryptographic_erase(engine) => true,
            _ => return Err(Status::INVALID_FIELD),
        };
        let protected = named(command, engine).all(|id| engine.volume(id).codec.protected);
        let format = GuestFormat::new(dword, protected).ok_or(Status::INVALID_FORMAT)?;
        for nsid in named(command, engine) {
            engine.format(nsid, format, new_key);
        }
        self.state.live.format = *command;
        Ok(())
    }

    /// Starts an earlier process's Format NVM again, once the volumes have finished what they
    /// recorded of it. Returns whether nothing is left to start.
    pub(super) fn restart_format(&mut self, engine: &mut VolumeEngine) -> bool {
        let command = self.state.live.format;
        if command.opcode != 0 && !engine.is_formatting() && !self.state.config.is_dma_stopped() {
            self.state.live.format = Command::default();
            if let Err(status) = self.start_format(&command, engine) {
                self.complete(0, &command, Err(status.into()));
            }
            return true;
        }
        command.opcode == 0
    }

    /// Completes Format NVM once its work has ended. Returns whether it did.
    pub(super) fn finish_format(&mut self, engine: &VolumeEngine) -> bool {
        let is_running = self.state.live.format.opcode != 0 && self.takeover == Takeover::Done;
        if !is_running || engine.is_formatting() {
            return false;
        }
        let command = std::mem::take(&mut self.state.live.format);
        let failed = named(&command, engine).any(|nsid| engine.format_failed(nsid));
        self.complete(0, &command, if failed { Err(Status::INTERNAL_ERROR.into()) } else { Ok(0) });
        true
    }
}
