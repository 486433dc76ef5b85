//! The layout of BAR0, in bytes. The controller's registers come first, at offset 0.

use std::ops::Range;

pub(crate) const DOORBELLS: usize = 0x1000;
pub(super) const MSIX_TABLE: usize = 0x2000;
/// The MSI-X pending bit array.
pub(super) const MSIX_PBA: usize = 0x3000;
pub(super) const BAR_SIZE: usize = 0x4000;

/// The doorbells' part of the BAR, if a host with this page size can map it without mapping a
/// register too. If it cannot, the guest's writes to the doorbells are trapped.
pub(super) fn mappable_doorbells(page_size: usize) -> Option<Range<u64>> {
    let is_whole_pages =
        DOORBELLS.is_multiple_of(page_size) && MSIX_TABLE.is_multiple_of(page_size);
    is_whole_pages.then_some(DOORBELLS as u64..MSIX_TABLE as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_host_with_small_pages_is_offered_the_doorbells() {
        let offers = [4 << 10, 16 << 10, 64 << 10].map(mappable_doorbells);
        assert_eq!(offers, [Some(0x1000..0x2000), None, None]);
    }
}
