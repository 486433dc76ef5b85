//! The target's end of the connection manager: one host's TLS session and its admin commands.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::time::Instant;

use rustls::ServerConnection;
use vhost_nvme_spec::admin::Opcode;
use vhost_nvme_spec::{Command, Completion, Status};
use vhost_nvme_transport::extension::{
    ACCEPT_ROLLBACK, ALLOCATE, CHECK_ROOM, FENCE, GRANT, RELEASE, SEEK,
};
use vhost_nvme_transport::fabrics::{
    Binding, Outcome, Progress, QueueToken, Reply, Service, Submission,
};
use vhost_nvme_transport::falcon::endpoint::{Endpoint, Parameters};
use vhost_nvme_transport::falcon::manager::{Hello, OPEN, Welcome};
use vhost_nvme_transport::falcon::nvme::{DEPTH, Layout};
use vhost_nvme_transport::falcon::security::KEY_PACKETS;
use vhost_nvme_transport::falcon::time::Ticks;
use vhost_nvme_transport::falcon::wire::CID_MASK;
use vhost_nvme_transport::falcon::{Psp, Side, manager};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::session::Session;
use crate::operation::NSID;
use crate::subsystem::Subsystem;

/// The most admin commands that one host has waiting for the store.
const MAX_PENDING: u32 = 4;

/// The reply for admin commands over Falcon, none of which returns data.
pub(crate) struct NoRoom;

impl Reply for NoRoom {
    fn buffer(&mut self, _: usize) -> &mut [u8] {
        &mut []
    }
}

/// One host's TLS connection, which makes its association and then carries its admin commands.
pub(crate) struct Manager {
    pub socket: TcpStream,
    tls: ServerConnection,
    /// The tokens of the admin queue, which is this connection, and of the Falcon connection.
    tokens: [QueueToken; 2],
    /// The bindings of the same two, once the host's Hello has been accepted.
    pub bindings: Option<[Binding; 2]>,
    /// The start of the next message.
    input: Vec<u8>,
    pending: u32,
    opened: bool,
}

impl Manager {
    pub fn new(socket: TcpStream, tls: ServerConnection, tokens: [QueueToken; 2]) -> Self {
        Self { socket, tls, tokens, bindings: None, input: Vec::new(), pending: 0, opened: false }
    }

    /// Reads once, and acts on whole messages. If one of them is an Open, this returns the new
    /// session, whose connection identifier is `cid`. `now` and `ticks` are the same moment on the
    /// subsystem's clock and on Falcon's.
    pub fn receive(
        &mut self,
        cid: u32,
        subsystem: &mut Subsystem,
        now: Instant,
        ticks: Ticks,
    ) -> io::Result<Option<Session>> {
        match self.tls.read_tls(&mut self.socket) {
            Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
            _ => {}
        }
        let state = self.tls.process_new_packets();
        let state = state.map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))?;
        let old = self.input.len();
        self.input.resize(old + state.plaintext_bytes_to_read(), 0);
        self.tls.reader().read_exact(&mut self.input[old..])?;

        if self.bindings.is_none()
            && let Some(hello) = self.take()
        {
            self.greet(&hello, subsystem, now)?;
        }
        let mut session = None;
        while let Some([admin, io]) = self.bindings
            && let Some(command) = self.take::<Command>()
        {
            let outcome = match Opcode(command.opcode) {
                OPEN => match self.open(&command, cid, ticks)? {
                    Some(endpoint) => {
                        session = Some(Session::new(endpoint, io, layout(subsystem), DEPTH));
                        Outcome::success(cid.into())
                    }
                    None => Status::INVALID_FIELD.into(),
                },
                _ if self.pending == MAX_PENDING => Status::COMMAND_SEQUENCE_ERROR.into(),
                Opcode::KEEP_ALIVE
                | FENCE
                | ALLOCATE
                | RELEASE
                | GRANT
                | SEEK
                | ACCEPT_ROLLBACK
                | CHECK_ROOM => {
                    let submission = Submission { command, data: &mut [], room: 0 };
                    match subsystem.submit(admin, submission, now, &mut NoRoom) {
                        Progress::Done(outcome, _) => outcome,
                        _ => {
                            self.pending += 1;
                            continue;
                        }
                    }
                }
                _ => Status::INVALID_OPCODE.into(),
            };
            self.complete(command.cid, outcome)?;
        }
        Ok(session)
    }

    fn take<T: FromBytes>(&mut self) -> Option<T> {
        let (message, _) = T::read_from_prefix(&self.input).ok()?;
        self.input.drain(..size_of::<T>());
        Some(message)
    }

    fn greet(&mut self, hello: &Hello, subsystem: &mut Subsystem, now: Instant) -> io::Result<()> {
        let Hello { keep_alive_ms, host_id, ref host_nqn } = *hello;
        match subsystem.attach(self.tokens, host_nqn, host_id, keep_alive_ms, now) {
            Ok(bindings) => self.bindings = Some(bindings),
            Err(status) => {
                self.send_message(&Welcome { status, ..Welcome::default() })?;
                return Err(io::ErrorKind::PermissionDenied.into());
            }
        }
        let (identity, epoch) = subsystem.describe();
        self.send_message(&Welcome {
            nsid: NSID as u16,
            block_size: identity.geometry.block_size as u16,
            metadata: identity.geometry.metadata as u16,
            blocks: identity.geometry.blocks,
            namespace: identity.uuid.into_bytes(),
            cache_epoch: epoch.0.to_le_bytes(),
            ..Welcome::default()
        })
    }

    /// Executes Open, or returns nothing if it is invalid. A second Open is invalid, because its
    /// connection would use the same keys as the first.
    fn open(&mut self, command: &Command, cid: u32, now: Ticks) -> io::Result<Option<Endpoint>> {
        if self.opened || command.cdw10 > CID_MASK {
            return Ok(None);
        }
        let Some(&psp) = Psp::ALL.get(command.cdw11 as usize) else { return Ok(None) };
        self.opened = true;
        let secret = &*manager::secret(&self.tls).map_err(io::Error::other)?;
        let (side, cids, key_packets) = (Side::Target, [command.cdw10, cid], KEY_PACKETS);
        Ok(Some(Endpoint::new(&Parameters { side, secret, cids, psp, key_packets }, now)))
    }

    /// Answers a command that the store has finished.
    pub fn finish(&mut self, cid: u16, outcome: Outcome) -> io::Result<()> {
        self.pending -= 1;
        self.complete(cid, outcome)
    }

    fn complete(&mut self, cid: u16, Outcome { status, result }: Outcome) -> io::Result<()> {
        let (dw0, dw1, status_phase) = (result as u32, (result >> 32) as u32, status.field());
        self.send_message(&Completion { dw0, dw1, cid, status_phase, ..Completion::default() })
    }

    /// Queues a message. This fails once a host that does not read has left 64 KiB waiting.
    fn send_message(&mut self, message: &(impl IntoBytes + Immutable)) -> io::Result<()> {
        self.tls.writer().write_all(message.as_bytes())
    }

    /// Sends what it can. Returns whether more waits for the socket to be writable.
    pub fn flush(&mut self) -> io::Result<bool> {
        while self.tls.wants_write() {
            match self.tls.write_tls(&mut self.socket) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(true),
                other => other?,
            };
        }
        Ok(false)
    }
}

/// The shape of the namespace's blocks.
pub(crate) fn layout(subsystem: &Subsystem) -> Layout {
    let geometry = subsystem.describe().0.geometry;
    Layout { block_size: geometry.block_size as u32, metadata: geometry.metadata as u32 }
}
