//! The settings with which a device is started.

use std::time::Duration;

use vhost_nvme_frontend::crew::Workers;

/// How a device runs.
#[derive(Clone, Default)]
pub struct Options {
    /// Whether the reactor polls the guest's queues without sleeping, as mapped doorbells require.
    pub poll: bool,
    /// The most threads that may serve its queues.
    pub workers: Workers,
    /// How long I/O waits for a target that is out of reach. With `None`, it waits for ever.
    pub io_timeout: Option<Duration>,
    /// Whether all of its volumes are read-only, whatever their attachments say.
    pub read_only: bool,
    /// Which of its volumes a virtio-blk device serves, if it has several.
    pub volume: Option<String>,
}
