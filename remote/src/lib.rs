//! Remote storage: the initiator's links to targets, and the target with its store.
//!
//! Nothing here knows of a guest.

pub mod discovery;
pub mod extension;
pub mod falcon;
pub mod initiator;
pub mod poller;
mod store;
pub mod target;
pub mod tcp;
pub mod throttle;
