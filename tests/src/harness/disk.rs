//! The commands `up` and `target`, each in a directory that outlives its restarts.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, Mutex, Weak};

use tempfile::TempDir;

use super::port::Port;
use super::{Network, Process, Stored, binary, eventually};
use crate::driver::Driver;

/// How a daemon reaches its targets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    /// NVMe over Falcon.
    Falcon,
    /// NVMe/TCP.
    Tcp,
}

impl Transport {
    /// The transport's name on the command line.
    #[must_use]
    pub fn name(self) -> &'static str {
        match self {
            Self::Falcon => "falcon",
            Self::Tcp => "tcp",
        }
    }
}

fn temporary(prefix: &str) -> TempDir {
    tempfile::Builder::new().prefix(prefix).tempdir().unwrap()
}

/// Copies all that one directory holds into another.
pub fn copy_dir(from: &Path, to: &Path) {
    let mut copy = Command::new("cp");
    copy.args(["--archive", "--sparse=always", "--no-target-directory"]).args([from, to]);
    assert!(copy.status().unwrap().success());
}

/// The certificates that all the running targets share.
fn fleet() -> Arc<TempDir> {
    static FLEET: Mutex<Weak<TempDir>> = Mutex::new(Weak::new());
    let mut shared = FLEET.lock().unwrap();
    shared.upgrade().unwrap_or_else(|| {
        let dir = Arc::new(temporary("fleet-"));
        let made = Command::new(binary()).arg("certificates").arg(dir.path()).output().unwrap();
        assert!(made.status.success(), "{made:?}");
        *shared = Arc::downgrade(&dir);
        dir
    })
}

/// A directory for `vhost-nvme up`, and the daemon that runs in it, if any.
#[derive(Debug)]
pub struct Disk {
    daemon: Option<Process>,
    dir: TempDir,
    transport: Transport,
    socket: &'static str,
    network: Option<Network>,
}

impl Disk {
    /// Makes an empty directory.
    #[must_use]
    pub fn new(transport: Transport) -> Self {
        Self {
            daemon: None,
            dir: temporary("disk-"),
            transport,
            socket: "nvme.sock",
            network: None,
        }
    }

    /// Makes an empty directory whose commands run in `network`.
    #[must_use]
    pub fn new_in(network: &Network, transport: Transport) -> Self {
        Self { network: Some(network.clone()), ..Self::new(transport) }
    }

    /// Makes a directory and starts `up` there with `flags`, which are split at spaces.
    #[must_use]
    pub fn up(transport: Transport, flags: &str) -> Self {
        let mut disk = Self::new(transport);
        disk.start(flags);
        disk
    }

    /// Starts `up` and waits until it is ready.
    pub fn start(&mut self, flags: &str) {
        assert!(self.daemon.is_none(), "the daemon is running");
        self.socket = if flags.contains("--device blk") { "blk.sock" } else { "nvme.sock" };
        let mut daemon = self.spawn_up(flags);
        let ready = daemon.ready();
        assert!(ready.starts_with(&format!("socket={}", self.socket().display())), "{ready}");
        self.daemon = Some(daemon);
    }

    /// Starts `up` and leaves the rest to the caller.
    #[must_use]
    pub fn spawn_up(&self, flags: &str) -> Process {
        self.spawn(&format!("up --transport {} {flags}", self.transport.name()))
    }

    /// Starts any command on this directory.
    #[must_use]
    pub fn spawn(&self, args: &str) -> Process {
        let mut command = self
            .network
            .as_ref()
            .map_or_else(|| Command::new(binary()), |network| network.command(binary()));
        Process::spawn(command.args(args.split_whitespace()).arg("--dir").arg(self.dir()))
    }

    /// Stops the daemon with SIGTERM.
    pub fn stop(&mut self) {
        self.daemon.take().expect("the daemon is not running").stop();
    }

    /// Ends the daemon with SIGKILL.
    pub fn kill(&mut self) {
        drop(self.daemon.take().expect("the daemon is not running"));
    }

