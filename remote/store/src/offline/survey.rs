//! Walking every page of a store's trees, in both copies.

use crate::Error;
use crate::bitmap::{Bitmap, count_bits};
use crate::buffer::Buffer;
use crate::disk::Area;
use crate::format::{Entry, Key, PAGE, Pointer, entries};
use crate::runtime::Runtime;
use crate::tree::{BATCH_PAGES, Link, Node, Pages, Tree};

/// A page of which only one copy is sound.
pub(super) struct BadCopy {
    pub area: Area,
    pub offset: u64,
}

impl BadCopy {
    /// Writes the other copy over it.
    pub async fn restore(&self, runtime: &Runtime) -> Result<(), Error> {
        let other = if self.area == Area::MapA { Area::MapB } else { Area::MapA };
        let mut page = Buffer::new(PAGE);
        runtime.io.read(other, self.offset, &mut page).await?;
        runtime.io.write(self.area, self.offset, &page).await
    }
}

/// What a walk of one tree, or of several, has found.
#[derive(Default)]
pub(super) struct Survey {
    /// The pages that pointers lead to.
    pub pages: Bitmap,
    pub bad_copies: Vec<BadCopy>,
    /// The pages that are damaged in both copies, or were when their parents were written.
    pub lost: Vec<Link>,
}

impl Survey {
    /// Calls `visit` with each leaf that can be read, in no order.
    pub async fn walk(&mut self, pages: &Pages, tree: Tree, mut visit: impl FnMut(&Node)) {
        let mut stack = vec![Link { level: tree.height, index: 0, pointer: tree.root }];
        let end = pages.file_sizes()[1];
        stack.retain(|link| !link.pointer.is_null());
        while !stack.is_empty() {
            let mut links = stack.split_off(stack.len().saturating_sub(BATCH_PAGES));
            // No page has two parents, so one that seems to is not followed twice.
            let unusable = links.extract_if(.., |link| match link.pointer.page() {
                Some(number) if number < end && !self.pages.contains(number) => {
                    self.pages.set(number, true);
                    false
                }
                _ => true,
            });
            self.lost.extend(unusable);
            let mut nodes: Vec<_> = links.iter().map(|link| link.unread()).collect();
            let mut borrowed: Vec<_> = nodes.iter_mut().collect();
            let bad_a = pages.read_copy(Area::MapA, &mut borrowed).await;
            let bad_b = pages.read_copy(Area::MapB, &mut borrowed).await;
            for (index, (link, node)) in links.into_iter().zip(&nodes).enumerate() {
                let offset = link.pointer.page().unwrap_or(0) * PAGE as u64;
                match (bad_a.contains(&index), bad_b.contains(&index)) {
                    (true, true) => {
                        self.lost.push(link);
                        continue;
                    }
                    (true, false) => self.bad_copies.push(BadCopy { area: Area::MapA, offset }),
                    (false, true) => self.bad_copies.push(BadCopy { area: Area::MapB, offset }),
                    (false, false) => {}
                }
                if node.level == 0 { visit(node) } else { stack.extend(node.children()) }
            }
        }
    }

    /// Walks the tree of blocks, and returns the set of slots below `limit` that it refers to.
    pub async fn blocks(&mut self, pages: &Pages, root: Pointer, limit: u64) -> Bitmap {
        let mut slots = Bitmap::default();
        let visit = |node: &Node| {
            let found = entries(&node.page).iter().filter_map(Entry::slot);
            let found = found.filter(|slot| slot.0 < limit && Key::of_leaf(node.index).is_block());
            for slot in found {
                slots.set(slot.0, true);
            }
        };
        self.walk(pages, Tree::of_blocks(root), visit).await;
        slots
    }

    /// Walks a stored bitmap, and returns whether it equals `expected`.
    pub async fn bitmap(&mut self, pages: &Pages, root: Pointer, expected: &Bitmap) -> bool {
        let mut is_right = true;
        let mut count = 0;
        let visit = |node: &Node| {
            is_right &= *node.page == *expected.page(node.index);
            count += count_bits(&*node.page);
        };
        self.walk(pages, Tree::of_space(root), visit).await;
        is_right && count == expected.count()
    }
}
