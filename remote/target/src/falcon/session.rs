//! The target's engine for one connection: reassembles nCMDs in any order, pulls their data, and
//! answers each (NVMe over Falcon sections 6.5 and 7). It does no I/O and reads no clock.

use std::collections::VecDeque;
use std::time::Instant;

use vhost_nvme_spec::Status;
use vhost_nvme_transport as transport;
use vhost_nvme_transport::fabrics::{Binding, Outcome, Progress, Reply, Service, Submission};
use vhost_nvme_transport::falcon::Rejected;
use vhost_nvme_transport::falcon::endpoint::{Broken, Completion, Delivery, Endpoint, Token, Wire};
use vhost_nvme_transport::falcon::nvme::wire::{DATA_OFFSET, Nbth, PacketType, write_response};
use vhost_nvme_transport::falcon::nvme::{Layout, MAX_NCMDS};
use vhost_nvme_transport::falcon::time::Ticks;
use vhost_nvme_transport::falcon::wire::{Kind, NackCode};
use vhost_nvme_transport::{Slots, Tag};
use zerocopy::IntoBytes;

use super::arena::Arena;
use super::tcmd::{Description, Tcmd};
use crate::subsystem::{Finished, Subsystem};

/// The tCMDs of one Falcon connection, from their first request to their last response.
pub(crate) struct Session {
    pub endpoint: Endpoint,
    binding: Binding,
    layout: Layout,
    /// The tCMDs in progress, by Target Tag.
    tcmds: Slots<Tcmd>,
    capacity: usize,
    pub arena: Arena,
    /// The tCMDs that some requests are missing from.
    partial: Vec<Tag>,
    /// The tCMDs that wait for a buffer, oldest first.
    unbuffered: VecDeque<Tag>,
    /// Those that wait for the store to have room, oldest first.
    ready: VecDeque<Tag>,
}

/// What the server needs to know of a packet that was accepted.
pub(crate) struct Received {
    pub path: u8,
    /// The size of the probe, if it was one. It is to be echoed.
    pub probe: Option<usize>,
}

struct Room<'a>(&'a mut [u8]);

impl Reply for Room<'_> {
    fn buffer(&mut self, length: usize) -> &mut [u8] {
        &mut self.0[..length]
    }
}

/// Names one nCMD to the endpoint, by its tCMD and its index in that.
fn token(tag: Tag, index: u32) -> Token {
    u32::from(tag) * MAX_NCMDS + index
}

/// The reverse of [`token`].
fn ncmd(token: Token) -> (Tag, u32) {
    ((token / MAX_NCMDS) as Tag, token % MAX_NCMDS)
}

impl Session {
    /// `depth` is how many tCMDs the initiator may have.
    ///
    /// A tCMD lasts here until its responses are acknowledged, so there are more slots than that.
    /// When all are taken, some are thus freed by ACKs alone, which a refused request cannot block.
    pub fn new(endpoint: Endpoint, binding: Binding, layout: Layout, depth: u16) -> Self {
        let capacity = depth + depth.div_ceil(2);
        Self {
            endpoint,
            binding,
            layout,
            tcmds: Slots::new(capacity),
            capacity: capacity.into(),
            arena: Arena::default(),
            partial: Vec::new(),
            unbuffered: VecDeque::new(),
            ready: VecDeque::new(),
        }
    }

    /// Takes a packet. Returns nothing if it was rejected.
    pub fn receive(
        &mut self,
        now: Ticks,
        packet: &mut [u8],
        rejected: &mut Rejected,
    ) -> Result<Option<Received>, Broken> {
        let Some((path, delivery)) = self.endpoint.receive(now, packet, rejected) else {
            return Ok(None);
        };
        while let Some(completion) = self.endpoint.next_completion() {
            match completion {
                Completion::Pushed(token) => self.answered(ncmd(token).0),
                Completion::Failed(code) => return Err(Broken::Abandoned(code)),
            }
        }
        match delivery {
            Delivery::Nothing => {}
            Delivery::Probe(size) => return Ok(Some(Received { path, probe: Some(size) })),
            Delivery::Push(push, request) => {
                let verdict = self.take_request(request);
                rejected.malformed += u64::from(verdict == Err(NackCode::COMPLETE_IN_ERROR));
                self.endpoint.acknowledge(push, verdict);
            }
            Delivery::Pulled(token, response) => self.take_data(token, response)?,
            Delivery::Pull { .. } => return Err(Broken::Protocol("a pull from an initiator")),
        }
        Ok(Some(Received { path, probe: None }))
    }

