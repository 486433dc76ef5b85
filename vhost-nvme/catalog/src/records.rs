//! What the catalog holds. The names of the fields are part of the stored format.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;

use anyhow::{Context, Result};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;
use vhost_nvme_spec::layout::{Chunk, Geometry, GuestFormat, MAX_NAMESPACES};

use super::state::DAMAGED;
use crate::limits::Limits;
use crate::stored_layout::{StoredFormat, StoredGeometry};

/// What belongs to the catalog as a whole.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CatalogHeader {
    pub format: u32,
    pub id: Uuid,
    /// The latest that was given out.
    pub epoch: u64,
}

/// The volumes' keys. They are one record, so that one change wraps them all anew.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Keys {
    #[serde(with = "hex")]
    pub salt: [u8; 16],
    /// In hexadecimal, by the volume's UUID.
    pub wrapped: BTreeMap<Uuid, String>,
}

/// One process of one host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProcessId {
    pub host: Uuid,
    pub process: Uuid,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HostRecord {
    pub name: String,
    /// The last daemon or command that ran there.
    pub process: Uuid,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TargetRecord {
    pub namespace: Uuid,
    /// Whether the daemon runs it. It then has a new port each time.
    pub own: bool,
    /// Whether it is a vhost-nvme target, which gives out its own chunks.
    pub native: bool,
    /// Where it is, in the form that `--target` takes.
    pub url: String,
    pub block_size: u32,
    pub metadata: u32,
    pub blocks: u64,
    /// Whether its chunks are being moved away.
    pub draining: bool,
    /// Whether it has been removed with chunks of volumes on it. The record lasts as long as they
    /// do. It is also `draining`, so that a release which ignores this field gives it no chunks.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub lost: bool,
    /// Where another maker's has the catalog's label: its last block, when it was added.
    pub label_block: u64,
    /// Whether a chunk has ever covered that.
    pub label_covered: bool,
}

impl TargetRecord {
    /// The bytes of data and of metadata in each block.
    pub fn format(&self) -> (u32, u32) {
        (self.block_size, self.metadata)
    }

    pub fn capacity(&self) -> u64 {
        self.blocks.saturating_mul(self.block_size.into())
    }
}

/// Adjacent chunks of one target, which hold every `step`th row of a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub target: usize,
    /// Under which name the target knows them.
    pub owner: Uuid,
    pub first: u32,
    pub count: u32,
    /// The row of the first.
    pub row: u32,
    pub step: u32,
}

impl Run {
    /// Each of its rows, with the chunk.
    pub fn rows(self) -> impl Iterator<Item = (u64, Chunk)> {
        (0..self.count).map(move |nth| {
            let row = u64::from(self.row) + u64::from(nth) * u64::from(self.step);
            (row, Chunk { target: self.target, number: self.first.wrapping_add(nth) })
        })
    }

    pub fn share(self, geometry: Geometry) -> ChunkRange {
        let gib = |chunks: u32| u64::from(chunks) << geometry.chunk_shift;
        let gibs = gib(self.first)..gib(self.first) + gib(self.count);
        ChunkRange { target: self.target, owner: self.owner, gibs }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum VolumeState {
    /// An image is being copied in. If that never ends, the volume is deleted.
    Importing,
    /// It can be served.
    Ready,
    /// A format has begun, and its blocks are not all cleared.
    Erasing,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct VolumeRecord {
    pub name: String,
    pub id: Uuid,
    pub state: VolumeState,
    pub blocks: u64,
    #[serde(with = "StoredGeometry")]
    pub geometry: Geometry,
    pub protected: bool,
    #[serde(with = "StoredFormat")]
    pub format: GuestFormat,
    /// As a virtio-blk guest last set it. No VMM carries that to another daemon.
    pub write_cache: bool,
    pub limits: Limits,
    pub runs: Vec<Run>,
    /// What its targets last said of its chunks. Without an entry, a rollback goes unnoticed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub stamps: Vec<Stamp>,
    /// For each target that a drain has moved it from, the cache epoch in which the copy ended. A
    /// guest that was away meanwhile can tell by it whether its unflushed writes came along.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub moved_from: BTreeMap<usize, Uuid>,
}

/// How a target's chunks compare with what hosts have seen of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ChunkState {
    Current,
    /// The target has an older copy of them.
    RolledBack,
    /// The target does not have them.
    Missing,
}

/// What a target said of one owner's chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub target: usize,
    pub owner: Uuid,
    /// The target has stored this, so one that has less is an older copy.
    pub count: u64,
    pub state: ChunkState,
}

impl VolumeRecord {
    /// How many chunks it has.
    pub fn rows(&self) -> u64 {
        self.geometry.rows(0..self.blocks).end
    }

    pub fn size(&self) -> u64 {
        self.blocks << self.geometry.block_shift
    }

    /// The bytes that its chunks have room for.
    pub fn allocated(&self) -> u64 {
        self.rows() * self.geometry.chunk_size()
    }

    pub fn uses(&self, target: usize) -> bool {
        self.runs.iter().any(|run| run.target == target)
    }

    /// Whether a drain has moved it off a target that had lost the unflushed writes of `cache_epoch`.
    pub fn was_moved_without(&self, target: usize, cache_epoch: Uuid) -> bool {
        self.moved_from.get(&target).is_some_and(|copied| *copied != cache_epoch)
    }