    /// Stops the daemon and starts it with no flag but the directory and the transport.
    pub fn restart(&mut self) {
        self.stop();
        let mut daemon = self.spawn_up("");
        daemon.ready();
        self.daemon = Some(daemon);
    }

    /// What `status --json` says.
    #[must_use]
    pub fn status(&self) -> serde_json::Value {
        serde_json::from_str(&self.spawn("status --json").success()).unwrap()
    }

    /// How many workers have queues.
    #[must_use]
    pub fn workers(&self) -> u64 {
        self.status()["devices"][0]["workers"].as_u64().unwrap()
    }

    /// Waits until the daemon has noticed that its VMM is gone.
    #[track_caller]
    pub fn wait_for_no_vmm(&self) {
        eventually("the VMM to be gone", || self.status()["devices"][0]["has_vmm"] == false);
    }

    /// The running daemon.
    #[must_use]
    pub fn daemon(&self) -> &Process {
        self.daemon.as_ref().expect("the daemon is not running")
    }

    /// The same, to freeze or thaw.
    pub fn daemon_mut(&mut self) -> &mut Process {
        self.daemon.as_mut().expect("the daemon is not running")
    }

    /// The directory.
    #[must_use]
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// The socket of the daemon that was started last.
    #[must_use]
    pub fn socket(&self) -> PathBuf {
        self.dir().join(self.socket)
    }

    /// Attaches the user-space driver, with one I/O queue pair.
    #[must_use]
    pub fn connect(&self) -> Driver {
        Driver::connect(&self.socket())
    }

    /// The files of the daemon's own targets.
    #[must_use]
    pub fn stored(&self) -> Stored {
        Stored::under(&self.dir().join("targets"))
    }
}

/// Runs `script` in a mount namespace of its own, with the arguments `BINARY target --dir DIR ...`.
fn with_own_mounts(script: &str) -> Command {
    let mut command = Command::new("unshare");
    if !rustix::process::geteuid().is_root() {
        command.arg("--map-root-user");
    }
    command.args(["--mount", "sh", "-c", script]).arg(binary());
    command
}

/// A `vhost-nvme target` on loopback.
#[derive(Debug)]
pub struct Target {
    process: Option<Process>,
    dir: TempDir,
    transport: Transport,
    flags: String,
    /// Falcon's comes first.
    urls: Vec<String>,
    fleet: Arc<TempDir>,
    port: Option<Port>,
}

impl Target {
    /// Starts a target on a free port. `flags` are split at spaces.
    #[must_use]
    pub fn start(transport: Transport, flags: &str) -> Self {
        Self::start_through(Command::new(binary()), transport, flags)
    }

