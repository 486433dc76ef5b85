//! The life of an iCMD: it is split into tCMDs, their outcomes come back, and it is collected.
//!
//! A write, for example, goes through these methods of [`Dispatcher`] in turn:
//! 1. `write` seals the blocks into a buffer, and `queue_data_tcmds` queues a tCMD for each stripe.
//! 2. The event loop transmits them on the targets' links, and later receives the responses.
//! 3. `reap` takes in each response, and `advance` queues the iCMD as done after the last.
//! 4. `collect` gives the outcome to the front end, and `end` frees the buffer and the tag.

use std::ops::Range;
use std::time::Instant;

use vhost_nvme_initiator::{Buffer, FinishedTcmd, Link, Pool};
use vhost_nvme_spec::Status;
use vhost_nvme_spec::nvm::DsmRange;
use vhost_nvme_transport::extension::ROLLED_BACK;
use vhost_nvme_transport::{Op, Origin, Span, Tag, TargetResponse, Tcmd};
use zerocopy::{FromBytes, IntoBytes};

use crate::block::BlockAddress;
use crate::clearing::Clearing;
use crate::failure_log::{FailedTcmd, FailureLog};
use crate::guest_status::fault_for_guest;
use crate::icmd::{Icmd, MAX_TCMDS, Stage, Waiter, Work};
use crate::icmd_table::IcmdTable;
use crate::metrics::Kind;
use crate::mirror::{Mirror, overlap};
use crate::mirror_write::send_to_mirror;
use crate::namespace_table::NamespaceTable;
use crate::{
    ConnectionTable, Extent, Fault, GuestLba, InnerPi, LOST_WRITES, MAX_TRANSFER, Nsid, Opened,
    Refusal, Striping, TargetSet,
};

/// Carries out iCMDs, whether they are the guest's, a task's or a format's.
///
/// Whoever starts one has first made sure that there is room for it, as [`Dispatcher::admit_any`]
/// does.
pub(crate) struct Dispatcher {
    namespaces: NamespaceTable,
    icmds: IcmdTable,
    connections: ConnectionTable,
    pool: Pool,
    failure_log: FailureLog,
    /// The time at the last [`Dispatcher::tick`].
    now: Instant,
}

impl Dispatcher {
    pub(crate) fn new(
        namespaces: NamespaceTable,
        connections: ConnectionTable,
        now: Instant,
    ) -> Self {
        Self {
            namespaces,
            icmds: IcmdTable::new(),
            connections,
            pool: Pool::default(),
            failure_log: FailureLog::default(),
            now,
        }
    }

    pub(crate) fn namespaces(&self) -> &NamespaceTable {
        &self.namespaces
    }

    pub(crate) fn namespaces_mut(&mut self) -> &mut NamespaceTable {
        &mut self.namespaces
    }

    pub(crate) fn icmds(&self) -> &IcmdTable {
        &self.icmds
    }

    pub(crate) fn connections(&self) -> &ConnectionTable {
        &self.connections
    }

    pub(crate) fn connections_mut(&mut self) -> &mut ConnectionTable {
        &mut self.connections
    }

    pub(crate) fn link_and_memory(&mut self, target: usize) -> (&mut Link, &mut [u8]) {
        (self.connections.link(target), self.pool.memory())
    }

    pub(crate) fn now(&self) -> Instant {
        self.now
    }

    /// Takes the time, and releases the iCMDs that were held back until then.
    pub(crate) fn tick(&mut self, now: Instant) {
        self.now = now;
        self.icmds.release_due(now);
    }

    // Starting an iCMD.

    /// Checks whether any command, even a task's, may start on a namespace now.
    pub(crate) fn admit_any(&self, nsid: Nsid) -> Result<(), Refusal> {
        self.namespaces[nsid].admit_any()?;
        if self.icmds.is_full() { Err(Refusal::Busy) } else { Ok(()) }
    }

