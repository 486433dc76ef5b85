//! The worker: one thread and one event loop, which takes each command from start to finish.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, Sender};
use std::time::{Duration, Instant};

use anyhow::Result;
use uuid::Uuid;
use vhost_nvme_remote::target::Target;
use vhost_nvme_sys::adaptive_poll::{AdaptivePoll, wait};
use vhost_nvme_sys::bits::set_bits;
use vhost_nvme_sys::log_limiter::LogLimiter;
use vhost_nvme_sys::poller::{Interest, Poller, Ready, Waker};
use vhost_nvme_volume::{Change, MAX_TARGETS, VolumeEngine};

use super::agent::{AgentHandle, Job};
use super::commands::{Flags, ReactorCommand, ReactorEvent, ReactorHandle};
use super::links::{Links, WAKER};
use super::spread::Spread;
use super::vmm_slot::VmmSlot;
use super::{HostLease, Options, PollerHandle, TURN_INTERVAL};

/// How long stopping waits for the targets to flush.
const STOP_PATIENCE: Duration = Duration::from_secs(4);
/// More than a write over Falcon takes.
const EXCHANGE_ROUNDS: usize = 8;

// The poller's tokens, after those of the links and the waker.
const ENTRANCE: u64 = WAKER + 1;
const INLINE_TARGETS: u64 = WAKER + 2;
const FRONT_END: u64 = INLINE_TARGETS + MAX_TARGETS as u64;

/// The writer's lease. The targets are connected only while it is held.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Lease {
    Free,
    Requested,
    /// No longer wanted, although it may be granted before the keeper hears that.
    Withdrawing,
    Held,
    /// Held until a last flush has ended.
    Flushing,
}

pub(super) struct Reactor {
    watcher: PollerHandle,
    waker: Waker,
    flags: Arc<Flags>,
    inbox: Receiver<ReactorEvent>,
    commands: VecDeque<ReactorCommand>,
    /// Dropped before `vmm_slot`, since the supervisor takes the queues once the VMM's socket closes.
    spread: Spread,
    /// Absent if there is no guest, only tasks.
    vmm_slot: Option<VmmSlot>,
    engine: VolumeEngine,
    links: Links,
    agent: AgentHandle,
    lease: Lease,
    /// With the generation for which the open volumes are known to be this host's.
    host_lease: (Arc<HostLease>, u64),
    /// Targets in memory never block, so they take their turns here and save a thread hop.
    inline_targets: Vec<Target>,
    /// Whether to stay awake while a VMM is attached, as mapped doorbells require.
    spin: bool,
    /// Kept until every target has answered a [`ReactorEvent::Probe`].
    probe: Option<Sender<()>>,
    stopping: bool,
    /// Whether stopping waits for nothing.
    hurried: bool,
    log_limiter: LogLimiter,
}

impl Reactor {
    pub(super) fn new(
        (device, options): (Uuid, &Options),
        (reactor, inbox): (ReactorHandle, Receiver<ReactorEvent>),
        (agent, host_lease): (AgentHandle, Arc<HostLease>),
        vmm_slot: Option<VmmSlot>,
        inline_targets: Vec<Target>,
    ) -> Result<Self> {
        let poller = Arc::new(Poller::new()?);
        poller.add(&reactor.waker, WAKER, Interest::READ)?;
        if let Some(vmm_listener) =
            vmm_slot.as_ref().and_then(|vmm_slot| vmm_slot.vmm_listener.as_ref())
        {
            poller.add(vmm_listener, ENTRANCE, Interest::READ)?;
        }
        for (token, target) in (INLINE_TARGETS..).zip(&inline_targets) {
            poller.add(target, token, Interest::READ)?;
        }
        let mut reactor = Self {
            links: Links::new(
                Some(device),
                poller.clone(),
                reactor.waker.clone(),
                options.io_timeout,
            ),
            spread: Spread::new(options.workers.0, options.poll, reactor.waker.clone()),
            watcher: PollerHandle { poller, first_token: FRONT_END },
            waker: reactor.waker,
            flags: reactor.flags,
            inbox,
            commands: VecDeque::new(),
            vmm_slot,
            engine: VolumeEngine::new(Instant::now()),
            agent,
            lease: Lease::Free,
            host_lease: (host_lease, 0),
            inline_targets,
            spin: options.poll,
            probe: None,
            stopping: false,
            hurried: false,
            log_limiter: LogLimiter::default(),
        };
        reactor.read_events();
        Ok(reactor)
    }

