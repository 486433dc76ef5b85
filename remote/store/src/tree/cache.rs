//! A bounded cache of pages, which evicts by the clock algorithm.

use foldhash::HashMap;
use memmap2::{Advice, MmapMut};

use crate::format::{PAGE, Page, Pointer};

/// Memory is taken for this many pages at a time, which the kernel can back with one huge page.
const SLAB_PAGES: usize = 512;

#[derive(Clone, Copy)]
struct Frame {
    /// Null if the frame is unused.
    pointer: Pointer,
    was_used: bool,
}

pub(super) struct Cache {
    capacity: usize,
    frames: Vec<Frame>,
    /// The frames' pages.
    slabs: Vec<MmapMut>,
    /// The index of each page's frame, by the page's number.
    by_number: HashMap<u64, u32>,
    unused: Vec<usize>,
    hand: usize,
}

impl Cache {
    /// Makes a cache of up to `capacity` pages, which takes memory only as it fills.
    pub fn new(capacity: usize) -> Self {
        let (frames, slabs, by_number, unused) = Default::default();
        Self { capacity, frames, slabs, by_number, unused, hand: 0 }
    }

    fn page(&mut self, index: usize) -> &mut Page {
        &mut self.slabs[index / SLAB_PAGES].as_chunks_mut().0[index % SLAB_PAGES]
    }

    pub fn get(&mut self, pointer: Pointer) -> Option<&Page> {
        let index = *self.by_number.get(&pointer.page()?)? as usize;
        let frame = &mut self.frames[index];
        frame.was_used = true;
        (frame.pointer == pointer).then(|| &*self.page(index))
    }

    /// Adds an unused frame, if there is room and memory for one.
    fn grow(&mut self) {
        if self.frames.len() == self.capacity {
            return;
        } else if self.frames.len() == self.slabs.len() * SLAB_PAGES {
            let Ok(slab) = MmapMut::map_anon(SLAB_PAGES * PAGE) else { return };
            // A huge page spares a lookup its TLB miss. The first slab goes without, since a small
            // store would only waste the memory.
            if !self.slabs.is_empty() {
                let _ = slab.advise(Advice::HugePage);
            }
            self.slabs.push(slab);
        }
        self.unused.push(self.frames.len());
        self.frames.push(Frame { pointer: Pointer::NULL, was_used: false });
    }

    pub fn insert(&mut self, pointer: Pointer, page: &Page) {
        let Some(number) = pointer.page() else { return };
        self.remove(number);
        if self.unused.is_empty() {
            self.grow();
        }
        while self.unused.is_empty() && !self.frames.is_empty() {
            self.hand = (self.hand + 1) % self.frames.len();
            let frame = &mut self.frames[self.hand];
            if !std::mem::take(&mut frame.was_used)
                && let Some(victim) = frame.pointer.page()
            {
                self.remove(victim);
            }
        }
        if let Some(index) = self.unused.pop() {
            self.frames[index] = Frame { pointer, was_used: false };
            *self.page(index) = *page;
            self.by_number.insert(number, index as u32);
        }
    }

    pub fn remove(&mut self, number: u64) {
        if let Some(index) = self.by_number.remove(&number) {
            self.frames[index as usize].pointer = Pointer::NULL;
            self.unused.push(index as usize);
        }
    }
}
