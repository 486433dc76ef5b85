//! The supervisor: the process that the user starts. It holds every VMM's connection, and runs the
//! rest of the daemon in a child process, the worker. The worker can therefore crash or be upgraded
//! while guests keep running.
//!
//! | Runs in | Module | Job |
//! |---|---|---|
//! | The supervisor | [`event_loop`] | Starts, restarts and upgrades the worker |
//! | | [`worker_process`] | Spawns and signals one worker |
//! | | [`device_socket`] | Listens for a device's VMMs, and admits one at a time |
//! | | [`relay`] | Passes one VMM's messages to the worker |
//! | | [`vfio_user`], [`vhost_user`] | Record what a VMM has set up, to replay it to a new worker |
//! | The worker | [`link`] | Talks to the supervisor |
//! | | [`handover`] | Makes it safe for a new binary to migrate stores |
//! | Both | [`messages`], [`channel`] | What the two say to each other, and how |
//! | | [`sandbox`] | Drops privileges, and confines the worker with seccomp |

pub(crate) mod channel;
mod device_socket;
mod event_loop;
pub(crate) mod handover;
mod link;
mod listener;
pub(crate) mod messages;
pub(crate) mod protocol;
mod relay;
mod sandbox;
mod socket_state;
mod upgrade;
pub(crate) mod vfio_user;
pub(crate) mod vhost_user;
mod worker_process;

pub use event_loop::{Reported, supervise};
pub use link::{SupervisorLink, VmmListener, parent};
pub use listener::Listener;
pub use protocol::DISCONNECT_MESSAGE;
pub use sandbox::{OWN_TARGETS, drop_privileges};
pub use upgrade::{compatibility, request_upgrade};
