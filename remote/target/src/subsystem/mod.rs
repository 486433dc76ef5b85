//! The NVM subsystem: hosts, their associations and their commands. It knows no transport.

mod admin;
mod connect;
mod queue_grants;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::os::fd::BorrowedFd;
use std::time::Instant;

use vhost_nvme_spec::{Status, fabrics, nvm};
use vhost_nvme_store::{Action, Blocks, CacheEpoch, Caller, Identity, Lba};
use vhost_nvme_sys::log_limiter::LogLimiter;
use vhost_nvme_transport::fabrics::{
    Binding, ControllerId, ControllerIds, Origin, Outcome, Progress, QueueToken, Reply, Service,
    Submission,
};

use crate::Error;
use crate::backend::{Backend, Pending, QueueCommand};
use crate::controller::{Controller, Host};
use crate::logs::Logs;
use crate::operation::Operation;

/// The end of a command that was [`Progress::Pending`].
pub(crate) struct Finished<'a> {
    pub queue: QueueToken,
    pub cid: u16,
    pub outcome: Outcome,
    /// What it has read.
    pub blocks: Blocks<'a>,
}

/// The target's one subsystem: a controller for each association, over one store.
pub(crate) struct Subsystem {
    backend: Backend,
    allowed_hosts: Vec<String>,
    controllers: BTreeMap<ControllerId, Controller>,
    controller_ids: ControllerIds,
    /// Queues that their transport is to close.
    ended: Vec<QueueToken>,
    /// The hosts that may have lost unflushed writes, and do not read the cache epoch that would
    /// tell them so. The next flush of each fails instead.
    unaware_of_loss: Vec<Host>,
    /// Empty between calls of [`Self::collect`], and kept for its memory.
    collected: Vec<(QueueCommand, Outcome)>,
    logs: Logs,
    log_limiter: LogLimiter,
}

impl Subsystem {
    pub fn new(backend: Backend, allowed_hosts: Vec<String>) -> Self {
        Self {
            backend,
            allowed_hosts,
            controllers: BTreeMap::new(),
            controller_ids: ControllerIds::default(),
            ended: Vec::new(),
            unaware_of_loss: Vec::new(),
            collected: Vec::new(),
            logs: Logs::default(),
            log_limiter: LogLimiter::default(),
        }
    }

    pub fn nqn(&self) -> &str {
        &self.backend.identity.nqn
    }

    /// What a host is told of the namespace.
    pub fn describe(&self) -> (&Identity, CacheEpoch) {
        (&self.backend.identity, self.backend.epoch)
    }

    /// Whether the disk has work that [`Self::collect`] has yet to take in.
    #[cfg(any(test, feature = "simulation"))]
    pub fn is_busy(&self) -> bool {
        self.backend.is_busy()
    }

    /// The controller of a queue that has not been ended.
    fn controller(&mut self, binding: Binding) -> Option<&mut Controller> {
        self.controllers
            .get_mut(&binding.controller)
            .filter(|controller| controller.has_queue(binding))
    }

    /// Checks an I/O command, and starts it. With `write_through`, a change is durable before it
    /// completes.
    fn io(
        &mut self,
        source: QueueCommand,
        Submission { command, data, room }: Submission<'_>,
        write_through: bool,
        caller: Caller,
        reply: &mut dyn Reply,
    ) -> Result<Progress, Status> {
        if command.opcode == fabrics::OPCODE {
            return Err(Status::COMMAND_SEQUENCE_ERROR);
        }
        let geometry = self.backend.identity.geometry;
        let mut operation = Operation::io(&command, geometry, data, room)?.by(caller);
        operation.request.sync |= write_through && !operation.is_read();
        operation.protection.app_tag_counts = source.binding.app_tag_counts;
        if let Action::Write(blocks) = &operation.request.action
            && !operation.protection.generate(geometry, data)
            && let Err(failure) = operation.protection.check(geometry, blocks.start, data)
        {
            return Ok(Progress::Done(Outcome::at_block(failure.status(), failure.index), 0));
        }
        if command.opcode == nvm::Opcode::FLUSH.0 {
            let host = &self.controllers[&source.binding.controller].host;
            if self.unaware_of_loss.extract_if(.., |other| other == host).count() > 0 {
                return Err(Status::WRITE_FAULT);
            }
        }
        Ok(self.start(source, operation, data, reply))
    }

    /// Gives an operation to the store. One that must wait counts against its association's quota.
    fn start(
        &mut self,
        source: QueueCommand,
        operation: Operation,
        data: &mut [u8],
        reply: &mut dyn Reply,
    ) -> Progress {
        let (length, is_read) = (operation.length, operation.is_read());
        match self.backend.submit(source, operation, data, reply) {
            Some(outcome) if is_read && outcome.is_success() => Progress::Done(outcome, length),
            Some(outcome) => Progress::Done(outcome, 0),
            None => {
                if let Some(controller) = self.controllers.get_mut(&source.binding.controller) {
                    controller.quota.add(length);
                }
                Progress::Pending
            }
        }
    }

    /// Does the bookkeeping for a command that has ended.
    fn record_outcome(
        &mut self,
        QueueCommand { binding, command }: QueueCommand,
        outcome: Outcome,
    ) {
        if binding.qid == 0 {
            self.record_admin_outcome(binding, &command, outcome);
        } else if outcome.is_success() {
            self.logs.count(&command, self.backend.identity.geometry.block_size);
        }
        if outcome.is_success() {
            return;
        }
        let (lba, status) =
            (self.logs.record_error(binding.qid, &command, outcome), outcome.status);
        // The store logs its own failures.
        if status.is_integrity_error()
            && status != Status::UNRECOVERED_READ_ERROR
            && self.log_limiter.allow()
        {
            let opcode = nvm::Opcode(command.opcode);
            tracing::error!("{opcode:?} of LBA {lba} failed its PI check: {status:?}");
        }
    }

