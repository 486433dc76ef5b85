//! The controller's side of one NVMe/TCP connection. It does no I/O and reads no clock.

use std::collections::VecDeque;
use std::mem::offset_of;
use std::sync::Arc;
use std::time::{Duration, Instant};

use vhost_nvme_spec::{Command, Completion, SglKind, Status, fabrics};
use zerocopy::{FromBytes, IntoBytes};

use super::ADMIN_DATA;
use super::admission::{Admission, Policy};
use super::buffer::Buffer;
use super::framing::{Fatal, Frame, MAX_DATA, frame, peek_commands};
use super::outbox::Outbox;
use super::services::{Bound, Services};
use crate::fabrics::{
    IN_CAPSULE, MAX_DISCOVERY_TRANSFER, MAX_TRANSFER, Origin, Outcome, Progress, QueueToken, Reply,
    Submission,
};
use crate::tcp::pdu::{CommandCapsule, FatalStatus, Header, Initialize, Kind, Transfer};
use crate::tcp::{Digests, kickstart};

/// How much an I/O queue reads ahead: two stripes of blocks, with their metadata and headers.
const READ_AHEAD: usize = 576 << 10;
/// No command is taken while this much waits to be sent.
pub const UNSENT_LIMIT: usize = READ_AHEAD;
/// How long a host has to connect and authenticate, and to hang up on a connection that has ended.
const PATIENCE: Duration = Duration::from_secs(10);

/// Why a connection has stopped taking PDUs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// It needs more input.
    Input,
    /// Its output must be sent first.
    Output,
    /// The store must finish some commands first.
    Store,
    /// It has ended. What is left of its output is to be sent, and its input is ignored.
    Ended,
}

/// Why a connection ended itself.
#[derive(Clone, Copy, Debug)]
pub enum Termination {
    /// The host broke the protocol.
    ProtocolError(Fatal),
    /// The host sent an H2CTermReq.
    RequestedByHost,
}

/// The commands whose data is fetched with R2T, one command at a time.
#[derive(Default)]
struct Solicited {
    /// The first has been sent its R2T.
    commands: VecDeque<Command>,
    tag: u16,
    data: Buffer,
    /// Whether some of `data` failed its digest.
    is_corrupt: bool,
}

/// The queue pair that a connection carries.
struct Queue {
    token: QueueToken,
    origin: Origin,
    /// Absent until a Connect has succeeded.
    bound: Option<Bound>,
    admission: Admission,
    outbox: Outbox,
    /// How many commands have arrived.
    received: u64,
    /// The commands that the store has.
    pending: usize,
}

/// The protocol engine for one socket, which carries one queue pair.
pub struct Connection {
    inbox: Buffer,
    /// The length of the PDU at the front of the inbox, once that is known.
    awaited: usize,
    initialized: bool,
    /// Whether it is for a kickstart, and carries no command.
    kickstart: bool,
    ended: bool,
    /// When it began or ended.
    since: Instant,
    /// Whether any input has come since the last tick.
    used_lately: bool,
    queue: Queue,
    solicited: Solicited,
}

/// Where a command's data is.
enum Payload<'a> {
    Here(&'a mut [u8]),
    /// It is to be fetched with R2T.
    AtHost,
    /// The host expects this many bytes.
    Room(usize),
}

impl Queue {
    fn is_io(&self) -> bool {
        self.admission.open && self.bound.is_some_and(|bound| bound.binding.qid != 0)
    }

    /// The most data that one command may bring on this queue.
    fn most_data(&self) -> usize {
        match self.bound {
            _ if self.is_io() => MAX_TRANSFER,
            Some(Bound { is_discovery: true, .. }) if self.admission.open => MAX_DISCOVERY_TRANSFER,
            _ => ADMIN_DATA,
        }
    }

    fn complete(&mut self, cid: u16, outcome: Outcome, length: usize) {
        let (sq_id, head) = self.bound.map_or((0, Some(0)), |Bound { binding, .. }| {
            let head = self.received % u64::from(binding.entries);
            (binding.qid, binding.flow_control.then_some(head as u16))
        });
        let completion = Completion {
            dw0: outcome.result as u32,
            dw1: (outcome.result >> 32) as u32,
            sq_head: head.unwrap_or(u16::MAX),
            sq_id,
            cid,
            status_phase: outcome.status.field(),
        };
        self.outbox.complete(completion, length, head.is_some());
    }

    fn submit(&mut self, submission: Submission<'_>, services: &mut Services<'_>, now: Instant) {
        let cid = submission.command.cid;
        let connected = self.bound.is_some();
        if let Some((outcome, length)) =
            self.admission.intercept(&submission, connected, &mut self.outbox)
        {
            return self.complete(cid, outcome, length);
        }
        let Some(bound) = self.bound else { return self.connect(&submission, services, now) };
        match services.submit(bound, submission, now, &mut self.outbox) {
            Progress::Done(outcome, length) => self.complete(cid, outcome, length),
            Progress::Pending => self.pending += 1,
            Progress::Held => {}
        }
    }

