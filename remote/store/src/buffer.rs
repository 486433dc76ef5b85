//! Memory that is aligned for direct I/O.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::rc::Rc;

use memmap2::{Advice, MmapOptions, MmapRaw};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use crate::format::PAGE;

/// Buffers of at least `LONG` bytes are cut from slabs of this size, which the kernel can back with
/// one huge page. A transfer is then one contiguous piece of memory for the disk, and not one for
/// each page.
const SLAB: usize = 2 << 20;
const LONG: usize = 64 << 10;

/// The most bytes of unused buffers that are kept.
const KEPT: usize = 32 << 20;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C, align(4096))]
struct AlignedPage([u8; PAGE]);

enum Memory {
    Heap(Box<[AlignedPage]>),
    /// A part of a slab that no other buffer has.
    Slab {
        bytes: NonNull<[u8]>,
        _slab: Rc<MmapRaw>,
    },
}

/// A buffer of whole, aligned pages.
pub(crate) struct Buffer(Memory);

impl Buffer {
    /// Allocates at least `bytes` of zeros.
    pub fn new(bytes: usize) -> Self {
        let pages = <[AlignedPage]>::new_box_zeroed_with_elems(bytes.div_ceil(PAGE));
        Self(Memory::Heap(pages.expect("there is memory for a buffer")))
    }
}

impl Default for Buffer {
    fn default() -> Self {
        Self(Memory::Heap(Box::default()))
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.0 {
            Memory::Heap(pages) => pages.as_bytes(),
            // SAFETY: the slab is mapped while this holds it, and these bytes are this buffer's alone.
            Memory::Slab { bytes, .. } => unsafe { bytes.as_ref() },
        }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.0 {
            Memory::Heap(pages) => pages.as_mut_bytes(),
            // SAFETY: as above, and this buffer is borrowed exclusively.
            Memory::Slab { bytes, .. } => unsafe { bytes.as_mut() },
        }
    }
}

/// Keeps buffers for reuse, so that a request allocates nothing.
#[derive(Default)]
pub(crate) struct BufferPool(RefCell<Unused>);

#[derive(Default)]
struct Unused {
    /// The unused buffers, by the base-2 logarithm of their number of pages.
    by_size: [Vec<Buffer>; 16],
    bytes: usize,
    /// The last slab, and how much of it has been cut off.
    slab: Option<Rc<MmapRaw>>,
    cut: usize,
}

impl Unused {
    fn cut_from_slab(&mut self, length: usize) -> Option<Buffer> {
        if self.slab.as_ref().is_none_or(|slab| self.cut + length > slab.len()) {
            let slab = MmapRaw::from(MmapOptions::new().len(length.max(SLAB)).map_anon().ok()?);
            // Without huge pages, transfers only cost a little more.
            let _ = slab.advise(Advice::HugePage);
            self.slab = Some(Rc::new(slab));
            self.cut = 0;
        }
        let slab = self.slab.clone()?;
        let start = NonNull::new(slab.as_mut_ptr().wrapping_add(self.cut))?;
        self.cut += length;
        Some(Buffer(Memory::Slab {
            bytes: NonNull::slice_from_raw_parts(start, length),
            _slab: slab,
        }))
    }
}

impl BufferPool {
    /// Takes a buffer of at least `bytes`, whose content is arbitrary.
    pub fn take(&self, bytes: usize) -> Buffer {
        let pages = bytes.div_ceil(PAGE).next_power_of_two();
        let mut unused = self.0.borrow_mut();
        if let Some(buffer) = unused.by_size[pages.ilog2() as usize].pop() {
            unused.bytes -= buffer.len();
            return buffer;
        }
        let from_slab =
            if pages * PAGE >= LONG { unused.cut_from_slab(pages * PAGE) } else { None };
        from_slab.unwrap_or_else(|| Buffer::new(pages * PAGE))
    }

    /// Takes back a buffer from [`Self::take`], or an empty one.
    pub fn give_back(&self, buffer: Buffer) {
        // A slab is freed only when all its buffers are, so the unused ones are all dropped
        // together.
        if self.0.borrow().bytes > KEPT {
            self.shrink();
        }
        if !buffer.is_empty() {
            let mut unused = self.0.borrow_mut();
            unused.bytes += buffer.len();
            unused.by_size[(buffer.len() / PAGE).ilog2() as usize].push(buffer);
        }
    }

    /// Frees every unused buffer.
    pub fn shrink(&self) {
        self.0.take();
    }
}
