//! NVMe over Falcon, on UDP. `docs/falcon.md` has the wire format and our choices.
//!
//! From the top down:
//!
//! 1. `manager` makes a connection over TLS, and `host` joins it to the initiator's sockets.
//! 2. `nvme` cuts tCMDs into nCMDs. Its other half is in the target's crate.
//! 3. `endpoint` carries pushes and pulls reliably, with a `sender`, a `receiver` and `swift`.
//! 4. `security` seals each packet with PSP.
//!
//! Layers 2 to 4 do no I/O and read no clock. `udp` and `time` do that for them.
//!
//! The comments use the specifications' terms:
//!
//! | Term | Meaning |
//! |---|---|
//! | ULP | The upper-layer protocol that uses Falcon, which here is NVMe |
//! | push, pull | A transaction that sends one packet of data, or asks for one |
//! | CID | A connection identifier, which the receiving end chooses |
//! | PSN | A packet sequence number. The request window and the data window each have their own |
//! | RSN | A request sequence number, which pairs Pull Data with its Pull Request |
//! | base | The lowest PSN of a window that has not been acknowledged |
//! | BACK, EACK, NACK | A base ACK, an extended ACK with bitmaps, and a negative ACK |
//! | Resync | A packet that takes over the PSN of an abandoned one, so that the base can advance |
//! | fcwnd, ncwnd | The congestion windows that protect the fabric and the receiver |
//! | iCMD, tCMD, nCMD | A guest's command, its part for one target, and up to 4 KiB of that part |

pub mod endpoint;
pub mod host;
mod jitter;
pub mod manager;
pub mod nvme;
mod receiver;
pub mod security;
mod sender;
mod swift;
#[cfg(test)]
mod tests;
pub mod time;
pub mod udp;
pub mod wire;

pub use host::FalconAccess;
pub use manager::certificates::{CertificateError, Fleet, HostCertificate, TargetCertificate};
pub use security::Rejected;
pub use vhost_nvme_crypto::psp::Version as Psp;

/// How many flows a connection has, each with a window and a path of its own.
const FLOWS: usize = 4;

/// How many UDP ports an initiator gives a connection. Each is a path that a flow can take.
pub const PATHS: usize = 6;

/// The largest UDP payload: a Write Data Response or Read Response with eight 512-byte blocks.
pub const MAX_PACKET: usize = 4320;

/// Which end of a connection something is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// The host, which sends commands.
    Initiator = 0,
    /// The target, which answers them.
    Target = 1,
}
