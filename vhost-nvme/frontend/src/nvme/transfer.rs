//! Follows a command's PRPs or SGL through guest memory (sections 4.3 and 4.4).
//!
//! Each entry is read once, when its bytes are needed, so a list of any length takes no room.

use std::ops::Range;

use vhost_nvme_spec::{Command, DataPointer, SglDescriptor, SglKind, Status};

use super::PAGE;
use crate::guest_memory::{BadAddress, GuestMemory};

/// The most SGL descriptors in one command. It also ends a list that loops.
const MAX_DESCRIPTORS: u32 = 4096;
const DESCRIPTOR: u64 = size_of::<SglDescriptor>() as u64;

impl From<BadAddress> for Status {
    fn from(_: BadAddress) -> Self {
        Self::DATA_TRANSFER_ERROR
    }
}

/// Where the bytes after the current run are described.
#[derive(Clone, Copy, Debug)]
enum Next {
    /// PRP2, which is a page or a list, depending on how much is left.
    Prp2(u64),
    /// The address of the next entry in a PRP list.
    PrpList(u64),
    /// The descriptor in the command itself.
    Descriptor(SglDescriptor),
    /// The rest of an SGL segment. `last` says that it may lead to no other segment.
    Segment {
        address: u64,
        count: u32,
        last: bool,
    },
    End,
}

/// A position in a command's data or metadata.
pub(crate) struct Cursor<'a> {
    memory: &'a GuestMemory,
    /// Where the current run of adjacent bytes goes on.
    address: u64,
    /// How many bytes of that run are left.
    run: u64,
    /// How much of the transfer is still to come, with the current run.
    left: u64,
    next: Next,
    /// How many SGL descriptors have been followed.
    descriptors: u32,
    /// The status for a list that is too short.
    too_short: Status,
}

impl<'a> Cursor<'a> {
    /// A cursor at the start of a command's `length` bytes of data.
    pub(crate) fn data(
        memory: &'a GuestMemory,
        command: &Command,
        length: usize,
    ) -> Result<Self, Status> {
        let [prp1, prp2] = command.dptr;
        let (address, run, next) = match command.data_pointer() {
            DataPointer::PRP if !prp1.is_multiple_of(4) => return Err(Status::PRP_OFFSET_INVALID),
            DataPointer::PRP => (prp1, PAGE - prp1 % PAGE, Next::Prp2(prp2)),
            _ => (0, 0, Next::Descriptor(command.sgl())),
        };
        let (left, too_short) = (length as u64, Status::DATA_SGL_LENGTH_INVALID);
        Ok(Self { memory, address, run, left, next, descriptors: 0, too_short })
    }

    /// A cursor at the start of a command's `length` bytes of separate metadata.
    pub(crate) fn metadata(memory: &'a GuestMemory, command: &Command, length: usize) -> Self {
        let (address, left) = (command.mptr, length as u64);
        let (run, next) = match command.data_pointer() {
            DataPointer::SGL_METADATA_SEGMENT => {
                (0, Next::Segment { address, count: 1, last: false })
            }
            _ => (left, Next::End),
        };
        let too_short = Status::METADATA_SGL_LENGTH_INVALID;
        Self { memory, address, run, left, next, descriptors: 0, too_short }
    }

    /// Copies the next bytes out of the guest.
    pub(crate) fn read(&mut self, bytes: &mut [u8]) -> Result<(), Status> {
        let memory = self.memory;
        self.walk(bytes.len(), |address, part| memory.read(address, &mut bytes[part]))
    }

    /// Copies the next bytes into the guest.
    pub(crate) fn write(&mut self, bytes: &[u8]) -> Result<(), Status> {
        let memory = self.memory;
        self.walk(bytes.len(), |address, part| memory.write(address, &bytes[part]))
    }

    fn walk(
        &mut self,
        length: usize,
        mut copy: impl FnMut(u64, Range<usize>) -> Result<(), BadAddress>,
    ) -> Result<(), Status> {
        let mut done = 0;
        while done < length {
            if self.run == 0 {
                self.next_run()?;
                continue;
            }
            let part = self.run.min((length - done) as u64);
            copy(self.address, done..done + part as usize)?;
            // The bytes were inside guest memory, so their end does not overflow.
            self.address += part;
            self.run -= part;
            self.left -= part;
            done += part as usize;
        }
        Ok(())
    }

    /// Reads one more entry, which may start a run or only lead to the next entry.
    fn next_run(&mut self) -> Result<(), Status> {
        match self.next {
            Next::Prp2(page) if self.left <= PAGE => self.start_page(page, Next::End),
            Next::Prp2(list) if !list.is_multiple_of(8) => Err(Status::PRP_OFFSET_INVALID),
            Next::Prp2(list) | Next::PrpList(list) => {
                let entry: u64 = self.memory.read_value(list)?;
                let ends_its_page = (list + 8).is_multiple_of(PAGE);
                if !ends_its_page || self.left <= PAGE {
                    return self.start_page(entry, Next::PrpList(list + 8));
                }
                self.next = Next::PrpList(entry);
                entry.is_multiple_of(PAGE).then_some(()).ok_or(Status::PRP_OFFSET_INVALID)
            }
            Next::Descriptor(descriptor) => self.follow(descriptor, Next::End, false),
            Next::Segment { address, count, last } => {
                let descriptor = self.memory.read_value(address)?;
                let rest = match count {
                    1 => Next::End,
                    _ => Next::Segment { address: address + DESCRIPTOR, count: count - 1, last },
                };
                self.follow(descriptor, rest, last)
            }
            Next::End => Err(self.too_short),
        }
    }

    fn start_page(&mut self, page: u64, next: Next) -> Result<(), Status> {
        self.address = page;
        self.run = PAGE;
        self.next = next;
        page.is_multiple_of(PAGE).then_some(()).ok_or(Status::PRP_OFFSET_INVALID)
    }

    /// Acts on one SGL descriptor. `rest` is what follows it in its segment, and `last` says
    /// whether that is the last segment.
    fn follow(&mut self, descriptor: SglDescriptor, rest: Next, last: bool) -> Result<(), Status> {
        let SglDescriptor { address, length, kind, .. } = descriptor;
        self.descriptors += 1;
        match kind {
            _ if self.descriptors > MAX_DESCRIPTORS => return Err(Status::INVALID_SGL_COUNT),
            SglKind::DATA_BLOCK => {
                address.checked_add(length.saturating_sub(1).into()).ok_or(self.too_short)?;
                self.address = address;
                self.run = length.into();
                self.next = rest;
            }
            SglKind::SEGMENT | SglKind::LAST_SEGMENT => {
                if last || length == 0 || !u64::from(length).is_multiple_of(DESCRIPTOR) {
                    return Err(Status::INVALID_SGL_SEGMENT);
                }
                if !matches!(rest, Next::End) {
                    return Err(Status::INVALID_SGL_COUNT);
                }
                let (count, last) = (length / DESCRIPTOR as u32, kind == SglKind::LAST_SEGMENT);
                self.next = Next::Segment { address, count, last };
            }
            _ => return Err(Status::SGL_TYPE_INVALID),
        }
        Ok(())
    }
}
