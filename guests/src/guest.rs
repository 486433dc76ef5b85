//! A running guest, and what it leaves behind.

use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Child;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use crate::Monitor;

/// A running QEMU. Dropping it kills that process.
#[derive(Debug)]
pub struct Guest {
    qemu: Qemu,
    dir: TempDir,
    deadline: Instant,
}

#[derive(Debug)]
struct Qemu(Child);

impl Drop for Qemu {
    fn drop(&mut self) {
        // Both fail only if the process has already been reaped.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Guest {
    pub(crate) fn new(qemu: Child, dir: TempDir, timeout: Duration) -> Self {
        Self { qemu: Qemu(qemu), dir, deadline: Instant::now() + timeout }
    }

    /// The host's path of a file in the job's folder.
    #[must_use]
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Connects to QEMU's monitor.
    pub fn monitor(&mut self) -> Result<Monitor> {
        let (path, mut socket) = (self.path("monitor"), None);
        self.wait_until("QEMU's monitor", || {
            socket = UnixStream::connect(&path).ok();
            socket.is_some()
        })?;
        Monitor::greet(socket.context("QEMU has no monitor")?)
    }

    /// Ends the job's `wait_for NAME`.
    pub fn signal(&self, name: &str) -> Result<()> {
        Ok(fs::write(self.path(name), "")?)
    }

    /// Waits for the job's `signal NAME`.
    pub fn wait_for(&mut self, name: &str) -> Result<()> {
        let marker = self.path(name);
        self.wait_until(&format!("the signal {name}"), || marker.exists())
    }

    /// Waits until `condition` holds. If the guest ends first, the error names `what`.
    pub fn wait_until(&mut self, what: &str, mut condition: impl FnMut() -> bool) -> Result<()> {
        let gave_up = || format!("gave up waiting for {what}");
        while !condition() {
            if !self.still_running().with_context(gave_up)? {
                ensure!(condition(), "{}: the guest ended\n{}", gave_up(), report(self.dir.path()));
                break;
            }
        }
        Ok(())
    }

    /// Waits for the guest to power off.
    pub fn finish(mut self) -> Result<Outcome> {
        while self.still_running()? {}
        Ok(self.kill())
    }

    /// Ends QEMU with SIGKILL.
    pub fn kill(self) -> Outcome {
        drop(self.qemu);
        Outcome { dir: self.dir }
    }

    /// Pauses briefly, then looks.
    fn still_running(&mut self) -> Result<bool> {
        if Instant::now() > self.deadline {
            bail!("the guest ran out of time\n{}", report(self.dir.path()));
        }
        thread::sleep(Duration::from_millis(20));
        Ok(self.qemu.0.try_wait()?.is_none())
    }
}

/// The folder of a guest that has ended. Dropping it deletes the folder.
#[derive(Debug)]
pub struct Outcome {
    dir: TempDir,
}

impl Outcome {
    /// The job's exit status, if it got as far as exiting.
    #[must_use]
    pub fn status(&self) -> Option<i32> {
        text(self.dir.path(), "status").trim().parse().ok()
    }

    /// Turns anything but status 0 into an error that quotes the guest's output.
    pub fn success(self) -> Result<Self> {
        match self.status() {
            Some(0) => Ok(self),
            Some(status) => bail!("the job exited with {status}\n{}", report(self.dir.path())),
            None => bail!("the job did not finish\n{}", report(self.dir.path())),
        }
    }

    /// What the job printed.
    #[must_use]
    pub fn output(&self) -> String {
        text(self.dir.path(), "output")
    }

    /// What QEMU and the guest's serial port printed.
    #[must_use]
    pub fn console(&self) -> String {
        text(self.dir.path(), "console")
    }

    /// A text file that the job left. `dmesg` is the kernel's log, with each line's level.
    pub fn read(&self, name: &str) -> Result<String> {
        let bytes = fs::read(self.path(name)).with_context(|| format!("the job left no {name}"))?;
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    /// The host's path of a file in the job's folder.
    #[must_use]
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }
}

/// A file that the guest may not have lived to write.
fn text(dir: &Path, name: &str) -> String {
    String::from_utf8_lossy(&fs::read(dir.join(name)).unwrap_or_default()).into_owned()
}

fn report(dir: &Path) -> String {
    let [console, output] = ["console", "output"].map(|name| tail(&text(dir, name), 60));
    format!("--- console\n{console}\n--- job output\n{output}")
}

pub(crate) fn tail(text: &str, count: usize) -> String {
    let lines: Vec<_> = text.lines().collect();
    lines[lines.len().saturating_sub(count)..].join("\n")
}
