//! Checksums that are salted with a store's UUID and with the location of the bytes that they
//! cover.

use crc_fast::{crc32_iscsi, crc64_nvme};
use uuid::Uuid;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The CRC of a block's data. It is not CRC-32C, because some guests end a block with that CRC,
/// and all such blocks then have the same one.
pub(crate) fn data_crc(data: &[u8]) -> u64 {
    crc64_nvme(data)
}

/// A value that ties a checksum to a store and to a location in it, so that stale or misplaced
/// bytes fail their check.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Salt(u64);

impl Salt {
    pub const NONE: Self = Self(0);

    pub fn of(store: Uuid) -> Self {
        let (high, low) = store.as_u64_pair();
        Self(high).with(low)
    }

    /// Mixes `value` in, with the output function of SplitMix64.
    pub fn with(self, value: u64) -> Self {
        let mut bits = (self.0 ^ value).wrapping_add(0x9e37_79b9_7f4a_7c15);
        bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        Self(bits ^ bits >> 31)
    }

    /// Salts a CRC, or takes the salt off again.
    pub fn toggle(self, crc: u64) -> u64 {
        crc ^ self.0
    }

    /// The salted CRC-32C of `bytes`.
    pub fn check(self, bytes: &[u8]) -> u32 {
        crc32_iscsi(bytes) ^ self.0 as u32
    }

    /// Sets the last four bytes of `value` to a checksum of the others.
    pub fn seal<T: FromBytes + IntoBytes + Immutable>(self, mut value: T) -> T {
        let (covered, check) = value.as_mut_bytes().split_at_mut(size_of::<T>() - 4);
        check.copy_from_slice(&self.check(covered).to_le_bytes());
        value
    }

    /// Whether `value` is as it was sealed with this salt.
    pub fn verify<T: IntoBytes + Immutable>(self, value: &T) -> bool {
        let (covered, check) = value.as_bytes().split_at(size_of::<T>() - 4);
        check == self.check(covered).to_le_bytes()
    }
}
