//! The state in memory of an open store, and the one way in which its map is changed: a task waits
//! in [`Core::admit`], and then calls [`Core::set`] or [`Core::clear`] before it next waits.
//!
//! After a failure of the disk that leaves any of this in doubt, all of it is dropped and loaded
//! again, just as after a crash. There is no other recovery.

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;

use uuid::Uuid;
use vhost_nvme_sys::log_limiter::LogLimiter;

use super::checkpoint_schedule::CheckpointSchedule;
use super::housekeeping_schedule::HousekeepingSchedule;
use super::limits::Limits;
use crate::claims::{Claim, Claims};
use crate::disk::Area;
use crate::format::{Entry, Key, Salt, State};
use crate::head::{HEAD_BYTES, Head};
use crate::journal::{Journal, Strictness, replay};
use crate::label::Labels;
use crate::map::Map;
use crate::runtime::{Lock, Runtime, Signal};
use crate::space::{Space, Trim};
use crate::tree::{OnDamage, Pages, Pins, Tree};
use crate::{Error, Geometry};

/// Writes leave this many of the map's pages free, so that a full store can still deallocate.
const PAGES_FOR_FREEING: u64 = 24;
/// A generation ends when more bitmaps than this are in memory, since its checkpoint lets them be
/// dropped.
const MOST_BITMAPS: usize = 4096;

/// The part of an open store's state that survives a recovery.
pub(crate) struct Context {
    pub runtime: Rc<Runtime>,
    pub head: Rc<Head>,
    pub limits: Limits,
    /// The kernel's boot id. If it is unchanged, so is the page cache.
    pub boot: Uuid,
    /// Notified when a [`Core`] has been dropped.
    pub core_dropped: Signal,
    log_limiter: RefCell<LogLimiter>,
}

impl Context {
    pub fn new(runtime: Rc<Runtime>, head: Rc<Head>, limits: Limits, boot: Uuid) -> Self {
        let core_dropped = runtime.signal();
        let log_limiter = RefCell::default();
        Self { runtime, head, limits, boot, core_dropped, log_limiter }
    }

    /// Logs an error, unless too many have been logged lately.
    pub fn log(&self, message: impl FnOnce() -> String) {
        if self.log_limiter.borrow_mut().allow() {
            tracing::error!("{}", message());
        }
    }

    /// Logs a failure, unless it only follows from one that was logged.
    pub fn log_error(&self, error: &Error) {
        if !matches!(error, Error::Recovering) {
            self.log(|| error.with_cause());
        }
    }
}

/// What a journal record is for, which decides how much room it needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    /// To set this many entries.
    Add(usize),
    /// To change a claim that exists, which takes no more room in the end.
    UpdateClaim,
    /// To make entries vacant.
    Deallocate,
}

/// The part of an open store's state that a recovery drops and loads again.
pub(super) struct Core {
    pub context: Rc<Context>,
    pub geometry: Geometry,
    pub salt: Salt,
    pub pages: Rc<Pages>,
    pub pins: Rc<Pins>,
    pub map: Map,
    pub journal: Journal,
    pub space: Space,
    pub checkpoints: CheckpointSchedule,
    pub housekeeping: HousekeepingSchedule,
    claims: RefCell<Claims>,
    /// Whether [`Self::resume`] has succeeded. Loading only reads, and what it found must be made
    /// durable before anything is changed.
    is_resumed: Cell<bool>,
    resuming: Lock,
}

impl Core {
    /// Loads the free space and the claims, and replays the journal. The caller starts the core's
    /// background tasks.
    pub async fn load(context: Rc<Context>) -> Result<Rc<Self>, Error> {
        let runtime = &context.runtime;
        let superblock = context.head.superblock();
        let geometry = superblock.identity().geometry;
        let salt = superblock.salt();
        let pages =
            Rc::new(Pages::new(runtime.clone(), salt, context.limits.cache_pages, OnDamage::Heal));
        pages.load_allocator(superblock.roots.pages).await?;
        let pins = Rc::new(Pins::new(runtime));
        let space = Space::open(runtime.clone(), pages.clone(), pins.clone(), &superblock).await?;
        let mut replay = replay(runtime, &superblock, context.boot, Strictness::Refuse).await?;
        for place in &replay.damaged {
            context.log(|| format!("the journal is damaged at {place}; its other copy serves"));
        }
        for (generation, changes) in (superblock.generation..).zip(&replay.generations) {
            space.restore(changes, generation).await?;
        }
        let journal = Journal::new(runtime.clone(), context.head.clone(), &mut replay);
        let map =
            Map::new(pages.clone(), pins.clone(), superblock.roots.blocks, replay.generations);
        let (claims, is_damaged) = map.read_claims(geometry).await?;
        if is_damaged {
            let place = runtime.disk().name(Area::MapA);
            return Err(Error::Damaged { what: "record of owners", place });
        }
        Ok(Rc::new(Self {
            geometry,
            salt,
            pages,
            pins,
            map,
            journal,
            space,
            checkpoints: CheckpointSchedule::new(runtime, context.head.clone()),
            housekeeping: HousekeepingSchedule::new(runtime),
            claims: RefCell::new(claims),
            is_resumed: Cell::new(false),
            resuming: Lock::new(runtime),
            context,
        }))
    }

