//! What a vhost-nvme target offers beyond standard NVMe, in the vendor-specific ranges.
//!
//! None of the commands carries data. An owner's UUID lies in dwords 12 to 15.

use std::time::Duration;

use uuid::Uuid;
use vhost_nvme_spec::admin::Opcode;
use vhost_nvme_spec::{Command, Completion, Status, identify, wire_struct};
use zerocopy::{FromBytes, IntoBytes};

use crate::{Error, TargetLba};

/// Ends every other association with the same host NQN and host identifier, and completes once
/// none of their commands can still be applied.
///
/// Dwords 10 and 11 hold the writer's epoch. It fails with Access Denied, and ends nothing, if one
/// of those associations has fenced with a later epoch. It also fails if a writer of this host with
/// a later epoch has been given chunks. Dwords 0 and 1 of the completion are the host's latest epoch.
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
///
/// With bit 31 of dword 3 set, dwords 2 and 3 hold the latest *stamp* that the host knows of the
/// chunks, in 40 bits. If theirs is lower, the store is an older copy, and they are marked as rolled
/// back. Otherwise it goes up by one. [`Granted`] has the answers.
pub const GRANT: Opcode = Opcode(0xd0);

/// Finds the first block that may be written, from the LBA in dwords 10 and 11 to the end of the
/// owner's run there. Dwords 0 and 1 of the completion are its LBA, or all ones.
pub const SEEK: Opcode = Opcode(0xd4);

/// Fails with Capacity Exceeded if the target's disk has no room for new blocks. A target of an
/// earlier release answers Invalid Command Opcode.
pub const CHECK_ROOM: Opcode = Opcode(0xe8);

/// Takes an owner's chunks as they are, even if they are rolled back. Dwords 2 and 3 are as for
/// [`GRANT`].
pub const ACCEPT_ROLLBACK: Opcode = Opcode(0xd8);

/// The status of I/O on chunks that are marked as rolled back, and of their holder's flushes.
pub const ROLLED_BACK: Status = Status(0x7c0);

/// Every stamp is below this.
pub const STAMPS: u64 = 1 << 40;

/// Set beside the stamp in a Grant's result, if the chunks are marked as rolled back.
pub const IS_ROLLED_BACK: u64 = 1 << 63;

/// The result of a Grant with a stamp, for an owner that has no chunks.
pub const NO_CHUNKS: u64 = 1 << 62;

/// Says that dwords 2 and 3 of a command hold a stamp.
const HAS_STAMP: u64 = 1 << 63;

/// Set beside the epoch in a refused Grant's result, if the holder is another host.
pub const ANOTHER_HOLDER: u64 = 1 << 63;

/// A target's answer to a request for chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocation {
    /// The run starts at this chunk.
    Granted(u32),
    /// Nothing was given. The longest run to be had has this many chunks.
    Longest(u32),
}

/// A target's answer to Fence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fenced {
    /// Whether it was refused for a later writer's sake.
    pub is_superseded: bool,
    /// The latest epoch that the target knows of this host, or zero if it does not say.
    pub latest_epoch: u64,
}

/// What a target says of an owner's chunks, given the stamp that the host knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stamped {
    /// They are no older than that, and have this stamp. It is zero if the target keeps none.
    Current(u64),
    /// They are older, and have been given this stamp.
    RolledBack(u64),
    /// The owner has none.
    NoChunks,
}

impl Stamped {
    fn parse(answer: Completion) -> Self {
        match result_of(answer) {
            result if result & NO_CHUNKS != 0 => Self::NoChunks,
            result if result & IS_ROLLED_BACK != 0 => Self::RolledBack(result % STAMPS),
            result => Self::Current(result % STAMPS),
        }
    }
}

/// A target's answer to a Grant with a stamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Granted {
    /// The chunks are this host's.
    Yes(Stamped),
    /// A later writer has them.
    Superseded {
        /// That of its grant, or zero if the target does not say.
        epoch: u64,
        /// Whether the target says that the writer is another host, and so keeps this one out.
        by_another_holder: bool,
    },
}

/// Starts what Identify Controller and discovery entries say of the extension.
pub const SIGNATURE: [u8; 16] = *b"vhost-nvme ext 1";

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

