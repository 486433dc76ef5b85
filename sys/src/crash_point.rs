//! Crashes on request, for the tests of recovery.

use std::sync::atomic::{AtomicU32, Ordering};

use rustix::process::Signal;

/// Marks a step of a change that a crash must not spoil. In a debug build, the process kills itself
/// at the one that `VHOST_NVME_CRASH_AT` counts to, so that a test can try each in turn.
pub fn crash_point() {
    static PASSED: AtomicU32 = AtomicU32::new(0);
    if cfg!(debug_assertions)
        && let Ok(chosen) = std::env::var("VHOST_NVME_CRASH_AT")
        && chosen == (PASSED.fetch_add(1, Ordering::Relaxed) + 1).to_string()
    {
        let _ = rustix::process::kill_process(rustix::process::getpid(), Signal::KILL);
    }
}
