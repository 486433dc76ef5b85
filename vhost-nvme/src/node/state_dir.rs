//! The directory given with `--dir`: its lock, the settings that it remembers, and where its
//! catalog is.

use std::fs;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use vhost_nvme_catalog::{Backend, Catalog, CatalogState, Etcd, EtcdConfig, PROCESSES, Sqlite};
use vhost_nvme_remote::initiator::Host;
use vhost_nvme_sys::sync::FileLock;

use super::target_records::check_urls;
use crate::supervisor::parent;

/// The folder that holds the stores of the directory's own targets.
const STORES: &str = "targets";
/// The database with the host's settings and, unless that is in etcd, the catalog.
const CATALOG: &str = "catalog.sqlite";

/// The lock file. A daemon holds it, or a command that runs without one. The two ends of a
/// migration share it.
const DAEMON_LOCK: &str = "daemon.lock";

/// The error when another process has locked the directory.
#[derive(Debug, thiserror::Error)]
#[error("{0:?} is in use by another vhost-nvme; stop that one, or choose another directory")]
pub struct InUse(pub PathBuf);

/// Where a directory's catalog is.
#[derive(Clone, Copy)]
pub enum CatalogLocation<'a> {
    /// In memory, so that nothing outlives the process.
    Memory,
    /// Wherever it was in the last run. A new directory keeps it in SQLite.
    AsBefore,
    /// In the directory's own database.
    Sqlite,
    /// In an etcd cluster, which other hosts may use too.
    Etcd(&'a EtcdConfig),
}

/// The directory given with `--dir`, locked for as long as this value lives.
pub struct StateDir {
    path: PathBuf,
    is_in_memory: bool,
    /// What this host remembers between runs, such as where its key file is.
    settings: Arc<Sqlite>,
    /// Last, so that it is released after the database has been closed.
    lock: FileLock,
}

/// A catalog that has just been opened.
pub(super) struct OpenedCatalog {
    pub(super) catalog: Catalog,
    /// Whether it is in etcd, where other hosts may use it too.
    pub(super) is_shared: bool,
}

impl StateDir {
    /// Locks `dir` for this process alone, making it if need be.
    pub(super) fn open(dir: &Path, location: CatalogLocation<'_>) -> Result<Self> {
        create_state_dir(dir)?;
        let lock = take_lock(dir, false)?.ok_or(InUse(dir.into()))?;
        let is_in_memory = matches!(location, CatalogLocation::Memory);
        ensure!(
            !is_in_memory || !dir.join(CATALOG).exists(),
            "{dir:?} holds stored volumes, which --memory would hide; drop --memory, or choose \
             another directory"
        );
        Self::new(dir, is_in_memory, lock)
    }

    /// Opens `dir` beside a daemon that has called [`StateDir::share`].
    pub(super) fn open_shared(dir: &Path) -> Result<Self> {
        Self::check_exists(dir)?;
        let lock = take_lock(dir, true)?.with_context(|| {
            format!("{dir:?} is in use by a vhost-nvme whose guest cannot migrate; that takes --device blk")
        })?;
        Self::new(dir, false, lock)
    }

    fn new(dir: &Path, is_in_memory: bool, lock: FileLock) -> Result<Self> {
        check_not_lost(dir)?;
        let settings =
            if is_in_memory { Sqlite::in_memory() } else { Sqlite::open(&dir.join(CATALOG)) };
        Ok(Self { path: dir.to_owned(), is_in_memory, settings: Arc::new(settings?), lock })
    }

    /// The directory's path, as it was given.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether the catalog and the own targets are in memory, and so end with the process.
    pub fn is_in_memory(&self) -> bool {
        self.is_in_memory
    }

    pub(super) fn settings(&self) -> &Sqlite {
        &self.settings
    }

    /// The folder with the store of the own target that has number `index`.
    pub(super) fn store_path(&self, index: usize) -> PathBuf {
        self.path.join(STORES).join(index.to_string())
    }

    /// Opens the directory's catalog.
    pub(super) fn open_catalog(&self, location: CatalogLocation<'_>) -> Result<OpenedCatalog> {
        let opened = open_catalog(&self.path, &self.settings, location)?;
        check_urls(&opened.catalog.cached())?;
        Ok(opened)
    }

    /// Checks that `dir` could be opened with its catalog at `location`, and returns the catalog if
    /// that is in the directory. This makes nothing and contacts nobody, and the directory may be
    /// in use.
    pub fn inspect(dir: &Path, location: CatalogLocation<'_>) -> Result<Option<CatalogState>> {
        check_not_lost(dir)?;
        let path = dir.join(CATALOG);
        let settings = if path.exists() { Sqlite::open_to_read(&path)? } else { None };
        let Some(settings) = settings else { return Ok(None) };
        if etcd_of(dir, &settings, location)?.is_some() {
            return Ok(None);
        }
        let state = Catalog::read(&settings)?;
        if let Some(state) = &state {
            check_urls(state)?;
        }
        Ok(state)
    }

