//! Turns iCMDs into tCMDs. `outcome` turns theirs back into one.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Instant;

use vhost_nvme_initiator::{Buffer, Link, Pool};
use vhost_nvme_spec::Status;
use vhost_nvme_spec::nvm::DsmRange;
use vhost_nvme_sys::bits::set_bits;
use vhost_nvme_sys::log_limiter::LogLimiter;
use vhost_nvme_transport::{Op, Origin, Slots, Span, Tag, Tcmd};
use zerocopy::IntoBytes;

use super::clearing::Clearing;
use super::format::{FormatRecord, Phase};
use super::icmd::{Icmd, Stage, Waiter, Work};
use super::namespaces::Namespaces;
use super::tables::Tables;
use super::tasks::Tasks;
use super::{ConnectionTable, Extent, Fault, Geometry, GuestLba, InnerPi, Nsid, Refusal};
use crate::Striping;
use crate::metrics::Kind;

/// The most iCMDs in flight. More wait in the guest's queues.
pub const MAX_ICMDS: Tag = 1024;

/// The most data in one write. It is the smallest stripe, so a write makes at most two tCMDs.
pub const MAX_TRANSFER: u32 = Geometry::MIN_STRIPE as u32;

/// How much data a front end starts before it lets that be sent. Less takes more packets and system
/// calls. More keeps the targets waiting longer while it is sealed.
const BATCH_BYTES: u64 = 1 << 20;

/// One worker's volumes, and the commands in flight on them.
pub struct VolumeEngine {
    pub(super) targets: ConnectionTable,
    pub(super) pool: Pool,
    /// The time at the last [`VolumeEngine::tick`].
    pub(super) now: Instant,
    pub(super) tables: Tables,
    pub(super) namespaces: Namespaces,
    pub(super) icmds: Slots<Icmd>,
    /// The iCMDs that wait to be collected.
    pub(super) done: VecDeque<Tag>,
    /// Those that a limit holds back, and until when.
    pub(super) held_back: BinaryHeap<Reverse<(Instant, Tag)>>,
    /// How many namespaces are being formatted.
    pub(super) formatting: usize,
    pub(super) records: Vec<FormatRecord>,
    pub(super) tasks: Tasks,
    /// The data of the guest's commands since [`VolumeEngine::begin_batch`].
    batch_bytes: u64,
    pub(super) log_limiter: LogLimiter,
}

impl VolumeEngine {
    pub fn new(now: Instant) -> Self {
        Self {
            targets: ConnectionTable::default(),
            pool: Pool::default(),
            now,
            tables: Tables::default(),
            namespaces: Namespaces::default(),
            icmds: Slots::new(MAX_ICMDS),
            done: VecDeque::with_capacity(MAX_ICMDS.into()),
            held_back: BinaryHeap::with_capacity(MAX_ICMDS.into()),
            formatting: 0,
            records: Vec::new(),
            tasks: Tasks::default(),
            batch_bytes: 0,
            log_limiter: LogLimiter::default(),
        }
    }

    /// The connection table.
    pub fn connections(&self) -> &ConnectionTable {
        &self.targets
    }

    /// The connection table, to be changed.
    pub fn connections_mut(&mut self) -> &mut ConnectionTable {
        &mut self.targets
    }

    /// A target's link, with the buffer memory that it transmits from and receives into.
    pub fn link_and_memory(&mut self, target: usize) -> (&mut Link, &mut [u8]) {
        (self.targets.link(target), self.pool.memory())
    }

    pub fn is_idle(&self) -> bool {
        self.icmds.is_empty()
    }

    pub fn begin_batch(&mut self) {
        self.batch_bytes = 0;
    }

    /// Whether the front end should take no more commands in this poll.
    pub fn has_full_batch(&self) -> bool {
        self.batch_bytes >= BATCH_BYTES
    }

    /// Whether a guest's command may start on a namespace now. Its format is settled only if so.
    pub fn admit(&self, nsid: Nsid) -> Result<(), Refusal> {
        self.admit_anyone(nsid)?;
        let namespace = &self.namespaces[nsid];
        let is_open =
            !namespace.paused && namespace.rate_limiter.admits(self.now, namespace.in_flight);
        is_open.then_some(()).ok_or(Refusal::Busy)
    }

    pub(super) fn admit_anyone(&self, nsid: Nsid) -> Result<(), Refusal> {
        let namespace = &self.namespaces[nsid];
        let is_open = namespace.abandoned_writes == 0 && !namespace.held && !self.icmds.is_full();
        match namespace.phase {
            Phase::Serving if is_open => Ok(()),
            Phase::Failed => Err(Status::NAMESPACE_NOT_READY.into()),
            _ => Err(Refusal::Busy),
        }
    }

