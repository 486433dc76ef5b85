//! The changes to the map in one generation of the journal.
//!
//! A write only adds to these. It reads nothing of the map, and the slot of the version that it
//! replaces is found and freed by the checkpoint.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use foldhash::HashSet;

use crate::format::{Entry, FANOUT, Key, LEAF_ENTRIES, Leaf, Slot};
use crate::tree::Tree;

/// One bit for each entry of a leaf.
pub(crate) type Mask = u128;

/// The bits of `count` keys from `first`, which lie in one leaf.
pub(crate) fn mask(first: Key, count: usize) -> Mask {
    Mask::MAX >> (LEAF_ENTRIES - count) << first.index()
}

/// The indices of the bits that are set.
pub(crate) fn indices(mut mask: Mask) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let index = (mask != 0).then(|| mask.trailing_zeros() as usize)?;
        mask &= mask - 1;
        Some(index)
    })
}

/// A leaf's entries are found in groups of this many, so that one changed entry takes little room.
const GROUP: usize = 16;

/// An index into a vector, plus one. Zero means that there is none.
type Link = u32;

/// Which of a leaf's entries have been set, and which cleared. No entry is in both masks.
#[derive(Clone, Copy, Default)]
struct LeafChanges {
    set: Mask,
    cleared: Mask,
    /// For each group of the leaf's entries, a link into [`Changes::groups`].
    groups: [Link; LEAF_ENTRIES / GROUP],
}

/// Returns the item that `link` leads to. If it leads nowhere, a new item is added first.
fn follow<'a, T: Default>(link: &mut Link, items: &'a mut Vec<T>) -> &'a mut T {
    if *link == 0 {
        items.push(T::default());
        *link = items.len() as Link;
    }
    &mut items[*link as usize - 1]
}

/// The entries that one generation has set or cleared, by leaf.
#[derive(Default)]
pub(crate) struct Changes {
    leaves: BTreeMap<u64, LeafChanges>,
    /// The leaves in which an entry is set.
    set_leaves: BTreeSet<u64>,
    /// For each entry of a group, a link into `entries`. Both vectors grow only at their ends, so a
    /// long write touches little memory.
    groups: Vec<[Link; GROUP]>,
    entries: Vec<Entry>,
    /// The pages above `leaves`, each as its level and its index in that level.
    ancestors: HashSet<(u32, u64)>,
    /// The slots of versions that were written and replaced within this generation.
    superseded: Vec<Slot>,
    /// How many entries have been set, and how many runs cleared, repeats included.
    weight: u64,
    /// How many keys have been cleared, and in how many leaves.
    cleared_keys: u64,
    cleared_leaves: usize,
}

impl Changes {
    /// Notes the pages above a leaf that is about to change.
    fn touch(&mut self, leaf: u64) {
        for level in 1..=Tree::BLOCKS_HEIGHT {
            if !self.ancestors.insert((level, leaf >> (level * FANOUT.ilog2()))) {
                break;
            }
        }
    }

    /// The new value of an entry that has been set.
    fn entry(&self, leaf: &LeafChanges, index: usize) -> Entry {
        let group = &self.groups[leaf.groups[index / GROUP] as usize - 1];
        self.entries[group[index % GROUP] as usize - 1]
    }

    /// Sets entries that lie in one leaf.
    pub fn set(&mut self, first: Key, entries: &[Entry]) {
        self.touch(first.leaf());
        let leaf = self.leaves.entry(first.leaf()).or_default();
        for (index, &entry) in (first.index()..).zip(entries) {
            let group = follow(&mut leaf.groups[index / GROUP], &mut self.groups);
            let old =
                std::mem::replace(follow(&mut group[index % GROUP], &mut self.entries), entry);
            if first.is_block() && leaf.set >> index & 1 != 0 {
                self.superseded.extend(old.slot());
            }
        }
        if leaf.set == 0 {
            self.set_leaves.insert(first.leaf());
        }
        leaf.set |= mask(first, entries.len());
        leaf.cleared &= !leaf.set;
        self.weight += entries.len() as u64;
    }

