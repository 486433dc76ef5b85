//! What a daemon does unasked, each on a thread of its own.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use vhost_nvme_sys::sync::lock;

use super::{Progress, RunMode, Service, UP, draft};
use crate::cancel::Cancellation;

/// How often the catalog is looked at for others' changes.
const WATCH_INTERVAL: Duration = Duration::from_millis(500);
/// How often a target that is full is asked whether it has room again.
const ROOM_INTERVAL: Duration = Duration::from_secs(2);
/// How often what failed in clearing up or draining is tried again.
const RETRY_INTERVAL: Duration = Duration::from_secs(15);
/// How often the stamps of volumes that are being written go to the catalog.
const STAMP_INTERVAL: Duration = Duration::from_secs(60);
/// Lets the stamps of devices that connect together share a change of the catalog.
const STAMP_PAUSE: Duration = Duration::from_millis(20);

impl Service {
    /// Runs `step` until the service stops, with the pause that it returns after each time.
    fn repeat(
        self: &Arc<Self>,
        name: &str,
        mut step: impl FnMut(&Arc<Self>) -> Duration + Send + 'static,
    ) -> Result<()> {
        let service = self.clone();
        std::thread::Builder::new().name(name.into()).spawn(move || {
            while !service.is_stopping() {
                std::thread::sleep(step(&service));
            }
        })?;
        Ok(())
    }

    /// Keeps this host alive in the eyes of the others.
    pub fn start_heartbeat(self: &Arc<Self>) -> Result<()> {
        if !self.node.is_shared {
            return Ok(());
        }
        self.repeat("heartbeat", |service| {
            let renewed = service.node.host_lease.renew(&service.node.catalog);
            let pause = renewed.as_ref().map_or(None, |pause| *pause);
            service.note("the host's lease", renewed.map(drop));
            pause.unwrap_or(WATCH_INTERVAL)
        })
    }

    /// Follows the catalog, watches full targets, clears up after crashes and carries drains on.
    pub fn start_watching(self: &Arc<Self>) -> Result<()> {
        let mut seen = None;
        self.repeat("watcher", move |service| {
            let generation = service.node.host_lease.generation();
            service.note("the catalog", service.node.catalog.refresh().map(drop));
            let now = Some((generation, service.node.catalog.cached().revision));
            let has_failed = lock(&service.devices).values().any(|it| it.device.has_failed());
            let has_problems = service.problems().keys().any(|it| it.starts_with("device "));
            if std::mem::replace(&mut seen, now) != now || has_failed || has_problems {
                service.reconcile();
            }
            WATCH_INTERVAL
        })?;
        self.repeat("room", |service| {
            service.node.fullness.recheck();
            ROOM_INTERVAL
        })?;
        self.repeat("stamps", |service| {
            service.node.stamps.wait_until_urgent(STAMP_INTERVAL);
            if service.is_stopping() {
                return Duration::ZERO;
            }
            let stored = service.node.stamps.store(&service.node.catalog);
            let pause = if stored.is_ok() { STAMP_PAUSE } else { WATCH_INTERVAL };
            service.note("recording the targets' stamps", stored);
            pause
        })?;
        let mut due = Instant::now();
        self.repeat("janitor", move |service| {
            if Instant::now() >= due {
                let drain = || match service.try_to_drain() {
                    Some(_turn) => service.drain_some(&Progress::default(), false),
                    None => Ok(()),
                };
                let stopping = service.clone();
                let round = Cancellation::when(move || stopping.is_stopping());
                let (tidied, drained) = round.scope(|| (service.tidy(), drain()));
                if tidied.is_err() || drained.is_err() {
                    due = Instant::now() + RETRY_INTERVAL;
                }
                service.note("clearing up", tidied);
                service.note("the drain", drained);
            }
            2 * WATCH_INTERVAL
        })
    }

    /// Checks that the device of `up` still runs. Nothing would start it again.
    pub fn check_alive(&self) -> Result<()> {
        let has_failed = lock(&self.devices).get(UP).is_some_and(|it| it.device.has_failed());
        ensure!(self.role != RunMode::Up || !has_failed, "the device has stopped");
        Ok(())
    }

    /// Ends the tasks, and frees the chunks and drafts, that a crash or a failure left to this host.
    pub fn tidy(self: &Arc<Self>) -> Result<()> {
        let deleted = draft::delete_abandoned(self.node.dir.path());
        deleted.and(self.end_stale_tasks()).and(self.node.allocator.free_leftovers())
    }
}
