//! What the controllers of one [`Crew`] tell each other.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};

use super::QUEUES;
use super::queues::Doorbell;
use crate::Health;
use crate::crew::{Crew, MAX_WORKERS};

/// A member's [`Health::io_counters`], on a cache line of their own.
#[derive(Default)]
#[repr(align(64))]
struct IoCounters([AtomicU64; 4]);

/// The memory that all of a crew's controllers share.
struct Shared {
    /// The values of the lent queues' doorbells, whose trapped writes reach only the first reactor.
    doorbells: [AtomicU32; 2 * QUEUES],
    counters: [IoCounters; MAX_WORKERS],
}

/// One controller's link to the rest of its crew.
#[derive(Clone)]
pub(super) struct CrewMembership {
    crew: Arc<Crew>,
    /// This controller's number in the crew. The first reactor's is zero.
    worker: usize,
    shared: Arc<Shared>,
}

impl CrewMembership {
    /// The first reactor's membership of a new crew.
    pub(super) fn first(crew: Arc<Crew>) -> Self {
        let shared =
            Shared { doorbells: [const { AtomicU32::new(0) }; _], counters: Default::default() };
        Self { crew, worker: 0, shared: Arc::new(shared) }
    }

    /// Another worker's membership of the same crew.
    pub(super) fn for_worker(&self, worker: usize) -> Self {
        Self { worker, ..self.clone() }
    }

    pub(super) fn crew(&self) -> &Crew {
        &self.crew
    }

    pub(super) fn is_first(&self) -> bool {
        self.worker == 0
    }

    /// For a member, the latest value of a doorbell that the first reactor has forwarded.
    pub(super) fn forwarded_doorbell(&self, doorbell: Doorbell) -> Option<u32> {
        (!self.is_first()).then(|| self.shared.doorbells[doorbell.0].load(SeqCst))
    }

    /// Sets the value that the members find for a doorbell, without waking them.
    pub(super) fn set_doorbell(&self, doorbell: Doorbell, value: u32) {
        self.shared.doorbells[doorbell.0].store(value, SeqCst);
    }

    /// Forwards a trapped write to the member that has the queue.
    pub(super) fn forward_doorbell(&self, worker: usize, doorbell: Doorbell, value: u32) {
        self.set_doorbell(doorbell, value);
        self.crew.waker(worker).wake();
    }

    /// Makes a member's counters show in the SMART log. That must happen before the guest sees the
    /// completions that they count.
    pub(super) fn publish_counters(&self, health: &Health) {
        if !self.is_first() {
            let IoCounters(published) = &self.shared.counters[self.worker];
            for (published, count) in published.iter().zip(health.io_counters()) {
                published.store(count, SeqCst);
            }
        }
    }

    /// Adds what every member has published to `health`.
    pub(super) fn add_counters_to(&self, health: &mut Health) {
        for IoCounters(counts) in &self.shared.counters {
            health.add_io_counters(counts.each_ref().map(|count| count.load(SeqCst)));
        }
    }
}