    /// Makes entries vacant that lie in one leaf.
    pub fn clear(&mut self, first: Key, count: usize) {
        self.touch(first.leaf());
        let bits = mask(first, count);
        let leaf = self.leaves.entry(first.leaf()).or_default();
        let before = *leaf;
        leaf.set &= !bits;
        leaf.cleared |= bits;
        if leaf.set == 0 {
            self.set_leaves.remove(&first.leaf());
        }
        if first.is_block() {
            for index in indices(before.set & bits) {
                self.superseded.extend(self.entry(&before, index).slot());
            }
        }
        self.weight += 1;
        self.cleared_keys += count as u64;
        self.cleared_leaves += usize::from(before.cleared == 0);
    }

    /// Calls `found` with each of the `wanted` entries of a leaf that has changed. Returns the mask
    /// of those that have not.
    pub fn get(&self, leaf: u64, wanted: Mask, mut found: impl FnMut(usize, Entry)) -> Mask {
        let Some(changes) = self.leaves.get(&leaf) else { return wanted };
        for index in indices(changes.set & wanted) {
            found(index, self.entry(changes, index));
        }
        for index in indices(changes.cleared & wanted) {
            found(index, Entry::VACANT);
        }
        wanted & !(changes.set | changes.cleared)
    }

    /// Brings a stored leaf up to date, and calls `replaced` with each old entry and its new one.
    pub fn apply(&self, leaf: u64, entries: &mut Leaf, mut replaced: impl FnMut(Entry, Entry)) {
        self.get(leaf, Mask::MAX, |index, entry| {
            replaced(std::mem::replace(&mut entries[index], entry), entry);
        });
    }

    /// Whether every one of these keys, which lie in one leaf, has been cleared.
    pub fn has_cleared(&self, first: Key, count: usize) -> bool {
        let bits = mask(first, count);
        self.leaves.get(&first.leaf()).is_some_and(|leaf| leaf.cleared & bits == bits)
    }

    /// The first of `leaves` in which an entry is set.
    pub fn first_set(&self, leaves: Range<u64>) -> Option<u64> {
        self.set_leaves.range(leaves).next().copied()
    }

    /// The leaves that have changed, in order.
    pub fn leaves(&self) -> impl ExactSizeIterator<Item = u64> {
        self.leaves.keys().copied()
    }

    /// The most pages of the tree of blocks that a checkpoint of these changes writes.
    pub fn pages(&self) -> u64 {
        (self.leaves.len() + self.ancestors.len()) as u64
    }

    /// The slots of versions that were written and replaced within this generation.
    pub fn superseded(&self) -> &[Slot] {
        &self.superseded
    }

    /// Every slot that was written in this generation, in no order.
    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        let blocks = self.leaves.range(..Key::CLAIMS.start.leaf()).map(|(_, leaf)| leaf);
        let entries =
            blocks.flat_map(|leaf| indices(leaf.set).map(|index| self.entry(leaf, index)));
        entries.filter_map(|entry| entry.slot()).chain(self.superseded.iter().copied())
    }

    pub fn is_empty(&self) -> bool {
        self.weight == 0
    }

    pub fn weight(&self) -> u64 {
        self.weight
    }

    pub fn cleared_keys(&self) -> u64 {
        self.cleared_keys
    }

    pub fn cleared_leaves(&self) -> usize {
        self.cleared_leaves
    }

    /// Forgets every change, but keeps the allocated memory for another generation.
    pub fn recycled(mut self) -> Self {
        self.groups.clear();
        self.entries.clear();
        self.ancestors.clear();
        Self {
            groups: self.groups,
            entries: self.entries,
            ancestors: self.ancestors,
            ..Self::default()
        }
    }
}
