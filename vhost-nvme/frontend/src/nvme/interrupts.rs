//! MSI-X interrupts. The VMM does the masking, so a vector is pending here only while it has no
//! eventfd.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use super::QUEUES;
use super::bit_set::BitSet;
use super::queues::CompletionQueue;

/// The eventfd of each vector, and the vectors that were raised before they had one.
pub(super) struct Interrupts {
    eventfds: [Option<Arc<OwnedFd>>; QUEUES],
    pending: BitSet,
}

impl Default for Interrupts {
    fn default() -> Self {
        Self { eventfds: [const { None }; QUEUES], pending: BitSet::EMPTY }
    }
}

impl Interrupts {
    /// The same eventfds, for another member of a crew.
    pub(super) fn share(&self) -> Self {
        Self { eventfds: self.eventfds.clone(), pending: BitSet::EMPTY }
    }

    /// Raises each vector once, for all the entries posted to `cqs` since the last call.
    pub(super) fn announce(&mut self, cqs: &mut [CompletionQueue]) {
        let mut vectors = BitSet::EMPTY;
        for cq in cqs {
            if let Some(vector) = cq.take_due_interrupt() {
                vectors.insert(vector);
            }
        }
        for vector in vectors.iter() {
            self.raise(vector);
        }
    }

    fn raise(&mut self, vector: usize) {
        match &self.eventfds[vector] {
            // This fails only when the counter is full, and then the interrupt is due already.
            Some(eventfd) => drop(rustix::io::write(eventfd, &1u64.to_ne_bytes())),
            None => self.pending.insert(vector),
        }
    }

    /// Sets or removes a vector's eventfd, and raises the vector again if it was pending.
    pub(super) fn set(&mut self, vector: usize, eventfd: Option<OwnedFd>) {
        self.eventfds[vector] = eventfd.map(Arc::new);
        if self.pending.remove(vector) {
            self.raise(vector);
        }
    }

    /// One dword of the pending bit array.
    pub(super) fn pending(&self, index: usize) -> u32 {
        self.pending.dword(index)
    }

    pub(super) fn clear_pending(&mut self) {
        self.pending = BitSet::EMPTY;
    }
}
