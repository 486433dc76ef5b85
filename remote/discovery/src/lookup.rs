//! Finds the subsystem that a URL without an NQN means.

use std::collections::BTreeSet;

use vhost_nvme_spec::discovery::Entry as Wire;
use vhost_nvme_transport::address::{Progress, race};
use vhost_nvme_transport::tcp::HostOptions;
use vhost_nvme_transport::{Error, Host};

use crate::client::{Client, ClientConfig};
use crate::entry::Entry;
use crate::task::explain;

/// The most subsystems that an error names.
const MAX_NAMED: usize = 16;

/// Asks the discovery controller at `addresses` for the NQN of the subsystem there. It is an error
/// unless there is exactly one.
pub fn only_subsystem(
    addresses: Vec<String>,
    host: Host,
    options: &HostOptions,
) -> Result<String, Error> {
    let client_config = ClientConfig { host, is_controller: false, options: options.clone() };
    let ask = move |address: String, _: &Progress| subsystems_at(&address, &client_config);
    let refuse = |why: String| Error::Unsuitable(format!("its URL has no NQN, and {why}"));
    let names =
        race(addresses, &Progress::default(), ask, |_| true).map_err(|error| match error {
            Error::Unreachable(_) | Error::HostRefused(_) => error,
            _ => {
                refuse(format!("discovery there failed ({}); add /NQN to the URL", explain(&error)))
            }
        })?;
    match &names[..] {
        [only] => Ok(only.clone()),
        [] => Err(refuse(format!(
            "discovery there shows no subsystem to host {}; admit that host, or add /NQN to the URL",
            host.nqn()
        ))),
        several => Err(refuse(format!(
            "there are {} subsystems at that address; add /NQN to the URL, with one such as {}",
            several.len(),
            several[..several.len().min(MAX_NAMED)].join(", ")
        ))),
    }
}

/// The NQNs of the NVMe/TCP subsystems that the direct controller at `authority` lists there.
fn subsystems_at(authority: &str, client_config: &ClientConfig) -> Result<Vec<String>, Error> {
    let mut client = Client::connect(authority, client_config)?;
    if client.is_central() {
        let why = "that is a central discovery controller, which is given with --discovery";
        return Err(Error::Unsuitable(why.into()));
    }
    let mut entries = client.read(0)?;
    entries.retain(|it| (it.subtype, it.trtype) == (Wire::SUBTYPE_NVM, Wire::TRTYPE_TCP));
    // A log may list other ports too, so prefer the entries for this address. Behind NAT there are
    // none, and then all count.
    let is_here = |entry: &Entry| client.locate(entry) == Some(client.address());
    if entries.iter().any(is_here) {
        entries.retain(is_here);
    }
    let names: BTreeSet<_> = entries.into_iter().map(|entry| entry.nqn).collect();
    Ok(names.into_iter().collect())
}
