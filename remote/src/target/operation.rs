//! Commands that need the store, parsed and checked.

use std::ops::Range;

use uuid::Uuid;
use vhost_nvme_spec::nvm::{DSM_DEALLOCATE, DsmRange, IoDword, Opcode};
use vhost_nvme_spec::{Command, NSID_ALL, Status};
use zerocopy::FromBytes;

use super::protection::Protection;
use crate::extension;
use crate::store::{self, Caller, Geometry, Grant, Lba, Store};

/// The identifier of the only namespace.
pub(super) const NSID: u32 = 1;

/// The most bytes that one command moves, metadata included.
pub(super) const MAX_TRANSFER: usize = 2 << 20;

/// No store has room for a chunk of more than 256 TiB.
const MAX_CHUNK_SHIFT: u32 = 18;

/// How a command ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Outcome {
    pub status: Status,
    /// Dwords 0 and 1 of the completion.
    pub result: u64,
}

impl Outcome {
    pub fn success(result: u64) -> Self {
        Self { status: Status::SUCCESS, result }
    }

    /// A failure that one block caused, `index` blocks into the command.
    pub fn at_block(status: Status, index: u64) -> Self {
        Self { status, result: index + 1 }
    }

    pub fn is_success(self) -> bool {
        self.status == Status::SUCCESS
    }
}

impl From<Status> for Outcome {
    fn from(status: Status) -> Self {
        Self { status, result: 0 }
    }
}

/// What the store is to do with a command's buffer.
#[derive(Clone, Debug)]
pub(super) enum Action {
    /// Nothing, after everything that was submitted earlier.
    Barrier,
    Read(Lba, Protection),
    Write(Lba, Protection),
    WriteZeroes(Range<Lba>, Protection),
    Deallocate(Range<Lba>),
    /// The buffer lists the ranges.
    DeallocateListed,
    Allocate {
        owner: Uuid,
        chunk_gibs: u64,
        count: u64,
    },
    Release {
        owner: Uuid,
    },
    /// Gives the owner's chunks to the caller.
    Grant {
        owner: Uuid,
        epoch: u64,
    },
    Seek {
        owner: Uuid,
        from: Lba,
    },
}

#[derive(Clone, Debug)]
pub(super) struct Operation {
    pub action: Action,
    /// The size of its buffer: the host's data or, for a read, the room for the answer.
    pub length: usize,
    /// Whether the store must be synced before it completes.
    pub sync: bool,
    pub caller: Caller,
}

fn blocks(geometry: Geometry, first: u64, count: u64) -> Result<Range<Lba>, Status> {
    let end = first.checked_add(count).filter(|&end| end <= geometry.blocks);
    Ok(Lba(first)..Lba(end.ok_or(Status::LBA_OUT_OF_RANGE)?))
}

/// The ranges of a Dataset Management command.
pub(super) fn listed(list: &[u8]) -> impl Iterator<Item = DsmRange> {
    list.chunks_exact(size_of::<DsmRange>())
        .filter_map(|range| DsmRange::read_from_bytes(range).ok())
}

impl Operation {
    pub const BARRIER: Self = Self::new(Action::Barrier, 0, false);
    pub const FLUSH: Self = Self::new(Action::Barrier, 0, true);

    /// Until it is given a caller, it may touch nothing.
    const fn new(action: Action, length: usize, sync: bool) -> Self {
        Self { action, length, sync, caller: Caller { holder: Uuid::nil(), confined: true } }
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
            Opcode::FLUSH => Ok(Self::FLUSH),
            Opcode::READ | Opcode::WRITE => {
                let length = count as usize * geometry.stride();
                if length > MAX_TRANSFER {
                    return Err(Status::INVALID_FIELD);
                }
                let first = blocks(geometry, command.slba(), count)?.start;
                let protection = Protection::parse(command, geometry)?;
                let (action, given) = match opcode {
                    Opcode::READ => (Action::Read(first, protection), room),
                    _ => (Action::Write(first, protection), data.len()),
                };
                if given != length {
                    return Err(Status::DATA_SGL_LENGTH_INVALID);
                }
                Ok(Self::new(action, length, flags.fua()))
            }
            Opcode::WRITE_ZEROES => {
                let blocks = blocks(geometry, command.slba(), count)?;
                let action = if flags.deallocate() {
                    Action::Deallocate(blocks)
                } else {
                    Action::WriteZeroes(blocks, Protection::parse(command, geometry)?)
                };
                Ok(Self::new(action, 0, flags.fua()))
            }
            Opcode::DATASET_MANAGEMENT => {
                let length = (usize::from(command.cdw10 as u8) + 1) * size_of::<DsmRange>();
                let list = data.get(..length).ok_or(Status::DATA_SGL_LENGTH_INVALID)?;
                for range in listed(list) {
                    blocks(geometry, range.lba, range.blocks.into())?;
                }
                Ok(match command.cdw11 & DSM_DEALLOCATE {
                    0 => Self::BARRIER,
                    _ => Self::new(Action::DeallocateListed, length, false),
                })
            }
            _ => Err(Status::INVALID_OPCODE),
        }
    }

    /// Parses a command that names an owner.
    pub fn chunks(command: &Command) -> Result<Self, Status> {
        let owner = extension::owner(command);
        let action = if command.nsid != NSID {
            return Err(Status::INVALID_NAMESPACE);
        } else if command.opcode == extension::GRANT.0 {
            let epoch = Some(command.slba()).filter(|&epoch| epoch < Grant::EPOCHS);
            Action::Grant { owner, epoch: epoch.ok_or(Status::INVALID_FIELD)? }
        } else if owner.is_nil() {
            return Err(Status::INVALID_FIELD);
        } else if command.opcode == extension::SEEK.0 {
            Action::Seek { owner, from: Lba(command.slba()) }
        } else if command.opcode == extension::RELEASE.0 {
            Action::Release { owner }
        } else if command.cdw10 <= MAX_CHUNK_SHIFT && command.cdw11 > 0 {
            Action::Allocate { owner, chunk_gibs: 1 << command.cdw10, count: command.cdw11.into() }
        } else {
            return Err(Status::INVALID_FIELD);
        };
        let sync = matches!(action, Action::Allocate { .. } | Action::Release { .. });
        Ok(Self::new(action, 0, sync))
    }

    /// Whether its caller may touch every block that it names.
    pub fn is_permitted(&self, store: &dyn Store, buffer: &[u8]) -> bool {
        let permits = |blocks| store::permits(store, self.caller, blocks);
        match &self.action {
            &Action::Read(first, _) | &Action::Write(first, _) => {
                let count = self.length / store.identity().geometry.stride();
                permits(first..Lba(first.0 + count as u64))
            }
            Action::WriteZeroes(blocks, _) | Action::Deallocate(blocks) => permits(blocks.clone()),
            Action::DeallocateListed => listed(buffer)
                .all(|range| permits(Lba(range.lba)..Lba(range.lba + u64::from(range.blocks)))),
            _ => true,
        }
    }

    /// The blocks that it reads or writes.
    pub fn blocks(&self, geometry: Geometry) -> Option<Range<Lba>> {
        let (Action::Read(first, _) | Action::Write(first, _)) = self.action else { return None };
        Some(first..Lba(first.0 + (self.length / geometry.stride()) as u64))
    }

    pub fn is_read(&self) -> bool {
        matches!(self.action, Action::Read(..))
    }

    /// The bytes that it returns if it succeeds.
    pub fn answer_length(&self) -> usize {
        if self.is_read() { self.length } else { 0 }
    }
}
