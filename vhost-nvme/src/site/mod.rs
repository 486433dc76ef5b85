//! A directory given with `--dir`: its lock, catalog, key and targets. Everything here may block.

mod key_file;
mod keys;
mod own_targets;
mod provision;
mod targets;
mod volumes;

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use vhost_nvme_crypto::keywrap::WrappingKey;
use vhost_nvme_remote::initiator::TargetUrl;

pub use own_targets::OwnTargets;
pub use provision::Plan;

use crate::catalog::{Catalog, SiteRecord, TargetRecord, VolumeRecord, VolumeState};

const CATALOG: &str = "catalog.sqlite";

/// A target, and where it is for now.
pub struct Target {
    pub record: TargetRecord,
    pub url: TargetUrl,
    /// How messages refer to it.
    pub name: String,
}

pub struct Site {
    dir: PathBuf,
    /// Whether nothing outlives the process.
    memory: bool,
    pub catalog: Catalog,
    pub record: SiteRecord,
    /// The user's key, once [`Site::unlock`] has needed it.
    key: Option<WrappingKey>,
    pub targets: Vec<Target>,
    pub own_targets: OwnTargets,
    /// Last, so that it is released after everything that it guards.
    _lock: File,
}

impl Site {
    /// Takes `dir` for this process alone, making it if need be.
    pub fn open(dir: &Path, memory: bool) -> Result<Self> {
        let lock = lock(dir)?;
        let path = dir.join(CATALOG);
        ensure!(
            !memory || !path.exists(),
            "{dir:?} holds stored volumes, which --memory would hide; drop --memory, or choose \
             another directory"
        );
        let catalog = if memory { Catalog::in_memory() } else { Catalog::open(&path) }?;
        Ok(Self {
            dir: dir.to_owned(),
            memory,
            record: catalog.site()?,
            catalog,
            key: None,
            targets: Vec::new(),
            own_targets: OwnTargets::default(),
            _lock: lock,
        })
    }

    /// The volumes of a directory that `up` has prepared. It may be in use.
    pub fn list(dir: &Path) -> Result<Vec<VolumeRecord>> {
        let path = dir.join(CATALOG);
        let volumes = if path.exists() { finished(&Catalog::open(&path)?)? } else { Vec::new() };
        ensure!(!volumes.is_empty(), "{dir:?} has no volumes; `vhost-nvme up` makes the first");
        Ok(volumes)
    }

    pub fn is_in_memory(&self) -> bool {
        self.memory
    }

    pub fn volumes(&self) -> Result<Vec<VolumeRecord>> {
        finished(&self.catalog)
    }
}

fn finished(catalog: &Catalog) -> Result<Vec<VolumeRecord>> {
    let mut volumes = catalog.volumes()?;
    volumes.pop_if(|volume| volume.state == VolumeState::Creating);
    Ok(volumes)
}

fn lock(dir: &Path) -> Result<File> {
    let open = || {
        create_durably(dir)?;
        File::options().create(true).append(true).open(dir.join("daemon.lock"))
    };
    let file = open().with_context(|| {
        format!("cannot use {dir:?}; --dir must be a directory that this user can write")
    })?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => {
            bail!("{dir:?} is in use by another vhost-nvme; stop that one, or choose another --dir")
        }
        Err(TryLockError::Error(error)) => Err(error).context(format!("cannot lock {dir:?}")),
    }
}

/// Makes a directory and its missing parents, so that a power cut cannot take them away again.
fn create_durably(dir: &Path) -> std::io::Result<()> {
    let dir = std::path::absolute(dir)?;
    let missing = dir.ancestors().take_while(|path| !path.exists()).count();
    fs::create_dir_all(&dir)?;
    dir.ancestors().skip(1).take(missing).try_for_each(|parent| File::open(parent)?.sync_all())
}