    /// If the namespace has a mirror, checks whether a change to `blocks`, or with `is_copy` a copy
    /// of them, may start now.
    fn admit_to_mirror(
        &mut self,
        nsid: Nsid,
        blocks: Range<u64>,
        is_copy: bool,
    ) -> Result<(), Refusal> {
        let Some(mirror) = self.namespaces[nsid].mirror_mut() else { return Ok(()) };
        let is_busy = self.icmds.iter().any(|icmd| {
            icmd.stage != Stage::HeldBack
                && icmd.work.changed_namespace() == Some(nsid)
                && overlap(&icmd.work.changed_blocks(), &blocks)
        });
        if mirror.admit(blocks, is_copy, is_busy) { Ok(()) } else { Err(Refusal::Busy) }
    }

    /// Takes a buffer with room for `extent` as it is stored.
    fn take_buffer(&mut self, nsid: Nsid, extent: Extent) -> Result<Buffer, Refusal> {
        let stride = self.namespaces[nsid].volume().codec.stride();
        self.pool.take(extent.blocks as u32 * stride as u32).ok_or(Refusal::Busy)
    }

    /// Starts a read of any length. With `fua`, the namespace's targets are flushed too.
    pub(crate) fn read(
        &mut self,
        nsid: Nsid,
        extent: Extent,
        fua: bool,
        waiter: Waiter,
    ) -> Result<Tag, Refusal> {
        let block_size = self.namespaces[nsid].volume().codec.block_size;
        let (window, rest) = extent.split_at(u64::from(MAX_TRANSFER) / block_size as u64);
        let buffer = self.take_buffer(nsid, window)?;
        let tag = self.begin(Work::Read { nsid, window, rest }, waiter, Some(buffer));
        if !self.inject_error(tag, nsid, extent) {
            self.queue_data_tcmds(tag, nsid, window, |data, protected| Op::Read {
                data,
                protected,
            });
            if fua {
                self.send_flushes(tag, self.namespaces[nsid].targets());
            }
        }
        Ok(tag)
    }

    /// Starts a write of the blocks that `fill` supplies. If it fails, nothing is written.
    pub(crate) fn write(
        &mut self,
        nsid: Nsid,
        extent: Extent,
        fua: bool,
        waiter: Waiter,
        fill: impl FnMut(GuestLba, &mut [u8]) -> Result<Option<InnerPi>, Fault>,
    ) -> Result<Tag, Refusal> {
        self.admit_to_mirror(nsid, extent.range(), false)?;
        let buffer = self.take_buffer(nsid, extent)?;
        if let Err(fault) = self.seal_blocks(nsid, extent, buffer.span(), fill) {
            self.pool.give_back(buffer);
            return Err(fault.into());
        }
        let tag = self.begin(Work::Write { nsid, extent }, waiter, Some(buffer));
        if !self.inject_error(tag, nsid, extent) {
            self.queue_data_tcmds(tag, nsid, extent, |data, protected| Op::Write {
                data,
                protected,
                fua,
            });
        }
        Ok(tag)
    }

    /// Has `fill` put each block of `extent` in `buffer`, and turns it into a stored block there.
    fn seal_blocks(
        &mut self,
        nsid: Nsid,
        extent: Extent,
        buffer: Span,
        mut fill: impl FnMut(GuestLba, &mut [u8]) -> Result<Option<InnerPi>, Fault>,
    ) -> Result<(), Fault> {
        let codec = &self.namespaces[nsid].volume().codec;
        let blocks = self.pool.memory()[buffer.range()].chunks_exact_mut(codec.stride());
        for (block, lba) in blocks.zip(extent.range().map(GuestLba)) {
            let inner = fill(lba, &mut block[..codec.block_size])?;
            let (_, target_lba) = self.namespaces.translation().translate(nsid, lba);
            codec.seal(block, BlockAddress { guest: lba, target: target_lba }, inner);
        }
        Ok(())
    }

    /// Fails a guest's read or write, if its volume's limits say so. Returns whether it did.
    fn inject_error(&mut self, tag: Tag, nsid: Nsid, extent: Extent) -> bool {
        let icmd = &mut self.icmds[tag];
        let kind = icmd.work.kind();
        if icmd.waiter != Waiter::FrontEnd || !self.namespaces[nsid].injects_error(kind) {
            return false;
        }
        let status = match kind {
            Kind::Read => Status::UNRECOVERED_READ_ERROR,
            _ => Status::WRITE_FAULT,
        };
        icmd.fault = Some(Fault::at(extent.lba, status));
        self.advance(tag);
        true
    }

