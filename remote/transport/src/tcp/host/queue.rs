//! The host's side of one NVMe/TCP queue pair (NVMe/TCP 1.2 section 3.3).
//!
//! It does no I/O: it is given the bytes that arrived, and lends the bytes to send.

use std::collections::VecDeque;
use std::io::IoSlice;
use std::mem::offset_of;

use vhost_nvme_spec::fabrics::{self, Authentication};
use vhost_nvme_spec::{Command, Completion, SglKind, Status};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::limits::{Fatal, Limits};
use crate::tcp::digests::{DIGEST, digest};
use crate::tcp::pdu::{CommandCapsule, FatalStatus, Header, Kind, ResponseCapsule, Transfer};
use crate::{Slots, Span, Tag};

/// Every PDU that a controller sends after ICResp has a header of this length.
const HEADER: usize = size_of::<Transfer>();
/// The longest header that we send: a command capsule, padded for the worst alignment.
const PADDED_HEADER: usize = 144;

/// A command's data.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Data {
    /// The command has no data.
    None,
    /// The target fills this part of the caller's memory.
    FromTarget(Span),
    /// The target is sent this part of the caller's memory.
    ToTarget(Span),
    /// One Dataset Management range, which needs no buffer.
    Inline([u8; 16]),
    /// This many bytes of the queue's filler.
    Filler(u32),
}

impl Data {
    fn length(self) -> u32 {
        match self {
            Self::None => 0,
            Self::FromTarget(span) | Self::ToTarget(span) => span.length,
            Self::Inline(bytes) => bytes.len() as u32,
            Self::Filler(length) => length,
        }
    }

    /// The bytes that go to the target.
    fn bytes<'a>(&'a self, memory: &'a [u8], filler: &'a [u8]) -> &'a [u8] {
        match self {
            Self::ToTarget(span) => &memory[span.range()],
            Self::Inline(bytes) => bytes,
            Self::Filler(_) => filler,
            Self::None | Self::FromTarget(_) => &[],
        }
    }
}

/// A command that has not completed.
#[derive(Debug)]
struct Outstanding {
    tag: Tag,
    data: Data,
    /// How much of the data has been announced by C2HData, or queued for sending.
    moved: u32,
    /// How many of its PDUs are still to be sent.
    unsent: u32,
    /// Whether the last C2HData has come.
    finished: bool,
    /// Whether some of that data failed its digest.
    has_digest_error: bool,
    /// Whether it can succeed without filling its buffer.
    may_be_short: bool,
    /// How many commands were submitted before it.
    serial: u64,
}

/// Whether the length of a command's buffer is only the most that the target may return.
fn has_allocation_length(command: Command) -> bool {
    let Authentication { opcode, kind, .. } = zerocopy::transmute!(command);
    opcode == fabrics::OPCODE && kind == fabrics::Kind::AUTHENTICATION_RECEIVE
}

/// A PDU that has not been wholly sent.
#[derive(Debug)]
struct Outgoing {
    header: [u8; PADDED_HEADER],
    header_length: u8,
    cid: u16,
    /// Which part of the command's data follows the header.
    part: Span,
    /// The data's digest, if it has one, once [`Queue::seal`] has seen the data.
    trailer: Option<[u8; DIGEST]>,
}

/// The digest that follows a C2HData PDU's data.
#[derive(Clone, Copy, Debug, Default)]
struct Trailer {
    digest: [u8; DIGEST],
    /// How many of its bytes have arrived.
    arrived: usize,
}

/// The commands in flight that read from the target.
#[derive(Debug, Default)]
struct Reads {
    count: usize,
    bytes: usize,
}

/// The rest of a C2HData PDU whose header has arrived.
#[derive(Clone, Copy, Debug)]
struct Incoming {
    /// How many bytes of padding are still to come before the data.
    padding: usize,
    /// Where all of its data goes.
    destination: Span,
    /// How much of its data has arrived.
    placed: u32,
    /// Its data digest, if it has one.
    trailer: Option<Trailer>,
    cid: u16,
    /// Whether it has the SUCCESS flag, which completes the command without a response capsule.
    completes: bool,
}

