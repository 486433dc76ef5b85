//! Locks between threads and between processes.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};

/// Locks a mutex, and ignores poisoning. Use it for values that stay consistent even if a thread
/// panics while it holds the lock.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A lock on a file. It is released when it is dropped or its process dies, so none is ever stale.
pub struct FileLock(pub File);

impl FileLock {
    /// Takes a shared or an exclusive lock, making the file if need be. It returns `None` if
    /// another process holds a lock that conflicts.
    pub fn take(path: &Path, shared: bool) -> Result<Option<Self>> {
        let file = File::options().create(true).append(true).open(path).with_context(|| {
            format!("cannot use {path:?}; --dir must be a directory that this user can write")
        })?;
        match if shared { file.try_lock_shared() } else { file.try_lock() } {
            Ok(()) => Ok(Some(Self(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error).context(format!("cannot lock {path:?}")),
        }
    }

    /// Waits for the lock on a file or a directory that exists.
    pub fn wait(path: &Path) -> Result<Self> {
        let file = File::open(path).and_then(|file| file.lock().map(|()| file));
        file.map(Self).with_context(|| format!("cannot lock {path:?}"))
    }

    /// Turns this into a shared lock.
    pub fn share(&self) -> Result<()> {
        Ok(rustix::fs::flock(&self.0, rustix::fs::FlockOperation::LockShared)?)
    }
}
