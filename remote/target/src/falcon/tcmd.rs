//! A tCMD, as the target puts it together from its nCMDs.

use vhost_nvme_spec::Command;
use vhost_nvme_spec::nvm::{DSM_DEALLOCATE, DsmRange, IoDword, Opcode};
use vhost_nvme_transport::Outcome;
use vhost_nvme_transport::falcon::nvme::wire::{Nbth, PacketType, Request};
use vhost_nvme_transport::falcon::nvme::{Layout, MAX_NCMDS};

use super::arena::Buffer;

/// What all the nCMDs of a tCMD have in common.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Description {
    /// The header of its first nCMD, without the tags and INV.
    pub nbth: Nbth,
    pub request: Request,
    pub ncmds: u32,
}

impl Description {
    /// Reads a request. It also returns which of the tCMD's nCMDs that request is.
    pub fn parse(nbth: Nbth, packet: &[u8], layout: Layout) -> Option<(Self, u32)> {
        let request = Request::parse(packet)?;
        let ncmds = match nbth.packet_type {
            PacketType::READ_REQUEST | PacketType::WRITE_REQUEST => {
                layout.ncmds(u32::from(request.nlb_z) + 1)
            }
            PacketType::FLUSH_REQUEST
            | PacketType::DEALLOCATE_REQUEST
            | PacketType::WRITE_ZEROES_REQUEST => 1,
            _ => return None,
        };
        // NCNT counts over the iCMD, whose last nCMDs are those of the second tCMD.
        let others = (u32::from(nbth.ncnt_total_z) + 1).checked_sub(ncmds)?;
        let second_group = nbth.split && nbth.second_group;
        let ncnt_offset = if second_group { others as u8 } else { 0 };
        let index = u32::from(nbth.ncnt_offset.checked_sub(ncnt_offset)?);
        let untagged = Nbth { invalid: false, target_tag: 0, initiator_tag: 0, ..nbth };
        let description =
            Self { nbth: Nbth { second_group, ncnt_offset, ..untagged }, request, ncmds };
        let valid = ncmds <= MAX_NCMDS && index < ncmds && nbth.split == (others > 0);
        valid.then_some((description, index))
    }

    /// Whether both claim to be the same share of the same iCMD.
    pub fn has_key_of(&self, other: &Self) -> bool {
        let key = |nbth: &Nbth| (nbth.function, nbth.icmd, nbth.second_group);
        key(&self.nbth) == key(&other.nbth)
    }

    pub fn is_read(&self) -> bool {
        self.nbth.packet_type == PacketType::READ_REQUEST
    }

    pub fn is_write(&self) -> bool {
        self.nbth.packet_type == PacketType::WRITE_REQUEST
    }

    pub fn blocks(&self) -> u32 {
        u32::from(self.request.nlb_z) + 1
    }

    /// One bit for each nCMD.
    pub fn all(&self) -> u64 {
        u64::MAX >> (MAX_NCMDS - self.ncmds)
    }

    /// The NVMe command, and the range that it lists if it deallocates.
    pub fn command(&self, cid: u16) -> (Command, Option<DsmRange>) {
        let request = &self.request;
        let bare = |opcode: Opcode| Command {
            opcode: opcode.0,
            cid,
            nsid: request.target_nsid.into(),
            ..Command::default()
        };
        let ranged = |opcode: Opcode| {
            let dword = IoDword::from_bits(u32::from(request.prinfo) << 26)
                .with_blocks_z(request.nlb_z)
                .with_deallocate(opcode == Opcode::WRITE_ZEROES)
                .with_fua(request.fua)
                .with_limited_retry(request.limited_retry);
            let mut command = Command {
                cdw12: dword.into_bits() | u32::from(request.dtype) << 20,
                cdw13: u32::from(request.dspec) << 16 | u32::from(request.dsm),
                cdw14: request.ref_tag,
                cdw15: u32::from(request.app_tag_mask) << 16 | u32::from(request.app_tag),
                ..bare(opcode)
            };
            command.set_slba(request.slba);
            (command, None)
        };
        match self.nbth.packet_type {
            PacketType::READ_REQUEST => ranged(Opcode::READ),
            PacketType::WRITE_REQUEST => ranged(Opcode::WRITE),
            PacketType::WRITE_ZEROES_REQUEST => ranged(Opcode::WRITE_ZEROES),
            PacketType::DEALLOCATE_REQUEST => (
                Command { cdw11: DSM_DEALLOCATE, ..bare(Opcode::DATASET_MANAGEMENT) },
                Some(DsmRange { attributes: 0, blocks: request.ref_tag, lba: request.slba }),
            ),
            _ => (bare(Opcode::FLUSH), None),
        }
    }
}

pub(super) struct Tcmd {
    pub description: Description,
    pub initiator_tags: [u32; MAX_NCMDS as usize],
    /// One bit for each nCMD whose request has arrived.
    pub requested: u64,
    /// How many nCMDs' data has arrived.
    pub pulled: u32,
    /// How many responses have been acknowledged.
    pub answered: u32,
    /// Whether the initiator marked some of its data as invalid. Nothing is then written.
    pub invalid: bool,
    pub buffer: Option<Buffer>,
    /// How it ended, once the store has finished it.
    pub outcome: Option<Outcome>,
}

impl Tcmd {
    pub fn new(description: Description) -> Self {
        Self {
            description,
            initiator_tags: [0; _],
            requested: 0,
            pulled: 0,
            answered: 0,
            invalid: false,
            buffer: None,
            outcome: None,
        }
    }

    /// The header of a packet about one of its nCMDs.
    pub fn nbth(&self, packet_type: PacketType, target_tag: u16, index: u32) -> Nbth {
        let first = self.description.nbth;
        Nbth {
            packet_type,
            target_tag: target_tag.into(),
            initiator_tag: self.initiator_tags[index as usize],
            ncnt_offset: first.ncnt_offset + index as u8,
            ..first
        }
    }
}
