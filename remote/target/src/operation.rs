//! Commands that need the store, parsed and checked.

use std::ops::Range;

use uuid::Uuid;
use vhost_nvme_spec::nvm::{DSM_DEALLOCATE, DsmRange, IoDword, Opcode};
use vhost_nvme_spec::{Command, NSID_ALL, Status};
use vhost_nvme_store::{Action, Caller, EPOCHS, Geometry, Lba, Request};
use vhost_nvme_transport::extension;
use vhost_nvme_transport::fabrics::MAX_TRANSFER;
use zerocopy::FromBytes;

use crate::protection::Protection;

/// The identifier of the only namespace.
pub(crate) const NSID: u32 = 1;

/// No store has room for a chunk of more than 256 TiB.
const MAX_CHUNK_SHIFT: u32 = 18;

/// A request for the store, with what the target needs to know about its blocks.
#[derive(Clone, Debug)]
pub(crate) struct Operation {
    pub request: Request,
    /// The size of the blocks that it reads or writes.
    pub length: usize,
    /// What a read or a write asks for their PI.
    pub protection: Protection,
}

fn blocks(geometry: Geometry, first: u64, count: u64) -> Result<Range<Lba>, Status> {
    let end = first.checked_add(count).filter(|&end| end <= geometry.blocks);
    Ok(Lba(first)..Lba(end.ok_or(Status::LBA_OUT_OF_RANGE)?))
}

impl Operation {
    /// Makes one that moves no blocks. It may touch nothing until [`Self::by`] gives it a caller.
    pub fn new(action: Action, sync: bool) -> Self {
        let caller = Caller { holder: Uuid::nil(), confined: true, writer_epoch: None };
        Self {
            request: Request { action, caller, sync },
            length: 0,
            protection: Protection::default(),
        }
    }

    /// Says who is asking.
    pub fn by(mut self, caller: Caller) -> Self {
        self.request.caller = caller;
        self
    }

    /// Parses an I/O command that came with `data`, or with `room` for an answer.
    pub fn io(
        command: &Command,
        geometry: Geometry,
        data: &[u8],
        room: usize,
    ) -> Result<Self, Status> {
        let (opcode, flags) = (Opcode(command.opcode), IoDword::from_bits(command.cdw12));
        if command.nsid != NSID && (opcode, command.nsid) != (Opcode::FLUSH, NSID_ALL) {
            return Err(Status::INVALID_NAMESPACE);
        }
        let count = u64::from(flags.blocks_z()) + 1;
        match opcode {
            Opcode::FLUSH => Ok(Self::new(Action::Nothing, true)),
            Opcode::READ | Opcode::WRITE => {
                let length = count as usize * geometry.stride();
                if length > MAX_TRANSFER {
                    return Err(Status::INVALID_FIELD);
                }
                let blocks = blocks(geometry, command.slba(), count)?;
                let protection = Protection::parse(command, geometry)?;
                let (action, given) = match opcode {
                    Opcode::READ => (Action::Read(blocks), room),
                    _ => (Action::Write(blocks), data.len()),
                };
                if given != length {
                    return Err(Status::DATA_SGL_LENGTH_INVALID);
                }
                Ok(Self { length, protection, ..Self::new(action, flags.fua()) })
            }
            Opcode::WRITE_ZEROES => {
                let blocks = blocks(geometry, command.slba(), count)?;
                let action = if flags.deallocate() {
                    Action::Deallocate(blocks)
                } else {
                    Action::WriteZeroes(blocks, Protection::parse(command, geometry)?.zero_tags())
                };
                Ok(Self::new(action, flags.fua()))
            }
            Opcode::DATASET_MANAGEMENT => {
                let length = (usize::from(command.cdw10 as u8) + 1) * size_of::<DsmRange>();
                let list = data.get(..length).ok_or(Status::DATA_SGL_LENGTH_INVALID)?;
                let listed =
                    list.chunks_exact(size_of::<DsmRange>()).flat_map(DsmRange::read_from_bytes);
                let mut ranges =
                    listed.map(|range| blocks(geometry, range.lba, range.blocks.into()));
                let action = match length == size_of::<DsmRange>() {
                    true => Action::Deallocate(ranges.next().expect("there is one")?),
                    false => Action::DeallocateListed(ranges.collect::<Result<_, _>>()?),
                };
                let deallocates = command.cdw11 & DSM_DEALLOCATE != 0;
                Ok(Self::new(if deallocates { action } else { Action::Nothing }, false))
            }
            _ => Err(Status::INVALID_OPCODE),
        }
    }

    /// Parses a command that names an owner.
    pub fn chunks(command: &Command) -> Result<Self, Status> {
        let (owner, known_stamp) = (extension::owner(command), extension::known_stamp(command));
        let action = if command.nsid != NSID {
            return Err(Status::INVALID_NAMESPACE);
        } else if command.opcode == extension::GRANT.0 {
            let epoch = Some(command.slba()).filter(|&epoch| epoch < EPOCHS);
            Action::Grant { owner, epoch: epoch.ok_or(Status::INVALID_FIELD)?, known_stamp }
        } else if owner.is_nil() {
            return Err(Status::INVALID_FIELD);
        } else if command.opcode == extension::SEEK.0 {
            Action::Seek { owner, from: Lba(command.slba()) }
        } else if command.opcode == extension::ACCEPT_ROLLBACK.0 {
            Action::AcceptRollback { owner, known_stamp: known_stamp.unwrap_or(0) }
        } else if command.opcode == extension::RELEASE.0 {
            Action::Release { owner }
        } else if command.cdw10 <= MAX_CHUNK_SHIFT && command.cdw11 > 0 {
            Action::Allocate { owner, chunk_gibs: 1 << command.cdw10, count: command.cdw11.into() }
        } else {
            return Err(Status::INVALID_FIELD);
        };
        let sync = !matches!(action, Action::Seek { .. });
        Ok(Self::new(action, sync))
    }

    pub fn is_read(&self) -> bool {
        matches!(self.request.action, Action::Read(_))
    }
}
