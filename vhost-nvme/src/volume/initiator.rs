//! Turns iCMDs into tCMDs, and their outcomes back into one.

use std::collections::VecDeque;

use uuid::Uuid;
use vhost_nvme_remote::initiator::{Op, Origin, Outcome, Pool, Slots, Span, Tag, Tcmd};
use vhost_nvme_remote::throttle::Throttle;
use vhost_nvme_spec::Status;
use vhost_nvme_spec::nvm::DsmRange;
use zerocopy::{FromBytes, IntoBytes};

use super::clearing::Clearing;
use super::format::{FormatRecord, Phase};
use super::icmd::{Icmd, Waiter, Work};
use super::tables::Tables;
use super::targets::MAX_TCMDS;
use super::{
    Chunk, Codec, Extent, Fault, Geometry, GuestFormat, GuestLba, InnerPi, Nsid, Opened, Refusal,
    Targets, members,
};

/// The most iCMDs in flight. More wait in the guest's queues.
pub const MAX_ICMDS: Tag = 1024;

/// The most data in one write. It is the smallest stripe, so a write makes at most two tCMDs.
pub const MAX_TRANSFER: u32 = Geometry::MIN_STRIPE as u32;

/// An open volume.
pub struct Volume {
    pub name: String,
    pub id: Uuid,
    pub blocks: u64,
    pub format: GuestFormat,
    pub codec: Codec,
    pub read_only: bool,
}

impl Volume {
    /// Checks that a run of blocks lies inside the volume.
    pub fn extent(&self, lba: u64, blocks: u64) -> Result<Extent, Fault> {
        let inside = lba.checked_add(blocks).is_some_and(|end| end <= self.blocks);
        let lba = GuestLba(lba);
        inside.then_some(Extent { lba, blocks }).ok_or(Fault::at(lba, Status::LBA_OUT_OF_RANGE))
    }
}

/// A volume, with what is happening to it.
pub(super) struct Namespace {
    pub(super) volume: Volume,
    pub(super) phase: Phase,
    /// The set of targets that hold its chunks.
    pub(super) targets: u64,
    pub(super) in_flight: u32,
    /// Changes that nobody waits for but that may yet land. Nothing starts until they have, or an
    /// old write could overtake a newer one.
    strays: u32,
}

/// One worker's volumes, and the commands in flight on them.
pub struct Initiator {
    pub targets: Targets,
    pub pool: Pool,
    pub(super) tables: Tables,
    pub(super) namespaces: Vec<Namespace>,
    pub(super) icmds: Slots<Icmd>,
    /// The iCMDs that wait to be collected.
    done: VecDeque<Tag>,
    /// How many namespaces are being formatted.
    pub(super) formatting: usize,
    pub(super) records: Vec<FormatRecord>,
    throttle: Throttle,
}

fn targets_of(chunks: &[Chunk]) -> u64 {
    chunks.iter().fold(0, |set, chunk| set | 1 << chunk.target)
}

impl Initiator {
    pub fn new(targets: Targets) -> Self {
        Self {
            targets,
            pool: Pool::default(),
            tables: Tables::default(),
            namespaces: Vec::new(),
            icmds: Slots::new(MAX_ICMDS),
            done: VecDeque::with_capacity(MAX_ICMDS.into()),
            formatting: 0,
            records: Vec::new(),
            throttle: Throttle::default(),
        }
    }

    /// Makes `volume` the next namespace. `chunks` has a row for each of its blocks.
    pub fn attach(&mut self, volume: Volume, geometry: Geometry, chunks: &[Chunk]) -> Nsid {
        let (phase, targets) = (Phase::Serving, targets_of(chunks));
        self.namespaces.push(Namespace { volume, phase, targets, in_flight: 0, strays: 0 });
        self.tables.push(geometry, chunks)
    }

    /// Makes a volume larger. Its chunks keep their rows, so commands in flight are unaffected.
    pub fn grow(&mut self, nsid: Nsid, blocks: u64, chunks: &[Chunk]) {
        let namespace = &mut self.namespaces[nsid.index()];
        (namespace.volume.blocks, namespace.targets) = (blocks, targets_of(chunks));
        self.tables.replace(nsid, chunks);
    }

    pub fn geometry(&self, nsid: Nsid) -> Geometry {
        self.tables.geometry(nsid)
    }

