//! The stored structures of format 2. Integers are little-endian.

mod checksum;
mod entry;
mod pointer;
mod record;
mod superblock;

pub(crate) use self::checksum::{Salt, data_crc};
pub(crate) use self::entry::{Entry, Key, LEAF_ENTRIES, Leaf, Slot, Span, entries, entries_mut};
pub(crate) use self::pointer::{FANOUT, Pointer, pointers, pointers_mut};
pub(crate) use self::record::{Mark, Position, RecordHeader, RecordKind};
pub(crate) use self::superblock::{FORMAT, Label, Roots, State, Superblock};

/// The unit in which the structures are laid out.
pub(crate) const PAGE: usize = 4096;

pub(crate) type Page = [u8; PAGE];

/// The low `N` bytes of `value`.
fn narrow<const N: usize>(value: u64) -> [u8; N] {
    std::array::from_fn(|index| value.to_le_bytes()[index])
}

pub(crate) fn widen<const N: usize>(bytes: [u8; N]) -> u64 {
    let mut wide = [0; 8];
    wide[..N].copy_from_slice(&bytes);
    u64::from_le_bytes(wide)
}
