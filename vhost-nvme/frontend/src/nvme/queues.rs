//! Submission and completion queues (section 4.1), as plain data that the journal can store.
//!
//! A command is taken only once a completion entry is reserved for it, so completing it never
//! waits for room.

use vhost_nvme_spec::registers::{CQES, SQES};
use vhost_nvme_spec::wire_struct;

use crate::guest_memory::{BadAddress, GuestMemory};

/// A doorbell's number. `2n` is submission queue `n`'s tail, and `2n + 1` is completion queue
/// `n`'s head.
#[derive(Clone, Copy)]
pub(super) struct Doorbell(pub(super) usize);

impl Doorbell {
    pub(super) fn of_sq(sqid: usize) -> Self {
        Self(2 * sqid)
    }

    pub(super) fn of_cq(cqid: usize) -> Self {
        Self(2 * cqid + 1)
    }

    /// Both doorbells of each of these queue identifiers, in order.
    pub(super) fn of_queues(qids: std::ops::Range<usize>) -> impl Iterator<Item = Self> {
        (2 * qids.start..2 * qids.end).map(Self)
    }

    pub(super) fn qid(self) -> usize {
        self.0 / 2
    }

    pub(super) fn is_submission(self) -> bool {
        self.0.is_multiple_of(2)
    }

    pub(super) fn is_admin(self) -> bool {
        self.qid() == 0
    }
}

wire_struct! {
    /// What both kinds of queue have: a circular buffer in guest memory, with a head and a tail.
    pub(crate) Ring [16] {
        base: u64,
        /// The number of entries, or zero if the queue does not exist.
        entries: u16,
        head: u16,
        tail: u16,
        /// Set by an invalid doorbell value, until the queue is deleted.
        halted: u8,
        /// The member of the crew to which the queue is lent, or zero. While it is lent, only the
        /// doorbell's value is kept up to date here.
        holder: u8,
    }
}

impl Ring {
    pub(super) fn new(base: u64, entries: u16) -> Self {
        Self { base, entries, ..Self::default() }
    }

    pub(crate) fn exists(&self) -> bool {
        self.entries != 0
    }

    pub(crate) fn entries(&self) -> u16 {
        self.entries
    }

    pub(crate) fn head(&self) -> u16 {
        self.head
    }

    pub(crate) fn tail(&self) -> u16 {
        self.tail
    }

    pub(super) fn is_empty(&self) -> bool {
        self.head == self.tail
    }

    pub(super) fn is_halted(&self) -> bool {
        self.halted != 0
    }

    pub(super) fn holder(&self) -> usize {
        self.holder.into()
    }

    pub(super) fn is_lent(&self) -> bool {
        self.holder != 0
    }

    pub(super) fn lend(&mut self, worker: usize) {
        self.holder = worker as u8;
    }

    fn distance(&self, from: u16, to: u16) -> u16 {
        if from <= to { to - from } else { to + self.entries - from }
    }

    fn len(&self) -> u16 {
        self.distance(self.head, self.tail)
    }

    fn after(&self, index: u16) -> u16 {
        if index + 1 == self.entries { 0 } else { index + 1 }
    }

    /// The value that this queue's doorbell was last seen to have.
    pub(super) fn doorbell_value(&self, doorbell: Doorbell) -> u32 {
        if doorbell.is_submission() { self.tail() } else { self.head() }.into()
    }

    /// Records a doorbell value that lies inside the queue, with no further check.
    pub(super) fn store_doorbell(&mut self, doorbell: Doorbell, value: u16) {
        if doorbell.is_submission() {
            self.tail = value;
        } else {
            self.head = value;
        }
    }

    /// Moves the tail or the head as the doorbell says. A value that lies outside the queue, or
    /// that would pass the other index, halts the queue instead. Returns whether it was valid.
    pub(super) fn apply_doorbell(&mut self, doorbell: Doorbell, value: u32) -> bool {
        let is_valid = value < self.entries.into()
            && if doorbell.is_submission() {
                self.distance(self.head, value as u16) >= self.len()
            } else {
                self.distance(value as u16, self.tail) <= self.len()
            };
        if is_valid {
            self.store_doorbell(doorbell, value as u16);
        } else {
            self.halted = 1;
        }
        is_valid
    }
}

