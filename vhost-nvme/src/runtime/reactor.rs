//! The reactor: a device's event loop, which takes each of the guest's commands from start to
//! finish on one thread.
//!
//! Each pass has two halves. `step` lets the front end start and complete commands, and transmits
//! their tCMDs. Then the loop waits for descriptors, and `handle_ready` takes in the targets'
//! responses, the VMM's messages and the events from other threads.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use anyhow::Result;
use uuid::Uuid;
use vhost_nvme_catalog::{CatalogState, WriterHandoff};
use vhost_nvme_frontend::{FrontEnd, PollerHandle};
use vhost_nvme_remote::target::Target;
use vhost_nvme_sys::adaptive_poll::{AdaptivePoll, wait};
use vhost_nvme_sys::log_limiter::LogLimiter;
use vhost_nvme_sys::poller::{Interest, Poller, Ready};
use vhost_nvme_volume::{Change, MAX_TARGETS, Nsid, TargetSet, VolumeEngine};

use super::commands::{ReactorCommand, ReactorEvent, ReactorInbox};
use super::crew_leader::CrewLeader;
use super::jobs::{AgentHandle, Job};
use super::links::{Links, WAKER};
use super::options::Options;
use super::vmm_slot::VmmSlot;
use crate::node::{HostLease, TURN_INTERVAL};

/// How long stopping waits for the targets to flush.
const STOP_PATIENCE: Duration = Duration::from_secs(4);
/// The most rounds of packets in [`Reactor::finish_exchange`]. A write over Falcon takes fewer.
const EXCHANGE_ROUNDS: usize = 8;

// The poller's tokens. Those of the links and of the waker come before these.
const VMM_LISTENER: u64 = WAKER + 1;
const FIRST_INLINE_TARGET: u64 = WAKER + 2;
const FIRST_FRONT_END: u64 = FIRST_INLINE_TARGET + MAX_TARGETS as u64;

/// The state of the writer's lease. The targets are connected only while it is held.
#[derive(Clone, Copy, PartialEq, Eq)]
enum WriterLease {
    Free,
    /// The agent has been asked to take it.
    Requested,
    /// It is no longer wanted, although it may be granted before the agent hears that.
    Withdrawing,
    Held,
    /// It is no longer wanted, but is held until a last flush has ended.
    Flushing,
}

/// What a reactor is made from. It is sent to the reactor's thread.
pub(super) struct ReactorSetup {
    pub(super) device: Uuid,
    pub(super) options: Options,
    pub(super) inbox: ReactorInbox,
    pub(super) agent: AgentHandle,
    pub(super) host_lease: Arc<HostLease>,
    pub(super) vmm_slot: Option<VmmSlot>,
    pub(super) inline_targets: Vec<Target>,
}

pub(super) struct Reactor {
    poller: PollerHandle,
    inbox: ReactorInbox,
    /// The commands that have not been carried out. The first waits for I/O in flight.
    commands: VecDeque<ReactorCommand>,
    /// This must be dropped before `vmm_slot`, because the supervisor takes over the queues as soon
    /// as the VMM's socket closes, and no member of a crew may still be using them.
    crew_leader: CrewLeader,
    /// A device that has no guest, and only runs tasks, has none.
    vmm_slot: Option<VmmSlot>,
    engine: VolumeEngine,
    links: Links,
    agent: AgentHandle,
    writer_lease: WriterLease,
    /// Says how long this host is sure that no other has taken its volumes.
    host_lease: Arc<HostLease>,
    /// The generation of `host_lease` for which the open volumes are known to be this host's.
    confirmed_generation: u64,
    /// Targets in memory never block, so they run on this thread, which saves a switch of threads.
    inline_targets: Vec<Target>,
    /// Whether to stay awake while a VMM is attached, as mapped doorbells require.
    spin: bool,
    /// The sender of a [`ReactorEvent::Probe`], which is dropped once every target has answered.
    probe: Option<Sender<()>>,
    stopping: bool,
    /// Whether stopping waits for no target.
    stop_at_once: bool,
    log_limiter: LogLimiter,
}

