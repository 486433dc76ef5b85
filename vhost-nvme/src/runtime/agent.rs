//! The agent: the thread that does a device's work with the catalog, so that the reactor never
//! waits for a disk, for etcd or for another daemon.

use std::sync::Arc;
use std::sync::mpsc::RecvTimeoutError;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use uuid::Uuid;
use vhost_nvme_catalog::{
    CatalogState, DeviceRecord, VolumeRecord, VolumeState, WriterHandoff, is_from_a_fast_clock,
};
use vhost_nvme_crypto::xts::Xts;
use vhost_nvme_frontend::{NamespaceRequest, StateUpdate};
use vhost_nvme_sys::sync::lock;
use vhost_nvme_volume::{FormatRecord, TargetSet};

use super::commands::{ReactorEvent, ReactorHandle};
use super::jobs::{Adjustment, AgentInbox, Job};
use super::reconciler::{NewChunks, Reconciler};
use super::records::health_record;
use crate::node::{GrantSuperseded, Node};

/// How often something that failed is tried again.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// How often the agent tries to take a lease that another daemon has.
const LEASE_INTERVAL: Duration = Duration::from_millis(5);
/// How long it tries before that is worth a line in the log. A live migration takes less.
const LEASE_PATIENCE: Duration = Duration::from_secs(2);
/// The least time between two stored state updates, however fast a guest causes them.
const UPDATE_INTERVAL: Duration = Duration::from_millis(250);

/// Takes a guest's requests to manage its own namespaces. It must not block.
pub type Manager = Box<dyn Fn(NamespaceRequest) + Send>;

/// The reactor's request for the writer's lease, until it is granted or withdrawn.
struct LeaseRequest {
    /// When to log that it is still waiting. It is `None` once that has been logged.
    warn_at: Option<Instant>,
}

/// Changes to the lease that the catalog has yet to store. They are retried until it does, since
/// another daemon may be waiting for them.
#[derive(Default)]
struct UnrecordedLease {
    /// The targets to remove from the unflushed writes in the last writer's handoff.
    flushed: TargetSet,
    /// Whether the catalog may name this process as the holder, although the reactor has no lease.
    release: bool,
    /// What the reactor left for the next writer, if it had the lease.
    handoff: Option<WriterHandoff>,
}

/// The state of the agent's thread.
pub(super) struct DeviceAgent {
    node: Arc<Node>,
    device: Uuid,
    inbox: AgentInbox,
    reactor: ReactorHandle,
    reconciler: Reconciler,
    manager: Manager,
    /// When it last tried to store a state update.
    last_update: Option<Instant>,
    lease_request: Option<LeaseRequest>,
    unrecorded: UnrecordedLease,
}

fn device_in(state: &mut CatalogState, id: Uuid) -> Option<&mut DeviceRecord> {
    state.devices.values_mut().find(|device| device.id == id)
}

impl DeviceAgent {
    pub(super) fn new(
        node: Arc<Node>,
        device: Uuid,
        inbox: AgentInbox,
        reactor: ReactorHandle,
        reconciler: Reconciler,
        manager: Manager,
    ) -> Self {
        Self {
            node,
            device,
            inbox,
            reactor,
            reconciler,
            manager,
            last_update: None,
            lease_request: None,
            unrecorded: UnrecordedLease::default(),
        }
    }

    /// Does jobs until it is told to stop. A failure that repeats is logged once.
    pub(super) fn run(mut self) {
        let mut timeout = Duration::MAX;
        let mut last_failure = None;
        loop {
            let job = match self.inbox.jobs.recv_timeout(timeout) {
                Ok(job) => job,
                Err(RecvTimeoutError::Timeout) => Job::Wake,
                Err(RecvTimeoutError::Disconnected) => Job::Stop,
            };
            let stopping = matches!(job, Job::Stop);
            let stored = self.store_update(stopping || matches!(job, Job::ReleaseLease(_)));
            let worked = self.work(job);
            let failure = stored.and(worked).err().map(|error| format!("{error:#}"));
            if let Some(message) = &failure
                && failure != last_failure
            {
                tracing::error!("{message}");
            }
            if stopping {
                return;
            }
            timeout = if failure.is_some() {
                RETRY_INTERVAL
            } else if self.lease_request.is_some() {
                LEASE_INTERVAL
            } else if lock(&self.inbox.update).is_some() {
                UPDATE_INTERVAL
            } else {
                Duration::MAX
            };
            last_failure = failure;
        }
    }