    /// Call [`Self::collect`] whenever one of these is readable.
    pub fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        self.backend.descriptors()
    }

    /// Starts what has been submitted. Call it before sleeping, and collect if it says so.
    pub fn dispatch(&mut self) -> bool {
        self.backend.dispatch()
    }

    /// Lets the store work, and hands over the commands that it has finished. Says whether anything
    /// has happened.
    pub fn collect(&mut self, mut deliver: impl FnMut(Finished<'_>)) -> bool {
        let new_epoch = self.backend.advance();
        let mut ended = std::mem::take(&mut self.collected);
        let mut has_progressed = new_epoch.is_some();
        self.backend.collect(|Pending { source, length, sync, .. }, outcome, blocks| {
            has_progressed = true;
            let QueueCommand { binding, command } = source;
            let Some(controller) = self.controllers.get_mut(&binding.controller) else { return };
            controller.quota.remove(length);
            // A new epoch means that unflushed writes were lost. A command that had to be durable
            // must then fail. Any other goes unanswered, since a read may have seen an old block,
            // and its host sends it again once it has reconnected and knows of the loss.
            let (outcome, blocks) = match new_epoch {
                None => (outcome, blocks),
                Some(_) if sync => (Status::WRITE_FAULT.into(), Blocks::NONE),
                Some(_) => return,
            };
            if controller.has_queue(binding) {
                ended.push((source, outcome));
                deliver(Finished { queue: binding.token, cid: command.cid, outcome, blocks });
            }
        });
        for (source, outcome) in ended.drain(..) {
            self.record_outcome(source, outcome);
        }
        self.collected = ended;
        if let Some(epoch) = new_epoch {
            self.backend.epoch = epoch;
            self.announce_loss();
        }
        has_progressed
    }

    /// Ends every association, because the store has lost writes that were not flushed.
    fn announce_loss(&mut self) {
        if self.log_limiter.allow() {
            tracing::error!("writes that were not flushed may be lost; every host must reconnect");
        }
        for controller in
            self.controllers.values().filter(|controller| controller.writer_epoch.is_none())
        {
            if !self.unaware_of_loss.contains(&controller.host) {
                self.unaware_of_loss.push(controller.host.clone());
            }
        }
        self.end_associations(|_, _| true);
    }

    /// Removes the `chosen` controllers, and has the transports close their queues.
    fn end_associations(&mut self, mut chosen: impl FnMut(ControllerId, &Controller) -> bool) {
        let ending = self.controllers.extract_if(.., |&id, controller| chosen(id, controller));
        self.ended.extend(ending.flat_map(|(_, controller)| controller.queues).flatten());
    }

    /// A queue that its transport is to close, because its association has ended.
    pub fn take_ended(&mut self) -> Option<QueueToken> {
        self.ended.pop()
    }

    /// Enforces keep-alive timeouts. Call it every `KEEP_ALIVE_STEP`.
    pub fn tick(&mut self, now: Instant) {
        for controller in self.controllers.values().filter(|controller| controller.has_expired(now))
        {
            if self.log_limiter.allow() {
                tracing::warn!("host {:?} missed its keep-alive timeout", controller.host.nqn);
            }
        }
        self.end_associations(|_, controller| controller.has_expired(now));
        self.backend.tick();
    }

    pub fn close(self) -> Result<(), Error> {
        self.backend.close()
    }
}

impl Service for Subsystem {
    fn connect(
        &mut self,
        token: QueueToken,
        _: &Origin,
        submission: &Submission<'_>,
        now: Instant,
    ) -> Result<Binding, Outcome> {
        self.connect_queue(token, submission, now)
    }

    fn submit(
        &mut self,
        binding: Binding,
        submission: Submission<'_>,
        now: Instant,
        reply: &mut dyn Reply,
    ) -> Progress {
        // A fenced queue's commands are dropped here, even before its transport has closed it.
        let Some(controller) = self.controller(binding) else { return Progress::Held };
        controller.note_command(now);
        let source = QueueCommand { binding, command: submission.command };
        let write_through = !controller.caches_writes();
        let caller = controller.caller;
        let progress = if source.command.is_fused() {
            Err(Status::INVALID_FIELD)
        } else if binding.qid == 0 {
            self.admin(source, submission.room, reply)
        } else {
            self.io(source, submission, write_through, caller, reply)
        };
        let progress = progress.unwrap_or_else(|status| Progress::Done(status.into(), 0));
        if let Progress::Done(outcome, _) = progress {
            self.record_outcome(source, outcome);
        }
        progress
    }

    fn disconnect(&mut self, binding: Binding) {
        let Some(controller) = self.controller(binding) else { return };
        controller.queues[usize::from(binding.qid)] = None;
        if binding.qid == 0 {
            self.end_associations(|id, _| id == binding.controller);
        }
    }

    fn has_room(&self) -> bool {
        self.backend.has_room()
    }

    fn has_room_for(&self, binding: Binding) -> bool {
        self.has_room()
            && self.controllers.get(&binding.controller).is_none_or(|it| it.quota.has_room())
    }

    fn prefetch(&self, first_lbas: &mut dyn Iterator<Item = u64>) {
        self.backend.prefetch(first_lbas.map(Lba));
    }
}
