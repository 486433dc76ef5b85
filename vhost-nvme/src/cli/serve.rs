//! `vhost-nvme serve` and `check`, and the startup and shutdown that `serve` shares with `up`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use vhost_nvme_remote::address::reachable;
use vhost_nvme_sys::poller::{Interest, Poller};
use vhost_nvme_sys::signals::stop_signals;

use super::terminal::say;
use crate::api::{Server, serve_metrics};
use crate::config::Config;
use crate::node::{Node, is_known};
use crate::runtime::Options;
use crate::service::{RunMode, Service};
use crate::supervisor::{SupervisorLink, supervise};

/// How often the daemon checks that its device still runs, and whether it can take over the API's
/// socket.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Args)]
pub(super) struct ConfigFile {
    /// A TOML file. Only `dir` is required; docs/vhost-nvme.toml has every key
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

/// Converts an I/O timeout, for which zero means none.
pub(super) fn timeout(seconds: u32) -> Option<Duration> {
    (seconds > 0).then(|| Duration::from_secs(seconds.into()))
}

/// What a daemon prints once it serves.
pub(super) struct Greeting {
    /// What follows the word `ready`, on the line that scripts wait for.
    pub(super) summary: String,
    /// The lines after that one.
    pub(super) details: String,
}

/// Runs a daemon's worker until it is told to stop. Only the first worker runs `prepare`, since
/// what that checks may have been changed on purpose since. `start` starts the devices.
pub(super) fn run_daemon(
    parent: &SupervisorLink,
    service: &Arc<Service>,
    metrics: Option<SocketAddr>,
    prepare: impl FnOnce() -> Result<()>,
    start: impl FnOnce() -> Result<Greeting>,
) -> Result<()> {
    if !parent.secure_migration(service.node.dir.path(), || {
        service.node.own_targets.prepare_migrations()
    })? {
        return Ok(());
    }
    let run = || {
        let metrics = metrics.map(|address| serve_metrics(service, address)).transpose()?;
        service.background.start_heartbeat()?;
        if parent.restarts == 0 { prepare() } else { take_over(service) }?;
        let Greeting { summary, details } = start()?;
        let stop = stop_signals()?;
        let poller = Poller::new()?;
        poller.add(&stop, 0, Interest::READ)?;
        let mut server = Server::start(service)?;
        service.background.start_watching()?;
        let metrics =
            metrics.map(reachable).map(|address| format!(" metrics=http://{address}/metrics"));
        let greeting = format!("ready {summary}{}\n{details}", metrics.unwrap_or_default());
        parent.ready(greeting, !service.node.dir.is_in_memory())?;
        while poller.wait(CHECK_INTERVAL)?.tokens().is_empty() {
            service.devices.check_alive()?;
            if server.is_none() {
                server = Server::start(service)?;
            }
        }
        Ok(())
    };
    run().and(service.stop())
}

/// Prepares a worker that replaces an earlier one. Guests are waiting, so it does the least that it
/// can.
fn take_over(service: &Arc<Service>) -> Result<()> {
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
        let node = Node::open(&config.dir, config.catalog_location(), config.connect_options())?;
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
            let summary = format!("api={}", config.dir.join("api.sock").display());
            Ok(Greeting { summary, details: String::new() })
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
