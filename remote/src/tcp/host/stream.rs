//! Moves a queue's bytes over a socket.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use rustix::net::sockopt;
use vhost_nvme_spec::Completion;
use zerocopy::IntoBytes;

use super::queue::{Fatal, Limits, Queue};
use crate::initiator::{Error, Tag};
use crate::tcp::pdu::Initialize;

/// The longest wait for a connection or an ICResp, and between a blocked caller's wake-ups.
pub(super) const PATIENCE: Duration = Duration::from_secs(5);
/// The most pieces in one send, and about half as many commands.
const PIECES: usize = 128;
/// Small PDUs are received in bulk into a buffer of this size, and copied to their places.
const STAGING: usize = 256 * 1024;
/// Data of at least this length is received in place.
const IN_PLACE: usize = 16 * 1024;

pub(super) struct Stream {
    pub(super) socket: TcpStream,
    pub(super) queue: Queue,
    staging: Vec<u8>,
}

impl From<Fatal> for Error {
    fn from(fatal: Fatal) -> Self {
        Self::Protocol(fatal.to_string())
    }
}

impl Stream {
    /// Connects, and exchanges ICReq and ICResp. The socket blocks for at most [`PATIENCE`].
    pub(super) fn open(address: SocketAddr, depth: u16) -> Result<Self, Error> {
        let mut socket =
            TcpStream::connect_timeout(&address, PATIENCE).map_err(Error::Unreachable)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        detect_dead_path(&socket)?;
        socket.write_all(Limits::request().as_bytes())?;
        let mut response = Initialize::default();
        socket.read_exact(response.as_mut_bytes()).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => Error::Closed,
            io::ErrorKind::WouldBlock => Error::Silent(PATIENCE.as_secs()),
            _ => error.into(),
        })?;
        let queue = Queue::new(Limits::from_response(&response)?, depth);
        Ok(Self { socket, queue, staging: vec![0; STAGING] })
    }

    /// Sends what is queued. Returns whether the socket filled first.
    pub(super) fn send(&mut self, memory: &[u8]) -> Result<bool, Error> {
        while self.queue.has_output() {
            let mut slices = [IoSlice::new(&[]); PIECES];
            let count = self.queue.output(memory, &mut slices);
            match self.socket.write_vectored(&slices[..count]) {
                Ok(bytes) => self.queue.advance_output(bytes),
                Err(error) if must_wait(&error) => return Ok(true),
                Err(error) => return Err(error.into()),
            }
        }
        Ok(false)
    }

    /// Receives once.
    pub(super) fn receive(
        &mut self,
        memory: &mut [u8],
        done: &mut impl FnMut(Tag, Completion),
    ) -> Result<(), Error> {
        let awaited = &mut memory[self.queue.awaited().range()];
        let (awaited, staging) = if awaited.len() >= IN_PLACE {
            // More large data is likely to follow, so stage little more than its header.
            (awaited, &mut self.staging[..4096])
        } else {
            (&mut awaited[..0], &mut self.staging[..])
        };
        let in_place = awaited.len();
        let mut slices = [IoSliceMut::new(awaited), IoSliceMut::new(staging)];
        let bytes = match self.socket.read_vectored(&mut slices) {
            Ok(0) => return Err(Error::Closed),
            Ok(bytes) => bytes,
            Err(error) if must_wait(&error) => return Ok(()),
            Err(error) => return Err(error.into()),
        };
        let staged = &self.staging[..bytes.saturating_sub(in_place)];
        let placed = self.queue.placed(bytes.min(in_place), done);
        placed.and_then(|()| self.queue.input(staged, memory, done)).map_err(|fatal| {
            if let Some(request) = self.queue.termination(&fatal) {
                // A courtesy: the connection closes whether or not this gets through.
                let _ = self.socket.write(&request);
            }
            fatal.into()
        })
    }
}

fn must_wait(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
}

/// Makes the kernel fail this connection after 30 s without an acknowledgement. Keep Alive
/// travels on the admin connection, so it says nothing of this one's path.
fn detect_dead_path(socket: &TcpStream) -> io::Result<()> {
    sockopt::set_socket_keepalive(socket, true)?;
    sockopt::set_tcp_keepidle(socket, Duration::from_secs(15))?;
    sockopt::set_tcp_keepintvl(socket, PATIENCE)?;
    Ok(sockopt::set_tcp_user_timeout(socket, 30_000)?)
}
