//! The transports' fuzzing harnesses.

pub mod falcon;
pub mod tcp;
pub mod tcp_host;
