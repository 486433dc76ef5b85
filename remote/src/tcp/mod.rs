//! NVMe over TCP.

pub(crate) mod digests;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod fuzz;
pub(crate) mod host;
pub(crate) mod kickstart;
pub mod pdu;
mod security;
pub(crate) mod tls;
pub(crate) mod wire;

pub use digests::Digests;
pub use host::HostOptions;
pub use security::{BadKeyring, Group, Keyring, Security, Suite, TlsMode};
