//! The crash-safe store.
//!
//! A block is never overwritten. Its new data goes to a free slot, and then one journal record
//! switches the block to that slot and to its new metadata. A checkpoint folds the journal into the
//! map. To follow a write, read `request_task`, `write`, `core` and `checkpoint`.

mod checkpoint;
mod checkpoint_schedule;
mod chunks;
mod compaction;
mod core;
mod failure;
mod housekeeping;
mod housekeeping_schedule;
mod limits;
mod open;
mod read;
mod recovery;
mod request_task;
mod sequencer;
mod write;

use std::os::fd::BorrowedFd;
use std::path::Path;
use std::rc::Rc;

use uuid::Uuid;

use self::core::Context;
pub(crate) use self::limits::Limits;
use self::open::open_head;
use self::recovery::Recovery;
use self::request_task::{Mailbox, RequestState, Shared};
use self::sequencer::Sequencer;
use crate::disk::{Disk, RealDisk};
use crate::head::boot_id;
use crate::runtime::Executor;
use crate::{
    Action, Blocks, CacheEpoch, Completion, Error, Identity, Request, RequestId, Settings, Store,
    Tuning,
};

/// The store takes no more reads and writes while it has this many requests, or this many bytes of
/// data. The target allows each association far less, so that one whose writes must wait holds up
/// no other.
const MAX_REQUESTS: usize = 4096;
const MAX_BYTES: usize = 128 << 20;

/// Submitted requests are dispatched as soon as they come to this many bytes. If a host's whole
/// queue went at once, the disk, this thread and the host would take turns, and not work at the
/// same time.
const DISPATCH_BYTES: usize = 32 << 10;

/// A store in files, or on a block device. Dropping it is like killing its process.
pub struct DiskStore {
    identity: Identity,
    executor: Executor,
    shared: Rc<Shared>,
    /// The mailbox of each request task, by the identifier that its requests have.
    mailboxes: Vec<Rc<Mailbox>>,
    /// The request tasks that have no request.
    idle: Vec<RequestId>,
    /// The bytes of the reads and writes that have not been collected.
    bytes: usize,
    /// How much of that has been submitted since the tasks last ran.
    undispatched: usize,
    /// Whether a request has been submitted since the last tick. If none has, spare memory is
    /// freed.
    was_used: bool,
}

// SAFETY: every `Rc` and `Cell` here is reachable only through this value, which hands none out, so
// they all move to another thread together. The disk shares only `Send` values with its threads.
unsafe impl Send for DiskStore {}

impl DiskStore {
    /// Opens or creates the store in `dir`, with its blocks on `device` if there is one. This blocks.
    pub fn open(
        dir: &Path,
        device: Option<&Path>,
        settings: &Settings,
        tuning: Tuning,
    ) -> Result<Self, Error> {
        settings.check()?;
        tuning.check()?;
        let disk = Box::new(RealDisk::open(dir, device, tuning)?);
        Self::open_on(disk, settings, Limits::new(tuning), boot_id())
    }

    /// Opens or creates the store on any disk, such as a simulated one.
    pub(crate) fn open_on(
        disk: Box<dyn Disk>,
        settings: &Settings,
        limits: Limits,
        boot: Uuid,
    ) -> Result<Self, Error> {
        let mut executor = Executor::new(disk);
        let runtime = executor.runtime().clone();
        let settings = settings.clone();
        let shared = executor.block_on(async move {
            let head = Rc::new(open_head(&runtime, &settings, boot).await?);
            let sequencer = Sequencer::new(&runtime);
            let recovery = Recovery::new(Rc::new(Context::new(runtime, head, limits, boot)));
            match recovery.core().await?.resume().await {
                // A full store that has been opened before can still be read, and each change tries
                // again to resume it.
                Err(error @ Error::Full(_)) if recovery.context().head.superblock().opening > 0 => {
                    recovery.context().log_error(&error);
                }
                result => result?,
            }
            Ok::<_, Error>(Rc::new(Shared { recovery, sequencer, finished: Default::default() }))
        })?;
        let identity = shared.recovery.context().head.superblock().identity();
        Ok(Self {
            identity,
            executor,
            shared,
            mailboxes: Vec::new(),
            idle: Vec::new(),
            bytes: 0,
            undispatched: 0,
            was_used: false,
        })
    }