    /// Readies the store for changes, unless that has been done: makes the replayed journal
    /// durable, and marks the superblock as open. If that fails, reads go on working.
    pub async fn resume(&self) -> Result<(), Error> {
        let Context { runtime, head, boot, .. } = &*self.context;
        if self.is_resumed.get() {
            return head.ensure_running();
        }
        let _resuming = self.resuming.acquire().await;
        head.ensure_running()?;
        if self.is_resumed.get() {
            return Ok(());
        }
        let superblock = head.superblock();
        self.pages.restore_length().await?;
        if !Labels::read(runtime).await.damaged.is_empty()
            && let Err(error) = Labels::write(runtime, superblock.identity().uuid).await
        {
            self.context.log(|| format!("{}; the label has only one copy", error.with_cause()));
        }
        let opening = superblock.opening.wrapping_add(1);
        self.journal.resume(opening).await?;
        let commit = head.commit(|superblock| {
            superblock.state = State::OPEN;
            superblock.boot = boot.into_bytes();
            superblock.opening = opening;
            superblock.opened_at = self.journal.end();
            superblock.is_trimmed = 0;
        });
        commit.await?;
        // A migration leaves the map of format 1 behind the superblock. It was needed until this
        // commit.
        if runtime.disk().length(Area::Head) > HEAD_BYTES {
            runtime.io.truncate(&[Area::Head], HEAD_BYTES).await?;
        }
        self.is_resumed.set(true);
        Ok(())
    }

    pub fn claims(&self) -> Ref<'_, Claims> {
        self.claims.borrow()
    }

    /// How many entries the current generation may set.
    pub fn generation_entries(&self) -> u64 {
        self.context.limits.entries_for(self.space.used(), self.geometry.block_size)
    }

    fn is_generation_full(&self, purpose: Purpose) -> bool {
        let changes = self.map.current();
        let limits = self.context.limits;
        changes.weight() >= self.generation_entries()
            || changes.leaves().len() >= limits.leaves
            || purpose == Purpose::Deallocate && changes.cleared_leaves() >= limits.cleared_leaves()
            || !changes.is_empty() && self.space.loaded_bitmaps() > MOST_BITMAPS
    }

    /// Whether the map's files have room for the checkpoints of one more change.
    fn has_pages_for(&self, purpose: Purpose) -> bool {
        let accounting = self.space.checkpoint_pages() + self.pages.bitmap_pages();
        // One path for the change, and one that each step of a checkpoint writes and replaces.
        let paths = 2 * u64::from(Tree::BLOCKS_HEIGHT + 1);
        let margin = if matches!(purpose, Purpose::Add(_)) { PAGES_FOR_FREEING } else { 0 };
        let needed = self.map.changed_pages() + 2 * accounting + paths + margin;
        self.pages.allocator().free_before_checkpoint() >= needed
    }

    /// Waits until one record may be appended, which the caller does before it next waits. All the
    /// room that its checkpoint will need is set aside now, so no checkpoint finds the disk full.
    pub async fn admit(&self, purpose: Purpose) -> Result<(), Error> {
        let entries = match purpose {
            Purpose::Add(entries) => entries,
            Purpose::UpdateClaim => 2,
            Purpose::Deallocate => 0,
        };
        loop {
            self.resume().await?;
            if self.is_generation_full(purpose) {
                self.checkpoints.end_generation(&self.journal).await?;
            } else if !self.journal.has_room(entries) {
                match self.journal.grow().await {
                    Err(Error::Full(_)) => self.checkpoints.end_generation(&self.journal).await?,
                    result => result?,
                }
            } else if self.has_pages_for(purpose) {
                return Ok(());
            } else {
                match self.pages.grow().await {
                    Err(Error::Full(_)) if self.make_room().await? => {}
                    result => result?,
                }
            }
        }
    }

    /// Frees space on a disk that is full, by a checkpoint or else by giving free slots back to the
    /// file system. Returns whether there was anything to free.
    pub async fn make_room(&self) -> Result<bool, Error> {
        if self.map.has_changes() {
            self.checkpoints.fold_all(&self.journal).await?;
            return Ok(true);
        }
        let mut has_trimmed = false;
        while self.space.trim_step(Trim::Everything).await? {
            has_trimmed = true;
        }
        Ok(has_trimmed)
    }

    /// Sets entries that lie in one leaf. The caller has just returned from [`Self::admit`].
    pub fn set(&self, first: Key, entries: &[Entry]) {
        self.journal.set(first, entries);
        self.map.set(first, entries);
    }

    /// Makes entries vacant that lie in one leaf. The caller has just returned from
    /// [`Self::admit`].
    pub fn clear(&self, first: Key, count: usize) {
        self.journal.clear(first, count);
        self.map.clear(first, count);
    }

    /// Records or removes the claim that starts at the GiB numbered `start`. The caller has just
    /// returned from [`Self::admit`].
    pub fn set_claim(&self, start: u64, claim: Option<Claim>) {
        self.set(Key::of_claim(start), &Entry::of_claim(claim));
        self.claims.borrow_mut().set(start, claim);
    }

    /// Changes a claim in memory alone.
    pub fn override_claim(&self, start: u64, claim: Claim) {
        self.claims.borrow_mut().set(start, Some(claim));
    }
}

impl Drop for Core {
    fn drop(&mut self) {
        self.context.core_dropped.notify();
    }
}
