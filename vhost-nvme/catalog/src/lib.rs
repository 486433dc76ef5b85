//! The catalog: targets, volumes, chunk maps, wrapped keys, devices and their leases.
//!
//! It is a set of JSON records under one revision, in SQLite for one host or in etcd for many. A
//! change is a function of the whole [`State`], and is tried again if another came first.

mod etcd;
mod limits;
mod records;
mod reserve;
mod sqlite;
mod state;
mod stored_layout;
#[cfg(any(test, feature = "fuzzing"))]
pub mod testing;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Result, bail};
pub use etcd::{Etcd, EtcdConfig};
pub use limits::Limits;
pub use records::{
    Attachment, ChunkRange, ChunkState, DeviceKind, DeviceRecord, HealthRecord, Intent, Keys,
    ProcessId, RetiredNsid, Run, Stamp, TargetRecord, VolumeRecord, VolumeState, WriterHandoff,
};
pub use sqlite::{PROCESSES, Sqlite};
pub use state::{DAMAGED, Missing, NoFreeNsid, State, is_from_a_fast_clock};
use uuid::Uuid;
use vhost_nvme_sys::crash_point;
use vhost_nvme_sys::sync::lock;

/// How often a change is tried while others keep coming first.
const ATTEMPTS: u32 = 200;

/// JSON texts, by key.
pub type Records = BTreeMap<String, String>;

/// What a process learns by showing that it lives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Presence {
    /// How long it now counts as alive, unless that is until it ends.
    pub term: Option<Duration>,
    /// Whether others may have taken it for dead since the last time.
    pub lapsed: bool,
}

/// Where a catalog is kept.
pub trait Backend: Send + Sync {
    /// A number that every commit changes. It is zero before the first.
    fn revision(&self) -> Result<u64>;

    /// Every record of one revision.
    fn load(&self) -> Result<(u64, Records)>;

    /// Durably sets or removes records, all or none, and returns the new revision. It does nothing
    /// unless the catalog is at `revision`. After an error, it may or may not have happened.
    fn commit(&self, revision: u64, changes: &[(String, Option<String>)]) -> Result<Option<u64>>;

    /// Shows that this process lives.
    fn announce(&self, me: ProcessId) -> Result<Presence>;

    /// Whether a process that announced itself may still live.
    fn is_alive(&self, holder: ProcessId) -> Result<bool>;

    /// Takes back [`Backend::announce`].
    fn leave(&self, me: ProcessId);
}

pub struct Catalog {
    backend: Arc<dyn Backend>,
    /// This process.
    pub me: ProcessId,
    newest: Mutex<Arc<State>>,
    /// Held around each use of the backend's records, so that `newest` never goes back.
    turn: Mutex<()>,
}

impl Catalog {
    /// Opens a catalog for a process of `host`, making it if it is empty.
    pub fn open(backend: Arc<dyn Backend>, host: Uuid) -> Result<Self> {
        let me = ProcessId { host, process: Uuid::new_v4() };
        let (mut revision, mut records) = backend.load()?;
        if records.is_empty() {
            backend.commit(revision, &State::first_records()?)?;
            (revision, records) = backend.load()?;
        }
        let newest = Mutex::new(Arc::new(State::decode(revision, &records)?));
        Ok(Self { backend, me, newest, turn: Mutex::default() })
    }

    /// Reads a catalog once, unless it is empty, and changes nothing.
    pub fn read(backend: &dyn Backend) -> Result<Option<State>> {
        let (revision, records) = backend.load()?;
        (!records.is_empty()).then(|| State::decode(revision, &records)).transpose()
    }

    /// The state as this process last saw it.
    pub fn cached(&self) -> Arc<State> {
        lock(&self.newest).clone()
    }

    /// The state as it is now.
    pub fn refresh(&self) -> Result<Arc<State>> {
        let _turn = lock(&self.turn);
        self.reload()
    }

    fn reload(&self) -> Result<Arc<State>> {
        let cached = self.cached();
        if self.backend.revision()? != cached.revision {
            let (revision, records) = self.backend.load()?;
            let state = State::decode(revision, &records)?;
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
    pub fn change<T>(&self, mut edit: impl FnMut(&mut State) -> Result<T>) -> Result<T> {
        let _turn = lock(&self.turn);
        for attempt in 0..ATTEMPTS {
            let old = self.reload()?;
            let mut new = State::clone(&old);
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

    /// Shows that this process lives. If that is news, no change that took it for dead can follow.
    pub fn announce(&self) -> Result<Presence> {
        let presence = self.backend.announce(self.me)?;
        if presence.lapsed {
            self.change(|state| Ok(state.next_epoch())).inspect_err(|_| self.leave())?;
        }
        Ok(presence)
    }

    pub fn is_alive(&self, holder: ProcessId) -> Result<bool> {
        Ok(holder == self.me || self.backend.is_alive(holder)?)
    }

    pub fn leave(&self) {
        self.backend.leave(self.me);
    }
}
