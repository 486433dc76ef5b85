//! Centralized discovery (TP 8010): targets register, hosts find them, and zoning decides who sees
//! what.
//!
//! A discovery controller serves a log whose entries are the paths to subsystems. A *direct* one is
//! part of a target, and lists that target. A *central* one lists all that have registered with it.
//! A target registers either by *pushing* its entries, or by sending a *kickstart*, which asks the
//! central controller to *pull* them from the target's own log.
//!
//! `controller` answers the commands of both kinds, from a `registry` and its `zoning`. `central`
//! runs one with a `store`, and `direct` is the one inside every target. `client` sends those
//! commands, and a daemon's `finder` is built on it.

mod central;
mod client;
mod controller;
mod direct;
mod entry;
mod error;
mod files;
mod finder;
mod listing;
mod lookup;
mod mdns;
mod page;
mod registration;
mod registry;
mod rendezvous;
mod store;
mod task;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod testing;
mod zoning;

pub use central::{Central, Config, Request, administer};
pub use controller::Controller;
pub use direct::{Announcement, Direct};
pub use error::{Error, TargetError};
pub use finder::{Finder, Paths};
pub use listing::Ports;
pub use lookup::only_subsystem;
pub use rendezvous::Rendezvous;
pub use zoning::{Edit, Member, Role};
