//! The host's lease: how long this host can be sure that no other has taken its volumes.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use anyhow::Result;
use rustix::time::{ClockId, clock_gettime};
use vhost_nvme_catalog::Catalog;

/// The deadline if the catalog is not shared, so that the lease never ends.
const ENDLESS: u64 = u64::MAX;

/// Milliseconds on the clock that also runs while the machine is suspended.
fn now() -> u64 {
    Duration::try_from(clock_gettime(ClockId::Boottime)).map_or(0, |time| time.as_millis() as u64)
}

/// This host's lease in the catalog. The data path reads it without a lock.
#[derive(Default)]
pub struct HostLease {
    /// Goes up whenever others may have taken this host for dead.
    generation: AtomicU64,
    /// When the lease can no longer be relied on, in the milliseconds of [`now`].
    deadline: AtomicU64,
}

impl HostLease {
    /// Shows the catalog that this process is alive. Returns how soon to do so again, if ever.
    pub fn renew(&self, catalog: &Catalog) -> Result<Option<Duration>> {
        let asked = now();
        let presence = catalog.announce()?;
        self.generation.fetch_add(presence.lapsed.into(), SeqCst);
        // The lease's last quarter is not used. It allows for writes that are on their way, and for
        // clocks that run at different rates.
        let sure = presence.alive_for.map(|alive_for| asked + alive_for.as_millis() as u64 * 3 / 4);
        self.deadline.store(sure.unwrap_or(ENDLESS), SeqCst);
        Ok(presence.alive_for.map(|alive_for| alive_for / 5))
    }

    /// The present generation. Read it before reading the catalog, to learn for which generation
    /// that state holds.
    pub fn generation(&self) -> u64 {
        self.generation.load(SeqCst)
    }

    /// Whether volumes that were this host's in `generation` still are.
    pub fn holds_for(&self, generation: u64) -> bool {
        let deadline = self.deadline.load(SeqCst);
        deadline == ENDLESS || now() < deadline && self.generation() == generation
    }
}
