//! Keeps the volume engine's links connected, and moves their bytes.
//!
//! The engine only queues tCMDs on a link. [`Links`] gives each link the connections that its
//! dialer makes, has it transmit and receive, and replaces a connection that fails.

mod activity;
mod foreign;
mod open_writes;
mod peer;
mod sockets;

use std::sync::Arc;
use std::time::{Duration, Instant};

use uuid::Uuid;
use vhost_nvme_catalog::WriterHandoff;
use vhost_nvme_frontend::crew::Crew;
use vhost_nvme_remote::initiator::{Call, Dialed, Error};
use vhost_nvme_sys::log_limiter::LogLimiter;
use vhost_nvme_sys::poller::{Poller, Waker};
use vhost_nvme_volume::metrics::Condition;
use vhost_nvme_volume::{MAX_TARGETS, TargetSet, VolumeEngine};

use self::activity::Activity;
use self::foreign::{ForeignTargets, LeaseChange};
use self::open_writes::OpenWrites;
use self::peer::Peer;
use self::sockets::Sockets;
use super::endpoint::Endpoint;

/// The waker's token in the poller. The tokens below it are those of the links.
pub(super) const WAKER: u64 = MAX_TARGETS as u64;

/// Which thread the links belong to.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// The device's reactor, which fences earlier writers and reports on the targets' health.
    Reactor { device: Uuid },
    /// A member of a crew, which does neither.
    Member,
}

/// One thread's connections to a device's targets.
pub(super) struct Links {
    role: Role,
    /// The crew that this thread belongs to. Any trouble with a link ends it.
    crew: Option<Arc<Crew>>,
    /// By index in the connection table.
    peers: Vec<Option<Peer>>,
    sockets: Sockets,
    open_writes: OpenWrites,
    activity: Activity,
    foreign: ForeignTargets,
    /// Wakes this thread's event loop.
    waker: Waker,
    /// Whether the device holds the writer's lease, without which no target is dialed.
    is_leased: bool,
    /// No link has a timer that is due before this.
    next_timer: Option<Instant>,
    /// How long an outage lasts before commands fail. With `None`, they wait for ever.
    io_timeout: Option<Duration>,
    log_limiter: LogLimiter,
}

impl Links {
    /// Makes the links of a device's reactor. Each new connection will wake `waker`.
    pub(super) fn new(
        device: Uuid,
        poller: Arc<Poller>,
        waker: Waker,
        io_timeout: Option<Duration>,
    ) -> Self {
        Self { io_timeout, ..Self::without_targets(Role::Reactor { device }, poller, waker) }
    }

    fn without_targets(role: Role, poller: Arc<Poller>, waker: Waker) -> Self {
        Self {
            role,
            crew: None,
            peers: (0..MAX_TARGETS).map(|_| None).collect(),
            sockets: Sockets::new(poller),
            open_writes: OpenWrites::default(),
            activity: Activity::default(),
            foreign: ForeignTargets::default(),
            waker,
            is_leased: false,
            next_timer: None,
            io_timeout: None,
            log_limiter: LogLimiter::default(),
        }
    }

    fn peer(&mut self, target: usize) -> &mut Peer {
        self.peers[target].as_mut().expect("each link has a line")
    }

    // Adding and removing targets.

    /// Adds a target, or gives one a new route.
    pub(super) fn add(&mut self, target: usize, endpoint: Endpoint, engine: &mut VolumeEngine) {
        if self.peers[target].is_some() {
            self.disconnect(target, engine);
        }
        engine.connections_mut().add(target, endpoint.name.clone(), endpoint.metrics.clone());
        if !endpoint.native {
            self.foreign.insert(target);
        }
        if endpoint.lost {
            engine.connections_mut().mark_lost(target);
        }
        self.peers[target] = Some(Peer::new(endpoint));
        self.start_dialers(engine);
    }

    /// Whether the link with this index leads to the same namespace as `endpoint`.
    pub(super) fn leads_to(&self, target: usize, endpoint: &Endpoint) -> bool {
        let peer = self.peers[target].as_ref();
        peer.is_some_and(|peer| peer.endpoint().route.namespace == endpoint.route.namespace)
    }

    /// Removes a target that no volume uses, unless a command still does. Returns whether it did.
    pub(super) fn remove(&mut self, target: usize, engine: &mut VolumeEngine) -> bool {
        if !engine.connections().is_connected(target) {
            fail_waiting_commands(target, engine);
        }
        if engine.connections().has_commands(target) {
            return false;
        }
        self.disconnect(target, engine);
        self.report(target, Condition::Unused);
        engine.connections_mut().remove(target);
        self.peers[target] = None;
        self.foreign.remove(target);
        self.open_writes.clear_unanswered(target);
        true
    }