    pub fn nsids(&self) -> impl ExactSizeIterator<Item = Nsid> + use<> {
        (1..self.namespaces.len() as u32 + 1).map(Nsid)
    }

    pub fn nsid(&self, number: u32) -> Result<Nsid, Status> {
        let exists = (1..=self.namespaces.len()).contains(&(number as usize));
        exists.then_some(Nsid(number)).ok_or(Status::INVALID_NAMESPACE)
    }

    pub fn volume(&self, nsid: Nsid) -> &Volume {
        &self.namespaces[nsid.index()].volume
    }

    pub fn is_idle(&self) -> bool {
        self.icmds.is_empty()
    }

    /// Whether a command may start on a namespace now. Its format is settled only if so.
    pub fn admit(&self, nsid: Nsid) -> Result<(), Refusal> {
        let namespace = &self.namespaces[nsid.index()];
        match namespace.phase {
            Phase::Serving if namespace.strays == 0 && !self.icmds.is_full() => Ok(()),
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
        let codec = &self.namespaces[nsid.index()].volume.codec;
        let (window, rest) = extent.split_at(u64::from(MAX_TRANSFER) / codec.block_size as u64);
        let length = window.blocks as u32 * codec.stride() as u32;
        let buffer = self.pool.take(length).ok_or(Refusal::Busy)?;
        let tag = self.begin(Work::Read { nsid, window, rest }, Waiter::FrontEnd);
        self.icmds[tag].buffer = Some(buffer);
        self.send_data(tag, nsid, window, |data, protected| Op::Read { data, protected });
        if fua {
            self.send_flushes(tag, self.namespaces[nsid.index()].targets);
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
        mut fill: impl FnMut(GuestLba, &mut [u8]) -> Result<Option<InnerPi>, Fault>,
    ) -> Result<Tag, Refusal> {
        self.admit_change(nsid)?;
        let codec = &self.namespaces[nsid.index()].volume.codec;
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
        let tag = self.begin(Work::Write { nsid, extent }, Waiter::FrontEnd);
        self.icmds[tag].buffer = Some(buffer);
        self.send_data(tag, nsid, extent, |data, protected| Op::Write { data, protected, fua });
        Ok(tag)
    }

    /// Starts to zero at most 65,536 blocks.
    pub fn write_zeroes(&mut self, nsid: Nsid, extent: Extent, fua: bool) -> Result<Tag, Refusal> {
        self.admit_change(nsid)?;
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
        let buffer = self.pool.take(size_of_val(ranges) as u32).ok_or(Refusal::Busy)?;
        self.pool.memory()[buffer.span().range()].copy_from_slice(ranges.as_bytes());
        let nothing = Extent { lba: GuestLba(0), blocks: 0 };
        let clearing = Clearing::new(&self.tables, nsid, Op::Deallocate, nothing);
        let tag = self.begin(Work::Clear(clearing), Waiter::FrontEnd);
        self.icmds[tag].buffer = Some(buffer);
        if durable {
            self.icmds[tag].flush_last = self.namespaces[nsid.index()].targets;
        }
        self.advance(tag);
        Ok(tag)
    }

    /// Starts to flush one namespace, or all of them.
    pub fn flush(&mut self, nsid: Option<Nsid>) -> Result<Tag, Refusal> {
        if self.icmds.is_full() {
            return Err(Refusal::Busy);
        }
        let targets = match nsid {
            Some(nsid) => self.namespaces[nsid.index()].targets,
            None => self.all_targets(),
        };
        Ok(self.flush_targets(targets, Waiter::FrontEnd))
    }

    /// Starts a flush of everything on an idle initiator. It has ended once that is idle again.
    pub fn settle(&mut self) {
        self.flush_targets(self.all_targets(), Waiter::Nobody);
    }

    fn all_targets(&self) -> u64 {
        self.namespaces.iter().fold(0, |set, namespace| set | namespace.targets)
    }

    pub(super) fn flush_targets(&mut self, targets: u64, waiter: Waiter) -> Tag {
        let tag = self.begin(Work::Flush, waiter);
        self.send_flushes(tag, targets);
        self.advance(tag);
        tag
    }

    fn send_flushes(&mut self, tag: Tag, targets: u64) {
        for target in members(targets) {
            if self.targets.link(target).needs_flush() {
                self.targets.submit(target, tag, Tcmd::FLUSH);
                self.icmds[tag].pending += 1;
            }
        }
    }

    pub(super) fn clear(&mut self, nsid: Nsid, op: Op, extent: Extent, waiter: Waiter) -> Tag {
        let tag = self.begin(Work::Clear(Clearing::new(&self.tables, nsid, op, extent)), waiter);
        self.advance(tag);
        tag
    }

    fn begin(&mut self, work: Work, waiter: Waiter) -> Tag {
        if let Some(nsid) = work.nsid() {
            self.namespaces[nsid.index()].in_flight += 1;
        }
        self.icmds.insert(Icmd {
            work,
            waiter,
            buffer: None,
            pending: 0,
            fault: None,
            flush_last: 0,
        })
    }

    /// Sends one tCMD for each stripe of `extent`, whose blocks are in the iCMD's buffer.
    fn send_data(&mut self, tag: Tag, nsid: Nsid, extent: Extent, op: impl Fn(Span, bool) -> Op) {
        let codec = &self.namespaces[nsid.index()].volume.codec;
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

    /// Sends an iCMD's next tCMDs if it has more, and ends it if none is out.
    fn advance(&mut self, tag: Tag) {
        let icmd = &mut self.icmds[tag];
        if let Work::Clear(clearing) = &mut icmd.work
            && icmd.fault.is_none()
            && icmd.waiter != Waiter::Nobody
        {
            let list = icmd.buffer.as_ref().map_or(0..0, |buffer| buffer.span().range());
            let list = <[DsmRange]>::ref_from_bytes(&self.pool.memory()[list]).unwrap_or(&[]);
            while icmd.pending < MAX_TCMDS
                && let Some((target, tcmd)) = clearing.next(&self.tables, list)
            {
                self.targets.submit(target, tag, tcmd);
                icmd.pending += 1;
            }
        }
        if icmd.pending == 0 && icmd.flush_last != 0 {
            let targets = std::mem::take(&mut icmd.flush_last);
            self.send_flushes(tag, targets);
        }
        let icmd = &self.icmds[tag];
        match icmd.waiter {
            _ if icmd.pending > 0 => {}
            Waiter::FrontEnd => self.done.push_back(tag),
            Waiter::Format(nsid) => {
                let outcome = self.end(tag);
                self.namespaces[nsid.index()].phase.step_ended(outcome.is_ok());
            }
            Waiter::Nobody => drop(self.end(tag)),
        }
    }

    fn end(&mut self, tag: Tag) -> Result<(), Fault> {
        let icmd = self.icmds.remove(tag).expect("an iCMD ends once");
        if let Some(buffer) = icmd.buffer {
            self.pool.give_back(buffer);
        }
        if let Some(nsid) = icmd.work.nsid() {
            let namespace = &mut self.namespaces[nsid.index()];
            namespace.in_flight -= 1;
            let stray = icmd.waiter == Waiter::Nobody && icmd.work.changes().is_some();
            namespace.strays -= u32::from(stray);
        }
        icmd.fault.map_or(Ok(()), Err)
    }

    /// Takes in the tCMDs that a target's link has finished.
    pub fn reap(&mut self, target: usize) {
        self.targets.touch(target);
        while let Some((tag, tcmd, outcome)) = self.targets.link(target).next_done() {
            if outcome.status != Status::SUCCESS {
                let fault = self.explain(tag, target, &tcmd, outcome);
                self.icmds[tag].fault.get_or_insert(fault);
            }
            self.icmds[tag].pending -= 1;
            self.advance(tag);
        }
    }

    /// Logs a tCMD's failure with its place, and says what the guest is to be told.
    fn explain(&mut self, tag: Tag, target: usize, tcmd: &Tcmd, outcome: Outcome) -> Fault {
        let icmd = &self.icmds[tag];
        let block = u64::from(outcome.block.filter(|&block| block < tcmd.blocks).unwrap_or(0));
        let lba = match (&icmd.work, tcmd.op, &icmd.buffer) {
            (
                &Work::Read { nsid, window: extent, .. } | &Work::Write { nsid, extent },
                Op::Read { data, .. } | Op::Write { data, .. },
                Some(buffer),
            ) => {
                let stride = self.volume(nsid).codec.stride() as u32;
                let skipped = (data.offset - buffer.span().offset) / stride;
                Some(extent.lba.plus(u64::from(skipped) + block))
            }
            _ => None,
        };
        let status = match (tcmd.op, outcome.status) {
            (_, Status::CAPACITY_EXCEEDED) => Status::CAPACITY_EXCEEDED,
            (Op::Read { .. }, _) => Status::UNRECOVERED_READ_ERROR,
            _ => Status::WRITE_FAULT,
        };
        if self.throttle.allow() {
            let what = if self.targets.link(target).lost_writes() {
                "lost writes that it had acknowledged; reboot the guest"
            } else if outcome.status.is_path_error() {
                "is out of reach; bring it back, or raise --io-timeout"
            } else if status == Status::CAPACITY_EXCEEDED {
                "is full; make room on its disk, or discard unused blocks in the guest (fstrim)"
            } else if status == Status::UNRECOVERED_READ_ERROR {
                "cannot read a block back; writing the block again repairs it"
            } else {
                "failed a write or a flush; its own log says why"
            };
            tracing::error!(
                volume = icmd.work.nsid().map(|nsid| self.volume(nsid).name.as_str()),
                guest_lba = lba.map(|lba| lba.0),
                target_lba = (tcmd.op != Op::Flush).then(|| tcmd.lba.plus(block).0),
                status = ?outcome.status,
                "target {} {what}",
                self.targets.name(target),
            );
        }
        Fault { status, lba }
    }

    /// An iCMD that waits for [`Initiator::collect`].
    pub fn next_done(&mut self) -> Option<Tag> {
        self.done.pop_front()
    }

    /// Ends an iCMD that [`Initiator::next_done`] named. A read gives each block to `sink`, once
    /// it has passed its checks. A long read that has more to come returns `None`, and will be
    /// named again.
    pub fn collect(
        &mut self,
        tag: Tag,
        sink: impl FnMut(GuestLba, Opened<'_>) -> Result<(), Fault>,
    ) -> Option<Result<(), Fault>> {
        if let Icmd { work: Work::Read { nsid, window, rest }, fault: None, .. } = self.icmds[tag] {
            self.icmds[tag].fault = self.open_blocks(tag, nsid, window, sink).err();
            if self.icmds[tag].fault.is_none() && rest.blocks > 0 {
                let (window, rest) = rest.split_at(window.blocks);
                self.icmds[tag].work = Work::Read { nsid, window, rest };
                self.send_data(tag, nsid, window, |data, protected| Op::Read { data, protected });
                return None;
            }
        }
        Some(self.end(tag))
    }

    fn open_blocks(
        &mut self,
        tag: Tag,
        nsid: Nsid,
        extent: Extent,
        mut sink: impl FnMut(GuestLba, Opened<'_>) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let Volume { name, codec, format, .. } = &self.namespaces[nsid.index()].volume;
        let buffer = self.icmds[tag].buffer.as_ref().expect("a read has a buffer").span();
        let blocks = self.pool.memory()[buffer.range()].chunks_exact_mut(codec.stride());
        for (block, lba) in blocks.zip(extent.range().map(GuestLba)) {
            let (target, target_lba) = self.tables.translate(nsid, lba);
            let opened = codec.open(block, (lba, target_lba), format.has_metadata());
            sink(
                lba,
                opened.map_err(|damage| {
                    if self.throttle.allow() {
                        tracing::error!(
                            volume = name,
                            guest_lba = lba.0,
                            target_lba = target_lba.0,
                            "target {} returned a damaged block: {damage}; writing the block \
                             again repairs it",
                            self.targets.name(target),
                        );
                    }
                    Fault::at(lba, Status::UNRECOVERED_READ_ERROR)
                })?,
            )?;
        }
        Ok(())
    }

    /// Gives up on an iCMD that has not been collected. It will not be named again.
    pub fn abandon(&mut self, tag: Tag) {
        let icmd = &mut self.icmds[tag];
        icmd.waiter = Waiter::Nobody;
        if let Some(nsid) = icmd.work.changes() {
            self.namespaces[nsid.index()].strays += 1;
        }
        if icmd.pending == 0 {
            self.done.retain(|&done| done != tag);
            self.advance(tag);
        }
    }
}