    /// Notes that one of a tCMD's responses was acknowledged, and frees the tCMD after the last.
    fn answered(&mut self, tag: Tag) {
        let tcmd = &mut self.tcmds[tag];
        tcmd.answered += 1;
        if tcmd.answered == tcmd.description.ncmds {
            if let Some(buffer) = tcmd.buffer.take() {
                self.arena.give_back(buffer);
            }
            self.tcmds.remove(tag);
        }
    }

    /// Takes one nCMD's request, and adds it to its tCMD.
    fn take_request(&mut self, packet: &[u8]) -> Result<(), NackCode> {
        const MALFORMED: NackCode = NackCode::COMPLETE_IN_ERROR;
        let nbth = Nbth::parse(packet).ok_or(MALFORMED)?;
        let (description, index) =
            Description::parse(nbth, packet, self.layout).ok_or(MALFORMED)?;
        let has_data = description.is_read() || description.is_write();
        let same = |&tag: &Tag| has_data && self.tcmds[tag].description.has_key_of(&description);
        let known = self.partial.iter().copied().find(same);
        let tag = match known {
            Some(tag) => tag,
            None if self.tcmds.is_full() => return Err(NackCode::NOT_READY),
            None => {
                let tag = self.tcmds.insert(Tcmd::new(description));
                let queue = if has_data { &mut self.unbuffered } else { &mut self.ready };
                queue.push_back(tag);
                tag
            }
        };
        let (tcmd, bit) = (&mut self.tcmds[tag], 1 << index);
        if tcmd.description != description || tcmd.requested & bit != 0 {
            return Err(MALFORMED);
        }
        tcmd.requested |= bit;
        tcmd.initiator_tags[index as usize] = nbth.initiator_tag;
        tcmd.invalid |= nbth.invalid && description.is_write();
        match (known, tcmd.requested == description.all()) {
            (None, false) => self.partial.push(tag),
            (Some(_), true) => self.partial.retain(|&other| other != tag),
            _ => {}
        }
        self.queue_packets(tag, bit);
        Ok(())
    }

    /// Queues a packet for each nCMD in the bit set `ncmds`: its response if the tCMD has ended, or
    /// else a pull for its data if it is a write that has a buffer.
    fn queue_packets(&mut self, tag: Tag, mut ncmds: u64) {
        let Tcmd { description, buffer, outcome, .. } = &self.tcmds[tag];
        while ncmds != 0 {
            let index = ncmds.trailing_zeros();
            ncmds &= ncmds - 1;
            if outcome.is_some() {
                self.endpoint.push(token(tag, index), buffer.is_some());
            } else if description.is_write() && buffer.is_some() {
                let length = DATA_OFFSET + self.layout.bytes(description.blocks(), index).len();
                self.endpoint.pull(token(tag, index), length as u16);
            }
        }
    }

    /// Takes one nCMD's write data, which answers a pull.
    fn take_data(&mut self, token: Token, response: &[u8]) -> Result<(), Broken> {
        let (tag, index) = ncmd(token);
        let tcmd = &mut self.tcmds[tag];
        let bytes = self.layout.bytes(tcmd.description.blocks(), index);
        let nbth = Nbth::parse(response).ok_or(Broken::PullFailed)?;
        let expected = tcmd.nbth(PacketType::WRITE_DATA_RESPONSE, tag, index);
        let blocks = response.get(DATA_OFFSET..).filter(|blocks| blocks.len() == bytes.len());
        match (blocks, &tcmd.buffer) {
            _ if nbth.invalid => tcmd.invalid = true,
            (Some(blocks), Some(buffer)) if nbth == expected => {
                self.layout.interleave(blocks, &mut self.arena.bytes_mut(buffer)[bytes]);
            }
            _ => return Err(Broken::Protocol("write data that fits no nCMD")),
        }
        tcmd.pulled += 1;
        if tcmd.pulled == tcmd.description.ncmds {
            self.ready.push_back(tag);
        }
        Ok(())
    }

    /// Whether tCMDs wait for the store to have room.
    pub fn waits_for_store(&self) -> bool {
        !self.ready.is_empty()
    }

