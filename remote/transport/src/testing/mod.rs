//! What tests, simulations and fuzzing need of the transports. None of it is part of the API.

pub mod falcon;
#[cfg(feature = "fuzzing")]
pub mod fuzz;
#[cfg(test)]
pub(crate) mod no_discovery;
#[cfg(test)]
pub(crate) mod sockets;
pub mod tcp_host;

use std::net::{IpAddr, SocketAddr};

use crate::fabrics::Origin;

/// A peer on loopback, for a connection that has no socket.
pub fn loopback_origin(port_id: Option<u16>) -> Origin {
    let local = IpAddr::from([127, 0, 0, 1]);
    Origin { peer: SocketAddr::new(local, 1), local, port_id, closed: false }
}
