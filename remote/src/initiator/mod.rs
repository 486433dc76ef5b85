//! The initiator's side of the network: tCMDs, and the links that carry them to a target.
//!
//! A worker hands each [`Tcmd`] to a [`Link`], which sends it over whatever [`Connection`] its
//! [`Dialer`] last made. Only the connection knows the transport.

mod dialer;
mod errand;
mod error;
mod link;
mod paths;
mod pool;
mod retry;
mod route;
mod slots;
mod tcmd;
mod transport;
mod url;
mod watchdog;

pub use dialer::{Call, Dialed, Dialer, Grants, Writer};
pub use errand::Errand;
pub use error::Error;
pub use link::{FinishedTcmd, Link};
pub use pool::{Buffer, Pool, Span};
pub use route::{FalconAccess, Route};
pub use slots::Slots;
pub use tcmd::{Op, Origin, Outcome, Tag, TargetLba, TargetResponse, Tcmd};
pub use transport::{Access, Allocation, Connection, Control, Host, TargetInfo};
pub use url::{BadUrl, TargetUrl};
