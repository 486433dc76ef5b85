//! A TCP socket, with or without TLS on it.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use openssl::ssl::{ErrorCode, Ssl, SslContext, SslStream};
use vhost_nvme_crypto::psk::TlsPsk;

use super::{Security, tls};

/// The most data in a TLS record.
const RECORD: usize = 16 * 1024;

/// The first byte of a TLS handshake. No PDU starts with it.
pub(crate) const HANDSHAKE: u8 = 0x16;

struct Socket(Arc<TcpStream>);

impl Read for Socket {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        (&*self.0).read(bytes)
    }
}

impl Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (&*self.0).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Tls {
    stream: SslStream<Socket>,
    /// Where small pieces are gathered into one record.
    record: Vec<u8>,
}

/// A failure of TLS itself is an error of the kind `PermissionDenied`.
pub(crate) struct Wire {
    pub(crate) socket: Arc<TcpStream>,
    tls: Option<Box<Tls>>,
}

pub(crate) fn must_wait(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

fn translate(error: openssl::ssl::Error) -> io::Error {
    let reason = error.ssl_error().and_then(|stack| stack.errors().first()?.reason());
    match (error.code(), reason) {
        (ErrorCode::WANT_READ | ErrorCode::WANT_WRITE, _) => ErrorKind::WouldBlock.into(),
        (ErrorCode::SSL, _) => {
            io::Error::new(ErrorKind::PermissionDenied, reason.unwrap_or("TLS failed"))
        }
        _ => error.into_io_error().unwrap_or_else(|_| ErrorKind::UnexpectedEof.into()),
    }
}

/// What to return when an error follows `done` bytes. It will happen again.
fn partly(done: usize, error: io::Error) -> io::Result<usize> {
    if done > 0 && must_wait(&error) { Ok(done) } else { Err(error) }
}

impl Wire {
    pub(crate) fn new(socket: TcpStream) -> Self {
        Self { socket: Arc::new(socket), tls: None }
    }

    fn start(&mut self, ssl: Ssl) -> io::Result<&mut SslStream<Socket>> {
        let stream = SslStream::new(ssl, Socket(self.socket.clone()))?;
        Ok(&mut self
            .tls
            .insert(Box::new(Tls { stream, record: Vec::with_capacity(RECORD) }))
            .stream)
    }

    /// Does the host's side of a handshake, on a socket that blocks.
    pub(crate) fn connect_tls(&mut self, security: &Security, psk: TlsPsk) -> io::Result<()> {
        self.start(tls::client(security, psk)?)?.do_handshake().map_err(translate)
    }

    /// Starts the target's side of a handshake, which reads then carry on.
    pub(crate) fn accept_tls(&mut self, context: &SslContext) -> io::Result<()> {
        let mut ssl = Ssl::new(context)?;
        ssl.set_accept_state();
        self.start(ssl).map(drop)
    }

    /// The identity that the peer has proven, once the handshake is over.
    pub(crate) fn identity(&self) -> Option<&str> {
        let ssl = self.tls.as_ref()?.stream.ssl();
        tls::psk(ssl).filter(|_| ssl.is_init_finished()).map(|psk| psk.identity.as_str())
    }

    /// Whether a read would return bytes that the socket no longer shows.
    pub(crate) fn has_buffered(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.stream.ssl().pending() > 0)
    }

    /// Reads all that has arrived and fits, or waits for one record on a socket that blocks.
    pub(crate) fn receive(
        &mut self,
        slices: &mut [IoSliceMut<'_>],
        blocks: bool,
    ) -> io::Result<usize> {
        let Some(tls) = &mut self.tls else { return (&*self.socket).read_vectored(slices) };
        let mut done = 0;
        for mut rest in slices.iter_mut().map(|slice| &mut **slice) {
            while !(rest.is_empty() || blocks && done > 0) {
                match tls.stream.ssl_read(rest).map_err(translate) {
                    Ok(count) => (rest, done) = (&mut rest[count..], done + count),
                    Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(done),
                    Err(error) => return partly(done, error),
                }
            }
        }
        Ok(done)
    }

    /// Writes what fits. After an attempt that must wait, the next starts with the same bytes.
    pub(crate) fn send(&mut self, mut slices: &mut [IoSlice<'_>]) -> io::Result<usize> {
        let Some(tls) = &mut self.tls else { return (&*self.socket).write_vectored(slices) };
        let mut done = 0;
        while let Some(first) = slices.first() {
            let record = if first.len() >= RECORD || slices.len() == 1 {
                &first[..first.len().min(RECORD)]
            } else {
                tls.record.clear();
                for slice in slices.iter() {
                    tls.record
                        .extend_from_slice(&slice[..slice.len().min(RECORD - tls.record.len())]);
                }
                &tls.record
            };
            let count = match tls.stream.ssl_write(record) {
                Ok(count) => count,
                Err(error) => return partly(done, translate(error)),
            };
            IoSlice::advance_slices(&mut slices, count);
            done += count;
        }
        Ok(done)
    }
}