    fn admit_change(&self, nsid: Nsid) -> Result<(), Refusal> {
        if self.volume(nsid).read_only {
            Err(Status::WRITE_PROTECTED.into())
        } else {
            self.admit(nsid)
        }
    }

    /// Starts a read of any length. With `fua`, the writes that have ended are made durable too.
    pub fn read(&mut self, nsid: Nsid, extent: Extent, fua: bool) -> Result<Tag, Refusal> {
        self.admit(nsid)?;
        self.start_read(nsid, extent, fua, Waiter::FrontEnd)
    }

    pub(super) fn start_read(
        &mut self,
        nsid: Nsid,
        extent: Extent,
        fua: bool,
        waiter: Waiter,
    ) -> Result<Tag, Refusal> {
        let codec = &self.namespaces[nsid].volume.codec;
        let (window, rest) = extent.split_at(u64::from(MAX_TRANSFER) / codec.block_size as u64);
        let length = window.blocks as u32 * codec.stride() as u32;
        let buffer = self.pool.take(length).ok_or(Refusal::Busy)?;
        let tag = self.begin(Work::Read { nsid, window, rest }, waiter, Some(buffer));
        if !self.inject_error(tag, nsid, extent) {
            self.send_data(tag, nsid, window, |data, protected| Op::Read { data, protected });
            if fua {
                self.send_flushes(tag, self.namespaces[nsid].targets);
            }
        }
        Ok(tag)
    }

    /// Starts a write of at most [`MAX_TRANSFER`] bytes.
    ///
    /// `fill` supplies each block in turn, with its inner PI if the guest's format has metadata.
    /// If it fails, nothing is written.
    pub fn write(
        &mut self,
        nsid: Nsid,
        extent: Extent,
        fua: bool,
        fill: impl FnMut(GuestLba, &mut [u8]) -> Result<Option<InnerPi>, Fault>,
    ) -> Result<Tag, Refusal> {
        self.admit_change(nsid)?;
        self.start_write(nsid, extent, fua, Waiter::FrontEnd, fill)
    }

    pub(super) fn start_write(
        &mut self,
        nsid: Nsid,
        extent: Extent,
        fua: bool,
        waiter: Waiter,
        mut fill: impl FnMut(GuestLba, &mut [u8]) -> Result<Option<InnerPi>, Fault>,
    ) -> Result<Tag, Refusal> {
        self.admit_to_mirror(nsid, extent.range(), false)?;
        let codec = &self.namespaces[nsid].volume.codec;
        let length = extent.blocks as u32 * codec.stride() as u32;
        let buffer = self.pool.take(length).ok_or(Refusal::Busy)?;
        let blocks = self.pool.memory()[buffer.span().range()].chunks_exact_mut(codec.stride());
        let sealed = blocks.zip(extent.range().map(GuestLba)).try_for_each(|(block, lba)| {
            let inner = fill(lba, &mut block[..codec.block_size])?;
            codec.seal(block, (lba, self.tables.translate(nsid, lba).1), inner);
            Ok::<(), Fault>(())
        });
        if let Err(fault) = sealed {
            self.pool.give_back(buffer);
            return Err(fault.into());
        }
        let tag = self.begin(Work::Write { nsid, extent }, waiter, Some(buffer));
        if !self.inject_error(tag, nsid, extent) {
            self.send_data(tag, nsid, extent, |data, protected| Op::Write { data, protected, fua });
        }
        Ok(tag)
    }

    /// Fails a guest's read or write, if its volume is set to. Returns whether it did.
    fn inject_error(&mut self, tag: Tag, nsid: Nsid, extent: Extent) -> bool {
        let (icmd, namespace) = (&mut self.icmds[tag], &mut self.namespaces[nsid]);
        if icmd.waiter != Waiter::FrontEnd || !namespace.rate_limiter.fails(icmd.work.kind()) {
            return false;
        }
        let status = match icmd.work.kind() {
            Kind::Read => Status::UNRECOVERED_READ_ERROR,
            _ => Status::WRITE_FAULT,
        };
        icmd.fault = Some(Fault::at(extent.lba, status));
        namespace.volume.metrics.injected_errors.add(1);
        self.advance(tag);
        true
    }

    /// Starts to zero at most 65,536 blocks.
    pub fn write_zeroes(&mut self, nsid: Nsid, extent: Extent, fua: bool) -> Result<Tag, Refusal> {
        self.admit_change(nsid)?;
        self.admit_to_mirror(nsid, extent.range(), false)?;
        Ok(self.clear(nsid, Op::WriteZeroes { fua }, extent, Waiter::FrontEnd))
    }

