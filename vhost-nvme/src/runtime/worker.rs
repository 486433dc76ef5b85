//! The worker: one thread and one event loop, which takes each command from start to finish.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, Sender};
use std::time::{Duration, Instant};

use anyhow::Result;
use uuid::Uuid;
use vhost_nvme_remote::target::Target;
use vhost_nvme_sys::adaptive_poll::{Pace, wait};
use vhost_nvme_sys::poller::{Interest, Poller, Ready, Waker};
use vhost_nvme_sys::throttle::Throttle;
use vhost_nvme_volume::{Change, Initiator, MAX_TARGETS, members};

use super::keeper::{Job, Keeper};
use super::links::{Links, WAKER};
use super::orders::{Flags, News, Order, Port};
use super::spread::Spread;
use super::vmm::Door;
use super::{Options, TURN_INTERVAL, Term, Watcher};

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

pub(super) struct Worker {
    watcher: Watcher,
    waker: Waker,
    flags: Arc<Flags>,
    inbox: Receiver<News>,
    orders: VecDeque<Order>,
    /// Dropped before `door`, since the supervisor takes the queues once the VMM's socket closes.
    spread: Spread,
    /// Absent if there is no guest, only tasks.
    door: Option<Door>,
    initiator: Initiator,
    links: Links,
    keeper: Keeper,
    lease: Lease,
    /// With the generation for which the open volumes are known to be this host's.
    term: (Arc<Term>, u64),
    /// Targets in memory never block, so they take their turns here and save a thread hop.
    inline_targets: Vec<Target>,
    /// Whether to stay awake while a VMM is attached, as mapped doorbells require.
    spin: bool,
    /// Kept until every target has answered a [`News::Probe`].
    probe: Option<Sender<()>>,
    stopping: bool,
    /// Whether stopping waits for nothing.
    hurried: bool,
    throttle: Throttle,
}

impl Worker {
    pub(super) fn new(
        (device, options): (Uuid, &Options),
        (port, inbox): (Port, Receiver<News>),
        (keeper, term): (Keeper, Arc<Term>),
        door: Option<Door>,
        inline_targets: Vec<Target>,
    ) -> Result<Self> {
        let poller = Arc::new(Poller::new()?);
        poller.add(&port.waker, WAKER, Interest::READ)?;
        if let Some(entrance) = door.as_ref().and_then(|door| door.entrance.as_ref()) {
            poller.add(entrance, ENTRANCE, Interest::READ)?;
        }
        for (token, target) in (INLINE_TARGETS..).zip(&inline_targets) {
            poller.add(target, token, Interest::READ)?;
        }
        let mut worker = Self {
            links: Links::new(Some(device), poller.clone(), port.waker.clone(), options.io_timeout),
            spread: Spread::new(options.workers.0, options.poll, port.waker.clone()),
            watcher: Watcher { poller, first_token: FRONT_END },
            waker: port.waker,
            flags: port.flags,
            inbox,
            orders: VecDeque::new(),
            door,
            initiator: Initiator::new(Instant::now()),
            keeper,
            lease: Lease::Free,
            term: (term, 0),
            inline_targets,
            spin: options.poll,
            probe: None,
            stopping: false,
            hurried: false,
            throttle: Throttle::default(),
        };
        worker.read_news();
        Ok(worker)
    }