    fn connect(&mut self, submission: &Submission<'_>, services: &mut Services<'_>, now: Instant) {
        let outcome = match services.connect(self.token, &self.origin, submission, now) {
            Ok(bound) => {
                self.bound = Some(bound);
                self.received = 1;
                let result = u32::from(bound.binding.controller.0) | self.admission.connected();
                Outcome::success(result.into())
            }
            Err(refusal) => refusal,
        };
        self.complete(submission.command.cid, outcome, 0);
    }

    /// Interprets a command's SGL, given the data in its capsule (section 3.3.2).
    fn payload<'a>(&self, command: &Command, capsule: &'a mut [u8]) -> Result<Payload<'a>, Status> {
        let code =
            if command.opcode == fabrics::OPCODE { command.nsid as u8 } else { command.opcode };
        let (sgl, from_host) = (command.sgl(), code & 1 != 0);
        let length = sgl.length as usize;
        match sgl.kind {
            SglKind::IN_CAPSULE if from_host => {
                let rest = usize::try_from(sgl.address).ok().and_then(|at| capsule.get_mut(at..));
                let data = rest.ok_or(Status::SGL_OFFSET_INVALID)?.get_mut(..length);
                data.map(Payload::Here).ok_or(Status::DATA_SGL_LENGTH_INVALID)
            }
            _ if length == 0 && capsule.is_empty() => Ok(Payload::Room(0)),
            SglKind::TRANSPORT if !capsule.is_empty() => Err(Status::SGL_TYPE_INVALID),
            SglKind::TRANSPORT if !from_host => Ok(Payload::Room(length)),
            SglKind::TRANSPORT if length > self.most_data() => Err(Status::INVALID_FIELD),
            SglKind::TRANSPORT if !length.is_multiple_of(4) => Err(Status::DATA_SGL_LENGTH_INVALID),
            SglKind::TRANSPORT => Ok(Payload::AtHost),
            _ => Err(Status::SGL_TYPE_INVALID),
        }
    }
}

impl Solicited {
    fn request_next(&mut self, outbox: &mut Outbox) {
        if let Some(command) = self.commands.front() {
            self.tag = self.tag.wrapping_add(1);
            outbox.request_data(command.cid, self.tag, command.sgl().length);
        }
    }

    /// Takes an H2CData PDU, and returns its command if that now has all its data.
    fn accept(&mut self, frame: &Frame, pdu: &[u8]) -> Result<Option<Command>, Fatal> {
        let (transfer, _) = Transfer::read_from_prefix(pdu).map_err(|_| Fatal::SEQUENCE)?;
        let command = self.commands.front().filter(|_| transfer.ttag == self.tag);
        let command = command.ok_or(Fatal::field(offset_of!(Transfer, ttag)))?;
        let (length, wanted) = (frame.data.len(), command.sgl().length as usize);
        let end = transfer.offset as usize + length;
        if transfer.cid != command.cid {
            Err(Fatal::field(offset_of!(Transfer, cid)))
        } else if transfer.length as usize != length || length == 0 || length % 4 != 0 {
            Err(Fatal::field(offset_of!(Transfer, length)))
        } else if end > wanted {
            Err(Fatal::new(FatalStatus::DATA_OUT_OF_RANGE, 0))
        } else if transfer.offset as usize != self.data.len() {
            Err(Fatal::SEQUENCE)
        } else if (frame.header.flags & Header::LAST != 0) != (end == wanted) {
            Err(Fatal::field(offset_of!(Header, flags)))
        } else {
            self.is_corrupt |= !frame.data_is_sound(pdu);
            self.data.push(&pdu[frame.data.clone()]);
            Ok(if end == wanted { self.commands.pop_front() } else { None })
        }
    }
}

impl Connection {
    /// Makes one for a socket that has just been accepted.
    pub fn new(token: QueueToken, origin: Origin, policy: Arc<Policy>, now: Instant) -> Self {
        let admission = Admission::new(policy, origin.closed);
        let outbox = Outbox::default();
        Self {
            inbox: Buffer::default(),
            awaited: 0,
            initialized: false,
            kickstart: false,
            ended: false,
            since: now,
            used_lately: false,
            queue: Queue { token, origin, bound: None, admission, outbox, received: 0, pending: 0 },
            solicited: Solicited::default(),
        }
    }

    /// Notes the TLS identity that its input comes from.
    pub(super) fn identify(&mut self, identity: &str) {
        self.queue.admission.identity.get_or_insert_with(|| identity.to_owned());
    }

