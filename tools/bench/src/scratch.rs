//! A temporary directory under `$TMPDIR`, for data whose place on the disk matters.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Advice, FallocateFlags, fadvise, fallocate, syncfs};
use tempfile::TempDir;

/// Dropping it deletes its files.
pub struct Scratch(TempDir);

impl Scratch {
    /// Waits for the file system first, which may still be freeing the last directory's blocks.
    pub fn new() -> Self {
        let dir = tempfile::Builder::new().prefix("bench-").tempdir().unwrap();
        syncfs(File::open(dir.path()).unwrap()).unwrap();
        Self(dir)
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// Makes a file that has all its space already.
    pub fn allocate(&self, name: &str, bytes: u64) -> PathBuf {
        let path = self.path().join(name);
        fallocate(File::create(&path).unwrap(), FallocateFlags::empty(), 0, bytes).unwrap();
        path
    }

    /// Writes back every file, and drops it from the page cache.
    pub fn evict(&self) {
        for file in files_under(self.path()).iter().flat_map(File::open) {
            file.sync_data().unwrap();
            fadvise(&file, 0, None, Advice::DontNeed).unwrap();
        }
    }

    /// The bytes that the files take from the file system, which leaves out their holes.
    pub fn space(&self) -> u64 {
        files_under(self.path()).iter().flat_map(fs::metadata).map(|it| it.blocks() * 512).sum()
    }
}

/// A running server may remove any of them before the caller opens it.
fn files_under(dir: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(dir).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            files.extend(files_under(&path));
        } else if path.is_file() {
            files.push(path);
        }
    }
    files
}