/// The state of one queue pair: its commands, the PDUs to send, and the PDU that is arriving.
#[derive(Debug)]
pub(crate) struct Queue {
    limits: Limits,
    commands: Slots<Outstanding>,
    submitted: u64,
    outgoing: VecDeque<Outgoing>,
    /// How much of the first outgoing PDU has been sent.
    sent: usize,
    /// How many outgoing PDUs, from the back, [`Self::seal`] has not yet seen.
    unsealed: usize,
    /// Blocks that read as unwritten, to write to a target that cannot zero, or to compare with.
    pub(crate) filler: Vec<u8>,
    /// The header that is arriving, with its digest.
    header: [u8; HEADER + DIGEST],
    /// How much of that header has arrived.
    header_length: usize,
    incoming: Option<Incoming>,
    reads: Reads,
}

impl Queue {
    pub(crate) fn new(limits: Limits, depth: u16) -> Self {
        Self {
            limits,
            commands: Slots::new(depth),
            submitted: 0,
            outgoing: VecDeque::with_capacity(depth.into()),
            sent: 0,
            unsealed: 0,
            filler: Vec::new(),
            header: [0; HEADER + DIGEST],
            header_length: 0,
            incoming: None,
            reads: Reads::default(),
        }
    }

    pub(crate) fn limits(&mut self) -> &mut Limits {
        &mut self.limits
    }

    pub(crate) fn has_room(&self) -> bool {
        !self.commands.is_full()
    }

    /// The serial number of the oldest command that has not completed.
    pub(crate) fn oldest_command(&self) -> Option<u64> {
        self.commands.iter().map(|(_, command)| command.serial).min()
    }

    /// Queues `command`, filling in its identifier and data pointer.
    pub(crate) fn submit(&mut self, tag: Tag, mut command: Command, data: Data) {
        let length = data.length();
        let in_capsule =
            !matches!(data, Data::None | Data::FromTarget(_)) && length <= self.limits.in_capsule;
        if let Data::FromTarget(_) = data {
            self.reads.count += 1;
            self.reads.bytes += length as usize;
        }
        let moved = if in_capsule { length } else { 0 };
        let may_be_short = has_allocation_length(command);
        let outstanding = Outstanding {
            tag,
            data,
            moved,
            unsent: 0,
            finished: false,
            has_digest_error: false,
            may_be_short,
            serial: self.submitted,
        };
        self.submitted += 1;
        command.cid = self.commands.insert(outstanding);
        command.set_sgl(if in_capsule { SglKind::IN_CAPSULE } else { SglKind::TRANSPORT }, length);
        let part = Span { offset: 0, length: moved };
        self.push(Kind::CAPSULE_CMD, command.cid, part, |header| CommandCapsule {
            header,
            command,
        });
    }

    /// Queues the PDU that `make` builds around its header, with `part` of a command's data.
    fn push<T: IntoBytes + Immutable>(
        &mut self,
        kind: Kind,
        cid: u16,
        part: Span,
        make: impl FnOnce(Header) -> T,
    ) {
        let Limits { digests, alignment_z, .. } = self.limits;
        let common = digests.header::<T>(kind, part.length, alignment_z);
        let pdu = make(common);
        let mut header = [0; PADDED_HEADER];
        header[..size_of::<T>()].copy_from_slice(pdu.as_bytes());
        if digests.header {
            header[size_of::<T>()..][..DIGEST].copy_from_slice(&digest(pdu.as_bytes()));
        }
        let header_length = if part.length > 0 { common.pdo } else { common.plen as u8 };
        self.outgoing.push_back(Outgoing { header, header_length, cid, part, trailer: None });
        self.commands[cid].unsent += 1;
        self.unsealed += 1;
    }

