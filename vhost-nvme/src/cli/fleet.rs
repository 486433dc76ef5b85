//! The commands for what all volumes share: the targets, the hosts and the key.

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, Subcommand};
use vhost_nvme_remote::initiator::TargetUrl;

use super::table::{table, yes};
use super::{Dir, KeyedDir, Listing, absolute, jobs, say, status, target_check};
use crate::api::types::{Done, Drain, FileName, Host, NewTargets};

#[derive(Subcommand)]
pub(super) enum TargetCommand {
    /// Give a daemon more targets, or the new address of one that it has
    Add {
        /// falcon://HOST:PORT or tcp://HOST:PORT/NQN [default: all that discovery shows]
        #[arg(value_name = "URL")]
        urls: Vec<TargetUrl>,
        /// Use a target even if it holds data, and destroy that
        #[arg(long)]
        overwrite: bool,
        #[command(flatten)]
        dir: Dir,
    },
    /// Move a target's chunks to the others while guests run, and then forget it
    Drain {
        /// Its number or URL
        target: String,
        /// Go on past blocks that cannot be read. They stay errors until they are written
        #[arg(long)]
        lose_damaged: bool,
        /// Stop draining it instead
        #[arg(long, conflicts_with = "lose_damaged")]
        cancel: bool,
        #[command(flatten)]
        dir: KeyedDir,
    },
    /// Read all of a stopped target's store, and report what is damaged
    Check(target_check::Check),
    /// Forget a target that holds no volume, even if it is gone
    Remove {
        /// Its number or URL
        target: String,
        #[command(flatten)]
        dir: Dir,
    },
    /// List a daemon's targets
    List(Listing),
}

impl TargetCommand {
    pub(super) fn run(self) -> Result<()> {
        match self {
            Self::Add { urls, overwrite, dir } => {
                let new =
                    NewTargets { urls: urls.iter().map(ToString::to_string).collect(), overwrite };
                dir.call("POST /v1/targets", "", &new)
                    .map(|all: Vec<_>| say(&status::targets(&all)))
            }
            Self::Drain { target, cancel: true, dir, .. } => {
                dir.dir.call("DELETE /v1/targets/{name}/drain", &target, &()).map(|Done {}| ())
            }
            Self::Drain { target, lose_damaged, dir, .. } => dir.change()?.run(|client| {
                let job = client.call(
                    "POST /v1/targets/{name}/drain",
                    &target,
                    &Drain { lose_damaged },
                )?;
                jobs::follow(client, job).map(|_| say("The target is empty, and can be stopped.\n"))
            }),
            Self::Check(check) => check.run(),
            Self::Remove { target, dir } => {
                dir.call("DELETE /v1/targets/{name}", &target, &()).map(|Done {}| ())
            }
            Self::List(listing) => {
                listing.show("GET /v1/targets", "", |all: Vec<_>| status::targets(&all))
            }
        }
    }
}

#[derive(Subcommand)]
pub(super) enum HostCommand {
    /// List the hosts
    List(Listing),
    /// Detach the volumes of a host that is gone for good, and delete its devices
    Forget {
        /// The host
        name: String,
        #[command(flatten)]
        dir: Dir,
    },
}

impl HostCommand {
    pub(super) fn run(self) -> Result<()> {
        match self {
            Self::List(listing) => listing.show("GET /v1/hosts", "", |all: Vec<Host>| {
                table("HOST ALIVE NQN", all.into_iter().map(|it| [it.name, yes(it.alive), it.nqn]))
            }),
            Self::Forget { name, dir } => {
                dir.call("DELETE /v1/hosts/{name}", &name, &()).map(|Done {}| ())
            }
        }
    }
}

#[derive(Args)]
pub(super) struct Rekey {
    /// The file with the new key: random bytes or a passphrase
    new_key_file: PathBuf,
    #[command(flatten)]
    dir: KeyedDir,
}

impl Rekey {
    pub(super) fn run(self) -> Result<()> {
        let key = FileName { file: absolute(&self.new_key_file)? };
        let Done {} = self.dir.change()?.run(|client| client.call("PUT /v1/key", "", &key))?;
        say(
            "The new key opens the volumes. Keep the old one as long as backups of the catalog need it.\n",
        );
        Ok(())
    }
}
