//! A set of small numbers, such as queue identifiers or interrupt vectors.

use vhost_nvme_sys::bits::set_bits;

/// A set of numbers below [`BitSet::CAPACITY`].
#[derive(Clone, Copy)]
pub(super) struct BitSet(u128);

impl BitSet {
    pub(super) const CAPACITY: usize = u128::BITS as usize;
    pub(super) const EMPTY: Self = Self(0);

    pub(super) fn insert(&mut self, number: usize) {
        self.0 |= 1 << number;
    }

    /// Removes a number, and returns whether it was in the set.
    pub(super) fn remove(&mut self, number: usize) -> bool {
        let was_present = self.0 & 1 << number != 0;
        self.0 &= !(1 << number);
        was_present
    }

    /// The numbers in the set, in ascending order.
    pub(super) fn iter(self) -> impl Iterator<Item = usize> {
        set_bits(self.0)
    }

    /// One dword of the set, as an array of bits. Those past its end are zero.
    pub(super) fn dword(self, index: usize) -> u32 {
        self.0.checked_shr(32 * index as u32).unwrap_or(0) as u32
    }
}
