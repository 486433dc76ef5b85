//! Announcing discovery controllers on the local network, and looking for them (TP 8009).

use std::net::{IpAddr, SocketAddr};

use mdns_sd::{IfKind, ServiceDaemon, ServiceEvent, ServiceInfo};

use crate::{Error, entry};

/// The service that every discovery controller announces.
pub(crate) const ANY: &str = "_nvme-disc._tcp.local.";
/// The subtype for central controllers.
pub(crate) const CENTRAL: &str = "_cdc._sub._nvme-disc._tcp.local.";
/// The subtype for direct controllers that ask to be pulled.
pub(crate) const PULL_ME: &str = "_ddcpull._sub._nvme-disc._tcp.local.";

/// A controller that has announced itself.
pub(crate) struct ResolvedService {
    pub address: SocketAddr,
    pub nqn: Option<String>,
}

/// An mDNS responder and browser. Dropping it withdraws what it announced, and ends its browsing.
pub(crate) struct Mdns(ServiceDaemon);

fn failed(error: mdns_sd::Error) -> Error {
    Error::Refused(format!("mDNS does not work here ({error}); give addresses instead"))
}

/// Whether an address can be used without naming an interface.
fn is_routable(ip: &IpAddr) -> bool {
    !matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local())
}

impl Mdns {
    pub fn start() -> Result<Self, Error> {
        ServiceDaemon::new().map(Self).map_err(failed)
    }

    /// Announces the controller `nqn`, whose name ends in a UUID.
    pub fn announce(&self, service: &str, nqn: &str, address: SocketAddr) -> Result<(), Error> {
        let name = format!("vhost-nvme-{}", nqn.rsplit(':').next().unwrap_or_default());
        let host = format!("{name}.local.");
        let text = [("p", "tcp"), ("nqn", nqn)];
        let info = ServiceInfo::new(service, &name, &host, (), address.port(), &text[..]);
        // The library is left to find the addresses, and is then restricted to the listener's.
        // Addresses that it is given are not announced on a link that comes up later.
        let mut info = info.map_err(failed)?.enable_addr_auto();
        info.set_interfaces(vec![match address.ip() {
            ip if !ip.is_unspecified() => IfKind::Addr(ip),
            IpAddr::V4(_) => IfKind::IPv4,
            IpAddr::V6(_) => IfKind::IPv6,
        }]);
        self.0.register(info).map_err(failed)
    }

    /// Calls `seen`, on a thread of its own, with the name of each instance of `service` that
    /// appears, moves or goes. The second argument is `None` for one that has gone.
    pub fn browse(
        &self,
        service: &str,
        mut seen: impl FnMut(String, Option<ResolvedService>) + Send + 'static,
    ) -> Result<(), Error> {
        let events = self.0.browse(service).map_err(failed)?;
        let run = move || {
            for event in events {
                match event {
                    ServiceEvent::ServiceResolved(found) => {
                        let ips =
                            found.addresses.iter().map(|ip| ip.to_ip_addr()).filter(is_routable);
                        let Some(ip) = ips.min_by_key(|ip| (ip.is_loopback(), *ip)) else {
                            continue;
                        };
                        let nqn = found
                            .get_property_val_str("nqn")
                            .and_then(|it| entry::nqn(it.as_bytes()));
                        let nqn = nqn.map(str::to_owned);
                        let address = SocketAddr::new(ip, found.port);
                        seen(found.fullname, Some(ResolvedService { address, nqn }));
                    }
                    ServiceEvent::ServiceRemoved(_, name) => seen(name, None),
                    _ => {}
                }
            }
        };
        std::thread::Builder::new().name("mdns".into()).spawn(run)?;
        Ok(())
    }
}

impl Drop for Mdns {
    fn drop(&mut self) {
        // Wait, so that its goodbye packets are sent before the process ends.
        if let Ok(stopped) = self.0.shutdown() {
            let _ = stopped.recv_timeout(std::time::Duration::from_secs(1));
        }
    }
}
