//! One child process and its output.

use std::fs;
use std::os::fd::OwnedFd;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{
    Pid, PidfdFlags, Signal, WaitId, WaitIdOptions, kill_process, pidfd_open, pidfd_send_signal,
    waitid,
};
use tempfile::NamedTempFile;

use super::{PATIENCE, eventually};

/// A vfio-user client waits for a reply for ever. Killing a hung server makes that a failure.
const LIFETIME: Duration = Duration::from_secs(600);

/// A child process. Dropping it kills it, and fails the test if it has crashed.
#[derive(Debug)]
pub struct Process {
    child: Child,
    command: String,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
    /// Whether the test knows that the process has ended.
    ended: bool,
    _watchdog: Sender<()>,
}

impl Process {
    /// Starts `command`.
    pub fn spawn(command: &mut Command) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        command.stdin(Stdio::null());
        command.stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap());
        let child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));

        let pidfd = pidfd_open(Pid::from_child(&child), PidfdFlags::empty()).unwrap();
        let (watchdog, dropped) = mpsc::channel();
        thread::spawn(move || {
            if dropped.recv_timeout(LIFETIME) == Err(RecvTimeoutError::Timeout) {
                let _ = pidfd_send_signal(pidfd, Signal::KILL);
            }
        });
        let command = format!("{command:?}");
        Self { child, command, stdout, stderr, ended: false, _watchdog: watchdog }
    }

    /// Waits for the `ready` line, and returns the rest of it.
    pub fn ready(&mut self) -> String {
        eventually("a line of output", || self.output().contains('\n') || self.exited().is_some());
        let output = self.output();
        let line = output.lines().next().and_then(|line| line.strip_prefix("ready "));
        line.unwrap_or_else(|| panic!("no ready line, but {output:?}")).to_owned()
    }

    /// Waits for the process to fail with status 1, and returns what it said.
    pub fn refusal(mut self) -> String {
        eventually("a refusal", || self.output().starts_with("ready") || self.exited().is_some());
        assert_eq!(self.output(), "", "the command was not refused");
        assert_eq!(self.status().code(), Some(1));
        self.log()
    }

    /// Waits for the process to succeed, and returns what it printed.
    #[track_caller]
    pub fn success(mut self) -> String {
        let status = self.status();
        assert!(status.success(), "{status}");
        self.output()
    }

    /// Standard output so far.
    #[must_use]
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stdout).unwrap()).into_owned()
    }

    /// Standard error so far.
    #[must_use]
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stderr).unwrap()).into_owned()
    }

    /// Waits for a line of the log that contains `text`, and returns it.
    #[track_caller]
    pub fn wait_for_log(&self, text: &str) -> String {
        eventually(&format!("{text:?} in the log"), || self.log().contains(text));
        self.log().lines().find(|line| line.contains(text)).unwrap().to_owned()
    }

    /// The process's id.
    #[must_use]
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Sends SIGTERM, requires a clean exit, and returns the whole log.
    pub fn stop(mut self) -> String {
        self.signal(Signal::TERM);
        let (status, log) = (self.status(), self.log());
        assert!(status.success(), "{status} after {log}");
        log
    }

    /// A daemon's worker, if it has one now.
    #[must_use]
    pub fn worker(&self) -> Option<u32> {
        let children = fs::read_to_string(format!("/proc/{0}/task/{0}/children", self.id()));
        children.ok()?.split_whitespace().next()?.parse().ok()
    }

    /// Sends its worker a signal, and returns a descriptor that becomes readable when that ends.
    fn signal_worker(&self, signal: Signal) -> Option<OwnedFd> {
        let id = self.worker()?;
        let pidfd = pidfd_open(Pid::from_raw(id.cast_signed())?, PidfdFlags::empty()).ok()?;
        // If it is still the child, the descriptor is no stranger's.
        (self.worker() == Some(id))
            .then(|| pidfd_send_signal(&pidfd, signal).ok().map(|()| pidfd))?
    }

    /// Ends a daemon's worker with SIGKILL, once it has one.
    pub fn kill_worker(&self) {
        let mut id = None;
        eventually("a worker to kill", || {
            id = self.worker();
            id.is_some() && self.signal_worker(Signal::KILL).is_some()
        });
        eventually("the worker to be reaped", || self.worker() != id);
    }

    /// Sends SIGSTOP, to its worker too, and waits until every thread has stopped.
    pub fn freeze(&mut self) {
        self.signal(Signal::STOP);
        waitid(WaitId::Pid(Pid::from_child(&self.child)), WaitIdOptions::STOPPED).unwrap();
        self.freeze_worker();
    }

    /// Sends its worker SIGSTOP, if it has one, and waits until every thread of that has stopped.
    /// They run on until the one that takes the signal gets a processor.
    pub fn freeze_worker(&self) {
        let Some(id) = self.signal_worker(Signal::STOP).and(self.worker()) else { return };
        eventually("the worker to stop", || every_thread_is_in(id, &["T", "Z", "X"]));
    }

    /// Waits until no thread of a daemon's worker is working or polling.
    pub fn wait_until_worker_sleeps(&self) {
        let id = self.worker().expect("the daemon has no worker");
        eventually("the worker to sleep", || every_thread_is_in(id, &["S"]));
    }

    /// Undoes [`freeze`](Self::freeze).
    pub fn thaw(&mut self) {
        self.signal_worker(Signal::CONT);
        self.signal(Signal::CONT);
    }

    /// Sends a signal, unless it has ended.
    pub fn signal_if_running(&mut self, signal: Signal) {
        if self.exited().is_none() {
            // A child that has not been reaped still owns its id.
            kill_process(Pid::from_child(&self.child), signal).unwrap();
        }
    }

    /// Waits until it has a handler for SIGTERM, or has ended.
    pub fn wait_for_handler(&mut self) {
        let path = format!("/proc/{}/status", self.id());
        eventually("a handler for SIGTERM", || {
            let status = fs::read_to_string(&path).unwrap_or_default();
            let caught = status.lines().find_map(|line| line.strip_prefix("SigCgt:\t"));
            let caught = caught.map_or(0, |set| u64::from_str_radix(set, 16).unwrap());
            caught >> (Signal::TERM.as_raw() - 1) & 1 != 0 || self.has_ended()
        });
    }

    fn signal(&mut self, signal: Signal) {
        // A child that has not been reaped still owns its id.
        assert_eq!(self.exited(), None, "the process has ended");
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    fn exited(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    /// Whether it has ended.
    pub fn has_ended(&mut self) -> bool {
        self.exited().is_some()
    }

    /// Waits for it to end, in whatever way.
    pub fn status(&mut self) -> ExitStatus {
        eventually("the process to exit", || self.exited().is_some());
        self.ended = true;
        self.child.wait().unwrap()
    }
}

/// `states` are the letters that `/proc` uses.
fn every_thread_is_in(process: u32, states: &[&str]) -> bool {
    let threads = fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
    threads
        .filter_map(|thread| fs::read_to_string(thread.path().join("status")).ok())
        .all(|status| states.iter().any(|state| status.contains(&format!("State:\t{state}"))))
}

fn wait_for_end(pidfd: &OwnedFd) {
    let patience = Timespec::try_from(PATIENCE).unwrap();
    assert_eq!(poll(&mut [PollFd::new(pidfd, PollFlags::IN)], Some(&patience)), Ok(1));
}

impl Drop for Process {
    fn drop(&mut self) {
        let died = self.exited().filter(|_| !self.ended);
        let worker = self.exited().is_none().then(|| self.signal_worker(Signal::STOP)).flatten();
        let _ = self.child.kill();
        let _ = self.child.wait();
        worker.iter().for_each(wait_for_end);
        let log = self.log();
        let crashed = died.is_some()
            || ["panicked at", "SIGSEGV", "SIGBUS", "SIGABRT"].iter().any(|it| log.contains(it));
        if crashed || thread::panicking() {
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(40)..].join("\n");
            eprintln!("--- the log of {} ends:\n{tail}", self.command);
        }
        assert!(!crashed || thread::panicking(), "the process crashed: {died:?}");
    }
}
