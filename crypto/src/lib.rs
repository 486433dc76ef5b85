//! The ciphers and checksums that protect a block or a packet. No I/O.

pub mod chap;
pub mod hash;
pub mod interchange;
pub mod keywrap;
pub mod pi;
pub mod psk;
pub mod psp;
pub mod xts;
