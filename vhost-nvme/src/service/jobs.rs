//! Jobs: operations that take long enough to be watched and cancelled, each on a thread of its own.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use vhost_nvme_catalog::Missing;
use vhost_nvme_sys::sync::lock;

use super::missing::MissingBlocks;
use crate::cancel::{self, Cancellation};

/// The most jobs that run at once.
const MAX_RUNNING: usize = 16;
/// How many jobs are remembered, including those that have ended.
const MAX_JOBS: usize = 256;
/// The range of a process's first job number. It is drawn at random, so that a client that still
/// watches a job of an earlier process is not shown another. JSON parsers keep numbers of this size
/// exact.
const FIRST_IDS: std::ops::Range<u64> = 1 << 32..1 << 48;
/// How long a process that is stopping waits for its jobs to clear up. The next process does the
/// rest.
const STOP_PATIENCE: Duration = Duration::from_secs(3);

/// Adjacent blocks that cannot be read.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct DamagedBlocks {
    /// The first, as the guest counts.
    pub lba: u64,
    pub blocks: u64,
    /// The number of the target that holds them.
    pub target: usize,
    pub target_lba: u64,
}

/// An import, an export, a scrub or a drain.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Job {
    /// No other job has it, even after a restart.
    pub id: u64,
    /// What it does, or waits for.
    pub activity: String,
    /// The bytes that it has been through, whether or not they hold data.
    pub done: u64,
    pub total: u64,
    pub ended: bool,
    /// Why it failed.
    pub error: Option<String>,
    /// What a scrub found, once it has ended.
    pub damaged: Vec<DamagedBlocks>,
    /// What an export with `skip_damaged` left as zeros, once it has ended.
    #[serde(default)]
    pub missing: Vec<MissingBlocks>,
}

/// What a job's thread shares with those who watch it.
#[derive(Default)]
pub struct Progress {
    activity: Mutex<String>,
    done: AtomicU64,
    total: AtomicU64,
    cancellation: Cancellation,
    missing: Mutex<Vec<MissingBlocks>>,
    outcome: Mutex<Option<Result<Vec<DamagedBlocks>, String>>>,
}

impl Progress {
    /// Sets what the job is shown to be doing.
    pub(super) fn set_activity(&self, activity: String) {
        *lock(&self.activity) = activity;
    }

    pub(super) fn set_total(&self, bytes: u64) {
        self.total.store(bytes, Relaxed);
    }

    pub(super) fn set_missing(&self, missing: Vec<MissingBlocks>) {
        *lock(&self.missing) = missing;
    }

    /// Counts more bytes as done, and fails if the job is to end.
    pub(super) fn advance(&self, bytes: u64) -> Result<()> {
        self.done.fetch_add(bytes, Relaxed);
        Ok(cancel::check()?)
    }

    fn has_ended(&self) -> bool {
        lock(&self.outcome).is_some()
    }

    fn view(&self, id: u64) -> Job {
        let outcome = lock(&self.outcome).clone();
        let total = self.total.load(Relaxed);
        Job {
            id,
            activity: lock(&self.activity).clone(),
            done: self.done.load(Relaxed).min(total),
            total,
            ended: outcome.is_some(),
            error: outcome.clone().and_then(Result::err),
            missing: if outcome.is_some() { lock(&self.missing).clone() } else { Vec::new() },
            damaged: outcome.and_then(Result::ok).unwrap_or_default(),
        }
    }
}

/// This process's running and recent jobs, by number.
#[derive(Default)]
pub struct Jobs {
    by_id: Mutex<BTreeMap<u64, Arc<Progress>>>,
}

impl Jobs {
    pub(super) fn cancel_all(&self) {
        for job in lock(&self.by_id).values() {
            job.cancellation.cancel();
        }
    }

    /// Waits until every job has ended, but no longer than [`STOP_PATIENCE`].
    pub(super) fn wait_until_ended(&self) {
        let start = Instant::now();
        while !lock(&self.by_id).values().all(|it| it.has_ended())
            && start.elapsed() < STOP_PATIENCE
        {
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// Runs `work` as a new job, under a cancellation of its own. `work` returns the damaged blocks
    /// that it has found.
    pub(super) fn start(
        &self,
        activity: String,
        work: impl FnOnce(&Arc<Progress>) -> Result<Vec<DamagedBlocks>> + Send + 'static,
    ) -> Result<Job> {
        let mut jobs = lock(&self.by_id);
        let running = jobs.values().filter(|job| !job.has_ended()).count();
        ensure!(running < MAX_RUNNING, "{MAX_RUNNING} jobs are running; wait for one to end");
        let id =
            jobs.last_key_value().map_or_else(|| fastrand::u64(FIRST_IDS), |(last, _)| last + 1);
        if jobs.len() >= MAX_JOBS {
            // Forgets the oldest job that has ended.
            jobs.extract_if(.., |_, job| job.has_ended()).next();
        }
        let progress = Arc::<Progress>::default();
        progress.set_activity(activity);
        let theirs = progress.clone();
        std::thread::Builder::new().name("job".into()).spawn(move || {
            let outcome = theirs.cancellation.scope(|| work(&theirs));
            *lock(&theirs.outcome) = Some(outcome.map_err(|error| format!("{error:#}")));
        })?;
        Ok(jobs.entry(id).or_insert(progress).view(id))
    }

    /// Every job that is remembered, the oldest first.
    pub fn list(&self) -> Vec<Job> {
        lock(&self.by_id).iter().map(|(&id, job)| job.view(id)).collect()
    }

    /// Says how the job with the number `name` is doing.
    pub fn get(&self, name: &str) -> Result<Job> {
        self.with_job(name, |_| {})
    }

    /// Asks the job with the number `name` to end, and says how it is doing.
    pub fn cancel(&self, name: &str) -> Result<Job> {
        self.with_job(name, |job| job.cancellation.cancel())
    }

    fn with_job(&self, name: &str, act: impl FnOnce(&Progress)) -> Result<Job> {
        let jobs = lock(&self.by_id);
        let found = name.parse().ok().and_then(|id: u64| jobs.get_key_value(&id));
        let (&id, job) = found.ok_or_else(|| {
            anyhow!(Missing { kind: "job", name: name.to_owned() }).context(format!(
                "there is no job {name:?}. A job ends with the daemon's worker, and may then be \
                 unfinished; `vhost-nvme status` shows how far it came"
            ))
        })?;
        act(job);
        Ok(job.view(id))
    }
}
