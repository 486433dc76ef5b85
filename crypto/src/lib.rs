//! The ciphers and checksums that protect a block or a packet. No I/O.

pub mod keywrap;
pub mod pi;
pub mod psp;
pub mod xts;
