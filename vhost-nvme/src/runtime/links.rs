//! Joins the initiator's links to their dialers and to the worker's event loop.

use std::sync::Arc;
use std::time::{Duration, Instant};

use uuid::Uuid;
use vhost_nvme_catalog::WriterHandoff;
use vhost_nvme_frontend::crew::Crew;
use vhost_nvme_remote::initiator::{Call, Dialed, Dialer, Error, Route};
use vhost_nvme_sys::bits::set_bits;
use vhost_nvme_sys::log_limiter::LogLimiter;
use vhost_nvme_sys::poller::{Interest, Poller, Waker};
use vhost_nvme_volume::metrics::{Condition, TargetMetrics};
use vhost_nvme_volume::{MAX_TARGETS, TargetSet, VolumeEngine};

use super::holdings::Holdings;

/// How long a connected target may answer nothing before it counts as unhealthy.
const STALL: Duration = Duration::from_secs(5);

/// The poller's first token after those of the links.
pub(super) const WAKER: u64 = MAX_TARGETS as u64;

/// How a worker reaches a target.
#[derive(Clone)]
pub struct Endpoint {
    pub name: String,
    pub route: Route,
    /// The bytes of data and of metadata in each block.
    pub format: (u32, u32),
    pub native: bool,
    /// Whether it is gone for good. It is not dialed, and its commands fail at once.
    pub lost: bool,
    pub(super) holdings: Holdings,
    pub metrics: Arc<TargetMetrics>,
}

struct Line {
    endpoint: Endpoint,
    /// While the lease is held, and for another maker's target while its term lasts.
    dialer: Option<Dialer>,
    /// When its last outage began. A connection that ends no command does not end it.
    outage: Instant,
    /// When it was last seen to be idle, or to have ended a command.
    lively: Instant,
    /// How many of its connection's retransmissions have been counted.
    retransmissions: u64,
}

impl Line {
    fn new(endpoint: Endpoint) -> Self {
        let (outage, lively) = (Instant::now(), Instant::now());
        Self { endpoint, dialer: None, outage, lively, retransmissions: 0 }
    }
}

/// A link's token in the poller is its index in the connection table.
pub(super) struct Links {
    /// Absent for a member of a crew, which neither fences nor reports on the targets.
    device: Option<Uuid>,
    /// Any trouble with a link ends it.
    crew: Option<Arc<Crew>>,
    lines: Vec<Option<Line>>,
    poller: Arc<Poller>,
    waker: Waker,
    is_leased: bool,
    /// The links that wait for room in their sockets.
    blocked: u64,
    /// Those without a connection, whose last one may have writes yet to land.
    unsettled: u64,
    /// Those for which the catalog still lists an earlier writer's unflushed writes.
    inherited: u64,
    /// Those that have ended a command since the last look at the time.
    answered: u64,
    /// Those that have ended no command since [`Links::begin_probe`].
    unheard: u64,
    /// Those to other makers' targets, which cannot refuse a writer whose lease has ended.
    foreign: u64,
    lapsed: bool,
    /// No link has an earlier deadline.
    due: Option<Instant>,
    /// How long an outage lasts before commands fail.
    timeout: Option<Duration>,
    log_limiter: LogLimiter,
}

impl Links {
    /// Each connection will wake `waker`.
    pub(super) fn new(
        device: Option<Uuid>,
        poller: Arc<Poller>,
        waker: Waker,
        timeout: Option<Duration>,
    ) -> Self {
        Self {
            device,
            crew: None,
            lines: (0..MAX_TARGETS).map(|_| None).collect(),
            poller,
            waker,
            is_leased: false,
            blocked: 0,
            unsettled: 0,
            inherited: 0,
            answered: 0,
            unheard: 0,
            foreign: 0,
            lapsed: false,
            due: None,
            timeout,
            log_limiter: LogLimiter::default(),
        }
    }

    /// Whether a new connection to any target ends those that a crew has.
    pub(super) fn can_fence(&self) -> bool {
        self.foreign == 0
    }

