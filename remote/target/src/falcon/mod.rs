//! The target's Falcon front end. `session` is the protocol, `manager` makes a session for a host,
//! and `server` joins both to their sockets.

mod arena;
pub(crate) mod manager;
mod server;
pub(crate) mod session;
mod tcmd;
#[cfg(test)]
mod tests;

pub(crate) use server::Server;
