//! The initiator's side of the network: tCMDs, and the links that carry them to a target.
//!
//! A worker hands each [`Tcmd`] to a [`Link`], which sends it over whatever [`Connection`] its
//! [`Dialer`] last made. Only the connection knows the transport.

mod dialer;
mod error;
mod link;
mod pool;
mod slots;
mod tcmd;
mod transport;
mod url;

pub use dialer::{Dialed, Dialer};
pub use error::Error;
pub use link::Link;
pub use pool::{Buffer, Pool, Span};
pub use slots::Slots;
pub use tcmd::{Op, Origin, Outcome, Tag, TargetLba, Tcmd};
pub use transport::{
    Allocation, Connection, Control, FalconAccess, Host, Route, TargetInfo, connect,
};
pub use url::{BadUrl, TargetUrl};
