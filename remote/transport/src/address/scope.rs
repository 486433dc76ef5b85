//! IPv6 link-local addresses, which mean nothing without an interface: `[fe80::7%eth0]:4420`.
//!
//! What follows the `%` is the *zone* (RFC 4007). It is a name or an index of this machine's, so it
//! is never sent to a peer, nor taken from one.

use std::ffi::{CStr, CString};
use std::io;
use std::net::{Ipv6Addr, SocketAddr, SocketAddrV6, TcpStream, ToSocketAddrs};

/// The address and the zone of text such as `fe80::7%eth0`.
pub fn split_zone(host: &str) -> Option<(Ipv6Addr, &str)> {
    let (ip, zone) = host.split_once('%')?;
    let is_fit = |c: char| c.is_ascii_graphic() && !"%/:,[]".contains(c);
    (!zone.is_empty() && zone.chars().all(is_fit)).then_some((ip.parse().ok()?, zone))
}

fn interface_index(zone: &str) -> Option<u32> {
    if let Ok(index) = zone.parse() {
        return Some(index);
    }
    let name = CString::new(zone).ok()?;
    // SAFETY: `name` ends with a zero byte, and outlives the call.
    let index = unsafe { libc::if_nametoindex(name.as_ptr()) };
    (index != 0).then_some(index)
}

fn interface_name(index: u32) -> Option<String> {
    let mut name = [0_u8; libc::IF_NAMESIZE];
    // SAFETY: the call writes at most `IF_NAMESIZE` bytes.
    if unsafe { libc::if_indextoname(index, name.as_mut_ptr().cast()) }.is_null() {
        return None;
    }
    Some(CStr::from_bytes_until_nul(&name).ok()?.to_str().ok()?.to_owned())
}

/// The addresses of a `HOST:PORT`, in the resolver's order. There is at least one.
pub fn resolve(authority: &str) -> io::Result<Vec<SocketAddr>> {
    let invalid = |why: String| io::Error::new(io::ErrorKind::InvalidInput, why);
    if let Some((host, port)) = authority.strip_prefix('[').and_then(|it| it.split_once("]:"))
        && let Some((ip, zone)) = split_zone(host)
        && let Ok(port) = port.parse()
    {
        let index = interface_index(zone).ok_or_else(|| {
            invalid(format!("this machine has no interface {zone:?}; `ip link` lists them"))
        })?;
        return Ok(vec![SocketAddrV6::new(ip, port, 0, index).into()]);
    }
    let addresses: Vec<_> = authority.to_socket_addrs()?.collect();
    match addresses[..] {
        [] => Err(io::Error::other("the name has no address")),
        [SocketAddr::V6(only)] if only.ip().is_unicast_link_local() && only.scope_id() == 0 => {
            let (ip, port) = (only.ip(), only.port());
            Err(invalid(format!(
                "a link-local address needs this machine's interface, as in [{ip}%eth0]:{port}"
            )))
        }
        _ => Ok(addresses),
    }
}

/// An address as text to keep. Its interface goes by name, since a reboot may change the index.
pub fn authority(address: SocketAddr) -> String {
    if let SocketAddr::V6(scoped) = address
        && scoped.scope_id() != 0
        && let Some(name) = interface_name(scoped.scope_id())
    {
        let host = format!("{}%{name}", scoped.ip());
        if split_zone(&host).is_some() && name.parse::<u32>().is_err() {
            return format!("[{host}]:{}", scoped.port());
        }
    }
    address.to_string()
}

/// The index of the interface that a connection uses, or 0 if that cannot be told.
pub(crate) fn link_of(socket: &TcpStream) -> u32 {
    match socket.local_addr() {
        Ok(SocketAddr::V6(local)) if local.scope_id() != 0 => local.scope_id(),
        Ok(local) => {
            let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
            let holder = interfaces.iter().find(|interface| interface.ip() == local.ip());
            holder.and_then(|interface| interface.index).unwrap_or(0)
        }
        Err(_) => 0,
    }
}

/// An address that a peer on the interface `link` has named, as this machine must use it.
pub fn on_link(mut address: SocketAddr, link: u32) -> SocketAddr {
    if let SocketAddr::V6(address) = &mut address
        && address.ip().is_unicast_link_local()
    {
        address.set_scope_id(link);
    }
    address
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_interface_is_read_by_name_or_index_and_written_by_name() {
        let by_name = resolve("[fe80::7%lo]:4420").unwrap();
        assert_eq!(by_name, resolve("[fe80::7%1]:4420").unwrap());
        assert_eq!(authority(by_name[0]), "[fe80::7%lo]:4420");
        assert_eq!(authority("[::1]:1".parse().unwrap()), "[::1]:1");
    }

    #[test]
    fn a_missing_or_unknown_interface_is_named_as_the_fault() {
        for (text, cure) in [("[fe80::7]:1", "[fe80::7%eth0]:1"), ("[fe80::7%nil9]:1", "ip link")] {
            let message = resolve(text).unwrap_err().to_string();
            assert!(message.contains(cure), "{message}");
        }
    }
}
