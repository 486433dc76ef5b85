//! The target's Falcon front end. `session` is the protocol, `manager` makes a session for a host,
//! and `server` joins both to their sockets.

mod arena;
mod manager;
mod server;
mod session;
mod tcmd;

pub(super) use server::Server;
