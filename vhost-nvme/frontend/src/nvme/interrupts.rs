//! MSI-X. The VMM does the masking; a vector is pending here only until it has an eventfd.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use super::QUEUES;

pub(super) struct Interrupts {
    eventfds: [Option<Arc<OwnedFd>>; QUEUES],
    pending: u128,
}

impl Default for Interrupts {
    fn default() -> Self {
        Self { eventfds: [const { None }; QUEUES], pending: 0 }
    }
}

impl Interrupts {
    /// The same eventfds, for another worker.
    pub(super) fn share(&self) -> Self {
        Self { eventfds: self.eventfds.clone(), pending: 0 }
    }

    pub(super) fn raise(&mut self, vector: usize) {
        match &self.eventfds[vector] {
            // This fails only when the counter is full, and then the interrupt is due already.
            Some(eventfd) => drop(rustix::io::write(eventfd, &1u64.to_ne_bytes())),
            None => self.pending |= 1 << vector,
        }
    }

    pub(super) fn set(&mut self, vector: usize, eventfd: Option<OwnedFd>) {
        self.eventfds[vector] = eventfd.map(Arc::new);
        if self.pending & 1 << vector != 0 {
            self.pending &= !(1 << vector);
            self.raise(vector);
        }
    }

    /// One dword of the pending bit array.
    pub(super) fn pending(&self, index: usize) -> u32 {
        self.pending.checked_shr(32 * index as u32).unwrap_or(0) as u32
    }

    pub(super) fn clear_pending(&mut self) {
        self.pending = 0;
    }
}
