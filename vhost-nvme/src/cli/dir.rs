//! The flags that name a state directory, and the ways in which a command opens it.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::interrupt;
use super::terminal::say;
use crate::api::{Client, Purpose};

#[derive(Args)]
pub(super) struct Dir {
    /// The directory of a daemon, which need not be running
    #[arg(long)]
    pub(super) dir: PathBuf,
}

impl Dir {
    /// Opens the directory for a command that changes nothing.
    pub(super) fn read(&self) -> Result<Client> {
        Client::open(&self.dir, Purpose::Read, None)
    }

    /// Opens the directory for a command that changes it.
    pub(super) fn change(&self) -> Result<Client> {
        self.open_cancellably(Purpose::Change, None)
    }

    /// Opens the directory, and from then on lets a signal cancel the command. Before that, a
    /// signal simply ends the process.
    pub(super) fn open_cancellably(
        &self,
        purpose: Purpose,
        key_file: Option<&Path>,
    ) -> Result<Client> {
        let client = Client::open(&self.dir, purpose, key_file)?;
        interrupt::catch()?;
        Ok(client)
    }

    pub(super) fn renew_identifiers(&self) -> Result<()> {
        self.read()?.run(|client| match client {
            Client::InProcess(service) => service.node.renew_identifiers(),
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

    /// Opens the directory, makes one request that changes it, and closes it.
    pub(super) fn call<T: DeserializeOwned>(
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
pub(super) struct KeyedDir {
    #[command(flatten)]
    pub(super) dir: Dir,
    /// The wrapping key, if no daemon runs [default: the last one used]
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
}

impl KeyedDir {
    pub(super) fn change(&self) -> Result<Client> {
        self.dir.open_cancellably(Purpose::Change, self.key_file.as_deref())
    }
}

#[derive(Args)]
pub(super) struct Listing {
    #[command(flatten)]
    dir: Dir,
    /// Print what the API answers
    #[arg(long)]
    json: bool,
}

impl Listing {
    /// Makes one request, and prints the answer as JSON or as `describe` puts it.
    pub(super) fn show<T: DeserializeOwned>(
        &self,
        line: &str,
        name: &str,
        describe: impl Fn(T) -> String,
    ) -> Result<()> {
        let answer: serde_json::Value =
            self.dir.read()?.run(|client| client.call(line, name, &()))?;
        say(&if self.json {
            format!("{answer:#}\n")
        } else {
            describe(serde_json::from_value(answer)?)
        });
        Ok(())
    }
}
