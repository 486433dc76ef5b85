//! The flags that describe a volume.

use std::fmt::Display;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use clap::Args;
use vhost_nvme_catalog::VolumeRecord;

use crate::node::VolumeSpec;
use crate::size::Size;

#[derive(Args)]
pub(super) struct Shape {
    /// The volume's size [default: 8G, or an image's]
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

/// Checks that a flag, if it was given, says what `volume` already is.
pub(super) fn check_flag<T: PartialEq + Display>(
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
    pub(super) fn spec(&self) -> VolumeSpec {
        let bytes = |size: Option<Size>| size.map(|size| size.0);
        VolumeSpec {
            size: bytes(self.size),
            chunk_size: bytes(self.chunk_size),
            stripe_size: bytes(self.stripe_size),
            stripe_group: self.stripe_group,
            no_encrypt: self.no_encrypt,
            no_protect: self.no_protect,
        }
    }

    /// Checks that the flags which were given describe `volume`.
    pub(super) fn check(&self, volume: &VolumeRecord, is_encrypted: bool) -> Result<()> {
        let geometry = volume.geometry;
        check_flag(volume, "--size", self.size, Size(volume.size()))?;
        check_flag(volume, "--chunk-size", self.chunk_size, Size(geometry.chunk_size()))?;
        check_flag(volume, "--stripe-size", self.stripe_size, Size(geometry.stripe_size()))?;
        check_flag(volume, "--stripe-group", self.stripe_group, geometry.group())?;
        for (flag, contradicts) in [
            ("--no-encrypt", self.no_encrypt && is_encrypted),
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
