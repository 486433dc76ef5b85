//! Connect, which makes an association or adds a queue to one (NVMe over Fabrics section 3.3).

use std::mem::offset_of;

use vhost_nvme_spec::Status;
use vhost_nvme_spec::fabrics::{self, Connect, ConnectData, Kind};
use zerocopy::FromBytes;

use super::outcome::Outcome;
use super::queue::{Binding, ControllerId, QueueToken};
use super::service::Submission;

/// Set beside an offset in a refusal, if it is an offset in the data and not in the command.
const IN_DATA: u64 = 1 << 16;

/// A Connect command, with its data.
///
/// Each check is a method of its own, whose error is the refusal to send. A controller chooses
/// their order, and thereby which fault it reports of a request that has several.
pub struct ConnectRequest {
    /// The command.
    pub command: Connect,
    /// Its data, which names the host and the subsystem.
    pub data: ConnectData,
}

impl ConnectRequest {
    /// Reads the first command of a queue, which must be a Connect with data of the right length.
    pub fn parse(submission: &Submission<'_>) -> Result<Self, Outcome> {
        let command: Connect = zerocopy::transmute!(submission.command);
        if (command.opcode, command.kind) != (fabrics::OPCODE, Kind::CONNECT) {
            return Err(Status::COMMAND_SEQUENCE_ERROR.into());
        }
        match ConnectData::read_from_bytes(submission.data) {
            Ok(data) => Ok(Self { command, data }),
            Err(_) => Err(Status::DATA_SGL_LENGTH_INVALID.into()),
        }
    }

    /// The refusal that blames the field at `offset` in the command.
    pub fn invalid_field(offset: usize) -> Outcome {
        Outcome { status: fabrics::INVALID_PARAMETERS, result: offset as u64 }
    }

    /// The refusal that blames the field at `offset` in the data.
    pub fn invalid_data(offset: usize) -> Outcome {
        Outcome { status: fabrics::INVALID_PARAMETERS, result: IN_DATA | offset as u64 }
    }

    /// Checks that the record format is the only one that the specification defines.
    pub fn check_format(&self) -> Result<(), Outcome> {
        if self.command.recfmt != 0 {
            return Err(fabrics::INCOMPATIBLE_FORMAT.into());
        }
        Ok(())
    }

    /// Checks that the queue is to have from 2 to `most_entries` entries.
    pub fn check_queue_size(&self, most_entries: u16) -> Result<(), Outcome> {
        if !(1..most_entries).contains(&self.command.sqsize_z) {
            return Err(Self::invalid_field(offset_of!(Connect, sqsize_z)));
        }
        Ok(())
    }

    /// Checks that an admin queue's Connect takes any controller. Ours are all made on demand.
    pub fn check_takes_any_controller(&self) -> Result<(), Outcome> {
        if self.data.cntlid != fabrics::ANY_CONTROLLER {
            return Err(Self::invalid_data(offset_of!(ConnectData, cntlid)));
        }
        Ok(())
    }

    /// The binding of the queue `token` to `controller`, once the checks have passed.
    pub fn bind(&self, token: QueueToken, controller: ControllerId) -> Binding {
        Binding {
            token,
            controller,
            qid: self.command.qid,
            entries: self.command.sqsize_z + 1,
            flow_control: self.command.cattr & Connect::DISABLE_SQ_FLOW_CONTROL == 0,
            app_tag_counts: false,
        }
    }
}
