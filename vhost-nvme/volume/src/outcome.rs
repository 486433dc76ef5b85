//! What becomes of an iCMD as its tCMDs end.

use std::cmp::Reverse;
use std::time::Instant;

use vhost_nvme_initiator::FinishedTcmd;
use vhost_nvme_spec::Status;
use vhost_nvme_spec::nvm::DsmRange;
use vhost_nvme_sys::bits::set_bits;
use vhost_nvme_transport::extension::ROLLED_BACK;
use vhost_nvme_transport::{Op, Tag, TargetResponse, Tcmd};
use zerocopy::FromBytes;

use super::connections::MAX_TCMDS;
use super::guest_status::fault_for_guest;
use super::icmd::{Icmd, Stage, Waiter, Work};
use super::{Extent, Fault, GuestLba, LOST_WRITES, Nsid, Opened, Volume, VolumeEngine};
use crate::metrics::Kind;

impl VolumeEngine {
    /// Sends an iCMD's next tCMDs if it has more, and ends it if none is out.
    pub(super) fn advance(&mut self, tag: Tag) {
        self.send_more(tag);
        if let Icmd { pending: 0, fault: None, stage: Stage::Running, .. } = self.icmds[tag] {
            self.begin_mirroring(tag);
            self.send_more(tag);
        }
        let icmd = &mut self.icmds[tag];
        if icmd.pending == 0 && icmd.flush_last != 0 {
            let targets = std::mem::take(&mut icmd.flush_last);
            self.send_flushes(tag, targets);
        }
        let icmd = &self.icmds[tag];
        match icmd.waiter {
            _ if icmd.pending > 0 => {}
            Waiter::FrontEnd => self.done.push_back(tag),
            Waiter::Task => self.tasks.done.push(tag),
            Waiter::Format(nsid) => {
                let outcome = self.end(tag);
                self.namespaces[nsid].phase.step_ended(outcome.is_ok());
            }
            Waiter::Nobody => drop(self.end(tag)),
        }
    }

    fn send_more(&mut self, tag: Tag) {
        let icmd = &mut self.icmds[tag];
        let is_mirroring = icmd.is_mirroring();
        match &mut icmd.work {
            _ if icmd.fault.is_some() => {}
            &mut (Work::Write { nsid, extent } | Work::Copy { nsid, extent, .. })
                if is_mirroring =>
            {
                icmd.sent = self.now;
                self.mirror_blocks(tag, nsid, extent);
            }
            Work::Clear(clearing) => {
                let mirror = self.namespaces[clearing.nsid].mirror.as_ref();
                // One that stopped half way would leave a mirror different.
                let is_wanted = match mirror {
                    Some(mirror) => !is_mirroring || mirror.is_live(),
                    None => icmd.waiter != Waiter::Nobody,
                };
                let list = icmd.buffer.as_ref().map_or(0..0, |buffer| buffer.span().range());
                let list = <[DsmRange]>::ref_from_bytes(&self.pool.memory()[list]).unwrap_or(&[]);
                while is_wanted
                    && icmd.pending < MAX_TCMDS
                    && let Some((target, tcmd)) =
                        clearing.next(&self.tables, mirror.filter(|_| is_mirroring), list)
                {
                    self.targets.submit(target, tag, tcmd);
                    (icmd.pending, icmd.sent) = (icmd.pending + 1, self.now);
                }
            }
            _ => {}
        }
    }

    fn end(&mut self, tag: Tag) -> Result<(), Fault> {
        let icmd = self.icmds.remove(tag).expect("an iCMD ends once");
        if let Some(buffer) = icmd.buffer {
            self.pool.give_back(buffer);
        }
        if let Some(nsid) = icmd.work.nsid() {
            let namespace = &mut self.namespaces[nsid];
            namespace.in_flight -= 1;
            if icmd.work.changes().is_some() {
                namespace.volume.metrics.changes.add(1);
            }
            let is_abandoned_write = icmd.waiter == Waiter::Nobody && icmd.work.changes().is_some();
            namespace.abandoned_writes -= u32::from(is_abandoned_write);
            if icmd.waiter == Waiter::FrontEnd {
                let flow = &namespace.volume.metrics.traffic.flows[icmd.work.kind() as usize];
                flow.record(self.now - icmd.started, icmd.bytes, icmd.fault.is_none());
            }
        }
        icmd.fault.map_or(Ok(()), Err)
    }

