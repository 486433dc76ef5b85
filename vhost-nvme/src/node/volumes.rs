//! Making and growing volumes.

use std::sync::Arc;

use anyhow::{Result, ensure};
use vhost_nvme_catalog::{Catalog, CatalogState, VolumeRecord};

use super::chunk_allocator::ChunkAllocator;
use super::keys::KeyRing;
use super::volume_spec::{VolumeSpec, blocks_in, check_can_add, design};
use crate::size::Size;

/// Makes and grows volumes: it gets their chunks and their key, and records them in one change of
/// the catalog.
pub struct Provisioner {
    catalog: Arc<Catalog>,
    keys: Arc<KeyRing>,
    allocator: Arc<ChunkAllocator>,
}

impl Provisioner {
    pub(super) fn new(
        catalog: &Arc<Catalog>,
        keys: &Arc<KeyRing>,
        allocator: &Arc<ChunkAllocator>,
    ) -> Self {
        Self { catalog: catalog.clone(), keys: keys.clone(), allocator: allocator.clone() }
    }

    /// Makes a volume. `also` runs in the same change of the catalog that records the volume, and
    /// can refuse it. It may run more than once.
    pub fn create_volume<T>(
        &self,
        name: &str,
        spec: VolumeSpec,
        mut also: impl FnMut(&mut CatalogState) -> Result<T>,
    ) -> Result<T> {
        let state = self.catalog.refresh()?;
        let volume = design(&state, name, spec)?;
        if !spec.no_encrypt {
            self.keys.check_key(&state)?;
        }
        let chunks = self.allocator.allocate_rows(&volume, 0)?;
        let made = self.catalog.change(|state| {
            check_can_add(state, name)?;
            state.volumes.insert(name.to_owned(), volume.clone());
            if !spec.no_encrypt {
                self.keys.make_volume_key(state, volume.id)?;
            }
            chunks.commit(state, name, &[])?;
            also(state)
        });
        if made.is_err() {
            chunks.release(false);
        }
        made
    }

    /// Makes a volume larger. The host that serves it notices by itself.
    pub fn grow_volume(&self, name: &str, size: u64) -> Result<()> {
        let old = self.catalog.refresh()?.volume(name)?.clone();
        let blocks = blocks_in(size, old.geometry)?;
        ensure!(
            blocks >= old.blocks,
            "volume {name:?} has {}, and a volume can only grow",
            Size(old.size())
        );
        let chunks =
            self.allocator.allocate_rows(&VolumeRecord { blocks, ..old.clone() }, old.rows())?;
        let grown = self.catalog.change(|state| {
            let volume = state.volume_mut(name)?;
            let is_same = (volume.id, volume.blocks) == (old.id, old.blocks);
            ensure!(is_same, "volume {name:?} has been changed meanwhile; try again");
            volume.blocks = blocks;
            chunks.commit(state, name, &[])
        });
        if grown.is_err() {
            chunks.release(false);
        }
        grown
    }
}
