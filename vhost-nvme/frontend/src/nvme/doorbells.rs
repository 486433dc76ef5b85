//! Where the guest writes its doorbells.
//!
//! It has three ways: a write to BAR0 that the VMM traps, a write to a page of BAR0 that the VMM
//! has mapped, and shadow doorbells in its own memory (section 7.13). With shadow doorbells it also
//! writes to BAR0, but only when it passes the *event index* that the controller has set.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering, fence};

use vhost_nvme_spec::{Command, Status};
use vhost_nvme_sys::shared_memory::SharedDwords;

use super::bar::DOORBELLS;
use super::queues::Doorbell;
use super::state::Live;
use super::{PAGE, QUEUES};
use crate::guest_memory::GuestMemory;

/// The guest addresses of one doorbell's shadow and of its event index.
#[derive(Clone, Copy)]
struct Shadow {
    value: u64,
    event_index: u64,
}

impl Shadow {
    /// A doorbell's shadow, if the guest has set shadows up.
    fn of(doorbell: Doorbell, live: &Live) -> Option<Self> {
        if !has_shadows(live) {
            return None;
        }
        let [value, event_index] = live.shadow.map(|page| page + 4 * doorbell.0 as u64);
        Some(Self { value, event_index })
    }

    /// The shadow from which to read a doorbell. Linux shadows no admin doorbell, so those are
    /// always read from BAR0.
    fn in_use(doorbell: Doorbell, live: &Live) -> Option<Self> {
        if doorbell.is_admin() { None } else { Self::of(doorbell, live) }
    }
}

/// Reads and writes the doorbells that the guest rings without a trap.
#[derive(Clone, Default)]
pub(super) struct Doorbells {
    /// BAR0 as a file, if the VMM may map the doorbells.
    mapped_bar: Option<Arc<SharedDwords>>,
}

impl Doorbells {
    /// Maps `bar`, which is there if the VMM may map the doorbells.
    pub(super) fn open(bar: Option<File>) -> io::Result<Self> {
        Ok(Self { mapped_bar: bar.map(SharedDwords::open).transpose()?.map(Arc::new) })
    }

    /// The file that the VMM may map, if there is one.
    pub(super) fn file(&self) -> Option<BorrowedFd<'_>> {
        self.mapped_bar.as_ref().map(|bar| bar.as_fd())
    }

    fn mapped(&self, doorbell: Doorbell) -> Option<&AtomicU32> {
        self.mapped_bar.as_ref().map(|bar| &bar[DOORBELLS / 4 + doorbell.0])
    }

    /// Whether a trapped write is the only way to learn a doorbell's value.
    pub(super) fn is_only_trapped(&self, doorbell: Doorbell, live: &Live) -> bool {
        Shadow::in_use(doorbell, live).is_none() && self.mapped_bar.is_none()
    }

    /// Reads a doorbell from its shadow or from the mapped page, if it has either.
    pub(super) fn read(
        &self,
        doorbell: Doorbell,
        live: &Live,
        memory: &GuestMemory,
    ) -> Option<u32> {
        match Shadow::in_use(doorbell, live) {
            Some(shadow) => memory.load(shadow.value).ok(),
            None => self.mapped(doorbell).map(|mapped| mapped.load(Ordering::Acquire)),
        }
    }

    /// Stores a doorbell's value in the mapped page, if there is one.
    pub(super) fn store_mapped(&self, doorbell: Doorbell, value: u32) {
        if let Some(mapped) = self.mapped(doorbell) {
            mapped.store(value, Ordering::Relaxed);
        }
    }

    /// Makes a doorbell's mapped value, shadow and event index agree with its queue. It is for when
    /// the queue or the shadow is new.
    pub(super) fn initialize(&self, doorbell: Doorbell, live: &Live, memory: &GuestMemory) {
        let value = live.doorbell_value(doorbell).unwrap_or(0);
        self.store_mapped(doorbell, value);
        if let Some(shadow) = Shadow::of(doorbell, live) {
            // If the VMM has unmapped the shadows, that stops the guest's queues and nothing else.
            let _ = memory.store(shadow.value, value);
            let _ = memory.store(shadow.event_index, value);
        }
    }

    /// Doorbell Buffer Config, by which the guest sets up shadow doorbells.
    pub(super) fn configure_shadows(
        &self,
        command: &Command,
        live: &mut Live,
        memory: &GuestMemory,
    ) -> Result<(), Status> {
        let is_usable =
            |page: u64| page.is_multiple_of(PAGE) && memory.check(page, 8 * QUEUES, true).is_ok();
        let [shadows, event_indices] = command.dptr;
        if !is_usable(shadows) || !is_usable(event_indices) || shadows == event_indices {
            return Err(Status::INVALID_FIELD);
        }
        live.shadow = command.dptr;
        for doorbell in Doorbell::of_queues(1..live.queues_used()) {
            self.initialize(doorbell, live, memory);
        }
        arm_admin(live, memory);
        Ok(())
    }
}

/// Whether the guest has set up shadow doorbells.
pub(super) fn has_shadows(live: &Live) -> bool {
    live.shadow != [0; 2]
}

/// Sets a doorbell's event index so that the guest traps the next time that it rings.
fn arm(doorbell: Doorbell, live: &Live, memory: &GuestMemory) {
    if let Some(shadow) = Shadow::of(doorbell, live)
        && let Some(value) = live.doorbell_value(doorbell)
    {
        let _ = memory.store(shadow.event_index, value);
    }
}

/// Arms the admin doorbells, so that a driver which does shadow them still traps for every command.
pub(super) fn arm_admin(live: &Live, memory: &GuestMemory) {
    for doorbell in Doorbell::of_queues(0..1) {
        arm(doorbell, live, memory);
    }
}

/// Arms every doorbell that could give the controller work, except those of lent queues.
pub(super) fn arm_all(live: &Live, memory: &GuestMemory) {
    for doorbell in Doorbell::of_queues(0..live.queues_used()) {
        // A completion queue's head matters only while that queue is full.
        let matters = doorbell.is_submission() || !live.cqs[doorbell.qid()].has_room();
        if matters && live.holder(doorbell) == 0 {
            arm(doorbell, live, memory);
        }
    }
    fence(Ordering::SeqCst);
}

/// Puts the event indices of a busy submission queue and of its completion queue just behind their
/// doorbells. Left where they were, they would make the guest trap each time round the queue.
/// [`arm_all`] must be called before the reactor sleeps.
pub(super) fn disarm(sqid: usize, live: &Live, memory: &GuestMemory) {
    for doorbell in [Doorbell::of_sq(sqid), Doorbell::of_cq(live.sqs[sqid].cqid())] {
        // A queue that has just been deleted names the admin completion queue, which stays armed.
        if let Some(shadow) = Shadow::in_use(doorbell, live)
            && let Some(ring) = live.ring(doorbell)
        {
            let last = u32::from(ring.entries()) - 1;
            let behind = ring.doorbell_value(doorbell).checked_sub(1).unwrap_or(last);
            let _ = memory.store(shadow.event_index, behind);
        }
    }
}
