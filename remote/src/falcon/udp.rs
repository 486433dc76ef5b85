//! UDP sockets that move packets in trains, by GSO and GRO where the kernel has them.

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};

use quinn_udp::{RecvMeta, Transmit, UdpSocketState};
use rustix::io::Errno;
use rustix::net::sockopt;

use super::MAX_PACKET;
use super::endpoint::Wire;

/// What each socket asks for. Without privilege, `net.core.rmem_max` and `wmem_max` cap it.
const SOCKET_BUFFER: usize = 4 << 20;
/// The most bytes and packets in a train.
const TRAIN_BYTES: usize = 65_000;
const TRAIN_PACKETS: usize = 64;
/// How many trains one system call receives, and how many calls a socket has in one turn.
const BATCH: usize = 8;
const ROUNDS: usize = 16;

/// The two ends of a path, as one of them sees it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Addresses {
    pub remote: SocketAddr,
    /// Needed by a socket that listens on every address.
    pub local: Option<IpAddr>,
}

pub(crate) struct Socket {
    socket: UdpSocket,
    state: UdpSocketState,
}

impl Socket {
    /// Makes a socket that never blocks and never fragments.
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = UdpSocket::bind(address)?;
        let state = UdpSocketState::new((&socket).into())?;
        if sockopt::set_socket_recv_buffer_size_force(&socket, SOCKET_BUFFER).is_err() {
            sockopt::set_socket_recv_buffer_size(&socket, SOCKET_BUFFER)?;
        }
        sockopt::set_socket_send_buffer_size(&socket, SOCKET_BUFFER)?;
        Ok(Self { socket, state })
    }

    /// Sends packets of `size` bytes, of which the last may be shorter. One that the kernel will
    /// not take is lost like any other.
    fn send(&self, to: Addresses, train: &[u8], size: usize) {
        let send = |contents: &[u8]| {
            let (destination, src_ip) = (to.remote, to.local);
            let segment_size = Some(size).filter(|&size| size < contents.len());
            let transmit = Transmit { destination, ecn: None, contents, segment_size, src_ip };
            self.state.try_send((&self.socket).into(), &transmit)
        };
        let whole = train.len() <= size * self.state.max_gso_segments();
        if !whole || send(train).is_err_and(|error| Errno::from_io_error(&error) == Some(Errno::IO))
        {
            train.chunks(size).for_each(|packet| drop(send(packet)));
        }
    }

    /// Gives `take` each packet that has arrived, up to a turn's worth.
    pub fn receive(
        &self,
        inbox: &mut Inbox,
        mut take: impl FnMut(&mut [u8], Addresses),
    ) -> io::Result<()> {
        for _ in 0..ROUNDS {
            let mut trains = inbox.0.chunks_exact_mut(1 << 16).map(IoSliceMut::new);
            let mut trains: [_; BATCH] = std::array::from_fn(|_| trains.next().expect("it fits"));
            let mut notes = [RecvMeta::default(); BATCH];
            let count = match self.state.recv((&self.socket).into(), &mut trains, &mut notes) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => 0,
                other => other?,
            };
            for (train, note) in trains.iter_mut().zip(&notes[..count]) {
                let from = Addresses { remote: note.addr, local: note.dst_ip };
                train[..note.len].chunks_mut(note.stride.max(1)).for_each(|p| take(p, from));
            }
            if count < BATCH {
                break;
            }
        }
        Ok(())
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// Where packets arrive, and are decrypted.
pub(crate) struct Inbox(Vec<u8>);

impl Default for Inbox {
    fn default() -> Self {
        Self(vec![0; BATCH << 16])
    }
}

/// Where packets are built and sealed.
pub(crate) struct Outbox(Vec<u8>);

impl Default for Outbox {
    fn default() -> Self {
        Self(vec![0; TRAIN_BYTES + MAX_PACKET])
    }
}

impl Outbox {
    /// `route` gives a path's socket and addresses. The last train leaves when this is dropped.
    pub fn trains<'a, R>(&'a mut self, route: R) -> Trains<'a, R>
    where
        R: Fn(u8) -> Option<(&'a Socket, Addresses)>,
    {
        Trains { bytes: &mut self.0, route, length: 0, size: 0, path: 0 }
    }
}

/// Gathers neighbouring packets of one size and one path into one system call.
pub(crate) struct Trains<'a, R: Fn(u8) -> Option<(&'a Socket, Addresses)>> {
    bytes: &'a mut [u8],
    route: R,
    length: usize,
    /// Of the train's first packet.
    size: usize,
    path: u8,
}

impl<'a, R: Fn(u8) -> Option<(&'a Socket, Addresses)>> Trains<'a, R> {
    fn depart(&mut self) {
        let length = std::mem::take(&mut self.length);
        if length > 0
            && let Some((socket, to)) = (self.route)(self.path)
        {
            socket.send(to, &self.bytes[..length], self.size);
        }
    }
}

impl<'a, R: Fn(u8) -> Option<(&'a Socket, Addresses)>> Wire for Trains<'a, R> {
    fn buffer(&mut self) -> &mut [u8] {
        &mut self.bytes[self.length..]
    }

    fn send(&mut self, length: usize, path: u8) {
        let start = self.length;
        if start > 0 && (path != self.path || length > self.size) {
            self.depart();
            self.bytes.copy_within(start..start + length, 0);
        }
        if self.length == 0 {
            (self.size, self.path) = (length, path);
        }
        self.length += length;
        let room = TRAIN_BYTES.min(self.size * TRAIN_PACKETS) - self.length;
        if length < self.size || room < self.size {
            self.depart();
        }
    }
}

impl<'a, R: Fn(u8) -> Option<(&'a Socket, Addresses)>> Drop for Trains<'a, R> {
    fn drop(&mut self) {
        self.depart();
    }
}
