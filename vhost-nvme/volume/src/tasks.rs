//! The daemon's own I/O on a volume, for importing, exporting, scrubbing and moving it.
//!
//! Tasks run on the same thread as the guest's commands, and so are ordered with them. The volume's
//! limits do not apply to tasks.

use std::collections::VecDeque;
use std::sync::mpsc::Sender;

use uuid::Uuid;
use vhost_nvme_spec::Status;
use vhost_nvme_transport::Tag;

use crate::dispatcher::Dispatcher;
use crate::icmd::Waiter;
use crate::{Fault, Refusal};

/// What a [`Task`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TaskKind {
    /// Appends the blocks' plaintext to [`Task::data`].
    Read,
    /// Writes the plaintext in [`Task::data`].
    Write,
    /// Flushes the volume.
    Flush,
    /// Flushes one of the volume's targets, even if it seems to have nothing to flush.
    FlushTarget(usize),
    /// Copies the blocks to the mirror.
    Copy,
    /// Gives the mirror a block that fails its checks, in place of one that cannot be read.
    Poison,
}

/// One command of the daemon's own, of at most [`MAX_TRANSFER`](crate::MAX_TRANSFER) bytes.
#[derive(Debug)]
pub struct Task {
    /// The UUID of the volume.
    pub volume: Uuid,
    /// What to do.
    pub kind: TaskKind,
    /// The first block.
    pub lba: u64,
    /// How many blocks.
    pub blocks: u64,
    /// The plaintext that is read or written.
    pub data: Vec<u8>,
}

/// Where a task is sent, with its outcome, when it has ended. A fault has the target's own status,
/// and not the one that a guest would get.
pub type TaskReply = Sender<(Task, Result<(), Fault>)>;

/// A task that has not ended.
struct Submitted {
    task: Task,
    reply: TaskReply,
}

impl Submitted {
    fn end(self, outcome: Result<(), Fault>) {
        // Whoever asked may have given up.
        let _ = self.reply.send((self.task, outcome));
    }
}

/// A task that has an iCMD.
struct Running {
    tag: Tag,
    submitted: Submitted,
}

/// The tasks that have not ended. They start in the order in which they were added.
#[derive(Default)]
pub(crate) struct TaskQueue {
    waiting: VecDeque<Submitted>,
    running: Vec<Running>,
}

impl TaskQueue {
    pub(crate) fn add(&mut self, task: Task, reply: TaskReply) {
        self.waiting.push_back(Submitted { task, reply });
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.waiting.is_empty() && self.running.is_empty()
    }

    /// Drops a volume's waiting tasks, and marks its running ones as withdrawn.
    pub(crate) fn withdraw(&mut self, volume: Uuid, dispatcher: &mut Dispatcher) {
        self.waiting.retain(|submitted| submitted.task.volume != volume);
        for running in &self.running {
            if running.submitted.task.volume == volume {
                dispatcher.withdraw(running.tag);
            }
        }
    }

    /// Starts and ends what tasks it can. Returns whether there were any.
    pub(crate) fn advance(&mut self, dispatcher: &mut Dispatcher) -> bool {
        let mut progress = false;
        while let Some(submitted) = self.waiting.pop_front() {
            match start(&submitted.task, dispatcher) {
                Ok(tag) => self.running.push(Running { tag, submitted }),
                Err(Refusal::Failed(fault)) => submitted.end(Err(fault)),
                Err(Refusal::Busy) => {
                    self.waiting.push_front(submitted);
                    break;
                }
            }
            progress = true;
        }
        if self.running.iter().any(|running| dispatcher.icmds()[running.tag].is_withdrawn) {
            dispatcher.give_up(|icmd| icmd.is_withdrawn);
        }
        while let Some(tag) = dispatcher.next_done_task() {
            let index = self.running.iter().position(|running| running.tag == tag);
            let mut submitted = self.running.swap_remove(index.expect("it was started")).submitted;
            let outcome = dispatcher.collect(tag, |_, block| {
                submitted.task.data.extend_from_slice(block.data);
                Ok(())
            });
            submitted.end(outcome.expect("a task fits one buffer"));
            progress = true;
        }
        progress
    }
}

/// Starts a task's iCMD.
fn start(task: &Task, dispatcher: &mut Dispatcher) -> Result<Tag, Refusal> {
    let nsid = dispatcher.namespaces().find(task.volume).ok_or(Status::INVALID_NAMESPACE)?;
    // A flush needs no ordering with other commands, and a detach needs one whatever else waits.
    if task.kind != TaskKind::Flush || dispatcher.icmds().is_full() {
        dispatcher.admit_any(nsid)?;
    }
    let volume = dispatcher.namespaces()[nsid].volume();
    let extent = volume.extent(task.lba, task.blocks)?;
    match task.kind {
        TaskKind::Read => dispatcher.read(nsid, extent, false, Waiter::Task),
        TaskKind::Write => {
            let mut blocks = task.data.chunks_exact(volume.codec.block_size);
            dispatcher.write(nsid, extent, false, Waiter::Task, |_, data| {
                data.copy_from_slice(blocks.next().ok_or(Status::INVALID_FIELD)?);
                Ok(None)
            })
        }
        TaskKind::Flush => Ok(dispatcher.flush(Some(nsid), Waiter::Task)),
        TaskKind::FlushTarget(target) => Ok(dispatcher.flush_target(nsid, target)),
        TaskKind::Copy => dispatcher.copy_to_mirror(nsid, extent, false),
        TaskKind::Poison => dispatcher.copy_to_mirror(nsid, extent, true),
    }
}
