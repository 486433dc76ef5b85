//! A directory given with `--dir`: its locks, catalog, key and targets. Everything here may block.

pub mod certificates;
mod claim;
mod key_file;
mod keys;
mod locks;
mod own_targets;
mod provision;
mod targets;
mod tcp_flags;
mod volumes;

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use vhost_nvme_crypto::keywrap::WrappingKey;
use vhost_nvme_remote::initiator::{FalconAccess, Host, Route};
use vhost_nvme_remote::tcp::HostOptions;

pub use locks::Lock;
pub use own_targets::OwnTargets;
pub use provision::Plan;
pub use targets::{Reach, Transport};
pub use tcp_flags::{HostFlags, SecurityFlags};
pub use volumes::Growth;

use crate::catalog::{Catalog, SiteRecord, TargetRecord, VolumeRecord, VolumeState};

const CATALOG: &str = "catalog.sqlite";

pub struct Target {
    pub record: TargetRecord,
    /// How messages refer to it.
    pub name: String,
    falcon: Option<FalconAccess>,
    tcp: HostOptions,
}

impl Target {
    pub fn route(&self, host: Host) -> Route {
        let (url, falcon) = (self.record.url.clone(), self.falcon.clone());
        Route { url, host, namespace: self.record.namespace, falcon, tcp: self.tcp.clone() }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    /// No daemon had the directory, so this process runs its own targets.
    Sole,
    /// A daemon has it.
    Beside,
}

pub struct Site {
    dir: PathBuf,
    access: Access,
    /// Whether nothing outlives the process.
    memory: bool,
    pub catalog: Catalog,
    pub record: SiteRecord,
    /// The user's key, once [`Site::unlock`] has needed it.
    key: Option<WrappingKey>,
    /// Set it before the targets are chosen or found.
    pub reach: Reach,
    pub targets: Vec<Target>,
    pub own_targets: OwnTargets,
    /// Last, so that they are released after everything that they guard.
    locks: Vec<Lock>,
}

impl Site {
    /// Takes `dir` for this process alone, making it if need be.
    pub fn open(dir: &Path, memory: bool) -> Result<Self> {
        create_site(dir)?;
        let lock = Lock::take(dir, locks::DAEMON, false)?.with_context(|| {
            format!(
                "{dir:?} is in use by another vhost-nvme; stop that one, or choose another --dir"
            )
        })?;
        ensure!(
            !memory || !dir.join(CATALOG).exists(),
            "{dir:?} holds stored volumes, which --memory would hide; drop --memory, or choose \
             another directory"
        );
        Self::new(dir, Access::Sole, memory, vec![lock])
    }

    /// Opens `dir` beside a daemon that has called [`Site::share`], to take its guest over.
    pub fn open_incoming(dir: &Path) -> Result<Self> {
        Self::list(dir)?;
        let lock = Lock::take(dir, locks::DAEMON, true)?.with_context(|| {
            format!("{dir:?} is in use by a vhost-nvme whose guest cannot migrate; that takes --device blk")
        })?;
        let site = Self::new(dir, Access::Beside, false, vec![lock])?;
        ensure!(
            site.catalog.targets()?.iter().all(|target| !target.own),
            "{dir:?} keeps its own targets, which only one daemon can run; a guest can migrate \
             only on a volume made with --target"
        );
        Ok(site)
    }

    /// Opens `dir` to make or grow a volume, whether or not a daemon has it.
    pub fn open_to_change(dir: &Path) -> Result<Self> {
        Self::list(dir)?;
        let change = Lock::take(dir, locks::CHANGE, false)?.with_context(|| {
            format!("{dir:?} is in use by another `vhost-nvme volume`; try again when it has ended")
        })?;
        let daemon = Lock::take(dir, locks::DAEMON, false)?;
        let access = if daemon.is_some() { Access::Sole } else { Access::Beside };
        Self::new(dir, access, false, daemon.into_iter().chain([change]).collect())
    }

    fn new(dir: &Path, access: Access, memory: bool, locks: Vec<Lock>) -> Result<Self> {
        let catalog =
            if memory { Catalog::in_memory() } else { Catalog::open(&dir.join(CATALOG)) }?;
        Ok(Self {
            dir: dir.to_owned(),
            access,
            memory,
            record: catalog.site()?,
            catalog,
            key: None,
            reach: Reach::default(),
            targets: Vec::new(),
            own_targets: OwnTargets::default(),
            locks,
        })
    }

    /// Lets the destination of a migration open the directory too.
    pub fn share(&self) -> Result<()> {
        self.locks[0].share()
    }

    /// Takes the writer's lease, unless another daemon has it.
    pub fn take_lease(&self) -> Result<Option<Lock>> {
        Lock::take(&self.dir, locks::WRITER, false)
    }

    /// The volumes of a directory that `up` has prepared. It may be in use.
    pub fn list(dir: &Path) -> Result<Vec<VolumeRecord>> {
        let path = dir.join(CATALOG);
        let volumes = if path.exists() { finished(&Catalog::open(&path)?)? } else { Vec::new() };
        ensure!(!volumes.is_empty(), "{dir:?} stores no volumes; `vhost-nvme up` makes the first");
        Ok(volumes)
    }

    /// The name by which targets know `dir`, which is made if need be. It may be in use.
    pub fn host_nqn(dir: &Path) -> Result<String> {
        create_site(dir)?;
        Ok(Catalog::open(&dir.join(CATALOG))?.site()?.writer().nqn())
    }

    pub fn is_in_memory(&self) -> bool {
        self.memory
    }

    pub fn volumes(&self) -> Result<Vec<VolumeRecord>> {
        finished(&self.catalog)
    }

    pub fn volume(&self, name: &str) -> Result<VolumeRecord> {
        self.volumes()?.into_iter().find(|volume| volume.name == name).with_context(|| {
            format!("there is no volume named {name:?}; `vhost-nvme volume list` shows the names")
        })
    }
}

fn finished(catalog: &Catalog) -> Result<Vec<VolumeRecord>> {
    let mut volumes = catalog.volumes()?;
    volumes.pop_if(|volume| volume.state == VolumeState::Creating);
    Ok(volumes)
}

fn create_site(dir: &Path) -> Result<()> {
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
