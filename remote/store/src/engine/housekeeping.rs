//! What a store does unasked. While it is busy, it only gives back space that was freed in bulk.
//! Once it is quiet it also checkpoints, compacts, and gives back the rest.

use std::cell::Cell;

use super::compaction::Compactor;
use super::core::Core;
use super::limits::Limits;
use crate::Error;
use crate::runtime::{Lock, LockGuard, Runtime, Signal};
use crate::space::Trim;

/// A store is quiet once it has had no more than so many requests in each of so many ticks.
const QUIET_REQUESTS: u32 = 32;
const QUIET_TICKS: u32 = 4;

/// The most discards in one tick of a busy store, so that they take a small share of its time.
const BUSY_TRIMS: usize = 16;

pub(super) struct Housekeeping {
    /// The requests since the last tick.
    requests: Cell<u32>,
    quiet_ticks: Cell<u32>,
    has_ticked: Cell<bool>,
    /// Whether anything has changed since the last round of a quiet store began.
    is_due: Cell<bool>,
    is_closing: Cell<bool>,
    ticked: Signal,
    working: Lock,
}

impl Housekeeping {
    pub fn new(runtime: &Runtime) -> Self {
        Self {
            requests: Cell::new(0),
            quiet_ticks: Cell::new(0),
            has_ticked: Cell::new(false),
            is_due: Cell::new(true),
            is_closing: Cell::new(false),
            ticked: runtime.signal(),
            working: Lock::new(runtime),
        }
    }

    pub fn note_request(&self, is_change: bool) {
        self.requests.set(self.requests.get().saturating_add(1));
        self.is_due.set(self.is_due.get() || is_change);
        if self.requests.get() > QUIET_REQUESTS {
            self.quiet_ticks.set(0);
        }
    }

    pub fn tick(&self) {
        if self.requests.take() <= QUIET_REQUESTS {
            self.quiet_ticks.set(self.quiet_ticks.get().saturating_add(1));
        }
        self.has_ticked.set(true);
        self.ticked.notify();
    }

    fn is_quiet(&self) -> bool {
        self.quiet_ticks.get() >= QUIET_TICKS && !self.is_closing.get()
    }

    /// Waits for the step that is under way. No other starts while the guard lasts.
    pub async fn end(&self) -> LockGuard<'_> {
        self.is_closing.set(true);
        self.working.acquire().await
    }
}

/// The task that keeps house.
pub(super) async fn run(core: &Core) -> Result<(), Error> {
    let (state, head) = (&core.housekeeping, &core.context.head);
    loop {
        state.ticked.until(|| state.has_ticked.take() || head.is_stopped()).await;
        head.ensure_running()?;
        let _working = state.working.acquire().await;
        let result = if state.is_quiet() && state.is_due.take() {
            let result = quiet_round(core).await;
            // A round that was interrupted is taken up again. One that failed waits for a change.
            state.is_due.set(state.is_due.get() || !state.is_quiet());
            state.quiet_ticks.set(0);
            result
        } else {
            busy_round(core).await
        };
        match result {
            // Compaction needs room to write to. Without any, blocks stay where they are.
            Ok(()) | Err(Error::Full(_)) => {}
            Err(error) => core.context.log_error(&error),
        }
    }
}

async fn busy_round(core: &Core) -> Result<(), Error> {
    if Limits::is_worth_freeing(core.map.current().cleared_keys(), core.geometry.block_size) {
        core.resume().await?;
        core.checkpoints.request(&core.journal);
    }
    // Overwrites go round about this many slots, which it would be a waste to give back.
    let keep = 3 * core.generation_entries();
    for _ in 0..BUSY_TRIMS {
        if core.space.spare() <= keep || core.housekeeping.is_closing.get() {
            break;
        }
        core.space.trim_step(Trim::SpareBeyond(keep)).await?;
    }
    Ok(())
}

async fn quiet_round(core: &Core) -> Result<(), Error> {
    core.resume().await?;
    checkpoint_if_quiet(core).await?;
    let compacted = compact_while_quiet(core).await;
    checkpoint_if_quiet(core).await?;
    while core.housekeeping.is_quiet() && core.space.trim_step(Trim::Idle).await? {
        core.context.head.ensure_running()?;
    }
    core.map.shrink();
    compacted
}

async fn checkpoint_if_quiet(core: &Core) -> Result<(), Error> {
    if core.housekeeping.is_quiet() && core.map.has_changes() {
        core.checkpoints.fold_all(&core.journal).await?;
    }
    Ok(())
}

async fn compact_while_quiet(core: &Core) -> Result<(), Error> {
    let (mut compactor, mut next) = (Compactor::default(), 0);
    while core.housekeeping.is_quiet()
        && let Some(leaf) = core.map.first_fragmented(next).await?
    {
        core.context.head.ensure_running()?;
        compactor.compact(core, leaf).await?;
        next = leaf + 1;
    }
    Ok(())
}
