//! What every layer needs of the operating system: polling, waking and log limiting.

pub mod poller;
pub mod throttle;
