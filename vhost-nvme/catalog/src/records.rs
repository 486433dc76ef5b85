//! The records that the catalog holds.
//!
//! The JSON names of the fields are the stored format, so a field that is renamed keeps its old
//! name with `#[serde(rename)]`. The comments of the types that derive `JsonSchema` are part of the
//! OpenAPI document.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;

use anyhow::{Context, Result};
use hex::serde as hex_text;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;
use vhost_nvme_spec::layout::{Chunk, Geometry, GuestFormat, MAX_NAMESPACES};

use crate::errors::DAMAGED;
use crate::limits::Limits;
use crate::stored_layout::{StoredFormat, StoredGeometry};

/// What belongs to the catalog as a whole.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CatalogHeader {
    /// The version of the stored format. A release refuses a catalog that is newer than it knows.
    pub format: u32,
    /// Tells this catalog from every other.
    pub id: Uuid,
    /// The latest epoch that was given out.
    pub epoch: u64,
}

/// The volumes' keys. They are one record, so that one change wraps them all anew.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Keys {
    /// The salt with which the wrapping key is derived.
    #[serde(with = "hex_text")]
    pub salt: [u8; 16],
    /// Each volume's wrapped key in hexadecimal, by the volume's UUID.
    pub wrapped: BTreeMap<Uuid, String>,
}

/// One process of one host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProcessId {
    /// The UUID of the host's state directory.
    pub host: Uuid,
    /// Chosen at random each time that a process opens the catalog.
    pub process: Uuid,
}

/// A host that uses the catalog.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HostRecord {
    /// The name that users know it by.
    pub name: String,
    /// The last daemon or command that ran there.
    pub process: Uuid,
}

/// A target: a remote namespace that stores chunks.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TargetRecord {
    /// The UUID of its namespace, by which it is recognized at any address.
    pub namespace: Uuid,
    /// Whether the daemon runs it. Such a target has a new port at each start.
    pub own: bool,
    /// Whether it is a vhost-nvme target, which gives out its own chunks.
    pub native: bool,
    /// Where it is, in the form that `--target` takes.
    pub url: String,
    /// The bytes of data in each block.
    pub block_size: u32,
    /// The bytes of metadata in each block.
    pub metadata: u32,
    /// How many blocks it has.
    pub blocks: u64,
    /// Whether its chunks are being moved away.
    pub draining: bool,
    /// Whether it has been removed with chunks of volumes on it. The record lasts as long as they
    /// do. It is also `draining`, so that a release which ignores this field gives it no chunks.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub lost: bool,
    /// On another maker's target, the block that holds the catalog's label. It was the last block
    /// when the target was added.
    pub label_block: u64,
    /// Whether a chunk has ever covered that block.
    pub label_covered: bool,
}

impl TargetRecord {
    /// The bytes of data and of metadata in each block.
    pub fn format(&self) -> (u32, u32) {
        (self.block_size, self.metadata)
    }

    /// Its size in bytes.
    pub fn capacity(&self) -> u64 {
        self.blocks.saturating_mul(self.block_size.into())
    }
}

/// Adjacent chunks of one target, which hold every `step`th row of a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    /// The target's index in the connection table.
    pub target: usize,
    /// The UUID under which the target has allocated these chunks.
    pub owner: Uuid,
    /// The number of the first chunk on the target.
    pub first: u32,
    /// How many chunks there are.
    pub count: u32,
    /// The first chunk's row in the volume's translation table.
    pub row: u32,
    /// How many rows lie from each chunk to the next.
    pub step: u32,
}

impl Run {
    /// Each of its chunks, after the row that it holds.
    pub fn rows(self) -> impl Iterator<Item = (u64, Chunk)> {
        (0..self.count).map(move |nth| {
            let row = u64::from(self.row) + u64::from(nth) * u64::from(self.step);
            (row, Chunk { target: self.target, number: self.first.wrapping_add(nth) })
        })
    }

    /// The part of the target that its chunks take.
    pub fn share(self, geometry: Geometry) -> ChunkRange {
        let gib = |chunks: u32| u64::from(chunks) << geometry.chunk_shift;
        let gibs = gib(self.first)..gib(self.first) + gib(self.count);
        ChunkRange { target: self.target, owner: self.owner, gibs }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[allow(missing_docs, reason = "a doc comment here would change the OpenAPI document")]
pub enum VolumeState {
    /// An image is being copied in. If that never ends, the volume is deleted.
    Importing,
    /// It can be served.
    Ready,
    /// A format has begun, and its blocks are not all cleared.
    Erasing,
}

/// A volume: a disk's worth of blocks, striped over chunks of targets.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct VolumeRecord {
    /// The name that users know it by.
    pub name: String,
    /// Tells it from every other volume, even an earlier one of the same name.
    pub id: Uuid,
    /// Whether it can be served.
    pub state: VolumeState,
    /// Its size in blocks.
    pub blocks: u64,
    /// The sizes of its blocks, stripes, chunks and striping groups.
    #[serde(with = "StoredGeometry")]
    pub geometry: Geometry,
    /// Whether its blocks are stored with protection information.
    pub protected: bool,
    /// What the guest last chose with Format NVM.
    #[serde(with = "StoredFormat")]
    pub format: GuestFormat,
    /// Whether the write cache is on, as a virtio-blk guest last set it. It is stored because no
    /// VMM carries that setting to another daemon.
    pub write_cache: bool,
    /// Its rate limits and injected faults.
    pub limits: Limits,
    /// Where its chunks are.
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
    /// The target has all that hosts have seen.
    Current,
    /// The target has an older copy of them.
    RolledBack,
    /// The target does not have them.
    Missing,
}

/// What a target last reported of one owner's chunks. It shows when a target has been restored from
/// an older copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    /// The target's index in the connection table.
    pub target: usize,
    /// The UUID under which the target has allocated the chunks.
    pub owner: Uuid,
    /// A counter that the target has durably stored. A target that reports less is an older copy.
    pub count: u64,
    /// The result of the last comparison.
    pub state: ChunkState,
}