wire_struct! {
    /// A queue from which the controller takes commands.
    pub(crate) SubmissionQueue [24] {
        pub(crate) ring: Ring,
        cqid: u16,
        reserved: [u16; 3],
    }
}

impl SubmissionQueue {
    pub(super) fn new(ring: Ring, cqid: u16) -> Self {
        Self { ring, cqid, ..Self::default() }
    }

    /// The completion queue that its commands complete in.
    pub(super) fn cqid(&self) -> usize {
        self.cqid.into()
    }

    pub(super) fn posts_to(&self, cqid: usize) -> bool {
        self.ring.exists() && self.cqid() == cqid
    }

    /// Checks that the whole queue can be read.
    pub(super) fn check(&self, memory: &GuestMemory) -> Result<(), BadAddress> {
        memory.check(self.ring.base, usize::from(self.ring.entries) << SQES, false)
    }

    /// The guest address of an entry.
    pub(crate) fn address_of(&self, index: u16) -> u64 {
        self.ring.base + (u64::from(index) << SQES)
    }

    /// Moves the head past the entry at `index`, whose command has been taken.
    pub(super) fn consume(&mut self, index: u16) {
        self.ring.head = self.ring.after(index);
    }
}

wire_struct! {
    /// A queue to which the controller posts completions.
    pub(crate) CompletionQueue [24] {
        pub(crate) ring: Ring,
        /// Its interrupt vector, or [`NO_VECTOR`].
        vector: u16,
        phase: u16,
        /// How many entries are promised to commands in flight.
        reserved: u16,
        /// Whether it has entries that no interrupt has announced.
        unannounced: u16,
    }
}

const NO_VECTOR: u16 = u16::MAX;

impl CompletionQueue {
    pub(super) fn new(ring: Ring, vector: Option<u16>) -> Self {
        Self { ring, vector: vector.unwrap_or(NO_VECTOR), phase: 1, ..Self::default() }
    }

    /// Checks that the whole queue can be written.
    pub(super) fn check(&self, memory: &GuestMemory) -> Result<(), BadAddress> {
        memory.check(self.ring.base, usize::from(self.ring.entries) << CQES, true)
    }

    /// The phase tag of the next entry.
    pub(super) fn phase(&self) -> u16 {
        self.phase
    }

    /// How many entries are promised to commands in flight.
    pub(crate) fn reserved(&self) -> u16 {
        self.reserved
    }

    /// Whether one more entry can be reserved.
    pub(super) fn has_room(&self) -> bool {
        self.ring.len() + self.reserved() + 1 < self.ring.entries
    }

    pub(super) fn reserve(&mut self) {
        self.reserved += 1;
    }

    /// Gives back the entries of commands that will never complete.
    pub(super) fn release(&mut self, count: u16) {
        self.reserved -= count;
    }

    /// Uses up one reserved entry, and returns the guest address at which to write it.
    pub(super) fn push(&mut self) -> u64 {
        let address = self.ring.base + (u64::from(self.ring.tail) << CQES);
        self.ring.tail = self.ring.after(self.ring.tail);
        self.phase ^= u16::from(self.ring.tail == 0);
        self.reserved -= 1;
        self.request_interrupt();
        address
    }

    pub(super) fn request_interrupt(&mut self) {
        self.unannounced = 1;
    }

    /// The vector to raise, if an interrupt has been requested since the last call.
    pub(super) fn take_due_interrupt(&mut self) -> Option<usize> {
        let is_due = std::mem::take(&mut self.unannounced) != 0;
        (is_due && self.vector != NO_VECTOR).then_some(self.vector.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_layout;

    #[test]
    fn the_layout_is_the_one_that_earlier_workers_left() {
        assert_layout!(Ring, 16, {
            base: 0, entries: 8, head: 10, tail: 12, halted: 14, holder: 15,
        });
        assert_layout!(SubmissionQueue, 24, { ring: 0, cqid: 16 });
        assert_layout!(CompletionQueue, 24, {
            ring: 0, vector: 16, phase: 18, reserved: 20, unannounced: 22,
        });
    }
}
