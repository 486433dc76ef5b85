//! A directory given with `--dir`: its locks, catalog, key and targets. Everything here may block.

mod allocator;
mod cancellable;
pub mod certificates;
mod claim;
mod discovery;
mod fullness;
mod host_lease;
pub mod key_file;
mod keys;
mod last_stamps;
mod namespaces;
mod own_targets;
mod renewal;
mod space;
mod stamps;
mod target_loop;
mod targets;
mod tcp_flags;
mod volumes;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, bail, ensure};
pub use host_lease::HostLease;
pub use keys::check_key_file;
pub use space::{GrantSuperseded, NewChunks, OutOfSpace};
pub use stamps::{StampKey, StampPriority, stamp_keys};
pub use target_loop::{IdlePolicy, TURN_INTERVAL, serve_target};
pub use targets::{ConnectOptions, PspMode, Transport, is_known};
pub use tcp_flags::{HostFlags, SecurityFlags, TcpConfig};
use uuid::Uuid;
use vhost_nvme_catalog::{Backend, Catalog, Etcd, EtcdConfig, PROCESSES, Sqlite, State};
use vhost_nvme_frontend::nvme::NamespaceVisibility;
use vhost_nvme_remote::discovery::Finder;
use vhost_nvme_remote::initiator::Host;
use vhost_nvme_sys::sync::{FileLock, lock};
use vhost_nvme_volume::metrics::{TargetMetrics, VolumeMetrics};
pub use volumes::{VolumeSpec, check_name};

use self::keys::UserKey;
use self::last_stamps::LastStamps;
use self::own_targets::{OwnTargets, STORES};
use self::stamps::Stamps;
use self::targets::Credentials;
use crate::supervisor::parent;

const CATALOG: &str = "catalog.sqlite";
/// Held by a daemon, or by a command that runs without one. The two ends of a migration share it.
const DAEMON_LOCK: &str = "daemon.lock";

/// Another process has the directory.
#[derive(Debug, thiserror::Error)]
#[error("{0:?} is in use by another vhost-nvme; stop that one, or choose another directory")]
pub struct InUse(pub PathBuf);

/// Where a directory's catalog is.
#[derive(Clone, Copy)]
pub enum CatalogLocation<'a> {
    /// Nothing outlives the process.
    Memory,
    /// Where it last was. A new directory has its own.
    AsBefore,
    Sqlite,
    Etcd(&'a EtcdConfig),
}

pub struct Node {
    dir: PathBuf,
    memory: bool,
    settings: Arc<Sqlite>,
    pub catalog: Catalog,
    /// Whether other hosts may use the catalog too.
    pub is_shared: bool,
    pub host_lease: Arc<HostLease>,
    pub stamps: Stamps,
    /// The user's key, once it has been needed.
    key: Mutex<Option<UserKey>>,
    reach: ConnectOptions,
    credentials: Mutex<Credentials>,
    /// Absent until it is known whether discovery is used.
    finder: Mutex<Option<Option<Arc<Finder>>>>,
    /// The intents that a thread of this process is working on.
    active: Mutex<BTreeSet<Uuid>>,
    volume_metrics: Mutex<BTreeMap<Uuid, Arc<VolumeMetrics>>>,
    target_metrics: Mutex<BTreeMap<Uuid, Arc<TargetMetrics>>>,
    /// By device.
    guest_views: Mutex<BTreeMap<Uuid, Arc<Mutex<NamespaceVisibility>>>>,
    last_stamps: Mutex<LastStamps>,
    own_targets: Mutex<OwnTargets>,
    /// Last, so that it is released after everything that it guards.
    lock: FileLock,
}

impl Node {
    /// Takes `dir` for this process alone, making it if need be.
    pub fn open(dir: &Path, home: CatalogLocation<'_>, reach: ConnectOptions) -> Result<Self> {
        create_state_dir(dir)?;
        let lock = take_lock(dir, false)?.ok_or(InUse(dir.into()))?;
        ensure!(
            !matches!(home, CatalogLocation::Memory) || !dir.join(CATALOG).exists(),
            "{dir:?} holds stored volumes, which --memory would hide; drop --memory, or choose \
             another directory"
        );
        Self::new(dir, home, reach, lock)
    }

    /// Opens `dir` beside a daemon that has called [`Node::share`], to take its guest over.
    pub fn open_incoming(dir: &Path, reach: ConnectOptions) -> Result<Self> {
        Self::check_exists(dir)?;
        let lock = take_lock(dir, true)?.with_context(|| {
            format!("{dir:?} is in use by a vhost-nvme whose guest cannot migrate; that takes --device blk")
        })?;
        let node = Self::new(dir, CatalogLocation::Sqlite, reach, lock)?;
        ensure!(
            node.catalog.cached().targets.values().all(|target| !target.own),
            "{dir:?} keeps its own targets, which only one daemon can run; a guest can migrate \
             only on a volume made with --target"
        );
        Ok(node)
    }

