//! The targets that a daemon runs itself, each on a thread of its own. A directory has them when
//! the user names no remote target.

use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use anyhow::{Context, Result, anyhow, ensure};
use vhost_nvme_catalog::{Catalog, TargetRecord};
use vhost_nvme_remote::falcon::{Fleet, HostCertificate, TargetCertificate};
use vhost_nvme_remote::target::{Config, Storage, Target, Tuning, prepare_migration};
use vhost_nvme_remote::tcp::Security;
use vhost_nvme_sys::poller::Waker;
use vhost_nvme_sys::sync::lock;

use super::certificates;
use super::connector::TargetConnector;
use super::credentials::Credentials;
use super::options::Transport;
use super::state_dir::{StateDir, create_durably};
use super::target_loop::{IdlePolicy, serve_target};
use super::target_records::{record, restore_if_lost};
use crate::size::Size;
use crate::supervisor::OWN_TARGETS;

/// The capacity of each. They are thinly provisioned, so a large one costs nothing.
const CAPACITY: u64 = 256 << 40;
/// The folder with the certificates of the directory's own targets.
const CERTIFICATES: &str = "certificates";

/// The targets that run inside this process, with their stores in the directory or in memory.
pub struct OwnTargets {
    catalog: Arc<Catalog>,
    transport: Transport,
    connector: Arc<TargetConnector>,
    credentials: Arc<Credentials>,
    threads: Mutex<Threads>,
    /// Last, so that the directory stays locked until the stores have been closed.
    dir: Arc<StateDir>,
}

impl OwnTargets {
    pub(super) fn new(
        catalog: &Arc<Catalog>,
        transport: Transport,
        connector: &Arc<TargetConnector>,
        credentials: &Arc<Credentials>,
        dir: &Arc<StateDir>,
    ) -> Self {
        Self {
            catalog: catalog.clone(),
            transport,
            connector: connector.clone(),
            credentials: credentials.clone(),
            dir: dir.clone(),
            threads: Mutex::default(),
        }
    }

    /// Syncs and closes every target, even after one has failed.
    pub(super) fn close(&self) -> Result<()> {
        lock(&self.threads).close()
    }

    /// Sets how much memory each target has for caching its map. Call this before they are started.
    pub fn set_cache(&self, size: Option<Size>) {
        if let Some(Size(bytes)) = size {
            lock(&self.threads).tuning.cache = bytes;
        }
    }

    /// Makes and starts the own targets of a catalog that has no targets yet.
    pub fn create(&self, block_size: Option<u32>) -> Result<()> {
        let certificate = self.own_certificate()?;
        let start = |index| self.start_one(index, Some(CAPACITY), block_size, certificate.clone());
        let targets = (0..OWN_TARGETS).map(start).collect::<Result<Vec<_>>>()?;
        self.catalog.change(|state| targets.iter().try_for_each(|target| record(state, target)))
    }

    /// Starts the own targets that the catalog has. One that fails does not keep the others from
    /// starting. One that was removed as lost is taken back if its store has turned up.
    pub fn start(&self) -> Result<()> {
        let state = self.catalog.cached();
        let mut started = Vec::new();
        let mut outcome = Ok(());
        let has_own = state.targets.values().any(|target| target.own);
        let certificate = if has_own { self.own_certificate()? } else { None };
        for (&index, stored) in state.targets.iter().filter(|(_, target)| target.own) {
            let start = || {
                let dir = self.dir.store_path(index);
                let cure = format!(
                    "restore the directory from a backup, or give its blocks up with `vhost-nvme \
                     target remove {index} --lost`"
                );
                ensure!(dir.exists(), "{dir:?} held part of the volumes, and is gone; {cure}");
                let target = self.start_one(index, None, None, certificate.clone())?;
                ensure!(target.namespace == stored.namespace, "{dir:?} holds other data; {cure}");
                Ok(target)
            };
            match start() {
                Ok(target) => started.push(target),
                Err(_) if stored.lost => {}
                Err(error) => outcome = outcome.and(Err(error)),
            }
        }
        self.catalog.change(|state| {
            for target in &started {
                record(state, target)?;
                restore_if_lost(state, target);
            }
            Ok(())
        })?;
        outcome
    }

