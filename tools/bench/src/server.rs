//! A child process that serves for as long as a benchmark takes.
//!
//! The tests' `Process` does not suit: it kills its child after ten minutes, and gives it one
//! minute to start or stop.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};
use tempfile::NamedTempFile;
use vhost_nvme_tests::harness::eventually;

/// Dropping it sends SIGKILL.
pub struct Server {
    child: Child,
    log: NamedTempFile,
}

impl Server {
    /// Starts a program that prints nothing of use.
    pub fn spawn(command: &mut Command) -> Self {
        Self::spawn_with(command.stdout(Stdio::null()))
    }

    /// Starts one of our commands. Returns it with the rest of its `ready` line, as soon as that
    /// has been printed.
    pub fn spawn_until_ready(command: &mut Command) -> (Self, String) {
        let mut server = Self::spawn_with(command.stdout(Stdio::piped()));
        let mut line = String::new();
        BufReader::new(server.child.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        let Some(rest) = line.strip_prefix("ready ") else {
            panic!("{command:?} printed {line:?} in place of its ready line");
        };
        (server, rest.trim_end().to_owned())
    }

    fn spawn_with(command: &mut Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        command.stdin(Stdio::null()).stderr(log.reopen().unwrap());
        die_with_benchmark(command);
        let child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        Self { child, log }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Its id, and its worker's if it is a daemon.
    pub fn ids(&self) -> Vec<u32> {
        let id = self.id();
        let children = fs::read_to_string(format!("/proc/{id}/task/{id}/children")).unwrap();
        let children = children.split_whitespace().map(|child| child.parse().unwrap());
        [id].into_iter().chain(children).collect()
    }

    /// Keeps it off the processor and the disk. Its clocks run on, so its timers may all be due
    /// when it is thawed.
    pub fn freeze(&self) {
        for id in self.ids() {
            signal(id, Signal::STOP);
            eventually("a server to freeze", || is_frozen(id));
        }
    }

    pub fn thaw(&self) {
        for id in self.ids() {
            signal(id, Signal::CONT);
        }
    }

    /// Sends SIGTERM, and requires a clean exit.
    pub fn stop(mut self) {
        signal(self.id(), Signal::TERM);
        let status = self.child.wait().unwrap();
        assert!(status.success(), "a server ended with {status}");
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // These fail only if it has ended already.
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = fs::read_to_string(&self.log).unwrap_or_default();
            let lines = Vec::from_iter(log.lines());
            let tail = lines[lines.len().saturating_sub(20)..].join("\n");
            eprintln!("--- the log of process {} ends:\n{tail}", self.id());
        }
    }
}

/// Keeps an interrupted benchmark from leaving a frozen or spinning process behind.
pub fn die_with_benchmark(command: &mut Command) {
    let ask = || Ok(set_parent_process_death_signal(Some(Signal::KILL))?);
    // SAFETY: the closure makes one system call, and neither allocates nor locks.
    unsafe { command.pre_exec(ask) };
}

fn signal(id: u32, signal: Signal) {
    kill_process(Pid::from_raw(id.cast_signed()).unwrap(), signal).unwrap();
}

/// Whether every thread has stopped. One that is in a system call finishes that first.
fn is_frozen(id: u32) -> bool {
    let threads = fs::read_dir(format!("/proc/{id}/task")).unwrap().flatten();
    let mut statuses = threads.flat_map(|it| fs::read_to_string(it.path().join("status")));
    statuses.all(|status| status.contains("State:\tT") || status.contains("State:\tZ"))
}
