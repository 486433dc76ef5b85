//! Reaches a `HOST:PORT` at whichever of its addresses works.

use std::collections::BTreeMap;
use std::net::{SocketAddr, TcpStream};
use std::sync::Mutex;
use std::time::Duration;

use vhost_nvme_sys::sync::lock;

use super::{Progress, alternate_families, race, resolve};
use crate::Error;

/// The longest wait for a TCP connection.
const PATIENCE: Duration = Duration::from_secs(5);

/// For each name that has several addresses, the one that last worked. It is tried first.
static LAST_USED: Mutex<BTreeMap<String, SocketAddr>> = Mutex::new(BTreeMap::new());

/// Makes a TCP connection.
pub(crate) fn connect(address: SocketAddr) -> Result<TcpStream, Error> {
    TcpStream::connect_timeout(&address, PATIENCE).map_err(Error::Unreachable)
}

/// A host and port whose name has been looked up.
pub struct Destination {
    authority: String,
    /// In the order in which to try them.
    addresses: Vec<SocketAddr>,
    progress: Progress,
}

impl Destination {
    /// Looks `authority` up. `progress` is that of the race which it is in, if any.
    pub fn resolve(authority: &str, progress: &Progress) -> Result<Self, Error> {
        let mut addresses = resolve(authority).map_err(Error::Unreachable)?;
        let last_used = lock(&LAST_USED).get(authority).copied();
        addresses.sort_by_key(|&address| Some(address) != last_used);
        let addresses = alternate_families(addresses, SocketAddr::is_ipv4);
        Ok(Self { authority: authority.to_owned(), addresses, progress: progress.clone() })
    }

    /// Whether the name has more than one address.
    pub fn has_several_addresses(&self) -> bool {
        self.addresses.len() > 1
    }

    /// Races its addresses. `begin` is given each connection that is made, and where that leads.
    /// A result of which `is_best` does not hold is taken only if no address has a better one.
    pub fn reach<T: Send + 'static>(
        self,
        begin: impl Fn(TcpStream, SocketAddr) -> Result<T, Error> + Send + Sync + 'static,
        is_best: fn(&T) -> bool,
    ) -> Result<T, Error> {
        let has_choice = self.has_several_addresses();
        let attempt = move |address, progress: &Progress| {
            let socket = connect(address)?;
            if !progress.report_connected() {
                return Err(Error::Closed);
            }
            Ok(Reached { address, value: begin(socket, address)? })
        };
        let reached = race(self.addresses, &self.progress, attempt, |it| is_best(&it.value))?;
        if has_choice {
            lock(&LAST_USED).insert(self.authority, reached.address);
        }
        Ok(reached.value)
    }
}

struct Reached<T> {
    address: SocketAddr,
    value: T,
}