    /// Starts a Write Zeroes of the guest's.
    pub(crate) fn write_zeroes(
        &mut self,
        nsid: Nsid,
        extent: Extent,
        fua: bool,
    ) -> Result<Tag, Refusal> {
        self.admit_to_mirror(nsid, extent.range(), false)?;
        Ok(self.clear(nsid, Op::WriteZeroes { fua }, extent, Waiter::FrontEnd))
    }

    /// Starts to zero or deallocate `extent`, as `op` says.
    pub(crate) fn clear(&mut self, nsid: Nsid, op: Op, extent: Extent, waiter: Waiter) -> Tag {
        let clearing = Clearing::new(self.namespaces.translation(), nsid, op, extent);
        let tag = self.begin(Work::Clear(clearing), waiter, None);
        self.advance(tag);
        tag
    }

    /// Starts a deallocation of the guest's, whose `ranges` lie inside the volume. With `durable`,
    /// a flush follows.
    pub(crate) fn deallocate(
        &mut self,
        nsid: Nsid,
        ranges: &[DsmRange],
        durable: bool,
    ) -> Result<Tag, Refusal> {
        self.admit_to_mirror(nsid, Clearing::ALL_BLOCKS, false)?;
        let buffer = self.pool.take(size_of_val(ranges) as u32).ok_or(Refusal::Busy)?;
        self.pool.memory()[buffer.span().range()].copy_from_slice(ranges.as_bytes());
        let nothing = Extent { lba: GuestLba(0), blocks: 0 };
        let clearing = Clearing::new(self.namespaces.translation(), nsid, Op::Deallocate, nothing);
        let tag = self.begin(Work::Clear(clearing), Waiter::FrontEnd, Some(buffer));
        if durable {
            self.icmds[tag].flush_last = self.namespaces[nsid].targets();
        }
        self.advance(tag);
        Ok(tag)
    }

    /// Starts to flush one namespace or, with `None`, all of them.
    pub(crate) fn flush(&mut self, nsid: Option<Nsid>, waiter: Waiter) -> Tag {
        let targets = match nsid {
            Some(nsid) => self.namespaces[nsid].targets(),
            None => self.namespaces.targets(),
        };
        let tag = self.begin(Work::Flush(nsid), waiter, None);
        self.send_flushes(tag, targets);
        self.advance(tag);
        tag
    }

    /// Starts a task that flushes one of a namespace's targets, even if that seems needless.
    pub(crate) fn flush_target(&mut self, nsid: Nsid, target: usize) -> Tag {
        let tag = self.begin(Work::Flush(Some(nsid)), Waiter::Task, None);
        if self.namespaces[nsid].targets().contains(target) {
            self.connections.link(target).require_flush();
            self.send_flushes(tag, TargetSet::only(target));
        }
        self.advance(tag);
        tag
    }

    /// Starts a task that copies `extent` to the mirror. [`Work::CopyToMirror`] explains `poison`.
    pub(crate) fn copy_to_mirror(
        &mut self,
        nsid: Nsid,
        extent: Extent,
        poison: bool,
    ) -> Result<Tag, Refusal> {
        if !self.namespaces[nsid].mirror().is_some_and(Mirror::is_live) {
            return Err(Status::WRITE_FAULT.into());
        }
        self.admit_to_mirror(nsid, extent.range(), true)?;
        let buffer = self.take_buffer(nsid, extent)?;
        let tag =
            self.begin(Work::CopyToMirror { nsid, extent, poison }, Waiter::Task, Some(buffer));
        // Even a block that is to be poisoned is read again, since the guest may have repaired it.
        self.queue_data_tcmds(tag, nsid, extent, |data, _| Op::Read { data, protected: false });
        Ok(tag)
    }

