//! Header and data digests (NVMe/TCP 1.2 section 3.3.1.1).

use super::pdu::Header;

/// A digest's size in bytes.
pub(crate) const DIGEST: usize = 4;

/// Which digests a connection uses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digests {
    /// A CRC-32C of each PDU's header.
    pub header: bool,
    /// A CRC-32C of each PDU's data.
    pub data: bool,
}

impl Digests {
    /// Reads the DGST field of ICReq and ICResp.
    pub fn from_field(field: u8) -> Self {
        Self { header: field & 1 != 0, data: field & 2 != 0 }
    }

    /// Makes the DGST field of ICReq and ICResp.
    pub fn to_field(self) -> u8 {
        self.of_pdu(true).0
    }

    /// The digest flags of a PDU, and the lengths of its header digest and data digest.
    pub fn of_pdu(self, has_data: bool) -> (u8, usize, usize) {
        let (header, data) = (u8::from(self.header), u8::from(self.data && has_data));
        let flags = header * Header::HEADER_DIGEST + data * Header::DATA_DIGEST;
        (flags, usize::from(header) * DIGEST, usize::from(data) * DIGEST)
    }

    /// The common header of a PDU of type `T` with `length` bytes of data, which are aligned as the
    /// peer's HPDA or CPDA asks. That is at most 31.
    pub fn header<T>(self, kind: super::pdu::Kind, length: u32, alignment_z: u8) -> Header {
        let (flags, header_digest, data_digest) = self.of_pdu(length > 0);
        let bare = size_of::<T>() + header_digest;
        let pdo =
            if length == 0 { 0 } else { bare.next_multiple_of((usize::from(alignment_z) + 1) * 4) };
        let plen = (pdo.max(bare) + data_digest) as u32 + length;
        Header { kind, flags, hlen: size_of::<T>() as u8, pdo: pdo as u8, plen }
    }
}

/// The CRC-32C of `bytes`, as it goes on the wire.
pub fn digest(bytes: &[u8]) -> [u8; DIGEST] {
    crc_fast::crc32_iscsi(bytes).to_le_bytes()
}
