//! IP addresses: reading them as users write them, and choosing among several.
//!
//! `scope` deals with the interface of a link-local address, and `machine` knows this machine's
//! addresses. `connect` reaches a name at one of its addresses, by a `race` among them.

mod connect;
mod machine;
mod race;
mod scope;

pub use connect::Destination;
pub(crate) use connect::connect;
pub use machine::{Machine, loopback_of, reachable};
pub use race::{Progress, race};
pub(crate) use scope::link_of;
pub use scope::{authority, on_link, resolve, split_zone};

/// Reorders addresses so that IPv4 and IPv6 take turns, starting with the first's family. Then a
/// family that does not work cannot crowd out the other.
fn alternate_families<A>(addresses: Vec<A>, is_ipv4: fn(&A) -> bool) -> Vec<A> {
    let leading = addresses.first().map(is_ipv4);
    let (first, second): (Vec<_>, Vec<_>) =
        addresses.into_iter().partition(|address| Some(is_ipv4(address)) == leading);
    let (mut second, mut mixed) = (second.into_iter(), Vec::new());
    for address in first {
        mixed.push(address);
        mixed.extend(second.next());
    }
    mixed.extend(second);
    mixed
}