    /// Starts to deallocate `ranges`, unless one of them lies outside the volume.
    /// With `durable`, a flush follows, since deallocation has no FUA.
    pub fn deallocate(
        &mut self,
        nsid: Nsid,
        ranges: &[DsmRange],
        durable: bool,
    ) -> Result<Tag, Refusal> {
        self.admit_change(nsid)?;
        for range in ranges {
            self.volume(nsid).extent(range.lba, range.blocks.into())?;
        }
        self.admit_to_mirror(nsid, Clearing::LISTED, false)?;
        let buffer = self.pool.take(size_of_val(ranges) as u32).ok_or(Refusal::Busy)?;
        self.pool.memory()[buffer.span().range()].copy_from_slice(ranges.as_bytes());
        let nothing = Extent { lba: GuestLba(0), blocks: 0 };
        let clearing = Clearing::new(&self.tables, nsid, Op::Deallocate, nothing);
        let tag = self.begin(Work::Clear(clearing), Waiter::FrontEnd, Some(buffer));
        if durable {
            self.icmds[tag].flush_last = self.namespaces[nsid].targets;
        }
        self.advance(tag);
        Ok(tag)
    }

    /// Starts to flush one namespace, or all of them.
    pub fn flush(&mut self, nsid: Option<Nsid>) -> Result<Tag, Refusal> {
        if self.icmds.is_full() || nsid.is_some_and(|nsid| self.is_held(nsid)) {
            return Err(Refusal::Busy);
        }
        Ok(self.flush_for(nsid, Waiter::FrontEnd))
    }

    /// Starts a flush of everything, if there is room for one, as there is on an idle initiator.
    /// It has ended once that is idle again.
    pub fn flush_all(&mut self) {
        if !self.icmds.is_full() {
            self.flush_for(None, Waiter::Nobody);
        }
    }

    pub(super) fn flush_for(&mut self, nsid: Option<Nsid>, waiter: Waiter) -> Tag {
        let targets = match nsid {
            Some(nsid) => self.namespaces[nsid].targets,
            None => self.namespaces.iter().fold(0, |set, (_, namespace)| set | namespace.targets),
        };
        let tag = self.begin(Work::Flush(nsid), waiter, None);
        self.send_flushes(tag, targets);
        self.advance(tag);
        tag
    }

    pub(super) fn send_flushes(&mut self, tag: Tag, targets: u64) {
        for target in set_bits(targets) {
            if self.targets.needs_flush(target) {
                self.targets.submit(target, tag, Tcmd::FLUSH);
                self.icmds[tag].pending += 1;
            }
        }
    }

    pub(super) fn clear(&mut self, nsid: Nsid, op: Op, extent: Extent, waiter: Waiter) -> Tag {
        let clearing = Clearing::new(&self.tables, nsid, op, extent);
        let tag = self.begin(Work::Clear(clearing), waiter, None);
        self.advance(tag);
        tag
    }

    pub(super) fn begin(&mut self, work: Work, waiter: Waiter, buffer: Option<Buffer>) -> Tag {
        let (started, mut due, mut bytes) = (self.now, self.now, 0);
        if let Some(nsid) = work.nsid() {
            let namespace = &mut self.namespaces[nsid];
            namespace.in_flight += 1;
            if waiter == Waiter::FrontEnd {
                bytes = work.blocks_moved() * namespace.volume.codec.block_size as u64;
                self.batch_bytes += bytes;
                let wait = namespace.rate_limiter.charge(started, work.kind(), bytes);
                if !wait.is_zero() {
                    namespace.volume.metrics.throttled_nanoseconds.add(wait.as_nanos() as u64);
                }
                due += wait + namespace.rate_limiter.latency();
            }
        }
        self.icmds.insert(Icmd {
            work,
            waiter,
            stage: Stage::Running,
            buffer,
            pending: 0,
            fault: None,
            flush_last: 0,
            bytes,
            started,
            sent: started,
            due,
        })
    }

    /// Sends one tCMD for each stripe of `extent`, whose blocks are in the iCMD's buffer.
    pub(super) fn send_data(
        &mut self,
        tag: Tag,
        nsid: Nsid,
        extent: Extent,
        op: impl Fn(Span, bool) -> Op,
    ) {
        let codec = &self.namespaces[nsid].volume.codec;
        let stride = codec.stride() as u32;
        let icmd = &mut self.icmds[tag];
        let buffer = icmd.buffer.as_ref().expect("reads and writes have a buffer").span();
        for piece in self.tables.geometry(nsid).split(extent) {
            let (target, lba) = self.tables.translate(nsid, piece.lba);
            let (skipped, blocks) = ((piece.lba.0 - extent.lba.0) as u32, piece.blocks as u32);
            let data = buffer.part(skipped * stride, blocks * stride);
            let origin = Origin {
                nsid: nsid.0 as u16,
                icmd: tag,
                blocks_before: skipped as u16,
                blocks_after: (extent.blocks as u32 - skipped - blocks) as u16,
            };
            let op = op(data, codec.protected);
            self.targets.submit(target, tag, Tcmd { op, lba, blocks, origin });
            icmd.pending += 1;
        }
    }
}
