//! The initiator's side of the network: it keeps a host connected to its targets, and carries
//! commands to them. A tCMD is a command for one target, in a form that suits every transport.
//!
//! A reactor hands each [`Tcmd`](vhost_nvme_transport::Tcmd) to a [`Link`], with its data in a
//! [`Pool`]. The link sends it over whatever [`Connection`](vhost_nvme_transport::Connection) its
//! [`Dialer`] last made along the target's [`Route`]. Only the connection knows the transport. Code
//! that sets a target up, and can wait, uses [`BlockingIo`] instead of a link.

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
