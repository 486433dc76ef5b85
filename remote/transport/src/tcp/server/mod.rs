//! The controller's end of NVMe/TCP, which a target and a central discovery controller both use.
//!
//! [`Server`] owns the sockets, and a `peer` moves bytes between one socket and its
//! [`Connection`]. That finds PDUs with `framing`, lets `admission` check who the host is, hands
//! commands to the [`Services`], and puts the answers in its `outbox`.

mod admission;
mod buffer;
mod connection;
mod framing;
mod outbox;
mod peer;
mod services;
mod sockets;

pub use admission::Policy;
pub use connection::{Connection, Termination, UNSENT_LIMIT, Wait};
pub use framing::Fatal;
pub use services::{DiscoveryService, Services};
pub use sockets::{FIRST_TCP_TOKEN, MAX_CONNECTIONS, Server};

/// The most data that a fabrics or admin command may bring (section 3.3.1).
const ADMIN_DATA: usize = 8192;
