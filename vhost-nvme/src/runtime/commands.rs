//! How other threads tell a worker what to do.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::mpsc::{self, Receiver, Sender};

use uuid::Uuid;
use vhost_nvme_catalog::{State, WriterHandoff};
use vhost_nvme_crypto::xts::Xts;
use vhost_nvme_frontend::{NamespaceError, NamespaceQuota};
use vhost_nvme_sys::poller::Waker;
use vhost_nvme_volume::{Change, FormatRecord, Move, Opening, Task, TaskReply};

use super::links::Endpoint;

/// These are carried out in turn, although one may have to wait for commands in flight.
pub enum ReactorCommand {
    /// Adds a target, or gives it a new route.
    Connect(usize, Box<Endpoint>),
    Forget(usize),
    /// Says which targets the volumes have been moved from.
    Moves(Vec<Move>),
    Open(Box<Opening>),
    Change(Uuid, Change),
    Offer(NamespaceQuota),
    /// The outcome of the guest's last request.
    Answer(Result<u32, NamespaceError>),
    /// Says that every earlier order is carried out.
    Report(Sender<()>),
}

/// These never wait, since an [`ReactorCommand`] may be waiting for them.
pub(super) enum ReactorEvent {
    ReactorCommand(ReactorCommand),
    Task(Task, TaskReply),
    /// Nobody waits for this volume's tasks any longer.
    WithdrawTasks(Uuid),
    /// Keeps the guest's commands from a volume. Answered with whether none is in flight.
    Pause(Uuid, Sender<bool>),
    Resume(Uuid),
    /// Fails a volume's commands, even those that a target has yet to answer, and then says so.
    Abandon(Uuid, Sender<()>),
    /// A record, with the new cipher if it asked for one, or that it could not be stored.
    Recorded(FormatRecord, Result<Option<Box<Xts>>, ()>),
    Leased {
        epoch: u64,
        handoff: WriterHandoff,
        state: Arc<State>,
    },
    /// The answer to a withdrawal, if the lease had not been granted.
    Withdrawn,
    /// Another host has this volume.
    Revoked(Uuid),
    /// Every volume that was lost up to this generation of the term has been revoked.
    Confirmed(u64),
    /// Starts a flush, and drops the sender once every target that has work has ended some of it.
    /// A stop that comes first does not wait for the others.
    Probe(Sender<()>),
    Stop,
    /// Stops without waiting for any target.
    StopNow,
}

/// What a worker and those who have its port both see.
#[derive(Default)]
pub(super) struct Flags {
    pub(super) has_vmm: AtomicBool,
    /// How many VMMs have had the device.
    pub(super) vmms: AtomicUsize,
    /// How many workers have queues.
    pub(super) workers: AtomicUsize,
    pub(super) has_stopped: AtomicBool,
    pins: AtomicUsize,
}

impl Flags {
    pub(super) fn is_pinned(&self) -> bool {
        self.pins.load(Relaxed) > 0
    }
}

/// The way to a worker.
#[derive(Clone)]
pub(super) struct ReactorHandle {
    event: Sender<ReactorEvent>,
    pub(super) waker: Waker,
    pub(super) flags: Arc<Flags>,
}

impl ReactorHandle {
    pub(super) fn new() -> std::io::Result<(Self, Receiver<ReactorEvent>)> {
        let (event, inbox) = mpsc::channel();
        Ok((Self { event, waker: Waker::new()?, flags: Arc::default() }, inbox))
    }

    pub(super) fn tell(&self, event: ReactorEvent) {
        // If the worker has stopped, whoever waits for an answer sees its sender dropped.
        let _ = self.event.send(event);
        self.waker.wake();
    }

    pub(super) fn command(&self, command: ReactorCommand) {
        self.tell(ReactorEvent::ReactorCommand(command));
    }

    pub(super) fn pin(&self) -> Pin {
        self.flags.pins.fetch_add(1, Relaxed);
        self.waker.wake();
        Pin(self.flags.clone(), self.waker.clone())
    }
}

/// While one exists, the worker wants the writer's lease whatever its guest does.
pub struct Pin(Arc<Flags>, Waker);

impl Drop for Pin {
    fn drop(&mut self) {
        self.0.pins.fetch_sub(1, Relaxed);
        self.1.wake();
    }
}
