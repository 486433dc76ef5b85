//! Writing from scratch the parts of a store that follow from its tree of blocks.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::Error;
use crate::bitmap::Bitmap;
use crate::claims::Claims;
use crate::format::{Entry, FANOUT, Key, Page, Pointer, Roots, entries_mut, pointers_mut};
use crate::space::write_bitmaps;
use crate::tree::{Link, Pages, Tree};

/// Pages that are left free, so that a store on a disk which is full can deallocate.
const FREE_PAGES: u64 = 128;

/// Returns the root of a tree of blocks that has these claims, and no others.
pub(super) async fn set_claims(
    pages: &Pages,
    root: Pointer,
    claims: &Claims,
    birth: u64,
) -> Result<Pointer, Error> {
    let tree = Tree::of_blocks(root);
    let mut rest = Key::CLAIMS.start.leaf()..Key::CLAIMS.end.leaf();
    let mut leaves: BTreeSet<_> =
        claims.iter().map(|(start, _)| Key::of_claim(start).leaf()).collect();
    while let Some(leaf) = tree.first_leaf(pages, rest.clone(), |it| !it.is_null()).await? {
        leaves.insert(leaf);
        rest.start = leaf + 1;
    }
    let mut all = claims.iter().peekable();
    let edit = |leaf, page: &mut Page| {
        page.fill(0);
        while let Some((start, claim)) =
            all.next_if(|(start, _)| Key::of_claim(*start).leaf() == leaf)
        {
            let pair = &mut entries_mut(page)[Key::of_claim(start).index()..][..2];
            pair.copy_from_slice(&Entry::of_claim(Some(claim)));
        }
        false
    };
    pages.update(tree, &Vec::from_iter(leaves), birth, edit).await
}

/// Returns `Some(true)` if all of `leaves` lie in one of `ranges`, `Some(false)` if only some do,
/// and `None` if none does. `ranges` are in order.
pub(super) fn coverage(ranges: &[Range<u64>], leaves: Range<u64>) -> Option<bool> {
    let range = ranges.get(ranges.partition_point(|range| range.end <= leaves.start))?;
    (range.start < leaves.end).then_some(range.start <= leaves.start && leaves.end <= range.end)
}

/// Returns the root of a tree of blocks in which the `lost` pages are replaced. Of the leaves below
/// them, those in `possible` are marked as lost, and the others, which no block can have had, as
/// empty.
pub(super) async fn replace_lost(
    pages: &Pages,
    mut root: Pointer,
    mut lost: Vec<Link>,
    possible: &[Range<u64>],
    birth: u64,
) -> Result<Pointer, Error> {
    while let Some(link) = lost.pop() {
        let edit = |_, page: &mut Page| {
            page.fill(if coverage(possible, link.leaves()).is_some() { 0xff } else { 0 });
            let children =
                pointers_mut(page).iter_mut().filter(|it| link.level > 0 && it.is_lost());
            for (index, pointer) in (link.index * FANOUT as u64..).zip(children) {
                let child = Link { level: link.level - 1, index, pointer: *pointer };
                match coverage(possible, child.leaves()) {
                    None => *pointer = Pointer::NULL,
                    Some(false) => lost.push(child),
                    Some(true) => {}
                }
            }
            false
        };
        // Leave out the levels below the lost page, so that it can be updated as a leaf.
        let upper = Tree { root, height: Tree::BLOCKS_HEIGHT - link.level };
        root = pages.update(upper, &[link.index], birth, edit).await?;
    }
    Ok(root)
}

/// Gives `roots` new trees for the free slots and the free pages. `slots` are those in use.
pub(super) async fn write_free_maps(
    pages: &Pages,
    roots: &mut Roots,
    slots: &Bitmap,
    birth: u64,
) -> Result<(), Error> {
    roots.slots = Pointer::NULL;
    roots.summaries = Pointer::NULL;
    let regions: Vec<_> = (0..slots.pages()).collect();
    write_bitmaps(pages, roots, &regions, birth, |region, page| *page = *slots.page(region))
        .await?;
    roots.pages = pages.update_bitmap(Pointer::NULL, birth).await?;
    while pages.allocator().free() < FREE_PAGES + 3 * slots.pages() {
        pages.grow().await?;
    }
    Ok(())
}
