//! The daemon's own I/O on a volume: importing, exporting, scrubbing and moving. It shares the
//! worker with the guest's, and so is in order with it, but no limit applies.

use std::collections::VecDeque;
use std::sync::mpsc::Sender;

use uuid::Uuid;
use vhost_nvme_spec::Status;
use vhost_nvme_transport::{Op, Tag};

use super::icmd::{Waiter, Work};
use super::{Extent, Fault, Nsid, Refusal, VolumeEngine};

/// The status of a task that met a target which has lost the guest's unflushed writes. No target
/// sends it, and no guest sees it.
pub const LOST_WRITES: Status = Status(0x7ff);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TaskKind {
    /// Fills `data` with plaintext.
    Read,
    Write,
    Flush,
    /// Flushes one of the volume's targets, even if it seems to have nothing to flush.
    FlushTarget(usize),
    /// Copies the blocks to the mirror.
    Copy,
    /// Gives the mirror a block that fails its checks, in place of one that cannot be read.
    Poison,
}

/// One command of at most [`MAX_TRANSFER`](super::MAX_TRANSFER) bytes.
#[derive(Debug)]
pub struct Task {
    pub volume: Uuid,
    pub kind: TaskKind,
    pub lba: u64,
    pub blocks: u64,
    pub data: Vec<u8>,
}

/// Where a task goes when it has ended. A fault has the target's own status.
pub type TaskReply = Sender<(Task, Result<(), Fault>)>;

#[derive(Default)]
pub(super) struct Tasks {
    waiting: VecDeque<(Task, TaskReply)>,
    running: Vec<(Tag, Task, TaskReply)>,
    /// The running ones whose outcome nobody wants, and which so wait for no connection.
    pub(super) withdrawn: Vec<Tag>,
    /// The iCMDs that have ended.
    pub(super) done: Vec<Tag>,
}

impl VolumeEngine {
    pub fn add_task(&mut self, task: Task, ended: TaskReply) {
        self.tasks.waiting.push_back((task, ended));
    }

    /// Ends a volume's tasks as soon as can be. They would keep buffers from the guest.
    pub fn withdraw_tasks(&mut self, volume: Uuid) {
        let Tasks { waiting, running, withdrawn, .. } = &mut self.tasks;
        waiting.retain(|(task, _)| task.volume != volume);
        for (tag, task, _) in running {
            if task.volume == volume && !withdrawn.contains(tag) {
                withdrawn.push(*tag);
            }
        }
    }

    pub fn has_tasks(&self) -> bool {
        !(self.tasks.waiting.is_empty() && self.tasks.running.is_empty())
    }

    /// Starts and ends what tasks it can. Returns whether there were any.
    pub fn advance_tasks(&mut self) -> bool {
        let mut progress = false;
        while let Some((task, ended)) = self.tasks.waiting.pop_front() {
            match self.start_task(&task) {
                Ok(tag) => self.tasks.running.push((tag, task, ended)),
                Err(Refusal::Failed(fault)) => drop(ended.send((task, Err(fault)))),
                Err(Refusal::Busy) => {
                    self.tasks.waiting.push_front((task, ended));
                    break;
                }
            }
            progress = true;
        }
        if !self.tasks.withdrawn.is_empty() {
            let withdrawn = self.tasks.withdrawn.clone();
            self.give_up(|tag, _| withdrawn.contains(&tag));
        }
        while let Some(tag) = self.tasks.done.pop() {
            self.tasks.withdrawn.retain(|&withdrawn| withdrawn != tag);
            let index = self.tasks.running.iter().position(|running| running.0 == tag);
            let (_, mut task, ended) =
                self.tasks.running.swap_remove(index.expect("it was started"));
            let outcome = self.collect(tag, |_, block| {
                task.data.extend_from_slice(block.data);
                Ok(())
            });
            // Whoever asked may have given up.
            let _ = ended.send((task, outcome.expect("a task fits one buffer")));
            progress = true;
        }
        progress
    }

    fn start_task(&mut self, task: &Task) -> Result<Tag, Refusal> {
        let nsid = self.find(task.volume).ok_or(Status::INVALID_NAMESPACE)?;
        // A flush is in order with nothing, and a detach needs one whatever else waits.
        if task.kind != TaskKind::Flush || self.icmds.is_full() {
            self.admit_anyone(nsid)?;
        }
        let extent = self.volume(nsid).extent(task.lba, task.blocks)?;
        match task.kind {
            TaskKind::Read => self.start_read(nsid, extent, false, Waiter::Task),
            TaskKind::Write => {
                let mut blocks = task.data.chunks_exact(self.volume(nsid).codec.block_size);
                self.start_write(nsid, extent, false, Waiter::Task, |_, data| {
                    data.copy_from_slice(blocks.next().ok_or(Status::INVALID_FIELD)?);
                    Ok(None)
                })
            }
            TaskKind::Flush => Ok(self.flush_for(Some(nsid), Waiter::Task)),
            TaskKind::FlushTarget(target) => {
                let tag = self.begin(Work::Flush(Some(nsid)), Waiter::Task, None);
                if self.namespaces[nsid].targets >> target & 1 != 0 {
                    self.targets.link(target).require_flush();
                    self.send_flushes(tag, 1 << target);
                }
                self.advance(tag);
                Ok(tag)
            }
            TaskKind::Copy | TaskKind::Poison => {
                self.start_copy(nsid, extent, task.kind == TaskKind::Poison)
            }
        }
    }

    fn start_copy(&mut self, nsid: Nsid, extent: Extent, poison: bool) -> Result<Tag, Refusal> {
        if !self.namespaces[nsid].mirror.as_ref().is_some_and(|mirror| mirror.is_live()) {
            return Err(Status::WRITE_FAULT.into());
        }
        self.admit_to_mirror(nsid, extent.range(), true)?;
        let length = extent.blocks as u32 * self.volume(nsid).codec.stride() as u32;
        let buffer = self.pool.take(length).ok_or(Refusal::Busy)?;
        let tag = self.begin(Work::Copy { nsid, extent, poison }, Waiter::Task, Some(buffer));
        // Even a block to be poisoned is read again, since the guest may have repaired it.
        self.send_data(tag, nsid, extent, |data, _| Op::Read { data, protected: false });
        Ok(tag)
    }
}
