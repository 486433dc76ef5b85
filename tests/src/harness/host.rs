//! The command `serve`, with a config and a directory that outlive its restarts.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::{Process, Target, binary};
use crate::driver::Driver;

/// A hypervisor's directory, and the daemon that runs in it, if any.
#[derive(Debug)]
pub struct Host {
    daemon: Option<Process>,
    /// Has the config, the daemon's directory, and whatever else a test needs.
    home: TempDir,
    /// The rest of the last `ready` line.
    pub ready: String,
}

impl Host {
    /// Writes a config with `targets` and more `keys`, and starts nothing.
    #[must_use]
    pub fn new(targets: &[Target], keys: &str) -> Self {
        let home = tempfile::Builder::new().prefix("host-").tempdir().unwrap();
        let urls: Vec<_> = targets.iter().map(|target| &target.urls()[0]).collect();
        let fleet = targets.first().map(|it| format!("certificates = {:?}", it.fleet()));
        let config =
            format!("dir = 'dir'\ntargets = {urls:?}\n{}\n{keys}\n", fleet.unwrap_or_default());
        fs::write(home.path().join("config.toml"), config).unwrap();
        Self { daemon: None, home, ready: String::new() }
    }

    /// The same, and starts the daemon.
    #[must_use]
    pub fn serve(targets: &[Target], keys: &str) -> Self {
        let mut host = Self::new(targets, keys);
        host.start();
        host
    }

    /// Starts `serve` or `check` on the config, and leaves the rest to the caller.
    #[must_use]
    pub fn with_config(&self, command: &str) -> Process {
        Process::spawn(
            Command::new(binary()).args([command, "--config"]).arg(self.path("config.toml")),
        )
    }

    /// Starts the daemon and waits until it is ready.
    pub fn start(&mut self) {
        assert!(self.daemon.is_none(), "the daemon is running");
        let mut daemon = self.with_config("serve");
        self.ready = daemon.ready();
        self.daemon = Some(daemon);
    }

    /// Stops the daemon with SIGTERM.
    pub fn stop(&mut self) {
        self.daemon.take().expect("the daemon is not running").stop();
    }

    /// Ends the daemon with SIGKILL.
    pub fn kill(&mut self) {
        drop(self.daemon.take().expect("the daemon is not running"));
    }

    /// The running daemon.
    pub fn daemon(&mut self) -> &mut Process {
        self.daemon.as_mut().expect("the daemon is not running")
    }

    /// A file beside the config. Commands run there.
    #[must_use]
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.home.path().join(name)
    }

    /// A command for the daemon's directory. `args` are split at spaces.
    #[must_use]
    pub fn command(&self, args: &str) -> Command {
        let mut command = Command::new(binary());
        command.current_dir(&self.home).args(args.split_whitespace()).args(["--dir", "dir"]);
        command
    }

    /// Starts one.
    #[must_use]
    pub fn spawn(&self, args: &str) -> Process {
        Process::spawn(&mut self.command(args))
    }

    /// Runs some, parted by semicolons, and returns what the last printed.
    #[track_caller]
    pub fn run(&self, commands: &str) -> String {
        let mut output = String::new();
        for args in commands.split(';') {
            output = self.spawn(args).success();
        }
        output
    }

    /// Runs one that must be refused with `words` in its message.
    #[track_caller]
    pub fn refuses(&self, args: &str, words: &str) {
        let message = self.spawn(args).refusal();
        assert!(message.contains(words), "{args}: {message}");
    }

    /// Runs one with `--json`.
    #[must_use]
    pub fn json(&self, args: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{args} --json"))).unwrap()
    }

    /// Sends bytes to the API, and returns the status and the body of its answer.
    #[must_use]
    pub fn send(&self, request: &[u8]) -> (u16, String) {
        let (mut stream, mut answer) =
            (UnixStream::connect(self.path("dir/api.sock")).unwrap(), String::new());
        stream.write_all(request).unwrap();
        stream.shutdown(std::net::Shutdown::Write).unwrap();
        // A request that was not read to its end makes the close a reset.
        let _ = stream.read_to_string(&mut answer);
        (answer[9..12].parse().unwrap(), answer.split_once("\r\n\r\n").unwrap().1.to_owned())
    }

    /// Makes a request of the API, such as `GET /v1/status`, and returns the status and the answer.
    #[must_use]
    pub fn request(&self, line: &str, body: &str) -> (u16, Value) {
        let request = format!("{line} HTTP/1.1\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        let (status, answer) = self.send(request.as_bytes());
        (status, serde_json::from_str(&answer).unwrap())
    }

    /// Where a device's VMM connects, unless that was chosen.
    #[must_use]
    pub fn socket(&self, device: &str) -> PathBuf {
        self.path(format!("dir/{device}.sock"))
    }

    /// Attaches the user-space driver to an NVMe device.
    #[must_use]
    pub fn connect(&self, device: &str) -> Driver {
        Driver::connect(&self.socket(device))
    }
}
