//! UDP sockets that move packets in trains, by GSO and GRO where the kernel has them.
//!
//! A train is a run of packets of one size on one path, of which the last may be shorter. The
//! kernel handles it as one datagram.
//!
//! A thread serves one connection at a time, so its connections share one buffer for each
//! direction, which stays in cache.

mod socket;

use std::cell::RefCell;

pub use self::socket::{Peer, Socket};
use super::MAX_PACKET;
use super::endpoint::Wire;

/// The most bytes in a train.
const TRAIN_BYTES: usize = 65_000;
/// The most packets in a train.
const TRAIN_PACKETS: usize = 64;
/// The most system calls in one [`receive`], so that a busy socket cannot starve the others.
const MAX_BATCHES: usize = 16;
/// The size of the buffer for one datagram. It is a little more than the largest needs, so that the
/// buffers of a batch do not compete for cache sets.
const DATAGRAM_BUFFER: usize = (1 << 16) + 320;

thread_local! {
    /// Where packets arrive, and are decrypted.
    static RECEIVE_BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; socket::BATCH * DATAGRAM_BUFFER]);
    /// Where packets are built and sealed.
    static SEND_BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; TRAIN_BYTES + MAX_PACKET]);
}

/// Gives `take` each packet that has arrived, with its sender. It may leave some for the next call.
pub fn receive(socket: &Socket, mut take: impl FnMut(&mut [u8], &Peer)) {
    RECEIVE_BUFFER.with_borrow_mut(|inbox| {
        for _ in 0..MAX_BATCHES {
            let count = socket.receive(inbox, |train, size, from| {
                if train.is_empty() {
                    take(train, from);
                }
                for packet in train.chunks_mut(size) {
                    take(packet, from);
                }
            });
            if count < socket::BATCH {
                break;
            }
        }
    });
}

/// Sends the packets that `write` makes. `carry` takes each train with its path and the size of
/// its packets, of which the last may be shorter.
pub fn send<C: FnMut(u8, &[u8], usize)>(carry: C, write: impl FnOnce(&mut Trains<'_, C>)) {
    SEND_BUFFER.with_borrow_mut(|bytes| {
        let mut trains = Trains { bytes, carry, length: 0, size: 0, path: 0 };
        write(&mut trains);
        trains.flush();
    });
}

/// Gathers neighbouring packets of one size and one path into one system call.
pub struct Trains<'a, C> {
    bytes: &'a mut [u8],
    carry: C,
    /// The bytes in the train so far.
    length: usize,
    /// The size of the train's first packet.
    size: usize,
    path: u8,
}

impl<C: FnMut(u8, &[u8], usize)> Trains<'_, C> {
    /// Sends the train so far, if there is one.
    fn flush(&mut self) {
        let length = std::mem::take(&mut self.length);
        if length > 0 {
            (self.carry)(self.path, &self.bytes[..length], self.size);
        }
    }
}

impl<C: FnMut(u8, &[u8], usize)> Wire for Trains<'_, C> {
    fn buffer(&mut self) -> &mut [u8] {
        &mut self.bytes[self.length..]
    }

    fn send(&mut self, length: usize, path: u8) {
        let start = self.length;
        if start > 0 && (path != self.path || length > self.size || start + length > TRAIN_BYTES) {
            self.flush();
            self.bytes.copy_within(start..start + length, 0);
        }
        if self.length == 0 {
            self.size = length;
            self.path = path;
        }
        self.length += length;
        if length < self.size || self.length == self.size * TRAIN_PACKETS {
            self.flush();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::{SocketAddr, UdpSocket};
    use std::os::fd::AsFd;
    use std::time::Duration;

    use vhost_nvme_sys::poller::{Interest, Poller};

    use super::*;

    #[test]
    fn trains_hold_every_packet_in_order_and_break_only_where_they_must() {
        let runs = [(16, 4204, 0), (1, 64, 0), (70, 96, 0), (1, 104, 0), (2, 104, 1)];
        let packets = runs.iter().flat_map(|&(count, size, path)| vec![(size, path); count]);
        let packets: Vec<_> =
            (0..).zip(packets).map(|(n, (size, path))| (path, vec![n; size])).collect();
        let (mut found, mut counts) = (Vec::new(), Vec::new());
        let carry = |path, train: &[u8], size| {
            counts.push(train.chunks(size).len());
            found.extend(train.chunks(size).map(|packet| (path, packet.to_vec())));
        };
        send(carry, |wire| {
            for (path, packet) in &packets {
                wire.buffer()[..packet.len()].copy_from_slice(packet);
                wire.send(packet.len(), *path);
            }
        });
        assert!(found == packets);
        assert_eq!(counts, [15, 2, 64, 6, 1, 2]);
    }

    /// The lengths of the next `count` packets.
    fn lengths(socket: &Socket, count: usize) -> Vec<usize> {
        let (poller, mut lengths) = (Poller::new().unwrap(), Vec::new());
        poller.add(socket, 0, Interest::READ).unwrap();
        while lengths.len() < count {
            assert_eq!(poller.wait(Duration::from_secs(60)).unwrap().tokens(), [0]);
            receive(socket, |packet, _| lengths.push(packet.len()));
        }
        lengths
    }

    fn address(socket: &Socket) -> SocketAddr {
        UdpSocket::from(socket.as_fd().try_clone_to_owned().unwrap()).local_addr().unwrap()
    }

    #[test]
    fn an_icmp_error_costs_no_packet_and_does_not_linger() {
        let any = "127.0.0.1:0".parse().unwrap();
        let target = Socket::listen(any).unwrap();
        let host = Socket::connect(any, address(&target)).unwrap();
        // While the target hears only itself, its port is closed to the host.
        let hear = |peer| rustix::net::connect(&target, &address(peer)).unwrap();
        let poller = Poller::new().unwrap();
        poller.add(&host, 0, Interest::READ).unwrap();
        let provoke = || {
            host.send(None, &[0], 1);
            assert_eq!(poller.wait(Duration::from_secs(60)).unwrap().tokens(), [0]);
        };
        hear(&target);
        provoke();
        receive(&host, |_, _| panic!("nothing was sent to the host"));
        assert!(poller.wait(Duration::ZERO).unwrap().tokens().is_empty());
        provoke();
        hear(&host);
        host.send(None, &[0; 7], 7);
        assert_eq!(lengths(&target, 1), [7]);
    }

    #[test]
    fn a_refused_train_goes_packet_by_packet_and_an_empty_datagram_is_a_packet() {
        let target = Socket::listen("127.0.0.1:0".parse().unwrap()).unwrap();
        let host = Socket::connect("127.0.0.1:0".parse().unwrap(), address(&target)).unwrap();
        // No kernel takes so many segments at once.
        host.send(None, &[0; 2001], 10);
        host.send(None, &[], 1);
        host.send(None, &[0; 250], 100);
        assert_eq!(lengths(&target, 205), [&[10; 200][..], &[1, 0, 100, 100, 50]].concat());
    }
}
