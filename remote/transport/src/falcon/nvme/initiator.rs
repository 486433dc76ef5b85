//! The initiator's engine: cuts tCMDs into nCMDs, and puts their answers together (NVMe over
//! Falcon sections 6.5 and 7).

use vhost_nvme_spec::Status;

use super::wire::{DATA_OFFSET, NBTH, Nbth, PacketType, Request, parse_response};
use super::{Layout, MAX_NCMDS};
use crate::falcon::Rejected;
use crate::falcon::endpoint::{Broken, Completion, Delivery, Endpoint, Token, Wire};
use crate::falcon::time::Ticks;
use crate::falcon::wire::Kind;
use crate::{Op, Slots, Tag, TargetResponse, Tcmd};

/// PRINFO with PRACT clear and every check set.
const CHECK_ALL: u8 = 0b0111;

/// An nCMD's Initiator Tag, which is also its Falcon token. It holds the generation of the tCMD's
/// slot, the slot, and the nCMD's index in the tCMD. The generation takes longer to wrap than a
/// packet can stay in the window, so an old packet is never mistaken for one of a later tCMD.
#[derive(Clone, Copy)]
struct InitiatorTag(u32);

impl InitiatorTag {
    fn new(generation: u16, slot: Tag, index: u32) -> Self {
        Self(u32::from(generation & 0x3ff) << 14 | u32::from(slot) << 6 | index)
    }

    fn slot(self) -> Tag {
        (self.0 >> 6 & 0xff) as Tag
    }

    fn index(self) -> u32 {
        self.0 % MAX_NCMDS
    }
}

/// A tCMD that has not ended.
struct Outstanding {
    /// The caller's name for it.
    tag: Tag,
    tcmd: Tcmd,
    ncmds: u32,
    /// Bit n is set until nCMD n has had its response.
    unanswered: u64,
    /// For a write, bit n is set until the target has pulled the data of nCMD n.
    unpulled: u64,
    /// The Target Tag of the latest Write Data Request, which the responses echo.
    target_tag: u32,
    /// The first failure of an nCMD, or success if there has been none.
    response: TargetResponse,
    /// How many tCMDs were submitted before it.
    serial: u64,
}

/// The outstanding tCMDs. They are apart from the endpoint, so that they can fill its packets while
/// it is borrowed.
struct Commands {
    slots: Slots<Outstanding>,
    /// For each slot, how many tCMDs have ended in it.
    generations: Vec<u16>,
    submitted: u64,
    layout: Layout,
    nsid: u16,
}

/// The initiator's end of an NVMe over Falcon connection. It does no I/O.
pub struct Initiator {
    /// The Falcon connection, whose timers the caller runs.
    pub endpoint: Endpoint,
    /// The counts of the packets that were dropped.
    pub rejected: Rejected,
    commands: Commands,
}

impl Initiator {
    /// Makes an engine for the target's namespace `nsid`, with room for `depth` tCMDs. `depth` is
    /// at most 256.
    pub fn new(endpoint: Endpoint, nsid: u16, layout: Layout, depth: u16) -> Self {
        let slots = Slots::new(depth);
        let generations = vec![0; depth.into()];
        let commands = Commands { slots, generations, submitted: 0, layout, nsid };
        Self { endpoint, rejected: Rejected::default(), commands }
    }

    /// Whether another tCMD can be submitted.
    pub fn has_room(&self) -> bool {
        !self.commands.slots.is_full()
    }

    /// The serial number of the oldest tCMD that has not ended.
    pub fn oldest_command(&self) -> Option<u64> {
        self.commands.slots.iter().map(|(_, command)| command.serial).min()
    }

