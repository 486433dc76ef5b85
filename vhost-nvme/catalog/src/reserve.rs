//! Disk space that is kept for the catalog.
//!
//! Taking a lease and deleting a volume both change the catalog. Without this, whatever filled its
//! disk would stop guests at the next restart, and leave no way to make room.

use std::fs::File;
use std::io;
use std::path::PathBuf;

use rustix::fs::{FallocateFlags, fallocate};

/// The largest change rewrites the keys of 4,096 volumes, which with its journal takes under half
/// of this.
const SIZE: u64 = 4 << 20;
/// On a disk that has less than [`SIZE`] free, it grows by steps down to this.
const LEAST_STEP: u64 = 16 << 10;

/// A file beside the catalog, which holds nothing but takes space.
pub(super) struct Reserve {
    path: PathBuf,
}

impl Reserve {
    pub(super) fn new(path: PathBuf) -> Self {
        Self { path }
    }
    fn open(&self) -> io::Result<File> {
        File::options().write(true).create(true).truncate(false).open(&self.path)
    }

    /// Takes as much of its space as is free. The catalog works without any, so this cannot fail.
    pub(super) fn fill(&self) {
        let length = || self.path.metadata().map_or(0, |metadata| metadata.len());
        if length() >= SIZE {
            return;
        }
        let Ok(file) = self.open() else { return };
        let mut step = SIZE;
        while step >= LEAST_STEP {
            let start = length();
            if start + step <= SIZE {
                // A smaller step may still fit.
                let _ = fallocate(&file, FallocateFlags::empty(), start, step);
            }
            step /= 2;
        }
    }

    /// Gives its space to the file system.
    pub(super) fn release(&self) -> io::Result<()> {
        let file = self.open()?;
        file.set_len(0)?;
        // Some file systems reuse the blocks only once that is durable.
        file.sync_all()
    }
}