/// Makes a command for `owner`.
pub fn command(opcode: Opcode, owner: Uuid) -> Command {
    let [cdw12, cdw13, cdw14, cdw15]: [u32; 4] = zerocopy::transmute!(owner.into_bytes());
    Command { opcode: opcode.0, nsid: 1, cdw12, cdw13, cdw14, cdw15, ..Command::default() }
}

/// The owner that a command names.
pub fn owner(command: &Command) -> Uuid {
    let dwords = [command.cdw12, command.cdw13, command.cdw14, command.cdw15];
    Uuid::from_bytes(zerocopy::transmute!(dwords))
}

/// The stamp that a command gives, if any.
pub fn known_stamp(command: &Command) -> Option<u64> {
    let number = u64::from(command.cdw2) | u64::from(command.cdw3) << 32;
    (number & HAS_STAMP != 0).then_some(number % STAMPS)
}

/// How long a target keeps a Falcon association whose host is silent.
pub(crate) const KEEP_ALIVE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a target has for a command that needs no disk.
pub(crate) const QUICK: Duration = Duration::from_secs(15);
/// How long a target has for a command that waits for its disk.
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

    /// Like [`Self::fence`], but a refusal is an answer and not an error.
    fn try_fence(&mut self, writer_epoch: u64) -> Result<Fenced, Error> {
        let answer = self.run_slowly(with_number(bare(FENCE), writer_epoch))?;
        let is_superseded = answer.status() == Status::ACCESS_DENIED;
        if !is_superseded {
            succeeded("Fence", answer)?;
        }
        Ok(Fenced { is_superseded, latest_epoch: result_of(answer) })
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

    /// Like [`Self::grant`], but also has the target check and advance the chunks' stamp. `known`
    /// is the latest stamp that it has given, or zero.
    fn grant_and_stamp(&mut self, owner: Uuid, epoch: u64, known: u64) -> Result<Granted, Error> {
        let answer =
            self.run_slowly(with_stamp(with_number(command(GRANT, owner), epoch), known))?;
        if answer.status() == Status::ACCESS_DENIED {
            let result = result_of(answer);
            let by_another_holder = result & ANOTHER_HOLDER != 0;
            return Ok(Granted::Superseded { epoch: result & !ANOTHER_HOLDER, by_another_holder });
        }
        Ok(Granted::Yes(Stamped::parse(succeeded("Grant", answer)?)))
    }

    /// Makes the chunks of `owner` usable as they are. Returns how it found them.
    fn accept_rollback(&mut self, owner: Uuid, known: u64) -> Result<Stamped, Error> {
        let answer = self.run_slowly(with_stamp(command(ACCEPT_ROLLBACK, owner), known))?;
        match answer.status() {
            Status::INVALID_OPCODE => Ok(Stamped::Current(0)),
            _ => Ok(Stamped::parse(succeeded("Accept Rollback", answer)?)),
        }
    }

    /// The first block that may be written, from `from` to the end of the run of `owner` there.
    fn seek(&mut self, owner: Uuid, from: TargetLba) -> Result<Option<TargetLba>, Error> {
        let answer =
            succeeded("Seek", self.run_slowly(with_number(command(SEEK, owner), from.0))?)?;
        let found = result_of(answer);
        Ok((found != u64::MAX).then_some(TargetLba(found.max(from.0))))
    }
}

fn with_number(command: Command, number: u64) -> Command {
    Command { cdw10: number as u32, cdw11: (number >> 32) as u32, ..command }
}

fn with_stamp(command: Command, stamp: u64) -> Command {
    let number = stamp | HAS_STAMP;
    Command { cdw2: number as u32, cdw3: (number >> 32) as u32, ..command }
}

/// Dwords 0 and 1 of a completion.
fn result_of(answer: Completion) -> u64 {
    u64::from(answer.dw0) | u64::from(answer.dw1) << 32
}

fn unless_superseded(command: &'static str, answer: Completion) -> Result<(), Error> {
    match answer.status() {
        Status::ACCESS_DENIED => Err(Error::Superseded),
        _ => succeeded(command, answer).map(drop),
    }
}

/// Makes a command that has nothing but an opcode.
pub fn bare(opcode: Opcode) -> Command {
    Command { opcode: opcode.0, ..Command::default() }
}

pub(crate) fn succeeded(command: &'static str, answer: Completion) -> Result<Completion, Error> {
    match answer.status() {
        Status::SUCCESS => Ok(answer),
        status => Err(Error::Refused { command, status }),
    }
}
