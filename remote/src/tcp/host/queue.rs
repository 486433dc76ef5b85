//! The host's side of one NVMe/TCP queue pair (NVMe/TCP 1.2 section 3.3).
//!
//! It does no I/O: it is given the bytes that arrived, and lends the bytes to send.

use std::collections::VecDeque;
use std::io::IoSlice;
use std::mem::offset_of;

use vhost_nvme_spec::{Command, Completion, SglKind, Status};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::initiator::{Slots, Span, Tag};
use crate::tcp::pdu::{
    CommandCapsule, FatalStatus, Header, Initialize, Kind, ResponseCapsule, Terminate, Transfer,
};

/// Every PDU that a controller sends after ICResp has a header of this length.
const HEADER: usize = size_of::<Transfer>();
/// The longest header that we send: a command capsule, padded for the worst alignment.
const PADDED_HEADER: usize = 136;

/// A command's data.
#[derive(Clone, Copy, Debug)]
pub(super) enum Data {
    None,
    FromTarget(Span),
    ToTarget(Span),
    /// One Dataset Management range, which needs no buffer.
    Inline([u8; 16]),
}

impl Data {
    fn length(self) -> u32 {
        match self {
            Self::None => 0,
            Self::FromTarget(span) | Self::ToTarget(span) => span.length,
            Self::Inline(bytes) => bytes.len() as u32,
        }
    }
}

/// What ends the connection.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Fatal {
    #[error("{what}")]
    Found { what: &'static str, status: FatalStatus, field: usize },
    #[error("it sent a termination request with status {0:?}")]
    Reported(FatalStatus),
}

impl Fatal {
    fn field(what: &'static str, field: usize) -> Self {
        Self::Found { what, status: FatalStatus::INVALID_HEADER_FIELD, field }
    }

    fn of(status: FatalStatus, what: &'static str) -> Self {
        Self::Found { what, status, field: 0 }
    }
}

/// What the controller can take.
#[derive(Clone, Copy, Debug)]
pub(super) struct Limits {
    alignment_z: u8,
    data_per_pdu: u32,
    /// The most data in a command capsule.
    pub(super) in_capsule: u32,
}

impl Limits {
    /// The ICReq: no digests, no alignment and one R2T at a time.
    pub(super) fn request() -> Initialize {
        Initialize { header: Header::bare::<Initialize>(Kind::IC_REQ), ..Initialize::default() }
    }

    /// Reads the ICResp. Capsules start at the size that every admin queue takes.
    pub(super) fn from_response(response: &Initialize) -> Result<Self, Fatal> {
        if response.header != Header::bare::<Initialize>(Kind::IC_RESP) {
            Err(Fatal::field("its first answer is not an ICResp", 0))
        } else if response.pfv != 0 {
            Err(Fatal::field("an unknown PDU format", offset_of!(Initialize, pfv)))
        } else if response.alignment_z > 31 {
            Err(Fatal::field("an alignment over 128 bytes", offset_of!(Initialize, alignment_z)))
        } else if response.digests != 0 {
            Err(Fatal::field("digests that were not asked for", offset_of!(Initialize, digests)))
        } else if response.limit < 512 || !response.limit.is_multiple_of(4) {
            Err(Fatal::field("an unusable MAXH2CDATA", offset_of!(Initialize, limit)))
        } else {
            let (alignment_z, data_per_pdu) = (response.alignment_z, response.limit);
            Ok(Self { alignment_z, data_per_pdu, in_capsule: 8192 })
        }
    }
}

#[derive(Debug)]
struct Outstanding {
    tag: Tag,
    data: Data,
    /// How much of the data has been announced by C2HData, or queued for sending.
    moved: u32,
    /// How many of its PDUs are still to be sent.
    unsent: u32,
}

#[derive(Debug)]
struct Outgoing {
    header: [u8; PADDED_HEADER],
    header_length: u8,
    cid: u16,
    /// Which part of the command's data follows the header.
    part: Span,
}

