//! Which slots are free. Nothing here is stored: opening a store works it out from the map.

use std::ops::Range;

use super::disk::Disk;
use super::layout::{PAGE, Slot};

/// Old versions of blocks may take up this much, or a quarter of the slots in use if that is
/// more, before a sync is forced to free them.
const GARBAGE_BYTES: u64 = 8 << 20;

/// A write of this much is given adjacent slots where it can be, since a disk takes far longer over
/// scattered ones.
pub(super) const LONG_BYTES: usize = 64 << 10;

/// Long writes pass over at most this many scattered spare slots, or half of all that are taken.
const MAX_PASSED_OVER: u64 = 1 << 16;

/// A set of numbers that finds its lowest absentee quickly.
#[derive(Default)]
struct Bitmap {
    words: Vec<u64>,
    /// One bit for each word, set if the word is all ones.
    full: Vec<u64>,
    /// Every word of `full` before this one is all ones.
    hint: usize,
    /// No word before this one is all zeros.
    empty_hint: usize,
    count: u64,
}

impl Bitmap {
    fn contains(&self, bit: u64) -> bool {
        self.words.get(bit as usize / 64).is_some_and(|word| word >> (bit % 64) & 1 != 0)
    }

    fn set(&mut self, bit: u64, present: bool) {
        if self.contains(bit) == present {
            return;
        }
        let word = bit as usize / 64;
        if word >= self.words.len() {
            self.words.resize(word + 1, 0);
            self.full.resize(word / 64 + 1, 0);
        }
        self.words[word] ^= 1 << (bit % 64);
        if present {
            self.full[word / 64] |= u64::from(self.words[word] == u64::MAX) << (word % 64);
            self.count += 1;
        } else {
            self.full[word / 64] &= !(1 << (word % 64));
            self.hint = self.hint.min(word / 64);
            if self.words[word] == 0 {
                self.empty_hint = self.empty_hint.min(word);
            }
            self.count -= 1;
        }
    }

    fn lowest_absent(&mut self) -> u64 {
        while self.full.get(self.hint) == Some(&u64::MAX) {
            self.hint += 1;
        }
        let ones = |words: &[u64], at: usize| words.get(at).map_or(0, |word| word.trailing_ones());
        let word = self.hint * 64 + ones(&self.full, self.hint) as usize;
        word as u64 * 64 + u64::from(ones(&self.words, word))
    }

    /// The first of the lowest 64 absentees that share a word.
    fn lowest_gap(&mut self) -> u64 {
        while self.words.get(self.empty_hint).is_some_and(|&word| word != 0) {
            self.empty_hint += 1;
        }
        self.empty_hint as u64 * 64
    }
}

/// A slot goes from free to live to `overwritten` or `deallocated`. It stays there until a sync,
/// because a power cut would bring its block back. After that it is `spare`, or free again.
pub(super) struct Space {
    block_size: u64,
    slots: Range<Slot>,
    /// Every slot that is not free, and those that the journal lies on.
    taken: Bitmap,
    overwritten: Vec<Slot>,
    deallocated: Vec<Slot>,
    /// Unused slots that still take up room in the file system, the lowest mostly last: those that
    /// lie in long runs, and the rest.
    runs: Vec<Slot>,
    scattered: Vec<Slot>,
    /// Where the last long write that took free slots ended.
    frontier: Option<u64>,
    /// Whether the disk has been full since the store was last idle. No slot is then passed over.
    is_tight: bool,
    /// The slots of the write under way, and whether each had been spare.
    pending: Vec<(Slot, bool)>,
}

impl Space {
    /// Makes the slots within `bytes` of the data area free.
    pub fn new(block_size: usize, bytes: Range<u64>) -> Self {
        let block_size = block_size as u64;
        let mut taken = Bitmap::default();
        (0..bytes.start / block_size).for_each(|slot| taken.set(slot, true));
        Self {
            block_size,
            slots: Slot(bytes.start / block_size)..Slot(bytes.end / block_size),
            taken,
            overwritten: Vec::new(),
            deallocated: Vec::new(),
            runs: Vec::new(),
            scattered: Vec::new(),
            frontier: None,
            is_tight: false,
            pending: Vec::new(),
        }
    }

