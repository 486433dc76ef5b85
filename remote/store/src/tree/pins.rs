//! Pins, which keep a checkpoint from freeing the pages and slots that a task is still reading.

use std::cell::Cell;

use crate::runtime::{Runtime, Signal};

/// Counts the tasks that may still read pages or slots which an older root leads to.
pub(crate) struct Pins {
    /// Which of the two counts new pins join.
    phase: Cell<usize>,
    counts: [Cell<usize>; 2],
    dropped: Signal,
}

impl Pins {
    pub fn new(runtime: &Runtime) -> Self {
        Self { phase: Cell::new(0), counts: Default::default(), dropped: runtime.signal() }
    }

    /// Takes a pin, which a task must do before it looks at a root. Checkpoints wait for pins, so a
    /// task that holds one may wait for nothing but the disk.
    pub fn pin(&self) -> Pin<'_> {
        let count = &self.counts[self.phase.get()];
        count.set(count.get() + 1);
        Pin { count, dropped: &self.dropped }
    }

    /// Waits until the pins that exist now are gone. Only the checkpoint calls it.
    pub async fn wait_for_earlier(&self) {
        let old = self.phase.replace(1 - self.phase.get());
        self.dropped.until(|| self.counts[old].get() == 0).await;
    }
}

/// While it lasts, no page or slot that the root led to when it was taken is reused.
pub(crate) struct Pin<'a> {
    count: &'a Cell<usize>,
    dropped: &'a Signal,
}

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        self.count.set(self.count.get() - 1);
        if self.count.get() == 0 {
            self.dropped.notify();
        }
    }
}