    pub(super) fn enlist(&mut self, crew: Arc<Crew>) {
        self.crew = Some(crew);
    }

    /// The same targets, for a member of `crew`. Its first look at the time dials them.
    pub(super) fn beside(&self, crew: Arc<Crew>, poller: Arc<Poller>, waker: Waker) -> Self {
        let copy = |line: &Option<Line>| line.as_ref().map(|it| Line::new(it.endpoint.clone()));
        let lines = self.lines.iter().map(copy).collect();
        Self {
            crew: Some(crew),
            lines,
            is_leased: self.is_leased,
            ..Self::new(None, poller, waker, None)
        }
    }

    /// Ends a member's connections. Returns the targets on which its writes may yet land.
    pub(super) fn abandon(&mut self, engine: &mut VolumeEngine) -> TargetSet {
        set_bits(engine.connections().in_use()).for_each(|target| self.disconnect(target, engine));
        TargetSet::from_bits(self.unsettled)
    }

    fn end_crew(&self) {
        self.crew.iter().for_each(|crew| crew.end());
    }

    /// Once a crew is over, makes sure that no command is sent before its writes are fenced.
    pub(super) fn outlast_crew(&mut self, engine: &mut VolumeEngine) {
        let Some(crew) = self.crew.take_if(|it| self.device.is_some() && it.is_over()) else {
            return;
        };
        crew.end();
        engine.connections_mut().touch_all();
        for target in set_bits(crew.unanswered_writes().to_bits() & engine.connections().in_use()) {
            // A volume's last flush then waits for the fence, so none closes ahead of that.
            engine.connections_mut().link(target).require_flush();
            // A dialer that is at work began after the crew's end, so it will fence.
            if engine.connections_mut().link(target).descriptor().is_some() {
                self.disconnect(target, engine);
                let line = self.line(target);
                line.dialer.iter().for_each(|dialer| dialer.redial(true));
                line.outage = Instant::now();
            }
        }
    }

    fn line(&mut self, target: usize) -> &mut Line {
        self.lines[target].as_mut().expect("each link has a line")
    }

    /// Adds a target, or gives one a new route.
    pub(super) fn add(&mut self, target: usize, endpoint: Endpoint, engine: &mut VolumeEngine) {
        if self.lines[target].is_some() {
            self.disconnect(target, engine);
        }
        engine.connections_mut().add(target, endpoint.name.clone(), endpoint.metrics.clone());
        self.foreign |= u64::from(!endpoint.native) << target;
        if endpoint.lost {
            engine.connections_mut().mark_lost(target);
        }
        self.lines[target] = Some(Line::new(endpoint));
        self.start_dialers(engine);
    }

    /// Whether a row of the table leads to the same target as `endpoint`.
    pub(super) fn has(&self, target: usize, endpoint: &Endpoint) -> bool {
        let line = self.lines[target].as_ref();
        line.is_some_and(|line| line.endpoint.route.namespace == endpoint.route.namespace)
    }

    /// Replaces a target's connection, if it has one, so that its commands can be given up on.
    pub(super) fn reconnect(&mut self, target: usize, engine: &mut VolumeEngine) {
        if engine.connections_mut().link(target).descriptor().is_some() {
            self.disconnect(target, engine);
            let (unsettled, line) = (self.unsettled >> target & 1 != 0, self.line(target));
            line.dialer.iter().for_each(|dialer| dialer.redial(unsettled));
            line.outage = Instant::now();
        }
    }

    /// Lets go of a target that no volume uses, unless a command still does. Returns whether it did.
    pub(super) fn remove(&mut self, target: usize, engine: &mut VolumeEngine) -> bool {
        if engine.connections_mut().link(target).descriptor().is_none() {
            engine.connections_mut().link(target).give_up();
            engine.reap(target);
        }
        if engine.connections_mut().link(target).outstanding() > 0 {
            return false;
        }
        self.disconnect(target, engine);
        self.report(target, Condition::Unused);
        engine.connections_mut().remove(target);
        self.lines[target] = None;
        self.foreign &= !(1 << target);
        self.unsettled &= !(1 << target);
        true
    }