    /// Takes a request task that has no request, or starts another if there is none.
    fn idle_task(&mut self) -> RequestId {
        self.idle.pop().unwrap_or_else(|| {
            let id = RequestId(self.mailboxes.len());
            let runtime = self.executor.runtime();
            let mailbox = Rc::new(Mailbox::new(runtime));
            runtime.spawn(request_task::run(self.shared.clone(), mailbox.clone(), id));
            self.mailboxes.push(mailbox);
            id
        })
    }

    /// The bytes of the blocks that an action reads or writes.
    fn length_of(&self, action: &Action) -> usize {
        let (Action::Read(blocks) | Action::Write(blocks)) = action else { return 0 };
        (blocks.end.0 - blocks.start.0) as usize * self.identity.geometry.stride()
    }
}

impl Store for DiskStore {
    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn epoch(&self) -> CacheEpoch {
        self.shared.recovery.context().head.epoch()
    }

    fn has_room(&self) -> bool {
        self.mailboxes.len() - self.idle.len() < MAX_REQUESTS && self.bytes < MAX_BYTES
    }

    fn submit(&mut self, request: Request, data: &[u8]) -> RequestId {
        let id = self.idle_task();
        let length = self.length_of(&request.action);
        self.shared.sequencer.add(id, &request);
        let mut state = match self.mailboxes[id.0].state.take() {
            Some(mut state) => {
                state.request = request;
                state
            }
            None => Box::new(RequestState {
                request,
                reader: Default::default(),
                writer: Default::default(),
                result: Ok(0),
            }),
        };
        if let Action::Write(_) = state.request.action {
            state.writer.fill(self.executor.runtime(), self.identity.geometry, &data[..length]);
        }
        self.mailboxes[id.0].submit(state);
        self.bytes += length;
        self.was_used = true;
        self.undispatched += length;
        if self.undispatched >= DISPATCH_BYTES {
            self.dispatch();
        }
        id
    }

    fn dispatch(&mut self) -> bool {
        self.undispatched = 0;
        self.executor.run_ready();
        !self.shared.finished.borrow().is_empty()
    }

    fn advance(&mut self) {
        self.undispatched = 0;
        self.executor.advance();
    }

    fn collect(&mut self, deliver: &mut dyn FnMut(Completion<'_>)) {
        for id in self.shared.finished.borrow_mut().drain(..) {
            let mut state =
                self.mailboxes[id.0].state.take().expect("its worker has handed it back");
            let blocks = if state.result.is_ok() {
                state.reader.blocks(self.identity.geometry)
            } else {
                Blocks::NONE
            };
            deliver(Completion { id, result: state.result, blocks });
            state.reader.clear(self.executor.runtime());
            state.writer.clear(self.executor.runtime());
            self.bytes -= self.length_of(&state.request.action);
            self.mailboxes[id.0].state.set(Some(state));
            self.idle.push(id);
        }
    }

    fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        self.executor.runtime().disk().descriptors()
    }

    fn is_busy(&self) -> bool {
        self.executor.is_busy() || !self.shared.finished.borrow().is_empty()
    }

    fn tick(&mut self) {
        if let Some(core) = self.shared.recovery.running() {
            core.housekeeping.tick();
        }
        if !std::mem::take(&mut self.was_used) {
            self.executor.runtime().buffers.shrink();
            for id in &self.idle {
                self.mailboxes[id.0].state.take();
            }
        }
    }

    fn close(mut self: Box<Self>) -> Result<(), Error> {
        let shared = self.shared.clone();
        self.executor.block_on(async move {
            shared.sequencer.wait_for_all().await;
            shared.recovery.close().await
        })
    }
}
