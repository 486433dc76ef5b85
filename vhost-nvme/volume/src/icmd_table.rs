//! The iCMDs in flight, and the queues in which finished ones wait to be collected.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::ops::{Index, IndexMut};
use std::time::Instant;

use vhost_nvme_transport::{Slots, Tag};

use crate::Nsid;
use crate::icmd::{Icmd, MAX_ICMDS};

/// An iCMD whose completion a limit delays. These are ordered by time.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct HeldBack {
    due: Instant,
    tag: Tag,
}

/// Every iCMD in flight, by tag. The guest's commands never make it allocate.
pub(crate) struct IcmdTable {
    slots: Slots<Icmd>,
    /// The guest's iCMDs that wait for the front end to collect them, oldest first.
    done: VecDeque<Tag>,
    /// The iCMDs of tasks that wait to be collected.
    done_tasks: Vec<Tag>,
    /// The guest's iCMDs that return to `done` when their time comes, soonest first.
    held_back: BinaryHeap<Reverse<HeldBack>>,
}

impl IcmdTable {
    pub(crate) fn new() -> Self {
        Self {
            slots: Slots::new(MAX_ICMDS),
            done: VecDeque::with_capacity(MAX_ICMDS.into()),
            done_tasks: Vec::new(),
            held_back: BinaryHeap::with_capacity(MAX_ICMDS.into()),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.slots.is_full()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Icmd> {
        self.slots.iter().map(|(_, icmd)| icmd)
    }

    /// Adds an iCMD. The caller has checked that the table is not full.
    pub(crate) fn insert(&mut self, icmd: Icmd) -> Tag {
        self.slots.insert(icmd)
    }

    /// Takes out an iCMD that is in none of the queues.
    pub(crate) fn remove(&mut self, tag: Tag) -> Icmd {
        self.slots.remove(tag).expect("an iCMD ends once")
    }

    /// Queues one of the guest's iCMDs for the front end to collect.
    pub(crate) fn push_done(&mut self, tag: Tag) {
        self.done.push_back(tag);
    }

    pub(crate) fn pop_done(&mut self) -> Option<Tag> {
        self.done.pop_front()
    }

    /// Queues a task's iCMD for collection.
    pub(crate) fn push_done_task(&mut self, tag: Tag) {
        self.done_tasks.push(tag);
    }

    pub(crate) fn pop_done_task(&mut self) -> Option<Tag> {
        self.done_tasks.pop()
    }

    /// Takes one of the guest's iCMDs out of whichever queue it waits in.
    pub(crate) fn dequeue(&mut self, tag: Tag) {
        self.done.retain(|&done| done != tag);
        self.held_back.retain(|Reverse(held)| held.tag != tag);
    }

    /// Keeps an iCMD from the front end until it is due.
    pub(crate) fn hold_back(&mut self, tag: Tag) {
        self.held_back.push(Reverse(HeldBack { due: self.slots[tag].due, tag }));
    }

    /// When the next of the held-back iCMDs is due.
    pub(crate) fn next_due(&self) -> Option<Instant> {
        self.held_back.peek().map(|Reverse(held)| held.due)
    }

    /// Queues the held-back iCMDs that are due for the front end.
    pub(crate) fn release_due(&mut self, now: Instant) {
        while let Some(&Reverse(held)) = self.held_back.peek()
            && held.due <= now
        {
            self.held_back.pop();
            self.done.push_back(held.tag);
        }
    }

    /// Makes every iCMD of a namespace due `now`, whether it is held back already or still running.
    pub(crate) fn cancel_delays(&mut self, nsid: Nsid, now: Instant) {
        let icmds = self.slots.iter().filter(|(_, icmd)| icmd.is_on(nsid));
        let tags: Vec<_> = icmds.map(|(tag, _)| tag).collect();
        for tag in tags {
            self.slots[tag].due = now;
        }
        let held_back: Vec<_> = self.held_back.drain().collect();
        for Reverse(held) in held_back {
            self.hold_back(held.tag);
        }
    }
}

impl Index<Tag> for IcmdTable {
    type Output = Icmd;

    fn index(&self, tag: Tag) -> &Icmd {
        &self.slots[tag]
    }
}

impl IndexMut<Tag> for IcmdTable {
    fn index_mut(&mut self, tag: Tag) -> &mut Icmd {
        &mut self.slots[tag]
    }
}
