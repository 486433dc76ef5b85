//! The [`Controller`], which owns the device's parts and decides the order in which they act.
//!
//! This file has its life cycle and its poll. The others each drive the parts for one kind of input:
//!
//! - `registers` for the guest's accesses to PCI configuration space and BAR0, with its doorbells;
//! - `commands` for the commands in its queues, and `admin` for the admin commands among them;
//! - `takeover` for the state that an earlier worker left;
//! - `sharing` for a crew, to which it lends queues.

mod admin;
mod commands;
mod registers;
mod sharing;
mod takeover;

use std::time::Instant;

use uuid::Uuid;
use vhost_nvme_spec::registers::{SHUTDOWN_COMPLETE, SHUTDOWN_OCCURRING};
use vhost_nvme_sys::log_limiter::LogLimiter;
use vhost_nvme_volume::{Nsid, VolumeEngine};

use self::sharing::LentPart;
use self::takeover::Takeover;
use super::crew_membership::CrewMembership;
use super::doorbells::{self, Doorbells};
use super::in_flight::InFlightTable;
use super::interrupts::Interrupts;
use super::journaled_state::JournaledState;
use super::management::NamespaceManagement;
use super::namespace_changes;
use super::state::{DeferredWork, InFlight, Role};
use crate::guest_memory::GuestMemory;
use crate::{Health, NamespaceError, NamespaceQuota, NamespaceRequest};

/// The cause and the cure, for when the guest's queues lie in memory that the VMM does not share.
const NOT_SHARED: &str = "guest memory is not shared with this process; give QEMU \
    `-object memory-backend-memfd,id=ram,size=SIZE,share=on -machine memory-backend=ram`, or \
    cloud-hypervisor `--memory size=SIZE,shared=on`";

/// What a command's handler did with it, if it did not refuse it.
enum Started {
    /// The command has ended, and this is dword 0 of its completion.
    Done(u32),
    /// The command will end later, in the completion entry that is reserved for it.
    Running,
    /// The command may never end, so no completion entry is reserved for it.
    Parked,
}

/// What the SMART log's timers need to know of the last poll.
#[derive(Clone, Copy)]
struct LastPoll {
    time: Instant,
    /// Whether it left commands in flight.
    was_busy: bool,
}

/// An NVMe controller. The VMM reaches it through [`Function`](crate::vfio_user::Function).
pub struct Controller {
    /// Identifies the subsystem, and gives the serial number.
    id: Uuid,
    state: JournaledState,
    in_flight: InFlightTable,
    memory: GuestMemory,
    doorbells: Doorbells,
    interrupts: Interrupts,
    management: NamespaceManagement,
    takeover: Takeover,
    last_poll: Option<LastPoll>,
    /// Whether the guest has read the whole list of active namespaces since this was last asked.
    has_listed: bool,
    /// Its link to the crew, while there is one.
    membership: Option<CrewMembership>,
    /// The parts of the journal that belong to the members to which queues are lent.
    lent: Vec<LentPart>,
    log_limiter: LogLimiter,
}

impl Controller {
    /// Makes a controller that is powered off, and whose counters go on from `health`.
    pub fn new(id: Uuid, health: Health) -> Self {
        let mut controller = Self {
            id,
            state: JournaledState::new(health),
            in_flight: InFlightTable::default(),
            memory: GuestMemory::default(),
            doorbells: Doorbells::default(),
            interrupts: Interrupts::default(),
            management: NamespaceManagement::default(),
            takeover: Takeover::Done,
            last_poll: None,
            has_listed: false,
            membership: None,
            lent: Vec::new(),
            log_limiter: LogLimiter::default(),
        };
        controller.power_off();
        controller
    }

    /// Forgets the VMM, and all that it shared. The journal stays as it was, for the next worker.
    pub fn power_off(&mut self) {
        self.recall();
        self.lent.clear();
        self.state.detach();
        self.doorbells = Doorbells::default();
        self.takeover = Takeover::Done;
        self.reset_function();
        self.memory = GuestMemory::default();
        self.interrupts = Interrupts::default();
        self.state.set_powered(false);
        self.state.health_mut().power_lost();
        self.state.defer(DeferredWork::SAVE_HEALTH);
    }

    /// Does all that can be done now. Returns whether there was anything.
    pub fn poll(&mut self, engine: &mut VolumeEngine, now: Instant) -> bool {
        if !self.continue_takeover(engine) {
            return false;
        }
        if let Some(last) = self.last_poll
            && self.state.powered != 0
        {
            let elapsed = now.saturating_duration_since(last.time);
            self.state.health_mut().add_time(elapsed, last.was_busy);
        }
        if self.has_crew_ended() {
            self.recall();
        }
        self.drop_orphans(engine);
        if self.state.take_deferred(DeferredWork::FORGET_LOST_WRITES) {
            engine.connections_mut().forget_writes();
            self.state.record_unflushed(engine);
        }
        let progress = if !self.state.config.is_dma_stopped() {
            self.serve_queues(engine)
        } else if self.is_shutting_down() {
            self.shut_down_without_dma(engine)
        } else {
            false
        };
        self.last_poll = Some(LastPoll { time: now, was_busy: !engine.is_idle() });
        progress
    }

    /// Completes the commands that have ended, and takes new ones. Returns whether there were any.
    fn serve_queues(&mut self, engine: &mut VolumeEngine) -> bool {
        // This commits what it completes, so it calls for no commit below.
        let has_finished = self.finish_io(engine);
        let mut progress = self.restart_waiting(engine);
        if self.is_shutting_down() {
            progress |= self.continue_shutdown(engine);
        } else if self.state.live.takes_commands() {
            self.read_doorbells();
            progress |= self.fetch(engine);
            progress |= self.finish_format(engine);
            progress |= self.finish_management();
            progress |= self.report_event();
        }
        let has_new_unflushed = self.state.record_unflushed(engine);
        if has_new_unflushed || progress || self.state.pending_completions() > 0 {
            self.commit_commands();
        }
        self.raise_interrupts();
        progress || has_finished
    }

