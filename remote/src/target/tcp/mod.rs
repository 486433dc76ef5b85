//! The NVMe/TCP front end of a target, and of a discovery controller.

mod buffer;
mod connection;
mod framing;
#[cfg(any(test, feature = "fuzzing"))]
pub(super) mod fuzz;
mod gate;
mod outbox;
mod peer;
mod server;
mod services;
#[cfg(any(test, feature = "simulation"))]
pub(super) mod simulation;

pub(crate) use server::Server;

/// The most data that a fabrics or admin command may bring (section 3.3.1).
const ADMIN_DATA: usize = 8192;
