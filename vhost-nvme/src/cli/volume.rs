//! `vhost-nvme volume`.

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use clap::{Args, Subcommand};
use vhost_nvme_catalog::DeviceKind;

use super::device::show_with_vmm_flags;
use super::dir::{Dir, KeyedDir, Listing};
use super::parse::absolute;
use super::shape::Shape;
use super::table::table;
use super::terminal::{ask_yes_or_no, say};
use super::{device_kind, jobs, status};
use crate::api::Client;
use crate::api::types::{
    Attach, Bytes, Detach, Detached, Done, Export, Import, LimitChanges, NewVolume, Volume,
};
use crate::service::UP;
use crate::size::Size;

const SHOW: &str = "GET /v1/volumes/{name}";

#[derive(Subcommand)]
pub(super) enum Command {
    /// Make a volume on the directory's targets
    Create(New),
    /// Make a volume from a raw image
    Import {
        #[command(flatten)]
        new: New,
        /// The image: a file or a block device
        file: PathBuf,
        /// Go on even if its partition table is for another block size
        #[arg(long)]
        force: bool,
    },
    /// Write a volume to a new, sparse raw image. No guest may have it meanwhile
    Export {
        /// The volume
        name: String,
        /// The image
        file: PathBuf,
        /// Leave zeros for blocks that are damaged or whose target is gone, list them, and exit with 1
        #[arg(long)]
        skip_damaged: bool,
        #[command(flatten)]
        dir: KeyedDir,
    },
    /// Give a volume to a device, and print the flags for its VMM
    Attach {
        /// The volume
        name: String,
        /// The device, which is made if need be [default: one named after the volume]
        #[arg(long, value_name = "NAME")]
        to: Option<String>,
        /// What the guest sees, if the device is new [default: nvme]
        #[arg(long, value_name = "KIND", value_parser = device_kind::parser())]
        device: Option<DeviceKind>,
        /// Where the VMM connects, if the device is new [default: DIR/NAME.sock]
        #[arg(long, value_name = "PATH")]
        socket: Option<PathBuf>,
        /// Refuse the guest's writes
        #[arg(long)]
        read_only: bool,
        #[command(flatten)]
        dir: Dir,
    },
    /// Flush a volume and take it from its device, even under a running guest
    Detach {
        /// The volume
        name: String,
        /// Refuse unless this is the device that has it
        #[arg(long, value_name = "DEVICE")]
        from: Option<String>,
        /// Go on if it cannot be flushed, which may lose its latest writes
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        dir: Dir,
    },
    /// Make a volume larger. A running guest is told at once
    Resize {
        /// The volume
        name: String,
        /// Its new size
        size: Size,
        #[command(flatten)]
        dir: Dir,
    },
    /// Change a volume's limits and faults. Zero turns each off, and those not given stay
    Limit(Limit),
    /// Read every written block, and list those that are damaged
    Scrub {
        /// The volume
        name: String,
        #[command(flatten)]
        dir: KeyedDir,
    },
    /// Destroy a volume that is not attached
    Delete {
        /// The volume
        name: String,
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
        #[command(flatten)]
        dir: Dir,
    },
    /// List the volumes
    List(Listing),
    /// Show a volume, and where it is stored
    Show {
        /// The volume
        name: String,
        #[command(flatten)]
        listing: Listing,
    },
}

#[derive(Args)]
pub(super) struct New {
    /// Up to 64 letters, digits, dots, dashes and underscores
    name: String,
    #[command(flatten)]
    dir: Dir,
    #[command(flatten)]
    shape: Shape,
}

