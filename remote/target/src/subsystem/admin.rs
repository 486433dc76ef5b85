//! The commands of a connected admin queue.

use vhost_nvme_spec::admin::{Feature, FeatureDword, LogRequest, NOT_ABORTED, Opcode};
use vhost_nvme_spec::fabrics::{self, Kind, Property};
use vhost_nvme_spec::{Command, Status, identify};
use vhost_nvme_store::{Action, Caller, EPOCHS};
use vhost_nvme_transport::extension;
use vhost_nvme_transport::fabrics::{Binding, MAX_TRANSFER, Outcome, Progress, Reply};

use super::Subsystem;
use crate::backend::QueueCommand;
use crate::controller::{Host, PropertyEffect};
use crate::identify::identify;
use crate::operation::Operation;

impl Subsystem {
    /// Executes an admin command. `room` is how many bytes the host expects back.
    pub(super) fn admin(
        &mut self,
        source: QueueCommand,
        room: usize,
        reply: &mut dyn Reply,
    ) -> Result<Progress, Status> {
        let QueueCommand { binding, command } = source;
        if command.opcode == fabrics::OPCODE {
            return self.fabrics(source, reply);
        }
        if Opcode(command.opcode) == Opcode::SET_FEATURES
            && Feature(FeatureDword::from_bits(command.cdw10).fid()) == Feature::NUMBER_OF_QUEUES
        {
            self.grant_queues(binding, command.cdw11);
        }
        let controller = self.controller(binding).filter(|controller| controller.is_ready());
        let controller = controller.ok_or(Status::COMMAND_SEQUENCE_ERROR)?;
        let caller = controller.caller;
        let check_room = |length: u64| match length {
            _ if length > MAX_TRANSFER as u64 => Err(Status::INVALID_FIELD),
            _ if length != room as u64 => Err(Status::DATA_SGL_LENGTH_INVALID),
            _ => Ok(()),
        };
        match Opcode(command.opcode) {
            Opcode::KEEP_ALIVE => Ok(Progress::result(0u32)),
            Opcode::ABORT => Ok(Progress::result(NOT_ABORTED)),
            Opcode::ASYNC_EVENT_REQUEST => {
                controller.hold_event_request(command.cid).map(|()| Progress::Held)
            }
            Opcode::GET_FEATURES => controller.feature(&command).map(Progress::result),
            Opcode::SET_FEATURES => controller.set_feature(&command).map(Progress::result),
            Opcode::IDENTIFY => {
                check_room(identify::SIZE as u64)?;
                let (identity, epoch) = (&self.backend.identity, self.backend.epoch);
                let answer = identify(&command, identity, epoch, binding.controller)?;
                reply.buffer(room).copy_from_slice(&answer);
                Ok(Progress::Done(Outcome::default(), room))
            }
            Opcode::GET_LOG_PAGE => {
                check_room(LogRequest::parse(&command).length)?;
                self.logs.read(&command, reply.buffer(room))?;
                Ok(Progress::Done(Outcome::default(), room))
            }
            extension::FENCE => {
                let (host, writer_epoch) = (controller.host.clone(), command.slba());
                controller.writer_epoch = Some(writer_epoch);
                controller.caller.writer_epoch = Some(writer_epoch);
                let operation = Operation::new(Action::Fence, false).by(controller.caller);
                if let Some(later) = self.writer_epoch_of(&host).filter(|&it| it > writer_epoch) {
                    let result = later.min(EPOCHS);
                    return Ok(Progress::Done(
                        Outcome { status: Status::ACCESS_DENIED, result },
                        0,
                    ));
                }
                self.unaware_of_loss.retain(|other| *other != host);
                self.end_associations(|id, other| id != binding.controller && other.host == host);
                Ok(self.start(source, operation, &mut [], reply))
            }
            extension::CHECK_ROOM => {
                let operation = Operation::new(Action::CheckRoom, false).by(caller);
                Ok(self.start(source, operation, &mut [], reply))
            }
            extension::GRANT => {
                let (operation, host) = (Operation::chunks(&command)?, controller.host.clone());
                // An association that has not fenced works for the one of its host's that has.
                let writer_epoch = caller.writer_epoch.or_else(|| self.writer_epoch_of(&host));
                let caller = Caller { confined: true, writer_epoch, ..caller };
                if let Some(controller) = self.controller(binding) {
                    controller.caller = caller;
                }
                Ok(self.start(source, operation.by(caller), &mut [], reply))
            }
            extension::ALLOCATE
            | extension::RELEASE
            | extension::SEEK
            | extension::ACCEPT_ROLLBACK => {
                Ok(self.start(source, Operation::chunks(&command)?.by(caller), &mut [], reply))
            }
            _ => Err(Status::INVALID_OPCODE),
        }
    }

    /// The latest epoch with which one of a host's living associations has fenced.
    fn writer_epoch_of(&self, host: &Host) -> Option<u64> {
        let own = self.controllers.values().filter(|controller| controller.host == *host);
        own.filter_map(|controller| controller.writer_epoch).max()
    }

    /// Executes a Property Get or a Property Set. A reset or a shutdown first waits for the store.
    fn fabrics(&mut self, source: QueueCommand, reply: &mut dyn Reply) -> Result<Progress, Status> {
        let controller = self.controller(source.binding).ok_or(Status::COMMAND_SEQUENCE_ERROR)?;
        let caller = controller.caller;
        let drain = |sync| Operation::new(Action::Drain, sync).by(caller);
        match controller.access_property(&source.command)? {
            PropertyEffect::Answer(result) => Ok(Progress::result(result)),
            PropertyEffect::Reset => {
                let io_queues = controller.queues[1..].iter_mut().filter_map(Option::take);
                let io_queues: Vec<_> = io_queues.collect();
                self.ended.extend(io_queues);
                // No write from before the reset lands after it.
                Ok(self.start(source, drain(false), &mut [], reply))
            }
            PropertyEffect::Shutdown => Ok(self.start(source, drain(true), &mut [], reply)),
        }
    }

    /// Notes that an admin command has ended. If it was the Property Set that began a shutdown, the
    /// shutdown is now over.
    pub(super) fn record_admin_outcome(
        &mut self,
        binding: Binding,
        command: &Command,
        outcome: Outcome,
    ) {
        let property: Property = zerocopy::transmute!(*command);
        if (property.opcode, property.kind) == (fabrics::OPCODE, Kind::PROPERTY_SET)
            && let Some(controller) = self.controller(binding)
        {
            controller.finish_shutdown(outcome.is_success());
        }
    }
}
