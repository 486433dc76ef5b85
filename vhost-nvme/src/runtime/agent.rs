//! The thread that does a device's business with the catalog, so that the worker never waits for a
//! disk, for etcd or for another daemon.

use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use uuid::Uuid;
use vhost_nvme_catalog::{
    DeviceRecord, Run, State, VolumeRecord, VolumeState, WriterHandoff, is_from_a_fast_clock,
};
use vhost_nvme_crypto::xts::Xts;
use vhost_nvme_frontend::NamespaceRequest;
use vhost_nvme_sys::sync::lock;
use vhost_nvme_volume::FormatRecord;

use super::commands::{ReactorEvent, ReactorHandle};
use super::reconciler::Reconciler;
use super::{Manager, StateUpdate};
use crate::node::{GrantSuperseded, Node};

/// How often something that failed is tried again.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// How often a lease that another daemon has is tried.
const LEASE_INTERVAL: Duration = Duration::from_millis(5);
/// How long that goes on before it is worth a line in the log. A migration takes less.
const LEASE_PATIENCE: Duration = Duration::from_secs(2);
/// How long a dialer waits for a later epoch. Its association lasts longer than that in silence.
const CATCH_UP_PATIENCE: Duration = Duration::from_secs(3);
/// A guest can have no more notes stored than one in this time.
const NOTE_INTERVAL: Duration = Duration::from_millis(250);

/// Something for the keeper to do to its roster, before it follows the catalog again.
pub(super) enum Errand {
    Nothing,
    /// Closes a volume that is still attached or, with false, opens it again if it still is.
    Leave(Uuid, bool),
    Mirror(Uuid, Vec<Run>),
    /// Gives the lease an epoch later than this one, which a target has.
    CatchUp(u64),
}

pub(super) enum Job {
    Format(FormatRecord),
    /// Answered by [`ReactorEvent::Leased`], however long that takes, unless `Withdraw` comes first.
    Acquire,
    /// Gives the lease up.
    Release(WriterHandoff),
    /// Strikes these targets from the last writer's legacy, or the next worker would inherit it too.
    Settled(u64),
    Withdraw,
    /// Only wakes the keeper, which then finds a new note or a new state of the catalog.
    Look,
    Manage(NamespaceRequest),
    /// Answered, once the worker has its orders, with whether the lease is held.
    Run(Errand, Sender<Result<bool>>),
    /// Answered with whether the worker has this volume.
    Serves(Uuid, Sender<bool>),
    Stop,
}

/// The way to a keeper.
#[derive(Clone)]
pub(super) struct AgentHandle {
    pub(super) jobs: Sender<Job>,
    /// Only a front end's newest note waits to be stored, however fast a guest makes them.
    pub(super) note: Arc<Mutex<Option<StateUpdate>>>,
}

impl AgentHandle {
    pub(super) fn send(&self, job: Job) {
        // If the keeper has stopped, whoever waits for an answer sees its sender dropped.
        let _ = self.jobs.send(job);
    }

    /// Asks for an epoch later than a target's, and waits a while for the roster to have it.
    pub(super) fn catch_up(&self, epoch: u64) {
        let (answer, answered) = std::sync::mpsc::channel();
        self.send(Job::Run(Errand::CatchUp(epoch), answer));
        if let Ok(Err(error)) = answered.recv_timeout(CATCH_UP_PATIENCE) {
            tracing::warn!("{error:#}");
        }
    }

    pub(super) fn note(&self, note: StateUpdate) {
        if lock(&self.note).replace(note).is_none() {
            self.send(Job::Look);
        }
    }
}

/// Changes to the lease that the catalog has yet to take. They are tried until it does, since
/// another daemon may be waiting for them.
#[derive(Default)]
pub(super) struct Unrecorded {
    /// The targets to strike from the last writer's legacy.
    settled: u64,
    /// Whether the catalog may name this process as the holder, although the worker has no lease.
    release: bool,
    /// What the worker left for the next writer, if it had the lease.
    handoff: Option<WriterHandoff>,
}

/// The thread's side.
pub(super) struct DeviceAgent {
    pub(super) node: Arc<Node>,
    pub(super) device: Uuid,
    pub(super) reactor: ReactorHandle,
    pub(super) reconciler: Reconciler,
    pub(super) manager: Manager,
    pub(super) note: Arc<Mutex<Option<StateUpdate>>>,
    pub(super) noted: Option<Instant>,
    /// While the lease is wanted: when to say so in the log, unless that is done.
    pub(super) waiting: Option<Option<Instant>>,
    pub(super) unrecorded: Unrecorded,
}