    /// Enters an iCMD in the table, and counts a guest's against its volume's limits.
    fn begin(&mut self, work: Work, waiter: Waiter, buffer: Option<Buffer>) -> Tag {
        let mut due = self.now;
        let mut bytes = 0;
        if let Some(nsid) = work.nsid() {
            let namespace = &mut self.namespaces[nsid];
            namespace.command_started();
            if waiter == Waiter::FrontEnd {
                bytes = work.blocks_to_transfer() * namespace.volume().codec.block_size as u64;
                due += namespace.charge(self.now, work.kind(), bytes);
            }
        }
        self.icmds.insert(Icmd {
            work,
            waiter,
            stage: Stage::Running,
            buffer,
            pending: 0,
            fault: None,
            flush_last: TargetSet::EMPTY,
            is_withdrawn: false,
            bytes,
            started: self.now,
            sent: self.now,
            due,
        })
    }

    // Sending its tCMDs.

    /// Sends one tCMD for each stripe of `extent`, whose blocks are in the iCMD's buffer. `op` is
    /// given the stripe's part of the buffer, and whether the volume is protected.
    fn queue_data_tcmds(
        &mut self,
        tag: Tag,
        nsid: Nsid,
        extent: Extent,
        op: impl Fn(Span, bool) -> Op,
    ) {
        let codec = &self.namespaces[nsid].volume().codec;
        let translation = self.namespaces.translation();
        let stride = codec.stride() as u32;
        let icmd = &mut self.icmds[tag];
        let buffer = icmd.buffer.as_ref().expect("reads and writes have a buffer").span();
        for piece in translation.geometry(nsid).split(extent) {
            let (target, lba) = translation.translate(nsid, piece.lba);
            let skipped = (piece.lba.0 - extent.lba.0) as u32;
            let blocks = piece.blocks as u32;
            let origin = Origin {
                nsid: nsid.0 as u16,
                icmd: tag,
                blocks_before: skipped as u16,
                blocks_after: (extent.blocks as u32 - skipped - blocks) as u16,
            };
            let op = op(buffer.part(skipped * stride, blocks * stride), codec.protected);
            self.connections.submit(target, tag, Tcmd { op, lba, blocks, origin });
            icmd.pending += 1;
        }
    }

    /// Sends a flush to those of `targets` that need one.
    fn send_flushes(&mut self, tag: Tag, targets: TargetSet) {
        for target in targets.iter() {
            if self.connections.needs_flush(target) {
                self.connections.submit(target, tag, Tcmd::FLUSH);
                self.icmds[tag].pending += 1;
            }
        }
    }

    /// Sends an iCMD's next tCMDs if it has more. If none is then out, it tells the waiter.
    fn advance(&mut self, tag: Tag) {
        self.send_more(tag);
        if let Icmd { pending: 0, fault: None, stage: Stage::Running, .. } = self.icmds[tag] {
            self.begin_mirroring(tag);
            self.send_more(tag);
        }
        let icmd = &mut self.icmds[tag];
        if icmd.pending == 0 && !icmd.flush_last.is_empty() {
            let targets = std::mem::take(&mut icmd.flush_last);
            self.send_flushes(tag, targets);
        }
        let icmd = &self.icmds[tag];
        if icmd.pending > 0 {
            return;
        }
        match icmd.waiter {
            Waiter::FrontEnd => self.icmds.push_done(tag),
            Waiter::Task => self.icmds.push_done_task(tag),
            Waiter::Format(nsid) => {
                let outcome = self.end(tag);
                self.namespaces[nsid].end_format_step(outcome.is_ok());
            }
            Waiter::Nobody => drop(self.end(tag)),
        }
    }

