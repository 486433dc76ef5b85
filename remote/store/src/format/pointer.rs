//! How one page of a tree refers to another.

use vhost_nvme_spec::wire_struct;
use zerocopy::{transmute_mut, transmute_ref};

use super::{PAGE, Page, Salt, narrow, widen};

/// The pointers in a page that is not a leaf.
pub(crate) const FANOUT: usize = PAGE / size_of::<Pointer>();

pub(crate) fn pointers(page: &Page) -> &[Pointer; FANOUT] {
    transmute_ref!(page)
}

pub(crate) fn pointers_mut(page: &mut Page) -> &mut [Pointer; FANOUT] {
    transmute_mut!(page)
}

wire_struct! {
    /// A reference to a page, which is at the same offset in both copies of the map.
    pub(crate) Pointer [16] {
        page: [u8; 5],
        /// The generation in which the page was written.
        birth: [u8; 5],
        /// The page's CRC-32C, salted with its number and birth.
        check: [u8; 4],
        /// 1 if it leads to a leaf whose blocks are scattered.
        is_fragmented: u8,
        reserved: u8,
    }
}

impl Pointer {
    /// Stands for a page of zeros, and so for a tree with nothing in it.
    pub const NULL: Self =
        Self { page: [0; 5], birth: [0; 5], check: [0; 4], is_fragmented: 0, reserved: 0 };

    pub fn new(salt: Salt, number: u64, birth: u64, page: &Page, is_fragmented: bool) -> Self {
        let number = narrow(number);
        let birth = narrow(birth);
        let is_fragmented = is_fragmented.into();
        let pointer = Self { page: number, birth, is_fragmented, ..Self::NULL };
        Self { check: pointer.checksum(salt, page), ..pointer }
    }

    fn checksum(&self, salt: Salt, page: &Page) -> [u8; 4] {
        salt.with(widen(self.page)).with(widen(self.birth)).check(page).to_le_bytes()
    }

    pub fn is_null(&self) -> bool {
        self.page == Self::NULL.page
    }

    /// Whether the pointer is all ones. It then stands for a page of all ones, whose pointers or
    /// entries are lost in turn. A page that is damaged in both copies is read as such a page.
    pub fn is_lost(&self) -> bool {
        self.page == [0xff; 5]
    }

    /// The number of its page, if it has one.
    pub fn page(&self) -> Option<u64> {
        (!self.is_null() && !self.is_lost()).then(|| widen(self.page))
    }

    pub fn is_fragmented(&self) -> bool {
        self.is_fragmented == 1
    }

    pub fn matches(&self, salt: Salt, page: &Page) -> bool {
        self.check == self.checksum(salt, page)
    }
}
