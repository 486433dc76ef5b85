//! The NVMe/TCP host.
//!
//! `queue` is the protocol, and `stream` joins it to a socket. `association` brings a controller
//! up with the help of `connect` and `namespace`, and `io_queue` then carries its tCMDs.
//! `admin_queue` is all that a discovery controller needs.

mod admin_queue;
mod association;
mod connect;
mod discard;
mod exchange;
pub(crate) mod io_queue;
pub(crate) mod limits;
mod mtu;
pub(crate) mod namespace;
pub(crate) mod queue;
pub(crate) mod stream;
#[cfg(test)]
mod tests;

pub use admin_queue::{AdminQueue, kickstart};
pub use association::Association;
pub use namespace::Choice;
use vhost_nvme_crypto::psk::Derivation;

use super::{Digests, Security, TlsMode};

/// How a host connects.
#[derive(Clone, Debug)]
pub struct HostOptions {
    /// TLS and authentication.
    pub security: Security,
    /// How the TLS key is derived, which must be how the target derives it.
    pub derivation: Derivation,
    /// The digests to ask for. If a target declines one, the connection fails.
    pub digests: Digests,
}

impl HostOptions {
    /// Rules out falling back to plaintext, for a peer whose discovery entry requires TLS.
    pub fn insist_on_tls(&mut self) {
        if self.security.tls == TlsMode::Permitted {
            self.security.tls = TlsMode::Required;
        }
    }
}

impl Default for HostOptions {
    fn default() -> Self {
        Self {
            security: Security::default(),
            derivation: Derivation::Standard,
            digests: Digests::default(),
        }
    }
}