    /// Continues the two kinds of work that go out a few tCMDs at a time: mirroring and clearing.
    fn send_more(&mut self, tag: Tag) {
        let icmd = &mut self.icmds[tag];
        if icmd.fault.is_some() {
            return;
        }
        let is_mirroring = icmd.is_mirroring();
        match &mut icmd.work {
            Work::Write { .. } | Work::CopyToMirror { .. } if is_mirroring => {
                icmd.sent = self.now;
                send_to_mirror(tag, icmd, &self.namespaces, &mut self.pool, &mut self.connections);
            }
            Work::Clear(clearing) => {
                let mirror = self.namespaces[clearing.nsid()].mirror();
                // An abandoned clearing stops half way, unless that would leave the volume and its
                // mirror different.
                let is_wanted = match mirror {
                    Some(mirror) => !is_mirroring || mirror.is_live(),
                    None => icmd.waiter != Waiter::Nobody,
                };
                let destination = if is_mirroring { mirror } else { None };
                let list = icmd.buffer.as_ref().map_or(0..0, |buffer| buffer.span().range());
                let list = <[DsmRange]>::ref_from_bytes(&self.pool.memory()[list]).unwrap_or(&[]);
                while is_wanted
                    && icmd.pending < MAX_TCMDS
                    && let Some((target, tcmd)) =
                        clearing.next(self.namespaces.translation(), destination, list)
                {
                    self.connections.submit(target, tag, tcmd);
                    icmd.pending += 1;
                    icmd.sent = self.now;
                }
            }
            _ => {}
        }
    }

    /// Turns a change that has reached the volume's own chunks to the mirror, if there is one.
    fn begin_mirroring(&mut self, tag: Tag) {
        let icmd = &mut self.icmds[tag];
        if let Some(nsid) = icmd.work.changed_namespace()
            && let Some(mirror) = self.namespaces[nsid].mirror()
            && mirror.is_live()
        {
            icmd.stage = Stage::Mirroring { done: 0 };
            if let Work::Clear(clearing) = &mut icmd.work {
                clearing.restart(self.namespaces.translation());
                icmd.flush_last |= mirror.targets();
            }
        }
    }

    // Taking in the responses.

    /// Takes in the tCMDs that a target's link has finished.
    pub(crate) fn reap(&mut self, target: usize) {
        self.connections.mark_changed(target);
        while let Some(finished) = self.connections.link(target).next_finished() {
            let FinishedTcmd { owner: tag, tcmd, mut response } = finished;
            // A link that has lost writes fails every read and flush. That says nothing about the
            // blocks, so it must not be taken for damage.
            if self.connections.has_lost_writes(target)
                && matches!(tcmd.op, Op::Read { .. } | Op::Flush)
                && ![Status::SUCCESS, ROLLED_BACK].contains(&response.outcome.status)
            {
                response.outcome.status = LOST_WRITES;
            }
            let status = response.outcome.status;
            self.measure(tag, target, &tcmd, status);
            if status != Status::SUCCESS && !self.poison_unreadable(tag, &tcmd, status) {
                let fault = self.report_failure(tag, target, &tcmd, response);
                self.fail(tag, target, tcmd.op, fault);
            }
            self.icmds[tag].pending -= 1;
            self.advance(tag);
        }
    }

    /// Fails an iCMD because one of its tCMDs has failed. A failure on a mirror that is not sealed
    /// only breaks the mirror, and the guest's command still succeeds.
    fn fail(&mut self, tag: Tag, target: usize, op: Op, fault: Fault) {
        let icmd = &mut self.icmds[tag];
        if icmd.is_mirroring()
            && let Some(nsid) = icmd.work.nsid()
            && let Some(mirror) = self.namespaces[nsid].mirror_mut()
        {
            let is_sealed = mirror.fail();
            // A flush also covers the chunks that the volume itself has on that target.
            let is_own_flush = op == Op::Flush && self.namespaces[nsid].targets().contains(target);
            if !is_sealed && !is_own_flush && icmd.waiter != Waiter::Task {
                return;
            }
        }
        icmd.fault.get_or_insert(fault);
    }

    /// Replaces a block that a copy cannot read with one that will fail its checks, if the copy
    /// asks for that. Returns whether it did.
    fn poison_unreadable(&mut self, tag: Tag, tcmd: &Tcmd, status: Status) -> bool {
        if let Work::CopyToMirror { poison: true, .. } = self.icmds[tag].work
            && let Op::Read { data, .. } = tcmd.op
            && status.is_integrity_error()
        {
            // These bytes have neither a right guard nor the look of an unwritten block.
            self.pool.memory()[data.range()].fill(0xde);
            return true;
        }
        false
    }

