//! The target's NVMe/TCP front end.

mod buffer;
mod connection;
mod framing;
mod outbox;
mod server;

pub(super) use server::Server;
