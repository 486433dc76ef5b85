//! The command `discovery`, in a directory that outlives its restarts.

use std::path::Path;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::port::Port;
use super::{Network, Process, binary, eventually};

/// A `vhost-nvme discovery`.
#[derive(Debug)]
pub struct Central {
    process: Option<Process>,
    dir: TempDir,
    network: Option<Network>,
    /// A network of its own has no other test to take its port.
    _port: Option<Port>,
    /// Its host and port.
    pub address: String,
    /// Its unique name.
    pub nqn: String,
}

impl Central {
    /// Starts one on a free port of loopback. `flags` are split at spaces.
    #[must_use]
    pub fn start(flags: &str) -> Self {
        Self::start_in(None, "127.0.0.1", flags)
    }

    /// Starts one on a free port of `host`.
    #[must_use]
    pub fn start_in(network: Option<&Network>, host: &str, flags: &str) -> Self {
        let (dir, network) = (tempfile::tempdir().unwrap(), network.cloned());
        let port = network.is_none().then(Port::reserve);
        let address = format!("{host}:{}", port.as_ref().map_or(0, |port| port.number));
        let mut central =
            Self { process: None, dir, network, _port: port, address, nqn: String::new() };
        central.restart(flags);
        central
    }

    /// Kills it if it runs, and starts it on the same port.
    pub fn restart(&mut self, flags: &str) {
        self.kill();
        let mut process = self.spawn(&format!("discovery --listen {} {flags}", self.address));
        let ready = process.ready();
        let (address, nqn) = ready.split_once(' ').unwrap();
        (self.address, self.nqn, self.process) = (address.into(), nqn.into(), Some(process));
    }

    /// Ends it with SIGKILL.
    pub fn kill(&mut self) {
        self.process = None;
    }

    /// Starts any command on its directory.
    #[must_use]
    pub fn spawn(&self, args: &str) -> Process {
        let mut command =
            self.network.as_ref().map_or_else(|| Command::new(binary()), |it| it.command(binary()));
        Process::spawn(command.args(args.split_whitespace()).arg("--dir").arg(self.dir()))
    }

    /// Runs some `vhost-nvme zone` commands, parted by semicolons, and returns what the last printed.
    pub fn zone(&self, commands: &str) -> String {
        commands
            .split(';')
            .fold(String::new(), |_, args| self.spawn(&format!("zone {args}")).success())
    }

    /// What `discovery list` shows.
    #[must_use]
    pub fn registrations(&self) -> Vec<Value> {
        serde_json::from_str(&self.spawn("discovery list --json").success()).unwrap()
    }

    /// Waits until just these addresses of subsystems are registered, all by someone connected.
    #[track_caller]
    pub fn wait_for(&self, addresses: &[&str]) {
        let mut wanted: Vec<_> =
            addresses.iter().map(|&address| (Some(address), Some(true))).collect();
        wanted.sort_unstable();
        eventually(&format!("the registration of {addresses:?}"), || {
            let (entities, mut found) = (self.registrations(), Vec::new());
            for entity in &entities {
                let entries = entity["entries"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .filter(|it| it["role"] == "subsystem");
                found.extend(
                    entries.map(|it| (it["address"].as_str(), entity["connected"].as_bool())),
                );
            }
            found.sort_unstable();
            found == wanted
        });
    }

    /// The running process.
    pub fn process(&mut self) -> &mut Process {
        self.process.as_mut().expect("the controller is not running")
    }

    /// The directory.
    #[must_use]
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }
}
