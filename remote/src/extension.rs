//! What a vhost-nvme target offers beyond standard NVMe, in the vendor-specific ranges.
//!
//! None of the commands carries data. An owner's UUID lies in dwords 12 to 15.

use std::time::Duration;

use uuid::Uuid;
use vhost_nvme_spec::{Command, Completion, Status, admin::Opcode, identify, wire_struct};
use zerocopy::{FromBytes, IntoBytes};

use crate::initiator::{Allocation, Error, TargetLba};

/// Ends every other association with the same host NQN and host identifier, and completes once
/// none of their commands can still be applied.
///
/// Dwords 10 and 11 hold the writer's epoch. It fails with Access Denied, and ends nothing, if one
/// of those associations has fenced with a later epoch.
pub const FENCE: Opcode = Opcode(0xc0);

/// Gives an owner a run of empty chunks. Dword 10 is the chunk size, as a power of two in GiB,
/// and dword 11 the count.
///
/// Dword 0 of the completion is the first chunk's number or, with Capacity Exceeded, the length of
/// the longest run to be had.
pub const ALLOCATE: Opcode = Opcode(0xc4);

/// Deallocates every chunk of an owner, and frees it.
pub const RELEASE: Opcode = Opcode(0xc8);

/// Durably makes this host, by its NQN and host identifier, the only one that may touch an owner's
/// chunks. Dwords 10 and 11 hold an epoch below 2^48 - 1. It fails with Access Denied if the chunks
/// have a later epoch, or the same one and another holder.
///
/// From then on the association may touch no block that has no owner. With the nil owner, that is
/// all that it does.
pub const GRANT: Opcode = Opcode(0xd0);

/// Finds the first block that may be written, from the LBA in dwords 10 and 11 to the end of the
/// owner's run there. Dwords 0 and 1 of the completion are its LBA, or all ones.
pub const SEEK: Opcode = Opcode(0xd4);

/// Fails with Capacity Exceeded if the target's disk has no room for new blocks. A target of an
/// earlier release answers Invalid Command Opcode.
pub const CHECK_ROOM: Opcode = Opcode(0xe8);

/// Starts what Identify Controller and discovery entries say of the extension.
pub(crate) const SIGNATURE: [u8; 16] = *b"vhost-nvme ext 1";

wire_struct! {
    /// The start of Identify Controller's vendor-specific area.
    VendorData [32] {
        signature: [u8; 16],
        cache_epoch: [u8; 16],
    }
}

/// Announces the extension. `cache_epoch` must change whenever the target may have lost a write
/// that it acknowledged but had not flushed.
pub(crate) fn announce(controller: &mut identify::Controller, cache_epoch: u128) {
    let data = VendorData { signature: SIGNATURE, cache_epoch: cache_epoch.to_le_bytes() };
    controller.vendor[..size_of::<VendorData>()].copy_from_slice(data.as_bytes());
}

/// The controller's cache epoch, if it has the extension.
pub fn cache_epoch(controller: &identify::Controller) -> Option<u128> {
    let (data, _) = VendorData::read_from_prefix(&controller.vendor).ok()?;
    (data.signature == SIGNATURE).then(|| u128::from_le_bytes(data.cache_epoch))
}

/// Makes a command for `owner`.
pub fn command(opcode: Opcode, owner: Uuid) -> Command {
    let [cdw12, cdw13, cdw14, cdw15]: [u32; 4] = zerocopy::transmute!(owner.into_bytes());
    Command { opcode: opcode.0, nsid: 1, cdw12, cdw13, cdw14, cdw15, ..Command::default() }
}

/// The owner that a command names.
pub(crate) fn owner(command: &Command) -> Uuid {
    let dwords = [command.cdw12, command.cdw13, command.cdw14, command.cdw15];
    Uuid::from_bytes(zerocopy::transmute!(dwords))
}

/// How long a target keeps a Falcon association whose host is silent.
pub(crate) const KEEP_ALIVE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a target has for a command that needs no disk.
pub(crate) const QUICK: Duration = Duration::from_secs(15);
/// How long it has for one that waits for its disk.
pub(crate) const SLOW: Duration = Duration::from_secs(600);

/// A host's way of running the extension's commands, on either transport.
pub trait Admin {
    /// Runs one for up to ten minutes, keeping the association alive while it waits.
    fn run_slowly(&mut self, command: Command) -> Result<Completion, Error>;

    /// Ends this host's older associations, and waits until none of their writes can land.
    /// It fails if one of them has fenced with a later `writer_epoch`.
    fn fence(&mut self, writer_epoch: u64) -> Result<(), Error> {
        let answer = self.run_slowly(with_number(bare(FENCE), writer_epoch))?;
        unless_superseded("Fence", answer)
    }

    /// Asks for `count` adjacent, empty chunks of `2^chunk_shift` GiB for `owner`.
    fn allocate(&mut self, owner: Uuid, chunk_shift: u8, count: u32) -> Result<Allocation, Error> {
        let (cdw10, cdw11) = (chunk_shift.into(), count);
        let answer = self.run_slowly(Command { cdw10, cdw11, ..command(ALLOCATE, owner) })?;
        match answer.status() {
            Status::CAPACITY_EXCEEDED => Ok(Allocation::Longest(answer.dw0)),
            _ => Ok(Allocation::Granted(succeeded("Allocate", answer)?.dw0)),
        }
    }

    /// Whether the target's disk has room for new blocks, if the target can tell.
    fn has_room(&mut self) -> Result<Option<bool>, Error> {
        let answer = self.run_slowly(bare(CHECK_ROOM))?;
        match answer.status() {
            Status::INVALID_OPCODE => Ok(None),
            Status::CAPACITY_EXCEEDED => Ok(Some(false)),
            _ => succeeded("Check Room", answer).map(|_| Some(true)),
        }
    }

    /// Clears and frees every chunk of `owner`.
    fn release(&mut self, owner: Uuid) -> Result<(), Error> {
        succeeded("Release", self.run_slowly(command(RELEASE, owner))?).map(drop)
    }

    /// Takes the chunks of `owner` from whichever host had them with an earlier `epoch`.
    fn grant(&mut self, owner: Uuid, epoch: u64) -> Result<(), Error> {
        unless_superseded("Grant", self.run_slowly(with_number(command(GRANT, owner), epoch))?)
    }

    /// The first block that may be written, from `from` to the end of the run of `owner` there.
    fn seek(&mut self, owner: Uuid, from: TargetLba) -> Result<Option<TargetLba>, Error> {
        let answer =
            succeeded("Seek", self.run_slowly(with_number(command(SEEK, owner), from.0))?)?;
        let found = u64::from(answer.dw0) | u64::from(answer.dw1) << 32;
        Ok((found != u64::MAX).then_some(TargetLba(found.max(from.0))))
    }
}

fn with_number(command: Command, number: u64) -> Command {
    Command { cdw10: number as u32, cdw11: (number >> 32) as u32, ..command }
}

fn unless_superseded(command: &'static str, answer: Completion) -> Result<(), Error> {
    match answer.status() {
        Status::ACCESS_DENIED => Err(Error::Superseded),
        _ => succeeded(command, answer).map(drop),
    }
}

pub(crate) fn bare(opcode: Opcode) -> Command {
    Command { opcode: opcode.0, ..Command::default() }
}

pub(crate) fn succeeded(command: &'static str, answer: Completion) -> Result<Completion, Error> {
    match answer.status() {
        Status::SUCCESS => Ok(answer),
        status => Err(Error::Refused { command, status }),
    }
}
