//! A file system that a test can fill.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use super::{Process, binary};

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// A small tmpfs, in a mount namespace of its own. Unlike a process's own, it outlasts restarts.
#[derive(Debug)]
pub struct SmallDisk {
    holder: Process,
    /// Has the mount point, `small`, and room for files that must not be on that.
    home: TempDir,
}

impl SmallDisk {
    /// Makes one of `bytes`.
    #[must_use]
    pub fn new(bytes: u64) -> Self {
        let home = tempfile::Builder::new().prefix("small-").tempdir().unwrap();
        fs::create_dir(home.path().join("small")).unwrap();
        let mut unshare = Command::new("unshare");
        if !is_root() {
            unshare.arg("--map-root-user");
        }
        let script = format!(
            "mount -t tmpfs -o size={bytes} small small && echo ready now && exec sleep infinity"
        );
        let mut holder =
            Process::spawn(unshare.current_dir(&home).args(["--mount", "sh", "-c", &script]));
        holder.ready();
        Self { holder, home }
    }

    /// A path that is not on it, and is the same inside the namespace and outside.
    #[must_use]
    pub fn beside(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    /// Starts a command whose `--dir` is on it. `args` are split at spaces.
    #[must_use]
    pub fn spawn(&self, args: &str) -> Process {
        let mut command = Command::new("nsenter");
        command.args(["--mount", "--target", &self.holder.id().to_string()]);
        if !is_root() {
            command.args(["--user", "--preserve-credentials"]);
        }
        command.arg(binary()).args(args.split_whitespace());
        Process::spawn(command.arg("--dir").arg(self.beside("small/dir")))
    }

    fn filler(&self) -> PathBuf {
        format!("/proc/{}/cwd/small/filler", self.holder.id()).into()
    }

    /// Takes all that is free, as another program might.
    pub fn fill(&self) {
        let mut file = File::options().create(true).append(true).open(self.filler()).unwrap();
        let error = std::iter::repeat_with(|| file.write_all(&[1; 4096])).find_map(Result::err);
        assert_eq!(error.unwrap().kind(), ErrorKind::StorageFull);
    }

    /// Undoes [`fill`](Self::fill).
    pub fn make_room(&self) {
        fs::remove_file(self.filler()).unwrap();
    }
}
