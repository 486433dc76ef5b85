//! Which of the map's pages are free. All of this is in memory, where each of its bitmaps takes 256
//! KiB for each TiB stored.

use std::collections::BTreeSet;

use crate::bitmap::{Bitmap, PAGE_BITS};
use crate::format::Page;

/// Hands out the numbers of free pages, and keeps replaced pages until their checkpoint is durable.
#[derive(Default)]
pub(crate) struct PageAllocator {
    /// How many pages the files have room for.
    capacity: u64,
    /// The pages that may not be handed out.
    taken: Bitmap,
    taken_count: u64,
    /// How many were taken when the last checkpoint ended.
    committed_count: u64,
    /// What the stored bitmap is to say. It leaves out its own pages, or writing it would change it.
    recorded: Bitmap,
    changed_leaves: BTreeSet<u64>,
    /// Pages that no stored root leads to yet.
    fresh: Bitmap,
    /// Pages that the stored root leads to, and the next will not.
    retired: Vec<u64>,
    cursor: u64,
}

impl PageAllocator {
    /// Makes an allocator in which the pages of the stored bitmap, `recorded`, are in use. Those in
    /// `unrecorded` are in use too, but stay out of the stored bitmap.
    pub fn new(capacity: u64, recorded: Bitmap, unrecorded: impl Iterator<Item = u64>) -> Self {
        let mut taken = recorded.clone();
        for number in unrecorded {
            taken.set(number, true);
        }
        // One file may have been cut short.
        let capacity = capacity.max(taken.end());
        // No pointer can name page 0.
        taken.set(0, true);
        let count = taken.count();
        Self {
            capacity,
            taken,
            taken_count: count,
            committed_count: count,
            recorded,
            ..Self::default()
        }
    }

    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    pub fn grow_to(&mut self, capacity: u64) {
        self.capacity = capacity;
    }

    /// How many pages can be taken now.
    pub fn free(&self) -> u64 {
        self.capacity.saturating_sub(self.taken_count)
    }

    /// How many pages were free before the running checkpoint, if any, took some.
    pub fn free_before_checkpoint(&self) -> u64 {
        self.capacity.saturating_sub(self.committed_count)
    }

    /// Takes the next free page, so that pages which are written together tend to be adjacent.
    pub(super) fn take(&mut self, is_recorded: bool) -> u64 {
        assert!(self.free() > 0, "the caller makes room");
        let next = Some(self.taken.first_absent(self.cursor)).filter(|&it| it < self.capacity);
        let number = next.unwrap_or_else(|| self.taken.first_absent(0));
        self.cursor = number + 1;
        self.taken.set(number, true);
        self.taken_count += 1;
        self.fresh.set(number, true);
        self.record(number, is_recorded);
        number
    }

    fn record(&mut self, number: u64, present: bool) {
        if self.recorded.contains(number) != present {
            self.recorded.set(number, present);
            self.changed_leaves.insert(number / PAGE_BITS);
        }
    }

    /// Gives up a page. It is free at once only if no stored root has led to it.
    pub(super) fn retire(&mut self, number: u64) {
        self.record(number, false);
        if self.fresh.contains(number) { self.release(number) } else { self.retired.push(number) }
    }

    fn release(&mut self, number: u64) {
        if self.taken.contains(number) {
            self.taken.set(number, false);
            self.taken_count -= 1;
        }
    }

    /// The leaves of the stored bitmap that are out of date. All are, for a bitmap that is new.
    pub(super) fn take_changed_leaves(&mut self, is_new: bool) -> Vec<u64> {
        let changed = std::mem::take(&mut self.changed_leaves);
        if is_new { (0..self.recorded.pages()).collect() } else { changed.into_iter().collect() }
    }

    pub(super) fn recorded_leaf(&self, leaf: u64) -> &Page {
        self.recorded.page(leaf)
    }

    /// Notes that the new roots are durable, and that no task still reads the old ones. Returns the
    /// pages that this frees.
    pub(super) fn commit(&mut self) -> Vec<u64> {
        let retired = std::mem::take(&mut self.retired);
        for &number in &retired {
            self.release(number);
        }
        self.fresh = Bitmap::default();
        self.committed_count = self.taken_count;
        retired
    }
}
