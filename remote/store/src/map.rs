//! The map as requests see it: the stored tree, under the changes of up to two generations.

use std::cell::{Cell, Ref, RefCell};
use std::ops::Range;
use std::rc::Rc;

use crate::changes::{Changes, indices, mask};
use crate::claims::Claims;
use crate::format::{
    Entry, FANOUT, Key, LEAF_ENTRIES, Leaf, Page, Pointer, entries, entries_mut, pointers,
};
use crate::space::SlotChanges;
use crate::tree::{Pages, Pins, Tree};
use crate::{Error, Geometry};

/// How many pointers to the parents of leaves are cached. They cover 128 GiB.
const PARENTS: usize = 1024;

/// The map from keys to entries. A lookup tries the current generation's changes, then those of the
/// generation that is being checkpointed, and then the stored tree.
pub(crate) struct Map {
    pages: Rc<Pages>,
    pins: Rc<Pins>,
    root: Cell<Pointer>,
    /// A cache of pointers to the parents of leaves under this root, each with its page's index. It
    /// spares most reads six of the tree's eight levels.
    parents: Vec<Cell<Option<(u64, Pointer)>>>,
    /// The generation that a checkpoint is folding into the tree.
    frozen: RefCell<Option<Rc<Changes>>>,
    current: RefCell<Changes>,
    /// Empty changes, whose allocated memory the next generation reuses.
    spare: RefCell<Changes>,
    /// A leaf that has not changed since [`Self::watch`].
    unchanged: Cell<Option<u64>>,
}

/// The leaves that `keys` touches.
fn leaves_of(keys: &Range<Key>) -> Range<u64> {
    keys.start.leaf()..keys.end.0.div_ceil(LEAF_ENTRIES as u64)
}

impl Map {
    /// Makes the map of the tree at `root`. `generations` are the one or two that the journal holds
    /// beyond that root, oldest first.
    pub fn new(
        pages: Rc<Pages>,
        pins: Rc<Pins>,
        root: Pointer,
        mut generations: Vec<Changes>,
    ) -> Self {
        Self {
            pages,
            pins,
            root: Cell::new(root),
            parents: vec![Cell::new(None); PARENTS],
            current: RefCell::new(generations.pop().unwrap_or_default()),
            frozen: RefCell::new(generations.pop().map(Rc::new)),
            spare: RefCell::default(),
            unchanged: Cell::new(None),
        }
    }

    fn tree(&self) -> Tree {
        Tree::of_blocks(self.root.get())
    }

