//! `vhost-nvme zone`.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use vhost_nvme_remote::discovery::{Edit, Member, Request, Role, administer};

use super::terminal::say;

#[derive(Args)]
pub(super) struct Command {
    /// The discovery controller's directory. It may be running or not
    #[arg(long, global = true)]
    dir: Option<PathBuf>,
    #[command(subcommand)]
    task: Task,
}

#[derive(Args)]
struct Members {
    /// A host: its NQN, or a list such as nqn=N,ip=A; repeat it for each
    #[arg(long, value_name = "MEMBER", value_parser = |text: &str| Member::parse(Role::Host, text))]
    host: Vec<Member>,
    /// A target: its NQN, or a list such as nqn=N,ip=A,port=P,port-id=I,protocol=udp
    #[arg(long, visible_alias = "target", value_name = "MEMBER")]
    #[arg(value_parser = |text: &str| Member::parse(Role::Subsystem, text))]
    subsystem: Vec<Member>,
    /// All the members of an alias
    #[arg(long, value_name = "NAME")]
    alias: Vec<String>,
}

impl Members {
    fn all(self) -> Vec<Member> {
        let aliases = self.alias.iter().map(|name| Member::alias(name));
        self.host.into_iter().chain(self.subsystem).chain(aliases).collect()
    }

    fn at_least_one(self) -> Result<Vec<Member>> {
        let all = self.all();
        ensure!(!all.is_empty(), "name a member, with --host or --subsystem");
        Ok(all)
    }
}

#[derive(Subcommand)]
enum Task {
    /// Add members to a zone, making it and its group if need be. Then activate the group
    Add {
        group: String,
        zone: String,
        #[command(flatten)]
        members: Members,
    },
    /// Remove members from a zone, or a whole zone, or a whole group
    Remove {
        group: String,
        zone: Option<String>,
        #[command(flatten)]
        members: Members,
    },
    /// Name some members, in place of any that had the name
    Alias {
        name: String,
        #[command(flatten)]
        members: Members,
    },
    /// Remove an alias
    Unalias { name: String },
    /// Enforce a group as it is now, beside the other active ones
    Activate { group: String },
    /// Stop enforcing a group
    Deactivate {
        group: String,
        /// Who made it, if a target did
        #[arg(long, value_name = "NQN")]
        originator: Option<String>,
    },
    /// Show the aliases, the configured groups and the active ones
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

impl Command {
    pub(super) fn run(self) -> Result<()> {
        let dir = self.dir.context("give --dir, the directory of `vhost-nvme discovery`")?;
        let edit = match self.task {
            Task::List { json } => {
                say(&administer(&dir, Request::Zones { json })?);
                return Ok(());
            }
            Task::Add { group, zone, members } => {
                Edit::Add { group, zone, members: members.at_least_one()? }
            }
            Task::Remove { group, zone, members } => {
                let members = members.all();
                ensure!(
                    zone.is_some() || members.is_empty(),
                    "name the zone that has those members"
                );
                Edit::Remove { group, zone, members }
            }
            Task::Alias { name, members } => Edit::Alias { name, members: members.at_least_one()? },
            Task::Unalias { name } => Edit::Alias { name, members: Vec::new() },
            Task::Activate { group } => Edit::Activate { group },
            Task::Deactivate { group, originator } => Edit::Deactivate { group, originator },
        };
        let needs_activation = !matches!(edit, Edit::Activate { .. } | Edit::Deactivate { .. });
        say(&administer(&dir, Request::Edit(edit))?);
        if needs_activation {
            say("Configured. What hosts see changes when a group is activated.\n");
        }
        Ok(())
    }
}
