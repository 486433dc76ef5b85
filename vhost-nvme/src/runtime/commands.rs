//! What other threads send to a device's reactor, and the handle through which they send it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::mpsc::{self, Receiver, Sender};

use uuid::Uuid;
use vhost_nvme_catalog::{CatalogState, WriterHandoff};
use vhost_nvme_crypto::xts::Xts;
use vhost_nvme_frontend::{NamespaceError, NamespaceQuota};
use vhost_nvme_sys::poller::Waker;
use vhost_nvme_volume::{Change, FormatRecord, Move, Opening, Task, TaskReply};

use super::endpoint::Endpoint;

/// A change to what the reactor serves. Commands are carried out in order, and one may have to wait
/// for the guest's I/O in flight.
pub enum ReactorCommand {
    /// Adds a target, or gives it a new route.
    AddTarget(usize, Box<Endpoint>),
    /// Removes a target that no volume uses, once no command does.
    RemoveTarget(usize),
    /// Says which targets the volumes have been moved from.
    SetMoves(Vec<Move>),
    /// Opens a volume.
    Open(Box<Opening>),
    /// Changes or closes the volume with this UUID.
    Change(Uuid, Change),
    /// Says what namespaces the guest may create.
    SetQuota(NamespaceQuota),
    /// Gives the outcome of the guest's last request to manage its namespaces.
    Answer(Result<u32, NamespaceError>),
    /// Does nothing but answer, which shows that every earlier command has been carried out.
    Barrier(Sender<()>),
}

/// A message to the reactor. It acts on each at once, because a [`ReactorCommand`] that is queued
/// may be waiting for just that.
pub(super) enum ReactorEvent {
    /// Queues a command.
    Command(ReactorCommand),
    /// Queues a task.
    Task(Task, TaskReply),
    /// Nobody waits for this volume's tasks any longer.
    WithdrawTasks(Uuid),
    /// Makes the guest's new commands on a volume wait. The answer says whether none is in flight.
    Pause(Uuid, Sender<bool>),
    /// Undoes `Pause`.
    Resume(Uuid),
    /// Fails a volume's commands, even those that a target has yet to answer, and then answers.
    Abandon(Uuid, Sender<()>),
    /// The catalog has stored a step of a format, and made a new cipher if the step asked for one.
    /// An error says that the step could not be stored.
    FormatRecorded(FormatRecord, Result<Option<Box<Xts>>, ()>),
    /// The agent has taken the writer's lease.
    LeaseGranted {
        epoch: u64,
        /// What the last writer left.
        handoff: WriterHandoff,
        /// The catalog's state, from no earlier than the grant.
        state: Arc<CatalogState>,
    },
    /// The request for the lease has been withdrawn before it was granted.
    LeaseRequestWithdrawn,
    /// Another host has taken this volume.
    Revoked(Uuid),
    /// Every volume that was lost up to this generation of the host's lease has been revoked, so
    /// the others are known to be this host's for that generation.
    GenerationConfirmed(u64),
    /// Starts a flush, and drops the sender once every target that has commands has ended one. If
    /// the reactor is stopped before that, it does not wait for the targets that have not.
    Probe(Sender<()>),
    /// Flushes, gives up the lease and stops.
    Stop,
    /// Stops without waiting for any target.
    StopNow,
}

/// What a reactor and the holders of its handle both see.
#[derive(Default)]
pub(super) struct SharedStatus {
    /// Whether a VMM is attached.
    pub(super) has_vmm: AtomicBool,
    /// How many VMMs have had the device.
    pub(super) vmms: AtomicUsize,
    /// How many threads serve queues.
    pub(super) workers: AtomicUsize,
    /// Whether the reactor's thread has ended.
    pub(super) has_stopped: AtomicBool,
    /// How many [`Pin`]s exist.
    pins: AtomicUsize,
}

impl SharedStatus {
    pub(super) fn is_pinned(&self) -> bool {
        self.pins.load(Relaxed) > 0
    }
}

/// Sends events and commands to a device's reactor.
#[derive(Clone)]
pub(super) struct ReactorHandle {
    events: Sender<ReactorEvent>,
    waker: Waker,
    status: Arc<SharedStatus>,
}

/// The reactor's end of a [`ReactorHandle`].
pub(super) struct ReactorInbox {
    pub(super) events: Receiver<ReactorEvent>,
    /// It is woken after each event.
    pub(super) waker: Waker,
    pub(super) status: Arc<SharedStatus>,
}

impl ReactorHandle {
    pub(super) fn new() -> std::io::Result<(Self, ReactorInbox)> {
        let (sender, receiver) = mpsc::channel();
        let handle = Self { events: sender, waker: Waker::new()?, status: Arc::default() };
        let inbox = ReactorInbox {
            events: receiver,
            waker: handle.waker.clone(),
            status: handle.status.clone(),
        };
        Ok((handle, inbox))
    }

    pub(super) fn send(&self, event: ReactorEvent) {
        // If the reactor has stopped, whoever waits for an answer sees its sender dropped.
        let _ = self.events.send(event);
        self.waker.wake();
    }

    pub(super) fn command(&self, command: ReactorCommand) {
        self.send(ReactorEvent::Command(command));
    }

    pub(super) fn status(&self) -> &SharedStatus {
        &self.status
    }

    pub(super) fn pin(&self) -> Pin {
        self.status.pins.fetch_add(1, Relaxed);
        self.waker.wake();
        Pin { status: self.status.clone(), waker: self.waker.clone() }
    }
}

/// While one of these exists, the reactor wants the writer's lease whatever its guest does.
pub struct Pin {
    status: Arc<SharedStatus>,
    waker: Waker,
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.status.pins.fetch_sub(1, Relaxed);
        self.waker.wake();
    }
}
