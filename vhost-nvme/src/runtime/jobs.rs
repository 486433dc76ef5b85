//! What other threads send to a device's agent, and the handle through which they send it.

use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use uuid::Uuid;
use vhost_nvme_catalog::{Run, WriterHandoff};
use vhost_nvme_frontend::{NamespaceRequest, StateUpdate};
use vhost_nvme_sys::sync::lock;
use vhost_nvme_volume::{FormatRecord, TargetSet};

/// How long a dialer waits for a later epoch. Its association survives a longer silence than this.
const CATCH_UP_PATIENCE: Duration = Duration::from_secs(3);

/// A change that the agent makes to its reconciler, before it compares with the catalog again.
pub(super) enum Adjustment {
    /// Only compares with the catalog.
    Nothing,
    /// Closes a volume, and keeps it closed although the catalog still has it attached.
    KeepClosed(Uuid),
    /// Undoes `KeepClosed`, so that the volume is opened again if it is still attached.
    AllowOpen(Uuid),
    /// Gives rows of a volume a mirror or, with no runs, ends the one that they have.
    Mirror(Uuid, Vec<Run>),
    /// Gives the lease an epoch later than this one, which a target has.
    CatchUp(u64),
}

/// A piece of work for the agent.
pub(super) enum Job {
    /// Stores a step of a format. The reactor is told the outcome.
    RecordFormat(FormatRecord),
    /// Takes the writer's lease. The reactor is told once it has been granted, however long that
    /// takes, unless `WithdrawLeaseRequest` comes first.
    AcquireLease,
    /// Stops trying to take the lease.
    WithdrawLeaseRequest,
    /// Gives the lease up, and leaves this for the next writer.
    ReleaseLease(WriterHandoff),
    /// Says that the last writer's unflushed writes on these targets have been flushed or
    /// forgotten. They are removed from its handoff, so that the next writer does not inherit them
    /// too.
    InheritedWritesFlushed(TargetSet),
    /// Only wakes the agent, which then finds a new state update or a new state of the catalog.
    Wake,
    /// Passes on a guest's request to manage its namespaces.
    ManageNamespaces(NamespaceRequest),
    /// Makes an adjustment. Once the reactor has been sent its commands, the answer says whether
    /// the lease is held.
    Reconcile(Adjustment, Sender<Result<bool>>),
    /// Asks whether the reactor has been given this volume.
    Serves(Uuid, Sender<bool>),
    Stop,
}

/// Sends jobs to a device's agent.
#[derive(Clone)]
pub(super) struct AgentHandle {
    jobs: Sender<Job>,
    /// Only the front end's newest update waits to be stored, however fast a guest causes them.
    update: Arc<Mutex<Option<StateUpdate>>>,
}

/// The agent's end of an [`AgentHandle`].
pub(super) struct AgentInbox {
    pub(super) jobs: Receiver<Job>,
    pub(super) update: Arc<Mutex<Option<StateUpdate>>>,
}

impl AgentHandle {
    pub(super) fn new() -> (Self, AgentInbox) {
        let (sender, receiver) = mpsc::channel();
        let update = Arc::default();
        (Self { jobs: sender, update: Arc::clone(&update) }, AgentInbox { jobs: receiver, update })
    }

    pub(super) fn send(&self, job: Job) {
        // If the agent has stopped, whoever waits for an answer sees its sender dropped.
        let _ = self.jobs.send(job);
    }

    /// Sends a [`Job::Reconcile`], and returns where its answer will arrive.
    pub(super) fn reconcile(&self, adjustment: Adjustment) -> Receiver<Result<bool>> {
        let (answer, answered) = mpsc::channel();
        self.send(Job::Reconcile(adjustment, answer));
        answered
    }

    /// Asks for an epoch later than a target's, and waits a while for the reconciler to have it.
    pub(super) fn catch_up(&self, epoch: u64) {
        let answered = self.reconcile(Adjustment::CatchUp(epoch));
        if let Ok(Err(error)) = answered.recv_timeout(CATCH_UP_PATIENCE) {
            tracing::warn!("{error:#}");
        }
    }

    /// Has the agent store a front end's update, in place of any that it has not stored yet.
    pub(super) fn store_update(&self, update: StateUpdate) {
        if lock(&self.update).replace(update).is_none() {
            self.send(Job::Wake);
        }
    }
}