fn device_in(state: &mut State, id: Uuid) -> Option<&mut DeviceRecord> {
    state.devices.values_mut().find(|device| device.id == id)
}

impl DeviceAgent {
    pub(super) fn run(mut self, jobs: &Receiver<Job>) {
        let (mut pause, mut complaint) = (Duration::MAX, None);
        loop {
            let job = match jobs.recv_timeout(pause) {
                Err(RecvTimeoutError::Timeout) => Job::Look,
                job => job.unwrap_or(Job::Stop),
            };
            let stopping = matches!(job, Job::Stop);
            let noted = self.store_note(stopping || matches!(job, Job::Release(_)));
            let done = noted.and(self.work(job));
            let failure = done.err().map(|error| format!("{error:#}"));
            if let Some(message) = failure.as_ref().filter(|_| failure != complaint) {
                tracing::error!("{message}");
            }
            pause = match () {
                () if stopping => return,
                () if failure.is_some() => RETRY_INTERVAL,
                () if self.waiting.is_some() => LEASE_INTERVAL,
                () if lock(&self.note).is_some() => NOTE_INTERVAL,
                () => Duration::MAX,
            };
            complaint = failure;
        }
    }

    fn work(&mut self, job: Job) -> Result<()> {
        match job {
            Job::Format(record) => {
                let stored = self.store(record).context("cannot record a format");
                let (answer, outcome) =
                    stored.map_or_else(|it| (Err(()), Err(it)), |it| (Ok(it), Ok(())));
                self.reactor.tell(ReactorEvent::Recorded(record, answer));
                outcome?;
            }
            Job::Acquire => self.waiting = Some(Some(Instant::now() + LEASE_PATIENCE)),
            Job::Withdraw => {
                if self.waiting.take().is_some() {
                    self.reactor.tell(ReactorEvent::Withdrawn);
                }
            }
            Job::Release(handoff) => {
                // A writer that could not flush has a target that is away, and must not wait for it.
                self.reconciler.stamp_last_writes(|_| handoff.unflushed.is_empty());
                self.reconciler.epoch = None;
                self.unrecorded = Unrecorded { settled: 0, release: true, handoff: Some(handoff) };
                return self.record_lease();
            }
            Job::Settled(targets) => self.unrecorded.settled |= targets,
            Job::Look => {}
            Job::Manage(request) => (self.manager)(request),
            Job::Run(errand, answer) => {
                let outcome = self.run_errand(errand);
                drop(answer.send(outcome.map(|()| self.reconciler.epoch.is_some())));
            }
            Job::Serves(id, answer) => {
                // The volume may have only just been attached. A failure is met again below.
                let _ = self.follow(true);
                let _ = answer.send(self.reconciler.serves(id));
            }
            Job::Stop => return self.record_lease(),
        }
        // A new lease must start from the legacy of the last.
        let recorded = self.record_lease();
        if recorded.is_ok() && self.waiting.is_some() {
            return self.acquire();
        }
        recorded.and(self.follow(true))
    }

    fn run_errand(&mut self, errand: Errand) -> Result<()> {
        match errand {
            Errand::Nothing => {}
            Errand::Leave(id, true) => {
                self.reconciler.stamp_last_writes(|volume| volume == id);
                self.reconciler.leaving.insert(id);
            }
            Errand::Leave(id, false) => drop(self.reconciler.leaving.remove(&id)),
            Errand::CatchUp(epoch) => drop(self.catch_up(epoch)?),
            Errand::Mirror(id, runs) => {
                // Another volume's failure is logged when it is tried again.
                let _ = self.follow(true);
                return self.reconciler.mirror(&self.node.catalog.cached(), id, runs);
            }
        }
        self.follow(true)
    }

    pub(super) fn follow(&mut self, granting: bool) -> Result<()> {
        loop {
            let generation = self.node.host_lease.generation();
            let followed =
                self.reconciler.follow(&self.node.catalog.cached(), generation, granting);
            match followed.as_ref().err().and_then(|error| error.downcast_ref()) {
                Some(&GrantSuperseded(epoch))
                    if is_from_a_fast_clock(epoch) && self.catch_up(epoch)? => {}
                _ => return followed,
            }
        }
    }