    /// Room for input, while it waits for some. Follow with [`Self::received`].
    pub fn input(&mut self) -> &mut [u8] {
        let ahead = if self.queue.is_io() { READ_AHEAD } else { ADMIN_DATA };
        // Reading just the rest of a large PDU leaves nothing behind it to be moved.
        match self.awaited.saturating_sub(self.inbox.len()) {
            rest if rest > 0 && self.awaited > ADMIN_DATA => &mut self.inbox.room(rest)[..rest],
            _ => &mut self.inbox.room(ahead)[..ahead],
        }
    }

    /// Notes that `length` bytes have been put in [`Self::input`].
    pub fn received(&mut self, length: usize) {
        self.used_lately = true;
        if !self.ended {
            self.inbox.commit(length);
        }
    }

    /// What is to be sent. Follow with [`Self::sent`].
    pub fn output(&self) -> &[u8] {
        self.queue.outbox.bytes.filled()
    }

    /// Notes that `length` bytes of [`Self::output`] have been sent.
    pub fn sent(&mut self, length: usize) {
        self.queue.outbox.bytes.consume(length);
    }

    /// Handles as much of the input as it can. After an error the connection has ended.
    pub fn process(
        &mut self,
        services: &mut Services<'_>,
        now: Instant,
    ) -> Result<Wait, Termination> {
        services.prefetch(peek_commands(self.inbox.filled()).map(|command| command.slba()));
        loop {
            if self.ended {
                return Ok(Wait::Ended);
            }
            let result = match self.inbox.filled().first() {
                Some(&kind) if Kind(kind) == Kind::H2C_TERM_REQ => {
                    Err(Termination::RequestedByHost)
                }
                _ => self.step(services, now).map_err(Termination::ProtocolError),
            };
            match result {
                Ok(None) => {}
                Ok(Some(wait)) => return Ok(wait),
                Err(termination) => {
                    if let Termination::ProtocolError(fatal) = termination {
                        self.queue.outbox.terminate(fatal, self.inbox.filled());
                    }
                    self.end(services, now);
                    return Err(termination);
                }
            }
        }
    }

    /// Handles one PDU, or says why not.
    fn step(&mut self, services: &mut Services<'_>, now: Instant) -> Result<Option<Wait>, Fatal> {
        if self.kickstart {
            return self.take_kickstart(services, now);
        }
        let limit = if self.queue.is_io() { IN_CAPSULE } else { ADMIN_DATA };
        let digests = self.initialized.then_some(self.queue.outbox.digests);
        let frame = frame(self.inbox.filled(), digests, limit)?;
        self.awaited = frame.as_ref().map_or(0, |frame| frame.length);
        let Some(frame) = frame.filter(|frame| frame.length <= self.inbox.len()) else {
            return Ok(Some(Wait::Input));
        };
        if self.output().len() >= UNSENT_LIMIT {
            return Ok(Some(Wait::Output));
        }
        if self.queue.is_io() && !services.has_room(self.queue.bound) {
            return Ok(Some(Wait::Store));
        }
        match frame.header.kind {
            Kind::IC_REQ => self.initialize(services.discovery.is_central())?,
            Kind::CAPSULE_CMD => self.take_command(&frame, services, now)?,
            _ => self.take_data(&frame, services, now)?,
        }
        self.inbox.consume(frame.length);
        Ok(None)
    }

    /// Answers a KDReq, which is all that such a connection is for.
    fn take_kickstart(
        &mut self,
        services: &mut Services<'_>,
        now: Instant,
    ) -> Result<Option<Wait>, Fatal> {
        let Queue { outbox, origin, admission, .. } = &mut self.queue;
        let request = kickstart::Request::parse(self.inbox.filled(), outbox.digests);
        let request = request.map_err(|(status, information)| Fatal::new(status, information))?;
        let Some(request) = request else { return Ok(Some(Wait::Input)) };
        let response = services.discovery.kickstart(&request, origin, admission.identity.is_some());
        outbox.bytes.push(&response.to_bytes(outbox.digests));
        self.end(services, now);
        Ok(None)
    }

    fn initialize(&mut self, takes_kickstarts: bool) -> Result<(), Fatal> {
        let request = Initialize::read_from_prefix(self.inbox.filled());
        let (request, _) = request.map_err(|_| Fatal::SEQUENCE)?;
        let unsupported = |offset| Err(Fatal::new(FatalStatus::UNSUPPORTED_PARAMETER, offset));
        self.kickstart = request.header.flags & Header::KICKSTART != 0;
        if self.kickstart && !takes_kickstarts {
            return unsupported(offset_of!(Header, flags));
        } else if request.pfv != 0 {
            return unsupported(offset_of!(Initialize, pfv));
        } else if request.alignment_z > 31 {
            return Err(Fatal::field(offset_of!(Initialize, alignment_z)));
        }
        let response = Initialize {
            header: Header::bare::<Initialize>(Kind::IC_RESP),
            digests: request.digests & 0b11,
            limit: MAX_DATA as u32,
            ..Initialize::default()
        };
        let outbox = &mut self.queue.outbox;
        outbox.bytes.push(response.as_bytes());
        outbox.digests = Digests::from_field(request.digests);
        outbox.alignment_z = request.alignment_z;
        self.initialized = true;
        Ok(())
    }

