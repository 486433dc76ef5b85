//! Moves a queue's bytes over a socket.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use rustix::net::sockopt;
use vhost_nvme_crypto::psk::TlsPsk;
use vhost_nvme_spec::Completion;
use zerocopy::{FromBytes, IntoBytes};

use super::HostOptions;
use super::limits::{Fatal, Limits};
use super::queue::Queue;
use crate::tcp::pdu::{Initialize, Terminate};
use crate::tcp::wire::{Wire, must_wait};
use crate::{Error, Tag};

/// The longest wait for each step of a TLS handshake, and for the ICResp.
pub(crate) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// How often a blocking receive returns, so that its caller can check the time.
const WAKE_INTERVAL: Duration = Duration::from_millis(500);
/// The most slices in one send, which is enough for about half as many commands.
const MAX_SLICES: usize = 128;
/// Small PDUs are received in bulk into a buffer of this size, and copied to their places.
const STAGING: usize = 256 * 1024;
/// Data of at least this length is received in place.
const IN_PLACE: usize = 16 * 1024;
/// How much of the staging buffer is used while long data is expected, so that little of that data
/// has to be copied.
const PEEK: usize = 2048;

/// A [`Queue`] together with the connection that carries it.
pub(crate) struct Stream {
    pub(crate) wire: Wire,
    pub(crate) queue: Queue,
    /// An asynchronous event that came while another command was awaited.
    pub(crate) event: Option<Completion>,
    staging: Vec<u8>,
    /// Whether the socket blocks.
    blocks: bool,
}

impl From<Fatal> for Error {
    fn from(fatal: Fatal) -> Self {
        Self::Protocol(fatal.to_string())
    }
}

/// Reports a fatal error to the controller. If that cannot be done, closing resets the connection.
fn terminate(wire: &mut Wire, request: Option<Vec<u8>>, fatal: Fatal) -> Error {
    let sent = match request {
        Some(bytes) => {
            wire.send(&mut [IoSlice::new(&bytes)]).is_ok_and(|count| count == bytes.len())
        }
        None => false,
    };
    if !sent && matches!(fatal, Fatal::Found { .. }) {
        // If this fails, the connection still closes, only without a reset.
        let _ = sockopt::set_socket_linger(&*wire.socket, Some(Duration::ZERO));
    }
    fatal.into()
}

/// Fills `rest` with the first bytes that a controller sends.
pub(crate) fn read_greeting(
    wire: &mut Wire,
    mut rest: &mut [u8],
    deadline: Instant,
) -> Result<(), Error> {
    while !rest.is_empty() {
        match wire.receive(&mut [IoSliceMut::new(rest)], true) {
            Ok(0) => return Err(Error::TurnedAway),
            Ok(count) => rest = &mut rest[count..],
            Err(error) if error.kind() == ErrorKind::ConnectionReset => {
                return Err(Error::TurnedAway);
            }
            Err(error) if !must_wait(&error) => return Err(error.into()),
            Err(_) => {}
        }
        if Instant::now() >= deadline {
            return Err(Error::Silent(HANDSHAKE_TIMEOUT.as_secs()));
        }
    }
    Ok(())
}

impl Stream {
    /// On a new connection, starts TLS if there is a `psk`, and exchanges ICReq and ICResp. The
    /// socket blocks until [`Self::stop_blocking`].
    pub fn open(
        socket: TcpStream,
        depth: u16,
        options: &HostOptions,
        psk: Option<&TlsPsk>,
    ) -> Result<Self, Error> {
        let (wire, limits) = Self::initialize(socket, 0, options, psk)?;
        Ok(Self::over(wire, Queue::new(limits, depth)))
    }

    /// Joins `queue` to a connection that is already initialized.
    pub(crate) fn over(wire: Wire, queue: Queue) -> Self {
        Self { wire, queue, event: None, staging: vec![0; STAGING], blocks: true }
    }

