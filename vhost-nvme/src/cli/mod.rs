//! The command line.

mod device;
mod device_kind;
mod discovery;
mod fleet;
pub mod interrupt;
mod jobs;
mod key;
mod rollback;
mod serve;
mod shape;
mod status;
mod table;
mod target;
mod target_check;
mod top;
mod up;
mod vmm;
mod volume;
mod zone;

use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use anyhow::{Context, Result, bail};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, CommandFactory, Parser, Subcommand};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::api::{self, Client, Purpose};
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
            Command::Metrics(dir) => dir.look()?.run(Client::metrics).map(|text| say(&text)),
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

#[derive(Args)]
struct Dir {
    /// The directory of a daemon, which need not be running
    #[arg(long)]
    dir: PathBuf,
}

impl Dir {
    fn look(&self) -> Result<Client> {
        Client::open(&self.dir, Purpose::Look, None)
    }

    fn change(&self) -> Result<Client> {
        self.open_cancellably(Purpose::Change, None)
    }

    /// Until it has the directory, a signal simply ends the process.
    fn open_cancellably(&self, purpose: Purpose, key_file: Option<&Path>) -> Result<Client> {
        let client = Client::open(&self.dir, purpose, key_file)?;
        interrupt::catch()?;
        Ok(client)
    }

    fn renew_identifiers(&self) -> Result<()> {
        self.look()?.run(|client| match client {
            Client::Here(service) => service.node.renew_identifiers(),
            _ => anyhow::bail!(
                "a daemon has {:?}, and its guests know the old identifiers; stop it first",
                self.dir
            ),
        })?;
        say(
            "Guests will see new serial numbers and UUIDs. Those of their file systems are as before.\n",
        );
        Ok(())
    }

    /// Makes one change.
    fn call<T: DeserializeOwned>(
        &self,
        line: &str,
        name: &str,
        body: &impl Serialize,
    ) -> Result<T> {
        self.change()?.run(|client| client.call(line, name, body))
    }
}

/// For a command that reads blocks.
#[derive(Args)]
struct KeyedDir {
    #[command(flatten)]
    dir: Dir,
    /// The wrapping key, if no daemon runs [default: the last one used]
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
}

impl KeyedDir {
    fn change(&self) -> Result<Client> {
        self.dir.open_cancellably(Purpose::Change, self.key_file.as_deref())
    }
}

#[derive(Args)]
struct Listing {
    #[command(flatten)]
    dir: Dir,
    /// Print what the API answers
    #[arg(long)]
    json: bool,
}

impl Listing {
    fn show<T: DeserializeOwned>(
        &self,
        line: &str,
        name: &str,
        describe: impl Fn(T) -> String,
    ) -> Result<()> {
        let answer: serde_json::Value =
            self.dir.look()?.run(|client| client.call(line, name, &()))?;
        say(&if self.json {
            format!("{answer:#}\n")
        } else {
            describe(serde_json::from_value(answer)?)
        });
        Ok(())
    }
}

/// The daemon has a working directory of its own.
fn absolute(path: &Path) -> Result<PathBuf> {
    std::path::absolute(path).context("a path is empty")
}

/// A parser for a flag that is one of a few numbers.
fn one_of<const N: usize>(numbers: [&'static str; N]) -> impl TypedValueParser<Value = u32> {
    PossibleValuesParser::new(numbers).try_map(|number| number.parse())
}

/// Asks a question, and returns whether the answer is yes.
fn agrees(question: &str) -> Result<bool> {
    let (stdin, mut answer) = (io::stdin(), String::new());
    let end = if stdin.is_terminal() { " " } else { "\n" };
    write!(io::stderr(), "{question} [y/N]{end}")?;
    stdin.read_line(&mut answer)?;
    Ok(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()))
}

/// The first failure to print, as to a file on a full disk.
static OUTPUT_ERROR: OnceLock<io::Error> = OnceLock::new();

/// Prints to standard output. A failure is no reason to stop, but [`check_output`] reports it,
/// unless it is only that nobody reads.
fn say(text: &str) {
    let mut stdout = io::stdout().lock();
    if let Err(error) = stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush())
        && error.kind() != io::ErrorKind::BrokenPipe
    {
        OUTPUT_ERROR.get_or_init(|| error);
    }
}

/// Checks that all that the command printed was written.
pub fn check_output() -> Result<()> {
    let Some(error) = OUTPUT_ERROR.get() else { return Ok(()) };
    bail!("the command has run, but its output could not be written: {error}")
}