    // Following the leases.

    /// Starts to connect to every target, now that the device holds the writer's lease.
    pub(super) fn connect_all(&mut self, handoff: &WriterHandoff, engine: &mut VolumeEngine) {
        self.open_writes.take_over(handoff, engine.connections_mut());
        self.is_leased = true;
        for peer in self.peers.iter_mut().flatten() {
            peer.begin_outage();
        }
        self.start_dialers(engine);
    }

    /// Ends every connection, and returns what the next writer must know.
    pub(super) fn disconnect_all(&mut self, engine: &mut VolumeEngine) -> WriterHandoff {
        for target in engine.connections().in_use().iter() {
            self.disconnect(target, engine);
            self.peer(target).stop_dialer();
            self.report(target, Condition::Unused);
        }
        self.is_leased = false;
        self.open_writes.hand_over(engine.connections_mut())
    }

    /// The targets whose inherited writes have been flushed or forgotten since the last call.
    pub(super) fn take_flushed_inheritance(&mut self, engine: &VolumeEngine) -> TargetSet {
        self.open_writes.take_flushed(engine.connections())
    }

    /// Keeps away from other makers' targets unless `holds_lease` is sure of the host's lease.
    pub(super) fn follow_host_lease(
        &mut self,
        holds_lease: impl Fn() -> bool,
        engine: &mut VolumeEngine,
    ) {
        match self.foreign.check_lease(holds_lease) {
            None => {}
            Some(LeaseChange::Renewed) => {
                tracing::info!("the lease is renewed");
                self.start_dialers(engine);
            }
            Some(LeaseChange::Lapsed) => {
                tracing::warn!(
                    "the lease is about to end; I/O to other makers' targets waits for etcd"
                );
                for target in self.foreign.forbidden().iter() {
                    self.disconnect(target, engine);
                    self.peer(target).stop_dialer();
                    self.peer(target).begin_outage();
                }
            }
        }
    }

    // Connecting and disconnecting.

    /// Starts a dialer for each target that should have one and has none.
    fn start_dialers(&mut self, engine: &VolumeEngine) {
        if !self.is_leased {
            return;
        }
        let fences = self.role != Role::Member;
        for target in (engine.connections().in_use() - self.foreign.forbidden()).iter() {
            if self.peer(target).has_dialer() || self.peer(target).endpoint().lost {
                continue;
            }
            let has_unanswered_writes = self.open_writes.unanswered().contains(target);
            let waker = self.waker.clone();
            if let Err(error) = self.peer(target).start_dialer(fences, has_unanswered_writes, waker)
            {
                // The next periodic check tries again.
                tracing::error!("cannot start a thread for a target: {error}");
            }
            self.report(target, Condition::Unreachable);
        }
    }

    /// Takes the dialers' new connections, and retires those that they want to replace.
    pub(super) fn poll_dialers(&mut self, engine: &mut VolumeEngine) {
        for target in engine.connections().in_use().iter() {
            while let Some(call) = self.peer(target).next_call() {
                let result = match call {
                    Call::Connect(dialed) => self.connect(target, dialed, engine),
                    Call::Retire => {
                        engine.connections_mut().link(target).retire();
                        Ok(())
                    }
                };
                self.continue_or_reconnect(target, result, engine);
            }
        }
    }

