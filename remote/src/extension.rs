//! What a vhost-nvme target offers beyond standard NVMe, in the vendor-specific ranges.
//!
//! None of the commands carries data. An owner's UUID lies in dwords 12 to 15.

use std::time::Duration;

use uuid::Uuid;
use vhost_nvme_spec::{Command, Completion, Status, admin::Opcode, identify, wire_struct};
use zerocopy::{FromBytes, IntoBytes};

use crate::initiator::{Allocation, Error};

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

const SIGNATURE: [u8; 16] = *b"vhost-nvme ext 1";

wire_struct! {
    /// The start of Identify Controller's vendor-specific area.
    VendorData [32] {
        signature: [u8; 16],
        cache_epoch: [u8; 16],
    }
}

/// Announces the extension. `cache_epoch` must change whenever the target may have lost a write
/// that it acknowledged but had not flushed.
pub fn announce(controller: &mut identify::Controller, cache_epoch: u128) {
    let data = VendorData { signature: SIGNATURE, cache_epoch: cache_epoch.to_le_bytes() };
    controller.vendor[..size_of::<VendorData>()].copy_from_slice(data.as_bytes());
}

/// The controller's cache epoch, if it has the extension.
pub fn cache_epoch(controller: &identify::Controller) -> Option<u128> {
    let (data, _) = VendorData::read_from_prefix(&controller.vendor).ok()?;
    (data.signature == SIGNATURE).then(|| u128::from_le_bytes(data.cache_epoch))
}

/// Makes an `ALLOCATE` or `RELEASE` command for `owner`.
pub fn command(opcode: Opcode, owner: Uuid) -> Command {
    let [cdw12, cdw13, cdw14, cdw15]: [u32; 4] = zerocopy::transmute!(owner.into_bytes());
    Command { opcode: opcode.0, nsid: 1, cdw12, cdw13, cdw14, cdw15, ..Command::default() }
}

/// The owner that an `ALLOCATE` or `RELEASE` command names.
pub fn owner(command: &Command) -> Uuid {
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
pub(crate) trait Admin {
    /// Runs one for up to [`SLOW`], keeping the association alive while it waits.
    fn run_slowly(&mut self, command: Command) -> Result<Completion, Error>;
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

pub(crate) fn fence(admin: &mut impl Admin, writer_epoch: u64) -> Result<(), Error> {
    let (cdw10, cdw11) = (writer_epoch as u32, (writer_epoch >> 32) as u32);
    let answer = admin.run_slowly(Command { cdw10, cdw11, ..bare(FENCE) })?;
    match answer.status() {
        Status::ACCESS_DENIED => Err(Error::Superseded),
        _ => succeeded("Fence", answer).map(drop),
    }
}

pub(crate) fn allocate(
    admin: &mut impl Admin,
    owner: Uuid,
    chunk_shift: u8,
    count: u32,
) -> Result<Allocation, Error> {
    let (cdw10, cdw11) = (chunk_shift.into(), count);
    let answer = admin.run_slowly(Command { cdw10, cdw11, ..command(ALLOCATE, owner) })?;
    match answer.status() {
        Status::CAPACITY_EXCEEDED => Ok(Allocation::Longest(answer.dw0)),
        _ => Ok(Allocation::Granted(succeeded("Allocate", answer)?.dw0)),
    }
}

pub(crate) fn release(admin: &mut impl Admin, owner: Uuid) -> Result<(), Error> {
    succeeded("Release", admin.run_slowly(command(RELEASE, owner))?).map(drop)
}