    fn new(
        dir: &Path,
        home: CatalogLocation<'_>,
        reach: ConnectOptions,
        lock: FileLock,
    ) -> Result<Self> {
        check_not_lost(dir)?;
        let memory = matches!(home, CatalogLocation::Memory);
        let settings = if memory { Sqlite::in_memory() } else { Sqlite::open(&dir.join(CATALOG)) };
        let settings = Arc::new(settings?);
        let (catalog, is_shared) = open_catalog(dir, &settings, home)?;
        let host_lease = Arc::new(HostLease::default());
        host_lease.renew(&catalog)?;
        Ok(Self {
            dir: dir.to_owned(),
            memory,
            settings,
            catalog,
            is_shared,
            host_lease,
            stamps: Stamps::default(),
            key: Mutex::new(UserKey::inherited()),
            reach,
            credentials: Mutex::default(),
            finder: Mutex::default(),
            active: Mutex::default(),
            volume_metrics: Mutex::default(),
            target_metrics: Mutex::default(),
            guest_views: Mutex::default(),
            last_stamps: Mutex::default(),
            own_targets: Mutex::default(),
            lock,
        })
    }

    /// Checks that `dir` could be opened with `home`, and returns its catalog if that is there. It
    /// makes nothing and contacts nobody, and the directory may be in use.
    pub fn inspect(dir: &Path, home: CatalogLocation<'_>) -> Result<Option<State>> {
        check_not_lost(dir)?;
        let path = dir.join(CATALOG);
        let settings = if path.exists() { Sqlite::open_to_read(&path)? } else { None };
        let Some(settings) = settings else { return Ok(None) };
        match etcd_of(dir, &settings, home)? {
            Some(_) => Ok(None),
            None => Catalog::read(&settings),
        }
    }

