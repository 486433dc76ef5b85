//! NVM commands: from a submission entry to an iCMD, and back (section 6).

use vhost_nvme_crypto::pi::Pi;
use vhost_nvme_spec::nvm::{DSM_DEALLOCATE, DSM_MAX_RANGES, DsmRange, IoDword, Opcode};
use vhost_nvme_spec::{Command, DataPointer, NSID_ALL, Status};
use vhost_nvme_transport::Tag;
use vhost_nvme_volume::{
    Fault, InnerPi, MAX_TRANSFER, Nsid, Opened, Refusal, Volume, VolumeEngine,
};
use zerocopy::IntoBytes;

use super::protection::Protection;
use super::transfer::Cursor;
use crate::Health;
use crate::guest_memory::GuestMemory;

fn block_count(command: &Command) -> usize {
    usize::from(IoDword::from(command.cdw12).blocks_z()) + 1
}

/// The guest's buffers for a Read, a Write or a Compare, taken a block at a time.
struct Buffers<'a> {
    data: Cursor<'a>,
    metadata: Cursor<'a>,
    protection: Protection,
}

impl<'a> Buffers<'a> {
    fn new(memory: &'a GuestMemory, command: &Command, volume: &Volume) -> Result<Self, Status> {
        let protection = Protection::new(volume.format, command);
        let blocks = block_count(command);
        let extension = if protection.is_extended() { Pi::SIZE } else { 0 };
        let length = blocks * (volume.codec.block_size + extension);
        if length > MAX_TRANSFER as usize {
            return Err(Status::INVALID_FIELD);
        }
        let metadata = Cursor::metadata(memory, command, blocks * Pi::SIZE);
        Ok(Self { data: Cursor::data(memory, command, length)?, metadata, protection })
    }

    /// Where the next block's metadata is, if any moves between guest and controller.
    fn metadata(&mut self) -> Option<&mut Cursor<'a>> {
        let cursor =
            if self.protection.is_extended() { &mut self.data } else { &mut self.metadata };
        self.protection.moves_metadata().then_some(cursor)
    }

    /// Copies the next block out of the guest, and returns its metadata.
    fn take(&mut self, data: &mut [u8]) -> Result<Option<InnerPi>, Status> {
        self.data.read(data)?;
        let mut metadata = InnerPi::default();
        self.metadata().map(|cursor| cursor.read(&mut metadata).map(|()| metadata)).transpose()
    }

    /// Copies the next block into the guest.
    fn give(&mut self, data: &[u8], metadata: InnerPi) -> Result<(), Status> {
        self.data.write(data)?;
        self.metadata().map_or(Ok(()), |cursor| cursor.write(&metadata))
    }
}

/// Checks an I/O command, and starts its iCMD. With `write_cache` off, a write ends only once it is
/// durable.
pub(super) fn start(
    command: &Command,
    memory: &GuestMemory,
    write_cache: bool,
    engine: &mut VolumeEngine,
) -> Result<Tag, Refusal> {
    if command.is_fused() || command.data_pointer().0 > DataPointer::SGL_METADATA_SEGMENT.0 {
        return Err(Status::INVALID_FIELD.into());
    }
    let nsid = engine.nsid(command.nsid);
    match Opcode(command.opcode) {
        Opcode::FLUSH if command.nsid == NSID_ALL => engine.flush(None),
        Opcode::FLUSH => engine.flush(Some(nsid?)),
        Opcode::DATASET_MANAGEMENT => {
            start_dataset_management(command, nsid?, memory, write_cache, engine)
        }
        Opcode::READ | Opcode::WRITE | Opcode::COMPARE | Opcode::VERIFY | Opcode::WRITE_ZEROES => {
            start_ranged(command, nsid?, memory, write_cache, engine)
        }
        _ => Err(Status::INVALID_OPCODE.into()),
    }
}

