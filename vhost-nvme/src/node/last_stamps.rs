//! Stamping chunks when their writer ends (see [`super::stamps`]).
//!
//! Without this, a copy of a target from any time since the last routine stamp, however long ago
//! that was, would pass for one that has the last writes.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::thread::{Builder, JoinHandle};
use std::time::{Duration, Instant};

use vhost_nvme_catalog::{Catalog, Run};
use vhost_nvme_remote::initiator::Host;
use vhost_nvme_sys::sync::lock;

use super::fencing::Fencing;

/// How long a process that is ending waits for the stamps. It is short because, in an upgrade, the
/// guests wait too.
const PATIENCE: Duration = Duration::from_millis(750);

/// Asks targets, in the background, for a stamp that covers a writer's last writes.
pub struct LastStamps {
    /// One for each target that is being asked.
    threads: Mutex<Vec<JoinHandle<()>>>,
    catalog: Arc<Catalog>,
    fencing: Arc<Fencing>,
}

impl LastStamps {
    pub(super) fn new(catalog: &Arc<Catalog>, fencing: &Arc<Fencing>) -> Self {
        Self { catalog: catalog.clone(), fencing: fencing.clone(), threads: Mutex::default() }
    }

    /// Grants `runs` to `writer` again, under the epoch that it already has them with, which makes
    /// each target stamp them. Each target is asked by a thread of its own, so one that is away
    /// delays nothing.
    pub fn request(&self, runs: &[Run], writer: Host, epoch: u64) {
        let mut threads = lock(&self.threads);
        threads.retain(|thread| !thread.is_finished());
        for target in runs.iter().map(|run| run.target).collect::<BTreeSet<_>>() {
            let own: Vec<_> = runs.iter().filter(|run| run.target == target).copied().collect();
            let (catalog, fencing) = (self.catalog.clone(), self.fencing.clone());
            // If this fails, the next writer's stamp is the first that covers those writes.
            let stamp = move || drop(fencing.grant(&catalog.cached(), &own, writer, epoch));
            threads.extend(Builder::new().name("stamp".into()).spawn(stamp));
        }
    }

    /// Waits until the targets have answered, but no longer than [`PATIENCE`].
    pub(super) fn wait(&self) {
        let threads = std::mem::take(&mut *lock(&self.threads));
        let start = Instant::now();
        while !threads.iter().all(JoinHandle::is_finished) && start.elapsed() < PATIENCE {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}
