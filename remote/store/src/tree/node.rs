//! A tree's pages in memory, each with its position in that tree.

use std::ops::Range;

use super::LEVEL_BITS;
use crate::format::{PAGE, Page, Pointer, pointers};

/// A pointer, with the position in its tree of the page that it leads to.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Link {
    pub level: u32,
    pub index: u64,
    pub pointer: Pointer,
}

impl Link {
    pub fn unread(self) -> Node {
        Node::unread(self.level, self.index, self.pointer)
    }

    /// The leaves below it.
    pub fn leaves(self) -> Range<u64> {
        let shift = self.level * LEVEL_BITS;
        self.index << shift..(self.index + 1) << shift
    }
}

/// A page of a tree, in memory.
pub(crate) struct Node {
    /// Its height above the leaves, which is 0 for a leaf.
    pub level: u32,
    /// Its index among all the pages that its level can have.
    pub index: u64,
    pub pointer: Pointer,
    pub page: Box<Page>,
    /// Whether neither copy was sound. The page is then all ones.
    pub is_damaged: bool,
}

impl Node {
    pub(super) fn unread(level: u32, index: u64, pointer: Pointer) -> Self {
        Self { level, index, pointer, page: Box::new([0; PAGE]), is_damaged: false }
    }

    /// The pages that it leads to.
    pub fn children(&self) -> impl Iterator<Item = Link> {
        let pointers = if self.level == 0 { &[][..] } else { pointers(&self.page) };
        let present = (self.index << LEVEL_BITS..).zip(pointers).filter(|(_, it)| !it.is_null());
        present.map(|(index, &pointer)| Link { level: self.level - 1, index, pointer })
    }
}
