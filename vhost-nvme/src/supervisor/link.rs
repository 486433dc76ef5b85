//! The worker's link to its supervisor: the sockets that it asks for, and what it leaves there for
//! the workers that come after it.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::OnceLock;

use anyhow::{Context, Result, anyhow};
use uuid::Uuid;
use vhost_nvme_catalog::DeviceRecord;
use vhost_nvme_frontend::VmmConnection;
use zeroize::Zeroizing;

use super::channel::Channel;
use super::messages::{
    CHANNEL_VARIABLE, CONFIG, SocketSpec, StartupMessage, VmmConnected, WorkerMessage, memory_file,
};
use super::{listener, sandbox};

static PARENT: OnceLock<SupervisorLink> = OnceLock::new();

/// A worker's connection to its supervisor.
pub struct SupervisorLink {
    channel: Channel,
    /// The descriptors that the supervisor was keeping when this worker started, by name.
    kept: BTreeMap<String, File>,
    /// How many workers have been started after the first. It is zero in the first worker.
    pub restarts: u32,
}

/// The link to the parent process, if this process is a worker that has called
/// [`SupervisorLink::find`].
pub fn parent() -> Option<&'static SupervisorLink> {
    PARENT.get()
}

impl SupervisorLink {
    /// If this process is a worker, reads the supervisor's startup messages and enters the sandbox.
    /// Call it once, before any thread starts.
    pub fn find() -> Result<Option<&'static Self>> {
        let Ok(number) = std::env::var(CHANNEL_VARIABLE) else { return Ok(None) };
        let not_ours = || format!("{CHANNEL_VARIABLE} is for the daemon's own use; unset it");
        let is_open =
            |fd: &RawFd| *fd > 2 && std::fs::read_link(format!("/proc/self/fd/{fd}")).is_ok();
        let fd = number.parse().ok().filter(is_open).with_context(not_ours)?;
        // SAFETY: it is open, and was inherited, so nothing in this process owns it.
        let channel = Channel::from(unsafe { OwnedFd::from_raw_fd(fd) });
        let mut kept = BTreeMap::new();
        let restarts = loop {
            match channel.receive(false).ok().flatten().with_context(not_ours)? {
                (StartupMessage::Start(restarts), _) => break restarts,
                (StartupMessage::Kept(name), mut fds) => {
                    if let Some(fd) = fds.pop() {
                        kept.insert(name, fd.into());
                    }
                }
            }
        };
        // Otherwise the process is named after the descriptor that it was run from.
        let _ = rustix::thread::set_name(c"vhost-nvme");
        sandbox::confine()?;
        Ok(Some(PARENT.get_or_init(|| Self { channel, kept, restarts })))
    }

    fn report(&self, report: &WorkerMessage, fds: &[BorrowedFd<'_>]) -> Result<()> {
        self.channel.send(report, fds).context("cannot reach the supervisor")
    }

    /// Has the supervisor keep a descriptor for later workers.
    pub fn keep(&self, name: &str, fd: impl AsFd) -> Result<()> {
        self.report(&WorkerMessage::Keep(name.into()), &[fd.as_fd()])
    }

    /// The descriptor that an earlier worker left under `name`.
    pub fn kept(&self, name: &str) -> Option<File> {
        self.kept.get(name)?.try_clone().ok()
    }

    /// Has the supervisor keep bytes for later workers. They are never written to a disk.
    pub fn remember(&self, name: &str, bytes: &[u8]) -> Result<()> {
        self.keep(name, memory_file(bytes)?)
    }

    /// The bytes that an earlier worker left under `name`.
    pub fn remembered(&self, name: &str) -> Option<Zeroizing<Vec<u8>>> {
        let file = self.kept.get(name)?;
        let mut bytes = Zeroizing::new(vec![0; file.metadata().ok()?.len() as usize]);
        file.read_exact_at(&mut bytes, 0).ok().map(|()| bytes)
    }

    /// The config file, as it was when the daemon started.
    pub fn config(&self) -> Result<Zeroizing<Vec<u8>>> {
        self.remembered(CONFIG).context("the supervisor has no config")
    }

    /// Has the supervisor listen for a device's VMMs, unless it does already.
    pub fn listen(&self, device: &DeviceRecord, path: &Path, poll: bool) -> Result<VmmListener> {
        let spec = SocketSpec {
            device: device.id,
            path: listener::socket_path(path)?,
            kind: device.kind,
            poll,
        };
        let (channel, theirs) = Channel::pair()?;
        self.report(&WorkerMessage::Listen(spec.clone()), &[theirs.as_fd()])?;
        drop(theirs);
        let (outcome, _) =
            channel.receive::<Result<(), String>>(true)?.context("the supervisor is silent")?;
        outcome.map_err(|error| anyhow!(error))?;
        Ok(VmmListener { channel, path: spec.path })
    }

    /// Closes the sockets of all devices but `devices`, and their VMMs' connections. Their paths
    /// are free once this returns.
    pub fn retain(&self, devices: Vec<Uuid>) -> Result<()> {
        let (channel, theirs) = Channel::pair()?;
        self.report(&WorkerMessage::Retain(devices), &[theirs.as_fd()])?;
        drop(theirs);
        channel.receive::<()>(true)?.map(drop).context("the supervisor is silent")
    }

    /// Tells the supervisor that this worker has started to serve, and whether another could take
    /// its place. Only the first worker's `greeting` is printed.
    pub fn ready(&self, greeting: String, restartable: bool) -> Result<()> {
        self.report(&WorkerMessage::Ready { greeting, restartable }, &[])
    }
}

/// The worker's end of a device's socket. The supervisor accepts each VMM, and passes it on here.
pub struct VmmListener {
    channel: Channel,
    /// The absolute path of the socket at which they connect.
    pub path: String,
}

impl AsFd for VmmListener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.channel.as_fd()
    }
}

impl VmmListener {
    /// The next VMM, if one has connected. It replaces the device's previous VMM.
    pub fn accept(&self) -> std::io::Result<Option<VmmConnection>> {
        let Some((VmmConnected { is_resumed }, fds)) = self.channel.receive(false)? else {
            return Ok(None);
        };
        let mut fds = fds.into_iter();
        Ok(fds.next().map(|socket| VmmConnection {
            socket: socket.into(),
            files: fds.map(File::from).collect(),
            is_resumed,
        }))
    }
}
