//! virtio-blk requests: from a ring to iCMDs, and back (virtio 1.2 section 5.2.6).
//!
//! A read or a write can be of any length, so it may take many iCMDs.

use vhost_nvme_spec::nvm::{DSM_MAX_RANGES, DsmRange};
use vhost_nvme_spec::{Status, wire_struct};
use vhost_nvme_transport::{Slots, Tag};
use vhost_nvme_volume::{
    Extent, Fault, MAX_ICMDS, MAX_TRANSFER, Nsid, Refusal, Volume, VolumeEngine,
};
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_S_IOERR, VIRTIO_BLK_S_OK, VIRTIO_BLK_S_UNSUPP, VIRTIO_BLK_T_DISCARD,
    VIRTIO_BLK_T_FLUSH, VIRTIO_BLK_T_GET_ID, VIRTIO_BLK_T_IN, VIRTIO_BLK_T_OUT,
    VIRTIO_BLK_T_WRITE_ZEROES, VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP,
};
use zerocopy::IntoBytes;

use super::SECTOR;
use super::chain::{Chain, Cursor};
use super::config::MAX_ZEROES;
use super::device::Device;
use super::memory::Outside;
use super::ring::Ring;

/// The most requests taken from one ring in one poll.
const BURST: usize = 32;
/// Once this many requests have been taken in one poll, no further ring has a turn.
const BATCH: usize = 128;

wire_struct! {
    Header [16] {
        kind: u32,
        priority: u32,
        sector: u64,
    }
}

wire_struct! {
    /// A range to discard or to zero.
    Range [16] {
        sector: u64,
        sectors: u32,
        flags: u32,
    }
}

const HEADER: u64 = size_of::<Header>() as u64;

/// The status of a request that starts or ends within a block.
const PART_OF_A_BLOCK: Status = Status::INVALID_FORMAT;

impl From<Outside> for Fault {
    fn from(_: Outside) -> Self {
        Status::DATA_TRANSFER_ERROR.into()
    }
}

/// What part of a request has yet to be started.
#[derive(Clone, Copy, Debug)]
enum Work {
    Read(Extent),
    Write(Extent),
    Zero(Extent),
    Discard,
    Flush,
    None,
}

/// One request of the guest's.
#[derive(Debug)]
struct Request {
    ring: usize,
    head: u16,
    chain: Chain,
    work: Work,
    /// Where in the chain the data of `work` starts.
    offset: u64,
    /// How many of its iCMDs have not ended.
    pending: u32,
    fault: Option<Fault>,
}

/// The request to which an iCMD belongs, and where in that request's chain its data starts.
#[derive(Clone, Copy)]
struct Part {
    request: Tag,
    offset: u64,
}

/// Whether the targets may hold unflushed writes of this guest.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Cache {
    Clean,
    Used,
    Flushing,
}

/// The requests that have been taken from the rings and not yet completed.
pub(super) struct Requests {
    nsid: Nsid,
    requests: Slots<Request>,
    /// Indexed by the iCMD's tag.
    parts: Vec<Option<Part>>,
    /// The request that the volume engine had no room to start in full. No other is taken meanwhile.
    blocked: Option<Tag>,
    /// Chains to use again, so that a request allocates nothing.
    spare: Vec<Chain>,
    next_ring: usize,
    cache: Cache,
    /// Whether it takes no request, so that the rings can be lent.
    pub(super) is_paused: bool,
}

impl Requests {
    pub(super) fn new(nsid: Nsid) -> Self {
        Self {
            nsid,
            requests: Slots::new(MAX_ICMDS),
            parts: vec![None; MAX_ICMDS.into()],
            blocked: None,
            spare: Vec::with_capacity(usize::from(MAX_ICMDS) + 1),
            next_ring: 0,
            cache: Cache::Clean,
            is_paused: false,
        }
    }

    /// Notes that another worker left unflushed writes, perhaps of a guest that has since turned
    /// the cache off.
    pub(super) fn inherit_cached_writes(&mut self) {
        self.cache = Cache::Used;
    }

