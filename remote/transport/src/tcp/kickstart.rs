//! KDReq and KDResp, by which a direct discovery controller asks a central one to read its log
//! (NVMe/TCP 1.2 sections 3.6.2.11 and 3.6.2.12).

use std::mem::offset_of;
use std::net::{IpAddr, SocketAddr};

use vhost_nvme_spec::discovery::Entry;
use vhost_nvme_spec::{open_enum, padded, wire_struct};
use zerocopy::{FromBytes, IntoBytes};

use super::digests::{Digests, digest};
use super::pdu::{FatalStatus, Header, Kind};
use crate::fabrics::fields::{family, text};

const MAX_RECORDS: usize = 64;
const RESPONSE_HEADER: usize = 10;
/// A KDResp's length is fixed, at what it takes with both digests. Without them we pad it.
const RESPONSE: usize = 274;
const SUCCESS: u8 = 1 << 0;
const FAILURE: u8 = 1 << 1;

open_enum! {
    /// Why a kickstart failed (FAILRSN).
    pub Reason: u8 {
        NOT_GIVEN = 0x02,
        INVALID_TRANSPORT = 0x04,
        INVALID_FAMILY = 0x08,
        ADDRESS_NOT_OF_FAMILY = 0x10,
        SERVICE_NOT_OF_TRANSPORT = 0x20,
        INSUFFICIENT_RESOURCES = 0x40,
    }
}

wire_struct! {
    RequestHeader [12] {
        header: Header,
        numkr: u16,
        numdie: u16,
    }
}

wire_struct! {
    Record [290] {
        trtype: u8,
        adrfam: u8,
        trsvcid: [u8; 32],
        traddr: [u8; 256],
    }
}

impl Record {
    fn address(&self) -> Result<SocketAddr, Reason> {
        if self.trtype != Entry::TRTYPE_TCP {
            return Err(Reason::INVALID_TRANSPORT);
        }
        if ![Entry::ADRFAM_IPV4, Entry::ADRFAM_IPV6].contains(&self.adrfam) {
            return Err(Reason::INVALID_FAMILY);
        }
        let ip = text(&self.traddr).and_then(|text| text.parse::<IpAddr>().ok());
        let ip = ip.filter(|&ip| family(ip) == self.adrfam).ok_or(Reason::ADDRESS_NOT_OF_FAMILY)?;
        let port = text(&self.trsvcid).and_then(|text| text.parse().ok()).filter(|&port| port != 0);
        Ok(SocketAddr::new(ip, port.ok_or(Reason::SERVICE_NOT_OF_TRANSPORT)?))
    }
}

/// Joins a PDU's parts, each with its digest.
fn seal(header: &[u8], data: &[u8], digests: Digests) -> Vec<u8> {
    let mut pdu = Vec::new();
    for (part, digested) in [(header, digests.header), (data, digests.data)] {
        pdu.extend(part);
        pdu.extend(digested.then(|| digest(part)).iter().flatten());
    }
    pdu
}

/// A KDReq.
#[derive(Debug, PartialEq, Eq)]
pub struct Request {
    /// Where the log can be read, or what is wrong with a record.
    pub addresses: Result<Vec<SocketAddr>, Reason>,
    /// The most entries that the log has.
    pub entries: u16,
}

impl Request {
    /// Makes the PDU that asks for a log of at most `entries` to be read at one of `addresses`.
    pub fn encode(addresses: &[SocketAddr], entries: u16, digests: Digests) -> Vec<u8> {
        let record = |address: &SocketAddr| Record {
            trtype: Entry::TRTYPE_TCP,
            adrfam: family(address.ip()),
            trsvcid: padded(&address.port().to_string(), b' '),
            traddr: padded(&address.ip().to_string(), b' '),
        };
        let records: Vec<_> = addresses.iter().map(record).collect();
        let length = records.as_bytes().len() as u32;
        let header = digests.header::<RequestHeader>(Kind::KD_REQ, length, 0);
        let header = RequestHeader { header, numkr: records.len() as u16, numdie: entries };
        seal(header.as_bytes(), records.as_bytes(), digests)
    }

