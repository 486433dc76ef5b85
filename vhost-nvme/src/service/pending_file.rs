//! The file that an export fills. It holds plaintext, so no part of it may be left after a failure.
//!
//! The file has no name until it is complete. Where the file system cannot do that, it gets a
//! temporary name, which is noted in the daemon's directory. The next daemon or command there
//! deletes it.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::{AtFlags, CWD, Mode, OFlags, RenameFlags, linkat, renameat_with};
use rustix::io::Errno;
use uuid::Uuid;

/// The folder of the notes. Each holds the path of a pending file, and is locked while that is
/// being written.
const NOTES: &str = "drafts";

/// A file that appears under its name only when it is published. Dropping it deletes it.
pub(super) struct PendingFile {
    pub(super) file: File,
    destination: PathBuf,
    name: Option<Name>,
}

/// A pending file's temporary name. Dropping it deletes the file, and then the note.
struct Name {
    path: PathBuf,
    note: PathBuf,
    _lock: File,
}

impl Drop for Name {
    fn drop(&mut self) {
        if let Err(error) = delete(&self.path, &self.note) {
            tracing::warn!("{:?} will be deleted later: {error}", self.path);
        }
    }
}

fn delete(draft: &Path, note: &Path) -> std::io::Result<()> {
    match fs::remove_file(draft) {
        Err(error) if error.kind() != std::io::ErrorKind::NotFound => Err(error),
        _ => fs::remove_file(note),
    }
}

fn folder_of(path: &Path) -> PathBuf {
    path.with_file_name(".")
}

impl PendingFile {
    /// Begins a file that is to be `destination`, for the daemon of `dir`.
    pub(super) fn new(dir: &Path, destination: &Path) -> Result<Self> {
        let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
        let draft = match rustix::fs::open(folder_of(destination), flags, Mode::from(0o666)) {
            Ok(file) => Ok(Self { file: file.into(), destination: destination.into(), name: None }),
            Err(Errno::OPNOTSUPP) => Self::named(dir, destination),
            Err(error) => Err(error.into()),
        };
        draft.with_context(|| format!("cannot make {destination:?}"))
    }

    fn named(dir: &Path, destination: &Path) -> Result<Self> {
        let id = Uuid::new_v4().simple().to_string();
        let notes = dir.join(NOTES);
        let path = destination.with_added_extension(format!("{id:.8}.part"));
        fs::create_dir_all(&notes)?;
        let note = notes.join(id);
        let mut lock = File::create_new(&note)?;
        lock.lock()?;
        lock.write_all(path.as_os_str().as_bytes())?;
        lock.sync_all()?;
        File::open(notes)?.sync_all()?;
        let name = Name { path, note, _lock: lock };
        let file = File::create_new(&name.path)?;
        Ok(Self { file, destination: destination.into(), name: Some(name) })
    }

    /// Durably gives the file its name, unless another file has taken that. The caller must have
    /// synced it.
    pub(super) fn publish(self) -> Result<()> {
        let destination = &self.destination;
        let publish = || {
            if let Some(Name { path, .. }) = &self.name {
                match renameat_with(CWD, path, CWD, destination, RenameFlags::NOREPLACE) {
                    // Network file systems lack the flag.
                    Err(Errno::INVAL) if !destination.exists() => fs::rename(path, destination)?,
                    renamed => renamed?,
                }
            } else {
                let path = format!("/proc/self/fd/{}", self.file.as_raw_fd());
                linkat(CWD, path, CWD, destination, AtFlags::SYMLINK_FOLLOW)?;
                // The file's own count of links has changed too.
                self.file.sync_all()?;
            }
            File::open(folder_of(destination))?.sync_all()
        };
        publish().with_context(|| format!("cannot make {destination:?}"))
    }
}

/// Deletes the pending files that killed processes of `dir` have left.
pub(super) fn delete_abandoned(dir: &Path) -> Result<()> {
    for entry in fs::read_dir(dir.join(NOTES)).into_iter().flatten() {
        let note = entry?.path();
        // A note that is gone or empty belongs to an export that has just ended, or is beginning.
        let Ok(lock) = File::open(&note) else { continue };
        let draft = fs::read(&note).unwrap_or_default();
        if !draft.is_empty() && lock.try_lock().is_ok() && note.exists() {
            let draft = PathBuf::from(OsString::from_vec(draft));
            delete(&draft, &note).with_context(|| format!("cannot delete {draft:?}"))?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_named_draft_is_published_or_deleted_even_after_a_kill() {
        let [dir, out] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let begin = |name| PendingFile::named(dir.path(), &out.path().join(name)).unwrap();
        let count = |path: &Path| fs::read_dir(path).unwrap().count();
        let (whole, failed, killed) = (begin("whole"), begin("failed"), begin("killed"));
        killed.name.as_ref().unwrap()._lock.unlock().unwrap();
        std::mem::forget(killed);
        delete_abandoned(dir.path()).unwrap();
        assert_eq!(count(out.path()), 2);
        drop(failed);
        whole.publish().unwrap();
        assert!(out.path().join("whole").exists());
        assert_eq!([count(out.path()), count(&dir.path().join(NOTES))], [1, 0]);
    }
}