    pub fn offset(&self, slot: Slot) -> u64 {
        slot.0 * self.block_size
    }

    /// Whether there is such a slot. An entry that names another gets none, and frees none.
    pub fn has(&self, slot: Slot) -> bool {
        self.slots.contains(&slot)
    }

    pub fn mark_live(&mut self, slot: Slot) {
        if self.has(slot) {
            self.taken.set(slot.0, true);
        }
    }

    pub fn begin_write(&mut self) {
        self.pending.clear();
    }

    /// Takes a slot for a new block, which may be of a long write, unless the device is full.
    pub fn take(&mut self, is_long: bool) -> Option<Slot> {
        let slot = if is_long { self.runs.pop().or_else(|| self.free_in_a_run()) } else { None };
        let slot = slot.or_else(|| self.scattered.pop()).or_else(|| self.runs.pop());
        let slot =
            slot.or_else(|| Some(Slot(self.taken.lowest_absent())).filter(|&it| self.has(it)))?;
        self.pending.push((slot, self.taken.contains(slot.0)));
        self.mark_live(slot);
        Some(slot)
    }

    /// A free slot that follows the last such, or that many more follow, if there is room to spare.
    fn free_in_a_run(&mut self) -> Option<Slot> {
        if self.is_tight || self.scattered.len() as u64 >= MAX_PASSED_OVER.min(self.taken.count / 2)
        {
            return None;
        }
        let next = self.frontier.filter(|&slot| !self.taken.contains(slot));
        let slot = Some(Slot(next.unwrap_or_else(|| self.taken.lowest_gap())));
        slot.filter(|&it| self.has(it)).inspect(|slot| self.frontier = Some(slot.0 + 1))
    }

    /// Takes back the slots of a write that failed.
    pub fn put_back(&mut self, disk: &mut dyn Disk) {
        let mut new = Vec::new();
        for (slot, was_spare) in self.pending.drain(..).rev() {
            if was_spare { &mut self.scattered } else { &mut new }.push(slot);
        }
        new.sort_unstable();
        self.free(disk, &new);
    }

    /// Notes that the disk is full. Returns whether there are slots that need no more of it.
    pub fn tighten(&mut self) -> bool {
        self.is_tight = true;
        self.garbage() > 0 || self.spare() > 0
    }

    fn spare(&self) -> usize {
        self.runs.len() + self.scattered.len()
    }

    /// Takes up to `count` spare slots, the scattered ones first, in ascending order.
    fn take_spare(&mut self, count: usize) -> Vec<Slot> {
        let spare = std::iter::from_fn(|| self.scattered.pop().or_else(|| self.runs.pop()));
        let mut slots: Vec<_> = spare.take(count).collect();
        slots.sort_unstable();
        slots
    }

    /// Makes the overwritten slots spare. Only a good many are worth a search for runs.
    fn sort_spare(&mut self) {
        let (long, count) = (LONG_BYTES / self.block_size as usize, self.overwritten.len());
        self.scattered.append(&mut self.overwritten);
        if count < long {
            return;
        }
        // A stable sort takes little time over what is in order already.
        self.scattered.sort_by(|a, b| b.cmp(a));
        for run in self.scattered.chunk_by(|a, b| a.0 == b.0 + 1) {
            if run.len() >= long { &mut self.runs } else { &mut self.overwritten }.extend(run);
        }
        self.scattered.clear();
        std::mem::swap(&mut self.scattered, &mut self.overwritten);
    }

    /// Notes that a slot's block was overwritten or else deallocated.
    pub fn retire(&mut self, slot: Slot, overwritten: bool) {
        if self.has(slot) {
            if overwritten { &mut self.overwritten } else { &mut self.deallocated }.push(slot);
        }
    }

    /// How many slots the next sync frees.
    fn garbage(&self) -> u64 {
        (self.overwritten.len() + self.deallocated.len()) as u64
    }

