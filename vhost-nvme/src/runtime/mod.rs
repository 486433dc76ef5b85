//! Runs devices: joins a front end, a volume engine and the links to the targets in an event loop,
//! and keeps them in step with the catalog.
//!
//! A running [`Device`] has two threads:
//!
//! - The *reactor* ([`reactor`]) is the event loop. It takes each of the guest's commands from
//!   start to finish, and never blocks. It owns the front end ([`vmm_slot`]), the volume engine and
//!   the [`links`]. Other threads send it [`commands`].
//! - The *agent* ([`agent`]) does all of the device's work with the catalog, which may block. It
//!   takes the writer's lease, and its [`reconciler`] tells the reactor which volumes and targets
//!   to have. Other threads send it [`jobs`].
//!
//! Each target also has a dialer thread, which connects and takes the device's chunks there
//! ([`holdings`]). With `--workers`, the reactor may lend queues to a crew of further threads
//! ([`crew_leader`] and [`member`]). The rest of the daemon uses a device through a [`Handle`].

mod agent;
mod commands;
mod crew_leader;
mod device;
mod endpoint;
mod handle;
mod holdings;
mod jobs;
mod links;
mod member;
mod options;
mod reactor;
mod reconciler;
mod records;
mod vmm_slot;

pub use agent::Manager;
pub use commands::{Pin, ReactorCommand};
pub use device::Device;
pub use handle::{Handle, PATIENCE, Pause};
pub use options::Options;
