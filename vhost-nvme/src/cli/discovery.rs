//! `vhost-nvme discovery`, and the flags by which a target makes itself known.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use vhost_nvme_remote::address::{reachable, resolve};
use vhost_nvme_remote::discovery::{
    Announcement, Central, Config, Rendezvous, Request, administer,
};
use vhost_nvme_remote::tcp::TlsMode;
use vhost_nvme_sys::signals::stop_signals;

use super::parse::address;
use super::terminal::say;
use crate::node::SecurityFlags;

#[derive(Args)]
#[command(next_help_heading = "Discovery")]
pub(super) struct AnnounceFlags {
    /// Stay registered with the central controller at HOST:PORT, or with those that `mdns` finds;
    /// repeat it for each
    #[arg(long, value_name = "ADDR")]
    register: Vec<Rendezvous>,
    /// Register by asking the central controller to read this target's log
    #[arg(long, requires = "register")]
    pull: bool,
    /// Leave the entries in place on stopping, for hosts that disconnect when an entry goes
    #[arg(long)]
    pub(super) stay_registered: bool,
    /// Answer discovery here too, besides on each --tcp
    #[arg(long, value_name = "ADDR", value_parser = address)]
    discovery_listen: Option<SocketAddr>,
    /// The address by which hosts reach this target [default: those that it listens on]
    #[arg(long, value_name = "IP")]
    advertise: Option<IpAddr>,
    /// Announce this target's discovery controller on the local network
    #[arg(long)]
    mdns: bool,
}

impl AnnounceFlags {
    pub(super) fn into_announcement(self) -> Announcement {
        let Self { register, pull, discovery_listen, advertise, mdns, .. } = self;
        Announcement { listen: discovery_listen, advertise, register, pull, mdns }
    }
}

#[derive(Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
pub(super) struct Command {
    #[command(subcommand)]
    task: Option<Task>,
    /// Where registrations and zones are kept
    #[arg(long, required = true)]
    dir: Option<PathBuf>,
    /// Where to listen, usually on port 8009; repeat it for each address
    #[arg(long, value_name = "ADDR", value_parser = address, required = true)]
    listen: Vec<SocketAddr>,
    /// Enforce no zones: every host sees every target
    #[arg(long)]
    open: bool,
    /// Admit only this host or target; repeat it for each [default: any that has the keys]
    #[arg(long, value_name = "NQN")]
    allow_host: Vec<String>,
    /// Let this host see past zoning when it asks to, and manage every zone group
    #[arg(long, value_name = "NQN")]
    admin_host: Vec<String>,
    /// Refer every host to another discovery controller
    #[arg(long, value_name = "ADDR", value_parser = controller)]
    refer: Vec<SocketAddr>,
    /// Follow the log of a target that cannot register, such as Linux's
    #[arg(long, value_name = "ADDR", value_parser = controller)]
    pull: Vec<SocketAddr>,
    /// The most registered entries. One host or target may have a quarter of them
    #[arg(long, value_name = "COUNT", default_value_t = 60_000)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=60_000))]
    max_entries: u32,
    /// Announce this controller on the local network, and pull from targets that ask there
    #[arg(long)]
    mdns: bool,
    #[command(flatten)]
    security: SecurityFlags,
}

#[derive(Subcommand)]
enum Task {
    /// Show who is registered
    List {
        /// The controller's directory
        #[arg(long)]
        dir: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Remove the registration of a host or target that is gone for good
    Forget {
        /// Its identifier, as `list` shows it
        id: String,
        /// The controller's directory
        #[arg(long)]
        dir: PathBuf,
    },
}

fn controller(text: &str) -> Result<SocketAddr, String> {
    const CURE: &str = "write a discovery controller's address, such as 192.0.2.7:8009";
    let Ok(Rendezvous::Address(authority)) = text.parse() else { return Err(CURE.into()) };
    resolve(&authority).map(|addresses| addresses[0]).map_err(|error| format!("{error}; {CURE}"))
}

impl Command {
    pub(super) fn run(self) -> Result<()> {
        let (dir, request) = match self.task {
            None => return self.serve(),
            Some(Task::List { dir, json }) => (dir, Request::Registrations { json }),
            Some(Task::Forget { id, dir }) => (dir, Request::Forget(id)),
        };
        say(&administer(&dir, request)?);
        Ok(())
    }

    fn serve(self) -> Result<()> {
        ensure!(
            self.listen.len() <= 8,
            "a controller has at most 8 addresses; give fewer --listen"
        );
        let security = self.security.load()?;
        let has_keys = security.tls == TlsMode::Required || !security.host_keys.is_empty();
        if let Some(address) = self.listen.iter().find(|it| !has_keys && !it.ip().is_loopback()) {
            tracing::warn!("anyone who reaches {address} can give any name; keys prevent that");
        }
        let central = Central::open(Config {
            dir: self.dir.context("give --dir")?,
            listen: self.listen,
            open: self.open,
            allowed_hosts: self.allow_host,
            admin_hosts: self.admin_host,
            referrals: self.refer,
            pull: self.pull,
            max_entries: self.max_entries as usize,
            mdns: self.mdns,
            security,
        })?;
        let stop = stop_signals()?;
        let addresses: Vec<_> =
            central.addresses().iter().map(|&it| reachable(it).to_string()).collect();
        say(&format!("ready {} {}\n", addresses.join(" "), central.nqn()));
        vhost_nvme_sys::systemd::notify_ready();
        Ok(central.run(stop)?)
    }
}