    /// Counts a tCMD that has ended in the metrics.
    fn measure(&self, tag: Tag, target: usize, tcmd: &Tcmd, status: Status) {
        let (kind, bytes) = match tcmd.op {
            Op::Read { data, .. } => (Kind::Read, data.length),
            Op::Write { data, .. } => (Kind::Write, data.length),
            Op::Flush => (Kind::Flush, 0),
            Op::Deallocate | Op::WriteZeroes { .. } => (Kind::Discard, 0),
        };
        let icmd = &self.icmds[tag];
        let metrics = self.connections.metrics(target);
        let flow = &metrics.traffic.flows[kind as usize];
        flow.record(self.now - icmd.sent, bytes.into(), status == Status::SUCCESS);
        if status == Status::SUCCESS {
            metrics.succeeded();
        } else if !status.is_path_error() && status != Status::ACCESS_DENIED {
            metrics.failed(self.now);
        }
        if status == Status::CAPACITY_EXCEEDED {
            metrics.set_full(true);
        }
        if status.is_integrity_error()
            && let Some(nsid) = icmd.work.nsid()
        {
            metrics.traffic.pi_errors.add(1);
            self.namespaces[nsid].volume().metrics.traffic.pi_errors.add(1);
        }
    }

    /// Logs a tCMD's failure with its address, and returns the fault that the waiter would get.
    fn report_failure(
        &mut self,
        tag: Tag,
        target: usize,
        tcmd: &Tcmd,
        response: TargetResponse,
    ) -> Fault {
        let icmd = &self.icmds[tag];
        let status = response.outcome.status;
        let block = response.outcome.block.filter(|&block| block < tcmd.blocks).unwrap_or(0);
        let guest_lba = self.first_guest_lba(icmd, tcmd).map(|lba| lba.plus(block.into()));
        if !icmd.is_withdrawn {
            let failed = FailedTcmd {
                target,
                op: tcmd.op,
                status,
                volume: icmd.work.nsid().map(|nsid| self.namespaces[nsid].volume().name.as_str()),
                guest_lba,
                target_lba: tcmd.lba.plus(block.into()),
            };
            self.failure_log.failed_tcmd(&failed, &self.connections);
        }
        let fault = match icmd.waiter {
            Waiter::Task => status.into(),
            _ => fault_for_guest(tcmd.op, response),
        };
        Fault { lba: guest_lba, ..fault }
    }

    /// The guest's address for the first block of a tCMD, if that moves data.
    fn first_guest_lba(&self, icmd: &Icmd, tcmd: &Tcmd) -> Option<GuestLba> {
        let (Work::Read { nsid, window: extent, .. }
        | Work::Write { nsid, extent }
        | Work::CopyToMirror { nsid, extent, .. }) = icmd.work
        else {
            return None;
        };
        let (Op::Read { data, .. } | Op::Write { data, .. }) = tcmd.op else { return None };
        let stride = self.namespaces[nsid].volume().codec.stride() as u32;
        let skipped = (data.offset - icmd.buffer.as_ref()?.span().offset) / stride;
        Some(extent.lba.plus(skipped.into()))
    }

    // Collecting an iCMD.

    pub(crate) fn next_done(&mut self) -> Option<Tag> {
        self.icmds.pop_done()
    }

    pub(crate) fn next_done_task(&mut self) -> Option<Tag> {
        self.icmds.pop_done_task()
    }

