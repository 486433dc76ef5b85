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

/// The tag of the Flush that [`Flushes`] sends for several jobs at once. No job has this tag.
const SHARED_FLUSH: Tag = Tag::MAX;

/// A tCMD that has not ended, and the progress of the NVMe commands that carry it out.
struct Job {
    /// The caller's name for the tCMD.
    tag: Tag,
    /// The part of the present step that has not been sent.
    rest: Option<Tcmd>,
    /// Whether the tCMD is a read.
    is_read: bool,
    /// The progress of a discard whose blocks are deallocated once they have been zeroed.
    discard: Option<Discard>,
    /// Whether a Flush must follow its other commands before it ends.
    then_flush: bool,
    /// How many of its commands have not ended.
    pending: u32,
    /// The first failure of one of its commands, or success if there has been none.
    response: TargetResponse,
}

impl Job {
    /// Records `response` if it is the job's first failure.
    fn note(&mut self, response: TargetResponse) {
        if !self.has_failed() && response.outcome.status != Status::SUCCESS {
            self.response = response;
        }
    }

    fn has_failed(&self) -> bool {
        self.response.outcome.status != Status::SUCCESS
    }
}

/// The jobs that lack only a Flush. One Flush is in flight at a time, and it covers all the jobs
/// that were waiting when it was sent.
struct Flushes {
    /// The jobs that wait for the next Flush.
    waiting: Vec<Tag>,
    /// The jobs that the Flush in flight covers.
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

    /// Takes the response to the Flush in flight, and ends the jobs that it covers.
    fn end(
        &mut self,
        response: TargetResponse,
        jobs: &mut Slots<Job>,
        done: &mut dyn FnMut(Tag, TargetResponse),
    ) {
        if response.outcome.status != Status::SUCCESS {
            // The cache may have dropped later writes too, and the next Flush would not say so.
            // For the same reason, a retry repeats each whole job and not only the Flush.
            for job in jobs.values_mut() {
                if job.then_flush {
                    job.note(response);
                }
            }
        }
        for id in self.covered.drain(..) {
            done(jobs[id].tag, jobs[id].response);
            jobs.remove(id);
        }
    }
}

/// The half of an NVMe/TCP association that carries tCMDs.
pub(crate) struct IoQueue {
    stream: Stream,
    abilities: Abilities,
    jobs: Slots<Job>,
    /// The jobs that have more to send.
    backlog: VecDeque<Tag>,
    flushes: Flushes,
}

impl Abilities {
    /// The bytes of a block together with its metadata.
    fn stride(&self) -> u32 {
        self.info.block_size + self.info.metadata
    }

    /// Translates a completion into the response to its tCMD.
    fn response(&self, completion: &Completion, is_read: bool) -> TargetResponse {
        // Linux's target says Access Denied for a medium error. Only ours means a fence by it.
        let status = match completion.status() {
            Status::ACCESS_DENIED if self.info.is_native() => Status::ACCESS_DENIED,
            Status::ACCESS_DENIED if is_read => Status::UNRECOVERED_READ_ERROR,
            Status::ACCESS_DENIED => Status::WRITE_FAULT,
            status => status,
        };
        // Only our own target names the failing block, and it counts from one.
        let block = if self.info.is_native() { completion.dw0.checked_sub(1) } else { None };
        TargetResponse::new(Outcome { status, block }, completion.status_phase)
    }

    /// Builds a Compare of the first block of `tcmd` with zeros. No part of `tcmd` is left to send.
    fn comparison_with_zeros(&self, tcmd: Tcmd) -> (Command, Data, Option<Tcmd>) {
        let mut command =
            Command { opcode: Opcode::COMPARE.0, nsid: self.nsid, ..Command::default() };
        command.set_slba(tcmd.lba.0);
        (command, Data::Filler(self.stride()), None)
    }

    /// Builds a Dataset Management for as many of the blocks of `tcmd` as fit, and returns it with
    /// the part of `tcmd` that is left.
    fn deallocation(&self, tcmd: Tcmd) -> (Command, Data, Option<Tcmd>) {
        let most = self.max_deallocation.unwrap_or(u32::MAX);
        let opcode = Opcode::DATASET_MANAGEMENT.0;
        let blocks = tcmd.blocks.min(most);
        let command =
            Command { opcode, nsid: self.nsid, cdw11: DSM_DEALLOCATE, ..Command::default() };
        let range = DsmRange { attributes: 0, blocks, lba: tcmd.lba.0 };
        let rest = Tcmd { lba: tcmd.lba.plus(blocks.into()), blocks: tcmd.blocks - blocks, ..tcmd };
        (command, Data::Inline(zerocopy::transmute!(range)), (rest.blocks > 0).then_some(rest))
    }

    /// Builds the first command of `tcmd`, and returns it with the part of `tcmd` that is left.
    pub(crate) fn encode(&self, tcmd: Tcmd) -> (Command, Data, Option<Tcmd>) {
        let bare =
            |opcode: Opcode| Command { opcode: opcode.0, nsid: self.nsid, ..Command::default() };
        let ranged = |opcode: Opcode, blocks: u32, protected: bool, dword: IoDword| {
            let checked = protected && self.checks;
            let lba = tcmd.lba.0;
            // The application tag differs from block to block, and a command can expect only one.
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
        let mut op = tcmd.op;
        let mut blocks = tcmd.blocks.min(self.max_blocks);
        let length = blocks * self.stride();
        // Splits this command's bytes off the front of the tCMD's buffer.
        let cut = |data: &mut Span| {
            let whole = *data;
            *data = whole.part(length, whole.length - length);
            whole.part(0, length)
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
                job.rest = rest;
                job.pending += 1;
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
