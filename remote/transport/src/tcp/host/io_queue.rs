//! Sends each tCMD as standard NVMe commands: one to our own target, and as many as it takes to a
//! target with a small MDTS or without Write Zeroes.
//!
//! Another maker's target could lose its cache without our knowing, and may ignore FUA: SPDK's does,
//! and Linux's does in Write Zeroes. So a change there ends only once a Flush has covered it.

use std::collections::VecDeque;
use std::os::fd::{AsFd, BorrowedFd};

use vhost_nvme_spec::nvm::{DSM_DEALLOCATE, DsmRange, IoDword, Opcode};
use vhost_nvme_spec::{Command, Completion, Status};

use super::discard::{Discard, Step};
use super::mtu::tcp_info;
use super::namespace::Abilities;
use super::queue::Data;
use super::stream::Stream;
use crate::{Connection, Error, Op, Outcome, Slots, Span, Tag, TargetResponse, Tcmd};

/// The queue's tag for the Flush of [`Flushes`]. No job has it.
const SHARED_FLUSH: Tag = Tag::MAX;

struct Job {
    tag: Tag,
    /// What has not been sent.
    rest: Option<Tcmd>,
    /// Whether the tCMD is a read.
    is_read: bool,
    /// For a discard that is deallocated once it has been zeroed.
    discard: Option<Discard>,
    /// Whether a flush must follow once that has ended.
    then_flush: bool,
    /// How many of its commands have not ended.
    pending: u32,
    response: TargetResponse,
}

impl Job {
    /// Keeps the first failure.
    fn note(&mut self, response: TargetResponse) {
        if !self.has_failed() && response.outcome.status != Status::SUCCESS {
            self.response = response;
        }
    }

    fn has_failed(&self) -> bool {
        self.response.outcome.status != Status::SUCCESS
    }
}

/// The jobs that lack only a Flush. One is out at a time, for all that were ready when it was sent.
struct Flushes {
    /// Those for the next Flush.
    waiting: Vec<Tag>,
    /// Those of the Flush that is out.
    covered: Vec<Tag>,
}

impl Flushes {
    /// Returns whether a Flush is due, which the caller then sends.
    fn begin(&mut self) -> bool {
        let is_due = self.covered.is_empty() && !self.waiting.is_empty();
        if is_due {
            std::mem::swap(&mut self.covered, &mut self.waiting);
        }
        is_due
    }

    /// Ends the jobs of the Flush that was out.
    fn end(
        &mut self,
        response: TargetResponse,
        jobs: &mut Slots<Job>,
        done: &mut dyn FnMut(Tag, TargetResponse),
    ) {
        if response.outcome.status != Status::SUCCESS {
            // The cache may have dropped later writes too, and the next Flush would not say so.
            // For the same reason, a retry repeats each whole job and not only the Flush.
            jobs.values_mut().filter(|job| job.then_flush).for_each(|job| job.note(response));
        }
        for id in self.covered.drain(..) {
            done(jobs[id].tag, jobs[id].response);
            jobs.remove(id);
        }
    }
}

pub(crate) struct IoQueue {
    stream: Stream,
    abilities: Abilities,
    jobs: Slots<Job>,
    /// The jobs that have more to send.
    backlog: VecDeque<Tag>,
    flushes: Flushes,
}

impl Abilities {
    fn stride(&self) -> u32 {
        self.info.block_size + self.info.metadata
    }

    /// What a completion says of its tCMD.
    fn response(&self, completion: &Completion, is_read: bool) -> TargetResponse {
        // Linux's target says Access Denied for a medium error. Only ours means a fence by it.
        let status = match completion.status() {
            Status::ACCESS_DENIED if self.info.is_native() => Status::ACCESS_DENIED,
            Status::ACCESS_DENIED if is_read => Status::UNRECOVERED_READ_ERROR,
            Status::ACCESS_DENIED => Status::WRITE_FAULT,
            status => status,
        };
        // Our target counts the failing block from one.
        let block = completion.dw0.checked_sub(1).filter(|_| self.info.is_native());
        TargetResponse::new(Outcome { status, block }, completion.status_phase)
    }