    pub fn current(&self) -> Ref<'_, Changes> {
        self.current.borrow()
    }

    /// Takes the current generation away, for a repair to fold in.
    pub fn take_current(&self) -> Changes {
        self.current.take()
    }

    pub fn frozen(&self) -> Option<Rc<Changes>> {
        self.frozen.borrow().clone()
    }

    /// Whether a checkpoint would change anything.
    pub fn has_changes(&self) -> bool {
        self.frozen.borrow().is_some() || !self.current().is_empty()
    }

    /// The most pages of the tree that checkpoints of both generations write.
    pub fn changed_pages(&self) -> u64 {
        self.current().pages() + self.frozen.borrow().as_ref().map_or(0, |frozen| frozen.pages())
    }

    /// Ends the current generation, and returns it for a checkpoint. No generation may be frozen
    /// yet.
    pub fn freeze(&self) -> Rc<Changes> {
        let frozen = Rc::new(self.current.replace(self.spare.take()));
        self.frozen.replace(Some(frozen.clone()));
        frozen
    }

    /// Switches to the tree that a checkpoint has written, and drops the frozen generation, which
    /// is now in it.
    pub fn install(&self, root: Pointer) {
        self.root.set(root);
        for cached in &self.parents {
            cached.set(None);
        }
        if let Some(frozen) = self.frozen.take().and_then(Rc::into_inner) {
            self.spare.replace(frozen.recycled());
        }
    }

    /// Frees the memory that is kept for changes to come.
    pub fn shrink(&self) {
        self.spare.take();
        if self.current().is_empty() {
            self.current.take();
        }
    }

    pub fn set(&self, first: Key, entries: &[Entry]) {
        if self.is_unchanged(first.leaf()) {
            self.unchanged.set(None);
        }
        self.current.borrow_mut().set(first, entries);
    }

    pub fn clear(&self, first: Key, count: usize) {
        if self.is_unchanged(first.leaf()) {
            self.unchanged.set(None);
        }
        self.current.borrow_mut().clear(first, count);
    }

    /// Starts to note whether a leaf changes. Only one is watched at a time.
    pub fn watch(&self, leaf: u64) {
        self.unchanged.set(Some(leaf));
    }

    pub fn is_unchanged(&self, leaf: u64) -> bool {
        self.unchanged.get() == Some(leaf)
    }

    /// The pointer to the page above a leaf. The caller holds a pin.
    async fn parent_of(&self, leaf: u64) -> Result<Pointer, Error> {
        let index = leaf / FANOUT as u64;
        let root = self.root.get();
        // Owners' trees differ only in their keys' high bits.
        let cached = &self.parents[(index ^ (index >> 24).wrapping_mul(0x9e37)) as usize % PARENTS];
        if let Some((_, pointer)) = cached.get().filter(|(known, _)| *known == index) {
            return Ok(pointer);
        }
        let upper = Tree { root, height: Tree::BLOCKS_HEIGHT - 1 };
        let pointer = upper.leaf(&self.pages, index).await?;
        if root == self.root.get() {
            cached.set(Some((index, pointer)));
        }
        Ok(pointer)
    }

    /// Fills `found` with the entries from `first` on, which lie in one leaf. A caller that goes on
    /// to read their slots must have taken a pin earlier, or a checkpoint could free those.
    pub async fn get(&self, first: Key, found: &mut [Entry]) -> Result<(), Error> {
        let leaf = first.leaf();
        let mut missing = mask(first, found.len());
        let mut fill = |index: usize, entry| found[index - first.index()] = entry;
        missing = self.current().get(leaf, missing, &mut fill);
        if let Some(frozen) = &*self.frozen.borrow() {
            missing = frozen.get(leaf, missing, &mut fill);
        }
        if missing == 0 {
            return Ok(());
        }
        let _pin = self.pins.pin();
        let parent = self.parent_of(leaf).await?;
        let pointer =
            self.pages.read(parent, |page| pointers(page)[leaf as usize % FANOUT]).await?;
        let copy = |page: &_| indices(missing).for_each(|index| fill(index, entries(page)[index]));
        self.pages.read(pointer, copy).await
    }

    /// The first stretch of `keys` that lies in one leaf and may have an entry that is not vacant.
    pub async fn first_mapped(&self, keys: Range<Key>) -> Result<Option<Range<Key>>, Error> {
        if keys.is_empty() {
            return Ok(None);
        }
        let leaves = leaves_of(&keys);
        let frozen = self.frozen.borrow().as_ref().and_then(|it| it.first_set(leaves.clone()));
        let changed = self.current().first_set(leaves.clone()).into_iter().chain(frozen).min();
        let _pin = self.pins.pin();
        let before = leaves.start..changed.unwrap_or(leaves.end);
        let stored = self.tree().first_leaf(&self.pages, before, |it| !it.is_null()).await?;
        let part = |leaf| keys.start.max(Key::of_leaf(leaf))..keys.end.min(Key::of_leaf(leaf + 1));
        Ok(stored.or(changed).map(part))
    }

    /// The first of `keys` that is not known to be vacant.
    pub async fn first_occupied(&self, mut keys: Range<Key>) -> Result<Option<Key>, Error> {
        let mut leaf = vec![Entry::VACANT; LEAF_ENTRIES];
        while let Some(part) = self.first_mapped(keys.clone()).await? {
            let found = &mut leaf[..(part.end.0 - part.start.0) as usize];
            self.get(part.start, found).await?;
            if let Some(index) = found.iter().position(|entry| !entry.is_vacant()) {
                return Ok(Some(part.start.plus(index)));
            }
            keys.start = part.end;
        }
        Ok(None)
    }

    /// The first leaf from `from` on whose blocks were scattered when it was stored.
    pub async fn first_fragmented(&self, from: u64) -> Result<Option<u64>, Error> {
        let _pin = self.pins.pin();
        self.tree().first_leaf(&self.pages, from..u64::MAX, Pointer::is_fragmented).await
    }

    /// Reads the claims. Also returns whether any was left out because it is lost to damage,
    /// overlaps another or lies beyond the capacity.
    pub async fn read_claims(&self, geometry: Geometry) -> Result<(Claims, bool), Error> {
        let mut claims = Claims::new(geometry);
        let mut is_damaged = false;
        let mut free_from = 0;
        let (mut keys, mut leaf) = (Key::CLAIMS, Box::<Leaf>::new([Entry::VACANT; _]));
        while let Some(part) = self.first_mapped(keys.clone()).await? {
            self.get(part.start, &mut *leaf).await?;
            for (start, pair) in (part.start.offset() / 2..).zip(leaf.as_chunks().0) {
                let is_lost = pair.iter().any(Entry::is_lost);
                let is_possible = |gibs| start >= free_from && start + gibs <= geometry.gibs();
                match Entry::to_claim(pair) {
                    Some(claim) if !is_lost && is_possible(claim.gibs) => {
                        claims.set(start, Some(claim));
                        free_from = start + claim.gibs;
                    }
                    claim => is_damaged |= is_lost || claim.is_some(),
                }
            }
            keys.start = part.end;
        }
        Ok((claims, is_damaged))
    }
}

/// A leaf is worth compacting once this many of its blocks do not follow their neighbours on the
/// disk. That is four overwrites, so compaction writes at most 32 blocks for each that a host has.
const BREAKS: usize = 8;

/// Whether a leaf's blocks are scattered enough to be worth compacting.
pub(crate) fn is_fragmented(entries: &[Entry]) -> bool {
    let is_break = |pair: &&[Entry]| match (pair[0].slot(), pair[1].slot()) {
        (Some(first), Some(second)) => first.0 + 1 != second.0,
        _ => false,
    };
    entries.windows(2).filter(is_break).count() >= BREAKS
}

/// Writes `changes` into the tree of blocks at `root`, and returns the new root. The slots that
/// come into use or fall out of it are noted in `slots`.
pub(crate) async fn fold(
    pages: &Pages,
    root: Pointer,
    changes: &Changes,
    generation: u64,
    slots: &mut SlotChanges,
) -> Result<Pointer, Error> {
    for &slot in changes.superseded() {
        slots.release(slot);
    }
    let edit = |leaf, page: &mut Page| {
        let entries = entries_mut(page);
        let has_blocks = Key::of_leaf(leaf).is_block();
        changes.apply(leaf, entries, |old, new| {
            if has_blocks && let Some(slot) = old.slot() {
                slots.release(slot);
            }
            if has_blocks && let Some(slot) = new.slot() {
                slots.add(slot);
            }
        });
        has_blocks && is_fragmented(entries)
    };
    let leaves: Vec<_> = changes.leaves().collect();
    pages.update(Tree::of_blocks(root), &leaves, generation, edit).await
}
