//! The map's keys, and the entries that they lead to.

use std::ops::Range;

use uuid::Uuid;
use vhost_nvme_spec::wire_struct;
use zerocopy::{transmute_mut, transmute_ref};

use super::{PAGE, Page, Salt, narrow, widen};
use crate::claims::{Claim, Claims, Grant};
use crate::{Lba, METADATA};

/// The entries in a leaf, which fills a page.
pub(crate) const LEAF_ENTRIES: usize = PAGE / size_of::<Entry>();

pub(crate) type Leaf = [Entry; LEAF_ENTRIES];

pub(crate) fn entries(page: &Page) -> &Leaf {
    transmute_ref!(page)
}

pub(crate) fn entries_mut(page: &mut Page) -> &mut Leaf {
    transmute_mut!(page)
}

/// The location of one block's data: its offset in the data area, in blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Slot(pub u64);

impl Slot {
    /// The limit on slots: every slot is below it.
    pub const LIMIT: u64 = (1 << 40) - 1;
}

/// Names an entry: the number of a tree, above 39 bits of offset within that tree.
///
/// Tree 0 has the blocks without an owner, by LBA. Each claim's blocks are in a tree of its own, by
/// their distance from the claim's start. The last tree holds the claims themselves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Key(pub u64);

const OFFSET_BITS: u32 = 39;
const CLAIMS_TREE: u64 = (1 << 24) - 1;

impl Key {
    /// The keys of the claims. Each has two: its owner's entry, and then its holder's.
    pub const CLAIMS: Range<Self> = Self::new(CLAIMS_TREE, 0)..Self::new(CLAIMS_TREE, 2 << 18);

    const fn new(tree: u64, offset: u64) -> Self {
        Self(tree << OFFSET_BITS | offset)
    }

    /// The first of the two keys of the claim that starts at this GiB.
    pub fn of_claim(start_gib: u64) -> Self {
        Self::new(CLAIMS_TREE, 2 * start_gib)
    }

    /// The keys of the tree for the blocks of the claim that starts at this GiB.
    pub fn tree_of_claim(start_gib: u64) -> Range<Self> {
        Self::new(start_gib + 1, 0)..Self::new(start_gib + 2, 0)
    }

    /// The GiB at which this block's claim starts, or `None` if the block has no owner.
    pub fn claim_start(self) -> Option<u64> {
        (self.0 >> OFFSET_BITS).checked_sub(1)
    }

    pub fn of_leaf(leaf: u64) -> Self {
        Self(leaf * LEAF_ENTRIES as u64)
    }

    pub fn is_block(self) -> bool {
        self < Self::CLAIMS.start
    }

    /// The key's offset within its tree.
    pub fn offset(self) -> u64 {
        self.0 & ((1 << OFFSET_BITS) - 1)
    }

    /// The number of its leaf, counted over all trees.
    pub fn leaf(self) -> u64 {
        self.0 / LEAF_ENTRIES as u64
    }

    /// Its index in its leaf.
    pub fn index(self) -> usize {
        self.0 as usize % LEAF_ENTRIES
    }

    pub fn plus(self, count: usize) -> Self {
        Self(self.0 + count as u64)
    }
}

/// Consecutive blocks of one tree.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Span {
    pub lba: Lba,
    pub key: Key,
    pub count: usize,
}

impl Span {
    /// The longest prefix of `blocks` that lies in one tree.
    pub fn in_tree(claims: &Claims, blocks: Range<Lba>) -> Self {
        let lba = blocks.start;
        let (key, end) = match claims.holding(lba) {
            Some((start, claim)) => {
                let run = claims.blocks(start, claim);
                (Key(Key::tree_of_claim(start).start.0 + lba.0 - run.start.0), run.end)
            }
            None => (Key(lba.0), claims.next_start(lba).unwrap_or(blocks.end)),
        };
        Self { lba, key, count: (end.min(blocks.end).0 - lba.0) as usize }
    }

    /// The longest prefix of `blocks` that lies in one leaf.
    pub fn in_leaf(claims: &Claims, blocks: Range<Lba>) -> Self {
        let span = Self::in_tree(claims, blocks);
        Self { count: span.count.min(LEAF_ENTRIES - span.key.index()), ..span }
    }

    pub fn keys(self) -> Range<Key> {
        self.key..self.key.plus(self.count)
    }

    /// The block after its last.
    pub fn end(self) -> Lba {
        Lba(self.lba.0 + self.count as u64)
    }
}

wire_struct! {
    /// What the map knows of one block. Nothing in it depends on where its owner's chunks lie, so
    /// trees at different addresses can share a leaf.
    pub(crate) Entry [32] {
        /// The block's slot. It is zero for an unwritten block, and all ones if the entry was lost
        /// to damage.
        slot: [u8; 5],
        /// The generation in which the block was written.
        birth: [u8; 5],
        /// The data's CRC, salted with the key's offset.
        sum: [u8; 6],
        /// The block's metadata, with its LBA XORed out of the places of PI's two tags.
        metadata: [u8; METADATA],
    }
}

