//! A `vhost-nvme target` on loopback, with its store in files.

use std::process::Command;
use std::time::Duration;

use vhost_nvme_tests::harness::binary;

use crate::background;
use crate::plan::Cores;
use crate::scratch::Scratch;
use crate::server::Server;

/// Dropping it kills the target and deletes its store.
pub struct Target {
    server: Option<Server>,
    pub dir: Scratch,
    /// It changes at each start.
    pub url: String,
}

impl Target {
    /// Starts a target with default settings on a new store.
    pub fn create(capacity: u64, cores: &Cores) -> Self {
        let mut target = Self { server: None, dir: Scratch::new(), url: String::new() };
        target.start(&["--capacity", &capacity.to_string()], cores);
        target
    }

    /// Starts it on the server's core, and returns once it is ready.
    pub fn start(&mut self, flags: &[&str], cores: &Cores) {
        assert!(self.server.is_none(), "the target is running");
        let mut command = Command::new(binary());
        command.args(["target", "--tcp", "127.0.0.1:0", "--dir"]).arg(self.dir.path()).args(flags);
        let (server, url) = cores.serving(|| Server::spawn_until_ready(&mut command));
        (self.server, self.url) = (Some(server), url);
    }

    pub fn server(&self) -> &Server {
        self.server.as_ref().expect("the target is not running")
    }

    pub fn stop(&mut self) {
        self.server.take().expect("the target is not running").stop();
    }

    pub fn kill(&mut self) {
        drop(self.server.take().expect("the target is not running"));
    }

    /// Leaves it idle until its background work is done, and returns how long that took.
    pub fn wait_until_idle(&self) -> Duration {
        background::finish(self.server(), &self.dir)
    }

    /// Whether the binary's `target` command has `flag`.
    pub fn has_flag(flag: &str) -> bool {
        let help = Command::new(binary()).args(["target", "--help"]).output().unwrap();
        String::from_utf8_lossy(&help.stdout).split_whitespace().any(|word| word == flag)
    }
}
