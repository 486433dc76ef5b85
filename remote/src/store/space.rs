//! Which slots are free. Nothing here is stored: opening a store works it out from the map.

use std::ops::Range;

use super::disk::Disk;
use super::layout::{PAGE, Slot};

/// Old versions of blocks may take up this much, or a quarter of the slots in use if that is
/// more, before a sync is forced to free them.
const GARBAGE_BYTES: u64 = 8 << 20;

/// A set of numbers that finds its lowest absentee quickly.
#[derive(Default)]
struct Bitmap {
    words: Vec<u64>,
    /// One bit for each word, set if the word is all ones.
    full: Vec<u64>,
    /// Every word of `full` before this one is all ones.
    hint: usize,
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
    /// Unused slots that still take up room in the file system, the lowest last.
    spare: Vec<Slot>,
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
            spare: Vec::new(),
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

    /// Takes a slot for a new block, unless the device is full.
    pub fn take(&mut self) -> Option<Slot> {
        self.spare.pop().or_else(|| {
            let slot = Slot(self.taken.lowest_absent());
            (slot < self.slots.end).then(|| self.mark_live(slot)).map(|()| slot)
        })
    }

    /// Takes back the slots of a write that failed. The first `spare` of them had been spare.
    pub fn put_back(&mut self, disk: &mut dyn Disk, slots: &[Slot], spare: usize) {
        let (spare, new) = slots.split_at(spare.min(slots.len()));
        self.spare.extend(spare.iter().rev());
        self.free(disk, new);
    }

    pub fn spare(&self) -> usize {
        self.spare.len()
    }

    /// Notes that a slot's block was overwritten or else deallocated.
    pub fn retire(&mut self, slot: Slot, overwritten: bool) {
        if self.has(slot) {
            if overwritten { &mut self.overwritten } else { &mut self.deallocated }.push(slot);
        }
    }

    /// How many slots the next sync frees.
    pub fn garbage(&self) -> u64 {
        (self.overwritten.len() + self.deallocated.len()) as u64
    }

    pub fn has_too_much_garbage(&self) -> bool {
        self.garbage() > (GARBAGE_BYTES / self.block_size).max(self.taken.count / 4)
    }

    /// Notes that every retirement is durable.
    pub fn synced(&mut self, disk: &mut dyn Disk) {
        if !self.overwritten.is_empty() {
            self.spare.append(&mut self.overwritten);
            self.spare.sort_unstable_by(|a, b| b.cmp(a));
        }
        if !self.deallocated.is_empty() {
            let mut slots = std::mem::take(&mut self.deallocated);
            // Spare slots are kept only in proportion to the blocks that remain.
            let unused = self.slots.start.0 + (slots.len() + self.spare.len()) as u64;
            let live = self.taken.count.saturating_sub(unused);
            slots.extend(self.spare.drain(..self.spare.len().saturating_sub(live as usize / 4)));
            slots.sort_unstable();
            self.free(disk, &slots);
            slots.clear();
            self.deallocated = slots;
        }
    }

    /// Gives up to `count` spare slots back to the file system, and says whether more remain.
    pub fn trim(&mut self, disk: &mut dyn Disk, count: usize) -> bool {
        let mut slots = self.spare.split_off(self.spare.len().saturating_sub(count));
        slots.reverse();
        self.free(disk, &slots);
        !self.spare.is_empty()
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
