//! What the operator asks of a store, reconciled with what is stored.

use uuid::Uuid;
use vhost_nvme_spec::fabrics::NQN_MAX;

use super::{Error, Geometry, Identity, METADATA};

/// The largest capacity, in bytes.
pub(crate) const MAX_CAPACITY: u64 = 256 << 40;

/// What the operator asks for when opening a store. `None` means the stored value or, for a new
/// store, the default.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// The capacity in bytes, which is rounded down to whole blocks.
    pub capacity: Option<u64>,
    /// The bytes of data in a block.
    pub block_size: Option<u32>,
    /// The bytes of metadata in a block.
    pub metadata: Option<u32>,
    /// The NVMe Qualified Name of the subsystem.
    pub nqn: Option<String>,
}

/// How a store on a disk runs. None of it is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tuning {
    /// The bytes of memory for the map's pages and for recent changes to it.
    pub cache: u64,
    /// Whether to use io_uring where the kernel allows it. Otherwise threads do the I/O.
    pub io_uring: bool,
    /// Whether to bypass the page cache where the file system allows it.
    pub direct: bool,
}

impl Default for Tuning {
    fn default() -> Self {
        Self { cache: 256 << 20, io_uring: true, direct: true }
    }
}

impl Tuning {
    /// The smallest `cache`.
    pub const LEAST_CACHE: u64 = 4 << 20;

    pub(crate) fn check(&self) -> Result<(), Error> {
        if self.cache < Self::LEAST_CACHE { Err(Error::Cache(self.cache)) } else { Ok(()) }
    }
}

/// Refuses what cannot be an NVMe Qualified Name.
pub fn check_nqn(nqn: &str) -> Result<(), Error> {
    let valid = nqn.starts_with("nqn.") && nqn.len() <= NQN_MAX && !nqn.contains(char::is_control);
    if valid { Ok(()) } else { Err(Error::Nqn(nqn.to_owned())) }
}

impl Settings {
    /// Refuses values that no store can have.
    pub(crate) fn check(&self) -> Result<(), Error> {
        if let Some(size) = self.block_size.filter(|size| ![512, 4096].contains(size)) {
            return Err(Error::BlockSize(size));
        }
        if let Some(size) = self.metadata.filter(|size| ![0, METADATA as u32].contains(size)) {
            return Err(Error::Metadata(size));
        }
        if let Some(bytes) = self.capacity.filter(|bytes| !(512..=MAX_CAPACITY).contains(bytes)) {
            return Err(Error::Capacity(bytes));
        }
        self.nqn.as_deref().map_or(Ok(()), check_nqn)
    }

    /// The identity of a new store.
    pub(crate) fn create(&self) -> Result<Identity, Error> {
        let capacity = self.capacity.ok_or(Error::NoCapacity)?;
        let block_size = self.block_size.unwrap_or(4096) as usize;
        let metadata = self.metadata.map_or(METADATA, |size| size as usize);
        let blocks = capacity / block_size as u64;
        if blocks == 0 {
            return Err(Error::Capacity(capacity));
        }
        let uuid = Uuid::new_v4();
        let nqn = self.nqn.clone();
        let nqn = nqn.unwrap_or_else(|| format!("nqn.2014-08.org.nvmexpress:uuid:{uuid}"));
        Ok(Identity { uuid, nqn, geometry: Geometry { block_size, metadata, blocks } })
    }

    /// The identity of an existing store, which may grow or be renamed.
    pub(crate) fn reopen(&self, mut identity: Identity) -> Result<Identity, Error> {
        let geometry = &mut identity.geometry;
        for (flag, stored, wanted) in [
            ("block-size", geometry.block_size as u32, self.block_size),
            ("metadata", geometry.metadata as u32, self.metadata),
        ] {
            if let Some(wanted) = wanted.filter(|&wanted| wanted != stored) {
                return Err(Error::Mismatch { flag, stored, wanted });
            }
        }
        let stored = geometry.blocks * geometry.block_size as u64;
        match self.capacity {
            Some(wanted) if wanted < stored => return Err(Error::Shrink { stored, wanted }),
            Some(wanted) => geometry.blocks = wanted / geometry.block_size as u64,
            None => {}
        }
        identity.nqn = self.nqn.clone().unwrap_or(identity.nqn);
        Ok(identity)
    }
}
