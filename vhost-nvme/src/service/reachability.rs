//! Whether the targets answer, including those to which no device is connected.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use uuid::Uuid;
use vhost_nvme_catalog::TargetRecord;
use vhost_nvme_sys::sync::lock;
use vhost_nvme_volume::metrics::Condition;

use crate::cancel;
use crate::node::Node;

/// How long a target has to answer a probe.
const PATIENCE: Duration = Duration::from_secs(2);
/// How long a probe's outcome is used instead of another probe.
const REUSE: Duration = Duration::from_secs(1);
/// How long a link may take to connect to a target that answers probes.
const DIAL_PATIENCE: Duration = Duration::from_secs(5);
/// How long a probe's outcome is shown.
const MEMORY: Duration = Duration::from_secs(5);

/// One attempt to connect to a target, on a thread of its own.
struct Probe {
    started: Instant,
    outcome: OnceLock<Outcome>,
}

struct Outcome {
    answered: bool,
    at: Instant,
}

impl Probe {
    /// Waits for the outcome, but no longer than [`PATIENCE`] from the probe's start.
    fn is_answered(&self) -> bool {
        while self.outcome.get().is_none() && self.started.elapsed() < PATIENCE {
            if cancel::sleep(Duration::from_millis(1)).is_err() {
                break;
            }
        }
        self.outcome.get().is_some_and(|outcome| outcome.answered)
    }

    fn has_failed(&self) -> bool {
        match self.outcome.get() {
            Some(outcome) => !outcome.answered && outcome.at.elapsed() < MEMORY,
            None => self.started.elapsed() >= PATIENCE,
        }
    }
}

/// Tells whether targets can be reached, from the devices' links or else by probing.
pub struct Reachability {
    /// The latest probe of each target, by the UUID of its namespace.
    probes: Mutex<BTreeMap<Uuid, Arc<Probe>>>,
    node: Arc<Node>,
}

impl Reachability {
    pub(super) fn new(node: &Arc<Node>) -> Self {
        Self { node: node.clone(), probes: Mutex::default() }
    }

    /// Starts a probe, unless one is under way or ended less than `reuse` ago.
    fn probe(&self, target: &TargetRecord, reuse: Duration) -> Arc<Probe> {
        let mut probes = lock(&self.probes);
        let is_younger =
            |probe: &Probe, age| probe.outcome.get().is_none_or(|it| it.at.elapsed() < age);
        probes.retain(|_, probe| is_younger(probe, MEMORY));
        if let Some(probe) = probes.get(&target.namespace).filter(|it| is_younger(it, reuse)) {
            return probe.clone();
        }
        let probe = Arc::new(Probe { started: Instant::now(), outcome: OnceLock::new() });
        let (node, record, theirs) = (self.node.clone(), target.clone(), probe.clone());
        let started = std::thread::Builder::new().name("probe".into()).spawn(move || {
            let answered = node.connector.connect(&record, Uuid::new_v4()).is_ok();
            theirs.outcome.get_or_init(|| Outcome { answered, at: Instant::now() });
        });
        if started.is_ok() {
            probes.insert(target.namespace, probe.clone());
        }
        probe
    }

    /// Whether a target answers now.
    pub(super) fn answers(&self, target: &TargetRecord) -> bool {
        self.probe(target, Duration::ZERO).is_answered()
    }

    /// Probes the remote targets that hold volumes, unless the devices' links already show their
    /// condition. Waits for the outcomes.
    pub fn probe_targets(&self) {
        let state = self.node.catalog.cached();
        let mut probes = Vec::new();
        for (index, target) in state.listed_targets().filter(|(_, target)| !target.own) {
            let is_unknown = match self.condition_of_links(target) {
                Condition::Unused => true,
                Condition::Unreachable => !self.has_long_outage(target),
                Condition::Healthy | Condition::Unhealthy => false,
            };
            if is_unknown && state.volumes.values().any(|volume| volume.uses(index)) {
                probes.push(self.probe(target, REUSE));
            }
        }
        for probe in probes {
            probe.is_answered();
        }
    }

    fn condition_of_links(&self, target: &TargetRecord) -> Condition {
        self.node.metrics.target(target.namespace).condition(Instant::now())
    }

    fn has_long_outage(&self, target: &TargetRecord) -> bool {
        self.node.metrics.target(target.namespace).outage() >= DIAL_PATIENCE
    }

    fn has_failed_probe(&self, target: &TargetRecord) -> bool {
        lock(&self.probes).get(&target.namespace).is_some_and(|probe| probe.has_failed())
    }

    /// How a target is doing, by its links or else by a recent probe.
    pub fn condition(&self, target: &TargetRecord) -> Condition {
        match self.condition_of_links(target) {
            Condition::Unused if self.has_failed_probe(target) => Condition::Unreachable,
            condition => condition,
        }
    }

    /// Whether a target is unreachable, and not merely being connected to.
    pub fn is_away(&self, target: &TargetRecord) -> bool {
        self.condition(target) == Condition::Unreachable
            && (self.has_failed_probe(target) || self.has_long_outage(target))
    }
}