    /// Starts to connect to every target.
    pub(super) fn dial(&mut self, handoff: &WriterHandoff, engine: &mut VolumeEngine) {
        let unflushed = |target| handoff.unflushed.get(&target).map(Uuid::as_u128);
        engine.connections_mut().inherit_unflushed((0..MAX_TARGETS).map(unflushed));
        self.is_leased = true;
        self.inherited = handoff.unflushed.keys().fold(0, |set, target| set | 1 << target);
        self.unsettled =
            if handoff.has_unanswered_writes { engine.connections().in_use() } else { 0 };
        self.lines.iter_mut().flatten().for_each(|line| line.outage = Instant::now());
        self.start_dialers(engine);
    }

    /// The targets whose inherited writes have been flushed or forgotten since the last call.
    pub(super) fn take_settled(&mut self, engine: &mut VolumeEngine) -> u64 {
        let settled = set_bits(self.inherited)
            .filter(|&target| engine.connections().is_settled(target))
            .fold(0, |set, target| set | 1 << target);
        self.inherited &= !settled;
        settled
    }

    fn start_dialers(&mut self, engine: &VolumeEngine) {
        if !self.is_leased {
            return;
        }
        let forbidden = if self.lapsed { self.foreign } else { 0 };
        for target in set_bits(engine.connections().in_use() & !forbidden) {
            let (unsettled, waker) = (self.unsettled >> target & 1 != 0, self.waker.clone());
            let fences = self.device.is_some();
            let Line { endpoint, dialer: dialer @ None, .. } = self.line(target) else { continue };
            if endpoint.lost {
                continue;
            }
            let (route, format) = (endpoint.route.clone(), endpoint.format);
            let started = match fences {
                true => {
                    Dialer::start_for(route, format, endpoint.holdings.writer(), unsettled, waker)
                }
                false => Dialer::start(route, format, None, unsettled, waker),
            };
            match started {
                Ok(started) => *dialer = Some(started),
                // The next look at the time tries again.
                Err(error) => tracing::error!("cannot start a thread for a target: {error}"),
            }
            self.report(target, Condition::Unreachable);
        }
    }

    /// Ends every connection.
    pub(super) fn hang_up(&mut self, engine: &mut VolumeEngine) -> WriterHandoff {
        for target in set_bits(engine.connections().in_use()) {
            self.disconnect(target, engine);
            self.line(target).dialer = None;
            self.report(target, Condition::Unused);
        }
        (self.is_leased, self.inherited) = (false, 0);
        let unflushed = engine.connections_mut().hand_over().into_iter().enumerate();
        let unflushed =
            unflushed.filter_map(|(target, epoch)| Some((target, Uuid::from_u128(epoch?))));
        WriterHandoff { unflushed: unflushed.collect(), has_unanswered_writes: self.unsettled != 0 }
    }

    /// Starts to note which targets answer.
    pub(super) fn begin_probe(&mut self) {
        self.unheard = u64::MAX;
    }

    /// The targets that have commands, and have ended none since [`Links::begin_probe`].
    pub(super) fn silent(&self, engine: &mut VolumeEngine) -> u64 {
        set_bits(self.unheard & engine.connections().in_use())
            .filter(|&target| engine.connections_mut().link(target).outstanding() > 0)
            .fold(0, |set, target| set | 1 << target)
    }

    /// Disconnects some targets, and fails their commands. Returns whether they had any.
    pub(super) fn cut_off(&mut self, targets: u64, engine: &mut VolumeEngine) -> bool {
        let mut had_commands = false;
        for target in set_bits(targets & engine.connections().in_use()) {
            had_commands |= engine.connections_mut().link(target).outstanding() > 0;
            self.disconnect(target, engine);
            self.line(target).dialer = None;
            engine.connections_mut().link(target).give_up();
            engine.reap(target);
        }
        had_commands
    }

