//! The memory that holds the blocks of a store in RAM. They lie densely, in the order of their
//! first writes.

use std::collections::BTreeSet;
use std::num::NonZeroU32;

use memmap2::{Advice, MmapMut};

use super::streaming::{Fence, LINE, copy_past_cache, prefetch};

/// Memory is taken and given back in slabs of this size, which the kernel can map with one page.
const SLAB: usize = 2 << 20;
/// The bits that number the slots of a slab, at either block size.
const SLOT_BITS: u32 = 12;
const SLAB_LASTS: &str = "a slab lasts while it has a block";

/// Where a block is: its slab's number plus one, and below that its index in the slab.
#[derive(Clone, Copy)]
pub(super) struct HeapSlot(NonZeroU32);

impl HeapSlot {
    fn slab(self) -> usize {
        (self.0.get() >> SLOT_BITS) as usize - 1
    }

    fn index(self) -> u16 {
        (self.0.get() % (1 << SLOT_BITS)) as u16
    }
}

struct Slab {
    bytes: MmapMut,
    free: Vec<u16>,
}

/// An allocator of slots for blocks, in slabs that are freed as soon as they are empty.
pub(super) struct Heap {
    /// A block's length, in whole cache lines.
    stride: usize,
    slabs: Vec<Option<Slab>>,
    /// The slabs that have a free slot, or whose memory has been given back.
    with_room: BTreeSet<usize>,
}

impl Heap {
    pub fn new(length: usize) -> Self {
        Self {
            stride: length.next_multiple_of(LINE),
            slabs: Vec::new(),
            with_room: BTreeSet::new(),
        }
    }

    fn take(&mut self) -> Option<HeapSlot> {
        if self.with_room.is_empty() {
            self.with_room.insert(self.slabs.len());
            self.slabs.push(None);
        }
        let number = *self.with_room.first()?;
        let first = u32::try_from((number + 1) << SLOT_BITS).ok().and_then(NonZeroU32::new)?;
        let slab = match &mut self.slabs[number] {
            Some(slab) => slab,
            gone => {
                let bytes = MmapMut::map_anon(SLAB).ok()?;
                // Without huge pages, random commands only wait longer for the TLB.
                let _ = bytes.advise(Advice::HugePage);
                gone.insert(Slab { bytes, free: (0..(SLAB / self.stride) as u16).rev().collect() })
            }
        };
        let index = slab.free.pop()?;
        if slab.free.is_empty() {
            self.with_room.remove(&number);
        }
        Some(HeapSlot(first | u32::from(index)))
    }

    pub fn give_back(&mut self, slot: HeapSlot) {
        let slab = &mut self.slabs[slot.slab()];
        if let Some(slab) = slab {
            slab.free.push(slot.index());
        }
        slab.take_if(|slab| slab.free.len() == SLAB / self.stride);
        self.with_room.insert(slot.slab());
    }

    pub fn read(&self, slot: HeapSlot, block: &mut [u8]) {
        block.copy_from_slice(&self.room(slot)[..block.len()]);
    }

    /// Prefetches a block's first and last bytes, which brings its pages into the TLB.
    pub fn prefetch(&self, slot: HeapSlot) {
        let room = self.room(slot);
        room.first().into_iter().chain(room.last()).for_each(prefetch);
    }

    /// Stores each block, and gives a slot to those that have none. Returns `None` if memory runs
    /// out.
    pub fn write<'a, 'b>(
        &mut self,
        mut blocks: impl Iterator<Item = (&'a mut Option<HeapSlot>, &'b [u8])>,
    ) -> Option<()> {
        let _fence = Fence;
        blocks.try_for_each(|(slot, block)| {
            *slot = slot.or_else(|| self.take());
            // SAFETY: no two blocks share a slot, and `self` is borrowed until the fence drops.
            slot.map(|slot| unsafe { copy_past_cache(block, self.room_mut(slot)) })
        })
    }

    fn room(&self, slot: HeapSlot) -> &[u8] {
        let slab = self.slabs[slot.slab()].as_ref().expect(SLAB_LASTS);
        &slab.bytes[usize::from(slot.index()) * self.stride..][..self.stride]
    }

    fn room_mut(&mut self, slot: HeapSlot) -> &mut [u8] {
        let slab = self.slabs[slot.slab()].as_mut().expect(SLAB_LASTS);
        &mut slab.bytes[usize::from(slot.index()) * self.stride..][..self.stride]
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.slabs.iter().all(Option::is_none)
    }
}