/// The rest of a C2HData PDU whose header has arrived.
#[derive(Clone, Copy, Debug)]
struct Incoming {
    padding: usize,
    destination: Span,
    /// The command that this PDU completes, if it has the SUCCESS flag.
    completes: Option<u16>,
}

#[derive(Debug)]
pub(super) struct Queue {
    limits: Limits,
    commands: Slots<Outstanding>,
    outgoing: VecDeque<Outgoing>,
    /// How much of the first outgoing PDU has been sent.
    sent: usize,
    header: [u8; HEADER],
    header_length: usize,
    incoming: Option<Incoming>,
}

impl Queue {
    pub(super) fn new(limits: Limits, depth: u16) -> Self {
        Self {
            limits,
            commands: Slots::new(depth),
            outgoing: VecDeque::with_capacity(depth.into()),
            sent: 0,
            header: [0; HEADER],
            header_length: 0,
            incoming: None,
        }
    }

    pub(super) fn limits(&mut self) -> &mut Limits {
        &mut self.limits
    }

    pub(super) fn has_room(&self) -> bool {
        !self.commands.is_full()
    }

    /// Queues `command`, filling in its identifier and data pointer.
    pub(super) fn submit(&mut self, tag: Tag, mut command: Command, data: Data) {
        let length = data.length();
        let in_capsule =
            matches!(data, Data::ToTarget(_) | Data::Inline(_)) && length <= self.limits.in_capsule;
        let moved = if in_capsule { length } else { 0 };
        command.cid = self.commands.insert(Outstanding { tag, data, moved, unsent: 0 });
        command.set_sgl(if in_capsule { SglKind::IN_CAPSULE } else { SglKind::TRANSPORT }, length);
        let header =
            Header::with_data::<CommandCapsule>(Kind::CAPSULE_CMD, moved, self.limits.alignment_z);
        let part = Span { offset: 0, length: moved };
        self.push(header, &CommandCapsule { header, command }, command.cid, part);
    }

    fn push(&mut self, common: Header, pdu: &(impl IntoBytes + Immutable), cid: u16, part: Span) {
        let mut header = [0; PADDED_HEADER];
        header[..size_of_val(pdu)].copy_from_slice(pdu.as_bytes());
        let header_length = common.pdo.max(common.hlen);
        self.outgoing.push_back(Outgoing { header, header_length, cid, part });
        self.commands[cid].unsent += 1;
    }

    pub(super) fn has_output(&self) -> bool {
        !self.outgoing.is_empty()
    }

