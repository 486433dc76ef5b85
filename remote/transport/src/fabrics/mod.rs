//! The controller's side of NVMe over Fabrics, apart from any one transport.
//!
//! A transport hands each command to a [`Service`], which is a target's subsystem or a discovery
//! controller. Both of those are built from the parts here that every fabrics controller has:
//! [`ConnectRequest`], [`ControllerIds`], [`Properties`], [`KeepAliveTimer`] and [`EventRequests`].
//!
//! Nothing here does I/O or reads a clock.

mod connect;
mod controller_ids;
mod event_requests;
pub mod fields;
mod keep_alive;
mod outcome;
mod properties;
mod queue;
mod service;

pub use connect::ConnectRequest;
pub use controller_ids::ControllerIds;
pub use event_requests::EventRequests;
pub use keep_alive::KeepAliveTimer;
pub use outcome::Outcome;
pub use properties::{Properties, PropertyAccess};
pub use queue::{Binding, ControllerId, Origin, QueueToken};
pub use service::{Progress, Reply, Service, Signal, Submission};

/// The most bytes that one command to a target's subsystem moves, metadata included.
pub const MAX_TRANSFER: usize = 2 << 20;

/// The most bytes that one command to a discovery controller moves.
pub const MAX_DISCOVERY_TRANSFER: usize = 256 << 10;

/// The most data in an I/O command's capsule: 256 KiB of 512-byte blocks, with their metadata.
pub const IN_CAPSULE: usize = 512 * 528;