    /// Whether no change of the write cache is under way.
    pub(super) fn is_steady(&self, device: &Device) -> bool {
        self.cache == Cache::Clean || !device.writes_through()
    }

    /// Leaves every request for the worker that has its ring next.
    pub(super) fn put_back(&self, device: &mut Device) {
        for (_, request) in self.requests.iter() {
            device.rings[request.ring].put_back(request.head);
        }
    }

    /// Drops every request. The VMM's in-flight state still lists them, for its next connection.
    pub(super) fn abandon(&mut self, engine: &mut VolumeEngine) {
        for (tag, _) in (0..).zip(&self.parts).filter(|(_, part)| part.is_some()) {
            engine.abandon(tag);
        }
        *self = Self::new(self.nsid);
    }

    /// Does all that can be done now. Returns whether there was anything.
    pub(super) fn poll(&mut self, device: &mut Device, engine: &mut VolumeEngine) -> bool {
        // Before a write is acknowledged, the next process must know that it needs flushing.
        if let Some(inflight) = &device.inflight {
            inflight.remember_unflushed(engine.connections_mut());
        }
        if device.memory.is_remapping() && !self.are_inside(device) {
            return false;
        }
        let mut progress = false;
        while let Some(tag) = engine.next_done() {
            self.collect(tag, device, engine);
            progress = true;
        }
        if let Some(request) = self.blocked.take() {
            progress |= self.advance(request, device, engine);
        }
        if self.is_steady(device) {
            progress |= !self.is_paused && self.fetch(device, engine);
        } else if engine.is_idle() {
            // A guest that turns the cache off sends no more flushes, even for its earlier writes.
            self.cache = if self.cache == Cache::Used {
                engine.flush_all();
                Cache::Flushing
            } else {
                Cache::Clean
            };
            progress = true;
        }
        for ring in &mut device.rings {
            ring.announce(&device.memory);
        }
        progress
    }

    /// Whether the guest's memory holds every ring, and every request that has been taken.
    fn are_inside(&self, Device { memory, rings, .. }: &Device) -> bool {
        rings.iter().all(|ring| ring.is_inside(memory))
            && self.requests.iter().all(|(_, request)| request.chain.is_inside(memory))
    }

    fn fetch(&mut self, device: &mut Device, engine: &mut VolumeEngine) -> bool {
        let (rings, mut taken) = (device.rings.len(), 0);
        engine.begin_batch();
        for _ in 0..rings {
            if taken >= BATCH || self.blocked.is_some() || engine.has_full_batch() {
                break;
            }
            self.next_ring = (self.next_ring + 1) % rings;
            let mut count = 0;
            while count < BURST && self.fetch_one(self.next_ring, device, engine) {
                count += 1;
            }
            taken += count;
        }
        taken > 0
    }

    fn fetch_one(&mut self, ring: usize, device: &mut Device, engine: &mut VolumeEngine) -> bool {
        if self.blocked.is_some() || self.requests.is_full() || engine.has_full_batch() {
            return false;
        }
        let afresh = device.just_started && !device.rings.iter().any(Ring::has_history);
        let mut chain = self.spare.pop().unwrap_or_default();
        let taken = device.rings[ring].take(&device.memory, device.inflight.as_mut(), &mut chain);
        if let Err(reason) = taken {
            device.break_ring(ring, reason);
        }
        let Ok(Some(head)) = taken else {
            self.spare.push(chain);
            return false;
        };
        device.just_started = false;
        self.cache = if device.writes_through() { Cache::Clean } else { Cache::Used };
        if afresh {
            engine.connections_mut().forget_writes();
        }
        let parsed = parse(&chain, device, engine.volume(self.nsid));
        let (work, fault) = (parsed.unwrap_or(Work::None), parsed.err());
        if fault.is_some_and(|it| it.status == PART_OF_A_BLOCK) && device.log_limiter.allow() {
            tracing::warn!(
                "a request has failed because it covers part of a block of {} bytes; a guest that \
                 is not told the block size, as under Firecracker, needs --block-size 512",
                device.disk.geometry.block_size()
            );
        }
        let offset = if matches!(work, Work::Read(_)) { chain.readable } else { HEADER };
        let request = Request { ring, head, chain, work, offset, pending: 0, fault };
        let request = self.requests.insert(request);
        self.advance(request, device, engine);
        true
    }

