//! Both ends of `vhost-nvme upgrade`. The request goes to the supervisor's own socket, so it works
//! even while no worker can start.

use std::fs;
use std::io::Read;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use rustix::io::retry_on_intr;
use rustix::net::{RecvFlags, SendFlags, recv};
use vhost_nvme_frontend::nvme::STATE_VERSION;
use vhost_nvme_frontend::vfio_user::Inbox;
use vhost_nvme_sys::socket::short_path;
use vhost_nvme_sys::sync::FileLock;

use super::channel::send_with;
use super::worker_process::Binary;

const SOCKET: &str = "supervisor.sock";
const TIMEOUT: Duration = Duration::from_secs(5);

/// The versions that a worker's binary must share with its supervisor's. The `worker-version`
/// command prints this.
pub fn compatibility() -> String {
    format!("vhost-nvme worker: messages 1, controller state {STATE_VERSION}\n")
}

/// Checks that `binary` can be this supervisor's worker, before the running worker is stopped for
/// it.
pub(super) fn check(binary: &Binary) -> Result<()> {
    let (ours, theirs) = UnixStream::pair()?;
    let mut command = binary.command(None);
    command.arg("worker-version").stdin(Stdio::null()).stderr(Stdio::null());
    let mut process = command
        .stdout(std::os::fd::OwnedFd::from(theirs))
        .spawn()
        .context("the daemon's user cannot run it")?;
    drop(command);
    let mut output = String::new();
    // If reading fails, the comparison below fails too.
    let _ = ours
        .set_read_timeout(Some(TIMEOUT))
        .and_then(|()| ours.take(200).read_to_string(&mut output));
    let _ = process.kill().and_then(|()| process.wait());
    ensure!(
        output == compatibility(),
        "it cannot take running guests over, for it says {output:?} and not {:?}; name another \
         binary, or restart the daemon",
        compatibility()
    );
    Ok(())
}

/// The socket at which the supervisor takes upgrade requests. Dropping it removes its file.
pub(super) struct UpgradeListener {
    listener: UnixListener,
    path: PathBuf,
    _lock: FileLock,
}

impl UpgradeListener {
    /// Starts to listen. It returns `None` if it cannot, as when two daemons share `dir` for a live
    /// migration and the other still has the socket.
    pub(super) fn open(dir: &Path) -> Option<Self> {
        let lock = FileLock::take(&dir.join("supervisor.lock"), false).ok()??;
        let path = dir.join(SOCKET);
        let (_dir, short) = short_path(dir, SOCKET).ok()?;
        let _ = fs::remove_file(&path);
        let listener = UnixListener::bind(short).ok()?;
        listener.set_nonblocking(true).ok()?;
        Some(Self { listener, path, _lock: lock })
    }

    pub(super) fn accept(&self) -> Option<UnixStream> {
        self.listener.accept().ok().map(|(client, _)| client)
    }
}

impl AsFd for UpgradeListener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.listener.as_fd()
    }
}

impl Drop for UpgradeListener {
    fn drop(&mut self) {
        // A file that is left behind is replaced at the next start.
        let _ = fs::remove_file(&self.path);
    }
}

/// Receives a client's binary, which is a descriptor sent with one byte, calls `upgrade` with it,
/// and tells the client the outcome.
pub(super) fn serve_request(client: UnixStream, upgrade: impl FnOnce(Binary) -> Result<u32>) {
    let mut inbox = Inbox::default();
    let _ = client.set_read_timeout(Some(TIMEOUT));
    let _ = retry_on_intr(|| recv(&client, &mut [0; 1], RecvFlags::PEEK));
    let message = inbox.fill(&client).and_then(|()| inbox.take_sized(|_| Ok(Some(1))));
    let binary = message.ok().flatten().and_then(|(_, mut fds)| fds.pop()).map(Binary::from);
    let outcome =
        binary.context("no binary came").and_then(upgrade).map_err(|error| format!("{error:#}"));
    // The client may have given up.
    let _ = serde_json::to_writer(&client, &outcome);
}

/// Sends `binary`, or else this process's own, to the supervisor of `dir`. Returns the socket on
/// which the answer will come.
pub(super) fn send_binary(dir: &Path, binary: Option<&Path>) -> Result<UnixStream> {
    let binary = binary.map_or_else(Binary::own, Binary::open)?;
    let socket = short_path(dir, SOCKET).and_then(|(_dir, path)| UnixStream::connect(path));
    let socket = socket.with_context(|| {
        format!("no daemon is running in {dir:?}; start the new binary instead")
    })?;
    send_with(&socket, &[0], &[binary.as_fd()], SendFlags::empty())?;
    Ok(socket)
}

/// Has the daemon of `dir` run `binary`, or else this process's own. Returns the new worker's
/// process ID.
pub fn request_upgrade(dir: &Path, binary: Option<&Path>) -> Result<u32> {
    let socket = send_binary(dir, binary)?;
    let outcome: Result<u32, String> =
        serde_json::from_reader(&socket).context("the daemon has gone away")?;
    outcome.map_err(|error| anyhow!(error)).context("cannot upgrade")
}