    /// Asks a guest with shadow doorbells to trap when it next rings. Returns whether it did. If so,
    /// the caller must poll once more before it sleeps, in case the guest rang first.
    pub fn arm_doorbells(&mut self) -> bool {
        let live = &self.state.live;
        if self.takeover == Takeover::AwaitingReplay
            || !doorbells::has_shadows(live)
            || !live.takes_commands()
            || self.state.config.is_dma_stopped()
        {
            return false;
        }
        doorbells::arm_all(live, &self.memory);
        true
    }

    fn raise_interrupts(&mut self) {
        self.interrupts.announce(self.state.live_mut().used_cqs_mut());
    }

    /// Commits after a register access, which may have changed anything.
    fn commit_all(&mut self) {
        self.state.mark_registers_dirty();
        self.commit_commands();
    }

    /// Commits what commands have changed, and then shows the guest their completions.
    fn commit_commands(&mut self) {
        if self.takeover == Takeover::AwaitingReplay {
            return;
        }
        if let Some(membership) = &self.membership {
            membership.publish_counters(&self.state.health);
        }
        self.state.commit(&self.memory);
    }

    fn is_shutting_down(&self) -> bool {
        self.state.live.csts().shst() == SHUTDOWN_OCCURRING
    }

    /// Waits for the commands in flight to end, and then starts the flush that completes a
    /// shutdown. Returns whether it started the flush.
    fn continue_shutdown(&mut self, engine: &mut VolumeEngine) -> bool {
        let has_failed = self.state.live.csts().cfs();
        if has_failed || self.state.in_flight.iter().any(|entry| entry.role != Role::FREE) {
            return false;
        }
        let Ok(tag) = engine.flush(None) else { return false };
        self.in_flight.add_shutdown_flush(&mut self.state, tag);
        true
    }

    /// Shuts down while bus mastering is off. No command can complete then, so all are given up.
    fn shut_down_without_dma(&mut self, engine: &mut VolumeEngine) -> bool {
        self.orphan(|entry| entry.role != Role::SHUTDOWN);
        self.drop_orphans(engine);
        let mut progress = self.finish_io(engine);
        progress |= self.continue_shutdown(engine);
        self.commit_commands();
        progress
    }

    fn finish_shutdown(&mut self, is_flushed: bool) {
        if is_flushed {
            let live = self.state.live_mut();
            live.set_csts(live.csts().with_shst(SHUTDOWN_COMPLETE));
            self.state.health_mut().needs_shutdown = 0;
            self.state.defer(DeferredWork::SAVE_HEALTH);
        } else {
            self.fail("the flush at shutdown failed");
        }
    }

    /// Stops the controller with a fatal status, until the guest resets it.
    fn fail(&mut self, reason: &str) {
        self.recall();
        if self.log_limiter.allow() {
            tracing::error!("the controller has stopped: {reason}");
        }
        let live = self.state.live_mut();
        live.set_csts(live.csts().with_cfs(true));
        self.orphan(|_| true);
    }

    /// Gives up the commands that `is_chosen` picks, with no completion, and returns how many there
    /// were. Lent queues come back first, so that their commands are among them.
    fn orphan(&mut self, is_chosen: impl Fn(&InFlight) -> bool) -> u16 {
        self.recall();
        self.in_flight.orphan(&mut self.state, is_chosen)
    }

    /// Abandons the iCMDs of the commands that a reset or a failure has given up.
    pub fn drop_orphans(&mut self, engine: &mut VolumeEngine) {
        self.in_flight.drop_orphans(&mut self.state, engine);
    }

    /// The counters behind the SMART log, with those of the crew.
    pub fn health(&self) -> Health {
        let mut health = self.state.health;
        if let Some(membership) = &self.membership {
            membership.add_counters_to(&mut health);
        }
        health
    }

    /// Whether the counters have reached a point at which they should be stored, since the last call.
    pub(super) fn take_health_due(&mut self) -> bool {
        self.state.take_deferred(DeferredWork::SAVE_HEALTH)
    }

    /// Tells the guest that a namespace has been added, removed or resized.
    pub fn namespace_changed(&mut self, nsid: Nsid) {
        namespace_changes::record(self.state.live_mut(), [nsid]);
    }

    /// The namespaces that have changed since the guest last read the log of changes.
    pub(super) fn changed_namespaces(&self) -> impl Iterator<Item = u32> {
        namespace_changes::list(&self.state.live)
    }

    /// Whether the guest has read the whole list of active namespaces since the last call.
    pub(super) fn take_has_listed(&mut self) -> bool {
        std::mem::take(&mut self.has_listed)
    }

    /// Sets the limits on the namespaces that the guest may create.
    pub fn set_namespace_quota(&mut self, quota: NamespaceQuota) {
        self.management.set_quota(quota);
    }

    /// Takes the guest's request to change its own namespaces, if there is one.
    pub fn take_namespace_request(&mut self) -> Option<NamespaceRequest> {
        self.management.take_request()
    }

    /// Reports how the last request ended: dword 0 of its completion, or why it failed.
    pub fn complete_namespace_request(&mut self, result: Result<u32, NamespaceError>) {
        self.management.set_result(result);
    }

    /// The state, for a fuzzer to check.
    #[cfg(any(test, feature = "fuzzing"))]
    pub(crate) fn state(&self) -> &super::state::State {
        &self.state
    }
}
