//! Starting a worker.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{self, Command};
use std::sync::Arc;

use anyhow::{Context, Result};
use rustix::fs::{Mode, OFlags};
use rustix::io::{FdFlags, fcntl_setfd};
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};

use super::channel::{Briefing, Channel};
use super::parent::CHANNEL_VARIABLE;

/// A program, which stays the same when a package replaces its file.
pub(super) struct Binary(pub(super) OwnedFd);

impl Binary {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let file = rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
        file.map(Self).with_context(|| format!("cannot open the binary {path:?}"))
    }

    pub(super) fn own() -> Result<Self> {
        Self::open(Path::new("/proc/self/exe"))
    }

    /// A command that runs it with `passed` open, and is killed when this thread ends.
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

pub(super) struct Child {
    pub(super) process: process::Child,
    pub(super) pidfd: Arc<OwnedFd>,
    pub(super) channel: Channel,
}

pub(super) fn kill(pidfd: &OwnedFd) {
    // This fails only if it has ended.
    let _ = pidfd_send_signal(pidfd, Signal::KILL);
}

impl Child {
    pub(super) fn spawn(
        binary: &Binary,
        keepsakes: &BTreeMap<String, OwnedFd>,
        starts: u32,
    ) -> Result<Self> {
        let (channel, theirs) = Channel::pair()?;
        for (name, fd) in keepsakes {
            channel.send(&Briefing::Keepsake(name.clone()), &[fd.as_fd()])?;
        }
        channel.send(&Briefing::Start(starts), &[])?;
        let mut command = binary.command(Some(theirs.as_fd()));
        command
            .args(std::env::args_os().skip(1))
            .env(CHANNEL_VARIABLE, theirs.as_fd().as_raw_fd().to_string());
        let mut process = command
            .spawn()
            .context("cannot start a worker; this user must be able to run its binary")?;
        let pidfd = pidfd_open(Pid::from_child(&process), PidfdFlags::empty());
        let pidfd = pidfd.inspect_err(|_| _ = process.kill().and_then(|()| process.wait()));
        Ok(Self { pidfd: Arc::new(pidfd.context("cannot watch a worker")?), process, channel })
    }

    pub(super) fn terminate(&self) {
        // This fails only if it has ended.
        let _ = pidfd_send_signal(&self.pidfd, Signal::TERM);
    }
}
