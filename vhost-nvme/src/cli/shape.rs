//! The flags that describe a volume.

use std::fmt::Display;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use clap::Args;

use crate::catalog::VolumeRecord;
use crate::site::Plan;
use crate::size::Size;
use crate::volume::Geometry;

const DEFAULT_SIZE: u64 = 8 << 30;

#[derive(Args)]
pub(super) struct Shape {
    /// The volume's size [default: 8G]
    #[arg(long)]
    size: Option<Size>,
    /// How much of a target is given to the volume at a time: a power of two from 1G to 1T
    /// [default: 1G]
    #[arg(long, value_name = "SIZE")]
    chunk_size: Option<Size>,
    /// How much goes to one chunk before the next: a power of two from 256K to the chunk size
    /// [default: 256K]
    #[arg(long, value_name = "SIZE")]
    stripe_size: Option<Size>,
    /// How many chunks are striped together: a power of two up to 64 [default: the most that
    /// puts each on a different target]
    #[arg(long, value_name = "COUNT")]
    stripe_group: Option<u64>,
    /// The file with the key that wraps the volume's key: random bytes or a passphrase
    /// [default: the last one used, or a new DIR/key]
    #[arg(long, value_name = "FILE")]
    pub(super) key_file: Option<PathBuf>,
    /// Store plaintext
    #[arg(long, conflicts_with = "key_file")]
    no_encrypt: bool,
    /// Store no protection information
    #[arg(long)]
    no_protect: bool,
}

/// How many times `least` doubles to give `value`.
fn shift(value: u64, least: u64, most: u64) -> Option<u8> {
    (value.is_power_of_two() && (least..=most).contains(&value))
        .then(|| (value / least).ilog2() as u8)
}

/// Checks that a flag, if it was given, says what `volume` already is.
pub(super) fn same<T: PartialEq + Display>(
    volume: &VolumeRecord,
    flag: &str,
    given: Option<T>,
    stored: T,
) -> Result<()> {
    let Some(given) = given.filter(|given| *given != stored) else { return Ok(()) };
    bail!(
        "volume {:?} has {flag} {stored}, not {given}; drop {flag}, or choose another \
         directory",
        volume.name
    )
}

impl Shape {
    pub(super) fn plan(&self) -> Result<Plan> {
        let size = self.size.map_or(DEFAULT_SIZE, |size| size.0);
        ensure!(size > 0, "--size is zero; give one such as 8G");
        let chunk = self.chunk_size.map_or(Geometry::MIN_CHUNK, |size| size.0);
        let Some(chunk_shift) = shift(chunk, Geometry::MIN_CHUNK, Geometry::MAX_CHUNK) else {
            bail!("--chunk-size must be a power of two from 1G to 1T, not {}", Size(chunk));
        };
        let stripe = self.stripe_size.map_or(Geometry::MIN_STRIPE, |size| size.0);
        let Some(stripe_shift) = shift(stripe, Geometry::MIN_STRIPE, chunk) else {
            bail!("--stripe-size must be a power of two from 256K to {}", Size(chunk));
        };
        let group_shift = self.stripe_group.map(|group| shift(group, 1, Geometry::MAX_GROUP));
        ensure!(group_shift != Some(None), "--stripe-group must be a power of two from 1 to 64");
        let (encrypted, protected) = (!self.no_encrypt, !self.no_protect);
        let group_shift = group_shift.flatten();
        Ok(Plan { size, chunk_shift, stripe_shift, group_shift, encrypted, protected })
    }

    /// Checks that the flags which were given describe `volume`.
    pub(super) fn check(&self, volume: &VolumeRecord) -> Result<()> {
        let geometry = volume.geometry;
        same(volume, "--size", self.size, Size(volume.size()))?;
        same(volume, "--chunk-size", self.chunk_size, Size(geometry.chunk_size()))?;
        same(volume, "--stripe-size", self.stripe_size, Size(geometry.stripe_size()))?;
        same(volume, "--stripe-group", self.stripe_group, geometry.group())?;
        for (flag, contradicts) in [
            ("--no-encrypt", self.no_encrypt && volume.wrapped_key.is_some()),
            ("--no-protect", self.no_protect && volume.protected),
        ] {
            ensure!(
                !contradicts,
                "volume {:?} was made without {flag}; drop it, or choose another directory",
                volume.name
            );
        }
        Ok(())
    }
}
