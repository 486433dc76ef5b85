//! What a daemon does without being asked, each on a thread of its own.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::devices::RunningDevices;
use super::drain::Drainer;
use super::pending_file;
use super::problems::Problems;
use super::stop_flag::StopFlag;
use super::tasks::Tasks;
use crate::cancel::Cancellation;
use crate::node::Node;

/// How often the catalog is looked at for others' changes.
const WATCH_INTERVAL: Duration = Duration::from_millis(500);
/// How often a target that is full is asked whether it has room again.
const ROOM_INTERVAL: Duration = Duration::from_secs(2);
/// How often what failed in clearing up or draining is tried again.
const RETRY_INTERVAL: Duration = Duration::from_secs(15);
/// How often the stamps of volumes that are being written go to the catalog.
const STAMP_INTERVAL: Duration = Duration::from_secs(60);
/// The pause after storing stamps. It lets devices that connect together share a change of the
/// catalog.
const STAMP_PAUSE: Duration = Duration::from_millis(20);

/// Starts the daemon's background threads, which run until the service stops.
pub struct Background {
    drainer: Arc<Drainer>,
    tasks: Arc<Tasks>,
    problems: Arc<Problems>,
    stop: Arc<StopFlag>,
    devices: Arc<RunningDevices>,
    node: Arc<Node>,
}

impl Background {
    pub(super) fn new(
        drainer: &Arc<Drainer>,
        tasks: &Arc<Tasks>,
        problems: &Arc<Problems>,
        stop: &Arc<StopFlag>,
        devices: &Arc<RunningDevices>,
        node: &Arc<Node>,
    ) -> Self {
        Self {
            drainer: drainer.clone(),
            tasks: tasks.clone(),
            problems: problems.clone(),
            stop: stop.clone(),
            devices: devices.clone(),
            node: node.clone(),
        }
    }

    /// Runs `step` until the service stops, with the pause that it returns after each time.
    fn repeat(
        self: &Arc<Self>,
        name: &str,
        mut step: impl FnMut(&Arc<Self>) -> Duration + Send + 'static,
    ) -> Result<()> {
        let this = self.clone();
        std::thread::Builder::new().name(name.into()).spawn(move || {
            while !this.stop.is_set() {
                std::thread::sleep(step(&this));
            }
        })?;
        Ok(())
    }

    /// Keeps renewing this host's lease, if other hosts share the catalog.
    pub fn start_heartbeat(self: &Arc<Self>) -> Result<()> {
        if !self.node.is_shared {
            return Ok(());
        }
        self.repeat("heartbeat", |this| {
            let renewed = this.node.host_lease.renew(&this.node.catalog);
            let pause = renewed.as_ref().map_or(None, |pause| *pause);
            this.problems.record("the host's lease", renewed.map(drop));
            pause.unwrap_or(WATCH_INTERVAL)
        })
    }

    /// Starts the threads that follow the catalog, watch full targets, store stamps, and clear up
    /// after crashes and carry drains on.
    pub fn start_watching(self: &Arc<Self>) -> Result<()> {
        let mut seen = None;
        self.repeat("watcher", move |this| {
            let generation = this.node.host_lease.generation();
            this.problems.record("the catalog", this.node.catalog.refresh().map(drop));
            let now = Some((generation, this.node.catalog.cached().revision));
            let has_failed = this.devices.has_failed_device();
            let has_problems = this.problems.has_device_problem();
            if std::mem::replace(&mut seen, now) != now || has_failed || has_problems {
                this.devices.reconcile();
            }
            WATCH_INTERVAL
        })?;
        self.repeat("room", |this| {
            this.node.fullness.recheck();
            ROOM_INTERVAL
        })?;
        self.repeat("stamps", |this| {
            this.node.stamps.wait_until_urgent(STAMP_INTERVAL);
            if this.stop.is_set() {
                return Duration::ZERO;
            }
            let stored = this.node.stamps.store(&this.node.catalog);
            let pause = if stored.is_ok() { STAMP_PAUSE } else { WATCH_INTERVAL };
            this.problems.record("recording the targets' stamps", stored);
            pause
        })?;
        let mut due = Instant::now();
        self.repeat("janitor", move |this| {
            if Instant::now() >= due {
                let stopping = this.clone();
                let round = Cancellation::when(move || stopping.stop.is_set());
                let (tidied, drained) = round.scope(|| (this.clean_up(), this.drainer.resume()));
                if tidied.is_err() || drained.is_err() {
                    due = Instant::now() + RETRY_INTERVAL;
                }
                this.problems.record("clearing up", tidied);
                this.problems.record("the drain", drained);
            }
            2 * WATCH_INTERVAL
        })
    }

    /// Clears up what a crash or a failure left to this host: unfinished exports, tasks and chunks.
    pub fn clean_up(&self) -> Result<()> {
        let deleted = pending_file::delete_abandoned(self.node.dir.path());
        deleted.and(self.tasks.end_stale()).and(self.node.allocator.free_leftovers())
    }
}
