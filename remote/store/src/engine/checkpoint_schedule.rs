//! How tasks ask for checkpoints and wait for them. The `checkpoint` module makes them.

use std::cell::Cell;
use std::rc::Rc;

use crate::Error;
use crate::head::Head;
use crate::journal::Journal;
use crate::runtime::{Runtime, Signal};

/// Which generations are to be folded into the map, and which have been.
pub(super) struct CheckpointSchedule {
    head: Rc<Head>,
    /// The generations before `wanted` are to be folded in, and those before `done` have been.
    wanted: Cell<u64>,
    done: Cell<u64>,
    requested: Signal,
    progressed: Signal,
}

impl CheckpointSchedule {
    pub fn new(runtime: &Runtime, head: Rc<Head>) -> Self {
        let wanted = Cell::new(0);
        let done = Cell::new(head.superblock().generation);
        Self { head, wanted, done, requested: runtime.signal(), progressed: runtime.signal() }
    }

    /// Asks for everything so far to be folded in. Returns the current generation.
    pub fn request(&self, journal: &Journal) -> u64 {
        let generation = journal.end().generation;
        self.wanted.set(generation + 1);
        self.requested.notify();
        generation
    }

    /// Asks for a checkpoint, and waits until a new generation has begun. That cannot happen before
    /// the previous checkpoint has ended.
    pub async fn end_generation(&self, journal: &Journal) -> Result<(), Error> {
        let generation = self.request(journal);
        self.progressed
            .until(|| journal.end().generation > generation || self.head.is_stopped())
            .await;
        self.head.ensure_running()
    }

    /// Waits until everything so far has been folded in, and what it replaced is free.
    pub async fn fold_all(&self, journal: &Journal) -> Result<(), Error> {
        let generation = self.request(journal);
        self.progressed.until(|| self.done.get() > generation || self.head.is_stopped()).await;
        self.head.ensure_running()
    }

    /// Waits until a checkpoint is wanted, or the store has stopped.
    pub async fn wait_for_request(&self) {
        self.requested
            .until(|| self.wanted.get() > self.done.get() || self.head.is_stopped())
            .await;
    }

    /// The generation that the running checkpoint, or else the next, folds into the map.
    pub fn oldest_generation(&self) -> u64 {
        self.done.get()
    }

    /// Wakes the tasks that wait in [`Self::end_generation`].
    pub fn note_generation_ended(&self) {
        self.progressed.notify();
    }

    /// Records that the oldest generation has been folded in, and wakes the tasks that wait for it.
    pub fn note_checkpoint_done(&self) {
        self.done.set(self.done.get() + 1);
        self.progressed.notify();
    }
}