    /// Hands out buffers, and gives the subsystem the tCMDs that are whole.
    pub fn work(&mut self, subsystem: &mut Subsystem, now: Instant) {
        let waiting = self.ready.iter().chain(&self.unbuffered);
        subsystem.prefetch(&mut waiting.map(|&tag| self.tcmds[tag].description.request.slba));
        loop {
            self.assign_buffers();
            if !subsystem.has_room() {
                break;
            }
            let Some(tag) = self.ready.pop_front() else { break };
            self.submit(tag, subsystem, now);
        }
        let waiting = self.unbuffered.len() + self.ready.len();
        self.endpoint.set_buffer_level((31 * waiting / self.capacity) as u8);
    }

    fn assign_buffers(&mut self) {
        while let Some(&tag) = self.unbuffered.front()
            && let Some(buffer) = self.arena.take(self.tcmds[tag].description.ncmds)
        {
            self.unbuffered.pop_front();
            self.tcmds[tag].buffer = Some(buffer);
            if self.tcmds[tag].description.is_read() {
                self.ready.push_back(tag);
            } else {
                self.queue_packets(tag, self.tcmds[tag].requested);
            }
        }
    }

    fn submit(&mut self, tag: Tag, subsystem: &mut Subsystem, now: Instant) {
        let Tcmd { description, buffer, invalid, .. } = &self.tcmds[tag];
        if *invalid {
            return self.complete(tag, Status::DATA_TRANSFER_ERROR.into());
        }
        let (command, mut range) = description.command(tag);
        let length = description.blocks() as usize * self.layout.stride();
        let bytes = match (buffer, &mut range) {
            (Some(buffer), _) => &mut self.arena.bytes_mut(buffer)[..length],
            (None, Some(range)) => range.as_mut_bytes(),
            (None, None) => &mut [],
        };
        let (data, room) = bytes.split_at_mut(if description.is_read() { 0 } else { bytes.len() });
        let (submission, binding) = (Submission { command, data, room: room.len() }, self.binding);
        let progress = subsystem.submit(binding, submission, now, &mut Room(room));
        if let Progress::Done(outcome, _) = progress {
            self.complete(tag, outcome);
        }
    }

    /// Takes a tCMD back from the store.
    pub fn finish(&mut self, finished: &Finished<'_>) {
        if let Some(buffer) = &self.tcmds[finished.cid].buffer {
            finished.blocks.copy_to(self.arena.bytes_mut(buffer));
        }
        self.complete(finished.cid, finished.outcome);
    }

    fn complete(&mut self, tag: Tag, Outcome { status, result }: Outcome) {
        let (tcmd, success) = (&mut self.tcmds[tag], status == Status::SUCCESS);
        let block = if success { None } else { (result as u32).checked_sub(1) };
        tcmd.outcome = Some(transport::Outcome { status, block });
        // From here on, a buffer means that there are blocks to send.
        let returns_blocks = success && tcmd.description.is_read();
        if !returns_blocks && let Some(buffer) = tcmd.buffer.take() {
            self.arena.give_back(buffer);
        }
        self.queue_packets(tag, self.tcmds[tag].requested);
    }

    pub fn transmit(&mut self, now: Ticks, wire: &mut impl Wire) {
        self.endpoint.transmit(now, wire, |kind, token, out| {
            let (tag, index) = ncmd(token);
            let tcmd = self.tcmds.get(tag)?;
            if kind == Kind::PullRequest {
                // The peer's answer carries the ACK, but not past a hole. A repeat is dropped unread.
                let requested = tcmd.requested >> index & 1 != 0;
                return requested
                    .then(|| tcmd.nbth(PacketType::WRITE_DATA_REQUEST, tag, index).write(out));
            }
            let packet_type = match tcmd.description.is_read() {
                true => PacketType::READ_RESPONSE,
                false => PacketType::WRITE_COMPLETION,
            };
            let header = write_response(&tcmd.nbth(packet_type, tag, index), tcmd.outcome?, out);
            let Some(buffer) = &tcmd.buffer else { return Some(header) };
            let blocks =
                &self.arena.bytes(buffer)[self.layout.bytes(tcmd.description.blocks(), index)];
            out[header..][..blocks.len()].copy_from_slice(blocks);
            Some(header + blocks.len())
        });
    }
}
