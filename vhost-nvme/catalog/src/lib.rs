//! The catalog: the lasting record of targets, volumes, chunk maps, wrapped keys, devices and their
//! leases.
//!
//! It is a set of JSON records under one revision number, kept by a [`Backend`]: [`Sqlite`] for one
//! host, or [`Etcd`] for many. A [`CatalogState`] is one revision, decoded. To change it, give
//! [`Catalog::change`] a function that edits the state. The function runs again if another process
//! commits first.

mod backend;
mod errors;
mod etcd;
mod limits;
mod records;
mod reserve;
mod sqlite;
mod state;
mod stored_layout;
#[cfg(any(test, feature = "fuzzing"))]
pub mod testing;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Result, bail};
pub use backend::{Backend, Presence, Records};
pub use errors::{DAMAGED, Missing, NoFreeNsid};
pub use etcd::{Etcd, EtcdConfig};
pub use limits::Limits;
pub use records::{
    Attachment, ChunkRange, ChunkState, DeviceKind, DeviceRecord, HealthRecord, Intent, Keys,
    ProcessId, RetiredNsid, Run, Stamp, TargetRecord, VolumeRecord, VolumeState, WriterHandoff,
};
pub use sqlite::{PROCESSES, Sqlite};
pub use state::{CatalogState, is_from_a_fast_clock};
use uuid::Uuid;
use vhost_nvme_sys::crash_point;
use vhost_nvme_sys::sync::lock;

/// How often a change is tried while other processes keep committing first.
const ATTEMPTS: u32 = 200;

/// One process's access to the catalog, with a cache of the newest state that it has seen.
pub struct Catalog {
    backend: Arc<dyn Backend>,
    /// This process.
    pub me: ProcessId,
    newest: Mutex<Arc<CatalogState>>,
    /// Held around each use of the backend's records, so that `newest` never goes back to an older
    /// revision.
    backend_lock: Mutex<()>,
}

impl Catalog {
    /// Opens a catalog for a process of `host`, making it if it is empty.
    pub fn open(backend: Arc<dyn Backend>, host: Uuid) -> Result<Self> {
        let me = ProcessId { host, process: Uuid::new_v4() };
        let (mut revision, mut records) = backend.load()?;
        if records.is_empty() {
            backend.commit(revision, &CatalogState::first_records()?)?;
            (revision, records) = backend.load()?;
        }
        let newest = Mutex::new(Arc::new(CatalogState::decode(revision, &records)?));
        Ok(Self { backend, me, newest, backend_lock: Mutex::default() })
    }

    /// Reads a catalog once, and changes nothing. It returns `None` if the catalog is empty.
    pub fn read(backend: &dyn Backend) -> Result<Option<CatalogState>> {
        let (revision, records) = backend.load()?;
        (!records.is_empty()).then(|| CatalogState::decode(revision, &records)).transpose()
    }

    /// The state as this process last saw it.
    pub fn cached(&self) -> Arc<CatalogState> {
        lock(&self.newest).clone()
    }

    /// The state as it is now.
    pub fn refresh(&self) -> Result<Arc<CatalogState>> {
        let _guard = lock(&self.backend_lock);
        self.reload()
    }

    fn reload(&self) -> Result<Arc<CatalogState>> {
        let cached = self.cached();
        if self.backend.revision()? != cached.revision {
            let (revision, records) = self.backend.load()?;
            let state = CatalogState::decode(revision, &records)?;
            if state.header.id != cached.header.id {
                bail!("the catalog has been replaced by another; restore it from a backup");
            }
            *lock(&self.newest) = Arc::new(state);
        }
        Ok(self.cached())
    }

    /// Applies `edit` to the newest state, and durably stores the result unless `edit` fails.
    ///
    /// If storing fails, the change may still take effect, but never after a later one.
    pub fn change<T>(&self, mut edit: impl FnMut(&mut CatalogState) -> Result<T>) -> Result<T> {
        let _guard = lock(&self.backend_lock);
        for attempt in 0..ATTEMPTS {
            let old = self.reload()?;
            let mut new = CatalogState::clone(&old);
            let result = edit(&mut new)?;
            new.raise_format();
            let changes = new.changes_since(&old)?;
            if changes.is_empty() {
                return Ok(result);
            }
            crash_point();
            if let Some(revision) = self.backend.commit(old.revision, &changes)? {
                crash_point();
                new.revision = revision;
                *lock(&self.newest) = Arc::new(new);
                return Ok(result);
            }
            std::thread::sleep(Duration::from_millis(fastrand::u64(..=u64::from(attempt.min(50)))));
        }
        bail!("other hosts keep changing the catalog; try again")
    }

    /// Announces that this process is alive. If others may have taken it for dead, it also commits
    /// a new revision, so that no change which was based on that belief can still be committed.
    pub fn announce(&self) -> Result<Presence> {
        let presence = self.backend.announce(self.me)?;
        if presence.lapsed {
            self.change(|state| Ok(state.next_epoch())).inspect_err(|_| self.leave())?;
        }
        Ok(presence)
    }

    /// Whether a process may still be alive.
    pub fn is_alive(&self, process: ProcessId) -> Result<bool> {
        Ok(process == self.me || self.backend.is_alive(process)?)
    }

    /// Withdraws [`Self::announce`], so that others need not wait to learn that this process has
    /// ended.
    pub fn leave(&self) {
        self.backend.leave(self.me);
    }
}
