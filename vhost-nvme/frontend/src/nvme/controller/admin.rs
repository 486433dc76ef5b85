//! Passes each admin command to its handler, and completes those that end later (section 5).

use vhost_nvme_spec::admin::Opcode;
use vhost_nvme_spec::{Command, DataPointer, Status};
use vhost_nvme_volume::{Refusal, VolumeEngine};

use super::takeover::Takeover;
use super::{Controller, Started};
use crate::nvme::state::Role;
use crate::nvme::{format, identify, logs, namespace_changes, queue_admin};

impl Controller {
    /// Carries out an admin command, or starts it.
    pub(super) fn start_admin(
        &mut self,
        command: &Command,
        engine: &mut VolumeEngine,
    ) -> Result<Started, Refusal> {
        let opcode = Opcode(command.opcode);
        let is_query = matches!(
            opcode,
            Opcode::IDENTIFY
                | Opcode::GET_FEATURES
                | Opcode::GET_LOG_PAGE
                | Opcode::ASYNC_EVENT_REQUEST
        );
        if !is_query || self.has_crew_ended() {
            self.recall();
        }
        if command.is_fused() || command.data_pointer() != DataPointer::PRP {
            return Err(Status::INVALID_FIELD.into());
        }
        match opcode {
            Opcode::NAMESPACE_MANAGEMENT | Opcode::NAMESPACE_ATTACHMENT => {
                self.management.start(command, &self.memory, engine)?;
                self.state.live_mut().management = *command;
                Ok(Started::Running)
            }
            Opcode::FORMAT_NVM if format::must_wait(command, engine) => Err(Refusal::Busy),
            Opcode::FORMAT_NVM => {
                format::start(command, &mut self.state.live_mut().format, engine)?;
                Ok(Started::Running)
            }
            Opcode::ASYNC_EVENT_REQUEST => {
                self.state.live_mut().events.add_request(command.cid)?;
                Ok(Started::Parked)
            }
            _ => Ok(Started::Done(self.run_admin(command, engine)?)),
        }
    }

    /// Carries out an admin command that ends at once, and returns dword 0 of its completion.
    fn run_admin(&mut self, command: &Command, engine: &mut VolumeEngine) -> Result<u32, Status> {
        let memory = &self.memory;
        let live = self.state.live_mut();
        match Opcode(command.opcode) {
            Opcode::CREATE_CQ => {
                let doorbell = queue_admin::create_cq(command, live, memory)?;
                self.doorbells.initialize(doorbell, live, memory);
            }
            Opcode::CREATE_SQ => {
                let doorbell = queue_admin::create_sq(command, live, memory)?;
                self.doorbells.initialize(doorbell, live, memory);
            }
            Opcode::DELETE_CQ => queue_admin::delete_cq(command, live)?,
            Opcode::DELETE_SQ => self.delete_sq(command, engine)?,
            Opcode::DOORBELL_BUFFER_CONFIG => {
                self.doorbells.configure_shadows(command, live, memory)?;
            }
            Opcode::IDENTIFY => {
                namespace_changes::remember_inventory(live, engine);
                identify::run(command, self.id, &self.management, memory, engine)?;
                self.has_listed |= identify::lists_every_active_namespace(command);
            }
            Opcode::GET_LOG_PAGE => {
                let health = self.health();
                let manages_namespaces = self.management.is_supported();
                logs::get_page(command, &mut self.state, &health, manages_namespaces, memory)?;
            }
            Opcode::GET_FEATURES => return live.features.get(command, engine),
            Opcode::SET_FEATURES => {
                let has_io_queues = live.cqs[1..].iter().any(|cq| cq.ring.exists());
                return live.features.set(command, has_io_queues, &mut live.events, engine);
            }
            // Bit 0 of the result says that the command was not aborted.
            Opcode::ABORT => return Ok(u32::from(!self.abort(command, engine))),
            _ => return Err(Status::INVALID_OPCODE),
        }
        Ok(0)
    }

    /// Deletes a submission queue. Its commands in flight are aborted, with no completion.
    fn delete_sq(&mut self, command: &Command, engine: &mut VolumeEngine) -> Result<(), Status> {
        let qid = queue_admin::sq_to_delete(command, &self.state.live)?;
        let count = self.orphan(|entry| entry.role != Role::SHUTDOWN && entry.sqid == qid as u16);
        self.drop_orphans(engine);
        let live = self.state.live_mut();
        let sq = std::mem::take(&mut live.sqs[qid]);
        live.cqs[sq.cqid()].release(count);
        Ok(())
    }

    /// Aborts an I/O command that is in flight, and returns whether there was one.
    ///
    /// An aborted write may still land, but before any command that starts later.
    fn abort(&mut self, abort: &Command, engine: &mut VolumeEngine) -> bool {
        let sqid = abort.cdw10 as u16;
        let cid = (abort.cdw10 >> 16) as u16;
        self.recall();
        let aborted = self.in_flight.orphan_command(&mut self.state, sqid, cid);
        self.drop_orphans(engine);
        let Some(command) = aborted else { return false };
        self.complete(sqid, &command, Err(Status::ABORT_REQUESTED.into()));
        true
    }

    /// Completes Format NVM once its work has ended. Returns whether it did.
    pub(super) fn finish_format(&mut self, engine: &VolumeEngine) -> bool {
        let is_running = self.state.live.format.opcode != 0 && self.takeover == Takeover::Done;
        if !is_running || engine.is_formatting() {
            return false;
        }
        let command = std::mem::take(&mut self.state.live_mut().format);
        self.complete(0, &command, format::outcome(&command, engine).map_err(Into::into));
        true
    }

    /// Completes Namespace Management or Attachment once its result has come, unless a reset came
    /// first. Returns whether a result had come.
    pub(super) fn finish_management(&mut self) -> bool {
        let Some(result) = self.management.take_result() else { return false };
        let command = std::mem::take(&mut self.state.live_mut().management);
        if command.opcode != 0 {
            self.complete(0, &command, result.map_err(Into::into));
        }
        true
    }

    /// Completes one Asynchronous Event Request, if an event is pending and the admin queue has
    /// room. Returns whether it did.
    pub(super) fn report_event(&mut self) -> bool {
        let live = self.state.live_mut();
        if !live.cqs[0].has_room() {
            return false;
        }
        let Some((cid, event)) = live.events.take() else { return false };
        live.cqs[0].reserve();
        let request = Command { opcode: Opcode::ASYNC_EVENT_REQUEST.0, cid, ..Command::default() };
        self.complete(0, &request, Ok(event.dword()));
        true
    }
}
