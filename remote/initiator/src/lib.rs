//! The initiator's side of the network: tCMDs, and the links that carry them to a target.
//!
//! A worker hands each [`Tcmd`](vhost_nvme_transport::Tcmd) to a [`Link`], which sends it over whatever
//! [`Connection`](vhost_nvme_transport::Connection) its
//! [`Dialer`] last made. Only the connection knows the transport.

mod blocking_io;
mod dialer;
mod ledger;
mod link;
mod paths;
mod pool;
mod retry;
mod route;
mod watchdog;

pub use blocking_io::BlockingIo;
pub use dialer::{Call, Dialed, Dialer, Grants, Writer};
pub use link::{FinishedTcmd, Link};
pub use pool::{Buffer, Pool};
pub use route::Route;