    /// Starts as much of a request as there is room for. Returns whether that was any.
    fn advance(&mut self, id: Tag, device: &mut Device, engine: &mut VolumeEngine) -> bool {
        let request = &mut self.requests[id];
        let mut progress = false;
        while request.fault.is_none() && !matches!(request.work, Work::None) {
            let offset = request.offset;
            match request.start_next(self.nsid, device, engine) {
                Ok(tag) => {
                    self.parts[usize::from(tag)] = Some(Part { request: id, offset });
                    request.pending += 1;
                }
                Err(Refusal::Failed(fault)) => request.fault = Some(fault),
                Err(Refusal::Busy) => {
                    self.blocked = Some(id);
                    return progress;
                }
            }
            progress = true;
        }
        self.finish_if_done(id, device);
        true
    }

    fn collect(&mut self, tag: Tag, device: &mut Device, engine: &mut VolumeEngine) {
        let part = self.parts[usize::from(tag)].expect("each iCMD is part of a request");
        let request = &mut self.requests[part.request];
        let mut cursor = request.chain.at(&device.memory, part.offset);
        let outcome = engine.collect(tag, |_, block| Ok(cursor.write(block.data)?));
        let Some(outcome) = outcome else { return };
        self.parts[usize::from(tag)] = None;
        request.fault = request.fault.or(outcome.err());
        request.pending -= 1;
        if self.blocked != Some(part.request) {
            self.finish_if_done(part.request, device);
        }
    }

    /// Completes a request that has nothing left to start, unless iCMDs of it are still out.
    fn finish_if_done(&mut self, id: Tag, device: &mut Device) {
        if self.requests[id].pending > 0 {
            return;
        }
        let Request { ring, head, chain, fault, .. } =
            self.requests.remove(id).expect("it is there");
        let status = match fault.map(|fault| fault.status) {
            None => VIRTIO_BLK_S_OK,
            Some(Status::INVALID_OPCODE) => VIRTIO_BLK_S_UNSUPP,
            Some(_) => VIRTIO_BLK_S_IOERR,
        };
        // The length counts from the first writable byte, and a failed read has not filled those.
        let length = if fault.is_none() || chain.writable == 1 { chain.writable as u32 } else { 0 };
        let Device { memory, rings, inflight, .. } = device;
        rings[ring].in_flight -= 1;
        let written = chain.at(memory, chain.readable + chain.writable - 1).write(&[status as u8]);
        let completed = written
            .map_err(|Outside| "a status byte has left guest memory")
            .and_then(|()| rings[ring].complete(memory, inflight.as_ref(), head, length));
        if let Err(reason) = completed {
            device.break_ring(ring, reason);
        }
        self.spare.push(chain);
    }
}

/// The blocks that `bytes` from `sector` are, if they are whole blocks inside the volume.
fn extent(volume: &Volume, sector: u64, bytes: u64) -> Result<Extent, Fault> {
    let block_size = volume.codec.block_size as u64;
    let sectors = block_size / SECTOR;
    if !sector.is_multiple_of(sectors) || !bytes.is_multiple_of(block_size) {
        return Err(PART_OF_A_BLOCK.into());
    }
    volume.extent(sector / sectors, bytes / block_size)
}

/// Reads the next range of a Discard or a Write Zeroes.
fn next_range(cursor: &mut Cursor<'_>, volume: &Volume, known_flags: u32) -> Result<Extent, Fault> {
    let mut range = Range::default();
    cursor.read(range.as_mut_bytes())?;
    if range.flags & !known_flags != 0 {
        return Err(Status::INVALID_OPCODE.into());
    }
    extent(volume, range.sector, u64::from(range.sectors) * SECTOR)
}