    pub fn has_too_much_garbage(&self) -> bool {
        self.garbage() > (GARBAGE_BYTES / self.block_size).max(self.taken.count / 4)
    }

    /// Notes that every retirement is durable.
    pub fn synced(&mut self, disk: &mut dyn Disk) {
        self.sort_spare();
        if !self.deallocated.is_empty() {
            let mut slots = std::mem::take(&mut self.deallocated);
            // Spare slots are kept only in proportion to the blocks that remain.
            let unused = self.slots.start.0 + (slots.len() + self.spare()) as u64;
            let live = self.taken.count.saturating_sub(unused);
            slots.extend(self.take_spare(self.spare().saturating_sub(live as usize / 4)));
            slots.sort_unstable();
            self.free(disk, &slots);
            slots.clear();
            self.deallocated = slots;
        }
    }

    /// Gives up to `count` spare slots back to the file system, and says whether more remain.
    pub fn trim(&mut self, disk: &mut dyn Disk, count: usize) -> bool {
        let slots = self.take_spare(count);
        self.free(disk, &slots);
        (self.is_tight, self.frontier) = (false, None);
        self.spare() > 0
    }

    /// Frees slots, which are in ascending order.
    fn free(&mut self, disk: &mut dyn Disk, slots: &[Slot]) {
        slots.iter().for_each(|slot| self.taken.set(slot.0, false));
        for run in slots.chunk_by(|a, b| a.0 + 1 == b.0) {
            self.discard(disk, run[0].0..run[0].0 + run.len() as u64);
        }
    }

    /// Discards the wholly free pages that a run of free slots touches.
    fn discard(&self, disk: &mut dyn Disk, slots: Range<u64>) {
        let per_page = PAGE / self.block_size;
        let in_use =
            |page: u64| (page * per_page..(page + 1) * per_page).any(|at| self.taken.contains(at));
        let (first, last) = (slots.start / per_page, (slots.end - 1) / per_page);
        let pages = first + u64::from(in_use(first))..last + u64::from(!in_use(last));
        if !pages.is_empty() {
            disk.discard(pages.start * PAGE..pages.end * PAGE);
        }
    }

    /// Discards every free slot below `end`: a crash leaves some of them taking up room.
    pub fn discard_free(&self, disk: &mut dyn Disk, end: Slot) {
        let mut start = 0;
        let end = end.0.max(self.taken.words.len() as u64 * 64).min(self.slots.end.0);
        for slot in (0..end).filter(|&slot| self.taken.contains(slot)).chain([end]) {
            if start < slot {
                self.discard(disk, start..slot);
            }
            start = slot + 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 1,024 live slots, of which every second one below 512 has since become spare.
    fn riddled() -> Space {
        let mut space = Space::new(4096, 0..4096 * 4096);
        (0..1024).for_each(|slot| space.mark_live(Slot(slot)));
        (0..512).step_by(2).for_each(|slot| space.retire(Slot(slot), true));
        space.sort_spare();
        space
    }

    fn take(space: &mut Space, count: usize, is_long: bool) -> Vec<u64> {
        (0..count).map(|_| space.take(is_long).unwrap().0).collect()
    }

    #[test]
    fn a_long_write_takes_a_spare_run_or_else_a_free_one_and_a_short_write_fills_a_gap() {
        let mut space = riddled();
        (600..616).for_each(|slot| space.retire(Slot(slot), true));
        space.sort_spare();
        assert_eq!(take(&mut space, 2, false), [0, 2]);
        assert_eq!(take(&mut space, 116, true), Vec::from_iter((600..616).chain(1024..1124)));
    }

    #[test]
    fn it_fills_gaps_too_once_they_are_half_of_all_or_the_disk_is_full() {
        let mut space = riddled();
        assert!(space.tighten());
        assert_eq!(take(&mut space, 2, true), [0, 2]);
        let mut space = riddled();
        (512..1024).step_by(2).for_each(|slot| space.retire(Slot(slot), true));
        space.sort_spare();
        assert_eq!(take(&mut space, 1, true), [0]);
    }
}
