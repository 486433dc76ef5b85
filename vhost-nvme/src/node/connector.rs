//! Connecting to targets, with the right address and credentials for each.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use uuid::Uuid;
use vhost_nvme_catalog::{Catalog, TargetRecord};
use vhost_nvme_remote::discovery::Paths;
use vhost_nvme_remote::falcon::Psp;
use vhost_nvme_remote::initiator::{BlockingIo, Control, FalconAccess, Host, Route, TargetUrl};
use vhost_nvme_remote::tcp::{HostOptions, TlsMode};

use super::cancellable::CancellableControl;
use super::credentials::Credentials;
use super::discovery::Discovery;
use super::options::PspMode;
use super::state_dir::StateDir;
use super::target_records::url_of;
use crate::cancel;

/// Works out the route to a target, and opens associations with it for administrative commands.
pub struct TargetConnector {
    catalog: Arc<Catalog>,
    psp: PspMode,
    discovery: Arc<Discovery>,
    credentials: Arc<Credentials>,
    dir: Arc<StateDir>,
}

impl TargetConnector {
    pub(super) fn new(
        catalog: &Arc<Catalog>,
        psp: PspMode,
        discovery: &Arc<Discovery>,
        credentials: &Arc<Credentials>,
        dir: &Arc<StateDir>,
    ) -> Self {
        Self {
            catalog: catalog.clone(),
            psp,
            discovery: discovery.clone(),
            credentials: credentials.clone(),
            dir: dir.clone(),
        }
    }

    /// How this host presents itself to targets, under the host identifier `id`. Associations with
    /// the same `id` fence each other.
    pub fn identity(&self, id: Uuid) -> Host {
        Host { name: self.catalog.me.host, id }
    }

    /// The route to `url`. `own` says that the target runs in this process. `namespace` is the one
    /// that must be found there, or nil for a probe, which takes any.
    fn route_to(&self, url: &TargetUrl, own: bool, namespace: Uuid, host: Host) -> Result<Route> {
        let mut falcon = None;
        let mut tcp = HostOptions::default();
        match (url, own) {
            (TargetUrl::Tcp { .. }, true) => tcp = self.credentials.own_tcp_options()?,
            (TargetUrl::Tcp { .. }, false) => tcp = self.credentials.tcp_options()?,
            (_, true) => falcon = Some(self.credentials.own_certificate()?),
            (_, false) => falcon = Some(self.credentials.fleet_certificate()?),
        }
        let discovered = if own {
            None
        } else if !namespace.is_nil() {
            self.discovery.paths_to(url, namespace)?
        } else if tcp.security.tls == TlsMode::Permitted {
            // A probe asks who is at one address, so it must not be led to another.
            self.discovery.paths_to(url, namespace)?.map(Paths::without_addresses)
        } else {
            None
        };
        let psp = Psp::ALL[self.psp as usize];
        let falcon = falcon.map(|certificate| FalconAccess { certificate, psp });
        Ok(Route { url: url.clone(), host, namespace, falcon, tcp, discovered })
    }

    /// All that is needed to connect to `target` as `host`. This does not contact the target.
    pub fn route(&self, target: &TargetRecord, host: Host) -> Result<Route> {
        let route = self.route_to(&url_of(target)?, target.own, target.namespace, host);
        route.with_context(|| format!("target {}", target.url))
    }

    /// Begins an association with a target, under the host identifier `id`.
    pub fn connect(&self, target: &TargetRecord, id: Uuid) -> Result<Box<dyn Control>> {
        ensure!(!target.lost, "it has been removed as lost");
        let route =
            self.route_to(&url_of(target)?, target.own, target.namespace, self.identity(id))?;
        let control = CancellableControl::connect(route)?;
        control.info().check_format(target.format())?;
        Ok(control)
    }

    /// How messages refer to a target.
    pub fn target_name(&self, index: usize, target: &TargetRecord) -> String {
        match (target.own, self.dir.is_in_memory()) {
            (true, true) => format!("{index} in memory"),
            (true, false) => format!("{:?}", self.dir.store_path(index)),
            (false, _) => target.url.to_string(),
        }
    }

    /// Completes a URL that has no NQN, by asking at its address.
    fn full_url(&self, url: &TargetUrl) -> Result<TargetUrl> {
        if !url.lacks_nqn() {
            return Ok(url.clone());
        }
        let host = self.identity(Uuid::new_v4());
        let tcp = self.credentials.tcp_options()?;
        let url = url.clone();
        let namespace = Uuid::nil();
        let route = Route { url, host, namespace, falcon: None, tcp, discovered: None };
        Ok(cancel::blocking(move || route.full_url())??)
    }

    /// Connects to `url`, and describes the target that answers as the catalog would record it.
    pub(super) fn probe(&self, url: &TargetUrl, own: bool) -> Result<TargetRecord> {
        let url = &self.full_url(url).with_context(|| format!("target {url}"))?;
        let ask = || {
            let route = self.route_to(url, own, Uuid::nil(), self.identity(Uuid::new_v4()))?;
            let is_falcon = route.falcon.is_some();
            let mut control = CancellableControl::connect(route)?;
            if is_falcon {
                // Opening an I/O connection tests that the network carries Falcon's packets.
                control.open()?;
            }
            anyhow::Ok(control.info())
        };
        let info = ask().with_context(|| format!("target {url}"))?;
        Ok(TargetRecord {
            namespace: info.id,
            own,
            native: info.is_native(),
            url: url.to_string(),
            block_size: info.block_size,
            metadata: info.metadata,
            blocks: info.blocks,
            draining: false,
            lost: false,
            label_block: info.blocks.saturating_sub(1),
            label_covered: false,
        })
    }

    /// Checks that this run's NVMe/TCP keys have a target to be used with, either in the catalog or
    /// at `urls`.
    pub fn check_tcp_flags(&self, urls: &[TargetUrl]) -> Result<()> {
        let state = self.catalog.cached();
        let known = state.targets.values().filter(|it| !it.own).flat_map(url_of);
        let mut remote = known.chain(urls.iter().cloned());
        ensure!(
            !self.credentials.asks_for_tcp_security()
                || remote.any(|it| matches!(it, TargetUrl::Tcp { .. }))
                || self.discovery.is_used()?,
            "TLS and DH-HMAC-CHAP are for targets at tcp:// URLs; give one with --target, or drop \
             those flags"
        );
        Ok(())
    }

    /// Checks that there is a route to every target, and stores this run's options for later runs.
    pub fn remember_options(&self) -> Result<()> {
        let state = self.catalog.cached();
        for target in state.targets.values() {
            self.route(target, self.identity(Uuid::nil()))?;
        }
        self.discovery.remember()?;
        self.credentials.remember()
    }

    /// Connects to a target in order to read and write its blocks, one command at a time.
    pub(super) fn blocking_io(&self, target: &TargetRecord) -> Result<BlockingIo> {
        let control = self.connect(target, Uuid::new_v4())?;
        Ok(BlockingIo::new(control)?)
    }

    /// Flushes a vhost-nvme target. `cache_epoch` is the one under which it acknowledged the writes
    /// to be saved, if that is known. Another epoch means that it has lost them.
    pub fn flush(&self, target: &TargetRecord, cache_epoch: Option<u128>) -> Result<()> {
        let mut io = self.blocking_io(target)?;
        ensure!(
            cache_epoch.is_none() || cache_epoch == io.info().cache_epoch,
            "it has lost writes that it had acknowledged"
        );
        Ok(io.flush()?)
    }
}