    /// Queues a request for each nCMD of `tcmd`. The engine must have room.
    pub fn submit(&mut self, tag: Tag, tcmd: &Tcmd) {
        let commands = &mut self.commands;
        let has_data = matches!(tcmd.op, Op::Read { .. } | Op::Write { .. });
        let ncmds = if has_data { commands.layout.ncmds(tcmd.blocks) } else { 1 };
        assert!((1..=MAX_NCMDS).contains(&ncmds), "no buffer is longer than 256 KiB");
        let all = u64::MAX >> (MAX_NCMDS - ncmds);
        let slot = commands.slots.insert(Outstanding {
            tag,
            tcmd: *tcmd,
            ncmds,
            unanswered: all,
            unpulled: if matches!(tcmd.op, Op::Write { .. }) { all } else { 0 },
            target_tag: 0,
            response: Status::SUCCESS.into(),
            serial: commands.submitted,
        });
        commands.submitted += 1;
        for index in 0..ncmds {
            let generation = commands.generations[usize::from(slot)];
            self.endpoint.push(InitiatorTag::new(generation, slot, index).0, false);
        }
    }

    /// Sends all that the windows allow. `memory` holds the tCMDs' buffers.
    pub fn transmit(&mut self, now: Ticks, memory: &[u8], wire: &mut impl Wire) {
        let fill = |kind, token, out: &mut [u8]| self.commands.fill(kind, token, memory, out);
        self.endpoint.transmit(now, wire, fill);
    }

    /// Takes a packet, and calls `done` if that ends a tCMD.
    pub fn receive(
        &mut self,
        now: Ticks,
        packet: &mut [u8],
        memory: &mut [u8],
        done: &mut dyn FnMut(Tag, TargetResponse),
    ) -> Result<(), Broken> {
        match self.endpoint.receive(now, packet, &mut self.rejected) {
            Some((_, Delivery::Push(push, response))) => {
                let taken = self.commands.take_response(response, memory, done);
                taken.ok_or(Broken::Protocol("a response that fits no nCMD"))?;
                self.endpoint.acknowledge(push, Ok(()));
            }
            Some((_, Delivery::Pull { rsn, length, request })) => {
                let token = self.commands.take_pull(request, length);
                let token = token.ok_or(Broken::Protocol("a pull that fits no nCMD"))?;
                self.endpoint.answer(rsn, token);
            }
            _ => {}
        }
        while let Some(completion) = self.endpoint.next_completion() {
            if let Completion::Failed(code) = completion {
                return Err(Broken::Abandoned(code));
            }
        }
        Ok(())
    }
}

impl Commands {
    /// The tCMD of an nCMD, unless it has ended.
    fn find(&self, tag: InitiatorTag) -> Option<&Outstanding> {
        let command = self.slots.get(tag.slot())?;
        let current = InitiatorTag::new(self.generations[usize::from(tag.slot())], tag.slot(), 0);
        (current.0 + tag.index() == tag.0 && tag.index() < command.ncmds).then_some(command)
    }

    /// Writes an nCMD's request or its data, and returns the length. Returns `None` once the tCMD
    /// has ended: its buffer may then belong to another, and the target has shown that it needs
    /// neither.
    fn fill(&self, kind: Kind, token: Token, memory: &[u8], out: &mut [u8]) -> Option<usize> {
        let tag = InitiatorTag(token);
        let command @ Outstanding { tcmd, .. } = self.find(tag)?;
        let [before, after] = [tcmd.origin.blocks_before, tcmd.origin.blocks_after]
            .map(|blocks| self.layout.ncmds(blocks.into()));
        let nbth = Nbth {
            split: before + after > 0,
            second_group: before > 0,
            ncnt_total_z: (before + command.ncmds + after - 1) as u8,
            initiator_tag: token,
            ncnt_offset: (before + tag.index()) as u8,
            icmd: tcmd.origin.icmd.into(),
            ..Nbth::default()
        };
        if let (Kind::PullData, Op::Write { data, .. }) = (kind, tcmd.op) {
            let packet_type = PacketType::WRITE_DATA_RESPONSE;
            let target_tag = command.target_tag;
            Nbth { packet_type, target_tag, ..nbth }.write(out);
            out[NBTH..DATA_OFFSET].fill(0);
            let blocks = &memory[data.range()][self.layout.bytes(tcmd.blocks, tag.index())];
            self.layout.separate(blocks, &mut out[DATA_OFFSET..]);
            return Some(DATA_OFFSET + blocks.len());
        }
        let (packet_type, request) = self.request(tcmd);
        Some(request.write(&Nbth { packet_type, ..nbth }, out))
    }

