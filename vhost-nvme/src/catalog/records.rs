//! What the catalog holds.

use std::path::PathBuf;

use uuid::Uuid;
use vhost_nvme_remote::initiator::{Host, TargetUrl};

use crate::volume::{Geometry, GuestFormat};

/// What belongs to the directory as a whole.
#[derive(Clone, Debug)]
pub struct SiteRecord {
    pub(super) host: Uuid,
    pub controller: Uuid,
    pub key_salt: [u8; 16],
    /// Where the user's key was last found, unless that was a pipe.
    pub key_file: Option<PathBuf>,
    /// The directory of the certificates for remote Falcon targets.
    pub fleet: Option<PathBuf>,
}

impl SiteRecord {
    /// Who the holder of the writer's lease is to the targets.
    pub fn writer(&self) -> Host {
        Host { name: self.host, id: self.host }
    }

    /// Who asks for chunks. It has another identifier, so that it never fences the writer.
    pub fn manager(&self) -> Host {
        Host { name: self.host, id: self.controller }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TargetRecord {
    pub namespace: Uuid,
    /// Whether the daemon runs it. It then has a new port each time.
    pub own: bool,
    /// Whether it is a vhost-nvme target, which gives out its own chunks.
    pub native: bool,
    pub url: TargetUrl,
    pub block_size: u32,
    pub metadata: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VolumeState {
    /// It may own chunks on targets that the catalog does not list. It has never been served.
    Creating,
    Ready,
    /// A format has begun, and its blocks are not all cleared.
    Erasing,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VolumeRecord {
    pub nsid: u32,
    pub name: String,
    pub id: Uuid,
    pub state: VolumeState,
    pub blocks: u64,
    pub geometry: Geometry,
    pub protected: bool,
    /// Absent if the volume is not encrypted.
    pub wrapped_key: Option<Vec<u8>>,
    pub format: GuestFormat,
    /// As a virtio-blk guest last set it. No VMM carries that to another daemon.
    pub write_cache: bool,
}

impl VolumeRecord {
    /// How many chunks it has.
    pub fn rows(&self) -> u64 {
        self.geometry.rows(0..self.blocks).end
    }

    pub fn size(&self) -> u64 {
        self.blocks << self.geometry.block_shift
    }
}
