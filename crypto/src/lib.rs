//! The ciphers and checksums that protect a block. No I/O.

pub mod keywrap;
pub mod pi;
pub mod xts;