    /// Gives the lease an epoch later than one that a target has, as a catalog restored from a
    /// backup must if the clock was fast in between. Returns whether it did.
    ///
    /// The roster uses the new epoch only with a state at least as new, so it takes no volume back
    /// that the catalog has given to another device.
    fn catch_up(&mut self, seen: u64) -> Result<bool> {
        if self.reconciler.epoch.is_none_or(|epoch| epoch > seen) {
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
        self.reconciler.epoch = Some(epoch);
        Ok(true)
    }

    /// Takes the lease, unless another living process has it, or a task has one of the volumes. A
    /// guest that knows that volume then waits, where it would otherwise find it gone.
    fn acquire(&mut self) -> Result<()> {
        let catalog = &self.node.catalog;
        let lease = catalog.change(|state| {
            // A device that has been deleted is about to be stopped.
            let Some(holder) = device_in(state, self.device).map(|it| it.holder) else {
                return Ok(None);
            };
            if self.reconciler.awaits_task(state) {
                return Ok(None);
            }
            if let Some(holder) = holder.filter(|&holder| holder != catalog.me)
                && catalog.is_alive(holder)?
            {
                return Ok(None);
            }
            let (epoch, device) =
                (state.next_epoch(), device_in(state, self.device).context("the device has gone")?);
            // The unflushed writes stay on record until they are settled, in case of a kill.
            let handoff = device.handoff.clone();
            (device.holder, device.epoch, device.handoff.has_unanswered_writes) =
                (Some(catalog.me), epoch, true);
            Ok(Some((epoch, handoff)))
        });
        // A change that fails may still have taken effect.
        self.unrecorded.release = lease.is_err();
        let Some((epoch, handoff)) = lease.context("cannot take the writer's lease")? else {
            if let Some(overdue) = &mut self.waiting
                && overdue.take_if(|at| Instant::now() >= *at).is_some()
            {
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
            return self.follow(true);
        };
        (self.reconciler.epoch, self.waiting) = (Some(epoch), None);
        // First, so that the new writer knows every size and every chunk that the last one did.
        let followed = self.follow(false);
        self.reactor.tell(ReactorEvent::Leased {
            epoch,
            handoff,
            state: self.node.catalog.cached(),
        });
        followed
    }

    /// Gives the catalog what is [`Unrecorded`].
    fn record_lease(&mut self) -> Result<()> {
        let Unrecorded { settled, release, ref handoff } = self.unrecorded;
        if settled == 0 && !release {
            return Ok(());
        }
        let catalog = &self.node.catalog;
        let recorded = catalog.change(|state| {
            // An earlier try may have taken effect, and another daemon the lease since.
            let ours = device_in(state, self.device).filter(|it| it.holder == Some(catalog.me));
            let Some(device) = ours else { return Ok(()) };
            device.handoff.unflushed.retain(|target, _| settled >> target & 1 == 0);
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
        self.unrecorded = Unrecorded::default();
        Ok(())
    }

    fn store_note(&mut self, at_once: bool) -> Result<()> {
        let is_due = at_once || self.noted.is_none_or(|then| then.elapsed() >= NOTE_INTERVAL);
        let Some(note) = lock(&self.note).take_if(|_| is_due) else { return Ok(()) };
        self.noted = Some(Instant::now());
        let stored = self.node.catalog.change(|state| {
            match note {
                StateUpdate::Health(health) => {
                    device_in(state, self.device)
                        .into_iter()
                        .for_each(|it| it.health = super::records::health_record(health));
                }
                StateUpdate::WriteCache { volume: id, enabled: on } => {
                    self.volume_in(state, id).into_iter().for_each(|it| it.write_cache = on);
                }
            }
            Ok(())
        });
        stored.inspect_err(|_| _ = lock(&self.note).get_or_insert(note))
    }

    /// A volume, if it is still the device's.
    fn volume_in<'a>(&self, state: &'a mut State, id: Uuid) -> Result<&'a mut VolumeRecord> {
        let attachments =
            self.reconciler.device(state).into_iter().flat_map(|it| it.namespaces.values());
        let mut names = attachments.map(|attachment| &attachment.volume);
        let name = names.find(|&name| state.volumes[name].id == id).cloned();
        state.volume_mut(&name.context("the volume has been detached")?)
    }

    fn store(&self, record: FormatRecord) -> Result<Option<Box<Xts>>> {
        self.node.catalog.change(|state| match record {
            FormatRecord::Begin { volume: id, format, new_key } => {
                let volume = self.volume_in(state, id)?;
                (volume.state, volume.format) = (VolumeState::Erasing, format);
                new_key.then(|| self.node.keys.make_volume_key(state, id).map(Box::new)).transpose()
            }
            FormatRecord::End { volume: id } => {
                self.volume_in(state, id)?.state = VolumeState::Ready;
                Ok(None)
            }
        })
    }
}