    /// Takes in the tCMDs that a target's link has finished.
    pub fn reap(&mut self, target: usize) {
        self.targets.touch(target);
        while let Some(finished) = self.targets.link(target).next_finished() {
            let FinishedTcmd { owner: tag, tcmd, mut response } = finished;
            let outcome = &mut response.outcome;
            // Such a link fails every read and flush, which says nothing of the blocks.
            if self.targets.link(target).lost_writes()
                && matches!(tcmd.op, Op::Read { .. } | Op::Flush)
                && ![Status::SUCCESS, ROLLED_BACK].contains(&outcome.status)
            {
                outcome.status = LOST_WRITES;
            }
            self.measure(tag, target, &tcmd, outcome.status);
            if outcome.status != Status::SUCCESS && !self.absorb(tag, &tcmd, outcome.status) {
                let fault = self.explain(tag, target, &tcmd, response);
                let icmd = &mut self.icmds[tag];
                let mirror = icmd.work.nsid().and_then(|it| self.namespaces[it].mirror.as_mut());
                let is_told = !icmd.is_mirroring() || mirror.is_none_or(|mirror| mirror.fail());
                let is_told = is_told || icmd.waiter == Waiter::Task;
                if is_told || tcmd.op == Op::Flush && self.holds(tag, target) {
                    self.icmds[tag].fault.get_or_insert(fault);
                }
            }
            self.icmds[tag].pending -= 1;
            self.advance(tag);
        }
    }

    /// Whether a target has chunks of an iCMD's volume, besides any of its mirror.
    fn holds(&self, tag: Tag, target: usize) -> bool {
        self.icmds[tag].work.nsid().is_some_and(|it| self.namespaces[it].targets >> target & 1 != 0)
    }

    /// Replaces a block that a copy cannot read with one that will fail its checks, if the copy
    /// asks for that. Returns whether it did.
    fn absorb(&mut self, tag: Tag, tcmd: &Tcmd, status: Status) -> bool {
        let (Work::Copy { poison: true, .. }, Op::Read { data, .. }, true) =
            (&self.icmds[tag].work, tcmd.op, status.is_integrity_error())
        else {
            return false;
        };
        // These bytes have neither a right guard nor the look of an unwritten block.
        self.pool.memory()[data.range()].fill(0xde);
        true
    }

    fn measure(&mut self, tag: Tag, target: usize, tcmd: &Tcmd, status: Status) {
        let (kind, bytes) = match tcmd.op {
            Op::Read { data, .. } => (Kind::Read, data.length),
            Op::Write { data, .. } => (Kind::Write, data.length),
            Op::Flush => (Kind::Flush, 0),
            Op::Deallocate | Op::WriteZeroes { .. } => (Kind::Discard, 0),
        };
        let (icmd, metrics) = (&self.icmds[tag], self.targets.metrics(target));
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
        if let Some(nsid) = icmd.work.nsid().filter(|_| status.is_integrity_error()) {
            metrics.traffic.pi_errors.add(1);
            self.namespaces[nsid].volume.metrics.traffic.pi_errors.add(1);
        }
    }

