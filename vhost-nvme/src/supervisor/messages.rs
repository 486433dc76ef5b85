//! The messages between a supervisor and its worker. Each is JSON, and some carry descriptors.
//!
//! A supervisor outlives upgrades, so its worker may be of a later release. The JSON names must
//! therefore stay as they are, unless [`compatibility`](super::compatibility) changes with them.

use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use uuid::Uuid;
use vhost_nvme_catalog::DeviceKind;
use vhost_nvme_sys::shared_memory::sealed_file;

/// The environment variable that holds the descriptor number of a worker's channel. A process that
/// has it set is a worker.
pub(super) const CHANNEL_VARIABLE: &str = "VHOST_NVME_WORKER";
/// The name under which the supervisor keeps the config file's contents.
pub(super) const CONFIG: &str = "config";

/// What the supervisor tells a new worker.
#[derive(Serialize, Deserialize)]
pub(crate) enum StartupMessage {
    /// The name of a descriptor that the supervisor keeps for its workers. It carries that
    /// descriptor.
    #[serde(rename = "Keepsake")]
    Kept(String),
    /// The last message. It says how many workers have been started after the first.
    Start(u32),
}

/// Describes the socket at which a device's VMMs connect.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct SocketSpec {
    pub(crate) device: Uuid,
    pub(crate) path: String,
    pub(crate) kind: DeviceKind,
    /// Whether the VMM may map the doorbells.
    pub(crate) poll: bool,
}

/// What a worker tells its supervisor.
#[derive(Serialize, Deserialize)]
pub(crate) enum WorkerMessage {
    /// Keep the descriptor that this carries, and give it to every later worker under this name.
    Keep(String),
    /// Listen for a device's VMMs. It carries a channel, on which the supervisor sends the outcome,
    /// and then a [`VmmConnected`] for each VMM.
    Listen(SocketSpec),
    /// Close the sockets of all devices but these. It carries a channel, on which the supervisor
    /// says when that is done.
    Retain(Vec<Uuid>),
    /// The worker has started to serve.
    Ready {
        /// What to print on standard output, if this is the first worker.
        greeting: String,
        /// Whether another worker can take this one's place. None can if the volume is in memory.
        restartable: bool,
    },
}

/// Gives the worker a VMM. It carries a socket to that VMM's relay and, for NVMe, the files of the
/// controller's state and perhaps of its doorbells.
#[derive(Serialize, Deserialize)]
pub(crate) struct VmmConnected {
    /// Whether an earlier worker has served this VMM.
    pub(crate) is_resumed: bool,
}

/// Puts `bytes` in a file in memory, so that they can be kept as a descriptor.
pub(super) fn memory_file(bytes: &[u8]) -> Result<OwnedFd> {
    let file = sealed_file("vhost-nvme-keepsake", bytes.len())?;
    file.write_all_at(bytes, 0)?;
    Ok(file.into())
}
