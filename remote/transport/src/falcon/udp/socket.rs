//! The UDP socket and its system calls. It asks the kernel for nothing that Falcon does not use,
//! since each timestamp, address or route costs something for every packet.

use std::ffi::c_int;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_UDP};
use rustix::net::sockopt;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

/// How many trains one system call receives.
pub(super) const BATCH: usize = 8;
/// The size that each socket asks for its buffers. Without privilege, `net.core.rmem_max` and
/// `wmem_max` cap it.
const SOCKET_BUFFER: usize = 4 << 20;

/// The level and type of a socket option or a control message.
type OptionName = [c_int; 2];

const SEGMENT: OptionName = [SOL_UDP, libc::UDP_SEGMENT];
const GRO: OptionName = [SOL_UDP, libc::UDP_GRO];
const LOCAL_V4: OptionName = [IPPROTO_IP, libc::IP_PKTINFO];
const LOCAL_V6: OptionName = [IPPROTO_IPV6, libc::IPV6_PKTINFO];

/// A `struct cmsghdr`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct ControlHeader {
    length: usize,
    name: OptionName,
}

/// Control messages. There is room for a local address and a segment size.
#[derive(Clone, Copy, Default)]
struct Control {
    words: [u64; 8],
    length: usize,
}

impl Control {
    fn push(&mut self, name: OptionName, value: &[u8]) {
        let room = &mut self.words.as_mut_bytes()[self.length..];
        let (header, rest) = room.split_at_mut(size_of::<ControlHeader>());
        let length = header.len() + value.len();
        header.copy_from_slice(ControlHeader { length, name }.as_bytes());
        rest[..value.len()].copy_from_slice(value);
        self.length += length.next_multiple_of(size_of::<usize>());
    }

    fn messages(&self) -> impl Iterator<Item = (OptionName, &[u8])> {
        let mut rest = &self.words.as_bytes()[..self.length];
        std::iter::from_fn(move || {
            let (ControlHeader { length, name }, _) = FromBytes::read_from_prefix(rest).ok()?;
            let value = rest.get(size_of::<ControlHeader>()..length)?;
            rest = rest.get(length.next_multiple_of(size_of::<usize>())..).unwrap_or_default();
            Some((name, value))
        })
    }
}

/// The sender of a packet, with all that a listening socket needs to answer it.
#[derive(Clone, Copy, Default)]
pub struct Peer {
    /// A `struct sockaddr_in` or `sockaddr_in6`, as the kernel gave it.
    address: [u32; 7],
    /// The control message that makes the answer come from the address that the packet came to. It
    /// is empty unless the socket listens on several.
    source: Control,
}

impl Peer {
    /// Records the local address from a packet's control messages, and returns the size of its
    /// segments if they give one.
    fn read_control(&mut self, control: &Control) -> Option<usize> {
        let mut size = None;
        for (name, value) in control.messages() {
            // The interface index stays zero for both IP versions, so that routing chooses it.
            let mut info = [0; 20];
            match (name, value.len()) {
                (GRO, _) => size = u32::read_from_bytes(value).ok(),
                (LOCAL_V4, 12) => {
                    info[4..8].copy_from_slice(&value[4..8]);
                    self.source.push(name, &info[..12]);
                }
                (LOCAL_V6, 20) => {
                    info[..16].copy_from_slice(&value[..16]);
                    self.source.push(name, &info);
                }
                _ => {}
            }
        }
        size.filter(|&size| size > 0).map(|size| size as usize)
    }
}

/// A UDP socket that never blocks and never fragments.
pub struct Socket {
    socket: UdpSocket,
    connected: bool,
    has_gso: bool,
}

fn empty_message() -> libc::msghdr {
    // SAFETY: it holds only integers and raw pointers, for which zero is valid.
    unsafe { std::mem::zeroed() }
}

impl Socket {
    /// A target's socket, which answers each packet from the address that it came to.
    pub fn listen(address: SocketAddr) -> io::Result<Self> {
        let socket = Self::bind(address)?;
        if address.ip().to_canonical().is_unspecified() {
            let v6 = [IPPROTO_IPV6, libc::IPV6_RECVPKTINFO];
            socket.set(if address.is_ipv4() { LOCAL_V4 } else { v6 }, 1)?;
        }
        Ok(socket)
    }

    /// A host's socket. The kernel keeps its route, and gives it only the target's packets.
    pub fn connect(local: SocketAddr, target: SocketAddr) -> io::Result<Self> {
        let socket = Self::bind(local)?;
        socket.socket.connect(target)?;
        Ok(Self { connected: true, ..socket })
    }

    fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = UdpSocket::bind(address)?;
        socket.set_nonblocking(true)?;
        if sockopt::set_socket_recv_buffer_size_force(&socket, SOCKET_BUFFER).is_err() {
            sockopt::set_socket_recv_buffer_size(&socket, SOCKET_BUFFER)?;
        }
        sockopt::set_socket_send_buffer_size(&socket, SOCKET_BUFFER)?;
        let socket = Self { socket, connected: false, has_gso: false };
        // An IPv6 socket carries IPv4 too.
        socket.set([IPPROTO_IP, libc::IP_MTU_DISCOVER], libc::IP_PMTUDISC_PROBE)?;
        if address.is_ipv6() {
            socket.set([IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER], libc::IPV6_PMTUDISC_PROBE)?;
            socket.set([IPPROTO_IPV6, libc::IPV6_DONTFRAG], 1)?;
        }
        // If the kernel lacks GRO, packets just arrive one by one.
        let _ = socket.set(GRO, 1);
        Ok(Self { has_gso: socket.set(SEGMENT, 0).is_ok(), ..socket })
    }

    fn set(&self, [level, option]: OptionName, value: c_int) -> io::Result<()> {
        let (fd, length) = (self.socket.as_raw_fd(), size_of::<c_int>() as libc::socklen_t);
        // SAFETY: the kernel reads `length` bytes, which is the size of `value`.
        match unsafe { libc::setsockopt(fd, level, option, (&raw const value).cast(), length) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// Sends packets of `size` bytes, of which the last may be shorter. One that the kernel will
    /// not take is lost like any other.
    pub fn send(&self, to: Option<&Peer>, train: &[u8], size: usize) {
        // One route may refuse trains that others take, and a connected socket reports an earlier
        // packet's ICMP error in place of sending. So a failure is tried again, and not remembered.
        let failed = |error: io::Error| error.kind() != io::ErrorKind::WouldBlock;
        let segment = (size < train.len()).then_some(size as u16);
        if segment.is_some() && !self.has_gso
            || self.try_send(to, train, segment).is_err_and(failed)
        {
            for packet in train.chunks(size) {
                let _ = self.try_send(to, packet, None);
            }
        }
    }

    fn try_send(&self, to: Option<&Peer>, bytes: &[u8], segment: Option<u16>) -> io::Result<()> {
        let mut control = to.map(|peer| peer.source).unwrap_or_default();
        if let Some(size) = segment {
            control.push(SEGMENT, size.as_bytes());
        }
        let mut data =
            libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
        let mut message = empty_message();
        (message.msg_iov, message.msg_iovlen) = (&raw mut data, 1);
        message.msg_control = control.words.as_mut_ptr().cast();
        message.msg_controllen = control.length as _;
        if let Some(Peer { address, .. }) = to {
            message.msg_name = address.as_ptr().cast_mut().cast();
            message.msg_namelen = size_of_val(address) as _;
        }
        // SAFETY: each pointer is to a live value of the stated length, and the kernel only reads.
        match unsafe { libc::sendmsg(self.socket.as_raw_fd(), &message, 0) } {
            0.. => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// Receives a batch into equal shares of `inbox`, and returns how many trains it had. `take`
    /// gets each with the size of its packets.
    ///
    /// An error is that of an ICMP message, which anyone can forge. It counts as an empty batch.
    pub(super) fn receive(
        &self,
        inbox: &mut [u8],
        mut take: impl FnMut(&mut [u8], usize, &Peer),
    ) -> usize {
        let room = inbox.len() / BATCH;
        let start = inbox.as_mut_ptr();
        let mut buffers: [_; BATCH] = std::array::from_fn(|index| {
            let data =
                libc::iovec { iov_base: start.wrapping_add(index * room).cast(), iov_len: room };
            (data, <[u32; 7]>::new_zeroed(), Control::default())
        });
        let mut messages = buffers.each_mut().map(|(data, address, control)| {
            let mut message = empty_message();
            (message.msg_iov, message.msg_iovlen) = (data, 1);
            message.msg_controllen = size_of_val(&control.words) as _;
            message.msg_control = control.words.as_mut_ptr().cast();
            if !self.connected {
                message.msg_namelen = size_of_val(address) as _;
                message.msg_name = address.as_mut_ptr().cast();
            }
            libc::mmsghdr { msg_hdr: message, msg_len: 0 }
        });
        let fd = self.socket.as_raw_fd();
        let forever = std::ptr::null_mut();
        // SAFETY: each of the `BATCH` messages points to its own part of `buffers` and of `inbox`,
        // with their lengths. Nothing else has used either since, and any bytes are valid in both.
        let count = unsafe { libc::recvmmsg(fd, messages.as_mut_ptr(), BATCH as _, 0, forever) };
        let messages = &messages[..count.max(0) as usize];
        for ((message, (_, address, control)), train) in
            messages.iter().zip(&mut buffers).zip(inbox.chunks_mut(room))
        {
            control.length = message.msg_hdr.msg_controllen as _;
            let mut from = Peer { address: *address, ..Peer::default() };
            let size = from.read_control(control).unwrap_or(room);
            take(&mut train[..message.msg_len as usize], size, &from);
        }
        messages.len()
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
