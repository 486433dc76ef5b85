//! The free map on the disk: a tree of bitmaps, and a tree of their summaries.

use std::collections::BTreeMap;

use zerocopy::{transmute_mut, transmute_ref};

use super::region::{LEAF_SUMMARIES, REGION, Summary};
use crate::Error;
use crate::bitmap::set_bit;
use crate::format::{Page, Pointer, Roots, Slot};
use crate::tree::{Pages, Tree};

type Summaries = [Summary; LEAF_SUMMARIES as usize];

/// The slots of one region that gain and lose their reference, counted from its start.
#[derive(Default)]
pub(super) struct RegionChanges {
    pub added: Vec<u16>,
    pub released: Vec<u16>,
}

/// What a checkpoint does to the free map, by region.
#[derive(Default)]
pub(crate) struct SlotChanges(pub(super) BTreeMap<u64, RegionChanges>);

impl SlotChanges {
    pub fn add(&mut self, slot: Slot) {
        self.0.entry(slot.0 / REGION).or_default().added.push((slot.0 % REGION) as u16);
    }

    pub fn release(&mut self, slot: Slot) {
        self.0.entry(slot.0 / REGION).or_default().released.push((slot.0 % REGION) as u16);
    }

    /// Writes the changes, and returns the new summaries.
    pub async fn write(
        &self,
        pages: &Pages,
        roots: &mut Roots,
        birth: u64,
    ) -> Result<BTreeMap<u64, Summary>, Error> {
        let regions: Vec<_> = self.0.keys().copied().collect();
        let edit = |region, bitmap: &mut Page| {
            let RegionChanges { added, released } = &self.0[&region];
            for &bit in added {
                set_bit(bitmap, bit.into(), true);
            }
            for &bit in released {
                set_bit(bitmap, bit.into(), false);
            }
        };
        write_bitmaps(pages, roots, &regions, birth, edit).await
    }
}

/// Has `edit` change the bitmap of each of `regions`, which are in order. Returns their summaries.
pub(crate) async fn write_bitmaps(
    pages: &Pages,
    roots: &mut Roots,
    regions: &[u64],
    birth: u64,
    mut edit: impl FnMut(u64, &mut Page),
) -> Result<BTreeMap<u64, Summary>, Error> {
    let mut summaries = BTreeMap::new();
    let edit_bitmap = |region, bitmap: &mut Page| {
        edit(region, bitmap);
        summaries.insert(region, Summary::of(bitmap));
        false
    };
    roots.slots = pages.update(Tree::of_space(roots.slots), regions, birth, edit_bitmap).await?;
    let mut leaves: Vec<_> = regions.iter().map(|region| region / LEAF_SUMMARIES).collect();
    leaves.dedup();
    let edit_summaries = |leaf: u64, page: &mut Page| {
        let (stored, first): (&mut Summaries, _) = (transmute_mut!(page), leaf * LEAF_SUMMARIES);
        for (region, &summary) in summaries.range(first..first + LEAF_SUMMARIES) {
            stored[(region - first) as usize] = summary;
        }
        false
    };
    let tree = Tree::of_space(roots.summaries);
    roots.summaries = pages.update(tree, &leaves, birth, edit_summaries).await?;
    Ok(summaries)
}

/// The summaries of the regions that have any slot in use. Damaged ones are left out.
pub(super) async fn read_summaries(
    pages: &Pages,
    root: Pointer,
) -> Result<Vec<(u64, Summary)>, Error> {
    let (mut all, lost): (_, Summary) = (Vec::new(), zerocopy::transmute!([0xff_u8; 32]));
    for node in Tree::of_space(root).load_whole(pages).await? {
        if node.level == 0 {
            let stored: &Summaries = transmute_ref!(&*node.page);
            let summaries = (node.index * LEAF_SUMMARIES..).zip(*stored);
            all.extend(summaries.filter(|(_, it)| ![Summary::default(), lost].contains(it)));
        }
    }
    Ok(all)
}
