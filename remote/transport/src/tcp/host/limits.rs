//! What ICReq and ICResp negotiate, and the errors that end a connection.

use std::mem::offset_of;

use zerocopy::IntoBytes;

use crate::tcp::Digests;
use crate::tcp::pdu::{FatalStatus, Header, Initialize, Kind, Terminate};

/// A fatal transport error, which ends the connection (NVMe/TCP 1.2 section 3.5.1).
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Fatal {
    /// The host found the error, and reports `status` and `information` in an H2CTermReq.
    #[error("{what}")]
    Found { what: &'static str, status: FatalStatus, information: u32 },
    /// The controller reported the error in a C2HTermReq.
    #[error("it sent a termination request with status {0:?}")]
    Reported(FatalStatus),
}

impl Fatal {
    /// An error in the header field at byte `offset` of a PDU.
    pub(crate) fn field(what: &'static str, offset: usize) -> Self {
        Self::Found { what, status: FatalStatus::INVALID_HEADER_FIELD, information: offset as u32 }
    }

    /// An error whose `status` needs no further information.
    pub(crate) fn of(status: FatalStatus, what: &'static str) -> Self {
        Self::Found { what, status, information: 0 }
    }

    /// Reads a C2HTermReq, whose status means nothing if its length is impossible.
    pub(crate) fn reported(request: &Terminate) -> Self {
        let sound = (24..=152).contains(&request.header.plen);
        Self::Reported(if sound { request.status } else { FatalStatus::default() })
    }

    /// Builds the H2CTermReq that reports this error, quoting the offending `header`. Returns
    /// `None` for an error that the controller reported.
    pub(crate) fn termination(&self, header: &[u8]) -> Option<Vec<u8>> {
        let &Self::Found { status, information, .. } = self else { return None };
        let mut common = Header::bare::<Terminate>(Kind::H2C_TERM_REQ);
        common.plen += header.len() as u32;
        let information = information.to_le_bytes();
        let request = Terminate { header: common, status, information, reserved: [0; 10] };
        Some([request.as_bytes(), header].concat())
    }
}

/// What the controller accepts on one connection.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// The alignment of the data in our PDUs (CPDA), in dwords less one.
    pub(crate) alignment_z: u8,
    /// The most data in one H2CData PDU (MAXH2CDATA).
    pub(crate) data_per_pdu: u32,
    pub(crate) digests: Digests,
    /// The most data in a command capsule.
    pub(crate) in_capsule: u32,
}

impl Limits {
    /// Builds the ICReq, which asks for no alignment, and for one R2T at a time for each command.
    pub(crate) fn request(digests: Digests) -> Initialize {
        let header = Header::bare::<Initialize>(Kind::IC_REQ);
        Initialize { header, digests: digests.to_field(), ..Initialize::default() }
    }

    /// Checks the start of what should be an ICResp, so that nothing waits for the rest in vain.
    pub(crate) fn check_start(start: &Terminate) -> Result<(), Fatal> {
        let (header, expected) = (start.header, Header::bare::<Initialize>(Kind::IC_RESP));
        match header.kind {
            Kind::C2H_TERM_REQ => Err(Fatal::reported(start)),
            Kind::CAPSULE_RESP | Kind::C2H_DATA | Kind::R2T => {
                Err(Fatal::of(FatalStatus::SEQUENCE_ERROR, "a PDU before the ICResp"))
            }
            Kind::IC_RESP if header.hlen != expected.hlen => {
                Err(Fatal::field("a wrong header length", offset_of!(Header, hlen)))
            }
            Kind::IC_RESP if header.plen != expected.plen => {
                Err(Fatal::field("a wrong PDU length", offset_of!(Header, plen)))
            }
            Kind::IC_RESP => Ok(()),
            _ => Err(Fatal::field("its first answer is not an ICResp", 0)),
        }
    }

    /// Reads the ICResp. The limit on data in a capsule starts at the 8 KiB that every admin queue
    /// accepts.
    pub(crate) fn from_response(response: &Initialize, asked: Digests) -> Result<Self, Fatal> {
        let unsupported = |what, offset: usize| Fatal::Found {
            what,
            status: FatalStatus::UNSUPPORTED_PARAMETER,
            information: offset as u32,
        };
        let digests = Digests::from_field(response.digests);
        if response.pfv != 0 {
            Err(unsupported("an unknown PDU format", offset_of!(Initialize, pfv)))
        } else if response.alignment_z > 31 {
            Err(Fatal::field("an alignment over 128 bytes", offset_of!(Initialize, alignment_z)))
        } else if digests.to_field() & !asked.to_field() != 0 {
            Err(Fatal::field("digests that were not asked for", offset_of!(Initialize, digests)))
        } else if !response.limit.is_multiple_of(4) {
            Err(Fatal::field(
                "a MAXH2CDATA that is not whole dwords",
                offset_of!(Initialize, limit),
            ))
        } else if response.limit < 512 {
            Err(unsupported("a MAXH2CDATA under 512 bytes", offset_of!(Initialize, limit)))
        } else {
            let (alignment_z, data_per_pdu) = (response.alignment_z, response.limit);
            Ok(Self { alignment_z, data_per_pdu, digests, in_capsule: 8192 })
        }
    }
}