impl Reactor {
    pub(super) fn new(setup: ReactorSetup) -> Result<Self> {
        let ReactorSetup { device, options, inbox, agent, host_lease, vmm_slot, inline_targets } =
            setup;
        let poller = Arc::new(Poller::new()?);
        poller.add(&inbox.waker, WAKER, Interest::READ)?;
        if let Some(listener) = vmm_slot.as_ref().and_then(VmmSlot::listener) {
            poller.add(listener, VMM_LISTENER, Interest::READ)?;
        }
        for (token, target) in (FIRST_INLINE_TARGET..).zip(&inline_targets) {
            poller.add(target, token, Interest::READ)?;
        }
        let mut reactor = Self {
            links: Links::new(device, poller.clone(), inbox.waker.clone(), options.io_timeout),
            crew_leader: CrewLeader::new(options.workers.0, options.poll, inbox.waker.clone()),
            poller: PollerHandle { poller, first_token: FIRST_FRONT_END },
            inbox,
            commands: VecDeque::new(),
            vmm_slot,
            engine: VolumeEngine::new(Instant::now()),
            agent,
            writer_lease: WriterLease::Free,
            host_lease,
            confirmed_generation: 0,
            inline_targets,
            spin: options.poll,
            probe: None,
            stopping: false,
            stop_at_once: false,
            log_limiter: LogLimiter::default(),
        };
        reactor.read_events();
        Ok(reactor)
    }

    /// Serves VMMs, one after another, until it is told to stop.
    pub(super) fn run(mut self) -> Result<()> {
        let mut now = Instant::now();
        let mut adaptive_poll = AdaptivePoll::new(now);
        let mut next_periodic_check = now;
        while !self.stopping {
            let progress = self.step(now);
            let sleep = !progress && adaptive_poll.should_sleep(now) && self.may_sleep(now);
            let ready = self.wait(if sleep { TURN_INTERVAL } else { Duration::ZERO }, now)?;
            now = Instant::now();
            self.engine.tick(now);
            adaptive_poll.note(now, sleep, progress || !ready.tokens().is_empty());
            self.handle_ready(ready.tokens())?;
            if !self.inline_targets.is_empty() && !ready.tokens().is_empty() {
                self.finish_exchange()?;
            }
            self.run_timers(now)?;
            if let Some(vmm_slot) = &mut self.vmm_slot {
                vmm_slot.check_memory(&mut self.engine);
                let status = &self.inbox.status;
                status.workers.store(self.crew_leader.workers(), Relaxed);
                status.vmms.store(vmm_slot.vmm_count(), Relaxed);
                status.has_vmm.store(vmm_slot.has_vmm(), Relaxed);
            }
            if now >= next_periodic_check {
                next_periodic_check = now + TURN_INTERVAL;
                self.links.periodic_check(&mut self.engine, now);
                for target in &mut self.inline_targets {
                    target.turn(Duration::ZERO)?;
                }
            }
        }
        self.stop()
    }

    fn front_end(&mut self) -> Option<&mut dyn FrontEnd> {
        Some(self.vmm_slot.as_mut()?.front_end())
    }

    /// Takes what has been sent to targets in memory to its end, before any new command starts.
    /// Otherwise the commands spread over the protocol's stages, and each system call carries few.
    fn finish_exchange(&mut self) -> Result<()> {
        for _ in 0..EXCHANGE_ROUNDS {
            let connections = self.engine.connections();
            if !connections.in_use().iter().any(|target| connections.has_commands(target)) {
                break;
            }
            self.links.transmit(&mut self.engine);
            match self.poller.poller.wait(Duration::ZERO)?.tokens() {
                [] => break,
                tokens => self.handle_ready(tokens)?,
            }
        }
        Ok(())
    }

    /// Runs the transports' timers that are due.
    fn run_timers(&mut self, now: Instant) -> Result<()> {
        self.links.run_timers(&mut self.engine, now);
        for target in &mut self.inline_targets {
            if target.deadline().is_some_and(|due| due <= now) {
                target.turn(Duration::ZERO)?;
            }
        }
        Ok(())
    }

    /// Waits for a descriptor, but not past a deadline of a transport, a limit or a crew.
    fn wait(&mut self, longest: Duration, now: Instant) -> std::io::Result<Ready> {
        let deadlines = self.inline_targets.iter_mut().map(Target::deadline);
        let ours = [self.engine.deadline(), self.links.deadline(), self.crew_leader.deadline()];
        wait(&self.poller.poller, longest, deadlines.chain(ours).flatten().min(), now)
    }

