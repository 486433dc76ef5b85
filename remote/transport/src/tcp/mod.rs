//! NVMe over TCP.
//!
//! [`host`] is the end that sends commands, and [`server`] is the controller's end. Both use the
//! layouts in [`pdu`], the [`digests`], and TLS.

pub mod digests;
pub mod host;
pub mod kickstart;
pub mod pdu;
mod security;
pub mod server;
pub(crate) mod tls;
pub(crate) mod wire;

pub use digests::Digests;
pub use host::HostOptions;
pub use security::{BadKeyring, Group, Keyring, Security, Suite, TlsMode};