    /// Serves VMMs, one after another, until it is told to stop.
    pub(super) fn run(mut self) -> Result<()> {
        let mut now = Instant::now();
        let (mut adaptive_poll, mut next_turn) = (AdaptivePoll::new(now), now);
        while !self.stopping {
            let progress = self.step(now);
            let sleep = !progress && adaptive_poll.should_sleep(now) && self.may_sleep(now);
            let ready = self.wait(if sleep { TURN_INTERVAL } else { Duration::ZERO }, now)?;
            now = Instant::now();
            self.engine.tick(now);
            adaptive_poll.note(now, sleep, progress || !ready.tokens().is_empty());
            self.handle(ready.tokens())?;
            if !self.inline_targets.is_empty() && !ready.tokens().is_empty() {
                self.finish_exchange()?;
            }
            self.expire(now)?;
            if let Some(vmm_slot) = &mut self.vmm_slot {
                vmm_slot.check_memory(&mut self.engine);
                self.flags.workers.store(self.spread.workers(), Relaxed);
                self.flags.vmms.store(vmm_slot.vmm_count, Relaxed);
                self.flags.has_vmm.store(vmm_slot.vmm.is_some(), Relaxed);
            }
            if now >= next_turn {
                next_turn = now + TURN_INTERVAL;
                self.links.look_at_the_time(&mut self.engine, now);
                self.inline_targets
                    .iter_mut()
                    .try_for_each(|target| target.turn(Duration::ZERO))?;
            }
        }
        self.stop()
    }

    /// Takes what has been sent to targets in memory to its end, before any new command starts.
    /// Otherwise the commands spread over the stages, and each system call carries few of them.
    fn finish_exchange(&mut self) -> Result<()> {
        for _ in 0..EXCHANGE_ROUNDS {
            let targets = self.engine.connections_mut();
            if set_bits(targets.in_use()).all(|target| targets.link(target).outstanding() == 0) {
                break;
            }
            self.links.transmit(&mut self.engine);
            match self.watcher.poller.wait(Duration::ZERO)?.tokens() {
                [] => break,
                tokens => self.handle(tokens)?,
            }
        }
        Ok(())
    }

    /// Runs the transports' timers.
    fn expire(&mut self, now: Instant) -> Result<()> {
        self.links.expire(&mut self.engine, now);
        for target in &mut self.inline_targets {
            if target.deadline().is_some_and(|due| due <= now) {
                target.turn(Duration::ZERO)?;
            }
        }
        Ok(())
    }

    /// Waits for a descriptor, but not past a deadline of a transport or of a limit.
    fn wait(&mut self, longest: Duration, now: Instant) -> std::io::Result<Ready> {
        let deadlines = self.inline_targets.iter_mut().map(Target::deadline);
        let ours = [self.engine.deadline(), self.links.deadline(), self.spread.deadline()];
        wait(&self.watcher.poller, longest, deadlines.chain(ours).flatten().min(), now)
    }

    /// Moves every command on as far as it can go. Returns whether any moved.
    fn step(&mut self, now: Instant) -> bool {
        let mut progress = false;
        if self.lease == Lease::Held {
            progress = self.engine.advance_tasks() | self.engine.advance_formats();
            if let Some(vmm_slot) = &mut self.vmm_slot {
                progress |= vmm_slot.front_end.poll(&mut self.engine, now);
                let ours = (&self.engine, &mut self.links);
                progress |= self.spread.advance(&mut *vmm_slot.front_end, ours, now);
            }
        }
        progress |= self.carry_out_commands();
        while let Some(record) = self.engine.next_record() {
            self.agent.send(Job::Format(record));
        }
        if let Some(VmmSlot { front_end, .. }) = &mut self.vmm_slot {
            front_end.take_state_update(now).into_iter().for_each(|note| self.agent.note(note));
            front_end
                .take_namespace_request()
                .into_iter()
                .for_each(|it| self.agent.send(Job::Manage(it)));
        }
        if let targets @ 1.. = self.links.take_settled(&mut self.engine) {
            self.agent.send(Job::Settled(targets));
        }
        if self.probe.is_some() && self.links.silent(&mut self.engine) == 0 {
            self.probe = None;
        }
        progress |= self.follow_lease();
        self.links.follow_term(|| self.host_lease.0.holds_for(self.host_lease.1), &mut self.engine);
        self.links.transmit(&mut self.engine);
        progress
    }

