//! One child process and its output.

use std::fs;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

use rustix::process::{
    Pid, PidfdFlags, Signal, WaitId, WaitIdOptions, kill_process, pidfd_open, pidfd_send_signal,
    waitid,
};
use tempfile::NamedTempFile;

use super::eventually;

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
        let status = self.status();
        assert!(status.success(), "{status}");
        self.log()
    }

    /// Sends SIGSTOP, and waits until every thread has stopped.
    pub fn freeze(&mut self) {
        self.signal(Signal::STOP);
        waitid(WaitId::Pid(Pid::from_child(&self.child)), WaitIdOptions::STOPPED).unwrap();
    }

    /// Undoes [`freeze`](Self::freeze).
    pub fn thaw(&mut self) {
        self.signal(Signal::CONT);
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

impl Drop for Process {
    fn drop(&mut self) {
        let died = self.exited().filter(|_| !self.ended);
        let _ = self.child.kill();
        let _ = self.child.wait();
        let log = self.log();
        let crashed = died.is_some() || log.contains("panicked at");
        if crashed || thread::panicking() {
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(40)..].join("\n");
            eprintln!("--- the log of {} ends:\n{tail}", self.command);
        }
        assert!(!crashed || thread::panicking(), "the process crashed: {died:?}");
    }
}