    /// Keeps off other makers' targets while `is_sure` says that the lease may have ended.
    pub(super) fn follow_term(&mut self, is_sure: impl Fn() -> bool, engine: &mut VolumeEngine) {
        if self.foreign == 0 || self.lapsed != is_sure() {
            return;
        }
        self.lapsed = !self.lapsed;
        if !self.lapsed {
            tracing::info!("the lease is renewed");
            return self.start_dialers(engine);
        }
        tracing::warn!("the lease is about to end; I/O to other makers' targets waits for etcd");
        for target in set_bits(self.foreign) {
            self.disconnect(target, engine);
            let line = self.line(target);
            (line.dialer, line.outage) = (None, Instant::now());
        }
    }

    fn report(&mut self, target: usize, condition: Condition) {
        if let Some(device) = self.device {
            self.line(target).endpoint.metrics.report(device, condition);
        } else if condition == Condition::Unhealthy {
            self.end_crew();
        }
    }

    fn count_retransmissions(&mut self, target: usize, engine: &mut VolumeEngine) {
        let (total, line) =
            (engine.connections_mut().link(target).retransmissions(), self.line(target));
        let counted = std::mem::replace(&mut line.retransmissions, total);
        line.endpoint.metrics.retransmissions.add(total.saturating_sub(counted));
    }

    /// Does what is due about once a second.
    pub(super) fn look_at_the_time(&mut self, engine: &mut VolumeEngine, now: Instant) {
        self.start_dialers(engine);
        if self.crew.is_some() {
            engine.connections_mut().touch_all();
        }
        let answered = std::mem::take(&mut self.answered);
        for target in set_bits(engine.connections().in_use()) {
            if let overdue @ Err(_) = engine.connections_mut().link(target).check_progress(now) {
                self.settle(target, overdue, engine);
            }
            self.time_out(target, engine, now);
            let link = engine.connections_mut().link(target);
            if link.descriptor().is_some() {
                let line = self.line(target);
                if link.outstanding() == 0 || answered >> target & 1 != 0 {
                    line.lively = now;
                }
                let is_sick = now - line.lively >= STALL || link.lost_writes();
                self.report(
                    target,
                    if is_sick { Condition::Unhealthy } else { Condition::Healthy },
                );
                self.count_retransmissions(target, engine);
            }
        }
    }

    /// Fails the commands for a target that has been away too long.
    fn time_out(&mut self, target: usize, engine: &mut VolumeEngine, now: Instant) {
        let (since, link) = (self.line(target).outage, engine.connections_mut().link(target));
        let is_late = self.timeout.is_some_and(|timeout| now - since >= timeout);
        if is_late && self.is_leased && link.descriptor().is_none() {
            link.give_up();
            engine.reap(target);
        }
    }

    /// Does as the dialers say.
    pub(super) fn adopt(&mut self, engine: &mut VolumeEngine) {
        for target in set_bits(engine.connections().in_use()) {
            while let Some(call) = self.line(target).dialer.as_ref().and_then(Dialer::take) {
                let result = match call {
                    Call::Connect(dialed) => self.connect(target, dialed, engine),
                    Call::Retire => {
                        engine.connections_mut().link(target).retire();
                        Ok(())
                    }
                };
                self.settle(target, result, engine);
            }
        }
    }

    fn connect(
        &mut self,
        target: usize,
        dialed: Dialed,
        engine: &mut VolumeEngine,
    ) -> Result<(), Error> {
        if self.device.is_none() && !engine.connections_mut().link(target).continues_with(&dialed) {
            // The target has restarted, and only the first worker can tell what that has cost.
            self.end_crew();
            return Ok(());
        }
        if self.device.is_some() {
            self.unsettled &= !(1 << target);
        }
        let watched = self.poller.add(&*dialed.connection, target as u64, Interest::READ);
        self.line(target).lively = Instant::now();
        self.report(target, Condition::Healthy);
        let link = engine.connections_mut().link(target);
        let had_lost_writes = link.lost_writes();
        link.connect(dialed);
        if link.lost_writes() && !had_lost_writes {
            tracing::error!(
                "target {} restarted without writes that it had acknowledged but not flushed, \
                     so its reads and flushes fail until the guest reboots",
                engine.connections().name(target)
            );
        }
        Ok(watched?)
    }

