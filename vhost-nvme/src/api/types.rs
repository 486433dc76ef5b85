//! The bodies of requests and answers.
//!
//! The names of these types and of their fields, and their doc comments, are the OpenAPI document.
//! Changing any of them changes the API.

use std::collections::BTreeMap;
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;
use vhost_nvme_catalog::{DeviceKind, Limits, VolumeState};
use vhost_nvme_volume::metrics::Condition;

use crate::node::VolumeSpec;
pub use crate::service::{Accepted, Attach, Detach, Detached, Job, NewDevice};

/// Why a request failed.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Failure {
    /// The cause and the cure, for a person.
    pub error: String,
}

/// An answer with nothing to say.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Done {}

/// A volume to make.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewVolume {
    /// Up to 64 letters, digits, dots, dashes and underscores.
    pub name: String,
    #[serde(default)]
    pub shape: VolumeSpec,
    /// Where the wrapping key is, if the daemon has none yet.
    pub key_file: Option<PathBuf>,
}

/// A volume to make from a raw image.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Import {
    pub volume: NewVolume,
    /// An absolute path, which the daemon reads.
    pub file: PathBuf,
    /// Whether to go on if the image's partition table is for another block size.
    #[serde(default)]
    pub force: bool,
}

/// A file on the daemon's host.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct FileName {
    /// An absolute path.
    pub file: PathBuf,
}

/// Where and how to export a volume.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Export {
    /// An absolute path, which the daemon writes.
    pub file: PathBuf,
    /// Whether to leave zeros for blocks that are damaged or whose target does not answer. The job
    /// then ends without an error, and lists them as `missing`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub skip_damaged: bool,
}

/// What went with a lost target.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Loss {
    /// The volumes that had chunks on it.
    pub volumes: Vec<String>,
}

/// A new size or quota.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Bytes {
    pub bytes: u64,
}

/// The members of `Limits` to change. The others stay.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct LimitChanges {
    pub iops: Option<u64>,
    pub bandwidth: Option<u64>,
    pub burst_seconds: Option<u32>,
    pub latency_microseconds: Option<u32>,
    pub read_errors: Option<f64>,
    pub write_errors: Option<f64>,
}

impl LimitChanges {
    pub(crate) fn apply(&self, limits: &mut Limits) {
        *limits = Limits {
            iops: self.iops.unwrap_or(limits.iops),
            bandwidth: self.bandwidth.unwrap_or(limits.bandwidth),
            burst_seconds: self.burst_seconds.unwrap_or(limits.burst_seconds),
            latency_microseconds: self.latency_microseconds.unwrap_or(limits.latency_microseconds),
            read_errors: self.read_errors.unwrap_or(limits.read_errors),
            write_errors: self.write_errors.unwrap_or(limits.write_errors),
        };
    }
}

/// Targets to add, or the new addresses of some that are known.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewTargets {
    /// Each is falcon://HOST:PORT or tcp://HOST:PORT/NQN. None means all that discovery shows.
    pub urls: Vec<String>,
    /// Whether to use a target that holds data, and destroy that.
    #[serde(default)]
    pub overwrite: bool,
}

/// How to drain.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Drain {
    /// Whether a block that cannot be read stays damaged, instead of stopping the move.
    #[serde(default)]
    pub lose_damaged: bool,
}

/// The commands of one kind that have ended on this host since its daemon started.
#[derive(Clone, Copy, Default, Serialize, Deserialize, JsonSchema)]
pub struct Totals {
    pub commands: u64,
    pub bytes: u64,
    pub errors: u64,
    /// Their latencies, added up.
    pub seconds: f64,
}

/// The I/O of a volume or a target.
#[derive(Clone, Copy, Default, Serialize, Deserialize, JsonSchema)]
pub struct Io {
    pub read: Totals,
    pub write: Totals,
    pub flush: Totals,
    pub discard: Totals,
    /// Commands that met a damaged block.
    pub pi_errors: u64,
}

/// A volume's place in a device.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename = "Place")]
pub struct VolumeAttachment {
    pub device: String,
    pub host: String,
    pub nsid: u32,
    pub read_only: bool,
    /// Whether the guest made it.
    #[serde(rename = "guests_own")]
    pub guest_created: bool,
}

/// Whether this host can get at a volume's blocks.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Availability {
    /// Nothing is known to be wrong with its targets.
    #[default]
    Available,
    /// One of its targets is out of this host's reach, or is an older copy of itself.
    Unavailable,
    /// One of its targets has been removed as lost, or lacks its chunks. I/O on those fails.
    Incomplete,
}

/// A volume. Sizes are in bytes.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Volume {
    pub name: String,
    pub id: Uuid,
    pub state: VolumeState,
    #[serde(default)]
    pub availability: Availability,
    pub size: u64,
    pub block_size: u32,
    pub chunk_size: u64,
    pub stripe_size: u64,
    pub stripe_group: u64,
    pub encrypted: bool,
    pub protected: bool,
    pub limits: Limits,
    pub attached: Option<VolumeAttachment>,
    /// Where it is stored.
    pub chunks: Vec<Chunks>,
    pub io: Io,
}

/// Adjacent chunks of a target.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Chunks {
    /// The target's number.
    pub target: usize,
    /// Counted in chunks of the volume's size.
    pub first: u32,
    pub count: u32,
}

/// What one guest sees.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Device {
    pub name: String,
    pub kind: DeviceKind,
    pub host: String,
    pub socket: Option<String>,
    /// Whether the daemon that answers serves it.
    pub running: bool,
    /// Whether a VMM is connected to it there.
    pub has_vmm: bool,
    /// How many workers its queues are spread over at the moment, or 0 if it is not running.
    pub workers: usize,
    /// The bytes that the guest may take for namespaces of its own.
    pub quota: u64,
    pub quota_used: u64,
    pub volumes: Vec<String>,
}

/// A target. Sizes are in bytes.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Target {
    pub number: usize,
    pub url: String,
    /// Its namespace's UUID.
    pub id: Uuid,
    /// Whether it is a vhost-nvme target.
    pub native: bool,
    pub draining: bool,
    /// Whether it has been found to be an older copy of itself, and that is not yet accepted.
    #[serde(default)]
    pub rolled_back: bool,
    /// As this host sees it.
    pub condition: Condition,
    /// Whether its disk has refused this host a write or chunks, and has had no room since.
    #[serde(default)]
    pub full: bool,
    pub capacity: u64,
    /// The chunks that this catalog has. They take room only where they are written.
    pub allocated: u64,
    /// Packets that this host sent more than once.
    pub retransmissions: u64,
    pub reconnections: u64,
    pub io: Io,
}

/// A directory that uses the catalog.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Host {
    pub name: String,
    /// By which targets know it.
    pub nqn: String,
    /// Whether its daemon is running.
    pub alive: bool,
}

/// All that a host knows. It is answered even while etcd is away.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Status {
    pub version: String,
    pub host: String,
    /// `sqlite` or `etcd`.
    pub catalog: String,
    /// The daemon's process, unless none runs.
    pub pid: Option<u32>,
    /// Its child, which does the work, and is replaced if it ends.
    pub worker_pid: Option<u32>,
    /// How often that has happened, upgrades included.
    pub worker_restarts: u32,
    /// The worker's. Its counters start with it.
    pub uptime_seconds: f64,
    /// What the daemon keeps trying, and why it last failed.
    pub problems: BTreeMap<String, String>,
    pub volumes: Vec<Volume>,
    pub devices: Vec<Device>,
    pub targets: Vec<Target>,
    /// Those that have not ended.
    pub jobs: Vec<Job>,
}
