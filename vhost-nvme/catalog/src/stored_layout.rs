//! The stored form of the layout types, which have none of their own.

use serde::{Deserialize, Serialize};
use vhost_nvme_spec::layout::{Geometry, GuestFormat};

/// A [`Geometry`] is an object with these members.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Geometry")]
pub(crate) struct StoredGeometry {
    block_shift: u8,
    chunk_shift: u8,
    stripe_shift: u8,
    group_shift: u8,
}

/// A [`GuestFormat`] is a number.
#[derive(Serialize, Deserialize)]
#[serde(remote = "GuestFormat")]
pub(crate) struct StoredFormat(#[serde(getter = "bits_of")] u16);

fn bits_of(format: &GuestFormat) -> u16 {
    format.bits()
}

impl From<StoredFormat> for GuestFormat {
    fn from(stored: StoredFormat) -> Self {
        Self::from_bits(stored.0)
    }
}