    fn connect(
        &mut self,
        target: usize,
        dialed: Dialed,
        engine: &mut VolumeEngine,
    ) -> Result<(), Error> {
        let link = engine.connections_mut().link(target);
        match self.role {
            // The reactor's dialer has seen to it that no earlier write can still land.
            Role::Reactor { .. } => self.open_writes.clear_unanswered(target),
            Role::Member if link.continues_with(&dialed) => {}
            Role::Member => {
                // The target has restarted, and only the reactor can tell what that has cost.
                self.end_crew();
                return Ok(());
            }
        }
        let watched = self.sockets.watch(target, &*dialed.connection);
        self.peer(target).connected();
        self.report(target, Condition::Healthy);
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

    /// Takes the `result` of an operation on a link. If its connection has failed or retired, this
    /// replaces it. Otherwise the link gets a chance to transmit.
    fn continue_or_reconnect(
        &mut self,
        target: usize,
        result: Result<(), Error>,
        engine: &mut VolumeEngine,
    ) {
        if result.is_ok() && !engine.connections_mut().link(target).is_retired() {
            engine.connections_mut().request_transmit(target);
            return;
        }
        if let Err(error) = result
            && self.log_limiter.allow()
        {
            tracing::warn!("target {}: {error}; reconnecting", engine.connections().name(target));
        }
        self.disconnect(target, engine);
        self.redial(target);
        self.peer(target).endpoint().metrics.reconnections.add(1);
        if engine.connections_mut().link(target).is_stalled() {
            // The connection achieved nothing, so the outage goes on. Its length is checked now,
            // because the next periodic check may find another such connection in place.
            self.enforce_io_timeout(target, engine, Instant::now());
        } else {
            self.peer(target).begin_outage();
        }
    }

    /// Replaces a target's connection, if it has one, so that its commands can be given up on.
    pub(super) fn reconnect(&mut self, target: usize, engine: &mut VolumeEngine) {
        if engine.connections().is_connected(target) {
            self.disconnect(target, engine);
            self.redial(target);
            self.peer(target).begin_outage();
        }
    }

    fn redial(&mut self, target: usize) {
        let has_unanswered_writes = self.open_writes.unanswered().contains(target);
        self.peer(target).redial(has_unanswered_writes);
    }

    /// Drops a target's connection, if it has one. The link keeps its commands for the next.
    fn disconnect(&mut self, target: usize, engine: &mut VolumeEngine) {
        self.end_crew();
        let link = engine.connections_mut().link(target);
        self.peer(target).disconnecting(link);
        self.report(target, Condition::Unreachable);
        self.sockets.unwatch(target, link);
        let left_writes_unanswered = link.disconnect();
        if left_writes_unanswered {
            self.open_writes.mark_unanswered(target);
        }
    }

    /// Disconnects some targets and fails their commands, without dialing them again at once.
    /// Returns whether they had any commands.
    pub(super) fn cut_off(&mut self, targets: TargetSet, engine: &mut VolumeEngine) -> bool {
        let mut had_commands = false;
        for target in (targets & engine.connections().in_use()).iter() {
            had_commands |= engine.connections().has_commands(target);
            self.disconnect(target, engine);
            self.peer(target).stop_dialer();
            fail_waiting_commands(target, engine);
        }
        had_commands
    }

    // The data path.

    /// Sends all that has been submitted, with one system call for each target.
    pub(super) fn transmit(&mut self, engine: &mut VolumeEngine) {
        self.fence_ended_crew(engine);
        for target in engine.connections_mut().take_transmit_requests().iter() {
            if engine.connections().is_lost(target) {
                fail_waiting_commands(target, engine);
                // The commands that have ended need another pass of the event loop.
                self.waker.wake();
                continue;
            }
            let (link, memory) = engine.link_and_memory(target);
            let sent = match link.transmit(memory) {
                Ok(blocked) => self.sockets.set_blocked(target, link, blocked).map_err(Error::from),
                Err(error) => Err(error),
            };
            self.note_timer(link.deadline());
            if sent.is_err() {
                self.continue_or_reconnect(target, sent, engine);
            }
        }
    }

    /// Takes in what a target has sent.
    pub(super) fn receive(&mut self, target: usize, engine: &mut VolumeEngine) {
        // An earlier event of the same batch may have ended the connection.
        if !self.peers[target].as_ref().is_some_and(Peer::has_dialer) {
            return;
        }
        let now = engine.now();
        let (link, memory) = engine.link_and_memory(target);
        link.tick(now);
        let before = link.outstanding();
        let received = link.receive(memory);
        if link.outstanding() < before {
            self.activity.note_answer(target);
        }
        engine.reap(target);
        self.continue_or_reconnect(target, received, engine);
    }

    // Timers and health.

    /// When [`Links::run_timers`] may next have something to do.
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.next_timer
    }

    fn note_timer(&mut self, due: Option<Instant>) {
        if let Some(due) = due
            && self.next_timer.is_none_or(|next| due < next)
        {
            self.next_timer = Some(due);
        }
    }

    /// Gives the links whose timers are due a turn, in which they retransmit or retry.
    pub(super) fn run_timers(&mut self, engine: &mut VolumeEngine, now: Instant) {
        if self.next_timer.is_none_or(|due| due > now) {
            return;
        }
        self.next_timer = None;
        for target in engine.connections().in_use().iter() {
            match engine.connections_mut().link(target).deadline() {
                Some(due) if due <= now => self.receive(target, engine),
                later => self.note_timer(later),
            }
        }
    }

