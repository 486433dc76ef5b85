//! Ports of loopback that stay a server's own while it is down.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use rustix::net::{AddressFamily, SocketFlags, SocketType, bind, socket_with, sockopt};

/// Below those that Linux gives to sockets which ask for none, whether of TCP or of UDP.
const PORTS: Range<u16> = 20_000..32_768;

/// A port on which a server can listen, but that no other test gets while this lasts.
#[derive(Debug)]
pub struct Port {
    /// On 127.0.0.1.
    pub number: u16,
    /// It never listens, so connections are refused while the server is down.
    _claim: OwnedFd,
}

impl Port {
    /// Takes the next one that is free.
    #[must_use]
    pub fn reserve() -> Self {
        static NEXT: AtomicU16 = AtomicU16::new(0);
        let claim =
            socket_with(AddressFamily::INET, SocketType::STREAM, SocketFlags::CLOEXEC, None)
                .unwrap();
        let number = (PORTS.start..PORTS.end)
            .map(|_| PORTS.start + NEXT.fetch_add(1, Relaxed) % (PORTS.end - PORTS.start))
            .find(|&number| bind(&claim, &SocketAddrV4::new(Ipv4Addr::LOCALHOST, number)).is_ok())
            .expect("no port is free");
        // Set only now, this lets the server bind the port too, but not another claim.
        sockopt::set_socket_reuseaddr(&claim, true).unwrap();
        Self { number, _claim: claim }
    }
}