    /// A Compare of the first block of `tcmd` with zeros. Nothing is left of it.
    fn comparison_with_zeros(&self, tcmd: Tcmd) -> (Command, Data, Option<Tcmd>) {
        let mut command =
            Command { opcode: Opcode::COMPARE.0, nsid: self.nsid, ..Command::default() };
        command.set_slba(tcmd.lba.0);
        (command, Data::Filler(self.stride()), None)
    }

    /// A Dataset Management for as many of the blocks of `tcmd` as fit, and what is left of it.
    fn deallocation(&self, tcmd: Tcmd) -> (Command, Data, Option<Tcmd>) {
        let most = self.max_deallocation.unwrap_or(u32::MAX);
        let (opcode, blocks) = (Opcode::DATASET_MANAGEMENT.0, tcmd.blocks.min(most));
        let command =
            Command { opcode, nsid: self.nsid, cdw11: DSM_DEALLOCATE, ..Command::default() };
        let range = DsmRange { attributes: 0, blocks, lba: tcmd.lba.0 };
        let rest = Tcmd { lba: tcmd.lba.plus(blocks.into()), blocks: tcmd.blocks - blocks, ..tcmd };
        (command, Data::Inline(zerocopy::transmute!(range)), (rest.blocks > 0).then_some(rest))
    }

    /// The first command of `tcmd`, and what is left of it.
    pub(crate) fn encode(&self, tcmd: Tcmd) -> (Command, Data, Option<Tcmd>) {
        let bare =
            |opcode: Opcode| Command { opcode: opcode.0, nsid: self.nsid, ..Command::default() };
        let ranged = |opcode: Opcode, blocks: u32, protected: bool, dword: IoDword| {
            // The application tag differs from block to block, and a command can expect only one.
            let (checked, lba) = (protected && self.checks, tcmd.lba.0);
            let dword = dword
                .with_blocks_z((blocks - 1) as u16)
                .with_check_guard(checked)
                .with_check_ref_tag(checked)
                .with_check_app_tag(checked && blocks == 1);
            let mask = if dword.check_app_tag() { 0xffff_0000 } else { 0 };
            let (cdw14, cdw15) =
                if checked { (lba as u32, mask | u32::from(lba as u16)) } else { (!0, !0) };
            let mut command = Command { cdw12: dword.into(), cdw14, cdw15, ..bare(opcode) };
            command.set_slba(lba);
            command
        };
        let (mut op, mut blocks) = (tcmd.op, tcmd.blocks.min(self.max_blocks));
        let length = blocks * self.stride();
        let cut = |data: &mut Span| {
            std::mem::replace(data, data.part(length, data.length - length)).part(0, length)
        };
        let durably = |fua: bool| IoDword::new().with_fua(fua);
        let fua = tcmd.op == Op::WriteZeroes { fua: true };
        let (command, data) = match (&mut op, self.max_zeroes) {
            (Op::Flush, _) => (bare(Opcode::FLUSH), Data::None),
            (Op::Read { data, protected }, _) => (
                ranged(Opcode::READ, blocks, *protected, IoDword::new()),
                Data::FromTarget(cut(data)),
            ),
            (Op::Write { data, protected, fua }, _) => {
                let dword = durably(*fua || self.silent_cache);
                (ranged(Opcode::WRITE, blocks, *protected, dword), Data::ToTarget(cut(data)))
            }
            // To other targets a deallocation is only a hint, and blocks must read as zeros.
            (Op::Deallocate, _) if self.info.is_native() => {
                return self.deallocation(tcmd);
            }
            (_, Some(most)) => {
                blocks = tcmd.blocks.min(most);
                let dword = durably(fua).with_deallocate(self.zeroes_deallocate);
                (ranged(Opcode::WRITE_ZEROES, blocks, false, dword), Data::None)
            }
            (_, None) => (ranged(Opcode::WRITE, blocks, false, durably(fua)), Data::Filler(length)),
        };
        let rest =
            Tcmd { op, lba: tcmd.lba.plus(blocks.into()), blocks: tcmd.blocks - blocks, ..tcmd };
        (command, data, (rest.blocks > 0).then_some(rest))
    }
}