/// Starts a command that names one range of blocks.
fn start_ranged(
    command: &Command,
    nsid: Nsid,
    memory: &GuestMemory,
    write_cache: bool,
    engine: &mut VolumeEngine,
) -> Result<Tag, Refusal> {
    engine.admit(nsid)?;
    let (volume, opcode) = (engine.volume(nsid), Opcode(command.opcode));
    let extent = volume.extent(command.slba(), block_count(command) as u64)?;
    let fua = IoDword::from(command.cdw12).fua() || !write_cache;
    if opcode == Opcode::WRITE_ZEROES {
        return engine.write_zeroes(nsid, extent, fua);
    }
    let protection = Protection::new(volume.format, command);
    protection.validate(opcode)?;
    if opcode != Opcode::VERIFY {
        let mut buffers = Buffers::new(memory, command, volume)?;
        if opcode == Opcode::WRITE {
            return engine.write(nsid, extent, fua, |lba, data| {
                let metadata = buffers.take(data)?;
                protection.for_write(lba, data, metadata)
            });
        }
    }
    // On a read, FUA asks for the blocks to be durable first.
    engine.read(nsid, extent, IoDword::from(command.cdw12).fua())
}

fn start_dataset_management(
    command: &Command,
    nsid: Nsid,
    memory: &GuestMemory,
    write_cache: bool,
    engine: &mut VolumeEngine,
) -> Result<Tag, Refusal> {
    // The other attributes are hints, which need nothing done.
    let deallocate = command.cdw11 & DSM_DEALLOCATE != 0;
    let count = if deallocate { usize::from(command.cdw10 as u8) + 1 } else { 0 };
    let ranges = &mut [DsmRange::default(); DSM_MAX_RANGES][..count];
    Cursor::data(memory, command, size_of_val(ranges))?.read(ranges.as_mut_bytes())?;
    engine.deallocate(nsid, ranges, !write_cache)
}

/// Collects the iCMD of `command`, and copies, compares or only checks the blocks that it has read.
/// Returns `None` if the iCMD has more to read, or is held back by a limit.
pub(super) fn collect(
    tag: Tag,
    command: &Command,
    memory: &GuestMemory,
    engine: &mut VolumeEngine,
) -> Option<Result<(), Fault>> {
    let opcode = Opcode(command.opcode);
    let (Opcode::READ | Opcode::COMPARE | Opcode::VERIFY, Ok(nsid)) =
        (opcode, engine.nsid(command.nsid))
    else {
        return engine.collect(tag, |_, _| Ok(()));
    };
    let volume = engine.volume(nsid);
    let protection = Protection::new(volume.format, command);
    // Only Verify has no buffers. The others' were checked when they started.
    let mut buffers = Buffers::new(memory, command, volume).ok();
    engine.collect(tag, |lba, Opened { data, inner }| {
        let metadata = protection.for_read(lba, data, inner)?;
        match (opcode, &mut buffers) {
            (Opcode::READ, Some(buffers)) => Ok(buffers.give(data, metadata)?),
            (Opcode::COMPARE, Some(buffers)) => {
                let theirs = &mut [0; 4096][..data.len()];
                let their_metadata = buffers.take(theirs)?;
                protection.for_write(lba, theirs, their_metadata)?;
                let opaque = if protection.is_opaque() { their_metadata } else { None };
                let same = theirs == data && opaque.is_none_or(|bytes| bytes == metadata);
                same.then_some(()).ok_or(Fault::at(lba, Status::COMPARE_FAILURE))
            }
            _ => Ok(()),
        }
    })
}

/// Adds a command that succeeded to the SMART counters.
pub(super) fn count(command: &Command, health: &mut Health, engine: &VolumeEngine) {
    let Ok(nsid) = engine.nsid(command.nsid) else { return };
    let sectors = (block_count(command) * engine.volume(nsid).codec.block_size / 512) as u64;
    match Opcode(command.opcode) {
        Opcode::READ | Opcode::COMPARE => {
            health.reads += 1;
            health.sectors_read += sectors;
        }
        Opcode::VERIFY => health.sectors_read += sectors,
        Opcode::WRITE => {
            health.writes += 1;
            health.sectors_written += sectors;
        }
        _ => {}
    }
}
