//! `vhost-nvme device`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Subcommand;

use super::dir::{Dir, Listing};
use super::parse::absolute;
use super::status;
use super::terminal::say;
use super::vmm::vmm_flags;
use crate::api::types::{Bytes, Device, Done, NewDevice};
use crate::size::Size;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Make an NVMe controller with no volume. `volume attach` makes one too, if need be
    Create {
        /// Up to 64 letters, digits, dots, dashes and underscores
        name: String,
        /// Where the VMM connects [default: DIR/NAME.sock]
        #[arg(long, value_name = "PATH")]
        socket: Option<PathBuf>,
        /// How much the guest may take for namespaces of its own
        #[arg(long, value_name = "SIZE", default_value = "0")]
        quota: Size,
        #[command(flatten)]
        dir: Dir,
    },
    /// Change how much a guest may take for namespaces of its own
    Quota {
        /// The device
        name: String,
        /// Its new quota
        size: Size,
        #[command(flatten)]
        dir: Dir,
    },
    /// Delete a device that has no volume and no VMM
    Delete {
        /// The device
        name: String,
        #[command(flatten)]
        dir: Dir,
    },
    /// List the devices
    List(Listing),
}

/// Shows a device, and how to give it to a guest.
pub(super) fn show_with_vmm_flags(device: Device) -> Result<()> {
    let flags = device.socket.as_ref().map(|socket| vmm_flags(device.kind, socket)).transpose()?;
    say(&(status::devices(&[device]) + &flags.unwrap_or_default()));
    Ok(())
}

impl Command {
    pub(super) fn run(self) -> Result<()> {
        match self {
            Self::Create { name, socket, quota, dir } => {
                let socket = socket.as_deref().map(absolute).transpose()?;
                show_with_vmm_flags(dir.call(
                    "POST /v1/devices",
                    "",
                    &NewDevice { name, socket, quota: quota.0 },
                )?)
            }
            Self::Quota { name, size, dir } => {
                let device =
                    dir.call("PUT /v1/devices/{name}/quota", &name, &Bytes { bytes: size.0 });
                device.map(|device| say(&status::devices(&[device])))
            }
            Self::Delete { name, dir } => {
                dir.call("DELETE /v1/devices/{name}", &name, &()).map(|Done {}| ())
            }
            Self::List(listing) => {
                listing.show("GET /v1/devices", "", |all: Vec<_>| status::devices(&all))
            }
        }
    }
}
