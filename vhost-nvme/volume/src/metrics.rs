//! The counters of volumes and targets, for `status` and Prometheus. Counting takes no lock.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;
use vhost_nvme_sys::sync::lock;

/// The first bucket of a histogram ends at 2^this microseconds, and each next one at twice that.
const FIRST_SHIFT: u32 = 4;
const BUCKETS: usize = 22;
/// How long a target counts as unhealthy after a failure, even if later commands succeed.
const UNHEALTHY_PERIOD: Duration = Duration::from_secs(60);

/// A count that one thread can raise while others read it.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    /// Raises it by `count`.
    pub fn add(&self, count: u64) {
        self.0.fetch_add(count, Relaxed);
    }

    /// Its value.
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// What a command does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A read.
    Read,
    /// A write, or a copy to a mirror.
    Write,
    /// A flush.
    Flush,
    /// Deallocation and Write Zeroes.
    Discard,
}

impl Kind {
    /// The label of each kind in metrics, in the order of the variants.
    pub const NAMES: [&str; 4] = ["read", "write", "flush", "discard"];
}

/// The counters for commands of one kind that have ended.
#[derive(Default)]
pub struct Flow {
    buckets: [Counter; BUCKETS],
    /// The time that they took in all.
    pub nanoseconds: Counter,
    /// The bytes moved by those that succeeded.
    pub bytes: Counter,
    /// How many failed.
    pub errors: Counter,
}

impl Flow {
    /// Counts a command that has ended.
    pub fn record(&self, took: Duration, bytes: u64, succeeded: bool) {
        let nanoseconds = took.as_nanos() as u64;
        let shift = nanoseconds.div_ceil(1000).next_power_of_two().ilog2();
        self.buckets[(shift.saturating_sub(FIRST_SHIFT) as usize).min(BUCKETS - 1)].add(1);
        self.nanoseconds.add(nanoseconds);
        if succeeded { self.bytes.add(bytes) } else { self.errors.add(1) }
    }

    /// How many commands have ended.
    pub fn count(&self) -> u64 {
        self.buckets.iter().map(Counter::get).sum()
    }

    /// Each bucket's end in seconds, unless it is the last, and how many commands took no longer.
    pub fn histogram(&self) -> impl Iterator<Item = (Option<f64>, u64)> {
        self.buckets.iter().enumerate().scan(0, |total, (index, bucket)| {
            *total += bucket.get();
            let end = f64::from(1u32 << (index as u32 + FIRST_SHIFT)) / 1e6;
            Some(((index < BUCKETS - 1).then_some(end), *total))
        })
    }
}

/// What is counted of both volumes and targets.
#[derive(Default)]
pub struct Traffic {
    /// The counters for each kind of command, in the order of [`Kind`].
    pub flows: [Flow; 4],
    /// Reads that met a damaged block.
    pub pi_errors: Counter,
}

/// The counters of one volume.
#[derive(Default)]
pub struct VolumeMetrics {
    /// The guest's commands on it.
    pub traffic: Traffic,
    /// How long its rate limits have delayed commands in all.
    pub throttled_nanoseconds: Counter,
    /// The commands that its limits have failed on purpose.
    pub injected_errors: Counter,
    /// The commands that may have changed blocks, the daemon's own included.
    pub changes: Counter,
}

/// How a target is doing, best first.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Condition {
    /// No running device of this host has a volume on it.
    Unused,
    /// It is connected, and answers.
    Healthy,
    /// It is connected, but has lately failed a command or answers none.
    Unhealthy,
    /// A device that needs it has no connection, or it holds volumes and did not answer when asked.
    Unreachable,
}

/// What a link sees of its target, and since when.
struct Report {
    condition: Condition,
    since: Instant,
}

/// The counters and the health of one target, which all of this host's devices share.
#[derive(Default)]
pub struct TargetMetrics {
    /// The tCMDs that were sent to it.
    pub traffic: Traffic,
    /// The packets that were sent to it more than once.
    pub retransmissions: Counter,
    /// How often a connection to it has been replaced.
    pub reconnections: Counter,
    /// Whether the last command to end failed.
    failing: AtomicBool,
    failed_at: Mutex<Option<Instant>>,
    /// Whether it has refused a write or chunks for want of room, and is not known to have any
    /// since.
    is_full: AtomicBool,
    /// What each device's link last saw.
    links: Mutex<BTreeMap<Uuid, Report>>,
}

impl TargetMetrics {
    /// Notes that a command has succeeded.
    pub fn succeeded(&self) {
        if self.failing.load(Relaxed) {
            self.failing.store(false, Relaxed);
        }
    }

    /// Notes that a command has failed.
    pub fn failed(&self, now: Instant) {
        self.failing.store(true, Relaxed);
        *lock(&self.failed_at) = Some(now);
    }

    /// Notes whether the target is out of room.
    pub fn set_full(&self, is_full: bool) {
        self.is_full.store(is_full, Relaxed);
    }

    /// Whether the target is out of room, as far as is known.
    pub fn is_full(&self) -> bool {
        self.is_full.load(Relaxed)
    }

    /// Whether any command has failed in the last minute.
    pub fn has_failed_lately(&self, now: Instant) -> bool {
        lock(&self.failed_at).is_some_and(|then| now - then < UNHEALTHY_PERIOD)
    }

    /// Notes what one device's link sees of the target.
    pub fn report(&self, device: Uuid, condition: Condition) {
        let mut links = lock(&self.links);
        if condition == Condition::Unused {
            links.remove(&device);
        } else if links.get(&device).is_none_or(|last| last.condition != condition) {
            links.insert(device, Report { condition, since: Instant::now() });
        }
    }

    /// The longest that a link has now been without a connection.
    pub fn outage(&self) -> Duration {
        let links = lock(&self.links);
        let waiting = links.values().filter(|it| it.condition == Condition::Unreachable);
        waiting.map(|report| report.since.elapsed()).max().unwrap_or_default()
    }

    /// The worst condition that any device reports, or unhealthy if commands have been failing.
    pub fn condition(&self, now: Instant) -> Condition {
        let is_fresh = self.has_failed_lately(now);
        match lock(&self.links).values().map(|it| it.condition).max().unwrap_or(Condition::Unused) {
            Condition::Healthy if is_fresh || self.failing.load(Relaxed) => Condition::Unhealthy,
            worst => worst,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_includes_its_end() {
        let flow = Flow::default();
        for nanoseconds in [0, 16_000, 16_001, 1 << 60] {
            flow.record(Duration::from_nanos(nanoseconds), 0, true);
        }
        let buckets: Vec<_> = flow.histogram().collect();
        assert_eq!(buckets[..2], [(Some(16e-6), 2), (Some(32e-6), 3)]);
        assert_eq!(buckets[BUCKETS - 2..], [(Some(16.777_216), 3), (None, 4)]);
    }

    #[test]
    fn a_target_is_healthy_again_only_after_a_success_and_a_minute() {
        let (metrics, now) = (TargetMetrics::default(), Instant::now());
        metrics.report(Uuid::nil(), Condition::Healthy);
        metrics.failed(now);
        assert_eq!(metrics.condition(now + UNHEALTHY_PERIOD), Condition::Unhealthy);
        metrics.succeeded();
        assert_eq!(metrics.condition(now), Condition::Unhealthy);
        assert_eq!(metrics.condition(now + UNHEALTHY_PERIOD), Condition::Healthy);
    }
}