/// Checks a request, and does it at once if it needs no I/O.
fn parse(chain: &Chain, device: &Device, volume: &Volume) -> Result<Work, Fault> {
    let invalid = Err(Status::INVALID_FIELD.into());
    let Some(sent) = chain.readable.checked_sub(HEADER) else { return invalid };
    if !chain.is_inside(&device.memory) {
        return Err(Outside.into());
    }
    let (mut cursor, mut header) = (chain.at(&device.memory, 0), Header::default());
    cursor.read(header.as_mut_bytes())?;
    let wanted = chain.writable - 1;
    let ranges = (sent.is_multiple_of(16) && wanted == 0).then_some(sent / 16);
    let unless_empty = |work: fn(Extent) -> Work, extent: Extent| {
        if extent.blocks() == 0 { Work::None } else { work(extent) }
    };
    match header.kind {
        VIRTIO_BLK_T_IN if sent == 0 => {
            Ok(unless_empty(Work::Read, extent(volume, header.sector, wanted)?))
        }
        VIRTIO_BLK_T_OUT if wanted == 0 => {
            Ok(unless_empty(Work::Write, extent(volume, header.sector, sent)?))
        }
        VIRTIO_BLK_T_FLUSH if wanted == 0 => Ok(Work::Flush),
        VIRTIO_BLK_T_GET_ID if sent == 0 => {
            let serial = device.disk.serial();
            cursor.write(&serial[..serial.len().min(wanted as usize)])?;
            Ok(Work::None)
        }
        VIRTIO_BLK_T_DISCARD if ranges.is_some_and(|count| count <= DSM_MAX_RANGES as u64) => {
            Ok(Work::Discard)
        }
        VIRTIO_BLK_T_WRITE_ZEROES if ranges == Some(1) => {
            let extent = next_range(&mut cursor, volume, VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP)?;
            if extent.blocks() > MAX_ZEROES { invalid } else { Ok(Work::Zero(extent)) }
        }
        VIRTIO_BLK_T_IN
        | VIRTIO_BLK_T_OUT
        | VIRTIO_BLK_T_FLUSH
        | VIRTIO_BLK_T_GET_ID
        | VIRTIO_BLK_T_DISCARD
        | VIRTIO_BLK_T_WRITE_ZEROES => invalid,
        _ => Err(Status::INVALID_OPCODE.into()),
    }
}

impl Request {
    /// Starts the request's next iCMD.
    fn start_next(
        &mut self,
        nsid: Nsid,
        device: &Device,
        engine: &mut VolumeEngine,
    ) -> Result<Tag, Refusal> {
        let mut cursor = self.chain.at(&device.memory, self.offset);
        let (volume, fua) = (engine.volume(nsid), device.writes_through());
        let most = u64::from(MAX_TRANSFER) / volume.codec.block_size as u64;
        let (tag, rest) = match self.work {
            Work::Read(extent) => {
                let (part, rest) = extent.split_at(most);
                (engine.read(nsid, part, false)?, (rest.blocks() > 0).then_some(Work::Read(rest)))
            }
            Work::Write(extent) => {
                let (part, rest) = extent.split_at(most);
                let tag = engine
                    .write(nsid, part, fua, |_, data| Ok(cursor.read(data).map(|()| None)?))?;
                (tag, (rest.blocks() > 0).then_some(Work::Write(rest)))
            }
            Work::Zero(extent) => (engine.write_zeroes(nsid, extent, fua)?, None),
            Work::Discard => {
                let count = (self.chain.readable - HEADER) as usize / size_of::<Range>();
                let ranges = &mut [DsmRange::default(); DSM_MAX_RANGES][..count];
                for range in &mut *ranges {
                    let extent = next_range(&mut cursor, volume, 0)?;
                    range.lba = extent.lba().0;
                    range.blocks = extent.blocks() as u32;
                }
                (engine.deallocate(nsid, ranges, fua)?, None)
            }
            Work::Flush | Work::None => (engine.flush(Some(nsid))?, None),
        };
        self.work = rest.unwrap_or(Work::None);
        self.offset += u64::from(MAX_TRANSFER);
        Ok(tag)
    }
}