    /// Reads the request once all of it is in `bytes`. An error is what a C2HTermReq should say.
    pub fn parse(bytes: &[u8], digests: Digests) -> Result<Option<Self>, (FatalStatus, usize)> {
        let field = |offset| Err((FatalStatus::INVALID_HEADER_FIELD, offset));
        if bytes.first().is_some_and(|&kind| Kind(kind) != Kind::KD_REQ) {
            return Err((FatalStatus::SEQUENCE_ERROR, 0));
        }
        let Ok((head, rest)) = RequestHeader::read_from_prefix(bytes) else { return Ok(None) };
        let length = usize::from(head.numkr) * size_of::<Record>();
        let expected = digests.header::<RequestHeader>(Kind::KD_REQ, length as u32, 0);
        if !(1..=MAX_RECORDS).contains(&head.numkr.into()) {
            return field(offset_of!(RequestHeader, numkr));
        } else if head.header.flags & 0b11 != expected.flags {
            return field(offset_of!(Header, flags));
        } else if head.header.hlen != expected.hlen {
            return field(offset_of!(Header, hlen));
        } else if head.header.plen != expected.plen {
            return field(offset_of!(Header, plen));
        }
        let Some(pdu) = bytes.get(..expected.plen as usize) else { return Ok(None) };
        let (given, data) = rest.split_at(digests.of_pdu(true).1);
        if let Ok(given) = <[u8; 4]>::try_from(given)
            && given != digest(head.as_bytes())
        {
            return Err((FatalStatus::HEADER_DIGEST_ERROR, u32::from_le_bytes(given) as usize));
        }
        let data = &data[..length];
        let records = data.as_chunks::<{ size_of::<Record>() }>().0.iter();
        let records = records.map(|&bytes| Record::address(&zerocopy::transmute!(bytes)));
        let sound = pdu == seal(head.as_bytes(), data, digests);
        let addresses = if sound { records.collect() } else { Err(Reason::NOT_GIVEN) };
        Ok(Some(Self { addresses, entries: head.numdie }))
    }
}

/// A KDResp.
#[derive(Debug, PartialEq, Eq)]
pub struct Response {
    /// Whether the central controller will read the log.
    pub outcome: Result<(), Reason>,
    /// The central controller's name.
    pub nqn: String,
}

impl Response {
    /// Makes the PDU.
    pub fn to_bytes(&self, digests: Digests) -> Vec<u8> {
        let (flags, header_digest, _) = digests.of_pdu(true);
        let (hlen, pdo) = (RESPONSE_HEADER as u8, (RESPONSE_HEADER + header_digest) as u8);
        let common = Header { kind: Kind::KD_RESP, flags, hlen, pdo, plen: RESPONSE as u32 };
        let status = self.outcome.map_or_else(|reason| [FAILURE, reason.0], |()| [SUCCESS, 0]);
        let header = [common.as_bytes(), &status].concat();
        let mut pdu = seal(&header, &padded::<256>(&self.nqn, 0), digests);
        pdu.resize(RESPONSE, 0);
        pdu
    }

    /// How many bytes are read of a response. Any padding is not.
    pub fn length(digests: Digests) -> usize {
        seal(&[0; RESPONSE_HEADER], &[0; 256], digests).len()
    }

    /// Reads the PDU, unless it is damaged.
    pub fn parse(pdu: &[u8], digests: Digests) -> Option<Self> {
        let (header, rest) = pdu.split_first_chunk::<RESPONSE_HEADER>()?;
        let name = rest.get(digests.of_pdu(true).1..)?.get(..256)?;
        let [kind, .., status, reason] = *header;
        let outcome = if status & 0b11 == SUCCESS { Ok(()) } else { Err(Reason(reason)) };
        let sound = Kind(kind) == Kind::KD_RESP && pdu.starts_with(&seal(header, name, digests));
        Some(Self { outcome, nqn: text(name).filter(|_| sound)?.to_owned() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_pdus_survive_each_choice_of_digests_and_no_damage_passes_them() {
        let addresses = vec!["192.0.2.1:8009".parse().unwrap(), "[::1]:1".parse().unwrap()];
        let whole = || Some(Request { addresses: Ok(addresses.clone()), entries: 7 });
        let response = Response { outcome: Ok(()), nqn: "nqn.central".into() };
        for digests in (0..4).map(Digests::from_field) {
            let pdu = Request::encode(&addresses, 7, digests);
            assert_eq!(Request::parse(&pdu, digests), Ok(whole()));
            (0..pdu.len())
                .for_each(|cut| assert_eq!(Request::parse(&pdu[..cut], digests), Ok(None)));
            let answer = &response.to_bytes(digests)[..Response::length(digests)];
            assert_eq!(Response::parse(answer, digests).as_ref(), Some(&response));
        }
        let both = Digests::from_field(3);
        let pdu = Request::encode(&addresses, 7, both);
        for index in 0..pdu.len() {
            let mut damaged = pdu.clone();
            damaged[index] ^= 0x10;
            let parsed = Request::parse(&damaged, both);
            assert!(!matches!(parsed, Ok(Some(Request { addresses: Ok(_), .. }))), "byte {index}");
        }
    }
}
