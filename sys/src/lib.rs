//! What every layer needs of the operating system: polling, locks, shared memory, signals and log
//! limiting. Nothing here knows of storage.

pub mod adaptive_poll;
pub mod bits;
mod crash_point;
pub mod log_limiter;
pub mod poller;
pub mod secret_file;
pub mod shared_memory;
pub mod signals;
pub mod socket;
pub mod sync;
pub mod systemd;
pub mod text;

pub use crash_point::crash_point;
