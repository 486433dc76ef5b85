//! Remote storage: the initiator's links to targets, and the target.
//!
//! Nothing here knows of a guest.

pub mod address;
pub mod discovery;
pub mod extension;
pub mod falcon;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzz;
pub mod initiator;
#[cfg(any(test, feature = "simulation"))]
#[doc(hidden)]
pub mod simulation;
pub mod target;
pub mod tcp;

pub use vhost_nvme_sys::poller;

/// Keeps a guest or a peer from flooding the log.
pub mod throttle {
    pub use vhost_nvme_sys::log_limiter::LogLimiter as Throttle;
}

/// Locks what no panic can leave half changed.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
