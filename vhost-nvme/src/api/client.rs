//! The command line's way to a directory: through its daemon or, if none runs, in this process.

use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::http::{self, Message, Request};
use super::types::Failure;
use super::{SOCKET, routes};
use crate::daemon::Options;
use crate::service::{Role, Service};
use crate::site::{Home, InUse, Reach, Site};
use crate::supervisor::drop_privileges;
use crate::sync::short_path;

/// How long a daemon that is starting or stopping, or another command, may keep the directory.
const PATIENCE: Duration = Duration::from_secs(10);

pub enum Client {
    Daemon(PathBuf),
    Here(Arc<Service>),
}

fn connect(dir: &Path) -> std::io::Result<UnixStream> {
    short_path(dir, SOCKET).and_then(|(_dir, path)| UnixStream::connect(path))
}

impl Client {
    /// Reaches a directory. To `change` one that has no daemon, its own targets are started.
    pub fn open(dir: &Path, change: bool, key_file: Option<&Path>) -> Result<Self> {
        let start = Instant::now();
        let site = loop {
            if connect(dir).is_ok() {
                return Ok(Self::Daemon(dir.into()));
            }
            Site::check_exists(dir)?;
            // Root would leave files there that the daemon could not open.
            drop_privileges(dir)?;
            match Site::open(dir, Home::AsBefore, Reach::default()) {
                Err(error) if error.is::<InUse>() && start.elapsed() < PATIENCE => {}
                site => break site?,
            }
            std::thread::sleep(Duration::from_millis(20));
        };
        key_file.map(|path| site.unlock_with(path)).transpose()?;
        if change {
            site.enrol(None)?;
            site.start_own_targets()?;
        }
        let service = Service::new(site, Role::Alone, Options::default());
        if change {
            service.start_heartbeat()?;
            if let Err(error) = service.tidy() {
                tracing::warn!("cannot clear up after an earlier process: {error:#}");
            }
        }
        Ok(Self::Here(service))
    }

    fn exchange(&self, request: &Request) -> Result<Vec<u8>> {
        let Message { status, body, .. } = match self {
            Self::Here(service) => routes::respond(service, &request.method, &request.path, &request.body),
            Self::Daemon(dir) => connect(dir).map_err(Into::into).and_then(|mut it| http::ask(&mut it, request)).context(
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
        let answer = self.exchange(&Request { method: method.into(), path, body })?;
        serde_json::from_slice(&answer).context("the daemon is of another version; use its binary")
    }

    pub fn metrics(&self) -> Result<String> {
        let request = Request { method: "GET".into(), path: "/metrics".into(), body: Vec::new() };
        Ok(String::from_utf8(self.exchange(&request)?)?)
    }

    /// Runs `work`, and then closes a directory that this process has.
    pub fn run<T>(self, work: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        let outcome = work(&self);
        let closed = if let Self::Here(service) = &self { service.stop() } else { Ok(()) };
        outcome.and_then(|value| closed.map(|()| value))
    }
}
