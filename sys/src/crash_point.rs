//! Crashes on request, for the tests of recovery.

use std::sync::atomic::{AtomicU32, Ordering};

use rustix::process::Signal;

/// Marks a step of a change that must survive a crash. In a debug build, `VHOST_NVME_CRASH_AT=N`
/// makes the process kill itself at the Nth such step, so that a test can try each in turn.
pub fn crash_point() {
    static PASSED: AtomicU32 = AtomicU32::new(0);
    if cfg!(debug_assertions)
        && let Ok(chosen) = std::env::var("VHOST_NVME_CRASH_AT")
        && chosen == (PASSED.fetch_add(1, Ordering::Relaxed) + 1).to_string()
    {
        let _ = rustix::process::kill_process(rustix::process::getpid(), Signal::KILL);
    }
}
