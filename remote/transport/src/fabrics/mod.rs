//! The controller's side of NVMe over Fabrics, apart from any one transport.
//!
//! A transport hands each command to a [`Service`], which is a target's subsystem or a discovery
//! controller. Nothing here does I/O or reads a clock.

pub mod fields;
mod outcome;
mod queue;
mod service;

pub use outcome::Outcome;
pub use queue::{Binding, ControllerId, Origin, QueueToken};
pub use service::{Progress, Reply, Service, Signal, Submission};

/// The most bytes that one command to a target's subsystem moves, metadata included.
pub const MAX_TRANSFER: usize = 2 << 20;

/// The most bytes that one command to a discovery controller moves.
pub const MAX_DISCOVERY_TRANSFER: usize = 256 << 10;

/// The most data in an I/O command's capsule: 256 KiB of 512-byte blocks, with their metadata.
pub const IN_CAPSULE: usize = 512 * 528;
