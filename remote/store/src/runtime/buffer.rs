//! Memory that is aligned for direct I/O.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use crate::format::PAGE;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C, align(4096))]
struct AlignedPage([u8; PAGE]);

/// Whole, aligned pages.
#[derive(Default)]
pub(crate) struct Buffer(Box<[AlignedPage]>);

impl Buffer {
    /// At least `bytes` of zeros.
    pub fn new(bytes: usize) -> Self {
        let pages = <[AlignedPage]>::new_box_zeroed_with_elems(bytes.div_ceil(PAGE));
        Self(pages.expect("there is memory for a buffer"))
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        self.0.as_mut_bytes()
    }
}

/// The most bytes of unused buffers that are kept.
const KEPT: usize = 16 << 20;

/// Keeps buffers for reuse, so that a request allocates nothing.
#[derive(Default)]
pub(crate) struct BufferPool(RefCell<Unused>);

#[derive(Default)]
struct Unused {
    /// By the base-2 logarithm of their pages.
    by_size: [Vec<Buffer>; 16],
    bytes: usize,
}

impl BufferPool {
    /// At least `bytes`, holding anything.
    pub fn take(&self, bytes: usize) -> Buffer {
        let (pages, mut unused) = (bytes.div_ceil(PAGE).next_power_of_two(), self.0.borrow_mut());
        let Some(buffer) = unused.by_size[pages.ilog2() as usize].pop() else {
            return Buffer::new(pages * PAGE);
        };
        unused.bytes -= buffer.len();
        buffer
    }

    /// Takes back a buffer from [`Self::take`], or an empty one.
    pub fn give_back(&self, buffer: Buffer) {
        let mut unused = self.0.borrow_mut();
        if !buffer.is_empty() && unused.bytes + buffer.len() <= KEPT {
            unused.bytes += buffer.len();
            unused.by_size[buffer.0.len().ilog2() as usize].push(buffer);
        }
    }

    pub fn shrink(&self) {
        self.0.take();
    }
}
