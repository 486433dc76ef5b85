//! The worker's side: what it has from its supervisor, and what it leaves there.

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
use vhost_nvme_sys::shared_memory::sealed_file;
use zeroize::Zeroizing;

use super::channel::{Arrival, Briefing, Channel, Report, Wish};
use super::{listener, sandbox};

/// Names the descriptor of a worker's channel, and so makes a process a worker.
pub(super) const CHANNEL_VARIABLE: &str = "VHOST_NVME_WORKER";
pub(super) const CONFIG: &str = "config";

static PARENT: OnceLock<SupervisorLink> = OnceLock::new();

pub struct SupervisorLink {
    channel: Channel,
    keepsakes: BTreeMap<String, File>,
    /// How many workers there have been since the first.
    pub restarts: u32,
}

/// The supervisor, if this process is a worker that has called [`SupervisorLink::find`].
pub fn parent() -> Option<&'static SupervisorLink> {
    PARENT.get()
}

pub(super) fn file_of(bytes: &[u8]) -> Result<OwnedFd> {
    let file = sealed_file("vhost-nvme-keepsake", bytes.len())?;
    file.write_all_at(bytes, 0)?;
    Ok(file.into())
}

impl SupervisorLink {
    /// If this process is a worker, takes its briefing and confines it. Call it once, before any
    /// thread starts.
    pub fn find() -> Result<Option<&'static Self>> {
        let Ok(number) = std::env::var(CHANNEL_VARIABLE) else { return Ok(None) };
        let not_ours = || format!("{CHANNEL_VARIABLE} is for the daemon's own use; unset it");
        let is_open =
            |fd: &RawFd| *fd > 2 && std::fs::read_link(format!("/proc/self/fd/{fd}")).is_ok();
        let fd = number.parse().ok().filter(is_open).with_context(not_ours)?;
        // SAFETY: it is open, and was inherited, so nothing in this process owns it.
        let channel = Channel::from(unsafe { OwnedFd::from_raw_fd(fd) });
        let mut keepsakes = BTreeMap::new();
        let restarts = loop {
            match channel.receive(false).ok().flatten().with_context(not_ours)? {
                (Briefing::Start(restarts), _) => break restarts,
                (Briefing::Keepsake(name), mut fds) => {
                    keepsakes.extend(fds.pop().map(|fd| (name, fd.into())))
                }
            }
        };
        // Otherwise it is named after the descriptor that it was run from.
        let _ = rustix::thread::set_name(c"vhost-nvme");
        sandbox::confine()?;
        Ok(Some(PARENT.get_or_init(|| Self { channel, keepsakes, restarts })))
    }

    fn report(&self, report: &Report, fds: &[BorrowedFd<'_>]) -> Result<()> {
        self.channel.send(report, fds).context("cannot reach the supervisor")
    }

    /// Leaves a descriptor for later workers.
    pub fn keep(&self, name: &str, fd: impl AsFd) -> Result<()> {
        self.report(&Report::Keep(name.into()), &[fd.as_fd()])
    }

    /// One that an earlier worker left.
    pub fn kept(&self, name: &str) -> Option<File> {
        self.keepsakes.get(name)?.try_clone().ok()
    }

    /// Leaves bytes for later workers. They stay in memory.
    pub fn remember(&self, name: &str, bytes: &[u8]) -> Result<()> {
        self.keep(name, file_of(bytes)?)
    }

    pub fn remembered(&self, name: &str) -> Option<Zeroizing<Vec<u8>>> {
        let file = self.keepsakes.get(name)?;
        let mut bytes = Zeroizing::new(vec![0; file.metadata().ok()?.len() as usize]);
        file.read_exact_at(&mut bytes, 0).ok().map(|()| bytes)
    }

    /// The config file, as it was when the daemon started.
    pub fn config(&self) -> Result<Zeroizing<Vec<u8>>> {
        self.remembered(CONFIG).context("the supervisor has no config")
    }

    /// Has the supervisor listen for a device's VMMs, unless it does already.
    pub fn listen(&self, device: &DeviceRecord, path: &Path, poll: bool) -> Result<VmmListener> {
        let wish =
            Wish { device: device.id, path: listener::spell(path)?, kind: device.kind, poll };
        let (channel, theirs) = Channel::pair()?;
        self.report(&Report::Listen(wish.clone()), &[theirs.as_fd()])?;
        drop(theirs);
        let answer =
            channel.receive::<Result<(), String>>(true)?.context("the supervisor is silent")?;
        answer.0.map(|()| VmmListener { channel, path: wish.path }).map_err(|error| anyhow!(error))
    }

    /// Closes the sockets of all other devices, and their VMMs' connections. Their paths are free
    /// once this returns.
    pub fn retain(&self, devices: Vec<Uuid>) -> Result<()> {
        let (channel, theirs) = Channel::pair()?;
        self.report(&Report::Retain(devices), &[theirs.as_fd()])?;
        drop(theirs);
        channel.receive::<()>(true)?.map(drop).context("the supervisor is silent")
    }

    /// Says that this worker serves. The first one's `greeting` is printed.
    pub fn ready(&self, greeting: String, restartable: bool) -> Result<()> {
        self.report(&Report::Ready { greeting, restartable }, &[])
    }
}

/// Where a device's VMMs come from.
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
    /// The next VMM, if one has come. It takes the last one's place.
    pub fn accept(&self) -> std::io::Result<Option<VmmConnection>> {
        let Some((Arrival { is_resumed }, fds)) = self.channel.receive(false)? else {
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
