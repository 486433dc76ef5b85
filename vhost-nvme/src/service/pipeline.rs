//! Running tasks on an open volume, several at a time.

use std::sync::mpsc;
use std::sync::mpsc::Receiver;

use anyhow::{Result, anyhow};
use vhost_nvme_remote::extension::ROLLED_BACK;
use vhost_nvme_spec::Status;
use vhost_nvme_volume::{Fault, LOST_WRITES, Task, TaskKind, TaskReply};

use super::access::VolumeAccess;
use crate::runtime::Handle;

/// The most tasks in flight. They share a pool of 32 large buffers with the guest.
const DEPTH: usize = 8;

/// A task that has ended, with how it went, as the reactor sends it back.
pub(super) type Outcome = (Task, Result<(), Fault>);

/// Adjacent blocks of a volume, as the guest counts them.
#[derive(Clone, Copy)]
pub(super) struct BlockRange {
    pub(super) lba: u64,
    pub(super) blocks: u64,
}

impl BlockRange {
    /// For a task that has no blocks, such as a flush.
    pub(super) const NONE: Self = Self { lba: 0, blocks: 0 };
}

/// Sends tasks to the device of an open volume, with up to [`DEPTH`] in flight. Dropping it
/// withdraws those that have not ended.
pub(super) struct TaskPipeline<'a> {
    access: &'a VolumeAccess<'a>,
    sender: TaskReply,
    outcomes: Receiver<Outcome>,
    in_flight: usize,
}

impl<'a> TaskPipeline<'a> {
    pub(super) fn new(access: &'a VolumeAccess<'a>) -> Self {
        let (sender, outcomes) = mpsc::channel();
        Self { access, sender, outcomes, in_flight: 0 }
    }

    /// Starts a task. If that fills the pipeline, waits for a task to end, and returns that.
    pub(super) fn push(
        &mut self,
        kind: TaskKind,
        BlockRange { lba, blocks }: BlockRange,
        data: Vec<u8>,
    ) -> Result<Option<Outcome>> {
        let task = Task { volume: self.access.volume.id, kind, lba, blocks, data };
        self.access.handle.submit(task, self.sender.clone());
        self.in_flight += 1;
        if self.in_flight < DEPTH { Ok(None) } else { self.pop() }
    }

    /// Waits for a task to end, if any is in flight.
    fn pop(&mut self) -> Result<Option<Outcome>> {
        if self.in_flight == 0 {
            return Ok(None);
        }
        let outcome = Handle::wait(&self.outcomes)?;
        self.in_flight -= 1;
        Ok(Some(outcome))
    }

    /// Runs a task for each of `extents`, and gives `ended` their outcomes in any order.
    pub(super) fn run(
        mut self,
        kind: TaskKind,
        extents: impl Iterator<Item = Result<BlockRange>>,
        mut ended: impl FnMut(Outcome) -> Result<()>,
    ) -> Result<()> {
        for extent in extents {
            if let Some(outcome) = self.push(kind, extent?, Vec::new())? {
                ended(outcome)?;
            }
        }
        self.finish(ended)
    }

    /// Waits for the tasks in flight, and gives `ended` their outcomes.
    pub(super) fn finish(mut self, mut ended: impl FnMut(Outcome) -> Result<()>) -> Result<()> {
        while let Some(outcome) = self.pop()? {
            ended(outcome)?;
        }
        Ok(())
    }
}

impl Drop for TaskPipeline<'_> {
    fn drop(&mut self) {
        if self.in_flight > 0 {
            self.access.handle.withdraw_tasks(self.access.volume.id);
        }
    }
}

/// Returns a task that succeeded, or an error that tells the user what to do about its failure.
pub(super) fn succeeded((task, outcome): Outcome) -> Result<Task> {
    let Err(Fault { status, lba, .. }) = outcome else { return Ok(task) };
    let lba = lba.map_or(task.lba, |lba| lba.0);
    Err(match status {
        Status::CAPACITY_EXCEEDED => anyhow!("a target's disk is full; make room on it"),
        Status::ACCESS_DENIED | Status::INVALID_NAMESPACE => {
            anyhow!("another host has taken the volume")
        }
        ROLLED_BACK => anyhow!(
            "a target is an older copy of itself, and lacks writes that were flushed; start it on \
             its latest directory, or run `vhost-nvme target accept-rollback`"
        ),
        LOST_WRITES => anyhow!(
            "a target has lost writes that the guest had not flushed, as in a power cut. That is no \
             damage, but nothing can be read from it while that guest may count on them; reboot the \
             guest, or run `vhost-nvme volume detach --force`, and try again"
        ),
        _ if status.is_path_error() => anyhow!("a target is out of reach; bring it back"),
        _ if status.is_integrity_error() => anyhow!(
            "block {lba} is damaged; `vhost-nvme volume scrub` lists all such, and writing them \
             again repairs them"
        ),
        _ => anyhow!("a target failed a command at block {lba} with {status:?}; its log says why"),
    })
}

/// Whether a task failed because of what is stored.
pub(super) fn is_damaged((_, outcome): &Outcome) -> bool {
    outcome.is_err_and(|fault| fault.status.is_integrity_error())
}

/// Each block of a task, as an extent of its own.
pub(super) fn blocks_of(task: &Task) -> impl Iterator<Item = Result<BlockRange>> + use<> {
    (task.lba..task.lba + task.blocks).map(|lba| Ok(BlockRange { lba, blocks: 1 }))
}
