//! `vhost-nvme serve` and `check`, and the life of any daemon.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use vhost_nvme_remote::address::reachable;
use vhost_nvme_sys::poller::{Interest, Poller};
use vhost_nvme_sys::signals::stop_signals;

use super::say;
use crate::api::{Server, serve_metrics};
use crate::config::Config;
use crate::node::{Node, is_known};
use crate::runtime::Options;
use crate::service::{RunMode, Service};
use crate::supervisor::{SupervisorLink, supervise};

/// How often the daemon looks at whether its device runs and whether the API is now its to serve.
const LOOK_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Args)]
pub(super) struct ConfigFile {
    /// A TOML file. Only `dir` is required; docs/vhost-nvme.toml has every key
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

/// Zero is for ever.
pub(super) fn timeout(seconds: u32) -> Option<Duration> {
    (seconds > 0).then(|| Duration::from_secs(seconds.into()))
}

/// Runs a daemon until it is told to stop. Only its first worker runs `prepare`, since what was
/// checked then may have been changed since. `start` starts the devices, and returns the rest of the
/// `ready` line and what follows that.
pub(super) fn run_daemon(
    parent: &SupervisorLink,
    service: &Arc<Service>,
    metrics: Option<SocketAddr>,
    prepare: impl FnOnce() -> Result<()>,
    start: impl FnOnce() -> Result<(String, String)>,
) -> Result<()> {
    if !parent.secure_migration(service.node.dir.path(), || {
        service.node.own_targets.prepare_migrations()
    })? {
        return Ok(());
    }
    let run = || {
        let metrics = metrics.map(|address| serve_metrics(service, address)).transpose()?;
        service.background.start_heartbeat()?;
        if parent.restarts == 0 { prepare() } else { carry_on(service) }?;
        let (ready, rest) = start()?;
        let (stop, poller) = (stop_signals()?, Poller::new()?);
        poller.add(&stop, 0, Interest::READ)?;
        let mut server = Server::start(service)?;
        service.background.start_watching()?;
        let metrics =
            metrics.map(reachable).map(|address| format!(" metrics=http://{address}/metrics"));
        let greeting = format!("ready {ready}{}\n{rest}", metrics.unwrap_or_default());
        parent.ready(greeting, !service.node.dir.is_in_memory())?;
        while poller.wait(LOOK_INTERVAL)?.tokens().is_empty() {
            service.devices.check_alive()?;
            if server.is_none() {
                server = Server::start(service)?;
            }
        }
        Ok(())
    };
    run().and(service.stop())
}

/// Takes an earlier worker's place, with guests waiting.
fn carry_on(service: &Arc<Service>) -> Result<()> {
    if service.node.is_shared {
        service.node.register_host(None)?;
    }
    if let Err(error) = service.node.discovery.remember() {
        tracing::warn!("what discovery says will not be remembered: {error:#}");
    }
    service.node.own_targets.start()
}

impl ConfigFile {
    pub(super) fn check(self) -> Result<()> {
        let config = Config::parse(&self.config, &Config::read(&self.config)?)?;
        config.check_files()?;
        config.check_directory()?;
        say(&format!("{:?} is in order. No target and no etcd was contacted.\n", self.config));
        Ok(())
    }

    pub(super) fn serve(self) -> Result<()> {
        let Some(parent) = SupervisorLink::find()? else {
            let bytes = Config::read(&self.config)?;
            return supervise(&Config::parse(&self.config, &bytes)?.dir, Some(&bytes));
        };
        let config = Config::parse(&self.config, &parent.config()?)?;
        let node = Node::open(&config.dir, config.home(), config.reach())?;
        node.own_targets.set_cache(config.target_cache.as_ref().map(|size| size.0));
        let io_timeout = timeout(config.io_timeout_seconds);
        let service = Service::new(
            node,
            RunMode::Serve,
            Options {
                poll: config.poll,
                workers: config.workers,
                io_timeout,
                ..Options::default()
            },
        );
        let prepare = || prepare(&service.node, &config).and_then(|()| service.up_device.retire());
        run_daemon(parent, &service, config.metrics.as_ref().map(|it| it.0), prepare, || {
            service.devices.reconcile();
            Ok((format!("api={}", config.dir.join("api.sock").display()), String::new()))
        })
    }
}

/// Finds the key and the targets. A target that is away does not keep the daemon from starting.
fn prepare(node: &Node, config: &Config) -> Result<()> {
    config.check_catalog(&node.catalog.cached())?;
    node.register_host(config.name.as_ref().map(|name| name.0.as_str()))?;
    let state = node.catalog.cached();
    match config.key_file.as_deref().map(|path| node.keys.unlock_with(path)) {
        Some(Err(error)) if !state.keys.wrapped.is_empty() && node.keys.unlock().is_ok() => {
            tracing::warn!("using the key that `rekey` gave, so correct key_file: {error:#}");
        }
        unlocked => unlocked.unwrap_or_else(|| node.keys.unlock())?,
    }
    node.own_targets.start()?;
    let urls: Vec<_> = config.targets.iter().map(|url| url.0.clone()).collect();
    let urls =
        if state.targets.is_empty() { node.discovery.named_or_discovered(&urls)? } else { urls };
    if !state.targets.is_empty() {
        for url in urls.into_iter().filter(|url| url.lacks_nqn() || !is_known(&state, url)) {
            match node.targets.update_addresses(std::slice::from_ref(&url)) {
                Ok(others) if others.is_empty() => {}
                Ok(_) => {
                    tracing::warn!("target {url} is not used; `vhost-nvme target add` adds it")
                }
                Err(error) => tracing::warn!("a target in the config is not used: {error:#}"),
            }
        }
    } else if !urls.is_empty() {
        node.targets.add(&urls, config.block_size, false, None)?;
    } else if !node.is_shared {
        node.own_targets.create(config.block_size)?;
    }
    node.connector.remember_options()
}