    /// Replaces stuck connections, enforces the I/O timeout, and reports each target's health. Call
    /// it about once a second.
    pub(super) fn periodic_check(&mut self, engine: &mut VolumeEngine, now: Instant) {
        self.start_dialers(engine);
        if self.crew.is_some() {
            engine.connections_mut().mark_all_changed();
        }
        let answered = self.activity.take_answered();
        for target in engine.connections().in_use().iter() {
            let progress = engine.connections_mut().link(target).check_progress(now);
            if progress.is_err() {
                self.continue_or_reconnect(target, progress, engine);
            }
            self.enforce_io_timeout(target, engine, now);
            if engine.connections().is_connected(target) {
                let link = engine.connections_mut().link(target);
                let condition =
                    self.peer(target).check_health(link, answered.contains(target), now);
                self.report(target, condition);
                self.peer(target).count_retransmissions(link);
            }
        }
    }

    /// Fails the commands for a target that has been away for too long.
    fn enforce_io_timeout(&mut self, target: usize, engine: &mut VolumeEngine, now: Instant) {
        let outage = self.peer(target).outage(now);
        let is_late = self.io_timeout.is_some_and(|timeout| outage >= timeout);
        if is_late && self.is_leased && !engine.connections().is_connected(target) {
            fail_waiting_commands(target, engine);
        }
    }

    /// Publishes a target's condition. A member has nowhere to, so it ends its crew if the target
    /// is unhealthy, and leaves the rest to the reactor.
    fn report(&mut self, target: usize, condition: Condition) {
        match self.role {
            Role::Reactor { device } => {
                self.peer(target).endpoint().metrics.report(device, condition)
            }
            Role::Member if condition == Condition::Unhealthy => self.end_crew(),
            Role::Member => {}
        }
    }

    /// Starts to note which targets answer.
    pub(super) fn begin_probe(&mut self) {
        self.activity.begin_probe();
    }

    /// The targets that have commands, and have ended none since [`Links::begin_probe`].
    pub(super) fn silent_targets(&self, engine: &VolumeEngine) -> TargetSet {
        let connections = engine.connections();
        let unanswered = self.activity.unanswered_probe() & connections.in_use();
        unanswered.iter().filter(|&target| connections.has_commands(target)).collect()
    }

    // The crew.

    /// Whether a new connection to any target would end those that a crew's members have there.
    pub(super) fn can_fence(&self) -> bool {
        self.foreign.is_empty()
    }

    pub(super) fn join_crew(&mut self, crew: Arc<Crew>) {
        self.crew = Some(crew);
    }

    /// Links to the same targets for a member of `crew`. Their first periodic check dials them.
    pub(super) fn copy_for_member(
        &self,
        crew: Arc<Crew>,
        poller: Arc<Poller>,
        waker: Waker,
    ) -> Self {
        let copy = |peer: &Peer| Peer::new(peer.endpoint().clone());
        Self {
            crew: Some(crew),
            peers: self.peers.iter().map(|peer| peer.as_ref().map(copy)).collect(),
            is_leased: self.is_leased,
            ..Self::without_targets(Role::Member, poller, waker)
        }
    }

    /// Ends a member's connections. Returns the targets on which its writes may yet land.
    pub(super) fn leave_crew(&mut self, engine: &mut VolumeEngine) -> TargetSet {
        for target in engine.connections().in_use().iter() {
            self.disconnect(target, engine);
        }
        self.open_writes.unanswered()
    }

    fn end_crew(&self) {
        if let Some(crew) = &self.crew {
            crew.end();
        }
    }

    /// If the reactor's crew is over, makes sure that no command is sent before the writes that its
    /// members left unanswered have been fenced.
    pub(super) fn fence_ended_crew(&mut self, engine: &mut VolumeEngine) {
        if self.role == Role::Member {
            return;
        }
        let Some(crew) = self.crew.take_if(|crew| crew.is_over()) else { return };
        // On this thread, that waits until every member has stopped.
        crew.end();
        engine.connections_mut().mark_all_changed();
        for target in (crew.unanswered_writes() & engine.connections().in_use()).iter() {
            // A volume's last flush then waits for the fence, so no volume closes ahead of that.
            engine.connections_mut().link(target).require_flush();
            // Without a connection, the dialer began its work after the crew's end, and will fence.
            if engine.connections().is_connected(target) {
                self.disconnect(target, engine);
                self.peer(target).redial(true);
                self.peer(target).begin_outage();
            }
        }
    }
}

/// Fails the commands that wait for a connection to a target.
fn fail_waiting_commands(target: usize, engine: &mut VolumeEngine) {
    engine.connections_mut().link(target).give_up();
    engine.reap(target);
}
