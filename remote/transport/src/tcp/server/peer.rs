//! Moving bytes between one socket and its connection.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::Instant;

use vhost_nvme_sys::log_limiter::LogLimiter;
use vhost_nvme_sys::poller::{Interest, Poller};

use super::admission::Policy;
use super::connection::{Connection, Termination, Wait};
use super::services::Services;
use crate::fabrics::QueueToken;
use crate::tcp::wire::{HANDSHAKE, Wire, must_wait};

/// How many times a connection may read, or refill its output, before the others have a turn.
const ROUNDS: usize = 4;

/// One host's socket, and the connection that runs over it.
pub(super) struct Peer {
    pub wire: Wire,
    pub address: SocketAddr,
    pub connection: Connection,
    pub wait: Wait,
    /// The policy to apply to the first byte, which shows whether the host speaks TLS. It is
    /// dropped once that has been done.
    policy: Option<Arc<Policy>>,
    interest: Interest,
    /// Whether it is in `Server::due`.
    pub due: bool,
}

impl Peer {
    /// Makes one for a socket that the caller has already added to the poller, for input.
    pub fn new(
        socket: TcpStream,
        address: SocketAddr,
        connection: Connection,
        policy: Arc<Policy>,
    ) -> Self {
        Self {
            wire: Wire::new(socket),
            address,
            connection,
            wait: Wait::Input,
            policy: Some(policy),
            interest: Interest::READ,
            due: false,
        }
    }

    /// Looks at the first byte, and starts TLS if that begins a handshake. It fails if the policy
    /// forbids the host's choice.
    fn detect_tls(&mut self) -> io::Result<()> {
        let Some(policy) = &self.policy else { return Ok(()) };
        let mut first = [0];
        if self.wire.socket.peek(&mut first)? == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        let refuse = |why| Err(io::Error::new(ErrorKind::PermissionDenied, why));
        match (first == [HANDSHAKE], &policy.context) {
            (true, Some(context)) => self.wire.accept_tls(context)?,
            (true, None) => return refuse("it asks for TLS, which --tls-key-file turns on"),
            (false, _) if !policy.takes_plaintext() => return refuse("TLS is required"),
            (false, _) => {}
        }
        self.policy = None;
        Ok(())
    }

    /// Reads once, and says whether there may be more.
    fn receive(&mut self) -> io::Result<bool> {
        match self.detect_tls() {
            Err(error) if must_wait(&error) => return Ok(false),
            detected => detected?,
        }
        let room = self.connection.input();
        let wanted = room.len();
        match self.wire.receive(&mut [IoSliceMut::new(room)], false) {
            Ok(0) => Err(ErrorKind::UnexpectedEof.into()),
            Ok(count) => {
                if let Some(identity) = self.wire.identity() {
                    self.connection.identify(identity);
                }
                self.connection.received(count);
                Ok(count == wanted)
            }
            Err(error) if must_wait(&error) => Ok(false),
            Err(error) => Err(error),
        }
    }

    fn send(&mut self) -> io::Result<()> {
        if !self.connection.output().is_empty() {
            match self.wire.send(&mut [IoSlice::new(self.connection.output())]) {
                Ok(count) => self.connection.sent(count),
                Err(error) if must_wait(&error) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Moves bytes and runs commands. An error means that the socket is to be closed.
    pub fn serve(
        &mut self,
        mut readable: bool,
        services: &mut Services<'_>,
        log_limiter: &mut LogLimiter,
        now: Instant,
    ) -> io::Result<()> {
        if readable && self.interest == Interest::NOTHING {
            // Only an error or a hang-up is reported unasked.
            return Err(ErrorKind::ConnectionReset.into());
        }
        readable |= self.wire.has_buffered();
        for _ in 0..ROUNDS {
            if readable && matches!(self.wait, Wait::Input | Wait::Ended) {
                readable = self.receive()?;
            }
            self.wait = match self.connection.process(services, now) {
                Ok(wait) => wait,
                Err(termination) => {
                    self.log(termination, log_limiter);
                    Wait::Ended
                }
            };
            if self.wait == Wait::Input && readable {
                continue;
            }
            self.send()?;
            if self.wait != Wait::Output || !self.connection.output().is_empty() {
                break;
            }
        }
        if self.wait == Wait::Input && readable {
            self.send()?;
        }
        // Closing now, with input unread, could reset the connection and lose the last PDUs sent.
        if self.wait == Wait::Ended && self.connection.output().is_empty() {
            self.wire.socket.shutdown(Shutdown::Write)?;
        }
        Ok(())
    }

    fn log(&self, termination: Termination, log_limiter: &mut LogLimiter) {
        match termination {
            _ if !log_limiter.allow() => {}
            Termination::ProtocolError(fatal) => tracing::warn!(
                "{} sent something that is not valid NVMe/TCP and is disconnected: {:?} ({})",
                self.address,
                fatal.status,
                fatal.information
            ),
            Termination::RequestedByHost => {
                tracing::warn!("{} reported a fatal NVMe/TCP error", self.address)
            }
        }
    }

    /// Asks the poller for the events that the connection now waits for.
    pub fn watch(&mut self, poller: &Poller, token: QueueToken) -> io::Result<()> {
        // The socket does not show what TLS has already taken from it, so asking whether it can be
        // written is the way to another turn.
        let unread = self.wait == Wait::Input && self.wire.has_buffered();
        let interest = Interest {
            read: matches!(self.wait, Wait::Input | Wait::Ended),
            write: unread || self.wait == Wait::Output || !self.connection.output().is_empty(),
        };
        if std::mem::replace(&mut self.interest, interest) != interest {
            poller.modify(&*self.wire.socket, token.0, interest)?;
        }
        Ok(())
    }

    /// Puts it at the back of `due`, unless it is there already.
    pub fn make_due(&mut self, token: QueueToken, due: &mut VecDeque<QueueToken>) {
        if !std::mem::replace(&mut self.due, true) {
            due.push_back(token);
        }
    }
}