    /// Lends the next bytes to send. Returns how many of `slices` it filled.
    pub(super) fn output<'a>(&'a self, memory: &'a [u8], slices: &mut [IoSlice<'a>]) -> usize {
        let mut skip = self.sent;
        let pieces = self.outgoing.iter().flat_map(|pdu| {
            let data: &[u8] = match &self.commands[pdu.cid].data {
                Data::ToTarget(span) => &memory[span.range()],
                Data::Inline(bytes) => bytes,
                Data::None | Data::FromTarget(_) => &[],
            };
            [&pdu.header[..pdu.header_length.into()], &data[pdu.part.range()]]
        });
        let unsent = pieces.filter_map(|piece| {
            let skipped = skip.min(piece.len());
            skip -= skipped;
            (skipped < piece.len()).then(|| IoSlice::new(&piece[skipped..]))
        });
        slices.iter_mut().zip(unsent).map(|(slot, piece)| *slot = piece).count()
    }

    /// Notes that `bytes` of the output were sent.
    pub(super) fn advance_output(&mut self, bytes: usize) {
        self.sent += bytes;
        while let Some(pdu) = self.outgoing.front() {
            let length = usize::from(pdu.header_length) + pdu.part.length as usize;
            if self.sent < length {
                break;
            }
            self.sent -= length;
            self.commands[pdu.cid].unsent -= 1;
            self.outgoing.pop_front();
        }
    }

    /// Where the next bytes to arrive belong, so that they can be received in place.
    pub(super) fn awaited(&self) -> Span {
        self.incoming.filter(|data| data.padding == 0).map_or_else(Span::default, |d| d.destination)
    }

    /// Notes that `bytes` arrived at the start of the awaited span.
    pub(super) fn placed(
        &mut self,
        bytes: usize,
        done: &mut impl FnMut(Tag, Completion),
    ) -> Result<(), Fatal> {
        let Some(Incoming { destination, completes, .. }) = &mut self.incoming else {
            return Ok(());
        };
        *destination = destination.part(bytes as u32, destination.length - bytes as u32);
        if destination.length == 0 {
            let completes = *completes;
            self.incoming = None;
            if let Some(cid) = completes {
                self.complete(Completion { cid, ..Completion::default() }, done)?;
            }
        }
        Ok(())
    }

    /// Takes in bytes from the controller, cut anywhere.
    pub(super) fn input(
        &mut self,
        mut bytes: &[u8],
        memory: &mut [u8],
        done: &mut impl FnMut(Tag, Completion),
    ) -> Result<(), Fatal> {
        while !bytes.is_empty() {
            let mut take = |most: usize| {
                let (taken, rest) = bytes.split_at(most.min(bytes.len()));
                bytes = rest;
                taken
            };
            match &mut self.incoming {
                Some(data) if data.padding > 0 => data.padding -= take(data.padding).len(),
                Some(data) => {
                    let taken = take(data.destination.length as usize);
                    memory[data.destination.range()][..taken.len()].copy_from_slice(taken);
                    self.placed(taken.len(), done)?;
                }
                None => {
                    let taken = take(HEADER - self.header_length);
                    self.header[self.header_length..][..taken.len()].copy_from_slice(taken);
                    self.header_length = (self.header_length + taken.len()) % HEADER;
                    if self.header_length == 0 {
                        self.on_header(done)?;
                    }
                }
            }
        }
        Ok(())
    }

    fn on_header(&mut self, done: &mut impl FnMut(Tag, Completion)) -> Result<(), Fatal> {
        let transfer: Transfer = zerocopy::transmute!(self.header);
        let header = transfer.header;
        match header.kind {
            Kind::C2H_TERM_REQ => {
                let request: Terminate = zerocopy::transmute!(self.header);
                Err(Fatal::Reported(request.status))
            }
            Kind::CAPSULE_RESP | Kind::C2H_DATA | Kind::R2T => {
                if header.flags & (Header::HEADER_DIGEST | Header::DATA_DIGEST) != 0 {
                    Err(Fatal::field("a digest that was not agreed", offset_of!(Header, flags)))
                } else if usize::from(header.hlen) != HEADER {
                    Err(Fatal::field("a wrong header length", offset_of!(Header, hlen)))
                } else if header.kind == Kind::C2H_DATA {
                    self.on_data(&transfer)
                } else if header.plen as usize != HEADER {
                    Err(Fatal::field("a wrong PDU length", offset_of!(Header, plen)))
                } else if header.kind == Kind::R2T {
                    self.on_r2t(&transfer)
                } else {
                    let response: ResponseCapsule = zerocopy::transmute!(self.header);
                    self.complete(response.completion, done)
                }
            }
            _ => Err(Fatal::field("a PDU type that no controller sends", 0)),
        }
    }

    /// Checks that `transfer` names the next part of its command's data, and claims that part.
    fn claim(&mut self, transfer: &Transfer) -> Result<&Outstanding, Fatal> {
        let command = self
            .commands
            .get_mut(transfer.cid)
            .ok_or(Fatal::field("data for an unknown command", offset_of!(Transfer, cid)))?;
        let end = transfer.offset.checked_add(transfer.length);
        let Some(end) = end.filter(|&end| end <= command.data.length()) else {
            return Err(Fatal::of(FatalStatus::DATA_OUT_OF_RANGE, "data past a buffer's end"));
        };
        if transfer.length == 0 {
            return Err(Fatal::field("a transfer of no data", offset_of!(Transfer, length)));
        }
        if transfer.offset != command.moved {
            return Err(Fatal::of(FatalStatus::SEQUENCE_ERROR, "data out of order"));
        }
        command.moved = end;
        Ok(command)
    }

    fn on_data(&mut self, transfer: &Transfer) -> Result<(), Fatal> {
        let header = transfer.header;
        let Some(padding) = usize::from(header.pdo).checked_sub(HEADER) else {
            return Err(Fatal::field("data inside a header", offset_of!(Header, pdo)));
        };
        if header.plen.checked_sub(header.pdo.into()) != Some(transfer.length) {
            return Err(Fatal::field("a wrong PDU length", offset_of!(Header, plen)));
        }
        let success = header.flags & Header::SUCCESS != 0;
        if success && header.flags & Header::LAST == 0 {
            return Err(Fatal::field("success before the last PDU", offset_of!(Header, flags)));
        }
        let Data::FromTarget(span) = self.claim(transfer)?.data else {
            return Err(Fatal::of(FatalStatus::SEQUENCE_ERROR, "data for a write"));
        };
        let destination = span.part(transfer.offset, transfer.length);
        let completes = success.then_some(transfer.cid);
        self.incoming = Some(Incoming { padding, destination, completes });
        Ok(())
    }

    fn on_r2t(&mut self, r2t: &Transfer) -> Result<(), Fatal> {
        let command = self.claim(r2t)?;
        if matches!(command.data, Data::FromTarget(_)) {
            return Err(Fatal::of(FatalStatus::SEQUENCE_ERROR, "an R2T for a read"));
        }
        if command.unsent > 0 {
            return Err(Fatal::of(FatalStatus::LIMIT_EXCEEDED, "two R2Ts at once"));
        }
        let Limits { alignment_z, data_per_pdu, .. } = self.limits;
        let end = r2t.offset + r2t.length;
        for offset in (r2t.offset..end).step_by(data_per_pdu as usize) {
            let length = data_per_pdu.min(end - offset);
            let mut header = Header::with_data::<Transfer>(Kind::H2C_DATA, length, alignment_z);
            header.flags = if offset + length == end { Header::LAST } else { 0 };
            let pdu = Transfer { header, offset, length, reserved: 0, ..*r2t };
            self.push(header, &pdu, r2t.cid, Span { offset, length });
        }
        Ok(())
    }

    fn complete(
        &mut self,
        completion: Completion,
        done: &mut impl FnMut(Tag, Completion),
    ) -> Result<(), Fatal> {
        let cid_field = offset_of!(ResponseCapsule, completion) + offset_of!(Completion, cid);
        let command = self
            .commands
            .get_mut(completion.cid)
            .ok_or(Fatal::field("a response to an unknown command", cid_field))?;
        // The buffer is reused after this. Stale bytes must not pass for a read's data, and
        // another command's bytes must not go out as the rest of a write.
        let short = completion.status() == Status::SUCCESS && command.moved < command.data.length();
        if short || command.unsent > 0 {
            return Err(Fatal::of(FatalStatus::SEQUENCE_ERROR, "a response before its data"));
        }
        done(command.tag, completion);
        self.commands.remove(completion.cid);
        Ok(())
    }

    /// The H2CTermReq for `fatal`, unless it was the controller's or would land inside a PDU.
    pub(super) fn termination(&self, fatal: &Fatal) -> Option<[u8; 2 * HEADER]> {
        let &Fatal::Found { status, field, .. } = fatal else { return None };
        let mut header = Header::bare::<Terminate>(Kind::H2C_TERM_REQ);
        header.plen += HEADER as u32;
        let information = (field as u32).to_le_bytes();
        let request: [u8; HEADER] =
            zerocopy::transmute!(Terminate { header, status, information, reserved: [0; 10] });
        FromBytes::read_from_bytes([request, self.header].as_bytes())
            .ok()
            .filter(|_| self.sent == 0)
    }
}