impl IoQueue {
    pub(crate) fn new(mut stream: Stream, abilities: Abilities, depth: u16) -> Self {
        let info = abilities.info;
        let unwritten = [vec![0; info.block_size as usize], vec![0xff; info.metadata as usize]];
        let blocks = if abilities.max_zeroes.is_some() { 1 } else { abilities.max_blocks };
        stream.queue.filler = unwritten.concat().repeat(blocks as usize);
        Self {
            stream,
            abilities,
            jobs: Slots::new(depth),
            backlog: VecDeque::with_capacity(depth.into()),
            flushes: Flushes {
                waiting: Vec::with_capacity(depth.into()),
                covered: Vec::with_capacity(depth.into()),
            },
        }
    }

    /// Queues a Flush that is due, and as much of the backlog as there is room for.
    fn pump(&mut self) {
        if self.stream.queue.has_room() && self.flushes.begin() {
            let (command, data, _) = self.abilities.encode(Tcmd::FLUSH);
            self.stream.queue.submit(SHARED_FLUSH, command, data);
        }
        while self.stream.queue.has_room()
            && let Some(&id) = self.backlog.front()
        {
            let job = &mut self.jobs[id];
            if let Some(tcmd) = job.rest {
                let (command, data, rest) = match job.discard.map(|discard| discard.step()) {
                    Some(Step::Deallocate) => self.abilities.deallocation(tcmd),
                    Some(Step::Check) => self.abilities.comparison_with_zeros(tcmd),
                    Some(Step::Zero | Step::ZeroAgain) | None => self.abilities.encode(tcmd),
                };
                self.stream.queue.submit(id, command, data);
                (job.rest, job.pending) = (rest, job.pending + 1);
            }
            if job.rest.is_none() {
                self.backlog.pop_front();
            }
        }
    }
}

impl AsFd for IoQueue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.wire.socket.as_fd()
    }
}

impl Connection for IoQueue {
    fn has_room(&self) -> bool {
        self.backlog.is_empty() && !self.jobs.is_full()
    }

    fn submit(&mut self, tag: Tag, tcmd: &Tcmd) {
        let is_read = matches!(tcmd.op, Op::Read { .. });
        let then_flush = self.abilities.silent_cache && !is_read;
        let deallocates = tcmd.op == Op::Deallocate && self.abilities.max_deallocation.is_some();
        let job = Job {
            tag,
            rest: Some(*tcmd),
            is_read,
            discard: deallocates.then(|| Discard::new(*tcmd)),
            then_flush,
            pending: 0,
            response: Status::SUCCESS.into(),
        };
        if then_flush && tcmd.op == Op::Flush {
            self.flushes.waiting.push(self.jobs.insert(Job { rest: None, ..job }));
        } else {
            self.backlog.push_back(self.jobs.insert(job));
        }
        self.pump();
    }

    fn transmit(&mut self, memory: &[u8]) -> Result<bool, Error> {
        self.stream.send(memory)
    }

    fn retransmissions(&self) -> u64 {
        tcp_info(self).tcpi_total_retrans.into()
    }

    fn oldest_command(&self) -> Option<u64> {
        self.stream.queue.oldest_command()
    }

    fn receive(
        &mut self,
        memory: &mut [u8],
        done: &mut dyn FnMut(Tag, Outcome),
    ) -> Result<(), Error> {
        self.receive_responses(memory, &mut |tag, response| done(tag, response.outcome))
    }

    fn receive_responses(
        &mut self,
        memory: &mut [u8],
        done: &mut dyn FnMut(Tag, TargetResponse),
    ) -> Result<(), Error> {
        let Self { stream, abilities, jobs, backlog, flushes } = self;
        stream.receive(memory, &mut |id, completion| {
            if id == SHARED_FLUSH {
                return flushes.end(abilities.response(&completion, false), jobs, done);
            }
            let job = &mut jobs[id];
            job.pending -= 1;
            let response = abilities.response(&completion, job.is_read);
            match &mut job.discard {
                Some(discard) if !discard.is_zeroing() => discard.note(response.outcome.status),
                _ => job.note(response),
            }
            if job.pending > 0 || job.rest.is_some() {
                return;
            }
            let has_succeeded = !job.has_failed();
            if has_succeeded && let Some(discard) = &mut job.discard {
                job.rest = discard.advance(abilities);
            }
            if job.rest.is_some() {
                backlog.push_back(id);
            } else if has_succeeded && job.then_flush {
                flushes.waiting.push(id);
            } else {
                done(job.tag, job.response);
                jobs.remove(id);
            }
        })?;
        self.pump();
        Ok(())
    }
}
