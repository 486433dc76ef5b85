//! The files whose locks keep processes on one directory apart. The kernel releases a lock when
//! its holder dies, so none is ever stale.

use std::fs::{File, TryLockError};
use std::path::Path;

use anyhow::{Context, Result};

/// Held by every daemon: alone, or shared by the two ends of a migration.
pub(super) const DAEMON: &str = "daemon.lock";
/// The writer's lease: held by the one daemon that is connected to the targets.
pub(super) const WRITER: &str = "writer.lock";
/// Held by a command while it makes or grows a volume.
pub(super) const CHANGE: &str = "change.lock";

/// A lock that is released when dropped.
pub struct Lock(File);

impl Lock {
    /// Takes a lock, unless another process has it in a way that conflicts.
    pub(super) fn take(dir: &Path, name: &str, shared: bool) -> Result<Option<Self>> {
        let file = File::options().create(true).append(true).open(dir.join(name));
        let file = file.with_context(|| {
            format!("cannot use {dir:?}; --dir must be a directory that this user can write")
        })?;
        match if shared { file.try_lock_shared() } else { file.try_lock() } {
            Ok(()) => Ok(Some(Self(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error).context(format!("cannot lock {dir:?}")),
        }
    }

    /// Lets others take it shared.
    pub(super) fn share(&self) -> Result<()> {
        Ok(rustix::fs::flock(&self.0, rustix::fs::FlockOperation::LockShared)?)
    }
}