    /// Serves VMMs, one after another, until it is told to stop.
    pub(super) fn run(mut self) -> Result<()> {
        let mut now = Instant::now();
        let (mut pace, mut next_turn) = (Pace::new(now), now);
        while !self.stopping {
            let progress = self.step(now);
            let sleep = !progress && pace.should_sleep(now) && self.may_sleep(now);
            let ready = self.wait(if sleep { TURN_INTERVAL } else { Duration::ZERO }, now)?;
            now = Instant::now();
            self.initiator.tick(now);
            pace.note(now, sleep, progress || !ready.tokens().is_empty());
            self.handle(ready.tokens())?;
            if !self.inline_targets.is_empty() && !ready.tokens().is_empty() {
                self.finish_exchange()?;
            }
            self.expire(now)?;
            if let Some(door) = &mut self.door {
                door.check_memory(&mut self.initiator);
                self.flags.workers.store(self.spread.workers(), Relaxed);
                self.flags.vmms.store(door.visits, Relaxed);
                self.flags.has_vmm.store(door.vmm.is_some(), Relaxed);
            }
            if now >= next_turn {
                next_turn = now + TURN_INTERVAL;
                self.links.look_at_the_time(&mut self.initiator, now);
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
            let targets = &mut self.initiator.targets;
            if members(targets.in_use()).all(|target| targets.link(target).outstanding() == 0) {
                break;
            }
            self.links.transmit(&mut self.initiator);
            match self.watcher.poller.wait(Duration::ZERO)?.tokens() {
                [] => break,
                tokens => self.handle(tokens)?,
            }
        }
        Ok(())
    }

    /// Runs the transports' timers.
    fn expire(&mut self, now: Instant) -> Result<()> {
        self.links.expire(&mut self.initiator, now);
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
        let ours = [self.initiator.deadline(), self.links.deadline(), self.spread.deadline()];
        wait(&self.watcher.poller, longest, deadlines.chain(ours).flatten().min(), now)
    }

    /// Moves every command on as far as it can go. Returns whether any moved.
    fn step(&mut self, now: Instant) -> bool {
        let mut progress = false;
        if self.lease == Lease::Held {
            progress = self.initiator.advance_tasks() | self.initiator.advance_formats();
            if let Some(door) = &mut self.door {
                progress |= door.front_end.poll(&mut self.initiator, now);
                let ours = (&self.initiator, &mut self.links);
                progress |= self.spread.advance(&mut *door.front_end, ours, now);
            }
        }
        progress |= self.carry_out_orders();
        while let Some(record) = self.initiator.next_record() {
            self.keeper.send(Job::Format(record));
        }
        if let Some(Door { front_end, .. }) = &mut self.door {
            front_end.next_note(now).into_iter().for_each(|note| self.keeper.note(note));
            front_end.next_request().into_iter().for_each(|it| self.keeper.send(Job::Manage(it)));
        }
        if let targets @ 1.. = self.links.take_settled(&mut self.initiator) {
            self.keeper.send(Job::Settled(targets));
        }
        if self.probe.is_some() && self.links.silent(&mut self.initiator) == 0 {
            self.probe = None;
        }
        progress |= self.follow_lease();
        self.links.follow_term(|| self.term.0.holds_for(self.term.1), &mut self.initiator);
        self.links.transmit(&mut self.initiator);
        progress
    }

    /// Takes the lease one step towards what is wanted. Returns whether it moved.
    fn follow_lease(&mut self) -> bool {
        let has_use = self.flags.is_pinned()
            || self.initiator.has_tasks()
            || self.door.as_ref().is_some_and(|door| door.front_end.wants_lease());
        self.lease = match (self.lease, has_use && !self.stopping) {
            (Lease::Free, true) => {
                self.keeper.send(Job::Acquire);
                Lease::Requested
            }
            (Lease::Requested, false) => {
                self.keeper.send(Job::Withdraw);
                Lease::Withdrawing
            }
            (Lease::Flushing, true) => Lease::Held,
            (Lease::Held, false) if self.initiator.is_idle() => {
                self.initiator.settle();
                Lease::Flushing
            }
            (Lease::Flushing, false) if self.initiator.is_idle() => {
                self.release();
                Lease::Free
            }
            _ => return false,
        };
        true
    }

    fn release(&mut self) {
        let legacy = self.links.hang_up(&mut self.initiator);
        if !legacy.unflushed.is_empty() {
            tracing::warn!("a target did not flush; the guest's latest writes may not be durable");
        } else if let Some(door) = &mut self.door {
            // Otherwise its record of those writes must stay: the catalog's is not yet stored.
            door.front_end.released(&mut self.initiator);
        }
        self.keeper.send(Job::Release(legacy));
    }

    /// Makes sure that the next command will wake the worker, and that none came first.
    fn may_sleep(&mut self, now: Instant) -> bool {
        let Some(door) = &mut self.door else { return true };
        let spinning = self.spin && door.vmm.is_some() && self.lease == Lease::Held;
        !(spinning || door.front_end.arm() && self.step(now))
    }

    /// Attends to the descriptors that are ready.
    fn handle(&mut self, tokens: &[u64]) -> Result<()> {
        for &token in tokens {
            match (token, &mut self.door) {
                (WAKER, _) => {
                    self.waker.clear();
                    self.links.adopt(&mut self.initiator);
                    self.read_news();
                }
                (ENTRANCE, Some(door)) => door.accept(&self.watcher, &mut self.initiator),
                (FRONT_END.., Some(door)) => door.attend(token - FRONT_END, &mut self.initiator),
                (ENTRANCE | FRONT_END.., None) => {}
                (INLINE_TARGETS.., _) => {
                    self.inline_targets[(token - INLINE_TARGETS) as usize].turn(Duration::ZERO)?;
                }
                (link, _) => self.links.receive(link as usize, &mut self.initiator),
            }
        }
        Ok(())
    }

    fn read_news(&mut self) {
        while let Ok(news) = self.inbox.try_recv() {
            if !matches!(news, News::Order(_) | News::Confirmed(_)) {
                self.spread.end();
            }
            match news {
                News::Order(order) => self.take_order(order),
                News::WithdrawTasks(id) => self.initiator.withdraw_tasks(id),
                News::Pause(id, answer) => {
                    self.links.outlast_crew(&mut self.initiator);
                    let nsid = self.initiator.find(id);
                    // The asker may have given up.
                    let _ = answer.send(nsid.is_none_or(|nsid| self.initiator.pause(nsid)));
                }
                News::Resume(id) => {
                    if let Some(nsid) = self.initiator.find(id) {
                        self.initiator.resume(nsid);
                    }
                }
                News::Abandon(id, done) => {
                    self.abandon(id);
                    let _ = done.send(());
                }
                News::Task(..) if self.stopping => {}
                News::Task(task, ended) => self.initiator.add_task(task, ended),
                News::Recorded(record, answer) => {
                    self.initiator.recorded(record, answer.map(|cipher| cipher.map(|it| *it)));
                }
                News::Withdrawn => self.lease = Lease::Free,
                News::Leased { legacy, .. } if self.stopping => {
                    self.keeper.send(Job::Release(legacy));
                    self.lease = Lease::Free;
                }
                News::Leased { epoch, legacy, state } => {
                    self.lease = Lease::Held;
                    if let Some(door) = &mut self.door {
                        let uncached = state.volumes.values().filter(|volume| !volume.write_cache);
                        door.front_end
                            .leased(&uncached.map(|volume| volume.id).collect::<Vec<_>>());
                    }
                    self.links.dial(&legacy, &mut self.initiator);
                    if self.door.is_some() && self.throttle.allow() {
                        tracing::info!(epoch, "this daemon is the writer");
                    }
                }
                News::Revoked(id) => {
                    self.initiator.find(id).into_iter().for_each(|it| self.initiator.revoke(it));
                }
                News::Confirmed(generation) => self.term.1 = generation,
                News::Probe(sender) => self.begin_probe(sender),
                News::Stop => self.stopping = true,
                News::StopNow => (self.stopping, self.hurried) = (true, true),
            }
        }
    }

    fn begin_probe(&mut self, sender: Sender<()>) {
        self.links.begin_probe();
        self.probe = Some(sender);
        if self.lease == Lease::Held {
            // The last flush will need the targets that have unflushed writes, so they are asked too.
            self.initiator.settle();
        }
    }

    fn abandon(&mut self, volume: Uuid) {
        let Some(nsid) = self.initiator.find(volume) else { return };
        for target in members(self.initiator.awaited_targets(nsid)) {
            self.links.reconnect(target, &mut self.initiator);
        }
        self.initiator.revoke(nsid);
    }

    /// Queues an order. Two kinds must get past earlier ones, which may be waiting for a dead target.
    fn take_order(&mut self, order: Order) {
        match &order {
            Order::Change(volume, Change::EndMirror) => self.orders.retain(|earlier| {
                !matches!(earlier, Order::Change(id, Change::Mirror(_) | Change::Seal(_)) if id == volume)
            }),
            Order::Connect(target, endpoint) if endpoint.lost && self.links.has(*target, endpoint) => {
                self.carry_out(Order::Connect(*target, endpoint.clone()));
            }
            _ => {}
        }
        self.orders.push_back(order);
        self.carry_out_orders();
    }

    /// Carries out orders until one has to wait. Returns whether there were any.
    fn carry_out_orders(&mut self) -> bool {
        let before = self.orders.len();
        while let Some(order) = self.orders.pop_front() {
            if let Some(unfinished) = self.carry_out(order) {
                self.orders.push_front(unfinished);
                break;
            }
        }
        self.orders.len() < before
    }

    fn carry_out(&mut self, order: Order) -> Option<Order> {
        if !matches!(order, Order::Offer(_) | Order::Report(_)) {
            self.spread.end();
            self.links.outlast_crew(&mut self.initiator);
        }
        let (initiator, front_end) =
            (&mut self.initiator, self.door.as_mut().map(|it| &mut it.front_end));
        match (order, front_end) {
            (Order::Connect(target, endpoint), _) => self.links.add(target, *endpoint, initiator),
            (Order::Forget(target), _) if self.links.remove(target, initiator) => {}
            (order @ Order::Forget(_), _) => return Some(order),
            (Order::Moves(moves), _) => initiator.targets.set_moves(moves),
            (Order::Open(opening), front_end) => {
                let (is_seen, nsid) = (opening.volume.active, initiator.open(*opening));
                front_end
                    .filter(|_| is_seen)
                    .into_iter()
                    .for_each(|it| it.changed(nsid, initiator));
            }
            (Order::Change(id, change), front_end) => {
                let nsid = initiator.find(id)?;
                let view = |initiator: &Initiator| {
                    initiator.nsid(nsid.get()).map(|nsid| initiator.volume(nsid).blocks)
                };
                let before = view(initiator);
                if matches!(change, Change::Close) && self.lease == Lease::Free {
                    // There is nothing to flush, and no connection for it.
                    initiator.revoke(nsid);
                }
                if !initiator.apply(nsid, &change) {
                    return Some(Order::Change(id, change));
                }
                let is_news = view(initiator) != before;
                front_end
                    .filter(|_| is_news)
                    .into_iter()
                    .for_each(|it| it.changed(nsid, initiator));
            }
            (Order::Offer(offer), Some(front_end)) => front_end.set_offer(offer),
            (Order::Answer(answer), Some(front_end)) => front_end.answer(answer),
            (Order::Offer(_) | Order::Answer(_), None) => {}
            (Order::Report(done), _) => drop(done.send(())),
        }
        None
    }

    /// Flushes what has been acknowledged, gives up the lease, and closes everything.
    fn stop(mut self) -> Result<()> {
        let silent = self.probe.take().map_or(0, |_| self.links.silent(&mut self.initiator));
        if let Some(door) = &mut self.door {
            door.leave(&mut self.initiator);
        }
        let deadline = Instant::now() + STOP_PATIENCE;
        loop {
            while self.step(Instant::now()) || self.links.cut_off(silent, &mut self.initiator) {}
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
            self.initiator.tick(now);
            self.handle(ready.tokens())?;
            self.expire(now)?;
        }
    }
}
