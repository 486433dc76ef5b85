//! The command line.
//!
//! Each subcommand has a module. Those that manage a daemon make API requests through a [`Client`].
//! The doc comments of the types that derive clap's traits are the text of `--help`.

mod device;
mod device_kind;
mod dir;
mod discovery;
mod fleet;
pub mod interrupt;
mod jobs;
mod key;
mod parse;
mod rollback;
mod serve;
mod shape;
mod status;
mod table;
mod target;
mod target_check;
mod terminal;
mod top;
mod up;
mod vmm;
mod volume;
mod zone;

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{CommandFactory, Parser, Subcommand};
pub use terminal::check_output;

use self::dir::{Dir, Listing};
use self::terminal::say;
use crate::api::{self, Client};
use crate::node::{StateDir, certificates};
use crate::supervisor::{compatibility, request_upgrade};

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
    /// Serve many volumes to many guests, as a config file says
    Serve(serve::ConfigFile),
    /// Check a config file, and the keys and certificates that it names
    Check(serve::ConfigFile),
    /// Store blocks for daemons on other machines; check a store; or add, list and drain a daemon's targets
    #[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
    Target {
        #[command(subcommand)]
        manage: Option<fleet::TargetCommand>,
        #[command(flatten)]
        serve: target::Serve,
    },
    /// Make, attach, grow, limit, copy and delete volumes
    #[command(subcommand)]
    Volume(volume::Command),
    /// Manage what guests see: NVMe controllers and virtio-blk disks
    #[command(subcommand)]
    Device(device::Command),
    /// Manage the hosts that share a catalog
    #[command(subcommand)]
    Host(fleet::HostCommand),
    /// Change the key that wraps the volumes' keys
    Rekey(fleet::Rekey),
    /// Give a copied directory's volumes and devices new identifiers, while no daemon runs
    RenewIds(Dir),
    /// Have a running daemon use a new binary, under its guests
    Upgrade {
        #[command(flatten)]
        dir: Dir,
        /// The new binary [default: this one]
        #[arg(long, value_name = "FILE")]
        binary: Option<PathBuf>,
    },
    /// Print what a supervisor must have in common with this binary
    #[command(hide = true)]
    WorkerVersion,
    /// Show the volumes, devices and targets, and what is wrong
    Status(Listing),
    /// Watch the I/O of each volume and target
    Top(top::Top),
    /// Print what Prometheus would get
    Metrics(Dir),
    /// Print the API's OpenAPI document
    Openapi,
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
    /// Print a shell's completions
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write a manual page for each command
    Manual {
        /// Where to put them, such as ~/.local/share/man/man1
        dir: PathBuf,
    },
    /// Print the name by which targets know a directory's daemon, for their --allow-host
    HostNqn {
        /// The directory that `up` or `serve` uses, or will
        #[arg(long)]
        dir: PathBuf,
    },
}

impl Cli {
    /// Runs the command.
    pub fn run(self) -> Result<()> {
        match self.command {
            Command::Up(up) => up.run(),
            Command::Serve(config) => config.serve(),
            Command::Check(config) => config.check(),
            Command::Target { manage: Some(manage), .. } => manage.run(),
            Command::Target { serve, .. } => serve.run(),
            Command::Device(device) => device.run(),
            Command::Host(host) => host.run(),
            Command::Rekey(rekey) => rekey.run(),
            Command::RenewIds(dir) => dir.renew_identifiers(),
            Command::Status(listing) => listing.show("GET /v1/status", "", status::describe),
            Command::Upgrade { dir, binary } => request_upgrade(&dir.dir, binary.as_deref())
                .map(|process| say(&format!("Worker {process} runs the new binary.\n"))),
            Command::WorkerVersion => {
                say(&compatibility());
                Ok(())
            }
            Command::Top(top) => top.run(),
            Command::Metrics(dir) => dir.read()?.run(Client::metrics).map(|text| say(&text)),
            Command::Openapi => {
                say(&api::document());
                Ok(())
            }
            Command::Volume(volume) => volume.run(),
            Command::Discovery(discovery) => discovery.run(),
            Command::Zone(zone) => zone.run(),
            Command::Key(key) => key.run(),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "vhost-nvme", &mut script);
                say(&String::from_utf8_lossy(&script));
                Ok(())
            }
            Command::Manual { dir } => std::fs::create_dir_all(&dir)
                .and_then(|()| clap_mangen::generate_to(Self::command(), &dir))
                .with_context(|| format!("cannot write to {dir:?}; name another directory")),
            Command::HostNqn { dir } => {
                StateDir::host_nqn(&dir).map(|nqn| say(&format!("{nqn}\n")))
            }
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
