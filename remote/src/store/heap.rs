//! Room for blocks in RAM. They lie densely, in the order of their first writes.

use std::collections::BTreeSet;
use std::num::NonZeroU32;

use memmap2::{Advice, MmapMut};

/// Memory is taken and given back in slabs of this size, which the kernel can map with one page.
const SLAB: usize = 2 << 20;
/// The bits that number a slab's places, at either block size.
const PLACE_BITS: u32 = 12;
const LINE: usize = 64;

/// Where a block is: its slab's number plus one, and its index in that.
#[derive(Clone, Copy)]
pub(super) struct Place(NonZeroU32);

impl Place {
    fn slab(self) -> usize {
        (self.0.get() >> PLACE_BITS) as usize - 1
    }

    fn index(self) -> u16 {
        (self.0.get() % (1 << PLACE_BITS)) as u16
    }
}

struct Slab {
    bytes: MmapMut,
    free: Vec<u16>,
}

pub(super) struct Heap {
    /// A block's length, in whole cache lines.
    stride: usize,
    slabs: Vec<Option<Slab>>,
    /// The slabs that have a free place, or have been given back.
    roomy: BTreeSet<usize>,
}

impl Heap {
    pub fn new(length: usize) -> Self {
        Self { stride: length.next_multiple_of(LINE), slabs: Vec::new(), roomy: BTreeSet::new() }
    }

    pub fn take(&mut self) -> Option<Place> {
        if self.roomy.is_empty() {
            self.roomy.insert(self.slabs.len());
            self.slabs.push(None);
        }
        let number = *self.roomy.first()?;
        let first = u32::try_from((number + 1) << PLACE_BITS).ok().and_then(NonZeroU32::new)?;
        let slab = match &mut self.slabs[number] {
            Some(slab) => slab,
            gone => {
                let bytes = MmapMut::map_anon(SLAB).ok()?;
                // Without it, random commands only wait longer for the TLB.
                let _ = bytes.advise(Advice::HugePage);
                gone.insert(Slab { bytes, free: (0..(SLAB / self.stride) as u16).rev().collect() })
            }
        };
        let index = slab.free.pop()?;
        if slab.free.is_empty() {
            self.roomy.remove(&number);
        }
        Some(Place(first | u32::from(index)))
    }

    pub fn give_back(&mut self, place: Place) {
        let slab = &mut self.slabs[place.slab()];
        slab.iter_mut().for_each(|slab| slab.free.push(place.index()));
        slab.take_if(|slab| slab.free.len() == SLAB / self.stride);
        self.roomy.insert(place.slab());
    }

    pub fn read(&mut self, place: Place, block: &mut [u8]) {
        block.copy_from_slice(&self.room(place)[..block.len()]);
    }

    pub fn write(&mut self, place: Place, block: &[u8]) {
        copy_past_cache(block, self.room(place));
    }

    fn room(&mut self, place: Place) -> &mut [u8] {
        let slab = self.slabs[place.slab()].as_mut().expect("a slab lasts while it has a block");
        &mut slab.bytes[usize::from(place.index()) * self.stride..][..self.stride]
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.slabs.iter().all(Option::is_none)
    }
}

/// Fills `room`, which is whole aligned lines, without first fetching what it held. That halves the
/// time, and keeps the blocks that are in flight in the cache.
#[cfg(target_arch = "x86_64")]
fn copy_past_cache(block: &[u8], room: &mut [u8]) {
    use std::arch::x86_64::{__m128i, _mm_sfence, _mm_stream_si128};
    use std::mem::transmute;

    assert!(room.as_ptr().cast::<__m128i>().is_aligned() && block.len().is_multiple_of(16));
    let (pieces, places) = (block.as_chunks::<16>().0, room.as_chunks_mut::<16>().0);
    let (body, padding) = places.split_at_mut(pieces.len());
    let stream = |place: &mut [u8; 16], piece: [u8; 16]| {
        // SAFETY: every x86-64 has SSE2, `place` is aligned, and any 16 bytes are a register.
        unsafe {
            _mm_stream_si128(place.as_mut_ptr().cast(), transmute::<[u8; 16], __m128i>(piece))
        }
    };
    body.iter_mut().zip(pieces).for_each(|(place, piece)| stream(place, *piece));
    padding.iter_mut().for_each(|place| stream(place, [0; 16]));
    // SAFETY: every x86-64 has SSE. It orders those stores before any other use of `room`.
    unsafe { _mm_sfence() }
}

#[cfg(not(target_arch = "x86_64"))]
fn copy_past_cache(block: &[u8], room: &mut [u8]) {
    room[..block.len()].copy_from_slice(block);
}
