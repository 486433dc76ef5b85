//! This machine's addresses, which stand in for a listener's wildcard.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::{fs, io};

use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with, sockopt};

use super::alternate_families;

/// The addresses that this machine had at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Machine {
    /// Those that other machines can use without naming an interface, the likeliest first.
    addresses: Vec<IpAddr>,
    /// Whether a listener on `[::]` takes IPv4 too.
    is_dual_stack: bool,
}

/// The names of the interfaces that have a default route. Without `/proc` none is known.
fn default_interfaces() -> Vec<String> {
    /// Where a routing table has the interface, and the mask or the length of the prefix.
    struct Table {
        path: &'static str,
        name_column: usize,
        prefix_column: usize,
    }
    const TABLES: [Table; 2] = [
        Table { path: "/proc/net/route", name_column: 0, prefix_column: 7 },
        Table { path: "/proc/net/ipv6_route", name_column: 9, prefix_column: 1 },
    ];
    let mut names = Vec::new();
    for table in TABLES {
        for line in fs::read_to_string(table.path).unwrap_or_default().lines() {
            let columns: Vec<_> = line.split_whitespace().collect();
            let prefix = columns.get(table.prefix_column);
            if prefix.is_some_and(|prefix| prefix.bytes().all(|digit| digit == b'0')) {
                names.extend(columns.get(table.name_column).map(|&name| name.to_owned()));
            }
        }
    }
    // IPv6 keeps a route there that rejects everything.
    names.retain(|name| name != "lo");
    names
}

/// Listeners leave `IPV6_V6ONLY` as the system sets it, which a new socket shows.
fn is_dual_stack() -> bool {
    let socket = socket_with(AddressFamily::INET6, SocketType::STREAM, SocketFlags::CLOEXEC, None);
    socket.and_then(sockopt::ipv6_v6only) == Ok(false)
}

impl Machine {
    /// Reads the machine's addresses now. Those on an interface with a default route come first,
    /// and those on one that is down come last.
    pub fn look() -> io::Result<Self> {
        let (mut interfaces, defaults) = (if_addrs::get_if_addrs()?, default_interfaces());
        interfaces.retain(|it| match it.ip() {
            IpAddr::V4(ip) => !ip.is_loopback(),
            IpAddr::V6(ip) => !ip.is_loopback() && !ip.is_unicast_link_local(),
        });
        interfaces.sort_by_key(|it| (!defaults.contains(&it.name), !it.is_oper_up(), it.ip()));
        let addresses = interfaces.iter().map(if_addrs::Interface::ip).collect();
        Ok(Self { addresses, is_dual_stack: is_dual_stack() })
    }

    /// Whether a listener on `wildcard` takes connections to `ip`.
    pub fn accepts(&self, wildcard: IpAddr, ip: IpAddr) -> bool {
        wildcard.is_ipv4() == ip.is_ipv4() || wildcard.is_ipv6() && self.is_dual_stack
    }

    /// The addresses by which other machines reach a listener on `wildcard`, the likeliest first.
    pub fn addresses_of(&self, wildcard: IpAddr) -> Vec<IpAddr> {
        let mut addresses = self.addresses.clone();
        addresses.retain(|&ip| self.accepts(wildcard, ip));
        addresses.sort_by_key(|ip| ip.is_ipv4() != wildcard.is_ipv4());
        alternate_families(addresses, IpAddr::is_ipv4)
    }
}

/// The loopback address of a wildcard's family.
pub fn loopback_of(wildcard: IpAddr) -> IpAddr {
    if wildcard.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() }
}

/// An address to give a listener's clients. For `0.0.0.0` or `[::]` that is the likeliest of this
/// machine's, or loopback if it has no other.
pub fn reachable(listener: SocketAddr) -> SocketAddr {
    let wildcard = listener.ip();
    if !wildcard.is_unspecified() {
        return listener;
    }
    let addresses = Machine::look().unwrap_or_default().addresses_of(wildcard);
    SocketAddr::new(addresses.first().copied().unwrap_or(loopback_of(wildcard)), listener.port())
}