    /// Takes the lease one step towards what is wanted. Returns whether it moved.
    fn follow_lease(&mut self) -> bool {
        let has_use = self.flags.is_pinned()
            || self.engine.has_tasks()
            || self.vmm_slot.as_ref().is_some_and(|vmm_slot| vmm_slot.front_end.wants_lease());
        self.lease = match (self.lease, has_use && !self.stopping) {
            (Lease::Free, true) => {
                self.agent.send(Job::Acquire);
                Lease::Requested
            }
            (Lease::Requested, false) => {
                self.agent.send(Job::Withdraw);
                Lease::Withdrawing
            }
            (Lease::Flushing, true) => Lease::Held,
            (Lease::Held, false) if self.engine.is_idle() => {
                self.engine.flush_all();
                Lease::Flushing
            }
            (Lease::Flushing, false) if self.engine.is_idle() => {
                self.release();
                Lease::Free
            }
            _ => return false,
        };
        true
    }

    fn release(&mut self) {
        let handoff = self.links.hang_up(&mut self.engine);
        if !handoff.unflushed.is_empty() {
            tracing::warn!("a target did not flush; the guest's latest writes may not be durable");
        } else if let Some(vmm_slot) = &mut self.vmm_slot {
            // Otherwise its record of those writes must stay: the catalog's is not yet stored.
            vmm_slot.front_end.lease_released(&mut self.engine);
        }
        self.agent.send(Job::Release(handoff));
    }

    /// Makes sure that the next command will wake the worker, and that none came first.
    fn may_sleep(&mut self, now: Instant) -> bool {
        let Some(vmm_slot) = &mut self.vmm_slot else { return true };
        let spinning = self.spin && vmm_slot.vmm.is_some() && self.lease == Lease::Held;
        !(spinning || vmm_slot.front_end.enable_notifications() && self.step(now))
    }

    /// Attends to the descriptors that are ready.
    fn handle(&mut self, tokens: &[u64]) -> Result<()> {
        for &token in tokens {
            match (token, &mut self.vmm_slot) {
                (WAKER, _) => {
                    self.waker.clear();
                    self.links.adopt(&mut self.engine);
                    self.read_events();
                }
                (ENTRANCE, Some(vmm_slot)) => vmm_slot.accept(&self.watcher, &mut self.engine),
                (FRONT_END.., Some(vmm_slot)) => {
                    vmm_slot.attend(token - FRONT_END, &mut self.engine)
                }
                (ENTRANCE | FRONT_END.., None) => {}
                (INLINE_TARGETS.., _) => {
                    self.inline_targets[(token - INLINE_TARGETS) as usize].turn(Duration::ZERO)?;
                }
                (link, _) => self.links.receive(link as usize, &mut self.engine),
            }
        }
        Ok(())
    }

