//! The command line's access to a state directory: through its daemon or, if none runs, in this
//! process.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use vhost_nvme_sys::socket::short_path;

use super::http::{self, Request, Response};
use super::types::Failure;
use super::{SOCKET, Server, dispatch};
use crate::cancel;
use crate::node::{CatalogLocation, ConnectOptions, InUse, Node, StateDir};
use crate::runtime::Options;
use crate::service::{RunMode, Service};
use crate::supervisor::drop_privileges;

/// How long to wait for a directory that is locked by another command, or by a daemon that is
/// starting or stopping.
const DIRECTORY_TIMEOUT: Duration = Duration::from_secs(10);

/// Makes API requests on a state directory.
pub enum Client {
    /// Requests go to the daemon that runs in this directory.
    Daemon(PathBuf),
    /// No daemon runs, so this process has opened the directory and serves its own requests.
    InProcess(Arc<Service>),
}

/// What a command needs of a directory that has no daemon.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// It only reads the catalog.
    Read,
    /// It makes changes, so the directory's own targets must run.
    Change,
    /// It removes a lost target. Those of the directory's own targets that can start are started,
    /// and no other target is waited for.
    GiveUpTarget,
}

/// A connection to the daemon, whose sending side is closed once the command is cancelled.
struct CancellableStream(UnixStream);

impl Read for CancellableStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.set_read_timeout(Some(cancel::TICK))?;
        loop {
            if cancel::check().is_err() {
                // The daemon may have closed first.
                let _ = self.0.shutdown(Shutdown::Write);
            }
            match self.0.read(buffer) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                read => return read,
            }
        }
    }
}

impl Write for CancellableStream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn connect(dir: &Path) -> io::Result<UnixStream> {
    short_path(dir, SOCKET).and_then(|(_dir, path)| UnixStream::connect(path))
}

impl Client {
    /// Connects to the daemon of `dir`, or opens `dir` in this process if none runs.
    pub fn open(dir: &Path, purpose: Purpose, key_file: Option<&Path>) -> Result<Self> {
        let start = Instant::now();
        let node = loop {
            if connect(dir).is_ok() {
                return Ok(Self::Daemon(dir.into()));
            }
            StateDir::check_exists(dir)?;
            // Root would leave files there that the daemon could not open.
            drop_privileges(dir)?;
            match Node::open(dir, CatalogLocation::AsBefore, ConnectOptions::default()) {
                Err(error) if error.is::<InUse>() && start.elapsed() < DIRECTORY_TIMEOUT => {}
                node => break node?,
            }
            std::thread::sleep(Duration::from_millis(20));
        };
        if let Some(path) = key_file {
            node.keys.unlock_with(path)?;
        }
        if purpose != Purpose::Read {
            node.register_host(None)?;
            match node.own_targets.start() {
                Err(error) if purpose == Purpose::GiveUpTarget => tracing::info!("{error:#}"),
                started => started?,
            }
        }
        let service = Service::new(node, RunMode::Offline, Options::default());
        if purpose != Purpose::Read {
            service.background.start_heartbeat()?;
        }
        if purpose == Purpose::Change
            && let Err(error) = service.background.clean_up()
        {
            tracing::warn!("cannot clear up after an earlier process: {error:#}");
        }
        Ok(Self::InProcess(service))
    }

    fn exchange(&self, request: &Request) -> Result<Vec<u8>> {
        let Response { status, body, .. } = match self {
            Self::InProcess(service) => dispatch::respond(service, &request.method, &request.path, &request.body),
            Self::Daemon(dir) => connect(dir).map_err(Into::into).and_then(|it| http::send_request(&mut CancellableStream(it), request)).context(
                "the daemon has gone away; once it is back, `vhost-nvme status` shows how far it came",
            )?,
        };
        if status != 200 {
            bail!(serde_json::from_slice::<Failure>(&body)?.error);
        }
        Ok(body)
    }

    /// Makes the request in `line`, such as `GET /v1/volumes/{name}`, with `name` filled in.
    pub fn call<T: DeserializeOwned>(
        &self,
        line: &str,
        name: &str,
        body: &impl Serialize,
    ) -> Result<T> {
        let (method, path) = line.split_once(' ').unwrap_or_default();
        let path = path.replace("{name}", &utf8_percent_encode(name, NON_ALPHANUMERIC).to_string());
        let body = serde_json::to_vec(body).context("a path is not text; rename the file")?;
        let answer = self.exchange(&Request::new(method, &path, body))?;
        serde_json::from_slice(&answer).context("the daemon is of another version; use its binary")
    }

    /// The metrics, in Prometheus's text format.
    pub fn metrics(&self) -> Result<String> {
        let request = Request::new("GET", "/metrics", Vec::new());
        Ok(String::from_utf8(self.exchange(&request)?)?)
    }

    /// Runs `work`. If this process has the directory, it answers other commands meanwhile.
    pub fn serving_others<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let server =
            if let Self::InProcess(service) = self { Server::start(service)? } else { None };
        let outcome = work();
        if let Some(server) = server {
            server.finish();
        }
        outcome
    }

    /// Runs `work`, and then closes the directory if this process opened it.
    pub fn run<T>(self, work: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        let outcome = work(&self);
        let closed = if let Self::InProcess(service) = &self { service.stop() } else { Ok(()) };
        outcome.and_then(|value| closed.map(|()| value))
    }
}
