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
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod fuzz;
mod io_queue;
mod limits;
mod mtu;
mod namespace;
mod queue;
#[cfg(any(test, feature = "simulation"))]
pub(crate) mod simulation;
mod stream;
#[cfg(test)]
mod tests;

use vhost_nvme_crypto::psk::Derivation;

pub(crate) use admin_queue::{AdminQueue, kickstart};
pub(crate) use association::Association;
pub(crate) use namespace::Choice;

use super::{Digests, Security, TlsMode};

/// How a host connects.
#[derive(Clone, Debug)]
pub struct HostOptions {
    /// TLS and authentication.
    pub security: Security,
    /// How the TLS key is derived, which must be how the target derives it.
    pub derivation: Derivation,
    /// The digests to ask for. A target that declines one is refused.
    pub digests: Digests,
}

impl HostOptions {
    /// Rules out falling back to plaintext, for a peer whose discovery entry requires TLS.
    pub(crate) fn insist_on_tls(&mut self) {
        if self.security.tls == TlsMode::Permitted {
            self.security.tls = TlsMode::Required;
        }
    }
}

impl Default for HostOptions {
    fn default() -> Self {
        let (security, digests) = Default::default();
        Self { security, derivation: Derivation::Standard, digests }
    }
}
