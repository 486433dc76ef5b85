//! Where things are in the journal's file.
//!
//! Four pages come first. Groups of four stripes follow: the first copy of the even and of the odd
//! generations, and then the second copy of each. The file grows by a group at a time.

use crate::disk::Area;
use crate::format::{PAGE, Position, Salt};

const FIRST_GROUP: u64 = 4 * PAGE as u64;
pub(super) const STRIPE: u64 = 128 << 10;
const GROUP: u64 = 4 * STRIPE;

/// The locations of the mark's two copies.
pub(super) const MARKS: [(Area, u64); 2] = [(Area::Journal, 0), (Area::Journal, 3 * PAGE as u64)];
/// The length of a new journal. The store works with no more than this, but then makes checkpoints
/// more often.
pub(crate) const INITIAL_BYTES: u64 = file_length(STRIPE);

/// The length of a file in which each generation has room for `capacity` bytes.
pub(super) const fn file_length(capacity: u64) -> u64 {
    FIRST_GROUP + capacity / STRIPE * GROUP
}

/// The bytes that each generation has room for, in a file of this length.
pub(super) fn capacity_of(file_length: u64) -> u64 {
    file_length.saturating_sub(FIRST_GROUP) / GROUP * STRIPE
}

/// The offset in the journal's file of `position`, in copy 0 or 1.
pub(crate) fn file_offset(position: Position, copy: u64) -> u64 {
    let stripe = 2 * copy + position.generation % 2;
    FIRST_GROUP + position.offset / STRIPE * GROUP + stripe * STRIPE + position.offset % STRIPE
}

pub(crate) fn record_salt(store: Salt, position: Position) -> Salt {
    store.with(u64::MAX).with(position.generation).with(position.offset)
}

pub(super) fn mark_salt(store: Salt) -> Salt {
    store.with(u64::MAX - 1)
}