/// XORs an LBA into, or out of, the application tag and the reference tag.
fn toggle_tags(metadata: [u8; METADATA], lba: Lba) -> [u8; METADATA] {
    let tags = u128::from(lba.0 as u16) << 32 | u128::from(lba.0 as u32);
    (u128::from_be_bytes(metadata) ^ tags).to_be_bytes()
}

impl Entry {
    pub const VACANT: Self = Self { slot: [0; 5], birth: [0; 5], sum: [0; 6], metadata: [0; _] };
    pub const LOST: Self =
        Self { slot: [0xff; 5], birth: [0xff; 5], sum: [0xff; 6], metadata: [0xff; _] };

    /// The entry of a block that has no slot yet.
    pub fn block(salt: Salt, key: Key, lba: Lba, crc: u64, metadata: [u8; METADATA]) -> Self {
        let sum = narrow(salt.with(key.offset()).toggle(crc));
        Self { sum, metadata: toggle_tags(metadata, lba), ..Self::VACANT }
    }

    /// This entry, with its data in `slot`.
    pub fn at(self, slot: Slot) -> Self {
        Self { slot: narrow(slot.0), ..self }
    }

    /// This entry, as written in `generation`.
    pub fn born(self, generation: u64) -> Self {
        Self { birth: narrow(generation), ..self }
    }

    pub fn is_vacant(&self) -> bool {
        self.slot == Self::VACANT.slot
    }

    pub fn is_lost(&self) -> bool {
        self.slot == Self::LOST.slot
    }

    /// Where a block's data is, if it has any.
    pub fn slot(&self) -> Option<Slot> {
        (!self.is_vacant() && !self.is_lost()).then(|| Slot(widen(self.slot)))
    }

    /// Whether data with this CRC is the block's.
    pub fn matches(&self, salt: Salt, key: Key, crc: u64) -> bool {
        self.sum == narrow(salt.with(key.offset()).toggle(crc))
    }

    /// The block's metadata, as it reads at the address `lba`.
    pub fn metadata(&self, lba: Lba) -> [u8; METADATA] {
        toggle_tags(self.metadata, lba)
    }

    /// The two entries of a claim.
    ///
    /// | Field | The first | The second |
    /// |---|---|---|
    /// | Slot | Its length | 1 if it has a holder |
    /// | Birth | Its stamp | 1 if it is rolled back |
    /// | Sum | The writer's epoch | The grant's epoch |
    /// | Metadata | Its owner | Its holder |
    pub fn of_claim(claim: Option<Claim>) -> [Self; 2] {
        let Some(Claim { owner, gibs, grant, stamp, is_rolled_back }) = claim else {
            return [Self::VACANT; 2];
        };
        let mut first = Self { metadata: owner.into_bytes(), ..Self::VACANT }.at(Slot(gibs));
        let mut second = Self::VACANT;
        if let Some(Grant { holder, epoch, writer_epoch }) = grant {
            first.sum = narrow(writer_epoch);
            second = Self { sum: narrow(epoch), metadata: holder.into_bytes(), ..second };
            second = second.at(Slot(1)).born(is_rolled_back.into());
        }
        [first.born(stamp), second]
    }

    /// The claim that two entries hold, if any.
    pub fn to_claim([first, second]: &[Self; 2]) -> Option<Claim> {
        let grant = Grant {
            holder: Uuid::from_bytes(second.metadata),
            epoch: widen(second.sum),
            writer_epoch: widen(first.sum),
        };
        Some(Claim {
            owner: Uuid::from_bytes(first.metadata),
            gibs: first.slot()?.0,
            grant: second.slot().map(|_| grant),
            stamp: widen(first.birth),
            is_rolled_back: widen(second.birth) == 1,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Snapshots and clones will share leaves between claims.
    #[test]
    fn an_entry_serves_at_the_same_offset_of_another_claim() {
        let tagged = |lba: u64| {
            let tags = [&(lba as u16).to_be_bytes()[..], &(lba as u32).to_be_bytes()].concat();
            [&[7; 10][..], &tags].concat().try_into().unwrap()
        };
        let place = |gib| (Key::tree_of_claim(gib).start.plus(70_000), Lba((gib << 18) + 70_000));
        let (salt, (key, lba), (other_key, other_lba)) = (Salt::NONE, place(3), place(5000));
        let entry = Entry::block(salt, key, lba, 99, tagged(lba.0));
        assert!(entry.matches(salt, other_key, 99) && !entry.matches(salt, other_key.plus(1), 99));
        assert_eq!(entry.metadata(other_lba), tagged(other_lba.0));
    }
}
