//! The PDUs that wait to be sent to a host.

use vhost_nvme_spec::{Completion, Status};
use zerocopy::{Immutable, IntoBytes};

use super::buffer::Buffer;
use super::framing::Fatal;
use crate::fabrics::Reply;
use crate::tcp::digests::{Digests, digest};
use crate::tcp::pdu::{Header, Kind, ResponseCapsule, Terminate, Transfer};

/// The most bytes of an offending header that a C2HTermReq carries.
const QUOTE: usize = 128;

/// Encodes PDUs, and keeps their bytes until the socket takes them.
#[derive(Default)]
pub(super) struct Outbox {
    pub bytes: Buffer,
    pub digests: Digests,
    /// The alignment that the host wants for data (HPDA).
    pub alignment_z: u8,
}

impl Outbox {
    /// The header of a C2HData PDU with `length` bytes of data.
    fn data_header(&self, length: usize) -> Header {
        let header =
            self.digests.header::<Transfer>(Kind::C2H_DATA, length as u32, self.alignment_z);
        Header { flags: header.flags | Header::LAST, ..header }
    }

    /// Sends a PDU without data, which `make` builds around its header.
    fn send_bare<T: IntoBytes + Immutable>(&mut self, kind: Kind, make: impl FnOnce(Header) -> T) {
        let pdu = make(self.digests.header::<T>(kind, 0, 0));
        self.bytes.push(pdu.as_bytes());
        if self.digests.header {
            self.bytes.push(&digest(pdu.as_bytes()));
        }
    }

    /// Sends `length` bytes of [`Reply::buffer`], and a completion. If the host needs no SQ head,
    /// the data alone can say that all is well.
    pub fn complete(&mut self, completion: Completion, length: usize, flow_control: bool) {
        if length > 0 {
            let plain =
                completion.status() == Status::SUCCESS && completion.dw0 | completion.dw1 == 0;
            let suffices = plain && !flow_control;
            self.send_data(completion.cid, length, if suffices { Header::SUCCESS } else { 0 });
            if suffices {
                return;
            }
        }
        self.send_bare(Kind::CAPSULE_RESP, |header| ResponseCapsule { header, completion });
    }

    fn send_data(&mut self, cid: u16, length: usize, flags: u8) {
        let mut header = self.data_header(length);
        header.flags |= flags;
        let transfer = Transfer { header, cid, length: length as u32, ..Transfer::default() };
        let pdu = &mut self.bytes.room(header.plen as usize)[..header.plen as usize];
        let (before, rest) = pdu.split_at_mut(header.pdo.into());
        let (head, padding) = before.split_at_mut(size_of::<Transfer>());
        head.copy_from_slice(transfer.as_bytes());
        padding.fill(0);
        if self.digests.header {
            padding[..4].copy_from_slice(&digest(head));
        }
        if self.digests.data {
            let (data, trailer) = rest.split_at_mut(length);
            trailer.copy_from_slice(&digest(data));
        }
        self.bytes.commit(header.plen as usize);
    }

    /// Asks for all of a command's data.
    pub fn request_data(&mut self, cid: u16, ttag: u16, length: u32) {
        self.send_bare(Kind::R2T, |header| Transfer {
            header,
            cid,
            ttag,
            length,
            ..Transfer::default()
        });
    }

    /// Sends a C2HTermReq about the PDU at the start of `input`.
    pub fn terminate(&mut self, fatal: Fatal, input: &[u8]) {
        let hlen = input.get(2).map_or(0, |&hlen| usize::from(hlen));
        let quote = &input[..hlen.clamp(size_of::<Header>(), QUOTE).min(input.len())];
        let plen = (size_of::<Terminate>() + quote.len()) as u32;
        let pdu = Terminate {
            header: Header { plen, ..Header::bare::<Terminate>(Kind::C2H_TERM_REQ) },
            status: fatal.status,
            information: fatal.information.to_le_bytes(),
            ..Terminate::default()
        };
        self.bytes.push(pdu.as_bytes());
        self.bytes.push(quote);
    }
}

impl Reply for Outbox {
    fn buffer(&mut self, length: usize) -> &mut [u8] {
        let header = self.data_header(length);
        &mut self.bytes.room(header.plen as usize)[header.pdo.into()..][..length]
    }
}
