//! The changes to the map in one generation of the journal.
//!
//! A write only adds to these. It reads nothing of the map, and the slot of the version that it
//! replaces is found and freed by the checkpoint.

use std::collections::BTreeMap;
use std::ops::Range;

use foldhash::{HashMap, HashSet};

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

/// What has happened to a leaf's entries. None is in both masks.
#[derive(Clone, Copy, Default)]
struct LeafChanges {
    set: Mask,
    cleared: Mask,
}

#[derive(Default)]
pub(crate) struct Changes {
    leaves: BTreeMap<u64, LeafChanges>,
    entries: HashMap<Key, Entry>,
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
    fn touch(&mut self, leaf: u64) -> &mut LeafChanges {
        self.leaves.entry(leaf).or_insert_with(|| {
            for level in 1..=Tree::BLOCKS_HEIGHT {
                if !self.ancestors.insert((level, leaf >> (level * FANOUT.ilog2()))) {
                    break;
                }
            }
            LeafChanges::default()
        })
    }

    fn supersede(&mut self, key: Key, old: Option<Entry>) {
        self.superseded.extend(old.and_then(|old| old.slot()).filter(|_| key.is_block()));
    }

    /// Sets entries that lie in one leaf.
    pub fn set(&mut self, first: Key, entries: &[Entry]) {
        let (bits, leaf) = (mask(first, entries.len()), self.touch(first.leaf()));
        leaf.set |= bits;
        leaf.cleared &= !bits;
        for (index, &entry) in entries.iter().enumerate() {
            let old = self.entries.insert(first.plus(index), entry);
            self.supersede(first, old);
        }
        self.weight += entries.len() as u64;
    }

    /// Makes entries vacant that lie in one leaf.
    pub fn clear(&mut self, first: Key, count: usize) {
        let (bits, leaf) = (mask(first, count), self.touch(first.leaf()));
        let before = *leaf;
        leaf.set &= !bits;
        leaf.cleared |= bits;
        for index in indices(before.set & bits) {
            let old = self.entries.remove(&Key::of_leaf(first.leaf()).plus(index));
            self.supersede(first, old);
        }
        self.weight += 1;
        self.cleared_keys += count as u64;
        self.cleared_leaves += usize::from(before.cleared == 0);
    }

    /// Of the `wanted` entries of a leaf, calls `found` with those that have changed. Returns the
    /// others.
    pub fn get(&self, leaf: u64, wanted: Mask, mut found: impl FnMut(usize, Entry)) -> Mask {
        let Some(changes) = self.leaves.get(&leaf) else { return wanted };
        for index in indices(changes.set & wanted) {
            found(index, self.entries[&Key::of_leaf(leaf).plus(index)]);
        }
        indices(changes.cleared & wanted).for_each(|index| found(index, Entry::VACANT));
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
        self.leaves.range(leaves).find(|(_, changes)| changes.set != 0).map(|(&leaf, _)| leaf)
    }

    /// The leaves that have changed, in order.
    pub fn leaves(&self) -> impl ExactSizeIterator<Item = u64> {
        self.leaves.keys().copied()
    }

    /// The most pages that a checkpoint of these writes to the tree of blocks.
    pub fn pages(&self) -> u64 {
        (self.leaves.len() + self.ancestors.len()) as u64
    }

    pub fn superseded(&self) -> &[Slot] {
        &self.superseded
    }

    /// Every slot that was written in this generation, in no order.
    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        let blocks = self.entries.iter().filter(|(key, _)| key.is_block());
        blocks.filter_map(|(_, entry)| entry.slot()).chain(self.superseded.iter().copied())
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

    /// Empty changes that keep the memory of these.
    pub fn recycled(mut self) -> Self {
        self.entries.clear();
        self.ancestors.clear();
        Self { entries: self.entries, ancestors: self.ancestors, ..Self::default() }
    }
}
