//! Finding and checking the PDUs that a host sends (NVMe/TCP sections 3.3.1 and 3.6.2).

use std::mem::offset_of;
use std::ops::Range;

use vhost_nvme_spec::Command;
use zerocopy::FromBytes;

use crate::tcp::digests::{DIGEST, Digests, digest};
use crate::tcp::pdu::{CommandCapsule, FatalStatus, Header, Initialize, Kind, Transfer};

/// MAXH2CDATA: the most data in one H2CData PDU.
pub(super) const MAX_DATA: usize = 256 << 10;

/// An error that ends the connection with a C2HTermReq.
#[derive(Clone, Copy, Debug)]
pub struct Fatal {
    pub(super) status: FatalStatus,
    pub(super) information: u32,
}

impl Fatal {
    pub(super) const SEQUENCE: Self = Self::new(FatalStatus::SEQUENCE_ERROR, 0);

    pub(super) const fn new(status: FatalStatus, information: usize) -> Self {
        Self { status, information: information as u32 }
    }

    pub(super) const fn field(offset: usize) -> Self {
        Self::new(FatalStatus::INVALID_HEADER_FIELD, offset)
    }
}

/// Where the parts of a PDU with a sound header lie.
pub(super) struct Frame {
    pub header: Header,
    pub data: Range<usize>,
    pub length: usize,
}

impl Frame {
    /// Whether the data of the whole PDU matches its digest, if it has one.
    pub fn data_is_sound(&self, pdu: &[u8]) -> bool {
        let given = &pdu[self.data.end..self.length];
        given.is_empty() || given == digest(&pdu[self.data.clone()])
    }
}

/// The commands of the whole capsules at the start of `bytes`. Unchecked, they are only a hint.
pub(super) fn peek_commands(mut bytes: &[u8]) -> impl Iterator<Item = Command> {
    std::iter::from_fn(move || {
        let (CommandCapsule { header, command }, _) = FromBytes::read_from_prefix(bytes).ok()?;
        bytes = bytes.get(size_of::<CommandCapsule>().max(header.plen as usize)..)?;
        (header.kind == Kind::CAPSULE_CMD).then_some(command)
    })
}

/// Checks the header at the start of `bytes`, as far as it has arrived. Returns its frame once
/// all of the header is there. `digests` is `None` until the connection is initialized.
pub(super) fn frame(
    bytes: &[u8],
    digests: Option<Digests>,
    capsule_limit: usize,
) -> Result<Option<Frame>, Fatal> {
    let Ok((header, _)) = Header::read_from_prefix(bytes) else { return Ok(None) };
    let (hlen, limit) = match (header.kind, digests) {
        (Kind::IC_REQ, None) => (size_of::<Initialize>(), 0),
        (Kind::CAPSULE_CMD, Some(_)) => (size_of::<CommandCapsule>(), capsule_limit),
        (Kind::H2C_DATA, Some(_)) => (size_of::<Transfer>(), MAX_DATA),
        (Kind::IC_REQ | Kind::CAPSULE_CMD | Kind::H2C_DATA, _) => return Err(Fatal::SEQUENCE),
        _ => return Err(Fatal::field(offset_of!(Header, kind))),
    };
    let (digests, length) = (digests.unwrap_or_default(), header.plen as usize);
    if header.kind != Kind::IC_REQ && (header.flags & Header::HEADER_DIGEST != 0) != digests.header
    {
        return Err(Fatal::field(offset_of!(Header, flags)));
    }
    if usize::from(header.hlen) != hlen {
        return Err(Fatal::field(offset_of!(Header, hlen)));
    }
    let bare = hlen + digests.of_pdu(false).1;
    let bad_length = Fatal::field(offset_of!(Header, plen));
    // Without a digest to doubt it, a wrong length need not wait for bytes that may never come.
    if !digests.header && (length < bare || limit == 0 && length != bare) {
        return Err(bad_length);
    }
    let Some(given) = bytes.get(hlen..bare) else { return Ok(None) };
    if let Ok(given) = <[u8; DIGEST]>::try_from(given)
        && given != digest(&bytes[..hlen])
    {
        return Err(Fatal::new(
            FatalStatus::HEADER_DIGEST_ERROR,
            u32::from_le_bytes(given) as usize,
        ));
    }
    let has_data = length > bare;
    let (flags, _, trailer) = digests.of_pdu(has_data);
    // A PDU without data may set the flag of a data digest that is in use.
    let lenient = header.kind == Kind::IC_REQ || digests.data && !has_data;
    if (header.flags ^ flags) & Header::DATA_DIGEST != 0 && !lenient {
        return Err(Fatal::field(offset_of!(Header, flags)));
    }
    let start = if has_data { usize::from(header.pdo) } else { bare };
    if start < bare || start % 4 != 0 {
        return Err(Fatal::field(offset_of!(Header, pdo)));
    }
    let end = length.checked_sub(trailer).filter(|&end| end >= start).ok_or(bad_length)?;
    match header.kind {
        _ if end - start <= limit => Ok(Some(Frame { header, data: start..end, length })),
        Kind::H2C_DATA => Err(Fatal::new(FatalStatus::LIMIT_EXCEEDED, 0)),
        _ => Err(bad_length),
    }
}
