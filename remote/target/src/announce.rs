//! Joins a target to its discovery controller.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use vhost_nvme_discovery::{Announcement, Direct, Ports};
use vhost_nvme_sys::poller::Poller;
use vhost_nvme_transport::TargetUrl;
use vhost_nvme_transport::address::{loopback_of, reachable};

use crate::{Error, Target, TcpServer, falcon};

/// How long a stopping target waits for its central controllers, and how often it looks.
const DEREGISTRATION_PATIENCE: Duration = Duration::from_secs(2);
const DEREGISTRATION_TICK: Duration = Duration::from_millis(10);

/// An NVMe/TCP server with the subsystem at `ports`, and the discovery controller beside it.
pub(crate) fn server(
    direct: &Direct,
    ports: &[SocketAddr],
    poller: &Arc<Poller>,
) -> Result<TcpServer, Error> {
    let (security, controller) = (direct.security().clone(), direct.controller());
    let mut server = TcpServer::new(security, direct.closed, controller, poller.clone())?;
    server.open_ports(ports)?;
    Ok(server)
}

impl Target {
    /// Makes the target known to others, for as long as it lasts. Returns the address that it now
    /// has for discovery alone, if one was asked for.
    pub fn announce(&mut self, announcement: &Announcement) -> Result<Option<SocketAddr>, Error> {
        let mut own = None;
        if let Some(address) = announcement.listen {
            let tcp = match &mut self.tcp {
                Some(tcp) => tcp,
                None => self.tcp.insert(server(&self.direct, &[], &self.poller)?),
            };
            own = Some(tcp.listen(address)?);
        }
        self.list_ports(announcement.advertise)?;
        let listeners = own.into_iter().chain(self.tcp.iter().flat_map(TcpServer::addresses));
        self.direct.announce(announcement, listeners.collect()).map_err(Error::Announce)?;
        Ok(own)
    }

    /// Takes the target's entries out of its own log and out of the central controllers that it is
    /// connected to. Call it before [`Self::close`]. It serves hosts meanwhile, for at most 2 s.
    pub fn deregister(&mut self) -> Result<(), Error> {
        let start = Instant::now();
        self.direct.withdraw();
        if let Some(tcp) = &mut self.tcp {
            self.direct.refresh(&mut tcp.discovery);
            tcp.signal(start);
        }
        while self.is_deregistering() {
            if start.elapsed() >= DEREGISTRATION_PATIENCE {
                tracing::warn!(
                    "a discovery controller has not confirmed that this target is de-registered; \
                     if the target is gone for good, run `vhost-nvme discovery forget` there"
                );
                break;
            }
            self.turn(DEREGISTRATION_TICK)?;
        }
        Ok(())
    }

    fn is_deregistering(&self) -> bool {
        let is_pulled = |tcp: &TcpServer| tcp.discovery.is_being_pulled(Instant::now());
        self.direct.is_pushing() || self.tcp.as_ref().is_some_and(is_pulled)
    }

    /// Its URLs as hosts can use them: like [`Self::urls`], but with no wildcard address.
    pub fn reachable_urls(&self) -> Vec<TargetUrl> {
        self.urls_with(
            |falcon| self.replace_wildcard(falcon),
            |tcp| self.reachable_tcp_address(tcp),
        )
    }

    /// The address by which hosts reach one of its NVMe/TCP listeners, such as that for discovery
    /// alone. It is never a wildcard.
    pub fn reachable_tcp_address(&self, listener: SocketAddr) -> SocketAddr {
        if self.direct.closed && listener.ip().is_unspecified() {
            // No host is admitted at any other address.
            return SocketAddr::new(loopback_of(listener.ip()), listener.port());
        }
        self.replace_wildcard(listener)
    }

    /// Replaces a wildcard with the address that is advertised, or else one of the machine's.
    fn replace_wildcard(&self, listener: SocketAddr) -> SocketAddr {
        match self.direct.advertised() {
            Some(ip) if listener.ip().is_unspecified() => SocketAddr::new(ip, listener.port()),
            _ => reachable(listener),
        }
    }

    /// Puts the target's addresses in its Discovery log.
    pub(crate) fn list_ports(&mut self, advertise: Option<IpAddr>) -> Result<(), Error> {
        self.direct.list(Ports {
            tcp: self.tcp.iter().flat_map(TcpServer::addresses).collect(),
            falcon: self.falcon.as_ref().map(falcon::Server::address),
            advertise,
        })?;
        if let Some(tcp) = &mut self.tcp {
            self.direct.refresh(&mut tcp.discovery);
        }
        Ok(())
    }
}