    /// The request that every nCMD of `tcmd` carries, and its packet type.
    fn request(&self, tcmd: &Tcmd) -> (PacketType, Request) {
        let slba = tcmd.lba.0;
        let bare = Request {
            initiator_nsid: tcmd.origin.nsid,
            target_nsid: self.nsid,
            slba,
            ..Request::default()
        };
        // The expected tags of the outer PI follow from the target LBA (section 6.7).
        let ranged = |protected: bool, fua: bool| Request {
            nlb_z: (tcmd.blocks - 1) as u16,
            prinfo: if protected { CHECK_ALL } else { 0 },
            fua,
            ref_tag: if protected { slba as u32 } else { !0 },
            app_tag_mask: !0,
            app_tag: if protected { slba as u16 } else { !0 },
            ..bare
        };
        match tcmd.op {
            Op::Read { protected, .. } => (PacketType::READ_REQUEST, ranged(protected, false)),
            Op::Write { protected, fua, .. } => (PacketType::WRITE_REQUEST, ranged(protected, fua)),
            Op::WriteZeroes { fua } => (PacketType::WRITE_ZEROES_REQUEST, ranged(false, fua)),
            Op::Deallocate => {
                (PacketType::DEALLOCATE_REQUEST, Request { ref_tag: tcmd.blocks, ..bare })
            }
            Op::Flush => (PacketType::FLUSH_REQUEST, bare),
        }
    }

    /// Checks a Write Data Request, and returns the token of the nCMD that it pulls. Each nCMD may
    /// be pulled only once, which bounds the number of answers that can be queued.
    fn take_pull(&mut self, request: &[u8], length: u16) -> Option<Token> {
        let nbth = Nbth::parse(request)?;
        let tag = InitiatorTag(nbth.initiator_tag);
        let bytes = self.layout.bytes(self.find(tag)?.tcmd.blocks, tag.index());
        let command = &mut self.slots[tag.slot()];
        let bit = 1 << tag.index();
        let valid = nbth.packet_type == PacketType::WRITE_DATA_REQUEST
            && command.unpulled & bit != 0
            && usize::from(length) >= DATA_OFFSET + bytes.len();
        command.unpulled &= !bit;
        command.target_tag = nbth.target_tag;
        valid.then_some(tag.0)
    }

    /// Takes a Read Response or Write Completion, and calls `done` if it is its tCMD's last.
    /// Returns `None` if it fits no nCMD.
    fn take_response(
        &mut self,
        packet: &[u8],
        memory: &mut [u8],
        done: &mut dyn FnMut(Tag, TargetResponse),
    ) -> Option<()> {
        let nbth = Nbth::parse(packet)?;
        let (response, blocks) = parse_response(packet)?;
        let tag = InitiatorTag(nbth.initiator_tag);
        let bit = 1 << tag.index();
        if self.find(tag)?.unanswered & bit == 0 {
            return None;
        }
        let command = &mut self.slots[tag.slot()];
        let success = response.outcome.status == Status::SUCCESS;
        match (command.tcmd.op, nbth.packet_type) {
            (Op::Read { data, .. }, PacketType::READ_RESPONSE) if success => {
                let bytes = self.layout.bytes(command.tcmd.blocks, tag.index());
                if bytes.len() != blocks.len() {
                    return None;
                }
                memory[data.range()][bytes].copy_from_slice(blocks);
            }
            (Op::Read { .. }, PacketType::READ_RESPONSE) => {}
            (Op::Read { .. }, _) => return None,
            (_, PacketType::WRITE_COMPLETION) if !success || command.unpulled & bit == 0 => {}
            _ => return None,
        }
        if !success && command.response.outcome.status == Status::SUCCESS {
            command.response = response;
        }
        command.unanswered &= !bit;
        if command.unanswered == 0 {
            done(command.tag, command.response);
            self.slots.remove(tag.slot());
            let generation = &mut self.generations[usize::from(tag.slot())];
            *generation = generation.wrapping_add(1);
        }
        Some(())
    }
}
