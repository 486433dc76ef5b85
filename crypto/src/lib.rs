//! The ciphers and checksums that protect a block or a packet, and the keys for them. The crate
//! does no I/O.
//!
//! [`xts`] encrypts blocks, [`pi`] guards them, and [`keywrap`] protects their keys. [`psp`] seals
//! packets. [`chap`] authenticates hosts, [`psk`] derives keys for TLS, and [`interchange`] reads
//! and writes the keys of both as text.

pub mod chap;
pub mod hash;
pub mod interchange;
pub mod keywrap;
pub mod pi;
pub mod psk;
pub mod psp;
pub mod xts;
