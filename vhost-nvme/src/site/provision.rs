//! Making and growing a volume: its record, and its chunks on the targets.

use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};
use uuid::Uuid;
use vhost_nvme_remote::initiator::Allocation;

use super::{Site, Target};
use crate::catalog::{VolumeRecord, VolumeState};
use crate::size::Size;
use crate::volume::{Chunk, Geometry, GuestFormat, MAX_VOLUMES};

/// What the user wants of a new volume. The targets settle the rest.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    pub size: u64,
    pub chunk_shift: u8,
    pub stripe_shift: u8,
    /// By default, the group is as large as it can be with each chunk on a different target.
    pub group_shift: Option<u8>,
    pub encrypted: bool,
    pub protected: bool,
}

impl Site {
    /// Makes a volume on the directory's targets. If that fails, nothing of it is left.
    pub fn create_volume(&mut self, name: &str, plan: Plan) -> Result<()> {
        self.roll_back()?;
        let volume = self.design(name, plan)?;
        self.catalog.begin_volume(&volume)?;
        let chunks = self.allocate(&volume, volume.id, 0..volume.rows());
        let made = chunks.and_then(|chunks| self.catalog.finish_volume(volume.nsid, &chunks));
        self.conclude(made)
    }

    /// Makes a volume larger. A daemon that serves it notices by itself.
    pub fn grow_volume(&mut self, name: &str, size: u64) -> Result<()> {
        self.roll_back()?;
        let volume = self.volume(name)?;
        let blocks = blocks_in(size, volume.geometry)?;
        ensure!(
            blocks >= volume.blocks,
            "volume {name:?} has {}, and a volume can only grow",
            Size(volume.size())
        );
        let owner = Uuid::new_v4();
        self.catalog.begin_growth(volume.nsid, owner)?;
        let chunks =
            self.allocate(&volume, owner, volume.rows()..volume.geometry.rows(0..blocks).end);
        let grown = chunks.and_then(|chunks| self.catalog.finish_growth(&volume, blocks, &chunks));
        self.conclude(grown)
    }

    /// Gives back the chunks of a change that failed.
    fn conclude(&mut self, made: Result<()>) -> Result<()> {
        if made.is_err()
            && let Err(error) = self.roll_back()
        {
            tracing::warn!("the next attempt will free the chunks that this one took: {error:#}");
        }
        made
    }

    fn design(&self, name: &str, plan: Plan) -> Result<VolumeRecord> {
        let volumes = self.volumes()?;
        ensure!(
            volumes.iter().all(|volume| volume.name != name),
            "there is a volume named {name:?} already; choose another name"
        );
        ensure!(volumes.len() < MAX_VOLUMES, "a directory holds at most {MAX_VOLUMES} volumes");
        let first = self.targets.first().context("the directory has no targets")?;
        ensure!(
            !plan.protected || first.record.metadata == 16,
            "target {} has no metadata in which to keep protection information; add \
             --no-protect, or make the target with --metadata 16",
            first.name
        );
        let geometry = Geometry {
            block_shift: first.record.block_size.ilog2() as u8,
            chunk_shift: plan.chunk_shift,
            stripe_shift: plan.stripe_shift,
            group_shift: plan.group_shift.unwrap_or(self.targets.len().ilog2() as u8),
        };
        Ok(VolumeRecord {
            nsid: volumes.len() as u32 + 1,
            name: name.to_owned(),
            id: Uuid::new_v4(),
            state: VolumeState::Creating,
            blocks: blocks_in(plan.size, geometry)?,
            geometry,
            protected: plan.protected,
            wrapped_key: plan
                .encrypted
                .then(|| self.new_volume_key())
                .transpose()?
                .map(|key| key.1),
            format: GuestFormat::default(),
            write_cache: true,
        })
    }

    /// Deals the volume's rows out over the targets in turn, so that those of one striping group
    /// are on different targets if there are enough.
    fn allocate(&self, volume: &VolumeRecord, owner: Uuid, rows: Range<u64>) -> Result<Vec<Chunk>> {
        let count = self.targets.len();
        // Each volume starts one target further on, or small ones would all share the first.
        let targets = rows.map(|row| (row as usize + volume.nsid as usize - 1) % count);
        let mut shares = Vec::new();
        for (index, target) in self.targets.iter().enumerate() {
            let share = targets.clone().filter(|&target| target == index).count() as u32;
            let numbers = self.take_chunks(target, owner, volume.geometry, share);
            shares.push(numbers.with_context(|| format!("target {}", target.name))?);
        }
        let chunk =
            |(nth, target): (usize, usize)| Chunk { target, number: shares[target][nth / count] };
        Ok(targets.enumerate().map(chunk).collect())
    }

    fn take_chunks(
        &self,
        target: &Target,
        owner: Uuid,
        geometry: Geometry,
        count: u32,
    ) -> Result<Vec<u32>> {
        let mut control = target.route(self.record.manager()).connect()?;
        let mut numbers = Vec::new();
        let mut run = count;
        while run > 0 {
            let chunk_size = geometry.chunk_size();
            let info = control.info();
            let capacity = info.blocks / (chunk_size / u64::from(info.block_size));
            match control.allocate(owner, geometry.chunk_shift, run)? {
                Allocation::Granted(first) => {
                    let end = first.checked_add(run).filter(|&end| u64::from(end) <= capacity);
                    numbers.extend(first..end.context("it gave chunks that it does not have")?);
                    run = count - numbers.len() as u32;
                }
                Allocation::Longest(longest) if (1..run).contains(&longest) => run = longest,
                Allocation::Longest(_) => bail!(
                    "it is full: the volume needs {} of it, in chunks of {}, and {} is free; \
                     choose a smaller size, or give the target a larger --capacity",
                    Size(u64::from(count) * chunk_size),
                    Size(chunk_size),
                    Size(numbers.len() as u64 * chunk_size),
                ),
            }
        }
        Ok(numbers)
    }

    /// Frees whatever a creation or a growth that was never finished took.
    pub(super) fn roll_back(&mut self) -> Result<()> {
        for owner in self.catalog.unfinished_owners()? {
            for target in &self.targets {
                let released =
                    target.route(self.record.manager()).connect().and_then(|mut control| {
                        // A request for chunks from the process that failed must not come after this.
                        control.fence(0)?;
                        control.release(owner)
                    });
                released.with_context(|| {
                    format!("cannot free what an unfinished change took of target {}", target.name)
                })?;
            }
            self.catalog.abandon(owner)?;
        }
        Ok(())
    }
}

/// How many blocks make `size`, if a volume of this shape can have that size.
fn blocks_in(size: u64, geometry: Geometry) -> Result<u64> {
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