    fn read_events(&mut self) {
        while let Ok(event) = self.inbox.try_recv() {
            if !matches!(event, ReactorEvent::ReactorCommand(_) | ReactorEvent::Confirmed(_)) {
                self.spread.end();
            }
            match event {
                ReactorEvent::ReactorCommand(command) => self.take_command(command),
                ReactorEvent::WithdrawTasks(id) => self.engine.withdraw_tasks(id),
                ReactorEvent::Pause(id, answer) => {
                    self.links.outlast_crew(&mut self.engine);
                    let nsid = self.engine.find(id);
                    // The asker may have given up.
                    let _ = answer.send(nsid.is_none_or(|nsid| self.engine.pause(nsid)));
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
                ReactorEvent::Task(task, ended) => self.engine.add_task(task, ended),
                ReactorEvent::Recorded(record, answer) => {
                    self.engine.recorded(record, answer.map(|cipher| cipher.map(|it| *it)));
                }
                ReactorEvent::Withdrawn => self.lease = Lease::Free,
                ReactorEvent::Leased { handoff, .. } if self.stopping => {
                    self.agent.send(Job::Release(handoff));
                    self.lease = Lease::Free;
                }
                ReactorEvent::Leased { epoch, handoff, state } => {
                    self.lease = Lease::Held;
                    if let Some(vmm_slot) = &mut self.vmm_slot {
                        let uncached = state.volumes.values().filter(|volume| !volume.write_cache);
                        vmm_slot
                            .front_end
                            .lease_acquired(&uncached.map(|volume| volume.id).collect::<Vec<_>>());
                    }
                    self.links.dial(&handoff, &mut self.engine);
                    if self.vmm_slot.is_some() && self.log_limiter.allow() {
                        tracing::info!(epoch, "this daemon is the writer");
                    }
                }
                ReactorEvent::Revoked(id) => {
                    self.engine.find(id).into_iter().for_each(|it| self.engine.revoke(it));
                }
                ReactorEvent::Confirmed(generation) => self.host_lease.1 = generation,
                ReactorEvent::Probe(sender) => self.begin_probe(sender),
                ReactorEvent::Stop => self.stopping = true,
                ReactorEvent::StopNow => (self.stopping, self.hurried) = (true, true),
            }
        }
    }

    fn begin_probe(&mut self, sender: Sender<()>) {
        self.links.begin_probe();
        self.probe = Some(sender);
        if self.lease == Lease::Held {
            // The last flush will need the targets that have unflushed writes, so they are asked too.
            self.engine.flush_all();
        }
    }

    fn abandon(&mut self, volume: Uuid) {
        let Some(nsid) = self.engine.find(volume) else { return };
        for target in set_bits(self.engine.awaited_targets(nsid)) {
            self.links.reconnect(target, &mut self.engine);
        }
        self.engine.revoke(nsid);
    }

    /// Queues an order. Two kinds must get past earlier ones, which may be waiting for a dead target.
    fn take_command(&mut self, command: ReactorCommand) {
        match &command {
            ReactorCommand::Change(volume, Change::EndMirror) => self.commands.retain(|earlier| {
                !matches!(earlier, ReactorCommand::Change(id, Change::Mirror(_) | Change::Seal(_)) if id == volume)
            }),
            ReactorCommand::Connect(target, endpoint) if endpoint.lost && self.links.has(*target, endpoint) => {
                self.carry_out(ReactorCommand::Connect(*target, endpoint.clone()));
            }
            _ => {}
        }
        self.commands.push_back(command);
        self.carry_out_commands();
    }

    /// Carries out orders until one has to wait. Returns whether there were any.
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

    fn carry_out(&mut self, command: ReactorCommand) -> Option<ReactorCommand> {
        if !matches!(command, ReactorCommand::Offer(_) | ReactorCommand::Report(_)) {
            self.spread.end();
            self.links.outlast_crew(&mut self.engine);
        }
        let (engine, front_end) =
            (&mut self.engine, self.vmm_slot.as_mut().map(|it| &mut it.front_end));
        match (command, front_end) {
            (ReactorCommand::Connect(target, endpoint), _) => {
                self.links.add(target, *endpoint, engine)
            }
            (ReactorCommand::Forget(target), _) if self.links.remove(target, engine) => {}
            (command @ ReactorCommand::Forget(_), _) => return Some(command),
            (ReactorCommand::Moves(moves), _) => engine.connections_mut().set_moves(moves),
            (ReactorCommand::Open(opening), front_end) => {
                let (is_seen, nsid) = (opening.volume.active, engine.open(*opening));
                front_end
                    .filter(|_| is_seen)
                    .into_iter()
                    .for_each(|it| it.namespace_changed(nsid, engine));
            }
            (ReactorCommand::Change(id, change), front_end) => {
                let nsid = engine.find(id)?;
                let view = |engine: &VolumeEngine| {
                    engine.nsid(nsid.get()).map(|nsid| engine.volume(nsid).blocks)
                };
                let before = view(engine);
                if matches!(change, Change::Close) && self.lease == Lease::Free {
                    // There is nothing to flush, and no connection for it.
                    engine.revoke(nsid);
                }
                if !engine.apply(nsid, &change) {
                    return Some(ReactorCommand::Change(id, change));
                }
                let is_news = view(engine) != before;
                front_end
                    .filter(|_| is_news)
                    .into_iter()
                    .for_each(|it| it.namespace_changed(nsid, engine));
            }
            (ReactorCommand::Offer(offer), Some(front_end)) => front_end.set_namespace_quota(offer),
            (ReactorCommand::Answer(answer), Some(front_end)) => {
                front_end.complete_namespace_request(answer)
            }
            (ReactorCommand::Offer(_) | ReactorCommand::Answer(_), None) => {}
            (ReactorCommand::Report(done), _) => drop(done.send(())),
        }
        None
    }

    /// Flushes what has been acknowledged, gives up the lease, and closes everything.
    fn stop(mut self) -> Result<()> {
        let silent = self.probe.take().map_or(0, |_| self.links.silent(&mut self.engine));
        if let Some(vmm_slot) = &mut self.vmm_slot {
            vmm_slot.leave(&mut self.engine);
        }
        let deadline = Instant::now() + STOP_PATIENCE;
        loop {
            while self.step(Instant::now()) || self.links.cut_off(silent, &mut self.engine) {}
            if self.lease == Lease::Free {
                return Ok(());
            }
            let left = deadline.checked_duration_since(Instant::now());
            let Some(left) = left.filter(|_| !self.hurried) else {
                if matches!(self.lease, Lease::Held | Lease::Flushing) {
                    self.release();
                }
                return Ok(());
            };
            let (ready, now) = (self.wait(left, Instant::now())?, Instant::now());
            self.engine.tick(now);
            self.handle(ready.tokens())?;
            self.expire(now)?;
        }
    }
}
