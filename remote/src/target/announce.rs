//! Joins a target to its discovery controller.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use super::{Error, Target, falcon, tcp};
use crate::discovery::{Announcement, Direct, Ports};
use crate::poller::Poller;

/// An NVMe/TCP server with the subsystem at `ports`, and the discovery controller beside it.
pub(super) fn server(
    direct: &Direct,
    ports: &[SocketAddr],
    poller: &Arc<Poller>,
) -> Result<tcp::Server, Error> {
    let (security, controller) = (direct.security().clone(), direct.controller());
    let mut server = tcp::Server::new(security, direct.closed, controller, poller.clone())?;
    server.open_ports(ports)?;
    Ok(server)
}

impl Target {
    /// Makes the target known to others, for as long as it lasts. Returns the address that it now
    /// has for discovery alone, if one was asked for.
    pub fn announce(&mut self, announcement: &Announcement) -> Result<Option<SocketAddr>, Error> {
        let mut own = None;
        if let Some(address) = announcement.listen {
            let server =
                self.tcp.take().map_or_else(|| server(&self.direct, &[], &self.poller), Ok);
            own = Some(self.tcp.insert(server?).listen(address)?);
        }
        self.list_ports(announcement.advertise)?;
        let listeners = own.into_iter().chain(self.tcp.iter().flat_map(tcp::Server::addresses));
        self.direct.announce(announcement, listeners.collect()).map_err(Error::Announce)?;
        Ok(own)
    }

    /// Puts the target's addresses in its Discovery log.
    pub(super) fn list_ports(&mut self, advertise: Option<IpAddr>) -> Result<(), Error> {
        self.direct.list(Ports {
            tcp: self.tcp.iter().flat_map(tcp::Server::addresses).collect(),
            falcon: self.falcon.as_ref().map(falcon::Server::address),
            advertise,
        })?;
        self.tcp.iter_mut().for_each(|tcp| self.direct.refresh(&mut tcp.discovery));
        Ok(())
    }
}
