//! The commands for what all volumes share: the targets, the hosts and the key.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use vhost_nvme_remote::initiator::TargetUrl;

use super::dir::{Dir, KeyedDir, Listing};
use super::parse::absolute;
use super::table::{table, yes};
use super::terminal::{ask_yes_or_no, say};
use super::{jobs, rollback, status, target_check};
use crate::api::Purpose;
use crate::api::types::{Done, Drain, FileName, Host, Loss, NewTargets, Status};

#[derive(Subcommand)]
pub(super) enum TargetCommand {
    /// Give a daemon more targets, or the new address of one that it has
    Add {
        /// falcon://HOST:PORT or tcp://HOST:PORT[/NQN] [default: all that discovery shows]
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
    /// Go on with a target that was restored from an older copy, without the later writes
    AcceptRollback(rollback::AcceptRollback),
    /// Read all of a stopped target's store, and report what is damaged
    Check(target_check::Check),
    /// Forget a target that holds no volume, even if it is gone
    Remove {
        /// Its number or URL
        target: String,
        /// It is gone for good: give up the blocks that volumes have on it
        #[arg(long)]
        lost: bool,
        /// Do not ask
        #[arg(long, short, requires = "lost")]
        yes: bool,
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
                // Without a daemon, `--cancel` has no other way to reach the drain.
                client.serving_others(|| {
                    let how = Drain { lose_damaged };
                    jobs::follow(
                        client,
                        client.call("POST /v1/targets/{name}/drain", &target, &how)?,
                    )
                })?;
                say("The target is empty, and can be stopped.\n");
                Ok(())
            }),
            Self::AcceptRollback(accept) => accept.run(),
            Self::Check(check) => check.run(),
            Self::Remove { target, lost: true, yes, dir } => remove_lost(&dir, &target, yes),
            Self::Remove { target, dir, .. } => {
                dir.call("DELETE /v1/targets/{name}", &target, &()).map(|Done {}| ())
            }
            Self::List(listing) => {
                listing.show("GET /v1/targets", "", |all: Vec<_>| status::targets(&all))
            }
        }
    }
}

fn remove_lost(dir: &Dir, target: &str, is_confirmed: bool) -> Result<()> {
    if !is_confirmed {
        confirm_loss(&dir.read()?.run(|client| client.call("GET /v1/status", "", &()))?, target)?;
    }
    let client = dir.open_cancellably(Purpose::GiveUpTarget, None)?;
    let Loss { volumes } = client.run(|it| it.call("POST /v1/targets/{name}/lost", target, &()))?;
    if !volumes.is_empty() {
        say(&format!(
            "These volumes have lost blocks: {}.\n`vhost-nvme volume export --skip-damaged` saves \
             the rest of each.\n",
            volumes.join(", ")
        ));
    }
    Ok(())
}

/// Asks before volumes lose blocks. A name that is no target's is left for the daemon to refuse.
fn confirm_loss(status: &Status, name: &str) -> Result<()> {
    let target = status.targets.iter().find(|it| it.number.to_string() == name || it.url == name);
    let Some(target) = target else { return Ok(()) };
    let volumes = status.volumes.iter();
    let volumes = volumes.filter(|it| it.chunks.iter().any(|run| run.target == target.number));
    let names: Vec<_> = volumes.map(|volume| volume.name.as_str()).collect();
    let question = format!("Give up {}, with blocks of {}?", target.url, names.join(", "));
    ensure!(
        names.is_empty() || ask_yes_or_no(&question)?,
        "nothing was removed; answer y, or add --yes"
    );
    Ok(())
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
