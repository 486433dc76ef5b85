//! Sets of numbers, laid out as the stored bitmaps are: the lowest bit of each byte comes first.

use crate::format::{PAGE, Page};

/// The bits in one page of a bitmap.
pub(crate) const PAGE_BITS: u64 = 8 * PAGE as u64;

pub(crate) fn has_bit(bytes: &[u8], bit: u64) -> bool {
    bytes[bit as usize / 8] >> (bit % 8) & 1 != 0
}

pub(crate) fn set_bit(bytes: &mut [u8], bit: u64, present: bool) {
    let byte = &mut bytes[bit as usize / 8];
    *byte = *byte & !(1 << (bit % 8)) | u8::from(present) << (bit % 8);
}

/// The first bit in `from..end` whose value is `present`, or `end` if there is none.
pub(crate) fn find_bit(bytes: &[u8], mut from: u64, end: u64, present: bool) -> u64 {
    while from < end {
        let byte = bytes[from as usize / 8];
        let rest = if present { byte } else { !byte } >> (from % 8);
        if rest != 0 {
            return end.min(from + u64::from(rest.trailing_zeros()));
        }
        from = (from + 1).next_multiple_of(8);
    }
    end
}

pub(crate) fn count_bits(bytes: &[u8]) -> u64 {
    bytes.as_chunks().0.iter().map(|word| u64::from(u64::from_le_bytes(*word).count_ones())).sum()
}

/// A set that grows as it needs to, a page at a time.
#[derive(Clone, Default)]
pub(crate) struct Bitmap(Vec<Page>);

impl Bitmap {
    pub fn contains(&self, number: u64) -> bool {
        self.0.get((number / PAGE_BITS) as usize).is_some_and(|it| has_bit(it, number % PAGE_BITS))
    }

    pub fn set(&mut self, number: u64, present: bool) {
        set_bit(self.page_mut(number / PAGE_BITS), number % PAGE_BITS, present);
    }

    pub fn page(&self, index: u64) -> &Page {
        self.0.get(index as usize).unwrap_or(&[0; PAGE])
    }

    pub fn page_mut(&mut self, index: u64) -> &mut Page {
        if self.0.len() <= index as usize {
            self.0.resize(index as usize + 1, [0; PAGE]);
        }
        &mut self.0[index as usize]
    }

    pub fn add_all(&mut self, other: &Self) {
        for number in other.iter() {
            self.set(number, true);
        }
    }

    /// The numbers in the set, in order.
    pub fn iter(&self) -> impl Iterator<Item = u64> {
        (0..self.pages() * PAGE_BITS).filter(|&number| self.contains(number))
    }

    /// How many pages it has.
    pub fn pages(&self) -> u64 {
        self.0.len() as u64
    }

    pub fn count(&self) -> u64 {
        count_bits(self.0.as_flattened())
    }

    /// One more than the highest number in the set.
    pub fn end(&self) -> u64 {
        let bytes = self.0.as_flattened();
        let last = bytes.iter().rposition(|&byte| byte != 0);
        last.map_or(0, |last| last as u64 * 8 + u64::from(bytes[last].ilog2()) + 1)
    }

    /// The lowest number from `from` on that is not in the set.
    pub fn first_absent(&self, from: u64) -> u64 {
        let end = self.pages() * PAGE_BITS;
        if from < end { find_bit(self.0.as_flattened(), from, end, false) } else { from }
    }
}
