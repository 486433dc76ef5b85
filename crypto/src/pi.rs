//! Protection information (PI): the eight bytes that guard a block (NVMe 1.4 section 8.3).

#[cfg(target_arch = "x86_64")]
mod x86;

use std::fmt;

use crc_fast::CrcAlgorithm;

/// Computes the CRC-16 T10-DIF that a guard holds.
#[must_use]
pub fn crc16(bytes: &[u8]) -> u16 {
    #[cfg(target_arch = "x86_64")]
    if let Some(crc) = x86::crc16(bytes) {
        return crc;
    }
    crc_fast::checksum(CrcAlgorithm::Crc16T10Dif, bytes) as u16
}

/// One block's protection information.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pi {
    /// The CRC of every byte of the block that comes before this PI.
    pub guard: u16,
    /// The application tag. It is opaque to a controller, except that all ones turns checks off.
    pub app_tag: u16,
    /// The reference tag, which ties the block to its address.
    pub ref_tag: u32,
}

/// What to check a block's PI against. The default checks nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Expected {
    /// Whether the guard must match the block.
    pub guard: bool,
    /// The application tag, in the bits of `app_mask`.
    pub app_tag: u16,
    /// Which bits of the application tag are compared.
    pub app_mask: u16,
    /// The reference tag, if it is checked.
    pub ref_tag: Option<u32>,
}

/// The field that failed a check.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mismatch {
    /// The guard does not match the block's bytes.
    Guard,
    /// The application tag is not the expected one.
    AppTag,
    /// The block belongs at another address.
    RefTag,
}

impl fmt::Display for Mismatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Guard => "guard",
            Self::AppTag => "application tag",
            Self::RefTag => "reference tag",
        })
    }
}

impl Pi {
    /// The size of PI in bytes.
    pub const SIZE: usize = 8;

    /// Decodes PI, which is big-endian.
    #[must_use]
    pub fn from_bytes(bytes: [u8; Self::SIZE]) -> Self {
        let word = u64::from_be_bytes(bytes);
        Self { guard: (word >> 48) as u16, app_tag: (word >> 32) as u16, ref_tag: word as u32 }
    }

    /// Encodes PI.
    #[must_use]
    pub fn to_bytes(self) -> [u8; Self::SIZE] {
        let tags = u64::from(self.app_tag) << 32 | u64::from(self.ref_tag);
        (u64::from(self.guard) << 48 | tags).to_be_bytes()
    }

    /// Checks this PI against `covered`, the bytes that its guard covers.
    ///
    /// An all-ones tag turns checks off. The caller must apply that rule, since it depends on the
    /// protection type.
    pub fn check(self, covered: &[u8], expected: &Expected) -> Result<(), Mismatch> {
        if expected.guard && self.guard != crc16(covered) {
            Err(Mismatch::Guard)
        } else if (self.app_tag ^ expected.app_tag) & expected.app_mask != 0 {
            Err(Mismatch::AppTag)
        } else if expected.ref_tag.is_some_and(|tag| tag != self.ref_tag) {
            Err(Mismatch::RefTag)
        } else {
            Ok(())
        }
    }
}
