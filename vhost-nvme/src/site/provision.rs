//! Making and growing a volume: its record, and its chunks on the targets.

use std::ops::Range;
use std::time::Duration;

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
    /// Makes a volume on the directory's targets. What a failure leaves, the next change frees.
    pub fn create_volume(&mut self, name: &str, plan: Plan) -> Result<()> {
        self.roll_back()?;
        let volume = self.design(name, plan)?;
        self.catalog.begin_volume(&volume)?;
        let chunks = self.obtain(&volume, volume.id, 0..volume.rows())?;
        self.catalog.finish_volume(volume.nsid, &chunks)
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
        let rows = volume.rows()..volume.geometry.rows(0..blocks).end;
        let chunks = self.obtain(&volume, owner, rows)?;
        self.catalog.finish_growth(&volume, blocks, &chunks)
    }

    /// Gets an empty chunk for each row. Nothing is written unless every target has room.
    fn obtain(
        &mut self,
        volume: &VolumeRecord,
        owner: Uuid,
        rows: Range<u64>,
    ) -> Result<Vec<Chunk>> {
        let chunks = self.allocate(volume, owner, rows).inspect_err(|_| {
            if let Err(error) = self.release(owner) {
                tracing::warn!(
                    "the next attempt will free the chunks that this one took: {error:#}"
                );
            }
        })?;
        self.clear_chunks(&chunks, volume.geometry).map(|()| chunks)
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
             --no-protect, or use a target with 16 bytes of it (--metadata 16)",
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
            let numbers = if target.record.native {
                self.take_chunks(target, owner, volume.geometry, share)
            } else {
                self.spare_chunks(index, volume.geometry).and_then(|spare| {
                    ensure!(
                        spare.len() >= share as usize,
                        full(volume.geometry, share, spare.len())
                    );
                    Ok(spare.take(share as usize).collect())
                })
            };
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
                Allocation::Longest(_) => bail!(full(geometry, count, numbers.len())),
            }
        }
        Ok(numbers)
    }

    /// Frees whatever a creation or a growth that was never finished took.
    pub(super) fn roll_back(&mut self) -> Result<()> {
        for owner in self.catalog.unfinished_owners()? {
            // Another maker's target has no fence against the zeros that may still be on their way.
            let mut linger = Duration::ZERO;
            for target in self.targets.iter().filter(|target| !target.record.native) {
                let control = target.route(self.record.manager()).connect();
                linger = linger
                    .max(control.with_context(|| format!("target {}", target.name))?.linger());
            }
            if !linger.is_zero() {
                tracing::info!(
                    "waiting {linger:?}, until no write of an unfinished change can land"
                );
                std::thread::sleep(linger);
            }
            self.release(owner)?;
        }
        Ok(())
    }

    fn release(&self, owner: Uuid) -> Result<()> {
        for target in self.targets.iter().filter(|target| target.record.native) {
            let released = target.route(self.record.manager()).connect().and_then(|mut control| {
                // A request for chunks from the process that failed must not come after this.
                control.fence(0)?;
                control.release(owner)
            });
            released.with_context(|| {
                format!("cannot free what an unfinished change took of target {}", target.name)
            })?;
        }
        self.catalog.abandon(owner)
    }
}

fn full(geometry: Geometry, needed: u32, free: usize) -> String {
    let size = |chunks: u64| Size(chunks * geometry.chunk_size());
    format!(
        "it is full: the volume needs {} of it, in chunks of {}, and {} is free; choose a smaller \
         size, or give the target a larger --capacity",
        size(needed.into()),
        size(1),
        size(free as u64),
    )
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
