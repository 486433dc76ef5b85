//! The command line.

mod discovery;
mod key;
mod shape;
mod target;
mod up;
mod volume;
mod zone;

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Parser, Subcommand};

use crate::site::{Site, certificates};

/// An encrypted, striped, remote NVMe disk for QEMU and cloud-hypervisor guests.
///
/// Sizes are binary: 8G, 8GiB and 8g are the same.
#[derive(Parser)]
#[command(name = "vhost-nvme", version)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve a directory's volumes to one guest, making the first volume if there is none
    Up(up::Up),
    /// Store blocks for daemons on other machines
    Target(target::Serve),
    /// Add, grow and list volumes
    #[command(subcommand)]
    Volume(volume::Command),
    /// Run the central controller at which targets register and hosts find them
    Discovery(discovery::Command),
    /// Decide which hosts discover which targets
    Zone(zone::Command),
    /// Make the certificates by which a fleet's hosts and Falcon targets know each other
    Certificates {
        /// Where to put them
        dir: PathBuf,
    },
    /// Make a key for NVMe/TCP's TLS or authentication
    Key(key::Make),
    /// Print the name by which targets know a directory's daemon, for their --allow-host
    HostNqn {
        /// The directory that `up` uses, or will
        #[arg(long)]
        dir: PathBuf,
    },
}

impl Cli {
    pub fn run(self) -> Result<()> {
        match self.command {
            Command::Up(up) => up.run(),
            Command::Target(target) => target.run(),
            Command::Volume(volume) => volume.run(),
            Command::Discovery(discovery) => discovery.run(),
            Command::Zone(zone) => zone.run(),
            Command::Key(key) => key.run(),
            Command::HostNqn { dir } => Site::host_nqn(&dir).map(|nqn| say(&format!("{nqn}\n"))),
            Command::Certificates { dir } => certificates::create(&dir).map(|()| {
                say(&format!(
                    "Made host.pem and target.pem in {dir:?}. They hold private keys, and never \
                     expire.\nCopy host.pem to each host and target.pem to each target, and give \
                     its directory to --certificates.\n"
                ));
            }),
        }
    }
}

/// A parser for a flag that is one of a few numbers.
fn one_of<const N: usize>(numbers: [&'static str; N]) -> impl TypedValueParser<Value = u32> {
    PossibleValuesParser::new(numbers).try_map(|number| number.parse())
}

/// Prints to standard output. That nobody reads it is no reason to stop.
fn say(text: &str) {
    let mut stdout = std::io::stdout().lock();
    let _ = stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush());
}