    /// Like [`Self::open`] without a queue, and with `flags` in the ICReq.
    pub(crate) fn initialize(
        socket: TcpStream,
        flags: u8,
        options: &HostOptions,
        psk: Option<&TlsPsk>,
    ) -> Result<(Wire, Limits), Error> {
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(HANDSHAKE_TIMEOUT))?;
        socket.set_write_timeout(Some(HANDSHAKE_TIMEOUT))?;
        detect_dead_path(&socket)?;
        let mut wire = Wire::new(socket);
        if let Some(psk) = psk {
            wire.connect_tls(&options.security, psk.clone()).map_err(|error| {
                match error.kind() {
                    ErrorKind::WouldBlock => Error::Silent(HANDSHAKE_TIMEOUT.as_secs()),
                    _ => Error::Tls { reason: error.to_string(), identity: psk.identity.clone() },
                }
            })?;
        }
        wire.socket.set_read_timeout(Some(WAKE_INTERVAL))?;
        let limits = Self::greet(&mut wire, flags, options)?;
        if limits.digests != options.digests {
            return Err(Error::Unsuitable("it declines the digests; give --digests none".into()));
        }
        Ok((wire, limits))
    }

    /// Sends the ICReq, and reads the ICResp.
    fn greet(wire: &mut Wire, flags: u8, options: &HostOptions) -> Result<Limits, Error> {
        let mut request = Limits::request(options.digests);
        request.header.flags = flags;
        // A new socket has room for all of it.
        wire.send(&mut [IoSlice::new(request.as_bytes())])?;
        let mut response = Initialize::default();
        let deadline = Instant::now() + HANDSHAKE_TIMEOUT;
        let (start, rest) = response.as_mut_bytes().split_at_mut(size_of::<Terminate>());
        read_greeting(wire, start, deadline)?;
        if let Err(fatal) =
            Limits::check_start(&Terminate::read_from_bytes(start).unwrap_or_default())
        {
            return Err(terminate(wire, fatal.termination(start), fatal));
        }
        read_greeting(wire, rest, deadline)?;
        Limits::from_response(&response, options.digests)
            .map_err(|fatal| terminate(wire, fatal.termination(response.as_bytes()), fatal))
    }

    pub(crate) fn stop_blocking(&mut self) -> io::Result<()> {
        self.blocks = false;
        self.wire.socket.set_nonblocking(true)
    }

    /// Sends what is queued. Returns whether the socket filled first.
    pub fn send(&mut self, memory: &[u8]) -> Result<bool, Error> {
        self.queue.seal(memory);
        while self.queue.has_output() {
            let mut slices = [IoSlice::new(&[]); MAX_SLICES];
            let count = self.queue.output(memory, &mut slices);
            match self.wire.send(&mut slices[..count]) {
                Ok(bytes) => self.queue.advance_output(bytes),
                Err(error) if must_wait(&error) => return Ok(true),
                Err(error) => return Err(error.into()),
            }
        }
        Ok(false)
    }

    /// Receives all that has arrived, and gives each completion to `done`. On a socket that blocks,
    /// it waits for the socket only once.
    pub fn receive(
        &mut self,
        memory: &mut [u8],
        done: &mut impl FnMut(Tag, Completion),
    ) -> Result<(), Error> {
        loop {
            let awaited = &mut memory[self.queue.awaited().range()];
            let (awaited, staging) = if awaited.len() >= IN_PLACE || self.queue.reads_long(IN_PLACE)
            {
                // Long data is likely to follow, so stage little more than its header.
                (awaited, &mut self.staging[..PEEK])
            } else {
                (&mut awaited[..0], &mut self.staging[..])
            };
            let in_place = awaited.len();
            let room = in_place + staging.len();
            let mut slices = [IoSliceMut::new(awaited), IoSliceMut::new(staging)];
            let bytes = match self.wire.receive(&mut slices, self.blocks) {
                Ok(0) => return Err(Error::Closed),
                Ok(bytes) => bytes,
                Err(error) if must_wait(&error) => return Ok(()),
                Err(error) => return Err(error.into()),
            };
            let staged = &self.staging[..bytes.saturating_sub(in_place)];
            if let Err(fatal) = self.queue.input(bytes.min(in_place), staged, memory, done) {
                return Err(terminate(&mut self.wire, self.queue.termination(&fatal), fatal));
            }
            // A controller may send only answers, so the commands in flight bound this loop.
            if !self.wire.has_buffered() && (bytes < room || self.blocks) {
                return Ok(());
            }
        }
    }
}

/// Makes the kernel fail this connection after 30 s without an acknowledgement. Keep Alive
/// travels on the admin connection, so it says nothing of this one's path.
fn detect_dead_path(socket: &TcpStream) -> io::Result<()> {
    sockopt::set_socket_keepalive(socket, true)?;
    sockopt::set_tcp_keepidle(socket, Duration::from_secs(15))?;
    sockopt::set_tcp_keepintvl(socket, Duration::from_secs(5))?;
    Ok(sockopt::set_tcp_user_timeout(socket, 30_000)?)
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;
    use crate::testing::sockets::{assert_reset, fill};

    #[test]
    fn a_connection_is_reset_if_its_termination_request_cannot_be_sent() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut wire = Wire::new(TcpStream::connect(listener.local_addr().unwrap()).unwrap());
        let (target, fatal) = (listener.accept().unwrap().0, Fatal::field("anything", 0));
        fill(&wire.socket);
        terminate(&mut wire, fatal.termination(&[0; 24]), fatal);
        drop(wire);
        assert_reset(target);
    }
}