impl VolumeRecord {
    /// How many chunks it has.
    pub fn rows(&self) -> u64 {
        self.geometry.rows(0..self.blocks).end
    }

    /// Its size in bytes.
    pub fn size(&self) -> u64 {
        self.blocks << self.geometry.block_shift
    }

    /// The bytes that its chunks have room for.
    pub fn allocated(&self) -> u64 {
        self.rows() * self.geometry.chunk_size()
    }

    /// Whether it has chunks on a target.
    pub fn uses(&self, target: usize) -> bool {
        self.runs.iter().any(|run| run.target == target)
    }

    /// Whether a drain has moved it off a target that had lost the unflushed writes of `cache_epoch`.
    pub fn was_moved_without(&self, target: usize, cache_epoch: Uuid) -> bool {
        self.moved_from.get(&target).is_some_and(|copied| *copied != cache_epoch)
    }

    /// Its LBA translation table: the chunk of each row.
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

/// A volume, as one namespace of a device.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Attachment {
    /// The volume's name.
    pub volume: String,
    /// The epoch of this attachment, which is later than that of every earlier one of the volume.
    pub epoch: u64,
    /// Whether the guest's writes are refused.
    pub read_only: bool,
    /// Whether the guest made the volume with Namespace Management, within the device's quota.
    #[serde(rename = "guests_own")]
    pub guest_created: bool,
    /// Whether the namespace is attached to the controller. Only one that the guest made can be
    /// inactive.
    pub active: bool,
}

/// A namespace identifier whose volume has been detached, and which a guest may still take to mean
/// that volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RetiredNsid {
    /// The identifier.
    pub nsid: u32,
    /// The only volume that may be given this identifier, or nil if that is not known.
    pub volume: Uuid,
}

/// What a device's writer leaves for the next process that takes its lease.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct WriterHandoff {
    /// By target, the cache epoch of the writes that it could not flush.
    pub unflushed: BTreeMap<usize, Uuid>,
    /// Whether a write that it sent may have gone unanswered.
    #[serde(rename = "unsettled")]
    pub has_unanswered_writes: bool,
}

/// A device: one guest's disk controller, or a task of the daemon, with the volumes that it has.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DeviceRecord {
    /// The name that users know it by.
    pub name: String,
    /// Identifies the controller to its guest, and the writer to targets.
    pub id: Uuid,
    /// The host that runs it.
    pub host: Uuid,
    /// What its guest sees.
    pub kind: DeviceKind,
    /// Where the VMM connects. It is `None` for a task, and for the device of `up`, whose flags
    /// give the path.
    pub socket: Option<PathBuf>,
    /// The bytes that the guest's own namespaces may take.
    pub quota: u64,
    /// Its volumes, by namespace identifier.
    pub namespaces: BTreeMap<u32, Attachment>,
    /// The identifiers of volumes that have been detached, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub retired: Vec<RetiredNsid>,
    /// Who has the writer's lease, or had it and never gave it up.
    pub holder: Option<ProcessId>,
    /// The epoch of the latest lease.
    pub epoch: u64,
    /// What the last writer left unfinished.
    #[serde(rename = "legacy")]
    pub handoff: WriterHandoff,
    /// The counters of its SMART log.
    pub health: HealthRecord,
}

impl DeviceRecord {
    /// Makes a device that has a new UUID and no volumes.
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

    /// The namespace identifier of a volume, if the device has it.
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

/// A range of one target that is allocated to one owner.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChunkRange {
    /// The target's index in the connection table.
    pub target: usize,
    /// The UUID under which the target has allocated the chunks.
    pub owner: Uuid,
    /// The range, in GiB from the target's start. A vhost-nvme target chooses it itself, and it is
    /// empty until that target has answered.
    pub gibs: Range<u64>,
}

/// Chunks that no volume has, because they are about to join one or have left one. A crash leaks no
/// chunks, since a host frees whatever its own intents still list.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Intent {
    /// The process that is allocating or freeing the chunks.
    pub holder: ProcessId,
    /// The chunks.
    pub shares: Vec<ChunkRange>,
    /// Whether the chunks can no longer join a volume, and can only be freed.
    #[serde(rename = "doomed")]
    pub must_free: bool,
}
