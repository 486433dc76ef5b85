//! The entries that describe a target.

use std::io;
use std::net::{IpAddr, SocketAddr};

use uuid::Uuid;
use vhost_nvme_spec::discovery::Entry as Wire;

use crate::discovery::entry::{Entry, FALCON};
use crate::discovery::mdns::is_routable;
use crate::initiator::TargetUrl;
use crate::tcp::{Security, TlsMode};

/// The port identifier of the Falcon endpoint. NVMe/TCP's count from 1.
const FALCON_PORT_ID: u16 = 100;

/// What all of a target's entries say.
#[derive(Clone)]
pub(super) struct Subject {
    nqn: String,
    namespace: Uuid,
    treq: u8,
    tsas: Vec<u8>,
}

impl Subject {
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
pub(crate) struct Ports {
    pub tcp: Vec<SocketAddr>,
    pub falcon: Option<SocketAddr>,
    /// What to say in place of those addresses.
    pub advertise: Option<IpAddr>,
}

impl Ports {
    /// Whether its entries depend on which addresses the machine has.
    pub(super) fn follow_the_machine(&self) -> bool {
        self.advertise.is_none()
            && self.tcp.iter().chain(&self.falcon).any(|it| it.ip().is_unspecified())
    }

    /// The addresses by which a listener is reached. `machine` is sorted.
    fn addresses(&self, listener: IpAddr, machine: &[IpAddr]) -> Vec<IpAddr> {
        if self.advertise.is_some() || !listener.is_unspecified() {
            return vec![self.advertise.unwrap_or(listener)];
        }
        let of_family = machine.iter().filter(|ip| ip.is_ipv4() == listener.is_ipv4());
        let (local, outer): (Vec<_>, Vec<_>) = of_family.partition(|ip| ip.is_loopback());
        if outer.is_empty() { local } else { outer }
            .into_iter()
            .take(TargetUrl::MAX_PATHS)
            .collect()
    }

    pub(super) fn entries(&self, subject: &Subject) -> io::Result<Vec<Entry>> {
        let interfaces =
            if self.follow_the_machine() { if_addrs::get_if_addrs()? } else { Vec::new() };
        let mut machine: Vec<_> = interfaces.iter().map(|it| it.ip()).filter(is_routable).collect();
        machine.sort();
        let tcp = self.tcp.iter().zip(1..).map(|(&address, id)| (Wire::TRTYPE_TCP, id, address));
        let mut entries = Vec::<Entry>::new();
        for (trtype, portid, listener) in
            tcp.chain(self.falcon.map(|it| (FALCON, FALCON_PORT_ID, it)))
        {
            for ip in self.addresses(listener.ip(), &machine) {
                let address = SocketAddr::new(ip, listener.port());
                let mut entry = Entry {
                    portid,
                    ..Entry::path(trtype, Wire::SUBTYPE_NVM, &subject.nqn, address)
                };
                if trtype != FALCON {
                    (entry.treq, entry.tsas) = (subject.treq, subject.tsas.clone());
                }
                entry.mark(subject.namespace);
                if !entries.iter().any(|it| (it.trtype, it.address()) == (trtype, Some(address))) {
                    entries.push(entry);
                }
            }
        }
        Ok(entries)
    }
}