    fn take_command(
        &mut self,
        frame: &Frame,
        services: &mut Services<'_>,
        now: Instant,
    ) -> Result<(), Fatal> {
        let (pdu, queue) = (self.inbox.filled_mut(), &mut self.queue);
        let command = CommandCapsule::read_from_prefix(pdu).map_err(|_| Fatal::SEQUENCE)?.0.command;
        let entries = queue.bound.map_or(1, |bound| bound.binding.entries.into());
        if queue.pending + self.solicited.commands.len() >= entries {
            return Err(Fatal::SEQUENCE);
        }
        queue.received += 1;
        let payload = match frame.data_is_sound(pdu) {
            true => queue.payload(&command, &mut pdu[frame.data.clone()]),
            false => Err(Status::TRANSIENT_TRANSPORT_ERROR),
        };
        match payload {
            Ok(Payload::Here(data)) => {
                queue.submit(Submission { command, data, room: 0 }, services, now)
            }
            Ok(Payload::Room(room)) => {
                queue.submit(Submission { command, data: &mut [], room }, services, now);
            }
            Ok(Payload::AtHost) => {
                self.solicited.commands.push_back(command);
                if self.solicited.commands.len() == 1 {
                    self.solicited.request_next(&mut queue.outbox);
                }
            }
            Err(status) => queue.complete(command.cid, status.into(), 0),
        }
        Ok(())
    }

    fn take_data(
        &mut self,
        frame: &Frame,
        services: &mut Services<'_>,
        now: Instant,
    ) -> Result<(), Fatal> {
        let (solicited, queue) = (&mut self.solicited, &mut self.queue);
        let Some(command) = solicited.accept(frame, self.inbox.filled())? else { return Ok(()) };
        if std::mem::take(&mut solicited.is_corrupt) {
            queue.complete(command.cid, Status::TRANSIENT_TRANSPORT_ERROR.into(), 0);
        } else {
            let data = solicited.data.filled_mut();
            queue.submit(Submission { command, data, room: 0 }, services, now);
        }
        solicited.data.consume(solicited.data.len());
        solicited.request_next(&mut queue.outbox);
        Ok(())
    }

    /// Answers a command that was pending. If it returns any data, `copy_data` is given room for
    /// the `length` bytes.
    pub fn finish(
        &mut self,
        cid: u16,
        outcome: Outcome,
        length: usize,
        copy_data: impl FnOnce(&mut [u8]),
    ) {
        self.queue.pending -= 1;
        if length > 0 {
            copy_data(self.queue.outbox.buffer(length));
        }
        self.queue.complete(cid, outcome, length);
    }

    /// Completes the Asynchronous Event Request `cid` with `event`.
    pub fn report(&mut self, cid: u16, event: u32) {
        self.queue.complete(cid, Outcome::success(event.into()), 0);
    }

    /// Stops it from taking any more commands, and from getting any more answers.
    pub fn end(&mut self, services: &mut Services<'_>, now: Instant) {
        if let Some(bound) = self.queue.bound.take() {
            services.disconnect(bound);
        }
        if !std::mem::replace(&mut self.ended, true) {
            self.since = now;
            self.awaited = 0;
            self.inbox = Buffer::default();
            self.solicited = Solicited::default();
        }
    }

    /// When it began or ended, if it now has no association that its host may use.
    pub(super) fn unbound_since(&self) -> Option<Instant> {
        (self.queue.bound.is_none() || !self.queue.admission.open).then_some(self.since)
    }

    /// Frees idle buffers. Says whether the connection is to be closed, because it has gone too
    /// long without an association.
    pub fn tick(&mut self, now: Instant) -> bool {
        if !std::mem::take(&mut self.used_lately) {
            self.inbox.shrink();
            self.solicited.data.shrink();
            self.queue.outbox.bytes.shrink();
        }
        self.unbound_since().is_some_and(|since| now.duration_since(since) >= PATIENCE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::loopback_origin;

    #[test]
    fn a_connection_that_never_connects_is_timed_out() {
        let start = Instant::now();
        let policy = Policy::new(Default::default()).unwrap().into();
        let origin = loopback_origin(None);
        let mut connection = Connection::new(QueueToken(1), origin, policy, start);
        connection.input()[0] = 0;
        connection.received(1);
        assert!(!connection.tick(start + PATIENCE / 2));
        assert!(connection.tick(start + PATIENCE));
    }
}