    /// Logs a tCMD's failure with its place, and says what the guest is to be told.
    fn explain(&mut self, tag: Tag, target: usize, tcmd: &Tcmd, response: TargetResponse) -> Fault {
        let outcome = response.outcome;
        let icmd = &self.icmds[tag];
        let block = u64::from(outcome.block.filter(|&block| block < tcmd.blocks).unwrap_or(0));
        let lba = match (&icmd.work, tcmd.op, &icmd.buffer) {
            (
                &Work::Read { nsid, window: extent, .. }
                | &Work::Write { nsid, extent }
                | &Work::Copy { nsid, extent, .. },
                Op::Read { data, .. } | Op::Write { data, .. },
                Some(buffer),
            ) => {
                let stride = self.volume(nsid).codec.stride() as u32;
                let skipped = (data.offset - buffer.span().offset) / stride;
                Some(extent.lba.plus(u64::from(skipped) + block))
            }
            _ => None,
        };
        if !self.tasks.withdrawn.contains(&tag) && self.log_limiter.allow() {
            let what = if outcome.status == ROLLED_BACK {
                "is an older copy of itself; `vhost-nvme status` says what to do"
            } else if self.targets.link(target).lost_writes() {
                "lost writes that it had acknowledged; reboot the guest"
            } else if self.targets.is_lost(target) {
                "has been removed as lost; `vhost-nvme volume export --skip-damaged` saves the rest"
            } else if outcome.status.is_path_error() {
                "is out of reach; bring it back, or raise --io-timeout"
            } else if outcome.status == Status::ACCESS_DENIED {
                "has given the volume to another host, or has lost it; detach it here"
            } else if outcome.status == Status::CAPACITY_EXCEEDED {
                "is full; make room on its disk, or discard unused blocks in the guest (fstrim)"
            } else if !matches!(tcmd.op, Op::Read { .. }) {
                "failed a write or a flush; its own log says why"
            } else if outcome.status.is_media_error() {
                "cannot read a block back; writing the block again repairs it"
            } else {
                "failed a read; its own log says why"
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
        let fault = match icmd.waiter {
            Waiter::Task => outcome.status.into(),
            _ => fault_for_guest(tcmd.op, response),
        };
        Fault { lba, ..fault }
    }

    /// Takes the time, and lets the iCMDs go that were held back until then.
    pub fn tick(&mut self, now: Instant) {
        self.now = now;
        while let Some(&Reverse((_, tag))) = self.held_back.peek().filter(|next| next.0.0 <= now) {
            self.held_back.pop();
            self.done.push_back(tag);
        }
    }

    /// The time at the last [`VolumeEngine::tick`].
    pub fn now(&self) -> Instant {
        self.now
    }

    /// When [`VolumeEngine::tick`] next has something to do.
    pub fn deadline(&self) -> Option<Instant> {
        self.held_back.peek().map(|&Reverse((due, _))| due)
    }

    /// Holds none of a namespace's iCMDs back any longer.
    pub(super) fn hurry(&mut self, nsid: Nsid) {
        let its_own = self.icmds.iter().filter(|(_, icmd)| icmd.work.nsid() == Some(nsid));
        for tag in its_own.map(|(tag, _)| tag).collect::<Vec<_>>() {
            self.icmds[tag].due = self.now;
        }
        let tags = self.held_back.iter().map(|&Reverse((_, tag))| tag);
        let times: Vec<_> = tags.map(|tag| Reverse((self.icmds[tag].due, tag))).collect();
        self.held_back.clear();
        self.held_back.extend(times);
    }

    /// Fails the tCMDs that wait for a connection, of the iCMDs that `chosen` picks.
    pub(super) fn give_up(&mut self, chosen: impl Fn(Tag, &Icmd) -> bool) {
        for target in set_bits(self.targets.in_use()) {
            if self.targets.link(target).descriptor().is_none() {
                self.targets.link(target).give_up_on(|tag| chosen(tag, &self.icmds[tag]));
                self.reap(target);
            }
        }
    }

    /// An iCMD that waits for [`VolumeEngine::collect`].
    pub fn next_done(&mut self) -> Option<Tag> {
        self.done.pop_front()
    }

    /// Ends an iCMD that [`VolumeEngine::next_done`] named. A read gives each block to `sink`, once
    /// it has passed its checks. An iCMD that has more to read, or that a limit holds back,
    /// returns `None` and will be named again.
    pub fn collect(
        &mut self,
        tag: Tag,
        sink: impl FnMut(GuestLba, Opened<'_>) -> Result<(), Fault>,
    ) -> Option<Result<(), Fault>> {
        if let Icmd {
            work: Work::Read { nsid, window, rest },
            fault: None,
            stage: Stage::Running,
            ..
        } = self.icmds[tag]
        {
            self.icmds[tag].fault = self.open_blocks(tag, nsid, window, sink).err();
            if self.icmds[tag].fault.is_none() && rest.blocks > 0 {
                let (window, rest) = rest.split_at(window.blocks);
                self.icmds[tag].work = Work::Read { nsid, window, rest };
                self.icmds[tag].sent = self.now;
                self.send_data(tag, nsid, window, |data, protected| Op::Read { data, protected });
                return None;
            }
        }
        let icmd = &mut self.icmds[tag];
        if icmd.due <= self.now {
            return Some(self.end(tag));
        }
        icmd.stage = Stage::Collected;
        icmd.buffer.take().into_iter().for_each(|buffer| self.pool.give_back(buffer));
        self.held_back.push(Reverse((icmd.due, tag)));
        None
    }

    fn open_blocks(
        &mut self,
        tag: Tag,
        nsid: Nsid,
        extent: Extent,
        mut sink: impl FnMut(GuestLba, Opened<'_>) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let Volume { name, codec, format, metrics, .. } = &self.namespaces[nsid].volume;
        let buffer = self.icmds[tag].buffer.as_ref().expect("a read has a buffer").span();
        let blocks = self.pool.memory()[buffer.range()].chunks_exact_mut(codec.stride());
        for (block, lba) in blocks.zip(extent.range().map(GuestLba)) {
            let (target, target_lba) = self.tables.translate(nsid, lba);
            let opened = codec.open(block, (lba, target_lba), format.has_metadata());
            sink(
                lba,
                opened.map_err(|damage| {
                    metrics.traffic.pi_errors.add(1);
                    self.targets.metrics(target).traffic.pi_errors.add(1);
                    self.targets.metrics(target).failed(self.now);
                    if self.log_limiter.allow() {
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

    /// Gives up on an iCMD that has not ended. It will not be named again.
    pub fn abandon(&mut self, tag: Tag) {
        let icmd = &mut self.icmds[tag];
        icmd.waiter = Waiter::Nobody;
        if let Some(nsid) = icmd.work.changes() {
            self.namespaces[nsid].abandoned_writes += 1;
        }
        if icmd.pending == 0 {
            self.done.retain(|&done| done != tag);
            self.held_back.retain(|&Reverse((_, held))| held != tag);
            let _ = self.end(tag);
        }
    }
}