    /// Does one job, and then whatever is outstanding for the lease and for the catalog.
    fn work(&mut self, job: Job) -> Result<()> {
        match job {
            Job::RecordFormat(record) => match self.store_format(record) {
                Ok(cipher) => self.reactor.send(ReactorEvent::FormatRecorded(record, Ok(cipher))),
                Err(error) => {
                    self.reactor.send(ReactorEvent::FormatRecorded(record, Err(())));
                    return Err(error.context("cannot record a format"));
                }
            },
            Job::AcquireLease => {
                let warn_at = Some(Instant::now() + LEASE_PATIENCE);
                self.lease_request = Some(LeaseRequest { warn_at });
            }
            Job::WithdrawLeaseRequest => {
                if self.lease_request.take().is_some() {
                    self.reactor.send(ReactorEvent::LeaseRequestWithdrawn);
                }
            }
            Job::ReleaseLease(handoff) => {
                // A writer that could not flush has a target that is away, and must not wait for
                // it.
                if handoff.unflushed.is_empty() {
                    self.reconciler.stamp_last_writes(|_| true);
                }
                self.reconciler.set_lease_epoch(None);
                self.unrecorded = UnrecordedLease {
                    flushed: TargetSet::EMPTY,
                    release: true,
                    handoff: Some(handoff),
                };
                return self.record_lease();
            }
            Job::InheritedWritesFlushed(targets) => self.unrecorded.flushed |= targets,
            Job::Wake => {}
            Job::ManageNamespaces(request) => (self.manager)(request),
            Job::Reconcile(adjustment, answer) => {
                let outcome = self.adjust(adjustment);
                // The asker may not be waiting.
                let _ = answer.send(outcome.map(|()| self.reconciler.lease_epoch().is_some()));
            }
            Job::Serves(id, answer) => {
                // The volume may have only just been attached. A failure is met again below.
                let _ = self.reconcile(NewChunks::GrantFirst);
                let _ = answer.send(self.reconciler.serves(id));
            }
            Job::Stop => return self.record_lease(),
        }
        // A new lease must start from the handoff of the last, so that is stored first.
        let recorded = self.record_lease();
        if recorded.is_ok() && self.lease_request.is_some() {
            return self.acquire_lease();
        }
        let reconciled = self.reconcile(NewChunks::GrantFirst);
        recorded.and(reconciled)
    }

    fn adjust(&mut self, adjustment: Adjustment) -> Result<()> {
        match adjustment {
            Adjustment::Nothing => {}
            Adjustment::KeepClosed(id) => {
                self.reconciler.stamp_last_writes(|volume| volume == id);
                self.reconciler.keep_closed(id);
            }
            Adjustment::AllowOpen(id) => self.reconciler.allow_open(id),
            Adjustment::CatchUp(epoch) => {
                self.catch_up(epoch)?;
            }
            Adjustment::Mirror(id, runs) => {
                // Another volume's failure is logged when it is tried again.
                let _ = self.reconcile(NewChunks::GrantFirst);
                return self.reconciler.mirror(&self.node.catalog.cached(), id, runs);
            }
        }
        self.reconcile(NewChunks::GrantFirst)
    }

    /// Brings the reactor in step with the catalog. If a target refuses a grant because it has an
    /// epoch from a fast clock, this catches up with that epoch and tries again.
    pub(super) fn reconcile(&mut self, new_chunks: NewChunks) -> Result<()> {
        loop {
            let generation = self.node.host_lease.generation();
            let state = self.node.catalog.cached();
            let outcome = self.reconciler.reconcile(&state, generation, new_chunks);
            if let Err(error) = &outcome
                && let Some(&GrantSuperseded(epoch)) = error.downcast_ref()
                && is_from_a_fast_clock(epoch)
                && self.catch_up(epoch)?
            {
                continue;
            }
            return outcome;
        }
    }

    /// Gives the lease an epoch later than `seen`, which a target has. Returns whether it did. A
    /// catalog that was restored from a backup needs this if the clock was fast in between.
    ///
    /// The reconciler uses the new epoch only with a state that is at least as new, so it takes no
    /// volume back that the catalog has given to another device.
    fn catch_up(&mut self, seen: u64) -> Result<bool> {
        if self.reconciler.lease_epoch().is_none_or(|epoch| epoch > seen) {
            return Ok(false);
        }
        let catalog = &self.node.catalog;
        let later = catalog.change(|state| {
            if device_in(state, self.device).is_none_or(|it| it.holder != Some(catalog.me)) {
                return Ok(None);
            }
            state.header.epoch = state.header.epoch.max(seen);
            Ok(Some(state.next_epoch()))
        });
        let Some(epoch) = later.context("cannot catch up with a target's epoch")? else {
            return Ok(false);
        };
        tracing::warn!(epoch, "a target has an epoch from a clock that was fast; skipping ahead");
        self.reconciler.set_lease_epoch(Some(epoch));
        Ok(true)
    }

