//! `target accept-rollback`.

use anyhow::{Result, ensure};
use clap::Args;

use super::dir::Dir;
use super::terminal::{ask_yes_or_no, say};
use crate::api::types::Accepted;

#[derive(Args)]
pub(super) struct AcceptRollback {
    /// Its number or URL
    target: String,
    /// Do not ask
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    dir: Dir,
}

impl AcceptRollback {
    pub(super) fn run(self) -> Result<()> {
        let question = "Give up all that was written to the target since its copy was made?";
        ensure!(
            self.yes || ask_yes_or_no(question)?,
            "nothing was accepted; answer y, or add --yes"
        );
        let route = "POST /v1/targets/{name}/accept-rollback";
        let Accepted { rolled_back, incomplete, in_use } =
            self.dir.call(route, &self.target, &())?;
        if rolled_back.is_empty() {
            say("No volume had a rollback to accept.\n");
        }
        for name in rolled_back {
            say(&format!(
                "Volume {name} has its older blocks on this target. Check its file system.\n"
            ));
        }
        for name in incomplete {
            say(&format!(
                "Volume {name} has chunks that this target lacks. I/O on them goes on failing.\n"
            ));
        }
        for name in in_use {
            say(&format!("Volume {name} is in use, and was left as it is.\n"));
        }
        Ok(())
    }
}
