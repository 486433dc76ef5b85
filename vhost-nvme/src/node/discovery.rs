//! Learning from discovery controllers which targets there are, and where.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use uuid::Uuid;
use vhost_nvme_remote::discovery::{Finder, Paths, Rendezvous};
use vhost_nvme_remote::initiator::{Host, TargetUrl};
use vhost_nvme_sys::sync::lock;
use vhost_nvme_volume::MAX_TARGETS;

use super::credentials::Credentials;
use super::state_dir::StateDir;
use crate::cancel;
use crate::supervisor::parent;

/// How long the controllers have to answer before the last known addresses are used.
const GRACE: Duration = Duration::from_secs(1);
/// How long the controllers have to answer before new targets are chosen.
const PATIENCE: Duration = Duration::from_secs(20);

/// This host's client of the discovery controllers, if it uses any.
pub struct Discovery {
    /// The outer option is empty until it is known whether discovery is used.
    finder: Mutex<Option<Option<Arc<Finder>>>>,
    host: Host,
    controllers: Option<Vec<Rendezvous>>,
    credentials: Arc<Credentials>,
    dir: Arc<StateDir>,
}

impl Discovery {
    pub(super) fn new(
        host: Host,
        controllers: Option<Vec<Rendezvous>>,
        credentials: &Arc<Credentials>,
        dir: &Arc<StateDir>,
    ) -> Self {
        Self {
            host,
            controllers,
            credentials: credentials.clone(),
            dir: dir.clone(),
            finder: Mutex::default(),
        }
    }

    /// Calls `act` with the finder, which is started when it is first needed. Returns `None` if no
    /// discovery controller is used.
    fn with_finder<T>(&self, act: impl FnOnce(&Finder) -> T) -> Result<Option<T>> {
        let mut slot = lock(&self.finder);
        if slot.is_none() {
            let given = self.controllers.clone();
            let controllers = given.map_or_else(|| Finder::remembered(self.dir.path()), Ok)?;
            let start = || {
                let options = self.credentials.tcp_options()?;
                let finder = Finder::start(self.dir.path(), &controllers, self.host, options)?;
                // Only the first worker waits. A later one has guests waiting for it, and starts
                // from the addresses that the last one knew.
                if parent().is_none_or(|parent| parent.restarts == 0)
                    && !finder.wait_for_controllers(GRACE)
                {
                    tracing::info!("a discovery controller has not answered within {GRACE:?}");
                }
                anyhow::Ok(finder.into())
            };
            *slot = Some((!controllers.is_empty()).then(start).transpose()?);
        }
        let finder = slot.clone().flatten();
        drop(slot);
        Ok(finder.as_deref().map(act))
    }

    /// Whether this host has any discovery controller.
    pub(super) fn is_used(&self) -> Result<bool> {
        Ok(self.with_finder(|_| ())?.is_some())
    }

    /// The addresses of a target, kept up to date by discovery, if that is used.
    pub(super) fn paths_to(&self, url: &TargetUrl, namespace: Uuid) -> Result<Option<Paths>> {
        self.with_finder(|finder| finder.track(url, namespace))
    }

    /// Returns `named` unless it is empty, and otherwise the targets that discovery shows, if any.
    pub fn named_or_discovered(&self, named: &[TargetUrl]) -> Result<Vec<TargetUrl>> {
        if !named.is_empty() {
            return Ok(named.to_vec());
        }
        let has_falcon = self.credentials.fleet_dir()?.is_some();
        let found = self.with_finder(|finder| {
            let start = Instant::now();
            while !finder.wait_for_controllers(cancel::TICK) && start.elapsed() < PATIENCE {
                cancel::check()?;
            }
            anyhow::Ok(finder.targets(has_falcon)?)
        });
        let urls = found?.transpose()?.unwrap_or_default();
        ensure!(
            urls.len() <= MAX_TARGETS,
            "discovery shows over {MAX_TARGETS} targets; zone fewer to this host, or name some"
        );
        Ok(urls)
    }

    /// Has later runs use the same controllers, and start from the addresses that this one learns.
    pub fn remember(&self) -> Result<()> {
        Ok(self
            .with_finder(Finder::remember)?
            .unwrap_or_else(|| Finder::forget(self.dir.path()))?)
    }
}
