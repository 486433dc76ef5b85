//! Centralized discovery (TP 8010): targets register, hosts find them, and zoning decides who sees
//! what.
//!
//! `controller` answers the commands of both kinds of discovery controller, from a `registry` and
//! its `zoning`. `central` runs one with a `store`, and `direct` is the one inside every target.
//! `client` is the other end of those commands, on which a daemon's `finder` is built.

mod central;
mod client;
mod controller;
mod direct;
mod entry;
mod error;
mod files;
mod finder;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod fuzz;
mod lookup;
mod mdns;
mod page;
mod registration;
mod registry;
mod rendezvous;
mod store;
mod task;
mod zoning;

pub use central::{Central, Config, Request, administer};
pub(crate) use controller::{Answer, Controller, MAX_TRANSFER, Origin, Signal};
pub use direct::Announcement;
pub(crate) use direct::{Direct, Ports};
pub(crate) use entry::{family, text};
pub use error::Error;
pub use finder::{Finder, Paths};
pub(crate) use lookup::only_subsystem;
pub use rendezvous::Rendezvous;
pub use zoning::{Edit, Member, Role};
