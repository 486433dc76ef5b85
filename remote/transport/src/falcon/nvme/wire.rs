//! The packets of NVMe over Falcon (section 8). Words are big-endian, and column 0 is the top bit.

use vhost_nvme_spec::{Status, open_enum};

use crate::falcon::wire::{put, words};
use crate::{Outcome, TargetResponse};

const VERSION: u32 = 1;
const LOW_24: u32 = 0xff_ffff;

/// The bytes of an NBTH, which is the whole of a Write Data Request.
pub(crate) const NBTH: usize = 32;
/// The bytes before the data of a Read Response or Write Data Response, and of a Write Completion.
pub const DATA_OFFSET: usize = 36;
/// The bytes of a request.
pub(crate) const REQUEST: usize = 64;

open_enum! {
    /// The type of an NVMe packet. The last three are our extensions, and a Write Completion
    /// answers each of them.
    pub PacketType: u8 {
        WRITE_REQUEST = 0,
        WRITE_DATA_REQUEST = 1,
        WRITE_DATA_RESPONSE = 2,
        WRITE_COMPLETION = 3,
        READ_REQUEST = 4,
        READ_RESPONSE = 5,
        FLUSH_REQUEST = 6,
        DEALLOCATE_REQUEST = 7,
        WRITE_ZEROES_REQUEST = 8,
    }
}

/// The NVMe Base Transport Header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Nbth {
    /// What follows this header.
    pub packet_type: PacketType,
    /// The initiator's PCI function. We send zero.
    pub function: u32,
    /// The INV flag, which says that the write's data is bad.
    pub invalid: bool,
    /// The S flag, which says that the iCMD is split into two tCMDs.
    pub split: bool,
    /// The NG flag, which says that this nCMD belongs to the second of those tCMDs.
    pub second_group: bool,
    /// The target's name for the nCMD. It is zero in a request, since it is not yet known.
    pub target_tag: u32,
    /// How many nCMDs the whole iCMD has, less one.
    pub ncnt_total_z: u8,
    /// The initiator's name for the nCMD, which the target's packets echo.
    pub initiator_tag: u32,
    /// The index of this nCMD in the whole iCMD.
    pub ncnt_offset: u8,
    /// The identifier of the iCMD.
    pub icmd: u32,
}

impl Nbth {
    /// Reads the header that starts a packet. Returns `None` if it is cut short or of another
    /// version.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let [w0, w1, w2, w3, _, _, _, _] = words(bytes)?;
        (w0 >> 28 == VERSION).then_some(Self {
            packet_type: PacketType((w0 >> 24 & 15) as u8),
            function: w0 & LOW_24,
            invalid: w1 >> 29 & 1 != 0,
            split: w1 >> 28 & 1 != 0,
            second_group: w1 >> 27 & 1 != 0,
            target_tag: w1 & LOW_24,
            ncnt_total_z: (w2 >> 24) as u8,
            initiator_tag: w2 & LOW_24,
            ncnt_offset: (w3 >> 24) as u8,
            icmd: w3 & LOW_24,
        })
    }

    /// Writes the header, and returns its length.
    pub fn write(&self, out: &mut [u8]) -> usize {
        let flags = u32::from(self.invalid) << 2
            | u32::from(self.split) << 1
            | u32::from(self.second_group);
        let w0 = VERSION << 28 | u32::from(self.packet_type.0) << 24 | self.function;
        let w2 = u32::from(self.ncnt_total_z) << 24 | self.initiator_tag;
        let w3 = u32::from(self.ncnt_offset) << 24 | self.icmd;
        put(out, &[w0, flags << 27 | self.target_tag, w2, w3, 0, 0, 0, 0])
    }
}

/// What follows the NBTH in a request. It describes the tCMD, so all of its nCMDs have the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Request {
    /// The namespace as the initiator numbers it.
    pub initiator_nsid: u16,
    /// The namespace as the target numbers it.
    pub target_nsid: u16,
    /// The tCMD's first block on the target.
    pub slba: u64,
    /// How many blocks the tCMD has, less one.
    pub nlb_z: u16,
    /// The directive type. We send zero.
    pub dtype: u8,
    /// From the top bit: PRACT, and the checks of the guard, application tag and reference tag.
    pub prinfo: u8,
    /// Force Unit Access: a write must be durable before it completes.
    pub fua: bool,
    /// NVMe's Limited Retry hint. We never set it.
    pub limited_retry: bool,
    /// NVMe's Dataset Management hints. We send zero.
    pub dsm: u8,
    /// The directive's specific value. We send zero.
    pub dspec: u16,
    /// The first block's reference tag (ILBRT or EILBRT). A Deallocate Request has its count of
    /// blocks here instead.
    pub ref_tag: u32,
    /// The bits of the application tag that are checked.
    pub app_tag_mask: u16,
    /// The first block's application tag.
    pub app_tag: u16,
    /// The submission queue on the target. We send zero.
    pub target_sqid: u8,
}

impl Request {
    /// Reads the request from a whole packet, which starts with the NBTH.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let [w8, low, high, w11, w12, ref_tag, w14, w15] = words(bytes.get(NBTH..)?)?;
        (bytes.len() == REQUEST).then_some(Self {
            initiator_nsid: (w8 >> 16) as u16,
            target_nsid: w8 as u16,
            slba: u64::from(high) << 32 | u64::from(low),
            nlb_z: (w11 >> 16) as u16,
            dtype: (w11 >> 8 & 15) as u8,
            prinfo: (w11 >> 2 & 15) as u8,
            fua: w11 & 2 != 0,
            limited_retry: w11 & 1 != 0,
            dsm: (w12 >> 24) as u8,
            dspec: w12 as u16,
            ref_tag,
            app_tag_mask: (w14 >> 16) as u16,
            app_tag: w14 as u16,
            target_sqid: w15 as u8,
        })
    }

    /// Writes a whole packet, with `nbth` first, and returns its length.
    pub fn write(&self, nbth: &Nbth, out: &mut [u8]) -> usize {
        let halves = |high: u16, low: u16| u32::from(high) << 16 | u32::from(low);
        let flags = self.prinfo << 2 | u8::from(self.fua) << 1 | u8::from(self.limited_retry);
        let body = [
            halves(self.initiator_nsid, self.target_nsid),
            self.slba as u32,
            (self.slba >> 32) as u32,
            halves(self.nlb_z, u16::from_be_bytes([self.dtype, flags])),
            halves(u16::from(self.dsm) << 8, self.dspec),
            self.ref_tag,
            halves(self.app_tag_mask, self.app_tag),
            self.target_sqid.into(),
        ];
        nbth.write(out) + put(&mut out[NBTH..], &body)
    }
}

/// Writes a Write Completion, or the start of a Read Response. The failing block's index in the
/// tCMD, plus one, goes in the reserved half of the word.
pub fn write_response(nbth: &Nbth, outcome: Outcome, out: &mut [u8]) -> usize {
    let block = outcome.block.map_or(0, |block| block + 1);
    nbth.write(out) + put(&mut out[NBTH..], &[block << 16 | u32::from(outcome.status.field() >> 1)])
}

/// The answer and the data in a Read Response or Write Completion.
pub fn parse_response(bytes: &[u8]) -> Option<(TargetResponse, &[u8])> {
    let [w8] = words(bytes.get(NBTH..)?)?;
    let outcome = Outcome { status: Status(w8 as u16 & 0x7ff), block: (w8 >> 16).checked_sub(1) };
    // The packet has the status field without the phase tag below it.
    Some((TargetResponse::new(outcome, (w8 as u16) << 1), &bytes[DATA_OFFSET..]))
}
