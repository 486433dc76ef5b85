//! The state that the threads of one device's socket share.

use std::fmt::Display;
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use vhost_nvme_sys::log_limiter::LogLimiter;
use vhost_nvme_sys::poller::Waker;
use vhost_nvme_sys::sync::lock;

use super::channel::Channel;
use super::messages::{SocketSpec, VmmConnected};
use super::worker_process::Watchdog;

/// What is shared by the main thread, the thread that accepts a device's VMMs, and the relay.
pub(super) struct SocketState {
    spec: SocketSpec,
    /// The channel to the worker that serves the device, if one does.
    worker: Mutex<Option<Channel>>,
    worker_changed: Waker,
    watchdog: Arc<Watchdog>,
    has_vmm: AtomicBool,
    log_limiter: Mutex<LogLimiter>,
}

impl SocketState {
    pub(super) fn new(spec: SocketSpec, watchdog: Arc<Watchdog>) -> io::Result<Self> {
        Ok(Self {
            spec,
            worker: Mutex::default(),
            worker_changed: Waker::new()?,
            watchdog,
            has_vmm: AtomicBool::new(false),
            log_limiter: Mutex::default(),
        })
    }

    pub(super) fn spec(&self) -> &SocketSpec {
        &self.spec
    }

    /// Records the channel to a new worker, and wakes the relay.
    pub(super) fn set_worker(&self, channel: Channel) {
        *lock(&self.worker) = Some(channel);
        self.worker_changed.wake();
    }

    /// Becomes readable when a new worker serves the device.
    pub(super) fn worker_changed(&self) -> &Waker {
        &self.worker_changed
    }

    pub(super) fn has_worker(&self) -> bool {
        lock(&self.worker).is_some()
    }

    /// Gives a VMM to the worker. Returns false if there is no worker, or if it has gone.
    pub(super) fn send_vmm_to_worker(&self, is_resumed: bool, fds: &[BorrowedFd<'_>]) -> bool {
        let mut worker = lock(&self.worker);
        if let Some(channel) = &*worker
            && channel.send(&VmmConnected { is_resumed }, fds).is_err()
        {
            *worker = None;
        }
        worker.is_some()
    }

    /// Kills a worker that has stopped answering, if another can take its place.
    pub(super) fn kill_unresponsive_worker(&self) {
        self.watchdog.kill_worker();
    }

    /// Whether the relay's peer has shown itself to be a VMM.
    pub(super) fn has_vmm(&self) -> bool {
        self.has_vmm.load(Relaxed)
    }

    pub(super) fn set_has_vmm(&self, has_vmm: bool) {
        self.has_vmm.store(has_vmm, Relaxed);
    }

    /// Logs a warning about this socket, unless there have been too many of late.
    pub(super) fn warn(&self, what: &str, reason: &dyn Display) {
        if lock(&self.log_limiter).allow() {
            tracing::warn!(socket = self.spec.path, "{what}: {reason}");
        }
    }
}
