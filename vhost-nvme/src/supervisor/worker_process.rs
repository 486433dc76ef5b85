//! Starting, signalling and reaping a worker process.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{self, Command, ExitStatus};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
use rustix::fs::{Mode, OFlags};
use rustix::io::{FdFlags, fcntl_setfd};
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};
use vhost_nvme_sys::sync::lock;

use super::channel::Channel;
use super::messages::{CHANNEL_VARIABLE, StartupMessage};

/// An executable, held by a descriptor so that it stays the same when a package replaces its file.
pub(super) struct Binary(OwnedFd);

impl From<OwnedFd> for Binary {
    fn from(file: OwnedFd) -> Self {
        Self(file)
    }
}

impl AsFd for Binary {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Binary {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let file = rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
        file.map(Self).with_context(|| format!("cannot open the binary {path:?}"))
    }

    /// The executable that this process runs.
    pub(super) fn own() -> Result<Self> {
        Self::open(Path::new("/proc/self/exe"))
    }

    /// A command that runs this binary, and lets it inherit `passed`. Its process is killed when
    /// the thread that started it ends.
    pub(super) fn command(&self, passed: Option<BorrowedFd<'_>>) -> Command {
        let kept = [Some(self.0.as_raw_fd()), passed.map(|fd| fd.as_raw_fd())];
        let mut command = Command::new(format!("/proc/self/fd/{}", self.0.as_raw_fd()));
        command.arg0(std::env::args_os().next().unwrap_or_default());
        let prepare = move || {
            for fd in kept.into_iter().flatten() {
                // SAFETY: the caller keeps both open until it has started the command.
                fcntl_setfd(unsafe { BorrowedFd::borrow_raw(fd) }, FdFlags::empty())?;
            }
            Ok(rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?)
        };
        // SAFETY: between fork and exec it only makes system calls, and allocates nothing.
        unsafe { command.pre_exec(prepare) };
        command
    }
}

/// A running worker, as its supervisor sees it.
pub(super) struct WorkerProcess {
    process: process::Child,
    pidfd: Arc<OwnedFd>,
    channel: Channel,
}

impl WorkerProcess {
    /// Runs `binary` as a worker with this process's arguments, and sends it the startup messages.
    pub(super) fn spawn(
        binary: &Binary,
        kept: &BTreeMap<String, OwnedFd>,
        restarts: u32,
    ) -> Result<Self> {
        let (channel, theirs) = Channel::pair()?;
        for (name, fd) in kept {
            channel.send(&StartupMessage::Kept(name.clone()), &[fd.as_fd()])?;
        }
        channel.send(&StartupMessage::Start(restarts), &[])?;
        let mut command = binary.command(Some(theirs.as_fd()));
        command
            .args(std::env::args_os().skip(1))
            .env(CHANNEL_VARIABLE, theirs.as_fd().as_raw_fd().to_string());
        let mut process = command
            .spawn()
            .context("cannot start a worker; this user must be able to run its binary")?;
        let pidfd = pidfd_open(Pid::from_child(&process), PidfdFlags::empty());
        if pidfd.is_err() {
            let _ = process.kill().and_then(|()| process.wait());
        }
        Ok(Self { pidfd: Arc::new(pidfd.context("cannot watch a worker")?), process, channel })
    }

    pub(super) fn id(&self) -> u32 {
        self.process.id()
    }

    pub(super) fn channel(&self) -> &Channel {
        &self.channel
    }

    /// A descriptor that becomes readable when the worker has exited.
    pub(super) fn pidfd(&self) -> BorrowedFd<'_> {
        self.pidfd.as_fd()
    }

    /// Asks the worker to flush and exit.
    pub(super) fn terminate(&self) {
        send_signal(&self.pidfd, Signal::TERM);
    }

    pub(super) fn kill(&self) {
        send_signal(&self.pidfd, Signal::KILL);
    }

    /// Waits for the worker to exit, and reaps it.
    pub(super) fn wait(mut self) -> std::io::Result<ExitStatus> {
        self.process.wait()
    }
}

fn send_signal(pidfd: &OwnedFd, signal: Signal) {
    // This fails only if the process has ended.
    let _ = pidfd_send_signal(pidfd, signal);
}

/// Lets any relay kill a worker that has stopped answering.
#[derive(Default)]
pub(super) struct Watchdog {
    pidfd: Mutex<Option<Arc<OwnedFd>>>,
}

impl Watchdog {
    /// Sets the worker that may be killed. Give `None` while no other could take its place.
    pub(super) fn watch(&self, worker: Option<&WorkerProcess>) {
        *lock(&self.pidfd) = worker.map(|worker| worker.pidfd.clone());
    }

    /// Kills the watched worker, if there is one.
    pub(super) fn kill_worker(&self) {
        if let Some(pidfd) = lock(&self.pidfd).take() {
            tracing::error!("the worker does not answer a VMM, so it is killed");
            send_signal(&pidfd, Signal::KILL);
        }
    }
}
