//! Makes the Discovery log entries that describe a target, from its listeners and the machine's
//! addresses.

use std::net::{IpAddr, SocketAddr};

use uuid::Uuid;
use vhost_nvme_spec::discovery::Entry as Wire;
use vhost_nvme_transport::TargetUrl;
use vhost_nvme_transport::address::{Machine, loopback_of};
use vhost_nvme_transport::tcp::{Security, TlsMode};

use crate::entry::{Entry, FALCON};

/// The port identifier of the Falcon endpoint. NVMe/TCP's count from 1.
const FALCON_PORT_ID: u16 = 100;

/// The fields that do not depend on which port an entry is for.
#[derive(Clone, Default)]
pub(crate) struct CommonFields {
    nqn: String,
    pub namespace: Uuid,
    /// The transport requirements (TREQ) of the NVMe/TCP entries, which say whether TLS is needed.
    treq: u8,
    /// Their transport-specific address subtype (TSAS), which says whether TLS is offered.
    tsas: Vec<u8>,
}

impl CommonFields {
    pub fn new(nqn: &str, namespace: Uuid, security: &Security) -> Self {
        // nvme-cli takes "not required" to mean that authentication is to make the key.
        let (treq, tsas) = match (security.tls, security.tls_keys.is_empty()) {
            (TlsMode::Disabled, _) => (0, Vec::new()),
            (TlsMode::Required, false) => (Wire::TREQ_SECURE_REQUIRED, vec![Wire::SECTYPE_TLS_1_3]),
            (TlsMode::Permitted, false) => (0, vec![Wire::SECTYPE_TLS_1_3]),
            (_, true) => (Wire::TREQ_SECURE_NOT_REQUIRED, vec![Wire::SECTYPE_TLS_1_3]),
        };
        Self { nqn: nqn.into(), namespace, treq, tsas }
    }
}

/// Where a target listens.
#[derive(Clone, Default)]
pub struct Ports {
    /// Its NVMe/TCP listeners.
    pub tcp: Vec<SocketAddr>,
    /// Its Falcon listener.
    pub falcon: Option<SocketAddr>,
    /// The IP address to list in place of the listeners' own.
    pub advertise: Option<IpAddr>,
}

impl Ports {
    /// Whether its entries depend on which addresses the machine has.
    pub(crate) fn depend_on_machine(&self) -> bool {
        self.advertise.is_none()
            && self.tcp.iter().chain(&self.falcon).any(|it| it.ip().is_unspecified())
    }
}

/// All that a target's Discovery log is made from. The default lists nothing.
#[derive(Clone, Default)]
pub(crate) struct Listing {
    pub(crate) common: CommonFields,
    pub(crate) ports: Ports,
    pub(crate) machine: Machine,
}

impl Listing {
    /// Whether it has no port, which is so once the target has begun to stop.
    pub(crate) fn is_withdrawn(&self) -> bool {
        self.ports.tcp.is_empty() && self.ports.falcon.is_none()
    }

    /// The addresses to list for a listener. One on a wildcard address gets the machine's
    /// addresses, with `reached_at` first since that is known to work.
    fn addresses(&self, listener: IpAddr, reached_at: Option<IpAddr>) -> Vec<IpAddr> {
        if self.ports.advertise.is_some() || !listener.is_unspecified() {
            return vec![self.ports.advertise.unwrap_or(listener)];
        }
        let mut addresses = self.machine.addresses_of(listener);
        if let Some(reached_at) = reached_at.filter(|&ip| self.machine.accepts(listener, ip)) {
            addresses.retain(|&ip| ip != reached_at);
            addresses.insert(0, reached_at);
        }
        if addresses.is_empty() {
            addresses.push(loopback_of(listener));
        }
        addresses.truncate(TargetUrl::MAX_PATHS);
        addresses
    }

    /// The entries for a central controller that is connected to our address `local`. It passes
    /// them on to other machines, to which our loopback is of no use.
    pub fn entries_for_central(&self, local: IpAddr) -> Vec<Entry> {
        self.entries(Some(local).filter(|ip| !ip.is_loopback()))
    }

    /// The entries for a reader that connected to this machine's address `reached_at`, or for no
    /// reader in particular.
    pub fn entries(&self, reached_at: Option<IpAddr>) -> Vec<Entry> {
        let Self { common, ports, .. } = self;
        let tcp = ports.tcp.iter().zip(1..).map(|(&address, id)| (Wire::TRTYPE_TCP, id, address));
        let mut entries = Vec::<Entry>::new();
        for (trtype, portid, listener) in
            tcp.chain(ports.falcon.map(|it| (FALCON, FALCON_PORT_ID, it)))
        {
            for ip in self.addresses(listener.ip(), reached_at) {
                let address = SocketAddr::new(ip, listener.port());
                let mut entry = Entry {
                    portid,
                    ..Entry::path(trtype, Wire::SUBTYPE_NVM, &common.nqn, address)
                };
                if trtype != FALCON {
                    entry.treq = common.treq;
                    entry.tsas = common.tsas.clone();
                }
                entry.mark(common.namespace);
                if !entries.iter().any(|it| (it.trtype, it.address()) == (trtype, Some(address))) {
                    entries.push(entry);
                }
            }
        }
        entries
    }
}
