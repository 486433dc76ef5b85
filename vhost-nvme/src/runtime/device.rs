//! Starting a device's two threads, and asking things of them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread::{Builder, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use uuid::Uuid;
use vhost_nvme_catalog::{DeviceKind, DeviceRecord, Run, State, VolumeState};
use vhost_nvme_frontend::NamespaceRequest;
use vhost_nvme_frontend::blk::{Blk, Disk};
use vhost_nvme_frontend::crew::Workers;
use vhost_nvme_frontend::nvme::{Controller, Nvme};
use vhost_nvme_volume::{Nsid, Task, TaskReply};

use super::FrontEnd;
use super::agent::{AgentHandle, DeviceAgent, Errand, Job, Unrecorded};
use super::commands::{Pin, ReactorCommand, ReactorEvent, ReactorHandle};
use super::reactor::Reactor;
use super::reconciler::Reconciler;
use super::vmm_slot::VmmSlot;
use crate::cancel::{self, Cancellation};
use crate::node::Node;
use crate::supervisor::VmmListener;

/// How long a device has to carry out what it is asked.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Takes what a guest wants done with its own namespaces. It must not block.
pub type Manager = Box<dyn Fn(NamespaceRequest) + Send>;

/// How a device runs.
#[derive(Clone, Default)]
pub struct Options {
    pub poll: bool,
    pub workers: Workers,
    /// How long I/O waits for a target that is out of reach, unless that is for ever.
    pub io_timeout: Option<Duration>,
    pub read_only: bool,
    /// Which of its volumes a virtio-blk device serves, if it has several.
    pub volume: Option<String>,
}

/// The way to a running device.
#[derive(Clone)]
pub struct Handle {
    reactor: ReactorHandle,
    agent: AgentHandle,
}

/// A running device. Dropping it flushes and stops it.
pub struct Device {
    pub id: Uuid,
    pub handle: Handle,
    /// Where the VMM connects.
    pub socket: Option<String>,
    reactor: Option<JoinHandle<()>>,
    agent: Option<JoinHandle<()>>,
    /// Ends the keeper's waits for targets.
    stopping: Cancellation,
}

/// While it exists, the guest's new commands on a volume wait.
pub struct Pause<'a> {
    reactor: &'a ReactorHandle,
    pub volume: Uuid,
}

impl Pause<'_> {
    /// Waits for the commands in flight, and returns whether they ended in time.
    pub fn wait_until_idle(&self, patience: Duration) -> Result<bool> {
        let start = Instant::now();
        loop {
            let (answer, answered) = mpsc::channel();
            self.reactor.tell(ReactorEvent::Pause(self.volume, answer));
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
        self.reactor.tell(ReactorEvent::WithdrawTasks(self.volume));
        self.reactor.tell(ReactorEvent::Resume(self.volume));
    }
}

fn front_end(
    node: &Node,
    state: &State,
    device: &DeviceRecord,
    options: &mut Options,
) -> Result<Box<dyn FrontEnd>> {
    if device.kind == DeviceKind::Nvme {
        let controller = Controller::new(device.id, super::records::health_from(device.health));
        return Ok(Box::new(Nvme::new(controller, node.guest_views.of_device(device))));
    }
    let is_it = |name: &String| options.volume.as_ref().is_none_or(|chosen| chosen == name);
    let attachment = device.namespaces.values().find(|attachment| is_it(&attachment.volume));
    let attachment = attachment.context("its volume is attached to another device; detach it")?;
    let volume = &state.volumes[&attachment.volume];
    ensure!(
        volume.state != VolumeState::Erasing,
        "an NVMe format was interrupted; serve the volume as NVMe once to finish it"
    );
    options.volume = Some(volume.name.clone());
    let disk = Disk {
        id: volume.id,
        blocks: volume.blocks,
        geometry: volume.geometry,
        read_only: options.read_only || attachment.read_only,
        write_cache: volume.write_cache,
    };
    Ok(Box::new(Blk::new(disk, Nsid::FIRST)))
}