    /// Its rows of the LBA translation table.
    pub fn chunks(&self) -> Result<Vec<Chunk>> {
        let mut table = vec![None; self.rows() as usize];
        for (row, chunk) in self.runs.iter().flat_map(|run| run.rows()) {
            *table.get_mut(row as usize).context(DAMAGED)? = Some(chunk);
        }
        table.into_iter().collect::<Option<_>>().context(DAMAGED)
    }
}

/// What a guest sees.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum DeviceKind {
    /// An NVMe PCIe controller, over vfio-user
    #[default]
    Nvme,
    /// A virtio-blk disk, over vhost-user. It survives a restart of the daemon
    Blk,
    /// No guest: the daemon itself has the volume, to import, export, scrub or move it
    Task,
}

/// A volume's place in a device.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Attachment {
    pub volume: String,
    /// Later than that of every device which had the volume before.
    pub epoch: u64,
    pub read_only: bool,
    /// Whether the guest made it, within the device's quota.
    #[serde(rename = "guests_own")]
    pub guest_created: bool,
    /// Whether the guest has it attached to the controller, as all but its own always are.
    pub active: bool,
}

/// A namespace identifier whose volume has been detached, and which a guest may still take to mean
/// that volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RetiredNsid {
    pub nsid: u32,
    /// The only volume that may have it, or nil if that is not known.
    pub volume: Uuid,
}

/// What a writer leaves for the next.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct WriterHandoff {
    /// By target, the cache epoch of the writes that it could not flush.
    pub unflushed: BTreeMap<usize, Uuid>,
    /// Whether a write that it sent may have gone unanswered.
    #[serde(rename = "unsettled")]
    pub has_unanswered_writes: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DeviceRecord {
    pub name: String,
    /// By which guests know the controller, and targets the writer.
    pub id: Uuid,
    pub host: Uuid,
    pub kind: DeviceKind,
    /// Where the VMM connects. For `up` the flags say, and a task has none.
    pub socket: Option<PathBuf>,
    /// The bytes that the guest's own namespaces may take.
    pub quota: u64,
    /// By namespace identifier.
    pub namespaces: BTreeMap<u32, Attachment>,
    /// Oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub retired: Vec<RetiredNsid>,
    /// Who has the writer's lease, or had it and never gave it up.
    pub holder: Option<ProcessId>,
    /// That of the latest lease.
    pub epoch: u64,
    #[serde(rename = "legacy")]
    pub handoff: WriterHandoff,
    pub health: HealthRecord,
}

impl DeviceRecord {
    pub fn new(name: &str, host: Uuid, kind: DeviceKind) -> Self {
        Self {
            name: name.to_owned(),
            id: Uuid::new_v4(),
            host,
            kind,
            socket: None,
            quota: 0,
            namespaces: BTreeMap::new(),
            retired: Vec::new(),
            holder: None,
            epoch: 0,
            handoff: WriterHandoff::default(),
            health: HealthRecord::default(),
        }
    }

    pub fn nsid_of(&self, volume: &str) -> Option<u32> {
        self.namespaces.iter().find(|(_, it)| it.volume == volume).map(|(&nsid, _)| nsid)
    }

    /// Whether a namespace identifier neither has a volume nor is retired.
    pub fn is_free(&self, nsid: u32) -> bool {
        !self.namespaces.contains_key(&nsid) && self.retired.iter().all(|it| it.nsid != nsid)
    }

    /// The namespace identifier for a volume: the one that it last had, or else the first free one.
    pub fn nsid_for(&self, volume: Uuid) -> Option<u32> {
        let is_its_own =
            |it: &&RetiredNsid| it.volume == volume && !self.namespaces.contains_key(&it.nsid);
        let former = self.retired.iter().find(is_its_own).map(|it| it.nsid);
        former.or_else(|| (1..=MAX_NAMESPACES as u32).find(|&nsid| self.is_free(nsid)))
    }

    /// Takes a volume away, if the device has it, and retires its namespace identifier.
    pub fn retire(&mut self, volume: &VolumeRecord) {
        if let Some(nsid) = self.nsid_of(&volume.name) {
            self.namespaces.remove(&nsid);
            self.retired.push(RetiredNsid { nsid, volume: volume.id });
        }
    }
}

/// The counters behind an NVMe device's SMART log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct HealthRecord {
    /// What the guest has read, in units of 512 bytes.
    pub sectors_read: u64,
    /// What it has written, likewise.
    pub sectors_written: u64,
    /// Its read commands that succeeded.
    pub reads: u64,
    /// Its write commands that succeeded.
    pub writes: u64,
    /// How long commands have been in flight.
    pub busy_nanoseconds: u64,
    /// How long a VMM has been attached.
    pub powered_nanoseconds: u64,
    /// How often a VMM has attached.
    pub power_cycles: u64,
    /// How often one has gone without shutting the controller down.
    pub unsafe_shutdowns: u64,
    /// The commands that failed on a damaged block.
    pub media_errors: u64,
    /// All commands that failed.
    pub errors: u64,
    /// 1 from when the controller is enabled until it is shut down.
    pub needs_shutdown: u64,
}

/// An owner's chunks on one target.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChunkRange {
    pub target: usize,
    pub owner: Uuid,
    /// Where they are. It is empty while a vhost-nvme target has yet to say.
    pub gibs: Range<u64>,
}

/// Chunks that no volume has: they are about to join one, or have left one. A crash can leak none,
/// since the host frees whatever an intent of its own still lists.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Intent {
    pub holder: ProcessId,
    pub shares: Vec<ChunkRange>,
    /// Whether they can only be freed.
    #[serde(rename = "doomed")]
    pub must_free: bool,
}