    /// Takes the lease, unless another living process has it, or a task has one of the volumes. In
    /// the second case a guest that knows that volume waits, where it would otherwise find it gone.
    fn acquire_lease(&mut self) -> Result<()> {
        let catalog = &self.node.catalog;
        let lease = catalog.change(|state| {
            // A device that has been deleted is about to be stopped.
            let Some(holder) = device_in(state, self.device).map(|it| it.holder) else {
                return Ok(None);
            };
            if self.reconciler.awaits_task(state) {
                return Ok(None);
            }
            if let Some(holder) = holder
                && holder != catalog.me
                && catalog.is_alive(holder)?
            {
                return Ok(None);
            }
            let epoch = state.next_epoch();
            let device = device_in(state, self.device).context("the device has gone")?;
            // The unflushed writes stay on record until they are flushed, in case of a kill.
            let handoff = device.handoff.clone();
            device.holder = Some(catalog.me);
            device.epoch = epoch;
            device.handoff.has_unanswered_writes = true;
            Ok(Some((epoch, handoff)))
        });
        // A change that fails may still have taken effect.
        self.unrecorded.release = lease.is_err();
        let Some((epoch, handoff)) = lease.context("cannot take the writer's lease")? else {
            self.warn_if_lease_is_late();
            return self.reconcile(NewChunks::GrantFirst);
        };
        self.reconciler.set_lease_epoch(Some(epoch));
        self.lease_request = None;
        // This comes first, so that the new writer knows every size and chunk that the last one
        // did.
        let reconciled = self.reconcile(NewChunks::LeaveToDialers);
        let state = self.node.catalog.cached();
        self.reactor.send(ReactorEvent::LeaseGranted { epoch, handoff, state });
        reconciled
    }

    /// Logs why the lease has not been granted, once for each request that has waited long.
    fn warn_if_lease_is_late(&mut self) {
        let Some(request) = &mut self.lease_request else { return };
        if request.warn_at.is_none_or(|at| Instant::now() < at) {
            return;
        }
        request.warn_at = None;
        if self.reconciler.awaits_task(&self.node.catalog.cached()) {
            tracing::warn!(
                "a job has one of the device's volumes; I/O waits until it ends, and \
                 `vhost-nvme status` shows what it waits for"
            );
        } else {
            tracing::warn!(
                "another daemon has the writer's lease; I/O waits until its guest stops"
            );
        }
    }

    /// Stores the [`UnrecordedLease`] in the catalog.
    fn record_lease(&mut self) -> Result<()> {
        let UnrecordedLease { flushed, release, ref handoff } = self.unrecorded;
        if flushed.is_empty() && !release {
            return Ok(());
        }
        let catalog = &self.node.catalog;
        let recorded = catalog.change(|state| {
            // An earlier try may have taken effect, and another daemon may have the lease by now.
            let ours = device_in(state, self.device).filter(|it| it.holder == Some(catalog.me));
            let Some(device) = ours else { return Ok(()) };
            device.handoff.unflushed.retain(|&target, _| !flushed.contains(target));
            if let Some(handoff) = handoff {
                device.handoff.clone_from(handoff);
            }
            if release {
                device.holder = None;
            }
            Ok(())
        });
        recorded.context(if release {
            "cannot give up the writer's lease"
        } else {
            "cannot record that an earlier writer's writes are settled"
        })?;
        self.unrecorded = UnrecordedLease::default();
        Ok(())
    }

    /// Stores the front end's latest state update, if one is waiting and due, or with `at_once`
    /// even if it is not due.
    fn store_update(&mut self, at_once: bool) -> Result<()> {
        if !at_once && self.last_update.is_some_and(|then| then.elapsed() < UPDATE_INTERVAL) {
            return Ok(());
        }
        let Some(update) = lock(&self.inbox.update).take() else { return Ok(()) };
        self.last_update = Some(Instant::now());
        let stored = self.node.catalog.change(|state| {
            match update {
                StateUpdate::Health(health) => {
                    if let Some(device) = device_in(state, self.device) {
                        device.health = health_record(health);
                    }
                }
                StateUpdate::WriteCache { volume, enabled } => {
                    if let Ok(volume) = self.volume_in(state, volume) {
                        volume.write_cache = enabled;
                    }
                }
            }
            Ok(())
        });
        if stored.is_err() {
            // It is tried again, unless a newer one has come.
            lock(&self.inbox.update).get_or_insert(update);
        }
        stored
    }

    /// A volume's record, if the volume is still attached to the device.
    fn volume_in<'a>(&self, state: &'a mut CatalogState, id: Uuid) -> Result<&'a mut VolumeRecord> {
        let attachments =
            self.reconciler.device(state).into_iter().flat_map(|it| it.namespaces.values());
        let mut names = attachments.map(|attachment| &attachment.volume);
        let name = names.find(|&name| state.volumes[name].id == id).cloned();
        state.volume_mut(&name.context("the volume has been detached")?)
    }

    /// Stores a step of a format. Returns the volume's new cipher, if the step asks for one.
    fn store_format(&self, record: FormatRecord) -> Result<Option<Box<Xts>>> {
        self.node.catalog.change(|state| match record {
            FormatRecord::Begin { volume: id, format, new_key } => {
                let volume = self.volume_in(state, id)?;
                volume.state = VolumeState::Erasing;
                volume.format = format;
                if !new_key {
                    return Ok(None);
                }
                Ok(Some(Box::new(self.node.keys.make_volume_key(state, id)?)))
            }
            FormatRecord::End { volume: id } => {
                self.volume_in(state, id)?.state = VolumeState::Ready;
                Ok(None)
            }
        })
    }
}