    /// Moves every command on as far as it can go. Returns whether any moved.
    fn step(&mut self, now: Instant) -> bool {
        let mut progress = false;
        if self.writer_lease == WriterLease::Held {
            progress |= self.engine.advance_tasks();
            progress |= self.engine.advance_formats();
            if let Some(vmm_slot) = &mut self.vmm_slot {
                let front_end = vmm_slot.front_end();
                progress |= front_end.poll(&mut self.engine, now);
                progress |= self.crew_leader.advance(front_end, &self.engine, &mut self.links, now);
            }
        }
        progress |= self.carry_out_commands();
        self.send_jobs(now);
        if self.probe.is_some() && self.links.silent_targets(&self.engine).is_empty() {
            self.probe = None;
        }
        progress |= self.advance_writer_lease();
        let holds_host_lease = || self.host_lease.holds_for(self.confirmed_generation);
        self.links.follow_host_lease(holds_host_lease, &mut self.engine);
        self.links.transmit(&mut self.engine);
        progress
    }

    /// Sends the agent whatever the engine, the front end and the links have for the catalog.
    fn send_jobs(&mut self, now: Instant) {
        while let Some(record) = self.engine.next_format_record() {
            self.agent.send(Job::RecordFormat(record));
        }
        if let Some(vmm_slot) = &mut self.vmm_slot {
            if let Some(update) = vmm_slot.front_end().take_state_update(now) {
                self.agent.store_update(update);
            }
            if let Some(request) = vmm_slot.front_end().take_namespace_request() {
                self.agent.send(Job::ManageNamespaces(request));
            }
        }
        let flushed = self.links.take_flushed_inheritance(&self.engine);
        if !flushed.is_empty() {
            self.agent.send(Job::InheritedWritesFlushed(flushed));
        }
    }

    /// Takes the writer's lease one step towards what is wanted. Returns whether it moved.
    fn advance_writer_lease(&mut self) -> bool {
        let has_use = self.inbox.status.is_pinned()
            || self.engine.has_tasks()
            || self.front_end().is_some_and(|front_end| front_end.wants_lease());
        let is_wanted = has_use && !self.stopping;
        self.writer_lease = match self.writer_lease {
            WriterLease::Free if is_wanted => {
                self.agent.send(Job::AcquireLease);
                WriterLease::Requested
            }
            WriterLease::Requested if !is_wanted => {
                self.agent.send(Job::WithdrawLeaseRequest);
                WriterLease::Withdrawing
            }
            WriterLease::Held if !is_wanted && self.engine.is_idle() => {
                self.engine.flush_all();
                WriterLease::Flushing
            }
            WriterLease::Flushing if is_wanted => WriterLease::Held,
            WriterLease::Flushing if self.engine.is_idle() => {
                self.release_writer_lease();
                WriterLease::Free
            }
            _ => return false,
        };
        true
    }

    /// Starts to serve, now that the agent has taken the writer's lease.
    fn begin_writer_lease(&mut self, epoch: u64, handoff: &WriterHandoff, state: &CatalogState) {
        self.writer_lease = WriterLease::Held;
        if let Some(front_end) = self.front_end() {
            let uncached = state.volumes.values().filter(|volume| !volume.write_cache);
            front_end.lease_acquired(&uncached.map(|volume| volume.id).collect::<Vec<_>>());
        }
        self.links.connect_all(handoff, &mut self.engine);
        if self.vmm_slot.is_some() && self.log_limiter.allow() {
            tracing::info!(epoch, "this daemon is the writer");
        }
    }

    fn release_writer_lease(&mut self) {
        let handoff = self.links.disconnect_all(&mut self.engine);
        if !handoff.unflushed.is_empty() {
            // The front end is not told, so that it keeps its record of those writes. The catalog's
            // record of them is not stored yet.
            tracing::warn!("a target did not flush; the guest's latest writes may not be durable");
        } else if let Some(vmm_slot) = &mut self.vmm_slot {
            vmm_slot.front_end().lease_released(&mut self.engine);
        }
        self.agent.send(Job::ReleaseLease(handoff));
    }

    /// Makes sure that the guest's next command will wake the reactor, and that none came first.
    fn may_sleep(&mut self, now: Instant) -> bool {
        let Some(vmm_slot) = &mut self.vmm_slot else { return true };
        if self.spin && vmm_slot.has_vmm() && self.writer_lease == WriterLease::Held {
            return false;
        }
        let must_poll_again = vmm_slot.front_end().enable_notifications();
        !must_poll_again || !self.step(now)
    }

