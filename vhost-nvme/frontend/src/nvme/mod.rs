//! The NVMe 1.4 PCIe controller that the guest sees.
//!
//! Register accesses only change [`state::State`]. [`Controller::poll`] does the work that they
//! ask for: it takes commands from the queues, hands them to the [`VolumeEngine`], and posts what has
//! ended. Its only system call is an interrupt, and it reads no clock.

mod admin;
mod doorbells;
mod events;
mod features;
mod front_end;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzz;
mod health;
mod identify;
mod in_flight;
mod interrupts;
mod io;
mod journal;
mod logs;
mod management;
mod pci;
mod protection;
mod queues;
mod registers;
mod resume;
mod sharing;
mod state;
mod transfer;
mod visibility;

use std::sync::Arc;
use std::time::Instant;

pub use front_end::Nvme;
pub use state::VERSION as STATE_VERSION;
use uuid::Uuid;
use vhost_nvme_spec::registers::{Csts, SHUTDOWN_COMPLETE, SHUTDOWN_OCCURRING};
use vhost_nvme_sys::log_limiter::LogLimiter;
use vhost_nvme_sys::shared_memory::SharedDwords;
use vhost_nvme_volume::VolumeEngine;
pub use visibility::{NamespaceVisibility, NsidKnowledge};
use zerocopy::FromZeros;

use self::in_flight::Index;
use self::interrupts::Interrupts;
use self::journal::{Dirt, Journal, MAX_POSTS, Part, Post};
use self::management::Management;
use self::resume::Takeover;
use self::sharing::Place;
use self::state::{Chores, Role, State};
use crate::Health;
use crate::guest_memory::GuestMemory;

/// The admin queue and 64 I/O queues, each of which can have a vector of its own.
const QUEUES: usize = 65;
/// The most entries in a queue.
const MAX_QUEUE_ENTRIES: u32 = 4096;
/// The only memory page size.
const PAGE: u64 = 4096;

pub struct Controller {
    /// Identifies the subsystem, and gives the serial number.
    id: Uuid,
    state: Box<State>,
    index: Index,
    /// While a VMM is attached.
    journal: Option<Journal>,
    /// What has changed since the last commit, and the completions that wait for the next.
    dirt: Dirt,
    posts: Vec<Post>,
    takeover: Takeover,
    memory: GuestMemory,
    interrupts: Interrupts,
    /// BAR0 as a file, if the VMM may map the doorbells.
    mapped_bar: Option<Arc<SharedDwords>>,
    /// When `poll` last ran, and whether commands were in flight then.
    last_poll: Option<(Instant, bool)>,
    management: Management,
    /// Whether the guest has read the whole list of active namespaces since this was last asked.
    has_listed: bool,
    /// While there is a crew.
    place: Option<Place>,
    /// The other workers that have queues, and their parts of the journal.
    lent: Vec<(usize, Part)>,
    log_limiter: LogLimiter,
}

impl Controller {
    /// Makes a controller that is powered off.
    pub fn new(id: Uuid, health: Health) -> Self {
        let mut state = State::new_box_zeroed().expect("there is memory for one controller");
        (state.version, state.health) = (STATE_VERSION, health);
        let mut controller = Self {
            id,
            state,
            index: Index::default(),
            journal: None,
            dirt: Dirt::NONE,
            posts: Vec::with_capacity(MAX_POSTS),
            takeover: Takeover::Done,
            memory: GuestMemory::default(),
            interrupts: Interrupts::default(),
            mapped_bar: None,
            last_poll: None,
            management: Management::default(),
            has_listed: false,
            place: None,
            lent: Vec::new(),
            log_limiter: LogLimiter::default(),
        };
        controller.power_off();
        controller
    }

    /// Forgets the VMM, and all that it shared. Its journal stays as it was, for the next process.
    pub fn power_off(&mut self) {
        self.recall();
        self.lent.clear();
        (self.journal, self.mapped_bar, self.takeover) = (None, None, Takeover::Done);
        self.posts.clear();
        self.reset_function();
        self.memory = GuestMemory::default();
        self.interrupts = Interrupts::default();
        self.state.powered = 0;
        self.state.health.power_lost();
        self.state.chores.add(Chores::SAVE_HEALTH);
    }