#[derive(Args)]
pub(super) struct Limit {
    /// The volume
    name: String,
    /// Reads, writes and discards in a second
    #[arg(long, value_name = "COUNT")]
    iops: Option<u64>,
    /// Bytes read and written in a second, such as 125M
    #[arg(long, value_name = "SIZE")]
    bandwidth: Option<Size>,
    /// How many seconds of unused rate are saved up, to be spent at full speed
    #[arg(long, value_name = "SECONDS")]
    burst: Option<u32>,
    /// Added to every command, such as 500us, 20ms or 2s
    #[arg(long, value_name = "TIME", value_parser = microseconds)]
    latency: Option<u32>,
    /// The share of reads that fail, such as 0.01 or 1%
    #[arg(long, value_name = "SHARE", value_parser = share)]
    read_errors: Option<f64>,
    /// The share of writes that fail
    #[arg(long, value_name = "SHARE", value_parser = share)]
    write_errors: Option<f64>,
    #[command(flatten)]
    dir: Dir,
}

/// Parses a number with one of `units`, each of which is a suffix and its factor. The result must
/// be from zero to `most`.
fn quantity(text: &str, units: &[(&str, f64)], most: f64) -> Option<f64> {
    let values = units.iter().filter_map(|(unit, factor)| {
        Some(text.trim().strip_suffix(unit)?.trim().parse::<f64>().ok()? * factor)
    });
    values.chain((text == "0").then_some(0.0)).find(|value| (0.0..=most).contains(value))
}

fn microseconds(text: &str) -> Result<u32, &'static str> {
    let found = quantity(text, &[("us", 1.0), ("µs", 1.0), ("ms", 1e3), ("s", 1e6)], 6e8);
    found.map(|it| it.round() as u32).ok_or("write up to 600s with its unit, such as 500us or 20ms")
}

fn share(text: &str) -> Result<f64, &'static str> {
    quantity(text, &[("%", 0.01), ("", 1.0)], 1.0).ok_or("write from 0 to 1, or from 0% to 100%")
}

fn show(volume: Volume) {
    say(&status::volumes(&[volume]));
}

impl New {
    fn request(&self) -> Result<NewVolume> {
        let key_file = self.shape.key_file.as_deref().map(absolute).transpose()?;
        Ok(NewVolume { name: self.name.clone(), shape: self.shape.spec(), key_file })
    }
}

impl Command {
    pub(super) fn run(self) -> Result<()> {
        match self {
            Self::Create(new) => new.dir.call("POST /v1/volumes", "", &new.request()?).map(show),
            Self::Import { new, file, force } => new.dir.change()?.run(|client| {
                let import = Import { volume: new.request()?, file: absolute(&file)?, force };
                jobs::follow(client, client.call("POST /v1/imports", "", &import)?)?;
                client.call(SHOW, &new.name, &()).map(show)
            }),
            Self::Export { name, file, skip_damaged, dir } => {
                let to = Export { file: absolute(&file)?, skip_damaged };
                dir.change()?.run(|client| export(client, &name, &to))
            }
            Self::Attach { name, to, device, socket, read_only, dir } => {
                let socket = socket.as_deref().map(absolute).transpose()?;
                let to = Attach { device: to, kind: device, socket, read_only };
                show_with_vmm_flags(dir.call("POST /v1/volumes/{name}/attach", &name, &to)?)
            }
            Self::Detach { name, from, force, dir } => {
                let how = Detach { device: from, force };
                let Detached { flush_error } =
                    dir.change()?.run(|client| detach(client, &name, &how))?;
                if let Some(error) = flush_error {
                    say(&format!(
                        "Detached without a flush, so its latest writes may be lost: {error}\n"
                    ));
                }
                Ok(())
            }
            Self::Resize { name, size, dir } => {
                dir.call("PUT /v1/volumes/{name}/size", &name, &Bytes { bytes: size.0 }).map(show)
            }
            Self::Limit(limit) => {
                let changes = LimitChanges {
                    iops: limit.iops,
                    bandwidth: limit.bandwidth.map(|size| size.0),
                    burst_seconds: limit.burst,
                    latency_microseconds: limit.latency,
                    read_errors: limit.read_errors,
                    write_errors: limit.write_errors,
                };
                limit.dir.call("PATCH /v1/volumes/{name}/limits", &limit.name, &changes).map(show)
            }
            Self::Scrub { name, dir } => dir.change()?.run(|client| scrub(client, &name)),
            Self::Delete { name, yes, dir } => {
                if !yes {
                    confirm(&dir.read()?.run(|client| client.call(SHOW, &name, &()))?)?;
                }
                dir.call("DELETE /v1/volumes/{name}", &name, &()).map(|Done {}| ())
            }
            Self::List(listing) => {
                listing.show("GET /v1/volumes", "", |all: Vec<_>| status::volumes(&all))
            }
            Self::Show { name, listing } => listing.show(SHOW, &name, status::volume),
        }
    }
}