    pub fn check_exists(dir: &Path) -> Result<()> {
        check_not_lost(dir)?;
        ensure!(
            dir.join(CATALOG).exists(),
            "{dir:?} stores no volumes; `vhost-nvme up` or `vhost-nvme serve` prepares it"
        );
        Ok(())
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn is_in_memory(&self) -> bool {
        self.memory
    }

    /// Lets the destination of a migration open the directory too.
    pub fn share(&self) -> Result<()> {
        self.lock.share()
    }

    /// The name by which targets know `dir`, which is made if need be. It may be in use.
    pub fn host_nqn(dir: &Path) -> Result<String> {
        create_state_dir(dir)?;
        check_not_lost(dir)?;
        let host = Sqlite::open(&dir.join(CATALOG))?.host()?;
        Ok(Host { name: host, id: host }.nqn())
    }

    /// Who this host is to targets. Associations with the same `id` fence each other.
    pub fn identity(&self, id: Uuid) -> Host {
        Host { name: self.catalog.me.host, id }
    }

    /// Tells the catalog of this process, and of the host's new name if it has one.
    pub fn enrol(&self, name: Option<&str>) -> Result<()> {
        let (me, machine) = (self.catalog.me, rustix::system::uname());
        let machine = machine.nodename().to_string_lossy();
        self.catalog.change(|state| {
            let known = state.hosts.get(&me.host).map(|host| host.name.clone());
            let name = name.or(known.as_deref()).unwrap_or(&machine);
            ensure!(
                state.host_named(name).ok().is_none_or(|host| host == me.host),
                "another directory is known as host {name:?}; set another `name` in the config, or \
                 run `vhost-nvme host forget` if that one is gone for good"
            );
            state.register_host(me, name);
            Ok(())
        })
    }

    pub fn volume_metrics(&self, volume: Uuid) -> Arc<VolumeMetrics> {
        lock(&self.volume_metrics).entry(volume).or_default().clone()
    }

    pub fn target_metrics(&self, namespace: Uuid) -> Arc<TargetMetrics> {
        lock(&self.target_metrics).entry(namespace).or_default().clone()
    }

    /// Drops the meters of volumes and targets that are gone.
    pub fn prune_metrics(&self) {
        let state = self.catalog.cached();
        let volumes: BTreeSet<_> = state.volumes.values().map(|volume| volume.id).collect();
        lock(&self.volume_metrics).retain(|id, _| volumes.contains(id));
        lock(&self.target_metrics)
            .retain(|id, _| state.targets.values().any(|it| it.namespace == *id));
    }

    /// Syncs and closes the directory's own targets, and tells other hosts that this one has gone.
    pub fn close(&self) -> Result<()> {
        self.wait_for_last_stamps();
        if let Err(error) = self.stamps.store(&self.catalog) {
            tracing::warn!("cannot record the targets' latest stamps: {error:#}");
        }
        self.catalog.leave();
        lock(&self.own_targets).close()
    }

    /// A path by which a later run can find the same file, even if the directory has moved.
    fn lasting_path(&self, path: &Path) -> Result<PathBuf> {
        let (path, dir) = (std::path::absolute(path)?, std::path::absolute(&self.dir)?);
        Ok(path.strip_prefix(dir).unwrap_or(&path).into())
    }

    /// The path in a setting, if there is one.
    fn stored_path(&self, setting: &str) -> Result<Option<PathBuf>> {
        Ok(self.settings.setting(setting)?.map(|path| self.dir.join(path)))
    }
}

/// Takes the directory's lock. A supervisor keeps it from one worker to the next.
fn take_lock(dir: &Path, shared: bool) -> Result<Option<FileLock>> {
    let take = || FileLock::take(&dir.join(DAEMON_LOCK), shared);
    let Some(parent) = parent() else { return take() };
    if let Some(file) = parent.kept(DAEMON_LOCK) {
        return Ok(Some(FileLock(file)));
    }
    // The worker of a daemon that was killed outlives it by some milliseconds.
    for _ in 0..100 {
        if let Some(lock) = take()? {
            return parent.keep(DAEMON_LOCK, &lock.0).map(|()| Some(lock));
        }
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    Ok(None)
}

/// Refuses a directory that has had a catalog and has none now. A new one would show guests blank
/// disks, and would pass for the real one from then on.
fn check_not_lost(dir: &Path) -> Result<()> {
    let path = dir.join(CATALOG);
    let has_catalog = path.metadata().is_ok_and(|file| file.len() > 0);
    // These are made only once the catalog is durable. A key may have been put there before.
    let has_been_used = dir.join(PROCESSES).is_dir() || dir.join(STORES).join("0").is_dir();
    ensure!(
        has_catalog || !has_been_used,
        "{dir:?} has lost its catalog, without which its volumes cannot be read; restore {path:?} \
         from a backup, or choose another directory to start afresh"
    );
    Ok(())
}

/// The etcd that has a directory's catalog, if any does. A catalog never changes places.
fn etcd_of(dir: &Path, settings: &Sqlite, home: CatalogLocation<'_>) -> Result<Option<EtcdConfig>> {
    let stored = settings.setting("etcd")?;
    let stored = stored.map(|text| serde_json::from_slice::<EtcdConfig>(text.as_encoded_bytes()));
    let stored = stored.transpose().context("the directory's etcd settings are damaged")?;
    let config = match (home, &stored) {
        (CatalogLocation::Sqlite, Some(_)) => bail!(
            "{dir:?} keeps its catalog in etcd; use `serve` with [etcd] in its config, or choose \
             another directory"
        ),
        (CatalogLocation::Etcd(config), _) | (CatalogLocation::AsBefore, Some(config)) => config,
        _ => return Ok(None),
    };
    ensure!(
        !settings.load()?.1.keys().any(|key| key.starts_with("targets/")),
        "{dir:?} has a catalog of its own; drop [etcd], or choose another directory"
    );
    Ok(Some(config.clone()))
}

/// Opens a directory's catalog, and says whether it is in etcd.
fn open_catalog(
    dir: &Path,
    settings: &Arc<Sqlite>,
    home: CatalogLocation<'_>,
) -> Result<(Catalog, bool)> {
    let Some(config) = &etcd_of(dir, settings, home)? else {
        return Ok((Catalog::open(settings.clone(), settings.host()?)?, false));
    };
    let (etcd, known) = (Arc::new(Etcd::new(config)?), settings.setting("catalog")?);
    let elsewhere = "etcd does not hold the catalog that this directory has used; check the \
                     endpoints and the prefix, or restore etcd from a snapshot";
    ensure!(known.is_none() || etcd.revision()? != 0, elsewhere);
    let catalog = Catalog::open(etcd, settings.host()?)?;
    let id = catalog.cached().header.id.to_string();
    ensure!(known.is_none_or(|known| known == *id), elsewhere);
    settings.set_setting("etcd", Some(serde_json::to_string(config)?.into()))?;
    settings.set_setting("catalog", Some(id.into()))?;
    Ok((catalog, true))
}

fn create_state_dir(dir: &Path) -> Result<()> {
    create_durably(dir).with_context(|| {
        format!("cannot make {dir:?}; --dir must be a directory that this user can write")
    })
}

/// Makes a directory and its missing parents, so that a power cut cannot take them away again.
fn create_durably(dir: &Path) -> std::io::Result<()> {
    let dir = std::path::absolute(dir)?;
    let missing = dir.ancestors().take_while(|path| !path.exists()).count();
    fs::create_dir_all(&dir)?;
    dir.ancestors().skip(1).take(missing).try_for_each(|parent| File::open(parent)?.sync_all())
}
