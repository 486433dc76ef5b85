//! The target's Falcon front end. `session` is the protocol, `manager` makes a session for a host,
//! and `server` joins both to their sockets.

mod arena;
#[cfg(any(test, feature = "fuzzing"))]
pub(super) mod fuzz;
pub(super) mod manager;
mod server;
pub(super) mod session;
#[cfg(test)]
mod simulation;
mod tcmd;
#[cfg(test)]
mod tests;

pub(super) use server::Server;
