//! What a user asks of a new volume, and the record that follows from it.

use anyhow::{Context, Result, bail, ensure};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;
use vhost_nvme_catalog::{CatalogState, Limits, VolumeRecord, VolumeState};
use vhost_nvme_volume::{Geometry, GuestFormat};

use super::chunk_allocator;
use crate::size::Size;

/// The most volumes in one catalog, so that their keys fit in one request to etcd.
const MAX_VOLUMES: usize = 4096;

const DEFAULT_SIZE: u64 = 8 << 30;

/// What is wanted of a new volume. The targets settle the rest.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
// The API's document and its error messages call it `Plan`.
#[serde(default, deny_unknown_fields, rename = "Plan", expecting = "struct Plan")]
pub struct VolumeSpec {
    /// In bytes. The default is 8 GiB or, for an import, the size of the image.
    pub size: Option<u64>,
    /// A power of two from 1 GiB, the default, to 1 TiB.
    pub chunk_size: Option<u64>,
    /// A power of two from 256 KiB, the default, to the chunk size.
    pub stripe_size: Option<u64>,
    /// A power of two up to 64. The default is the most that puts each chunk on another target.
    pub stripe_group: Option<u64>,
    /// Whether to store plaintext.
    pub no_encrypt: bool,
    /// Whether to store no protection information.
    pub no_protect: bool,
}

/// Checks the name of a volume or a device.
pub fn check_name(name: &str) -> Result<()> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    ensure!(
        name.starts_with(|c: char| c.is_ascii_alphanumeric())
            && name.len() <= 64
            && name.chars().all(allowed),
        "{name:?} cannot be a name; use up to 64 letters, digits, dots, dashes and underscores, a \
         letter or digit first"
    );
    Ok(())
}

/// How many times `least` doubles to give `value`.
fn shift(value: u64, least: u64, most: u64) -> Option<u8> {
    (value.is_power_of_two() && (least..=most).contains(&value))
        .then(|| (value / least).ilog2() as u8)
}

impl VolumeSpec {
    /// The shape of the volume, on a number of targets with blocks of `block_size`.
    pub fn geometry(&self, block_size: u32, targets: usize) -> Result<Geometry> {
        ensure!(self.size != Some(0), "--size is zero; give one such as 8G");
        let chunk = self.chunk_size.unwrap_or(Geometry::MIN_CHUNK);
        let Some(chunk_shift) = shift(chunk, Geometry::MIN_CHUNK, Geometry::MAX_CHUNK) else {
            bail!("--chunk-size must be a power of two from 1G to 1T, not {}", Size(chunk));
        };
        let stripe = self.stripe_size.unwrap_or(Geometry::MIN_STRIPE);
        let Some(stripe_shift) = shift(stripe, Geometry::MIN_STRIPE, chunk) else {
            bail!("--stripe-size must be a power of two from 256K to {}", Size(chunk));
        };
        let group = self.stripe_group.unwrap_or(1 << targets.max(1).ilog2());
        let group_shift = shift(group, 1, Geometry::MAX_GROUP)
            .context("--stripe-group must be a power of two from 1 to 64")?;
        Ok(Geometry {
            block_shift: block_size.ilog2() as u8,
            chunk_shift,
            stripe_shift,
            group_shift,
        })
    }

    /// Checks that the volume could be made, as far as the catalog knows. No target is asked.
    pub(super) fn check_fits(self, state: &mut CatalogState) -> Result<()> {
        let volume = design(state, "rehearsal", self)?;
        chunk_allocator::check_fits(state, &volume)
    }
}

/// Checks that the catalog can take another volume, under `name`.
pub(super) fn check_can_add(state: &CatalogState, name: &str) -> Result<()> {
    ensure!(
        !state.volumes.contains_key(name),
        "there is a volume named {name:?} already; choose another name"
    );
    ensure!(state.volumes.len() < MAX_VOLUMES, "a catalog holds at most {MAX_VOLUMES} volumes");
    Ok(())
}

/// The record of a new volume, which has no chunks yet.
pub(super) fn design(state: &CatalogState, name: &str, spec: VolumeSpec) -> Result<VolumeRecord> {
    check_name(name)?;
    check_can_add(state, name)?;
    let targets: Vec<_> = state.targets.values().filter(|target| !target.draining).collect();
    let first =
        targets.first().context("there is no target to use; `vhost-nvme target add` adds one")?;
    ensure!(
        spec.no_protect || first.metadata >= vhost_nvme_volume::PI_METADATA,
        "target {} has no metadata in which to keep protection information; add --no-protect, or \
         use a target with at least 16 bytes of it (--metadata 16)",
        first.url
    );
    let geometry = spec.geometry(first.block_size, targets.len())?;
    Ok(VolumeRecord {
        name: name.to_owned(),
        id: Uuid::new_v4(),
        state: VolumeState::Ready,
        blocks: blocks_in(spec.size.unwrap_or(DEFAULT_SIZE), geometry)?,
        geometry,
        protected: !spec.no_protect,
        format: GuestFormat::default(),
        write_cache: true,
        limits: Limits::default(),
        runs: Vec::new(),
        stamps: Vec::new(),
        moved_from: Default::default(),
    })
}

/// How many blocks make `size`, if a volume of this shape can have that size.
pub(super) fn blocks_in(size: u64, geometry: Geometry) -> Result<u64> {
    let block_size = u64::from(geometry.block_size());
    ensure!(
        size > 0 && size.is_multiple_of(block_size),
        "a size of {} is not a whole number of {block_size}-byte blocks; try {}",
        Size(size),
        Size((size / block_size).max(1) * block_size)
    );
    ensure!(
        geometry.can_hold(size / block_size),
        "a volume has at most {} chunks of {}; choose a smaller size or a larger --chunk-size",
        Geometry::MAX_ROWS,
        Size(geometry.chunk_size())
    );
    Ok(size / block_size)
}
