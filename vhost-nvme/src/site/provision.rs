//! Making a volume: its record, and its chunks on the targets.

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
        let made = self
            .allocate(&volume)
            .and_then(|chunks| self.catalog.finish_volume(volume.nsid, &chunks));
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
        let block_size = u64::from(first.record.block_size);
        ensure!(
            plan.size.is_multiple_of(block_size),
            "a size of {} is not a whole number of {block_size}-byte blocks; try {}",
            Size(plan.size),
            Size(plan.size / block_size * block_size).0.max(block_size)
        );
        let geometry = Geometry {
            block_shift: block_size.ilog2() as u8,
            chunk_shift: plan.chunk_shift,
            stripe_shift: plan.stripe_shift,
            group_shift: plan.group_shift.unwrap_or(self.targets.len().ilog2() as u8),
        };
        let blocks = plan.size / block_size;
        ensure!(
            geometry.can_hold(blocks),
            "a volume has at most {} chunks; choose a smaller --size or a larger --chunk-size",
            Geometry::MAX_ROWS
        );
        Ok(VolumeRecord {
            nsid: volumes.len() as u32 + 1,
            name: name.to_owned(),
            id: Uuid::new_v4(),
            state: VolumeState::Creating,
            blocks,
            geometry,
            protected: plan.protected,
            wrapped_key: plan
                .encrypted
                .then(|| self.new_volume_key())
                .transpose()?
                .map(|key| key.1),
            format: GuestFormat::default(),
        })
    }

    /// Deals the volume's rows out over the targets in turn, so that those of one striping group
    /// are on different targets if there are enough.
    fn allocate(&self, volume: &VolumeRecord) -> Result<Vec<Chunk>> {
        let rows = volume.geometry.rows(0..volume.blocks).end as usize;
        let count = self.targets.len();
        // Each volume starts one target further on, or small ones would all share the first.
        let target_of = |row: usize| (row + volume.nsid as usize - 1) % count;
        let mut shares = Vec::new();
        for (index, target) in self.targets.iter().enumerate() {
            let share = (0..rows).filter(|&row| target_of(row) == index).count();
            let numbers = self.take_chunks(target, volume, share as u32);
            shares.push(numbers.with_context(|| format!("target {}", target.name))?);
        }
        let chunk =
            |row| Chunk { target: target_of(row), number: shares[target_of(row)][row / count] };
        Ok((0..rows).map(chunk).collect())
    }

    fn take_chunks(&self, target: &Target, volume: &VolumeRecord, count: u32) -> Result<Vec<u32>> {
        let mut control = self.connect(target)?;
        let mut numbers = Vec::new();
        let mut run = count;
        while run > 0 {
            let chunk_size = volume.geometry.chunk_size();
            let info = control.info();
            let capacity = info.blocks / (chunk_size / u64::from(info.block_size));
            match control.allocate(volume.id, volume.geometry.chunk_shift, run)? {
                Allocation::Granted(first) => {
                    let end = first.checked_add(run).filter(|&end| u64::from(end) <= capacity);
                    numbers.extend(first..end.context("it gave chunks that it does not have")?);
                    run = count - numbers.len() as u32;
                }
                Allocation::Longest(longest) if (1..run).contains(&longest) => run = longest,
                Allocation::Longest(_) => bail!(
                    "it is full: the volume needs {} of it, in chunks of {}, and {} is free; \
                     choose a smaller --size, or give the target a larger --capacity",
                    Size(u64::from(count) * chunk_size),
                    Size(chunk_size),
                    Size(numbers.len() as u64 * chunk_size),
                ),
            }
        }
        Ok(numbers)
    }

    /// Frees whatever a volume that was never finished took.
    pub(super) fn roll_back(&mut self) -> Result<()> {
        let unfinished = self.catalog.volumes()?.pop_if(|last| last.state == VolumeState::Creating);
        let Some(volume) = unfinished else { return Ok(()) };
        for target in &self.targets {
            let released = self.connect(target).and_then(|mut control| {
                // A request for chunks from the process that failed must not come after this.
                control.fence()?;
                control.release(volume.id)
            });
            released.with_context(|| {
                format!("cannot free the unfinished volume {:?} on {}", volume.name, target.name)
            })?;
        }
        self.catalog.abandon_volume(volume.nsid)
    }
}
