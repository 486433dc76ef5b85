//! Unix sockets between processes.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd};
use std::path::{Path, PathBuf};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// A path to `name` in `dir` that fits in a socket's address, however long the path of `dir` is. It
/// is valid for as long as the returned file is open.
pub fn short_path(dir: &Path, name: &str) -> std::io::Result<(File, PathBuf)> {
    let dir = File::open(dir)?;
    let path = format!("/proc/self/fd/{}/{name}", dir.as_raw_fd());
    Ok((dir, path.into()))
}

/// Whether the peer has closed its end, even if messages from it are still unread.
pub fn is_abandoned(socket: impl AsFd) -> bool {
    poll(&mut [PollFd::new(&socket, PollFlags::RDHUP)], Some(&Timespec::default())) == Ok(1)
}
