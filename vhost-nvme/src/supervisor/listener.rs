//! A listening Unix socket at a path that the user chose.

use std::fs;
use std::io::ErrorKind;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

/// The longest path in a `sockaddr_un`.
const MAX_PATH: usize = 107;
const CURE: &str = "choose another with --socket";

/// Makes a socket's path absolute, and checks that it can be given to a VMM.
pub(super) fn socket_path(path: &Path) -> Result<String> {
    let absolute = std::path::absolute(path).context("--socket is empty")?;
    let path = absolute.to_str().filter(|text| !text.contains(char::is_control));
    let path = path.with_context(|| {
        format!("the socket's path {absolute:?} is not text that a VMM takes; {CURE}")
    })?;
    ensure!(path.len() <= MAX_PATH, "the socket's path {path:?} is over 107 bytes; {CURE}");
    Ok(path.to_owned())
}

/// A listening socket. Dropping it removes its file.
pub struct Listener {
    socket: UnixListener,
    path: String,
}

impl Listener {
    /// Listens at `path`, replacing a socket that nobody listens on.
    pub fn bind(path: &Path) -> Result<Self> {
        let path = &socket_path(path)?;
        if let Ok(metadata) = fs::symlink_metadata(path) {
            ensure!(metadata.file_type().is_socket(), "{path:?} exists, and is no socket; {CURE}");
            ensure!(is_stale(path)?, "the socket {path:?} is in use by another process; {CURE}");
            fs::remove_file(path).with_context(|| format!("cannot replace {path:?}; {CURE}"))?;
        }
        let socket = UnixListener::bind(path)
            .with_context(|| format!("cannot listen at {path:?}; {CURE}"))?;
        socket.set_nonblocking(true)?;
        Ok(Self { socket, path: path.to_owned() })
    }

    /// Lets the group of the socket's directory connect, if that directory is set-group-ID. This is
    /// how VMMs that run as other users get access.
    pub(super) fn share_with_group(&self) -> std::io::Result<()> {
        let folder = Path::new(&self.path).with_file_name("").metadata()?;
        match folder.mode() & libc::S_ISGID {
            0 => Ok(()),
            _ => fs::set_permissions(&self.path, fs::Permissions::from_mode(0o660)),
        }
    }

    pub(super) fn accept(&self) -> std::io::Result<Option<UnixStream>> {
        match self.socket.accept() {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
            other => other.map(|(stream, _)| Some(stream)),
        }
    }
}

/// Whether nobody listens at `path`. It does not wait on a listener that has stopped accepting.
fn is_stale(path: &str) -> Result<bool> {
    let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
    let probe = rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    Ok(rustix::net::connect(probe, &SocketAddrUnix::new(path)?) == Err(Errno::CONNREFUSED))
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        // A file that is left behind is replaced at the next start.
        let _ = fs::remove_file(&self.path);
    }
}