    /// Takes in what a target has sent.
    pub(super) fn receive(&mut self, target: usize, engine: &mut VolumeEngine) {
        // An earlier event of the same batch may have ended the connection.
        if self.lines[target].as_ref().is_none_or(|line| line.dialer.is_none()) {
            return;
        }
        let now = engine.now();
        let (link, memory) = engine.link_and_memory(target);
        link.tick(now);
        let before = link.outstanding();
        let received = link.receive(memory);
        let answered = u64::from(link.outstanding() < before) << target;
        self.answered |= answered;
        self.unheard &= !answered;
        engine.reap(target);
        self.settle(target, received, engine);
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.due
    }

    /// Attends to the links whose deadlines have passed.
    pub(super) fn expire(&mut self, engine: &mut VolumeEngine, now: Instant) {
        if self.due.take_if(|due| *due <= now).is_some() {
            for target in set_bits(engine.connections().in_use()) {
                match engine.connections_mut().link(target).deadline() {
                    Some(due) if due <= now => self.receive(target, engine),
                    later => self.due = self.due.into_iter().chain(later).min(),
                }
            }
        }
    }

    /// Sends all that has been submitted, with one system call for each target.
    pub(super) fn transmit(&mut self, engine: &mut VolumeEngine) {
        self.outlast_crew(engine);
        for target in set_bits(engine.connections_mut().take_stirred()) {
            if engine.connections().is_lost(target) {
                engine.connections_mut().link(target).give_up();
                engine.reap(target);
                // The commands that have ended need another pass.
                self.waker.wake();
                continue;
            }
            let (link, memory) = engine.link_and_memory(target);
            let sent = link.transmit(memory).and_then(|blocked| {
                let changed = blocked != (self.blocked >> target & 1 != 0);
                if let Some(socket) = link.descriptor().filter(|_| changed) {
                    self.poller.modify(
                        socket,
                        target as u64,
                        Interest { read: true, write: blocked },
                    )?;
                    self.blocked ^= 1 << target;
                }
                Ok(())
            });
            self.due = self.due.into_iter().chain(link.deadline()).min();
            if sent.is_err() {
                self.settle(target, sent, engine);
            }
        }
    }

    /// After a link has had attention, lets it send, or replaces its connection if that is over.
    fn settle(&mut self, target: usize, result: Result<(), Error>, engine: &mut VolumeEngine) {
        if result.is_ok() && !engine.connections_mut().link(target).is_retired() {
            return engine.connections_mut().stir(target);
        }
        if let Err(error) = result
            && self.log_limiter.allow()
        {
            tracing::warn!("target {}: {error}; reconnecting", engine.connections().name(target));
        }
        self.disconnect(target, engine);
        let (unsettled, line) = (self.unsettled >> target & 1 != 0, self.line(target));
        line.dialer.iter().for_each(|dialer| dialer.redial(unsettled));
        line.endpoint.metrics.reconnections.add(1);
        if engine.connections_mut().link(target).is_stalled() {
            // The worker's next look at the time may find another connection in place.
            self.time_out(target, engine, Instant::now());
        } else {
            self.line(target).outage = Instant::now();
        }
    }

    fn disconnect(&mut self, target: usize, engine: &mut VolumeEngine) {
        self.end_crew();
        self.count_retransmissions(target, engine);
        self.line(target).retransmissions = 0;
        self.report(target, Condition::Unreachable);
        let link = engine.connections_mut().link(target);
        if let Some(socket) = link.descriptor() {
            // This fails only if adding it did.
            let _ = self.poller.remove(socket);
        }
        self.unsettled |= u64::from(link.disconnect()) << target;
        self.blocked &= !(1 << target);
    }
}