    /// Handles the descriptors that are ready.
    fn handle_ready(&mut self, tokens: &[u64]) -> Result<()> {
        for &token in tokens {
            match token {
                ..WAKER => self.links.receive(token as usize, &mut self.engine),
                WAKER => {
                    self.inbox.waker.clear();
                    self.links.poll_dialers(&mut self.engine);
                    self.read_events();
                }
                VMM_LISTENER => {
                    if let Some(vmm_slot) = &mut self.vmm_slot {
                        vmm_slot.accept(&self.poller, &mut self.engine);
                    }
                }
                FIRST_INLINE_TARGET..FIRST_FRONT_END => {
                    let index = (token - FIRST_INLINE_TARGET) as usize;
                    self.inline_targets[index].turn(Duration::ZERO)?;
                }
                FIRST_FRONT_END.. => {
                    if let Some(vmm_slot) = &mut self.vmm_slot {
                        vmm_slot.handle_event(token - FIRST_FRONT_END, &mut self.engine);
                    }
                }
            }
        }
        Ok(())
    }

    fn read_events(&mut self) {
        while let Ok(event) = self.inbox.events.try_recv() {
            // A crew lasts only while nothing but I/O happens. A command ends it when its turn
            // comes.
            if !matches!(event, ReactorEvent::Command(_) | ReactorEvent::GenerationConfirmed(_)) {
                self.crew_leader.end_crew();
            }
            self.handle_event(event);
        }
    }

    fn handle_event(&mut self, event: ReactorEvent) {
        match event {
            ReactorEvent::Command(command) => self.queue_command(command),
            ReactorEvent::WithdrawTasks(id) => self.engine.withdraw_tasks(id),
            ReactorEvent::Pause(id, answer) => {
                self.links.fence_ended_crew(&mut self.engine);
                let is_idle = match self.engine.find(id) {
                    Some(nsid) => self.engine.pause(nsid),
                    None => true,
                };
                // The asker may have given up.
                let _ = answer.send(is_idle);
            }
            ReactorEvent::Resume(id) => {
                if let Some(nsid) = self.engine.find(id) {
                    self.engine.resume(nsid);
                }
            }
            ReactorEvent::Abandon(id, done) => {
                self.abandon(id);
                let _ = done.send(());
            }
            ReactorEvent::Task(..) if self.stopping => {}
            ReactorEvent::Task(task, reply) => self.engine.add_task(task, reply),
            ReactorEvent::FormatRecorded(record, answer) => {
                self.engine.format_recorded(record, answer.map(|cipher| cipher.map(|it| *it)));
            }
            ReactorEvent::LeaseRequestWithdrawn => self.writer_lease = WriterLease::Free,
            ReactorEvent::LeaseGranted { handoff, .. } if self.stopping => {
                self.agent.send(Job::ReleaseLease(handoff));
                self.writer_lease = WriterLease::Free;
            }
            ReactorEvent::LeaseGranted { epoch, handoff, state } => {
                self.begin_writer_lease(epoch, &handoff, &state);
            }
            ReactorEvent::Revoked(id) => {
                if let Some(nsid) = self.engine.find(id) {
                    self.engine.revoke(nsid);
                }
            }
            ReactorEvent::GenerationConfirmed(generation) => self.confirmed_generation = generation,
            ReactorEvent::Probe(sender) => self.begin_probe(sender),
            ReactorEvent::Stop => self.stopping = true,
            ReactorEvent::StopNow => {
                self.stopping = true;
                self.stop_at_once = true;
            }
        }
    }

    fn begin_probe(&mut self, sender: Sender<()>) {
        self.links.begin_probe();
        self.probe = Some(sender);
        if self.writer_lease == WriterLease::Held {
            // The last flush will need the targets that have unflushed writes, so they are asked
            // too.
            self.engine.flush_all();
        }
    }

    /// Fails a volume's commands. A tCMD that has been sent can be given up only with its
    /// connection.
    fn abandon(&mut self, volume: Uuid) {
        let Some(nsid) = self.engine.find(volume) else { return };
        for target in self.engine.awaited_targets(nsid).iter() {
            self.links.reconnect(target, &mut self.engine);
        }
        self.engine.revoke(nsid);
    }

    /// Queues a command. Two kinds must get past earlier ones, which may be waiting for a dead
    /// target: the end of a mirror, and the news that a target is lost.
    fn queue_command(&mut self, command: ReactorCommand) {
        match &command {
            ReactorCommand::Change(volume, Change::EndMirror) => {
                self.commands.retain(|earlier| match earlier {
                    ReactorCommand::Change(id, Change::Mirror(_) | Change::RequireMirror(_)) => {
                        id != volume
                    }
                    _ => true,
                });
            }
            ReactorCommand::AddTarget(target, endpoint)
                if endpoint.lost && self.links.leads_to(*target, endpoint) =>
            {
                self.carry_out(ReactorCommand::AddTarget(*target, endpoint.clone()));
            }
            _ => {}
        }
        self.commands.push_back(command);
        self.carry_out_commands();
    }

