//! A set of targets that fits in one word.

use std::fmt;
use std::ops::{BitAnd, BitOr, BitOrAssign, Sub, SubAssign};

use vhost_nvme_spec::layout::{Chunk, MAX_TARGETS};
use vhost_nvme_sys::bits::set_bits;

const _: () = assert!(MAX_TARGETS == u64::BITS as usize);

/// A set of targets, each named by its index in the connection table.
///
/// `a | b` is the union of two sets, `a & b` their intersection, and `a - b` their difference.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct TargetSet(u64);

impl TargetSet {
    /// The set that has no target.
    pub const EMPTY: Self = Self(0);
    /// The set that has every index, whether or not a target has that index.
    pub const ALL: Self = Self(u64::MAX);

    /// The set that has only `target`.
    pub fn only(target: usize) -> Self {
        Self(1 << target)
    }

    /// The targets that hold any of `chunks`.
    pub(crate) fn of_chunks<'a>(chunks: impl IntoIterator<Item = &'a Chunk>) -> Self {
        chunks.into_iter().map(|chunk| chunk.target).collect()
    }

    /// The set that [`TargetSet::to_bits`] turned into `bits`.
    pub fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    /// The set as a word with one bit for each target, which an atomic variable can hold.
    pub fn to_bits(self) -> u64 {
        self.0
    }

    /// Whether the set has no target.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Whether `target` is in the set.
    pub fn contains(self, target: usize) -> bool {
        self.0 >> target & 1 != 0
    }

    /// Adds `target` to the set.
    pub fn insert(&mut self, target: usize) {
        *self |= Self::only(target);
    }

    /// Takes `target` out of the set.
    pub fn remove(&mut self, target: usize) {
        *self -= Self::only(target);
    }

    /// The targets in ascending order. The iterator has its own copy of the set.
    pub fn iter(self) -> impl Iterator<Item = usize> {
        set_bits(self.0)
    }
}

impl fmt::Debug for TargetSet {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_set().entries(self.iter()).finish()
    }
}

impl FromIterator<usize> for TargetSet {
    fn from_iter<I: IntoIterator<Item = usize>>(targets: I) -> Self {
        targets.into_iter().map(Self::only).fold(Self::EMPTY, BitOr::bitor)
    }
}

impl BitOr for TargetSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for TargetSet {
    fn bitor_assign(&mut self, other: Self) {
        *self = *self | other;
    }
}

impl BitAnd for TargetSet {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for TargetSet {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl SubAssign for TargetSet {
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_holds_the_first_and_the_last_target() {
        let last = MAX_TARGETS - 1;
        let mut set = TargetSet::from_iter([last, 0, 5]);
        set.remove(5);
        assert_eq!(set.iter().collect::<Vec<_>>(), [0, last]);
        assert!(set.contains(last) && !set.contains(5));
        assert_eq!(set - TargetSet::only(0), TargetSet::only(last));
        assert_eq!(set & TargetSet::ALL, set);
        assert!((set & TargetSet::only(1)).is_empty());
    }
}
