//! How the rest of the daemon asks things of a running device.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use uuid::Uuid;
use vhost_nvme_catalog::Run;
use vhost_nvme_volume::{Task, TaskReply};

use super::commands::{Pin, ReactorCommand, ReactorEvent, ReactorHandle};
use super::jobs::{Adjustment, AgentHandle, Job};
use crate::cancel;

/// How long a device has to carry out what it is asked.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Sends requests to a running device's two threads. It does not keep the device running.
#[derive(Clone)]
pub struct Handle {
    reactor: ReactorHandle,
    agent: AgentHandle,
}

impl Handle {
    pub(super) fn new(reactor: ReactorHandle, agent: AgentHandle) -> Self {
        Self { reactor, agent }
    }

    pub(super) fn reactor(&self) -> &ReactorHandle {
        &self.reactor
    }

    pub(super) fn agent(&self) -> &AgentHandle {
        &self.agent
    }

    /// Waits for an answer from either thread, for at most [`PATIENCE`].
    pub fn wait<T>(answer: &Receiver<T>) -> Result<T> {
        cancel::receive(answer, PATIENCE)?.map_err(|error| match error {
            RecvTimeoutError::Disconnected => anyhow!("the device has stopped"),
            RecvTimeoutError::Timeout => anyhow!(
                "the volume's I/O has not ended within {PATIENCE:?}; `vhost-nvme status` shows \
                 which target it waits for"
            ),
        })
    }

    /// Has the agent make an adjustment, and waits until the reactor has carried out the commands
    /// that follow from it. Returns whether the device has the writer's lease.
    fn adjust(&self, adjustment: Adjustment) -> Result<bool> {
        let is_leased = Self::wait(&self.agent.reconcile(adjustment))??;
        let (answer, answered) = mpsc::channel();
        self.command(ReactorCommand::Barrier(answer));
        Self::wait(&answered)?;
        Ok(is_leased)
    }

    /// Tells the device that the catalog has changed, without waiting for it to follow.
    pub fn notify_catalog_changed(&self) {
        self.agent.send(Job::Wake);
    }

    /// Waits until the device serves what the catalog says. Returns whether it has the lease.
    pub fn reconcile(&self) -> Result<bool> {
        self.adjust(Adjustment::Nothing)
    }

    /// Flushes and closes a volume, and keeps it closed while `detach` takes it from the device.
    pub fn close_during<T>(&self, volume: Uuid, detach: impl FnOnce() -> Result<T>) -> Result<T> {
        let outcome = self.adjust(Adjustment::KeepClosed(volume)).and_then(|_| detach());
        self.agent.reconcile(Adjustment::AllowOpen(volume));
        outcome
    }

    /// Fails a volume's commands while `detach` takes it from the device. It waits for no target,
    /// so writes that were in flight may yet land.
    pub fn abandon<T>(&self, volume: Uuid, detach: impl FnOnce() -> Result<T>) -> Result<T> {
        let (answer, answered) = mpsc::channel();
        self.agent.reconcile(Adjustment::KeepClosed(volume));
        self.reactor.send(ReactorEvent::Abandon(volume, answer));
        let outcome = cancel::shielded(|| Self::wait(&answered)).and_then(|()| detach());
        self.agent.reconcile(Adjustment::AllowOpen(volume));
        outcome
    }

    /// Makes the guest's new commands on a volume wait.
    pub fn pause(&self, volume: Uuid) -> Pause<'_> {
        let (answer, _) = mpsc::channel();
        self.reactor.send(ReactorEvent::Pause(volume, answer));
        Pause { reactor: &self.reactor, volume }
    }

    /// Gives rows of a volume a mirror or, with no runs, ends the one that they have.
    pub fn mirror(&self, volume: Uuid, runs: Vec<Run>) -> Result<()> {
        self.adjust(Adjustment::Mirror(volume, runs)).map(drop)
    }

    /// Whether the device serves a volume.
    pub fn serves(&self, volume: Uuid) -> Result<bool> {
        let (answer, answered) = mpsc::channel();
        self.agent.send(Job::Serves(volume, answer));
        Self::wait(&answered)
    }

    /// Has the reactor find out which of its targets answer, while it goes on serving. The channel
    /// closes once all have. If the device is stopped before that, it does not wait for the rest.
    pub fn probe_targets(&self) -> Receiver<()> {
        let (sender, closed) = mpsc::channel();
        self.reactor.send(ReactorEvent::Probe(sender));
        closed
    }

    /// Queues a command for the reactor.
    pub fn command(&self, command: ReactorCommand) {
        self.reactor.command(command);
    }

    /// Queues a task, which is sent to `reply` when it has ended.
    pub fn submit(&self, task: Task, reply: TaskReply) {
        self.reactor.send(ReactorEvent::Task(task, reply));
    }

    /// Says that nobody waits for a volume's tasks any longer.
    pub fn withdraw_tasks(&self, volume: Uuid) {
        self.reactor.send(ReactorEvent::WithdrawTasks(volume));
    }

    /// Has the device take the writer's lease, and keep it until the pin is dropped.
    pub fn pin(&self) -> Pin {
        self.reactor.pin()
    }

    /// How many VMMs have had the device.
    pub fn vmms(&self) -> usize {
        self.reactor.status().vmms.load(Relaxed)
    }

    /// How many threads serve its queues.
    pub fn workers(&self) -> usize {
        self.reactor.status().workers.load(Relaxed)
    }

    /// Whether the device has been stopped, and its reactor has ended.
    pub fn has_stopped(&self) -> bool {
        self.reactor.status().has_stopped.load(Relaxed)
    }

    /// Whether a VMM is attached.
    pub fn has_vmm(&self) -> bool {
        self.reactor.status().has_vmm.load(Relaxed)
    }
}

/// While this exists, the guest's new commands on a volume wait. Dropping it also withdraws the
/// volume's tasks.
pub struct Pause<'a> {
    reactor: &'a ReactorHandle,
    /// The UUID of the volume.
    pub volume: Uuid,
}

impl Pause<'_> {
    /// Waits for the commands in flight, and returns whether they ended in time.
    pub fn wait_until_idle(&self, patience: Duration) -> Result<bool> {
        let start = Instant::now();
        loop {
            let (answer, answered) = mpsc::channel();
            self.reactor.send(ReactorEvent::Pause(self.volume, answer));
            let is_idle = Handle::wait(&answered)?;
            if is_idle || start.elapsed() >= patience {
                return Ok(is_idle);
            }
            cancel::check()?;
            std::thread::sleep(start.elapsed().clamp(Duration::from_micros(200), cancel::TICK));
        }
    }
}

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.reactor.send(ReactorEvent::WithdrawTasks(self.volume));
        self.reactor.send(ReactorEvent::Resume(self.volume));
    }
}