    /// Carries out commands until one has to wait. Returns whether there were any.
    fn carry_out_commands(&mut self) -> bool {
        let before = self.commands.len();
        while let Some(command) = self.commands.pop_front() {
            if let Some(unfinished) = self.carry_out(command) {
                self.commands.push_front(unfinished);
                break;
            }
        }
        self.commands.len() < before
    }

    /// Carries out a command, or gives it back if it has to wait.
    fn carry_out(&mut self, command: ReactorCommand) -> Option<ReactorCommand> {
        if !matches!(command, ReactorCommand::SetQuota(_) | ReactorCommand::Barrier(_)) {
            self.crew_leader.end_crew();
            self.links.fence_ended_crew(&mut self.engine);
        }
        match command {
            ReactorCommand::AddTarget(target, endpoint) => {
                self.links.add(target, *endpoint, &mut self.engine);
            }
            ReactorCommand::RemoveTarget(target) => {
                if !self.links.remove(target, &mut self.engine) {
                    return Some(command);
                }
            }
            ReactorCommand::SetMoves(moves) => self.engine.connections_mut().set_moves(moves),
            ReactorCommand::Open(opening) => {
                let is_active = opening.volume.active;
                let nsid = self.engine.open(*opening);
                if is_active {
                    self.announce_change(nsid);
                }
            }
            ReactorCommand::Change(volume, ref change) => {
                if !self.change_volume(volume, change) {
                    return Some(command);
                }
            }
            ReactorCommand::SetQuota(quota) => {
                if let Some(front_end) = self.front_end() {
                    front_end.set_namespace_quota(quota);
                }
            }
            ReactorCommand::Answer(answer) => {
                if let Some(front_end) = self.front_end() {
                    front_end.complete_namespace_request(answer);
                }
            }
            ReactorCommand::Barrier(done) => {
                // The asker may have given up.
                let _ = done.send(());
            }
        }
        None
    }

    /// Works towards a change, and returns whether there is no more to do for it.
    fn change_volume(&mut self, volume: Uuid, change: &Change) -> bool {
        let Some(nsid) = self.engine.find(volume) else { return true };
        let visible_size =
            |engine: &VolumeEngine| engine.nsid(nsid.get()).map(|nsid| engine.volume(nsid).blocks);
        let before = visible_size(&self.engine);
        if matches!(change, Change::Close) && self.writer_lease == WriterLease::Free {
            // There is nothing to flush, and no connection for a flush.
            self.engine.revoke(nsid);
        }
        if !self.engine.apply(nsid, change) {
            return false;
        }
        if visible_size(&self.engine) != before {
            self.announce_change(nsid);
        }
        true
    }

    /// Tells the guest that a namespace has come, gone or changed its size.
    fn announce_change(&mut self, nsid: Nsid) {
        if let Some(vmm_slot) = &mut self.vmm_slot {
            vmm_slot.front_end().namespace_changed(nsid, &self.engine);
        }
    }

    /// Flushes what has been acknowledged, gives up the lease, and closes everything.
    fn stop(mut self) -> Result<()> {
        // The targets that have not answered a probe are not waited for again.
        let silent = match self.probe.take() {
            Some(_sender) => self.links.silent_targets(&self.engine),
            None => TargetSet::EMPTY,
        };
        if let Some(vmm_slot) = &mut self.vmm_slot {
            vmm_slot.hand_back(&mut self.engine);
        }
        let deadline = Instant::now() + STOP_PATIENCE;
        loop {
            while self.step(Instant::now()) || self.links.cut_off(silent, &mut self.engine) {}
            if self.writer_lease == WriterLease::Free {
                return Ok(());
            }
            let left = match deadline.checked_duration_since(Instant::now()) {
                Some(left) if !self.stop_at_once => left,
                _ => break,
            };
            let ready = self.wait(left, Instant::now())?;
            let now = Instant::now();
            self.engine.tick(now);
            self.handle_ready(ready.tokens())?;
            self.run_timers(now)?;
        }
        if matches!(self.writer_lease, WriterLease::Held | WriterLease::Flushing) {
            self.release_writer_lease();
        }
        Ok(())
    }
}
