//! Tells a quiet store from a busy one, and so decides when the `housekeeping` module works.

use std::cell::Cell;

use crate::head::Head;
use crate::runtime::{Lock, LockGuard, Runtime, Signal};

/// A store is quiet once it has had at most `QUIET_REQUESTS` requests in each of `QUIET_TICKS`
/// ticks in a row.
const QUIET_REQUESTS: u32 = 32;
const QUIET_TICKS: u32 = 4;

/// How busy the store has been lately, and whether a round of housekeeping is due.
pub(super) struct HousekeepingSchedule {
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

impl HousekeepingSchedule {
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

    pub fn is_quiet(&self) -> bool {
        self.quiet_ticks.get() >= QUIET_TICKS && !self.is_closing.get()
    }

    /// Ends housekeeping for a store that is closing. It waits for the round that is under way, and
    /// no other starts while the guard lasts.
    pub async fn end(&self) -> LockGuard<'_> {
        self.is_closing.set(true);
        self.working.acquire().await
    }

    pub fn is_closing(&self) -> bool {
        self.is_closing.get()
    }

    /// Waits for the next tick, or until the store has stopped.
    pub async fn wait_for_tick(&self, head: &Head) {
        self.ticked.until(|| self.has_ticked.take() || head.is_stopped()).await;
    }

    /// Returns the guard that a round holds, so that [`Self::end`] can wait for that round.
    pub async fn lock_round(&self) -> LockGuard<'_> {
        self.working.acquire().await
    }

    /// Starts a quiet round if the store is quiet and has changed since the last. Returns whether
    /// it did.
    pub fn begin_quiet_round(&self) -> bool {
        self.is_quiet() && self.is_due.take()
    }

    /// Ends a quiet round. One that requests interrupted is taken up again when the store is next
    /// quiet. One that failed is tried again only after another change.
    pub fn end_quiet_round(&self) {
        self.is_due.set(self.is_due.get() || !self.is_quiet());
        self.quiet_ticks.set(0);
    }
}
