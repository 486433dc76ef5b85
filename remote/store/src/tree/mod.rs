//! Copy-on-write radix trees of checksummed pages, each stored twice.
//!
//! A tree maps the number of a leaf to a page. Every page above the leaves holds pointers, and a
//! page of zeros is not stored. `update` writes changed pages to free ones, so an old root stays
//! whole until its pages are freed.

mod allocator;
mod cache;
mod node;
mod pages;
mod pins;
mod update;

use std::ops::Range;

pub(crate) use self::allocator::PageAllocator;
pub(crate) use self::node::{Link, Node};
pub(crate) use self::pages::{OnDamage, Pages};
pub(crate) use self::pins::Pins;
use crate::Error;
use crate::format::{FANOUT, Pointer, pointers};

/// How many bits of a leaf's number each level uses.
const LEVEL_BITS: u32 = FANOUT.ilog2();

/// How many pages of one level are read or written in one batch. It bounds how long a request waits
/// behind a step of a checkpoint, for the processor or for the disk.
pub(crate) const BATCH_PAGES: usize = 128;

/// One version of a tree.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tree {
    pub root: Pointer,
    /// The levels above the leaves.
    pub height: u32,
}

impl Tree {
    /// Three levels choose an owner's tree, which has the other four.
    pub const BLOCKS_HEIGHT: u32 = 7;
    /// Enough for a bitmap of 2^40 slots or pages.
    const SPACE_HEIGHT: u32 = 4;

    pub fn of_blocks(root: Pointer) -> Self {
        Self { root, height: Self::BLOCKS_HEIGHT }
    }

    /// One of the trees that account for slots and pages.
    pub fn of_space(root: Pointer) -> Self {
        Self { root, height: Self::SPACE_HEIGHT }
    }

    /// The pointer to a leaf.
    pub async fn leaf(self, pages: &Pages, leaf: u64) -> Result<Pointer, Error> {
        let mut pointer = self.root;
        for level in (0..self.height).rev() {
            let index = (leaf >> (level * LEVEL_BITS)) as usize % FANOUT;
            pointer = pages.read(pointer, |page| pointers(page)[index]).await?;
        }
        Ok(pointer)
    }

    /// The first of `leaves` for which `chosen` accepts every pointer on the path from the root.
    pub async fn first_leaf(
        self,
        pages: &Pages,
        leaves: Range<u64>,
        chosen: fn(&Pointer) -> bool,
    ) -> Result<Option<u64>, Error> {
        let mut leaf = leaves.start;
        let end = leaves.end.min(1 << (self.height * LEVEL_BITS));
        'from_the_root: while leaf < end && chosen(&self.root) {
            let mut pointer = self.root;
            for shift in (0..self.height).rev().map(|level| level * LEVEL_BITS) {
                let index = (leaf >> shift) as usize % FANOUT;
                let next = pages.read(pointer, |page| {
                    let rest = &pointers(page)[index..];
                    rest.iter().position(chosen).map(|skipped| (skipped, rest[skipped]))
                });
                let next = next.await?;
                let skipped = next.map_or(FANOUT - index, |(skipped, _)| skipped);
                leaf = leaf.max(((leaf >> shift) + skipped as u64) << shift);
                match next {
                    Some((_, child)) if leaf < end => pointer = child,
                    _ => continue 'from_the_root,
                }
            }
            return Ok(Some(leaf));
        }
        Ok(None)
    }

    /// Reads every page, level by level from the root. Use it only for small trees.
    pub async fn load_whole(self, pages: &Pages) -> Result<Vec<Node>, Error> {
        let mut all = Vec::new();
        let mut level = vec![Node::unread(self.height, 0, self.root)];
        level.retain(|node| !node.pointer.is_null());
        while !level.is_empty() {
            for batch in level.chunks_mut(BATCH_PAGES) {
                pages.read_nodes(batch).await?;
            }
            let children = level.iter().filter(|node| !node.is_damaged).flat_map(Node::children);
            let children = children.map(Link::unread).collect();
            all.append(&mut level);
            level = children;
        }
        Ok(all)
    }
}