    /// Computes the data digests of the PDUs queued since the last call. Call it before
    /// [`Self::output`].
    pub(crate) fn seal(&mut self, memory: &[u8]) {
        let unsealed = std::mem::take(&mut self.unsealed);
        if self.limits.digests.data {
            for pdu in
                self.outgoing.iter_mut().rev().take(unsealed).filter(|pdu| pdu.part.length > 0)
            {
                let data = self.commands[pdu.cid].data.bytes(memory, &self.filler);
                pdu.trailer = Some(digest(&data[pdu.part.range()]));
            }
        }
    }

    pub(crate) fn has_output(&self) -> bool {
        !self.outgoing.is_empty()
    }

    /// Lends the next bytes to send. Returns how many of `slices` it filled.
    pub(crate) fn output<'a>(&'a self, memory: &'a [u8], slices: &mut [IoSlice<'a>]) -> usize {
        let mut skip = self.sent;
        let pieces = self.outgoing.iter().flat_map(|pdu| {
            let data = self.commands[pdu.cid].data.bytes(memory, &self.filler);
            let trailer = pdu.trailer.as_slice().as_flattened();
            [&pdu.header[..pdu.header_length.into()], &data[pdu.part.range()], trailer]
        });
        let unsent = pieces.filter_map(|piece| {
            let skipped = skip.min(piece.len());
            skip -= skipped;
            (skipped < piece.len()).then(|| IoSlice::new(&piece[skipped..]))
        });
        let mut filled = 0;
        for (slot, piece) in slices.iter_mut().zip(unsent) {
            *slot = piece;
            filled += 1;
        }
        filled
    }

    /// Notes that `bytes` of the output were sent.
    pub(crate) fn advance_output(&mut self, bytes: usize) {
        self.sent += bytes;
        while let Some(pdu) = self.outgoing.front() {
            let length = usize::from(pdu.header_length)
                + pdu.part.length as usize
                + if pdu.trailer.is_some() { DIGEST } else { 0 };
            if self.sent < length {
                break;
            }
            self.sent -= length;
            self.commands[pdu.cid].unsent -= 1;
            self.outgoing.pop_front();
        }
    }

    /// Whether the reads in flight have over `length` bytes on average.
    pub(crate) fn reads_long(&self, length: usize) -> bool {
        self.reads.bytes > self.reads.count * length
    }

    /// Where the next bytes to arrive belong, so that they can be received in place.
    pub(crate) fn awaited(&self) -> Span {
        match self.incoming {
            Some(Incoming { padding: 0, destination, placed, .. }) => {
                destination.part(placed, destination.length - placed)
            }
            _ => Span::default(),
        }
    }

    /// Takes bytes from the controller, which may end anywhere in a PDU. The first `placed` of them
    /// were received straight into the span of [`Self::awaited`], and `bytes` follow those.
    pub(crate) fn input(
        &mut self,
        placed: usize,
        mut bytes: &[u8],
        memory: &mut [u8],
        done: &mut impl FnMut(Tag, Completion),
    ) -> Result<(), Fatal> {
        if let Some(data) = &mut self.incoming {
            data.placed += placed as u32;
        }
        // Moves what has arrived into `room`, and returns how much that was.
        let mut fill = |room: &mut [u8]| {
            let count = room.len().min(bytes.len());
            room[..count].copy_from_slice(&bytes[..count]);
            bytes = &bytes[count..];
            count
        };
        loop {
            let Some(data) = &mut self.incoming else {
                self.header_length +=
                    fill(&mut self.header[self.header_length.min(HEADER)..HEADER]);
                let digested =
                    self.limits.digests.header && Kind(self.header[0]) != Kind::C2H_TERM_REQ;
                let length = if digested { HEADER + DIGEST } else { HEADER };
                if self.header_length >= HEADER {
                    self.check_header()?;
                    self.header_length += fill(&mut self.header[self.header_length..length]);
                }
                if self.header_length < length {
                    return Ok(());
                }
                self.header_length = 0;
                self.on_header(done)?;
                continue;
            };
            data.padding -= fill(&mut [0; 256][..data.padding]);
            let destination = &mut memory[data.destination.range()];
            data.placed += fill(&mut destination[data.placed as usize..]) as u32;
            if let Some(trailer) = &mut data.trailer {
                trailer.arrived += fill(&mut trailer.digest[trailer.arrived..]);
            }
            let Incoming { placed, trailer, cid, completes, .. } = *data;
            if placed < data.destination.length
                || trailer.is_some_and(|trailer| trailer.arrived < DIGEST)
            {
                return Ok(());
            }
            self.commands[cid].has_digest_error |=
                trailer.is_some_and(|trailer| trailer.digest != digest(destination));
            self.incoming = None;
            if completes {
                self.complete(Completion { cid, ..Completion::default() }, done)?;
            }
        }
    }

    /// The header that has arrived, read as that of a C2HData or R2T. All headers are of that size.
    fn transfer(&self) -> Transfer {
        Transfer::read_from_prefix(&self.header)
            .map_or_else(|_| Transfer::default(), |(pdu, _)| pdu)
    }

    /// Checks the fields that say whether a digest follows the header, so that the queue does not
    /// wait for one in vain.
    fn check_header(&self) -> Result<(), Fatal> {
        let header = self.transfer().header;
        match header.kind {
            Kind::C2H_TERM_REQ => Err(Fatal::reported(&zerocopy::transmute!(self.transfer()))),
            Kind::IC_RESP => Err(Fatal::of(FatalStatus::SEQUENCE_ERROR, "a second ICResp")),
            Kind::CAPSULE_RESP | Kind::C2H_DATA | Kind::R2T => {
                // Only C2HData defines the flag for a data digest.
                let has_data = header.kind == Kind::C2H_DATA;
                let defined =
                    Header::HEADER_DIGEST | if has_data { Header::DATA_DIGEST } else { 0 };
                if header.flags & defined != self.limits.digests.of_pdu(has_data).0 {
                    Err(Fatal::field("other digests than were agreed", offset_of!(Header, flags)))
                } else if usize::from(header.hlen) != HEADER {
                    Err(Fatal::field("a wrong header length", offset_of!(Header, hlen)))
                } else {
                    Ok(())
                }
            }
            _ => Err(Fatal::field("a PDU type that no controller sends", 0)),
        }
    }

    /// Acts on a header that has wholly arrived.
    fn on_header(&mut self, done: &mut impl FnMut(Tag, Completion)) -> Result<(), Fatal> {
        let transfer = self.transfer();
        let digests = self.limits.digests;
        let [.., given]: [[u8; DIGEST]; 7] = zerocopy::transmute!(self.header);
        if digests.header && given != digest(transfer.as_bytes()) {
            let status = FatalStatus::HEADER_DIGEST_ERROR;
            let information = u32::from_le_bytes(given);
            return Err(Fatal::Found { what: "a header fails its digest", status, information });
        }
        match transfer.header.kind {
            Kind::C2H_DATA => self.on_data(&transfer),
            _ if transfer.header.plen as usize != HEADER + digests.of_pdu(false).1 => {
                Err(Fatal::field("a wrong PDU length", offset_of!(Header, plen)))
            }
            Kind::R2T => self.on_r2t(&transfer),
            _ => {
                let response: ResponseCapsule = zerocopy::transmute!(transfer);
                self.complete(response.completion, done)
            }
        }
    }

    /// Checks that `transfer` names the next part of its command's data, and claims that part.
    fn claim(&mut self, transfer: &Transfer) -> Result<&mut Outstanding, Fatal> {
        let command = self
            .commands
            .get_mut(transfer.cid)
            .ok_or(Fatal::field("data for an unknown command", offset_of!(Transfer, cid)))?;
        let expected = match command.data {
            Data::None => false,
            Data::FromTarget(_) => transfer.header.kind == Kind::C2H_DATA && !command.finished,
            _ => transfer.header.kind == Kind::R2T,
        };
        if !expected {
            return Err(Fatal::of(FatalStatus::SEQUENCE_ERROR, "a transfer that is not due"));
        }
        if !transfer.offset.is_multiple_of(4) {
            return Err(Fatal::field("an unaligned offset", offset_of!(Transfer, offset)));
        }
        let end = transfer.offset.checked_add(transfer.length);
        let Some(end) = end.filter(|&end| end <= command.data.length()) else {
            return Err(Fatal::of(FatalStatus::DATA_OUT_OF_RANGE, "data past a buffer's end"));
        };
        if transfer.length == 0 || !transfer.length.is_multiple_of(4) {
            return Err(Fatal::field(
                "a length that is not whole dwords",
                offset_of!(Transfer, length),
            ));
        }
        if transfer.offset != command.moved {
            return Err(Fatal::of(FatalStatus::SEQUENCE_ERROR, "data out of order"));
        }
        command.moved = end;
        Ok(command)
    }

    /// Checks the header of a C2HData PDU, and prepares for its data.
    fn on_data(&mut self, transfer: &Transfer) -> Result<(), Fatal> {
        let header = transfer.header;
        let (_, header_digest, data_digest) = self.limits.digests.of_pdu(true);
        let padding = usize::from(header.pdo).checked_sub(HEADER + header_digest);
        let Some(padding) = padding.filter(|padding| padding.is_multiple_of(4)) else {
            return Err(Fatal::field("a wrong data offset", offset_of!(Header, pdo)));
        };
        if header.plen.checked_sub(u32::from(header.pdo) + data_digest as u32)
            != Some(transfer.length)
        {
            return Err(Fatal::field("a wrong PDU length", offset_of!(Header, plen)));
        }
        let success = header.flags & Header::SUCCESS != 0;
        if success && header.flags & Header::LAST == 0 {
            return Err(Fatal::field("success before the last PDU", offset_of!(Header, flags)));
        }
        let command = self.claim(transfer)?;
        command.finished = header.flags & Header::LAST != 0;
        if let Data::FromTarget(span) = command.data {
            self.incoming = Some(Incoming {
                padding,
                destination: span.part(transfer.offset, transfer.length),
                placed: 0,
                trailer: (data_digest > 0).then(Default::default),
                cid: transfer.cid,
                completes: success,
            });
        }
        Ok(())
    }

    /// Queues the H2CData PDUs that an R2T asks for.
    fn on_r2t(&mut self, r2t: &Transfer) -> Result<(), Fatal> {
        if self.claim(r2t)?.unsent > 0 {
            return Err(Fatal::of(FatalStatus::LIMIT_EXCEEDED, "two R2Ts at once"));
        }
        let data_per_pdu = self.limits.data_per_pdu;
        let end = r2t.offset + r2t.length;
        for offset in (r2t.offset..end).step_by(data_per_pdu as usize) {
            let length = data_per_pdu.min(end - offset);
            let last = if offset + length == end { Header::LAST } else { 0 };
            self.push(Kind::H2C_DATA, r2t.cid, Span { offset, length }, |header| {
                let header = Header { flags: header.flags | last, ..header };
                Transfer { header, offset, length, reserved: 0, ..*r2t }
            });
        }
        Ok(())
    }

    /// Ends a command, and gives its completion to `done`.
    fn complete(
        &mut self,
        mut completion: Completion,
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
        if (short && !command.may_be_short) || command.unsent > 0 {
            return Err(Fatal::of(FatalStatus::SEQUENCE_ERROR, "a response before its data"));
        }
        if command.has_digest_error && completion.status() == Status::SUCCESS {
            completion.status_phase = Status::TRANSIENT_TRANSPORT_ERROR.field();
        }
        if let Data::FromTarget(span) = command.data {
            self.reads.count -= 1;
            self.reads.bytes -= span.length as usize;
        }
        done(command.tag, completion);
        self.commands.remove(completion.cid);
        Ok(())
    }

    /// Builds the H2CTermReq for `fatal`. Returns `None` if the controller reported the error, or
    /// if a PDU is half sent, since the request would land inside it.
    pub(crate) fn termination(&self, fatal: &Fatal) -> Option<Vec<u8>> {
        if self.sent == 0 { fatal.termination(&self.header[..HEADER]) } else { None }
    }
}