fn detach(client: &Client, name: &str, how: &Detach) -> Result<Detached> {
    // A daemon of the first release ignores the device, so it is checked here too.
    if let Some(meant) = &how.device
        && let Volume { attached: Some(attachment), .. } = client.call(SHOW, name, &())?
    {
        let device = attachment.device;
        ensure!(
            device == *meant,
            "volume {name:?} is attached to device {device:?}, not {meant:?}"
        );
    }
    client.call("POST /v1/volumes/{name}/detach", name, how)
}

fn export(client: &Client, name: &str, to: &Export) -> Result<()> {
    let missing =
        jobs::follow(client, client.call("POST /v1/volumes/{name}/export", name, to)?)?.missing;
    if missing.is_empty() {
        return Ok(());
    }
    let rows = missing.iter().map(|it| [it.lba, it.blocks, it.times, it.every, it.target as u64]);
    say(&table("LBA BLOCKS TIMES EVERY TARGET", rows.map(|row| row.map(|it| it.to_string()))));
    let count: u64 = missing.iter().map(|it| it.blocks * it.times).sum();
    bail!("{:?} is written, but has zeros for {count} blocks that could not be read", to.file)
}

fn scrub(client: &Client, name: &str) -> Result<()> {
    let damaged =
        jobs::follow(client, client.call("POST /v1/volumes/{name}/scrub", name, &())?)?.damaged;
    if damaged.is_empty() {
        say("No block is damaged.\n");
        return Ok(());
    }
    let rows = damaged.iter().map(|it| [it.lba, it.blocks, it.target as u64, it.target_lba]);
    say(&table("LBA BLOCKS TARGET TARGET-LBA", rows.map(|row| row.map(|it| it.to_string()))));
    let count: u64 = damaged.iter().map(|it| it.blocks).sum();
    bail!(
        "{count} of the blocks of volume {name:?} cannot be read; writing them again repairs them"
    )
}

/// Asks before a volume is deleted, unless that will be refused anyway.
fn confirm(Volume { name, size, attached, .. }: &Volume) -> Result<()> {
    if let Some(attachment) = attached.as_ref().filter(|attachment| attachment.device != UP) {
        bail!(
            "volume {name:?} is attached to device {:?}; run `vhost-nvme volume detach` first",
            attachment.device
        );
    }
    let is_yes = ask_yes_or_no(&format!("Destroy volume {name:?} ({}) for good?", Size(*size)))?;
    ensure!(is_yes, "nothing was deleted; answer y, or add --yes");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_needs_its_unit_and_a_share_its_range() {
        assert_eq!(
            ["0", "250us", "1.5 ms", "2s"].map(microseconds),
            [0, 250, 1500, 2_000_000].map(Ok)
        );
        assert!(["5", "-1ms", "601s", "nans", ""].into_iter().all(|it| microseconds(it).is_err()));
        assert_eq!(["0", "0.25", "50%", "1"].map(share), [0.0, 0.25, 0.5, 1.0].map(Ok));
        assert!(["5", "101%", "NaN", "-0.1"].into_iter().all(|it| share(it).is_err()));
    }
}