    /// Does all but the last step of migrating the stores that have an earlier format. Returns
    /// whether there are any.
    pub fn prepare_migrations(&self) -> Result<bool> {
        let state = self.catalog.cached();
        let mut has_old = false;
        for (index, _) in
            state.listed_targets().filter(|(_, target)| target.own && !self.dir.is_in_memory())
        {
            // One that is gone is reported when it is started.
            let dir = self.dir.store_path(index);
            has_old |= dir.exists() && prepare_migration(&dir)?;
        }
        Ok(has_old)
    }

    /// Stops the threads of the targets that are in memory, and hands the targets over. The caller
    /// must drive them from then on. Targets with files are left running.
    pub fn take_in_memory(&self) -> Result<Vec<Target>> {
        if self.dir.is_in_memory() { lock(&self.threads).stop().collect() } else { Ok(Vec::new()) }
    }

    /// The targets' certificate, if they speak Falcon. The matching host's certificate goes to the
    /// credentials, for connecting to them.
    fn own_certificate(&self) -> Result<Option<TargetCertificate>> {
        let (ours, theirs) = if self.transport != Transport::Falcon {
            return Ok(None);
        } else if self.dir.is_in_memory() {
            let Fleet { host, target } = Fleet::generate()?;
            (
                HostCertificate::from_pem(host.as_bytes())?,
                TargetCertificate::from_pem(target.as_bytes())?,
            )
        } else {
            let dir = self.dir.path().join(CERTIFICATES);
            certificates::ensure_own(&dir)?;
            (certificates::host(&dir)?, certificates::target(&dir)?)
        };
        self.credentials.set_own_certificate(ours);
        Ok(Some(theirs))
    }

    /// Opens and starts target number `index`, and returns its record. `capacity` and `block_size`
    /// are for a store that is new.
    fn start_one(
        &self,
        index: usize,
        capacity: Option<u64>,
        block_size: Option<u32>,
        certificate: Option<TargetCertificate>,
    ) -> Result<TargetRecord> {
        let dir = self.dir.store_path(index);
        let storage = if self.dir.is_in_memory() {
            Storage::Memory
        } else {
            create_durably(&dir).with_context(|| format!("cannot make {dir:?}"))?;
            Storage::Files(dir)
        };
        let tuning = lock(&self.threads).tuning;
        let address = (Ipv4Addr::LOCALHOST, 0).into();
        let target = Target::open_tuned(
            Config {
                storage,
                capacity,
                block_size,
                metadata: None,
                nqn: None,
                // Other users can reach loopback, but cannot read this name from the catalog.
                allowed_hosts: vec![self.connector.identity(self.catalog.me.host).nqn()],
                tcp: Vec::from_iter(certificate.is_none().then_some(address)),
                open: false,
                security: Security::default(),
                falcon: certificate.map(|certificate| (address, certificate)),
            },
            tuning,
        )?;
        let url = target.urls().remove(0);
        lock(&self.threads).start(target)?;
        self.connector.probe(&url, true)
    }
}

/// The thread of one target, which returns the target when it is told to stop.
struct Running {
    stop: Waker,
    thread: JoinHandle<Result<Target>>,
}

/// The targets' threads. Dropping this closes the targets.
#[derive(Default)]
struct Threads {
    running: Vec<Running>,
    tuning: Tuning,
}

impl Threads {
    fn start(&mut self, mut target: Target) -> Result<()> {
        let stop = Waker::new()?;
        let stopped = stop.clone();
        let thread = std::thread::Builder::new().name("target".into()).spawn(move || {
            serve_target(&mut target, &stopped, IdlePolicy::Sleep)
                .inspect_err(|error| tracing::error!("a target has stopped: {error:#}"))
                .map(|()| target)
        })?;
        self.running.push(Running { stop, thread });
        Ok(())
    }

    /// Ends the threads, and hands over the targets with their connections intact.
    fn stop(&mut self) -> impl Iterator<Item = Result<Target>> {
        for running in &self.running {
            running.stop.wake();
        }
        let joined = self.running.drain(..).map(|running| running.thread.join());
        joined.map(|result| result.map_err(|_| anyhow!("a target's thread panicked"))?)
    }

    /// Syncs and closes every target, even after one has failed.
    fn close(&mut self) -> Result<()> {
        let closed: Vec<Result<()>> = self.stop().map(|target| Ok(target?.close()?)).collect();
        closed.into_iter().collect()
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            tracing::error!("cannot close a target: {error:#}");
        }
    }
}
