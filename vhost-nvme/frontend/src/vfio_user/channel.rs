//! Cuts a Unix stream into messages with their descriptors, and sends replies. It never blocks.

use std::collections::VecDeque;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use rustix::cmsg_space;
use rustix::io::Errno;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use zerocopy::{FromBytes, IntoBytes};

use super::message::Header;

/// The most data in one region access.
pub const MAX_DATA: usize = 64 * 1024;
const MAX_MESSAGE: usize = MAX_DATA + 64;
/// The most descriptors in one message. None can use more than one for each MSI-X vector.
pub const MAX_FDS: usize = 128;

/// Why a connection ends.
#[derive(Debug, thiserror::Error)]
pub enum Hangup {
    /// The VMM closed its end.
    #[error("it closed the connection")]
    Closed,
    /// A header gave this size, which no message can have.
    #[error("it sent a message of {0} bytes, which is not vfio-user; use a vfio-user device")]
    BadSize(u32),
    /// Descriptors were cut off, or there were more than any message can use.
    #[error("its descriptors did not all arrive; raise the limit on open files (ulimit -n)")]
    TooManyFds,
    /// Another breach of the protocol, in words.
    #[error("{0}")]
    Other(&'static str),
    /// The socket failed.
    #[error("its socket failed ({0})")]
    Io(#[from] io::Error),
}

impl From<Errno> for Hangup {
    fn from(errno: Errno) -> Self {
        match errno {
            Errno::PIPE | Errno::CONNRESET => Self::Closed,
            _ => Self::Io(errno.into()),
        }
    }
}

/// One whole message, with the descriptors that came with it.
pub struct Message<'a> {
    /// Its header.
    pub header: Header,
    /// All that follows the header.
    pub body: &'a [u8],
    /// The descriptors that came with it.
    pub fds: Vec<OwnedFd>,
}

/// A message's bytes, and its descriptors.
type Framed<'a> = (&'a [u8], Vec<OwnedFd>);

/// The bytes and descriptors that have been received, and not yet taken as messages.
pub struct Inbox {
    buffer: Vec<u8>,
    /// Where the bytes that have not been taken start and end in `buffer`.
    start: usize,
    end: usize,
    /// Each descriptor, with where the bytes that brought it ended. The kernel ends a receive at
    /// the data that descriptors were sent with, so they belong to the message holding that byte.
    fds: VecDeque<(usize, OwnedFd)>,
}

impl Default for Inbox {
    fn default() -> Self {
        Self { buffer: vec![0; MAX_MESSAGE], start: 0, end: 0, fds: VecDeque::new() }
    }
}

impl Inbox {
    /// Whether every byte that was received has been taken.
    pub fn is_empty(&self) -> bool {
        self.start == self.end
    }

    /// Receives once. Call it only when no whole message is left.
    pub fn fill(&mut self, socket: &UnixStream) -> Result<(), Hangup> {
        self.buffer.copy_within(self.start..self.end, 0);
        for (end, _) in &mut self.fds {
            *end -= self.start;
        }
        self.end -= self.start;
        self.start = 0;

        let mut space = [MaybeUninit::uninit(); cmsg_space!(ScmRights(MAX_FDS))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let mut slices = [IoSliceMut::new(&mut self.buffer[self.end..])];
        let flags = RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC;
        let received = match recvmsg(socket, &mut slices, &mut control, flags) {
            Err(Errno::AGAIN | Errno::INTR) => return Ok(()),
            other => other?,
        };
        self.end += received.bytes;
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(fds) = message {
                self.fds.extend(fds.map(|fd| (self.end, fd)));
            }
        }
        if received.flags.contains(ReturnFlags::CTRUNC) || self.fds.len() > MAX_FDS {
            return Err(Hangup::TooManyFds);
        }
        if received.bytes == 0 { Err(Hangup::Closed) } else { Ok(()) }
    }

    /// The next message and its descriptors, if all of it has arrived. `length` reads its header.
    pub fn take_sized(
        &mut self,
        length: impl Fn(&[u8]) -> Result<Option<usize>, Hangup>,
    ) -> Result<Option<Framed<'_>>, Hangup> {
        let waiting = &self.buffer[self.start..self.end];
        let Some(bytes) = length(waiting)?.and_then(|length| waiting.get(..length)) else {
            return Ok(None);
        };
        self.start += bytes.len();
        let count = self.fds.partition_point(|(end, _)| *end <= self.start);
        Ok(Some((bytes, self.fds.drain(..count).map(|(_, fd)| fd).collect())))
    }

    /// The next vfio-user message, if all of it has arrived.
    pub fn take(&mut self) -> Result<Option<Message<'_>>, Hangup> {
        Ok(self.take_sized(message_length)?.and_then(|(bytes, fds)| {
            Header::read_from_prefix(bytes).ok().map(|(header, body)| Message { header, body, fds })
        }))
    }
}

/// The length of the vfio-user message at the start of `bytes`, once its header is there.
pub fn message_length(bytes: &[u8]) -> Result<Option<usize>, Hangup> {
    let Ok((Header { size, .. }, _)) = Header::read_from_prefix(bytes) else { return Ok(None) };
    let is_possible = (size_of::<Header>()..=MAX_MESSAGE).contains(&(size as usize));
    is_possible.then_some(Some(size as usize)).ok_or(Hangup::BadSize(size))
}

/// The reply that is being sent. While it waits for room in the socket, no request is read.
#[derive(Default)]
pub struct Outbox {
    bytes: Vec<u8>,
    fd: Option<OwnedFd>,
}

impl Outbox {
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Starts a reply, leaving room for its header.
    pub fn begin(&mut self) {
        self.bytes.resize(size_of::<Header>(), 0);
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    /// Appends `length` bytes of all ones, and returns them to be overwritten.
    pub fn push_ones(&mut self, length: usize) -> &mut [u8] {
        let start = self.bytes.len();
        self.bytes.resize(start + length, 0xff);
        &mut self.bytes[start..]
    }

    /// Sends a descriptor with the reply.
    pub fn attach(&mut self, fd: OwnedFd) {
        self.fd = Some(fd);
    }

    /// Ends the reply to `request`. The relay drops it if the VMM wants none.
    pub fn finish(&mut self, request: Header, result: Result<(), Errno>) {
        let (error, errno) = result.map_or_else(|e| (Header::ERROR, e.raw_os_error()), |()| (0, 0));
        let (size, flags) = (self.bytes.len() as u32, Header::REPLY | error);
        let header = Header { size, flags, errno: errno as u32, ..request };
        self.bytes[..size_of::<Header>()].copy_from_slice(header.as_bytes());
    }

    /// Sends as much as the socket takes.
    pub fn flush(&mut self, socket: &UnixStream) -> Result<(), Hangup> {
        while !self.is_empty() {
            let fd: Option<BorrowedFd<'_>> = self.fd.as_ref().map(AsFd::as_fd);
            let mut space = [MaybeUninit::uninit(); cmsg_space!(ScmRights(1))];
            let mut control = SendAncillaryBuffer::new(&mut space);
            if fd.is_some() {
                control.push(SendAncillaryMessage::ScmRights(fd.as_slice()));
            }
            let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
            let sent = match sendmsg(socket, &[IoSlice::new(&self.bytes)], &mut control, flags) {
                Err(Errno::AGAIN | Errno::INTR) => break,
                other => other?,
            };
            self.bytes.drain(..sent);
            self.fd = None;
        }
        Ok(())
    }
}