    /// Checks that `dir` has been prepared, and has not lost its catalog since.
    pub fn check_exists(dir: &Path) -> Result<()> {
        check_not_lost(dir)?;
        ensure!(
            dir.join(CATALOG).exists(),
            "{dir:?} stores no volumes; `vhost-nvme up` or `vhost-nvme serve` prepares it"
        );
        Ok(())
    }

    /// Lets the destination of a migration open the directory too.
    pub fn share(&self) -> Result<()> {
        self.lock.share()
    }

    /// The NQN by which targets know the host of `dir`. The directory is made if need be, and may
    /// be in use.
    pub fn host_nqn(dir: &Path) -> Result<String> {
        create_state_dir(dir)?;
        check_not_lost(dir)?;
        let host = Sqlite::open(&dir.join(CATALOG))?.host()?;
        Ok(Host { name: host, id: host }.nqn())
    }

    /// The form in which to store `path`, so that a later run finds the same file even if the
    /// directory has moved. It is relative if the file is inside the directory.
    pub(super) fn lasting_path(&self, path: &Path) -> Result<PathBuf> {
        let (path, dir) = (std::path::absolute(path)?, std::path::absolute(&self.path)?);
        Ok(path.strip_prefix(dir).unwrap_or(&path).into())
    }

    /// The path that a setting holds, if it is set. This undoes [`Self::lasting_path`].
    pub(super) fn stored_path(&self, setting: &str) -> Result<Option<PathBuf>> {
        Ok(self.settings.setting(setting)?.map(|path| self.path.join(path)))
    }
}

/// Takes the directory's lock, or returns `None` if another process has it. A supervisor keeps the
/// lock from one worker to the next.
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
    // These folders are made only once the catalog is durable. A key file proves nothing, since the
    // user may have put it there beforehand.
    let has_been_used = dir.join(PROCESSES).is_dir() || dir.join(STORES).join("0").is_dir();
    ensure!(
        has_catalog || !has_been_used,
        "{dir:?} has lost its catalog, without which its volumes cannot be read; restore {path:?} \
         from a backup, or choose another directory to start afresh"
    );
    Ok(())
}

/// How to reach the etcd that has the directory's catalog, if it is in etcd. A catalog never moves
/// between SQLite and etcd, so a `location` that asks for that is refused.
fn etcd_of(
    dir: &Path,
    settings: &Sqlite,
    location: CatalogLocation<'_>,
) -> Result<Option<EtcdConfig>> {
    let stored = settings.setting("etcd")?;
    let stored = stored.map(|text| serde_json::from_slice::<EtcdConfig>(text.as_encoded_bytes()));
    let stored = stored.transpose().context("the directory's etcd settings are damaged")?;
    let config = match (location, &stored) {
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

/// Opens a directory's catalog. If it is in etcd, this checks that it is the one that the directory
/// has used so far, and remembers it for later runs.
fn open_catalog(
    dir: &Path,
    settings: &Arc<Sqlite>,
    location: CatalogLocation<'_>,
) -> Result<OpenedCatalog> {
    let Some(config) = &etcd_of(dir, settings, location)? else {
        let catalog = Catalog::open(settings.clone(), settings.host()?)?;
        return Ok(OpenedCatalog { catalog, is_shared: false });
    };
    let etcd = Arc::new(Etcd::new(config)?);
    let known = settings.setting("catalog")?;
    let elsewhere = "etcd does not hold the catalog that this directory has used; check the \
                     endpoints and the prefix, or restore etcd from a snapshot";
    ensure!(known.is_none() || etcd.revision()? != 0, elsewhere);
    let catalog = Catalog::open(etcd, settings.host()?)?;
    let id = catalog.cached().header.id.to_string();
    ensure!(known.is_none_or(|known| known == *id), elsewhere);
    settings.set_setting("etcd", Some(serde_json::to_string(config)?.into()))?;
    settings.set_setting("catalog", Some(id.into()))?;
    Ok(OpenedCatalog { catalog, is_shared: true })
}

fn create_state_dir(dir: &Path) -> Result<()> {
    create_durably(dir).with_context(|| {
        format!("cannot make {dir:?}; --dir must be a directory that this user can write")
    })
}

/// Makes a directory and its missing parents, so that a power cut cannot take them away again.
pub(super) fn create_durably(dir: &Path) -> std::io::Result<()> {
    let dir = std::path::absolute(dir)?;
    let missing = dir.ancestors().take_while(|path| !path.exists()).count();
    fs::create_dir_all(&dir)?;
    dir.ancestors().skip(1).take(missing).try_for_each(|parent| File::open(parent)?.sync_all())
}
