//! A bounded cache of pages, which evicts by the clock algorithm.

use foldhash::HashMap;

use crate::format::{Page, Pointer};

struct Frame {
    /// Null if the frame is unused.
    pointer: Pointer,
    was_used: bool,
    page: Box<Page>,
}

pub(super) struct Cache {
    capacity: usize,
    frames: Vec<Frame>,
    /// The index of each page's frame, by the page's number.
    by_number: HashMap<u64, usize>,
    unused: Vec<usize>,
    hand: usize,
}

impl Cache {
    /// It takes memory only as it fills.
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            frames: Vec::new(),
            by_number: HashMap::default(),
            unused: Vec::new(),
            hand: 0,
        }
    }

    pub fn get(&mut self, pointer: Pointer) -> Option<&Page> {
        let frame = &mut self.frames[*self.by_number.get(&pointer.page()?)?];
        frame.was_used = true;
        (frame.pointer == pointer).then_some(&frame.page)
    }

    pub fn insert(&mut self, pointer: Pointer, page: &Page) {
        let Some(number) = pointer.page() else { return };
        self.remove(number);
        if self.unused.is_empty() && self.frames.len() < self.capacity {
            self.by_number.insert(number, self.frames.len());
            return self.frames.push(Frame { pointer, was_used: false, page: Box::new(*page) });
        }
        let index = loop {
            if let Some(index) = self.unused.pop() {
                break index;
            }
            self.hand = (self.hand + 1) % self.frames.len();
            let frame = &mut self.frames[self.hand];
            if !std::mem::take(&mut frame.was_used)
                && let Some(victim) = frame.pointer.page()
            {
                self.remove(victim);
            }
        };
        let frame = &mut self.frames[index];
        (frame.pointer, frame.was_used, *frame.page) = (pointer, false, *page);
        self.by_number.insert(number, index);
    }

    pub fn remove(&mut self, number: u64) {
        if let Some(index) = self.by_number.remove(&number) {
            self.frames[index].pointer = Pointer::NULL;
            self.unused.push(index);
        }
    }
}
