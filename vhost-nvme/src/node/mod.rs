//! One host's lasting state, and its means to reach targets. Everything here may block.
//!
//! [`Node`] opens the directory given with `--dir`, and holds the parts that work on it:
//!
//! - [`StateDir`] has the directory's lock and settings, and opens the catalog.
//! - [`KeyRing`] has the user's key, which wraps the volumes' keys.
//! - [`TargetConnector`] finds the route to a target, with the help of [`Discovery`].
//! - [`TargetRegistry`] adds remote targets, and [`OwnTargets`] runs those inside this process.
//! - [`Provisioner`] makes and grows volumes, with chunks from the [`ChunkAllocator`].
//! - [`Fencing`] and [`HostLease`] keep a volume to one writer.
//! - [`Stamps`] notices a target that has come back as an older copy of itself.

mod cancellable;
pub mod certificates;
mod chunk_allocator;
mod connector;
mod credentials;
mod discovery;
mod fencing;
mod fullness;
mod guest_views;
mod host_lease;
mod identity;
pub mod key_file;
mod keys;
mod last_stamps;
mod metrics;
mod options;
mod own_targets;
mod placement;
mod stamps;
mod state_dir;
mod target_contents;
mod target_loop;
mod target_records;
mod targets;
mod tcp_flags;
mod volume_spec;
mod volumes;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};
pub use chunk_allocator::{ChunkAllocator, NewChunks, OutOfSpace};
pub use connector::TargetConnector;
pub use fencing::GrantSuperseded;
pub use host_lease::HostLease;
pub use keys::check_key_file;
pub use options::{ConnectOptions, PspMode, Transport};
pub use stamps::{StampKey, StampPriority, stamp_keys};
pub use state_dir::{CatalogLocation, InUse, StateDir};
pub use target_loop::{IdlePolicy, TURN_INTERVAL, serve_target};
pub use target_records::is_known;
pub use tcp_flags::{HostFlags, SecurityFlags, TcpConfig};
use vhost_nvme_catalog::Catalog;
use vhost_nvme_remote::initiator::Host;
pub use volume_spec::{VolumeSpec, check_name};

use self::credentials::Credentials;
use self::discovery::Discovery;
use self::fencing::Fencing;
use self::fullness::DiskFullness;
use self::guest_views::GuestViews;
use self::keys::KeyRing;
use self::last_stamps::LastStamps;
use self::metrics::MetricsRegistry;
use self::own_targets::OwnTargets;
use self::stamps::Stamps;
use self::state_dir::OpenedCatalog;
use self::targets::TargetRegistry;
use self::volumes::Provisioner;

/// An open directory, as a set of parts that each own their state.
///
/// Every part that touches the directory holds the [`StateDir`], directly or through another part,
/// in its last field. So the directory's lock is released only after everything that it guards.
pub struct Node {
    pub catalog: Arc<Catalog>,
    /// Whether the catalog is in etcd, where other hosts may use it too.
    pub is_shared: bool,
    pub host_lease: Arc<HostLease>,
    pub stamps: Arc<Stamps>,
    pub keys: Arc<KeyRing>,
    pub discovery: Arc<Discovery>,
    pub connector: Arc<TargetConnector>,
    pub targets: TargetRegistry,
    pub fullness: Arc<DiskFullness>,
    pub fencing: Arc<Fencing>,
    pub allocator: Arc<ChunkAllocator>,
    pub provisioner: Provisioner,
    pub metrics: Arc<MetricsRegistry>,
    pub guest_views: GuestViews,
    pub last_stamps: LastStamps,
    /// After the parts that may be connected to these targets.
    pub own_targets: OwnTargets,
    pub dir: Arc<StateDir>,
}

impl Node {
    /// Takes `dir` for this process alone, making it if need be.
    pub fn open(
        dir: &Path,
        location: CatalogLocation<'_>,
        options: ConnectOptions,
    ) -> Result<Self> {
        Self::new(StateDir::open(dir, location)?, location, options)
    }

    /// Opens `dir` beside a daemon that has called [`StateDir::share`], to take its guest over.
    pub fn open_incoming(dir: &Path, options: ConnectOptions) -> Result<Self> {
        let node = Self::new(StateDir::open_shared(dir)?, CatalogLocation::Sqlite, options)?;
        ensure!(
            node.catalog.cached().targets.values().all(|target| !target.own),
            "{dir:?} keeps its own targets, which only one daemon can run; a guest can migrate \
             only on a volume made with --target"
        );
        Ok(node)
    }

    fn new(dir: StateDir, location: CatalogLocation<'_>, options: ConnectOptions) -> Result<Self> {
        let dir = Arc::new(dir);
        let OpenedCatalog { catalog, is_shared } = dir.open_catalog(location)?;
        let catalog = Arc::new(catalog);
        let host_lease = Arc::new(HostLease::default());
        host_lease.renew(&catalog)?;

        let host = Host { name: catalog.me.host, id: catalog.me.host };
        let credentials = Arc::new(Credentials::new(options.fleet, options.tcp, &dir));
        let discovery = Arc::new(Discovery::new(host, options.discovery, &credentials, &dir));
        let connector =
            Arc::new(TargetConnector::new(&catalog, options.psp, &discovery, &credentials, &dir));
        let stamps = Arc::new(Stamps::default());
        let metrics = Arc::new(MetricsRegistry::new());
        let keys = Arc::new(KeyRing::new(&catalog, is_shared, &dir));
        let fullness = Arc::new(DiskFullness::new(&catalog, &metrics, &connector));
        let fencing = Arc::new(Fencing::new(&catalog, &stamps, &connector));
        let allocator = Arc::new(ChunkAllocator::new(&catalog, &fullness, &fencing, &connector));
        Ok(Self {
            targets: TargetRegistry::new(&catalog, &connector),
            provisioner: Provisioner::new(&catalog, &keys, &allocator),
            guest_views: GuestViews::new(&catalog),
            last_stamps: LastStamps::new(&catalog, &fencing),
            own_targets: OwnTargets::new(
                &catalog,
                options.transport,
                &connector,
                &credentials,
                &dir,
            ),
            catalog,
            is_shared,
            host_lease,
            stamps,
            keys,
            discovery,
            connector,
            fullness,
            fencing,
            allocator,
            metrics,
            dir,
        })
    }

    /// Records this process in the catalog, and the host's new name if it has one.
    pub fn register_host(&self, name: Option<&str>) -> Result<()> {
        identity::register_host(&self.catalog, name)
    }

    /// Changes every identifier that a guest sees, in a directory that is a copy of another.
    pub fn renew_identifiers(&self) -> Result<()> {
        identity::renew_identifiers(&self.catalog, self.dir.path(), self.is_shared)
    }

    /// Syncs and closes the directory's own targets, and tells other hosts that this one has gone.
    pub fn close(&self) -> Result<()> {
        self.last_stamps.wait();
        if let Err(error) = self.stamps.store(&self.catalog) {
            tracing::warn!("cannot record the targets' latest stamps: {error:#}");
        }
        self.catalog.leave();
        self.own_targets.close()
    }
}