    /// Starts a target whose directory is a file system of `bytes`, in a mount namespace of its own.
    #[must_use]
    pub fn start_on_small_file_system(transport: Transport, flags: &str, bytes: u64) -> Self {
        let script = format!(r#"mount -t tmpfs -o size={bytes} small "$3" && exec "$0" "$@""#);
        Self::start_through(with_own_mounts(&script), transport, flags)
    }

    /// Starts a target on one of `network`'s addresses. It cannot be started again.
    #[must_use]
    pub fn start_in(network: &Network, host: &str, transport: Transport, flags: &str) -> Self {
        let mut target = Self::new(transport, flags);
        target.listen(network.command(binary()), &format!("{host}:0"));
        target
    }

    fn new(transport: Transport, flags: &str) -> Self {
        let (dir, flags) = (temporary("target-"), flags.to_owned());
        Self { process: None, dir, transport, flags, urls: Vec::new(), fleet: fleet(), port: None }
    }

    fn start_through(command: Command, transport: Transport, flags: &str) -> Self {
        let mut target = Self::new(transport, flags);
        let port = target.port.insert(Port::reserve()).number;
        target.listen(command, &format!("127.0.0.1:{port}"));
        target
    }

    fn listen(&mut self, mut command: Command, address: &str) {
        command.args(["target", "--dir"]).arg(self.dir.path());
        command.args([&format!("--{}", self.transport.name()), address]);
        if self.transport == Transport::Falcon {
            command.arg("--certificates").arg(self.fleet.path());
        }
        let mut process = Process::spawn(command.args(self.flags.split_whitespace()));
        self.urls = process.ready().split(' ').map(String::from).collect();
        self.process = Some(process);
    }

    /// The flag that makes `up` use this target.
    #[must_use]
    pub fn flag(&self) -> String {
        self.flag_for(self.transport)
    }

    /// The same over `transport`. A Falcon target with `--tcp` among its flags has both.
    #[must_use]
    pub fn flag_for(&self, transport: Transport) -> String {
        let url = self.urls.iter().find(|url| url.starts_with(transport.name())).unwrap();
        match transport {
            Transport::Falcon => {
                format!("--certificates {} --target {url}", self.fleet.path().display())
            }
            Transport::Tcp => format!("--target {url}"),
        }
    }

    /// The target's host and port.
    #[must_use]
    pub fn address(&self) -> &str {
        self.urls[0].split('/').nth(2).expect("a URL has an address")
    }

    /// The running process.
    pub fn process(&mut self) -> &mut Process {
        self.process.as_mut().expect("the target is not running")
    }

    /// Stops the target with SIGTERM.
    pub fn stop(&mut self) {
        self.process.take().expect("the target is not running").stop();
    }

    /// Ends the target with SIGKILL.
    pub fn kill(&mut self) {
        drop(self.process.take().expect("the target is not running"));
    }

    /// Starts the target again, on the same port.
    pub fn start_again(&mut self) {
        assert!(self.process.is_none(), "the target is running");
        let address = self.address().to_owned();
        self.listen(Command::new(binary()), &address);
    }

    /// Starts the target again, on a free port of another address, with other flags.
    pub fn start_at(&mut self, host: &str, flags: &str) {
        assert!(self.process.is_none(), "the target is running");
        flags.clone_into(&mut self.flags);
        self.listen(Command::new(binary()), &format!("{host}:0"));
    }

    /// The words of its `ready` line.
    #[must_use]
    pub fn urls(&self) -> &[String] {
        &self.urls
    }

    /// The flag that gives `up` the certificate for this target.
    #[must_use]
    pub fn certificates(&self) -> String {
        format!("--certificates {}", self.fleet.path().display())
    }

    /// Where its store is.
    #[must_use]
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// The directory of its fleet's certificates.
    #[must_use]
    pub fn fleet(&self) -> &Path {
        self.fleet.path()
    }

    /// Gives two stopped targets each other's address.
    pub fn swap_addresses(&mut self, other: &mut Self) {
        std::mem::swap(&mut self.urls, &mut other.urls);
    }

    /// Kills the target, and starts it again as if its machine had lost power and booted anew.
    pub fn cut_power(&mut self) {
        self.kill();
        let boot_id = "/proc/sys/kernel/random/boot_id";
        let script = format!(
            r#"cat /proc/sys/kernel/random/uuid >"$3/boot" && mount --bind "$3/boot" {boot_id} &&
               exec "$0" "$@""#
        );
        let address = self.address().to_owned();
        self.listen(with_own_mounts(&script), &address);
    }

    /// Copies the store of a target that is stopped or frozen.
    #[must_use]
    pub fn back_up(&self) -> TempDir {
        let backup = temporary("backup-");
        copy_dir(self.dir(), backup.path());
        backup
    }

    /// Kills the target, and starts it again on a copy of `backup`.
    pub fn restore(&mut self, backup: &TempDir) {
        self.kill();
        self.dir = temporary("target-");
        copy_dir(backup.path(), self.dir());
        self.start_again();
    }

    /// The target's files.
    #[must_use]
    pub fn stored(&self) -> Stored {
        Stored::under(self.dir.path())
    }
}