    /// Ends an iCMD that is done, as [`crate::VolumeEngine::collect`] describes.
    pub(crate) fn collect(
        &mut self,
        tag: Tag,
        sink: impl FnMut(GuestLba, Opened<'_>) -> Result<(), Fault>,
    ) -> Option<Result<(), Fault>> {
        if let Icmd { fault: None, stage: Stage::Running, .. } = self.icmds[tag]
            && let Work::Read { nsid, window, rest } = self.icmds[tag].work
        {
            self.icmds[tag].fault = self.open_blocks(tag, nsid, window, sink).err();
            if self.icmds[tag].fault.is_none() && rest.blocks > 0 {
                let (window, rest) = rest.split_at(window.blocks);
                self.icmds[tag].work = Work::Read { nsid, window, rest };
                self.icmds[tag].sent = self.now;
                self.queue_data_tcmds(tag, nsid, window, |data, protected| Op::Read {
                    data,
                    protected,
                });
                return None;
            }
        }
        let icmd = &mut self.icmds[tag];
        if icmd.due <= self.now {
            return Some(self.end(tag));
        }
        icmd.stage = Stage::HeldBack;
        if let Some(buffer) = icmd.buffer.take() {
            self.pool.give_back(buffer);
        }
        self.icmds.hold_back(tag);
        None
    }

    /// Checks and decrypts each block in a read's buffer, and gives it to `sink`.
    fn open_blocks(
        &mut self,
        tag: Tag,
        nsid: Nsid,
        extent: Extent,
        mut sink: impl FnMut(GuestLba, Opened<'_>) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let volume = self.namespaces[nsid].volume();
        let buffer = self.icmds[tag].buffer.as_ref().expect("a read has a buffer").span();
        let blocks = self.pool.memory()[buffer.range()].chunks_exact_mut(volume.codec.stride());
        for (block, lba) in blocks.zip(extent.range().map(GuestLba)) {
            let (target, target_lba) = self.namespaces.translation().translate(nsid, lba);
            let address = BlockAddress { guest: lba, target: target_lba };
            match volume.codec.open(block, address, volume.format.has_metadata()) {
                Ok(opened) => sink(lba, opened)?,
                Err(damage) => {
                    let target_metrics = self.connections.metrics(target);
                    volume.metrics.traffic.pi_errors.add(1);
                    target_metrics.traffic.pi_errors.add(1);
                    target_metrics.failed(self.now);
                    let target_name = self.connections.name(target);
                    self.failure_log.damaged_block(&volume.name, target_name, address, damage);
                    return Err(Fault::at(lba, Status::UNRECOVERED_READ_ERROR));
                }
            }
        }
        Ok(())
    }

    /// Frees an iCMD's tag and buffer, and returns its outcome.
    fn end(&mut self, tag: Tag) -> Result<(), Fault> {
        let mut icmd = self.icmds.remove(tag);
        if let Some(buffer) = icmd.buffer.take() {
            self.pool.give_back(buffer);
        }
        if let Some(nsid) = icmd.work.nsid() {
            self.namespaces[nsid].command_ended(&icmd, self.now);
        }
        icmd.fault.map_or(Ok(()), Err)
    }

    // Cutting iCMDs short.

    /// Has one of the guest's iCMDs end without telling anyone, once its tCMDs have.
    pub(crate) fn abandon(&mut self, tag: Tag) {
        let icmd = &mut self.icmds[tag];
        icmd.waiter = Waiter::Nobody;
        if let Some(nsid) = icmd.work.changed_namespace() {
            self.namespaces[nsid].write_abandoned();
        }
        if icmd.pending == 0 {
            self.icmds.dequeue(tag);
            let _ = self.end(tag);
        }
    }

    /// Notes that nobody wants the outcome of a task's iCMD any more.
    pub(crate) fn withdraw(&mut self, tag: Tag) {
        self.icmds[tag].is_withdrawn = true;
    }

    /// Lets a namespace's iCMDs complete without the delays that its limits have given them.
    pub(crate) fn cancel_delays(&mut self, nsid: Nsid) {
        self.icmds.cancel_delays(nsid, self.now);
    }

    /// Fails the tCMDs that wait for a connection, of the iCMDs that `is_chosen` picks.
    pub(crate) fn give_up(&mut self, is_chosen: impl Fn(&Icmd) -> bool) {
        for target in self.connections.in_use().iter() {
            if !self.connections.is_connected(target) {
                self.connections.link(target).give_up_on(|tag| is_chosen(&self.icmds[tag]));
                self.reap(target);
            }
        }
    }
}
