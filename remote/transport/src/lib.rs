//! The transports between a host and a target: NVMe/TCP and NVMe over Falcon.
//!
//! On the host's side, a transport offers two traits. [`Control`] is the blocking half of an
//! association, and [`Connection`] is the half that carries each [`Tcmd`] without blocking. A new
//! transport implements both.
//!
//! On the controller's side, a transport hands commands to a [`fabrics::Service`], which is a
//! target's subsystem or a discovery controller.
//!
//! [`address`] resolves and chooses addresses, and [`extension`] defines the commands that our own
//! target offers beyond standard NVMe.

pub mod address;
mod association;
mod error;
pub mod extension;
pub mod fabrics;
pub mod falcon;
pub mod listener;
mod slots;
mod tcmd;
pub mod tcp;
#[cfg(any(test, feature = "simulation"))]
#[doc(hidden)]
pub mod testing;
mod url;

pub use association::{Access, Connection, Control, Host, TargetInfo};
pub use error::Error;
pub use extension::Allocation;
pub use slots::Slots;
pub use tcmd::{MAX_TCMD_BYTES, Op, Origin, Outcome, Span, Tag, TargetLba, TargetResponse, Tcmd};
pub use url::{BadUrl, TargetUrl};
