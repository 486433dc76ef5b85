//! The command line's way to a directory: through its daemon or, if none runs, in this process.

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

use super::http::{self, Message, Request};
use super::types::Failure;
use super::{SOCKET, Server, routes};
use crate::cancel;
use crate::node::{CatalogLocation, ConnectOptions, InUse, Node, StateDir};
use crate::runtime::Options;
use crate::service::{RunMode, Service};
use crate::supervisor::drop_privileges;

/// How long a daemon that is starting or stopping, or another command, may keep the directory.
const PATIENCE: Duration = Duration::from_secs(10);

pub enum Client {
    Daemon(PathBuf),
    Here(Arc<Service>),
}

/// What a command needs of a directory that has no daemon.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Only its catalog.
    Look,
    /// Its own targets too.
    Change,
    /// Those of its own targets that can be started. It waits for no other target.
    GiveUpTarget,
}

/// A connection to the daemon, whose sending side is closed once the command is cancelled.
struct Cancelling(UnixStream);

impl Read for Cancelling {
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

impl Write for Cancelling {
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
    /// Reaches a directory.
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
                Err(error) if error.is::<InUse>() && start.elapsed() < PATIENCE => {}
                node => break node?,
            }
            std::thread::sleep(Duration::from_millis(20));
        };
        key_file.map(|path| node.keys.unlock_with(path)).transpose()?;
        if purpose != Purpose::Look {
            node.register_host(None)?;
            match node.own_targets.start() {
                Err(error) if purpose == Purpose::GiveUpTarget => tracing::info!("{error:#}"),
                started => started?,
            }
        }
        let service = Service::new(node, RunMode::Offline, Options::default());
        if purpose != Purpose::Look {
            service.background.start_heartbeat()?;
        }
        if purpose == Purpose::Change
            && let Err(error) = service.background.clean_up()
        {
            tracing::warn!("cannot clear up after an earlier process: {error:#}");
        }
        Ok(Self::Here(service))
    }

    fn exchange(&self, request: &Request) -> Result<Vec<u8>> {
        let Message { status, body, .. } = match self {
            Self::Here(service) => routes::respond(service, &request.method, &request.path, &request.body),
            Self::Daemon(dir) => connect(dir).map_err(Into::into).and_then(|it| http::ask(&mut Cancelling(it), request)).context(
                "the daemon has gone away; once it is back, `vhost-nvme status` shows how far it came",
            )?,
        };
        if status != 200 {
            bail!(serde_json::from_slice::<Failure>(&body)?.error);
        }
        Ok(body)
    }

    /// Makes the request in `line`, such as `GET /v1/volumes/{name}`.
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

    pub fn metrics(&self) -> Result<String> {
        let request = Request::new("GET", "/metrics", Vec::new());
        Ok(String::from_utf8(self.exchange(&request)?)?)
    }

    /// Runs `work`. If this process has the directory, it answers other commands meanwhile.
    pub fn serving_others<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let server = if let Self::Here(service) = self { Server::start(service)? } else { None };
        let outcome = work();
        if let Some(server) = server {
            server.finish();
        }
        outcome
    }

    /// Runs `work`, and then closes a directory that this process has.
    pub fn run<T>(self, work: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        let outcome = work(&self);
        let closed = if let Self::Here(service) = &self { service.stop() } else { Ok(()) };
        outcome.and_then(|value| closed.map(|()| value))
    }
}