    pub fn health(&self) -> Health {
        let mut health = self.state.health;
        self.place.iter().for_each(|place| place.add_tallies(&mut health));
        health
    }

    /// Whether the counters have reached a point at which they should be stored.
    pub fn take_health_due(&mut self) -> bool {
        self.state.chores.take(Chores::SAVE_HEALTH)
    }

    /// Does all that can be done now. Returns whether there was anything.
    pub fn poll(&mut self, engine: &mut VolumeEngine, now: Instant) -> bool {
        if !self.take_over(engine) {
            return false;
        }
        if let Some((then, busy)) = self.last_poll.filter(|_| self.state.powered != 0) {
            self.state.health.pass(now.saturating_duration_since(then), busy);
        }
        if self.place.as_ref().is_some_and(Place::is_over) {
            self.recall();
        }
        self.drop_orphans(engine);
        if self.state.chores.take(Chores::FORGET_LOST_WRITES) {
            engine.connections_mut().forget_writes();
            self.note_unflushed(engine);
        }
        let mut progress = false;
        if !self.state.config.is_dma_stopped() {
            let has_finished = self.finish_io(engine);
            progress |= self.restart_waiting(engine);
            if Csts::from(self.state.live.csts).shst() == SHUTDOWN_OCCURRING {
                progress |= self.continue_shutdown(engine);
            } else if self.takes_commands() {
                self.read_doorbells();
                progress |= self.fetch(engine);
                progress |= self.finish_format(engine);
                progress |= self.finish_management();
                progress |= self.report_events();
            }
            if self.note_unflushed(engine) || progress || !self.posts.is_empty() {
                self.commit_commands();
            }
            progress |= has_finished;
            self.raise_interrupts();
        } else if Csts::from(self.state.live.csts).shst() == SHUTDOWN_OCCURRING {
            progress = self.shut_down_without_dma(engine);
        }
        self.last_poll = Some((now, !engine.is_idle()));
        progress
    }

    fn takes_commands(&self) -> bool {
        let csts = Csts::from(self.state.live.csts);
        csts.rdy() && !csts.cfs() && csts.shst() == 0
    }

    /// Lets the commands in flight end, and then starts the flush that completes a shutdown.
    fn continue_shutdown(&mut self, engine: &mut VolumeEngine) -> bool {
        let stopped = Csts::from(self.state.live.csts).cfs();
        if stopped || self.state.in_flight.iter().any(|entry| entry.role != Role::FREE) {
            return false;
        }
        let Ok(tag) = engine.flush(None) else { return false };
        self.add_entry(tag, Role::SHUTDOWN, Default::default());
        true
    }

    /// No command can complete while bus mastering is off, so a shutdown gives them up.
    fn shut_down_without_dma(&mut self, engine: &mut VolumeEngine) -> bool {
        self.orphan(|entry| entry.role != Role::SHUTDOWN);
        self.drop_orphans(engine);
        let progress = self.finish_io(engine) | self.continue_shutdown(engine);
        self.commit_commands();
        progress
    }

    fn finish_shutdown(&mut self, flushed: bool) {
        if flushed {
            self.state.live.csts =
                Csts::from(self.state.live.csts).with_shst(SHUTDOWN_COMPLETE).into();
            self.state.health.needs_shutdown = 0;
            self.state.chores.add(Chores::SAVE_HEALTH);
        } else {
            self.fail("the flush at shutdown failed");
        }
    }

    /// Stops the controller until the guest resets it.
    fn fail(&mut self, reason: &str) {
        self.recall();
        if self.log_limiter.allow() {
            tracing::error!("the controller has stopped: {reason}");
        }
        self.state.live.csts = Csts::from(self.state.live.csts).with_cfs(true).into();
        self.orphan(|_| true);
    }
}
