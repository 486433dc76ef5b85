//! Writing a new version of a tree.

use super::{BATCH_PAGES, LEVEL_BITS, Node, Pages, Tree};
use crate::Error;
use crate::bitmap::PAGE_BITS;
use crate::disk::Area;
use crate::format::{FANOUT, PAGE, Page, Pointer, pointers, pointers_mut};
use crate::runtime::Transfer;

/// The pointer to the node numbered `index`, in its parent, which is one of `parents`.
fn pointer_in(parents: &mut [Node], index: u64) -> &mut Pointer {
    let parent = parents.partition_point(|parent| parent.index < index >> LEVEL_BITS);
    &mut pointers_mut(&mut parents[parent].page)[index as usize % FANOUT]
}

/// How new pages are written.
#[derive(Clone, Copy)]
struct Writing {
    birth: u64,
    /// Whether the stored bitmap of pages is to list them. It lists all but its own.
    is_recorded: bool,
}

impl Pages {
    /// Returns the root of a tree in which `edit` has changed each of `leaves`, which are in order.
    /// `edit` says whether the leaf is then fragmented. The new pages are written, but not synced.
    pub async fn update(
        &self,
        tree: Tree,
        leaves: &[u64],
        birth: u64,
        edit: impl FnMut(u64, &mut Page) -> bool,
    ) -> Result<Pointer, Error> {
        self.update_in_batches(tree, leaves, Writing { birth, is_recorded: true }, edit).await
    }

    /// Brings the stored bitmap of pages up to date. It comes after every other update.
    pub async fn update_bitmap(&self, root: Pointer, birth: u64) -> Result<Pointer, Error> {
        let leaves = self.allocator.borrow_mut().take_changed_leaves(root.is_null());
        let copy = |leaf, page: &mut Page| {
            *page = *self.allocator.borrow().recorded_leaf(leaf);
            false
        };
        let writing = Writing { birth, is_recorded: false };
        self.update_in_batches(Tree::of_space(root), &leaves, writing, copy).await
    }

    /// The most pages that [`Self::update_bitmap`] writes.
    pub fn bitmap_pages(&self) -> u64 {
        2 * (self.allocator().capacity() / PAGE_BITS + u64::from(Tree::SPACE_HEIGHT) + 1)
    }

    async fn update_in_batches(
        &self,
        mut tree: Tree,
        leaves: &[u64],
        writing: Writing,
        mut edit: impl FnMut(u64, &mut Page) -> bool,
    ) -> Result<Pointer, Error> {
        for batch in leaves.chunks(BATCH_PAGES) {
            let levels = self.read_paths(tree, batch).await?;
            tree.root = self.write_paths(levels, writing, &mut edit).await?;
        }
        Ok(tree.root)
    }

    /// Every page on the way to `leaves`, level by level from the root.
    async fn read_paths(&self, tree: Tree, leaves: &[u64]) -> Result<Vec<Vec<Node>>, Error> {
        let mut levels: Vec<Vec<Node>> = Vec::new();
        for level in (0..=tree.height).rev() {
            let mut indices: Vec<_> =
                leaves.iter().map(|leaf| leaf >> (level * LEVEL_BITS)).collect();
            indices.dedup();
            let node = |index| {
                let pointer = levels.last_mut().map_or(tree.root, |it| *pointer_in(it, index));
                Node::unread(level, index, pointer)
            };
            let mut nodes: Vec<_> = indices.into_iter().map(node).collect();
            self.read_nodes(&mut nodes).await?;
            levels.push(nodes);
        }
        Ok(levels)
    }

    /// Edits the leaves, writes every page on their paths to a free page, and returns the new root.
    async fn write_paths(
        &self,
        mut levels: Vec<Vec<Node>>,
        writing: Writing,
        edit: &mut impl FnMut(u64, &mut Page) -> bool,
    ) -> Result<Pointer, Error> {
        let count: usize = levels.iter().map(Vec::len).sum();
        // A checkpoint has had its room set aside, unless a crash has undone that.
        while self.allocator().free() < count as u64 {
            self.grow().await?;
        }
        let mut root = Pointer::NULL;
        let mut placed = Vec::with_capacity(count);
        while let Some(nodes) = levels.pop() {
            for mut node in nodes {
                let is_fragmented = match node.level {
                    0 => edit(node.index, &mut node.page),
                    _ => pointers(&node.page).iter().any(Pointer::is_fragmented),
                };
                node.pointer = self.replace(&node, writing, is_fragmented);
                match levels.last_mut() {
                    Some(parents) => *pointer_in(parents, node.index) = node.pointer,
                    None => root = node.pointer,
                }
                placed.extend(node.pointer.page().map(|number| (number, node.page)));
            }
        }
        self.write_both_copies(placed).await?;
        Ok(root)
    }

    /// Retires a node's page, and returns the pointer to its new one.
    fn replace(&self, node: &Node, writing: Writing, is_fragmented: bool) -> Pointer {
        let mut allocator = self.allocator.borrow_mut();
        if let Some(old) = node.pointer.page().filter(|&old| old < allocator.capacity()) {
            allocator.retire(old);
        }
        if *node.page == [0; PAGE] {
            return Pointer::NULL;
        }
        let number = allocator.take(writing.is_recorded);
        let pointer = Pointer::new(self.salt, number, writing.birth, &node.page, is_fragmented);
        self.cache.borrow_mut().insert(pointer, &node.page);
        pointer
    }

    async fn write_both_copies(&self, pages: Vec<(u64, Box<Page>)>) -> Result<(), Error> {
        let mut buffer = self.runtime.buffers.take(pages.len() * PAGE);
        for (room, (_, page)) in buffer.as_chunks_mut().0.iter_mut().zip(&pages) {
            *room = **page;
        }
        let mut transfers = Vec::new();
        let mut done = 0;
        for run in pages.chunk_by(|(before, _), (after, _)| before + 1 == *after) {
            let offset = run[0].0 * PAGE as u64;
            let bytes = done..done + run.len() * PAGE;
            done = bytes.end;
            transfers.extend(Area::MAPS.map(|area| Transfer::new(area, offset, bytes.clone())));
        }
        self.runtime.io.write_all(&buffer, &mut transfers).await;
        self.runtime.buffers.give_back(buffer);
        for [first, second] in transfers.as_chunks_mut().0 {
            match (first.error.take(), second.error.take()) {
                (Some(error), Some(_)) => return Err(error),
                (Some(error), None) | (None, Some(error)) => self
                    .log(|| format!("{}; part of the map has only one copy", error.with_cause())),
                (None, None) => {}
            }
        }
        Ok(())
    }
}