impl Device {
    /// Starts a device of the catalog, for VMMs that come to `vmm_listener`.
    pub fn start(
        node: &Arc<Node>,
        name: &str,
        vmm_listener: Option<VmmListener>,
        mut options: Options,
        manager: Manager,
    ) -> Result<Self> {
        let state = node.catalog.cached();
        let (record, socket) =
            (state.device(name)?, vmm_listener.as_ref().map(|it| it.path.clone()));
        let vmm_slot = vmm_listener.map(|it| {
            front_end(node, &state, record, &mut options).map(|end| VmmSlot::new(end, it))
        });
        let (vmm_slot, id) = (vmm_slot.transpose()?, record.id);
        let ((reactor, inbox), (jobs, queue)) = (ReactorHandle::new()?, mpsc::channel());
        let handle =
            Handle { reactor: reactor.clone(), agent: AgentHandle { jobs, note: Arc::default() } };
        let only = options.volume.clone();
        let mut device_agent = DeviceAgent {
            reconciler: Reconciler::new(
                node.clone(),
                reactor.clone(),
                handle.agent.clone(),
                id,
                only,
                options.read_only,
            ),
            node: node.clone(),
            device: id,
            reactor: reactor.clone(),
            manager,
            note: handle.agent.note.clone(),
            noted: None,
            waiting: None,
            unrecorded: Unrecorded::default(),
        };
        device_agent.follow(false)?;
        let inline =
            if vmm_slot.is_some() { node.own_targets.take_in_memory()? } else { Vec::new() };
        let (agent, host_lease) = (handle.agent.clone(), node.host_lease.clone());
        let span = tracing::error_span!("device", name);
        let stopping = Cancellation::default();
        let mut device =
            Self { id, handle, socket, reactor: None, agent: None, stopping: stopping.clone() };
        let keeping = span.clone();
        device.agent = Some(
            Builder::new()
                .name("keeper".into())
                .spawn(move || keeping.in_scope(|| stopping.scope(|| device_agent.run(&queue))))?,
        );
        device.reactor = Some(Builder::new().name("worker".into()).spawn(move || {
            let _entered = span.enter();
            let reactor = Reactor::new(
                (id, &options),
                (reactor, inbox),
                (agent, host_lease),
                vmm_slot,
                inline,
            );
            if let Err(error) = reactor.and_then(Reactor::run) {
                tracing::error!("the worker has stopped: {error:#}");
            }
        })?);
        Ok(device)
    }

    /// Whether a thread has ended unasked.
    pub fn has_failed(&self) -> bool {
        [&self.reactor, &self.agent].into_iter().flatten().any(JoinHandle::is_finished)
    }

    /// Starts to stop it, so that several can do so at once.
    pub fn begin_to_stop(&self) {
        self.handle.reactor.tell(ReactorEvent::Stop);
        self.stopping.cancel();
    }

    /// Waits for the worker's last flush, but cuts it short if the caller's work is cancelled.
    fn join_worker(&mut self) {
        let Some(reactor) = self.reactor.take() else { return };
        while !reactor.is_finished() {
            if cancel::sleep(Duration::from_millis(1)).is_err() {
                self.handle.reactor.tell(ReactorEvent::StopNow);
                break;
            }
        }
        // A panic has been reported already.
        let _ = reactor.join();
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        self.begin_to_stop();
        self.join_worker();
        self.handle.reactor.flags.has_stopped.store(true, Relaxed);
        self.handle.agent.send(Job::Stop);
        let _ = self.agent.take().map(JoinHandle::join);
    }
}

impl Handle {
    /// Waits for an answer from either thread.
    pub fn wait<T>(answer: &Receiver<T>) -> Result<T> {
        cancel::receive(answer, PATIENCE)?.map_err(|error| match error {
            RecvTimeoutError::Disconnected => anyhow!("the device has stopped"),
            RecvTimeoutError::Timeout => anyhow!(
                "the volume's I/O has not ended within {PATIENCE:?}; `vhost-nvme status` shows \
                 which target it waits for"
            ),
        })
    }

