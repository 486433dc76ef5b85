//! The NVMe 1.4 PCIe controller that the guest sees. Section numbers refer to that specification.
//!
//! A register access only changes the controller's state. [`Controller::poll`] does the work that
//! follows: it takes commands from the queues, hands them to the volume engine, and posts the
//! completions. Its only system call raises an interrupt, and it reads no clock.
//!
//! The modules, from the top down:
//!
//! - `front_end` puts the controller behind a vfio-user session.
//! - `controller` owns the parts below, and decides the order in which they act.
//! - `io` carries out the NVM commands. `identify`, `features`, `logs`, `format`, `management` and
//!   `queue_admin` carry out the admin commands.
//! - `in_flight`, `doorbells` and `interrupts` keep track of the commands that are running, of how
//!   the guest announces new ones, and of how it is told of completions.
//! - `state` is all that the controller remembers, and `journaled_state` and `journal` keep it in
//!   shared memory, from which a new worker takes over under a running guest.

pub(crate) mod bar;
mod bit_set;
mod controller;
mod crew_membership;
mod doorbells;
mod events;
mod features;
mod format;
mod front_end;
mod health;
mod identify;
mod in_flight;
mod interrupts;
mod io;
mod journal;
mod journaled_state;
mod logs;
mod management;
mod namespace_changes;
mod pci;
mod protection;
mod queue_admin;
mod queues;
pub(crate) mod state;
pub(crate) mod transfer;
mod visibility;

pub use controller::Controller;
pub use front_end::Nvme;
pub use state::VERSION as STATE_VERSION;
pub use visibility::{NamespaceVisibility, NsidKnowledge};

/// How many queue pairs there are: the admin queue and 64 I/O queues. Each can have its own vector.
pub(crate) const QUEUES: usize = 65;
/// The most entries in a queue.
const MAX_QUEUE_ENTRIES: u32 = 4096;
/// The only memory page size that the controller supports.
pub(crate) const PAGE: u64 = 4096;