    fn run(&self, errand: Errand) -> Result<bool> {
        let (answer, answered) = mpsc::channel();
        self.agent.send(Job::Run(errand, answer));
        let is_leased = Self::wait(&answered)??;
        let (answer, answered) = mpsc::channel();
        self.command(ReactorCommand::Report(answer));
        Self::wait(&answered).map(|()| is_leased)
    }

    /// Says that the catalog has changed.
    pub fn notify_catalog_changed(&self) {
        self.agent.send(Job::Look);
    }

    /// Waits until the worker does as the catalog says. Returns whether it has the lease.
    pub fn reconcile(&self) -> Result<bool> {
        self.run(Errand::Nothing)
    }

    /// Flushes and closes a volume while `detach` takes it from the device.
    pub fn close_during<T>(&self, volume: Uuid, detach: impl FnOnce() -> Result<T>) -> Result<T> {
        let outcome = self.run(Errand::Leave(volume, true)).and_then(|_| detach());
        self.agent.send(Job::Run(Errand::Leave(volume, false), mpsc::channel().0));
        outcome
    }

    /// Fails a volume's commands while `detach` takes it from the device. It waits for no target,
    /// so writes that were in flight may yet land.
    pub fn abandon<T>(&self, volume: Uuid, detach: impl FnOnce() -> Result<T>) -> Result<T> {
        let (answer, answered) = mpsc::channel();
        self.agent.send(Job::Run(Errand::Leave(volume, true), mpsc::channel().0));
        self.reactor.tell(ReactorEvent::Abandon(volume, answer));
        let outcome = cancel::shielded(|| Self::wait(&answered)).and_then(|()| detach());
        self.agent.send(Job::Run(Errand::Leave(volume, false), mpsc::channel().0));
        outcome
    }

    /// Makes the guest's new commands on a volume wait.
    pub fn pause(&self, volume: Uuid) -> Pause<'_> {
        self.reactor.tell(ReactorEvent::Pause(volume, mpsc::channel().0));
        Pause { reactor: &self.reactor, volume }
    }

    /// Gives rows of a volume a mirror or, with no runs, ends the one that they have.
    pub fn mirror(&self, volume: Uuid, runs: Vec<Run>) -> Result<()> {
        self.run(Errand::Mirror(volume, runs)).map(drop)
    }

    pub fn serves(&self, volume: Uuid) -> Result<bool> {
        let (answer, answered) = mpsc::channel();
        self.agent.send(Job::Serves(volume, answer));
        Self::wait(&answered)
    }

    /// Has the worker find out which of its targets answer, while it goes on serving. The channel
    /// closes once all have. If the device is stopped before that, it does not wait for the rest.
    pub fn probe_targets(&self) -> Receiver<()> {
        let (sender, closed) = mpsc::channel();
        self.reactor.tell(ReactorEvent::Probe(sender));
        closed
    }

    pub fn command(&self, command: ReactorCommand) {
        self.reactor.command(command);
    }

    pub fn submit(&self, task: Task, ended: TaskReply) {
        self.reactor.tell(ReactorEvent::Task(task, ended));
    }

    /// Says that nobody waits for a volume's tasks any longer.
    pub fn withdraw_tasks(&self, volume: Uuid) {
        self.reactor.tell(ReactorEvent::WithdrawTasks(volume));
    }

    pub fn pin(&self) -> Pin {
        self.reactor.pin()
    }

    /// How many VMMs have had the device.
    pub fn vmms(&self) -> usize {
        self.reactor.flags.vmms.load(Relaxed)
    }

    /// How many workers have queues.
    pub fn workers(&self) -> usize {
        self.reactor.flags.workers.load(Relaxed)
    }

    pub fn has_stopped(&self) -> bool {
        self.reactor.flags.has_stopped.load(Relaxed)
    }

    pub fn has_vmm(&self) -> bool {
        self.reactor.flags.has_vmm.load(Relaxed)
    }
}
